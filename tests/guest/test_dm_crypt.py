"""What Viola writes, dm-crypt reads, and the reverse."""

import pytest

TOOLS = """
    cd /tmp
    start() { violad 2>>log & echo $! >pid; disown; until violactl status &>/dev/null; do :; done; }
    stop() { kill $(<pid); while test -e /proc/$(<pid)/fd/0; do sleep 0.1; done; }
    ours='nbd+unix:///e?socket=/run/viola/nbd.sock'
"""
CHEAP = "--batch-mode --pbkdf pbkdf2 --pbkdf-force-iterations 1000"


@pytest.fixture(scope="module")
def guest(module_guest):
    module_guest.boot().sh("""
        modprobe -a dm-crypt xts essiv cbc ecb blowfish_generic des_generic
        (umask 077; head -c 64 /dev/urandom >/tmp/key)
        head -c 300K /dev/urandom >/tmp/one; head -c 300K /dev/urandom >/tmp/two
    """)
    module_guest.prelude = TOOLS
    return module_guest


def plain(cipher, bits, keys="", options=""):
    return (f"format = plain\ncipher = {cipher}\nkey-size = {bits}\nallow-weak = yes\n{keys}",
            "true", f"--type plain -c {cipher} -s {bits} {options or '--key-file key'}")


@pytest.mark.parametrize("keys, create, options", [
    ("pbkdf = pbkdf2\npbkdf-iterations = 1000", "violactl init", "--key-file key"),
    ("", f"cryptsetup luksFormat {CHEAP} --sector-size 512 /dev/vda key", "--key-file key"),
    plain("aes-xts-plain64", 512, "sector-size = 4096", "--key-file key --sector-size 4096"),
    plain("aes-cbc-essiv:sha256", 256, "iv-offset = 9\nhash = ripemd160",
          "--skip 9 --hash ripemd160 --key-file - <key"),
    plain("blowfish-cbc-plain", 448),
    plain("des3_ede-cbc-plain64", 192),
    plain("des-cbc-plain", 64),
])
def test_both_read_what_the_other_wrote(guest, keys, create, options):
    guest.write("/etc/viola/viola.conf", "[disk d]\npath = /dev/vda\n[export e]\non = c\n"
                f"[crypt c]\non = d\nkey-file = /tmp/key\n{keys}")
    guest.sh(f"""
        blkdiscard -f /dev/vda 2>/dev/null; {create}
        start; nbdcopy one "$ours"; stop
        cryptsetup open /dev/vda theirs {options}
        cmp -n 300K one /dev/mapper/theirs
        dd if=two of=/dev/mapper/theirs bs=100K conv=fsync; cryptsetup close theirs
        start; qemu-img dd -f raw bs=100k count=3 if="$ours" of=found; stop
        cmp two found
    """)
