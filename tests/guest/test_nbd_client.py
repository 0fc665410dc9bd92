"""The kernel's NBD client, set up by nbd-client, with ext4 on it."""

from support import run
from support.guest import Guest


def test_ext4_through_nbd_client(new_folder, cleanup):
    guest = Guest(new_folder())
    cleanup.callback(guest.end)
    guest.boot(cores=2).write("/etc/viola/viola.conf", """
        [disk vda]
        path = /dev/vda
        [slice part]
        on = vda
        offset = 1M
        size = 128M
        [export e]
        on = part
    """)
    guest.sh("modprobe nbd; violad 2>/tmp/log & echo $! >/tmp/pid")
    guest.wait_for("violactl status")
    guest.sh("""
        mkdir /mnt /tmp/files
        cp -r /host/project/{src,include,layers} /tmp/files
        head -c 20000003 /dev/urandom >/tmp/files/large
        nbd-client -unix /run/viola/nbd.sock -N e -connections 2 /dev/nbd0
        test "$(blockdev --getsize64 /dev/nbd0)" = $((128 << 20))
        mkfs.ext4 -q /dev/nbd0
        mount /dev/nbd0 /mnt
        cp -r /tmp/files /mnt
        fstrim /mnt
        umount /mnt
        e2fsck -fn /dev/nbd0
        mount -o ro /dev/nbd0 /mnt
        diff -r /tmp/files /mnt/files
        umount /mnt
        cp /tmp/files/large /out
    """)
    disk = guest.status()["nodes"][0]
    assert disk["direct"] and disk["io"]["flushes"] and not disk["io"]["errors"]
    guest.sh("nbd-client -d /dev/nbd0; kill $(</tmp/pid)")
    guest.wait_for("! test -e /run/viola/control.sock")
    guest.end()

    # Without Viola, the disk holds the same file system at the slice's offset.
    image = f"{guest.folder}/vda?offset={2**20}"
    run("e2fsck", "-fn", image)
    run("debugfs", "-R", f"dump /files/large {guest.folder}/found", image)
    assert (guest.folder / "found").read_bytes() == (guest.out / "large").read_bytes()
