"""The built package under systemd as process 1, with a file system from fstab."""

import pytest

from support import ROOT, need, run
from support.views import as_csv, make_image, orders

CONFIG = """
    [daemon]
    layer-dir = /host/project/build/tests/plugins
    memory = 64M
    [disk d]
    path = /dev/vda
    [slice s]
    on = d
    size = {size}
    [gate g]
    on = s
    file = /run/freeze
    action = freeze
    {extra}
    [export data]
    on = {top}
    device = auto
    [memory m]
    size = 1M
    [export ram]
    on = m
"""
SECOND = """
    [daemon]
    run-dir = /run/viola-second
    memory = 16M
    [disk d]
    path = /dev/vdb
    [slice a]
    on = d
    size = 32M
    [slice b]
    on = d
    offset = 32M
    size = 32M
    [export second]
    on = a
    device = /dev/nbd8
    [export mapped]
    on = b
    device = /dev/nbd9
"""
# It needs the second daemon's file system for longer than that daemon's own stop may take.
SLOW_USER = """[Unit]
RequiresMountsFor=/second
[Service]
RemainAfterExit=yes
ExecStart=/bin/true
ExecStop=/bin/sh -c 'sleep 20; echo late >/second/late'
"""
PLAIN = CONFIG.format(size="1500M", extra="", top="g")

# Runs in place of process 1: installs the package as an operator would, then starts systemd.
INSTALL = """#!/bin/bash
export PATH=/usr/sbin:/usr/bin
mkdir -p /var/lib/dpkg/{info,updates} /srv /second
touch /var/lib/dpkg/status /etc/machine-id
dpkg --force-depends --install /host/project/build/package/viola_*.deb &>/out/dpkg.log
systemctl enable viola@second &>>/out/dpkg.log
exec /usr/lib/systemd/systemd --unit=multi-user.target
"""
AGENT = """[Service]
ExecStart=/usr/bin/env PROGRAMS=/usr/bin /agent
[Unit]
After=local-fs.target
"""
MASKED = ["getty.target", "systemd-logind.service", "systemd-firstboot.service", "ldconfig.service",
          "systemd-hwdb-update.service", "systemd-journal-catalog-update.service", "dbus.service",
          "dbus.socket", "systemd-sysusers.service", "systemd-binfmt.service"]
LOAD = """
    fio --name=load --directory=/srv --size=24M --rw=randwrite --bsrange=4k-128k --direct=1 \\
        --ioengine=libaio --iodepth=8 --fsync=64 --verify=crc32c --verify_fatal=1 --loops=1
"""


def plant(guest, path, text):
    file = guest.skeleton / path
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    file.chmod(0o755 if text.startswith("#!") else 0o644)


def boot(guest):
    guest.boot(first_process="/install", memory_mib=512)
    assert guest.sh("findmnt -no SOURCE /srv; findmnt -no SOURCE /second; systemctl is-active viola"
                    ).split() == ["/dev/nbd0", "/dev/nbd8", "active"]


@pytest.fixture(scope="module")
def guest(module_guest):
    need(list(ROOT.glob("build/package/viola_*.deb")), "the packages of ./dev package")
    guest, units = module_guest, "etc/systemd/system"
    plant(guest, "install", INSTALL)
    plant(guest, "etc/viola/viola.conf", PLAIN)
    plant(guest, "etc/viola/second/viola.conf", SECOND)
    plant(guest, "etc/fstab", "/dev/viola/data /srv ext4 defaults 0 2\n"
                              "/dev/viola/second /second ext4 defaults 0 0\n")
    plant(guest, f"{units}/agent.service", AGENT)
    plant(guest, f"{units}/multi-user.target.d/agent.conf", "[Unit]\nWants=agent.service\n")
    for name in MASKED:
        (guest.skeleton / units / name).symlink_to("/dev/null")
    run("mkfs.ext4", "-q", guest.folder / "vda", "1500M")
    run("mkfs.ext4", "-q", guest.folder / "vdb", "32M")
    boot(guest)
    return guest


@pytest.fixture(autouse=True)
def show_journal(guest):
    yield
    if guest.process:
        print(guest.sh("journalctl -u viola -n 60 --no-pager; dmesg | tail -n 30"))


def assert_no_errors(guest):
    assert guest.sh("dmesg | grep -E 'I/O error|EXT4-fs (error|warning)' || true") == ""


def restart_by(guest, action):
    guest.sh(f"""
        old=$(systemctl show -P MainPID viola)
        {action}
        until [ "$(systemctl show -P MainPID viola)" != $old ] && systemctl -q is-active viola
        do sleep 0.2; done
        dd if=/dev/zero of=/srv/probe bs=4k count=1 oflag=direct status=none
    """)


def test_a_mounted_file_system_lives_through_everything(guest):
    guest.write("/tmp/load", f"while [ ! -e /tmp/enough ]; do {LOAD} \ndone; touch /tmp/passed")
    guest.sh("(cd /tmp; bash -e load; touch ended) &>/tmp/load.log &")
    guest.wait_for("test -s /srv/load.0.0")
    restart_by(guest, "systemctl restart viola")
    guest.sh("violactl restart")
    for _ in range(5):
        restart_by(guest, "kill -9 $old")
    changes = [("1500M", "[pass p]\non = g", "p"), ("1500M", "", "g"), ("2G", "", "g")]
    for size, extra, top in changes:
        guest.write("/etc/viola/viola.conf", CONFIG.format(size=size, extra=extra, top=top))
        guest.sh("systemctl reload viola")
        assert guest.status()["exports"][0]["on"] == top
    assert guest.sh("blockdev --getsize64 /dev/viola/data") == str(2**31)
    guest.sh("resize2fs /dev/nbd0; touch /tmp/enough")
    guest.wait_for("test -e /tmp/ended", 200)
    guest.sh("cat /tmp/load.log; test -e /tmp/passed")
    assert_no_errors(guest)
    guest.sh("umount /srv; e2fsck -fn /dev/viola/data; mount /srv")


def test_plain_clients_and_ram_live_through_systemctl_restart(guest):
    assert guest.sh("""
        nbd-client -unix /run/viola/nbd.sock -N ram /dev/nbd7 >/dev/null
        echo kept | dd of=/dev/nbd7 conv=sync oflag=direct status=none
        systemctl restart viola
        dd if=/dev/nbd7 count=1 iflag=direct status=none | head -n 1
        systemctl show -P NFileDescriptorStore viola
        violactl status | grep -c '^ram .* 1 client'
        nbd-client -d /dev/nbd7
    """).split() == ["kept", "0", "1"]


def test_an_unlocked_volume_stays_so_through_systemctl_restart_and_a_crash(guest):
    guest.write("/etc/viola/conf.d/secret.conf", """
        [disk image]
        path = /run/secret.img
        size = 17M
        [crypt secret]
        on = image
        key-file = /run/key
        pbkdf = pbkdf2
        pbkdf-iterations = 1000
    """)
    guest.sh("""(umask 077; echo key >/run/key); violactl init; rm /run/key
        sed -i /^key-file/d /etc/viola/conf.d/secret.conf; violactl restart
        echo key | violactl unlock secret""")
    for action in ("systemctl restart viola", "kill -9 $old"):
        restart_by(guest, action)
        guest.sh("violactl status secret | grep 'crypt  *ok'")
    guest.sh("rm /etc/viola/conf.d/secret.conf; violactl apply; rm /run/secret.img")


def test_a_view_runs_inside_the_service_and_serves_a_device_and_nbdfuse(guest):
    rows = as_csv(orders(3000))
    make_image(guest.out, {"data/orders.csv": rows})
    guest.write("/etc/viola/conf.d/view.conf", """
        [disk files]
        path = /run/fs.img
        [view orders]
        on = files
        path = /data
        applet = compress
        applet = decompress
        [export orders]
        on = orders/*
        [export orders-device]
        on = orders/data/orders.csv
        device = auto
    """)
    guest.sh("cp /out/fs.img /run; violactl apply; violactl wait orders")
    guest.wait_for("test -e /dev/viola/orders-device")
    guest.sh("""
        violactl restart; cat /dev/viola/orders-device >/out/device
        modprobe fuse; mkdir /tmp/fuse
        nbdfuse -r /tmp/fuse/file 'nbd+unix:///orders/data/orders.csv?socket=/run/viola/nbd.sock' &
        until test -e /tmp/fuse/file; do sleep 0.2; done
        cat /tmp/fuse/file >/out/fused; umount /tmp/fuse; wait $!
        viola-applet select columns=id </out/fused >/dev/null
        rm /etc/viola/conf.d/view.conf; violactl apply; rm /run/fs.img
    """)
    assert (guest.out / "fused").read_bytes() == rows
    assert len(rows) % 512 and (guest.out / "device").read_bytes() == rows + bytes(-len(rows) % 512)


def test_the_journal_gets_fields(guest):
    guest.write("/etc/viola/conf.d/idle.conf", "[null n]\nsize = 1M\n[limit l]\non = n\ngroup = g")
    guest.sh("violactl apply; rm /etc/viola/conf.d/idle.conf")
    guest.wait_for("journalctl -u viola VIOLA_NODE=l VIOLA_EVENT=failure | grep -q 'sets a rate'")
    lines = guest.sh("journalctl -u viola -o cat VIOLA_NODE=l PRIORITY=4; violactl apply")
    assert lines.startswith("l: no open node of group 'g' sets a rate")


def test_an_upgrade_restarts_in_place(guest):
    guest.sh("""
        pid=$(systemctl show -P MainPID viola)
        dpkg --force-depends --install /host/project/build/package/viola_*.deb
        test "$(readlink /proc/$pid/exe)" = /usr/bin/violad
    """)


def test_the_watchdog_restarts_a_frozen_thread(guest):
    guest.write("/run/systemd/system/viola.service.d/quick.conf", "[Service]\nWatchdogSec=6")
    guest.sh("systemctl daemon-reload; systemctl restart viola")
    restart_by(guest, "touch /run/freeze; echo thawed >/srv/file; sync /srv/file")
    guest.sh("journalctl -u viola | grep 'Watchdog timeout'")
    # The journal may read these last words after the process has gone, and then knows no unit.
    guest.wait_for("journalctl VIOLA_NODE=g | grep 'gate.so was stopped (Aborted) during'")
    guest.sh("rm -r /run/systemd/system/viola.service.d; systemctl daemon-reload")
    restart_by(guest, "systemctl restart viola")
    assert_no_errors(guest)


def test_twice_the_ram_goes_through_the_page_cache(guest):
    flags = int(guest.sh("cut -d' ' -f9 /proc/$(systemctl show -P MainPID viola)/stat"))
    assert flags & 0x80000, "it is not an I/O flusher"
    guest.sh("dd if=/dev/zero of=/srv/large bs=1M count=1024 conv=fsync; rm /srv/large")
    assert_no_errors(guest)


def test_the_socket_unit_starts_the_daemon(guest):
    assert guest.sh("""
        systemctl stop viola; systemctl start viola.socket
        nbdinfo --size 'nbd+unix:///ram?socket=/run/viola/nbd.sock'
        violactl restart; systemctl restart viola
        nbdinfo --size 'nbd+unix:///ram?socket=/run/viola/nbd.sock'
        echo still >/srv/file; sync /srv/file
    """).split() == [str(2**20)] * 2
    assert_no_errors(guest)


def test_shutdown_unmounts_before_the_daemons_stop(guest):
    """The first daemon is ordered after the local file systems, as it is by After=network.target.
    The second has a slow user, and a device-mapper table that nothing takes down."""
    units = "/run/systemd/system"
    guest.write(f"{units}/viola.service.d/late.conf", "[Unit]\nAfter=local-fs.target")
    guest.write(f"{units}/viola@second.service.d/short.conf", "[Service]\nTimeoutStopSec=15")
    guest.write(f"{units}/slow.service", SLOW_USER)
    guest.sh("""
        systemctl daemon-reload; systemctl start slow
        modprobe dm-mod; dmsetup create --noudevsync mapped --table '0 65536 linear /dev/nbd9 0'
        dmsetup mknodes; mkfs.ext4 -q /dev/mapper/mapped
        mkdir '/by hand'; mount /dev/mapper/mapped '/by hand'
        for folder in /srv /second '/by hand'; do echo last >"$folder/unsynced"; done
        (sleep 1; systemctl --no-block poweroff) &
    """)
    # A daemon that stopped too early would leave the unmount waiting for ten minutes.
    assert guest.process.wait(300) == 0, guest.console
    guest.end()
    run("dd", f"if={guest.folder}/vdb", f"of={guest.folder}/mapped", "bs=32M", "skip=1", "count=1")
    for image in (guest.folder / name for name in ("vda", "vdb", "mapped")):
        assert "needs_recovery" not in run("dumpe2fs", "-h", image).stdout
        run("e2fsck", "-fn", image)
        assert run("debugfs", "-R", "cat /unsynced", image).stdout == "last\n"
    assert run("debugfs", "-R", "cat /late", guest.folder / "vdb").stdout == "late\n"
