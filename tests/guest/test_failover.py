"""A mounted ext4 in the guest, on an export that moves between two hosts outside it."""

import signal

from support import eventually, halt
from support.guest import Guest


def test_ext4_lives_through_failovers(new_storage, new_cluster, new_folder, cleanup):
    storage, cluster, guest = new_storage(), new_cluster(lease="4s"), Guest(new_folder())
    cleanup.callback(guest.end)
    guest.boot(network=cluster.network.inside("core"))
    cluster.daemon_keys = "listen = tcp:*:10809\nlisten = unix:run/nbd.sock\ntls = off"
    cluster.start(f"[nbd s]\nuri = {storage.url}/e\n[pool tank]\non = s\nvolume = db 48M\n"
                  "[export e]\non = tank/db\nallow = anyone\n[export all]\non = tank/*\n"
                  "allow = anyone")
    a, b = (f"nbd://{address}" for address in cluster.network.addresses.values())
    guest.write("/etc/viola/viola.conf", "[daemon]")
    guest.sh("""
        modprobe -a nbd virtio_net
        ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up; ip route add default via 10.0.2.2
        violad 2>/tmp/log &
    """)
    guest.wait_for("violactl status")
    guest.sh(f"""
        violactl attach {b}/e {a}/e /dev/nbd3
        mkfs.ext4 -q /dev/nbd3; mkdir /mnt; mount /dev/nbd3 /mnt
        head -c 100003 /dev/urandom >/tmp/source
        (for ((n = 1; ; n++)); do
            cp /tmp/source /mnt/$((n % 50)) && sync /mnt/$((n % 50)) || exit
            echo $n >/tmp/next; mv /tmp/next /tmp/count
            [ ! -e /tmp/stop ] || break
        done; touch /tmp/stopped) >/tmp/writer.log 2>&1 &
    """)

    def await_files():
        guest.wait_for("test -e /tmp/count")
        count = int(guest.sh("cat /tmp/count"))
        guest.wait_for(f"[ $(cat /tmp/count) -gt {count + 3} ]", 120)

    for disturbance in ("handover", "kill", "freeze"):
        await_files()
        old, new = cluster.owner_and_other()
        if disturbance == "handover":
            cluster.hosts[old].ctl("handover", "e", new)
        elif disturbance == "kill":
            cluster.hosts[old].kill()
        else:
            halt(cluster.hosts[old].process)
        eventually(lambda: cluster.serves(new))
        await_files()
        if disturbance == "kill":
            cluster.launch(old)
        cluster.hosts[old].process.send_signal(signal.SIGCONT)
        cluster.await_standby(old)
    guest.sh("touch /tmp/stop")
    guest.wait_for("test -e /tmp/stopped")
    guest.sh("""
        umount /mnt; e2fsck -fn /dev/nbd3; mount -o ro /dev/nbd3 /mnt
        for file in /mnt/[0-9]*; do cmp /tmp/source $file; done
        umount /mnt; violactl detach /dev/nbd3
    """)
    assert "error" not in guest.sh("dmesg | grep -iE 'ext4|I/O' || true").lower()

    # Another volume of the same name is not the device's disk.
    owner = cluster.hosts[cluster.owner()]
    owner.ctl("create", "tank/old", "8M")
    guest.sh(f"violactl attach {a}/all/old {b}/all/old /dev/nbd4")
    owner.ctl("delete", "--force", "tank/old")
    owner.ctl("create", "tank/old", "8M")
    guest.wait_for("violactl status | grep -q 'another disk than before'")
