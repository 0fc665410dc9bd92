"""Two disks, each encrypted and sliced, then striped and versioned, with ext4 under postmark."""

import pytest

CONFIG = "".join(f"""
    [disk {name}]
    path = /dev/vd{name}
    [crypt secret-{name}]
    on = {name}
    key-file = /tmp/key
    pbkdf = pbkdf2
    pbkdf-iterations = 1000
    [slice part-{name}]
    on = secret-{name}
    offset = 8M
    size = 256M
""" for name in "ab") + """
    [raid stripe]
    on = part-a part-b
    level = 0
    [pool tank]
    on = stripe
    volume = db 128M
    [export db]
    on = tank/db
    device = /dev/nbd0
    [export all]
    on = tank/*
"""
POSTMARK = "set location /mnt/mail\nset number 200\nset transactions 500\nrun\nquit\n"
TOOLS = """
    await() { for i in {1..600}; do "$@" &>/dev/null && return; sleep 0.1; done; "$@"; }
    start() { violad 2>>/tmp/log & echo $! >/tmp/pid; disown; await test -e /dev/viola/db; }
    stop() { kill $(</tmp/pid); await test ! -e /proc/$(</tmp/pid)/fd/0; }
    attach() { violactl attach "nbd+unix:///all/$1?socket=/run/viola/nbd.sock" /dev/nbd1; }
    has_mail() { test $(ls /mnt/mail | wc -l) -gt 100; }
"""


@pytest.fixture(scope="module")
def guest(module_guest):
    """Leaves two snapshots from the middle of a run, and the daemon stopped."""
    guest = module_guest.boot()
    guest.write("/etc/viola/viola.conf", CONFIG)
    guest.write("/tmp/postmark.conf", POSTMARK)
    guest.prelude = TOOLS
    report = guest.sh("""
        modprobe nbd; (umask 077; head -c 64 /dev/urandom >/tmp/key)
        seq -f 'a secret %g' 50000 >/tmp/letter
        violactl init; start
        mkfs.ext4 -q /dev/nbd0; mkdir /mnt; mount -o dirsync /dev/nbd0 /mnt; mkdir /mnt/mail
        cp /tmp/letter /mnt; sync /mnt/letter
        until test -e /tmp/enough; do postmark /tmp/postmark.conf; done & load=$!

        await has_mail; violactl snapshot tank/db@running
        until has_mail && fsfreeze -f /mnt; do kill -0 $load; done
        violactl snapshot tank/db@frozen; ls /mnt/mail >/tmp/mail; fsfreeze -u /mnt

        touch /tmp/enough; wait $load
        mv /mnt/letter /mnt/later; umount /mnt; e2fsck -fn /dev/nbd0
        violactl scrub tank; violactl wait tank; stop
    """)
    assert "Deleting files...Done" in report and "rror" not in report, report
    return guest


@pytest.fixture
def serving(guest):
    guest.sh("start")
    yield guest
    print(guest.sh("cat /tmp/log; umount /mnt || true; violactl detach /dev/nbd1; stop"))


def test_a_snapshot_from_the_middle_of_a_run_is_as_after_a_power_cut(serving):
    """Replaying ext4's journal takes writes, so that happens on a clone."""
    serving.sh("""
        attach db@running; dumpe2fs -h /dev/nbd1 | grep needs_recovery
        mount -o ro,noload /dev/nbd1 /mnt; umount /mnt; violactl detach /dev/nbd1
        violactl clone tank/db@running tank/copy; attach copy
        mount /dev/nbd1 /mnt; cmp /tmp/letter /mnt/letter; grep -r '' /mnt >/dev/null
        umount /mnt; e2fsck -fn /dev/nbd1
    """)


def test_a_snapshot_of_the_frozen_file_system_is_clean_as_it_is(serving):
    serving.sh("""
        attach db@frozen; test $(blockdev --getro /dev/nbd1) = 1; e2fsck -fn /dev/nbd1
        mount -o ro /dev/nbd1 /mnt; cmp /tmp/letter /mnt/letter; ls /mnt/mail | cmp - /tmp/mail
    """)


def test_the_disks_hold_no_plaintext(guest):
    for name in ("vda", "vdb"):
        with (guest.folder / name).open("rb") as disk:
            assert b"a secret" not in disk.read(300 * 2**20)


@pytest.mark.parametrize("disk", ["/dev/vda", "/dev/vdb"])
def test_scan_rebuilds_the_config_from_either_disk_and_the_key(guest, disk):
    guest.sh(f"""
        rm -r /etc/viola/viola.conf /var/lib/viola /run/viola
        cp /tmp/key /root/spare; violactl scan --key-file /root/spare {disk} >/etc/viola/viola.conf
        test $(grep -c /root/spare /etc/viola/viola.conf) = 2
        start; mount -o ro /dev/viola/db /mnt; cmp /tmp/letter /mnt/later; umount /mnt
    """)
    nodes = {node["name"]: node["state"] for node in guest.status()["nodes"]}
    guest.sh("stop")
    assert set(nodes.values()) == {"ok"} and {"tank/db@running", "tank/db@frozen"} < set(nodes)
