"""The kernel's NBD client over TLS, beside an export's own device."""

from support.guest import Guest
from support.pki import Authority


def test_nbd_client_over_tls(new_folder, cleanup):
    guest = Guest(new_folder())
    cleanup.callback(guest.end)
    authority = Authority(guest.out / "ca")
    authority.server(guest.out / "pki")
    for name in "writer", "reader", "stranger":
        authority.client(name)
    guest.boot().write("/etc/viola/viola.conf", """
        [daemon]
        listen = tcp:*:10809
        tls-dir = /out/pki
        tls-verify-peer = yes
        [disk vda]
        path = /dev/vda
        [slice part]
        on = vda
        size = 64M
        [export e]
        on = part
        allow = cert:writer rw
        allow = cert:reader ro
        [memory ram]
        size = 1M
        [export own]
        on = ram
        device = /dev/nbd5
        allow = cert:writer
        single-writer = yes
    """)
    guest.sh("modprobe nbd; ip link set lo up; violad 2>/tmp/log & echo $! >/tmp/pid")
    guest.wait_for("violactl status && test -e /dev/viola/own")
    guest.prelude = """
        attach() {
            nbd-client 127.0.0.1 -N e $2 -tlshostname localhost -cacertfile /out/ca/ca-cert.pem \\
                -certfile /out/ca/$1/client-cert.pem -keyfile /out/ca/$1/client-key.pem \\
                >/tmp/attach.log 2>&1 || { cat /tmp/attach.log; return 1; }
        }
    """
    guest.sh("""
        mkdir /mnt
        head -c 5000003 /dev/urandom >/tmp/large
        attach writer /dev/nbd0
        mkfs.ext4 -q /dev/nbd0
        mount /dev/nbd0 /mnt
        cp /tmp/large /mnt
        umount /mnt
        nbd-client -d /dev/nbd0
        attach reader /dev/nbd1
        test "$(blockdev --getro /dev/nbd1)" = 1
        mount -o ro /dev/nbd1 /mnt
        cmp /tmp/large /mnt/large
        umount /mnt
        nbd-client -d /dev/nbd1
    """)
    assert "no export named" in guest.sh("attach stranger /dev/nbd2", expect=1)

    # An attached device reconnects. The export's own is bound by neither `tls` nor `allow`.
    guest.sh("""
        device=$(violactl attach 'nbds://127.0.0.1/e?tls-certificates=/out/ca/reader')
        mount -o ro $device /mnt
        violactl restart
        cmp /tmp/large /mnt/large
        dd if=/tmp/large of=/dev/viola/own bs=4K count=1 oflag=direct
        cmp -n 4096 /tmp/large /dev/viola/own
    """)
