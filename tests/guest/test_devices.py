"""Devices without systemd: attach, detach, and when a device must not be reconnected."""

import pytest

from support.guest import KERNELS, OLDEST_KERNEL
from support.stacks import DISKS, STACKS

CONFIG = """
    [disk d]
    path = /dev/vda
    [slice a]
    on = d
    size = 64M
    [slice b]
    on = d
    offset = 64M
    size = 64M
    [gate slow]
    on = a
    file = /tmp/shut
    [export e]
    on = slow
    device = /dev/nbd3
    [export plain]
    on = b
    [daemon]
    layer-dir = /host/project/build/tests/plugins
"""
REMOTE = """
    [daemon]
    run-dir = run
    state-dir = state
    listen = tcp:127.0.0.1:10809
    [disk d]
    path = d.img
    size = 64M
    [export r]
    on = d
"""
TOOLS = """
    start() { violad -c $1 2>>/tmp/log & echo $! >$1.pid; disown; await violactl -c $1 status; }
    end() { kill -$2 $(<$1.pid); await test ! -e /proc/$(<$1.pid)/fd/0; }
    await() { for i in {1..600}; do "$@" &>/dev/null && return; sleep 0.1; done; "$@"; }
    put() { echo $2 | dd of=$1 bs=4k conv=sync oflag=direct status=none; }
    get() { dd if=$1 bs=4k count=1 iflag=direct status=none | head -n 1; }
    main=/etc/viola/viola.conf remote=/tmp/remote/viola.conf
"""


# For the tests that depend on the kernel's nbd driver or on io_uring.
on_each_kernel = pytest.mark.parametrize("kernel", KERNELS)


@pytest.fixture
def kernel():
    return OLDEST_KERNEL


@pytest.fixture
def booted(module_guest, kernel):
    if module_guest.kernel != kernel:
        module_guest.end()
        module_guest.boot(cores=2, kernel=kernel).write("/tmp/remote/viola.conf", REMOTE)
        module_guest.sh("mkdir /mnt; violactl -c /tmp/remote/viola.conf init")
        assert module_guest.sh("uname -r").startswith(f"{kernel}.")
    return module_guest


@pytest.fixture
def guest(booted):
    booted.prelude = TOOLS
    booted.write("/etc/viola/viola.conf", CONFIG)
    booted.sh("modprobe nbd; : >/tmp/log; start $main")
    yield booted
    print(booted.sh("cat /tmp/log; umount /mnt || true; end $main TERM"))
    assert booted.sh("cat /sys/block/nbd*/backend 2>/dev/null || true") == ""


@on_each_kernel
def test_an_export_becomes_a_device(guest):
    assert guest.sh("""
        readlink -f /dev/viola/e
        blockdev --getsize64 --getss --getro /dev/nbd3
        cat /sys/block/nbd3/queue/{write_cache,fua}
        ls /sys/block/nbd3/mq | wc -l
        put /dev/nbd3 hello; get /dev/vda
        blkdiscard -f /dev/nbd3 2>/dev/null; get /dev/vda | tr -d '\\0'
    """).split() == ["/dev/nbd3", str(64 * 2**20), "512", "0", "write", "back", "1", "2", "hello"]
    export = guest.status()["exports"][0]
    assert (export["device"], export["clients"]) == ("/dev/nbd3", 1)
    assert int(guest.sh("awk '/^Locked/ {print $2}' /proc/$(<$main.pid)/smaps_rollup")) > 160000

    guest.sh("printf '[disk loop]\\npath = /dev/viola/e' >>$main")
    assert "served by this daemon" in guest.sh("violactl apply", expect=1)


@pytest.mark.parametrize("stack", STACKS)
def test_requests_cause_no_page_faults(guest, stack):
    guest.write(f"/tmp/on-{stack}/viola.conf",
                f"[daemon]\nrun-dir = run\nstate-dir = state\n{DISKS}"
                f"{STACKS[stack]}\n[export {stack}]\non = top\ndevice = /dev/nbd5\n")
    before, after = guest.sh(f"""
        cd /tmp/on-{stack}; (umask 077; echo key >key)
        violactl -c viola.conf init >/dev/null; start viola.conf
        trap 'end viola.conf TERM; rm *.img' EXIT
        faults() {{ cut -d' ' -f10,12 /proc/$(<viola.conf.pid)/task/$(<viola.conf.pid)/stat; }}
        await get /dev/nbd5; faults; sleep 2
        dd if=/dev/urandom of=/dev/nbd5 bs=1M count=8 conv=fsync status=none
        dd if=/dev/urandom of=/dev/nbd5 bs=4k count=300 oflag=direct,dsync status=none
        dd if=/dev/nbd5 of=/dev/null bs=8M count=1 iflag=direct status=none; faults
    """).splitlines()
    assert before == after


@on_each_kernel
def test_verified_load_goes_through_io_uring_a_restart_and_a_crash(guest):
    log = guest.sh("""
        cd /tmp
        fio --name=load --filename=/dev/nbd3 --size=8M --rw=randwrite --bsrange=4k-128k \\
            --direct=1 --ioengine=libaio --iodepth=8 --fsync=32 --verify=crc32c \\
            --verify_fatal=1 --rate_iops=30 >fio.log & load=$!
        await awk '$5 < 10 {exit 1}' /sys/block/nbd3/stat
        violactl restart; end $main KILL; start $main
        wait $load; cat log
    """)
    assert "io_uring is not available" not in log


@on_each_kernel
def test_a_device_in_use_is_kept(guest):
    guest.sh("mkfs.ext4 -qF /dev/nbd3; mount /dev/viola/e /mnt; echo kept >/mnt/file; sync")
    assert "mounted on /mnt" in guest.sh("violactl detach /dev/viola/e", expect=1)
    guest.sh("cp $main /tmp/right; sed -i /^.*device/d $main")
    assert "would lose its device" in guest.sh("violactl apply", expect=1)

    # Started on a config that shows other data, the daemon leaves the device waiting.
    guest.sh("end $main TERM; sed 's/on = slow/on = b/' /tmp/right >$main; start $main")
    assert "shows other data" in guest.status()["devices"][0]["reason"]
    guest.sh("cp /tmp/right $main; violactl apply --force; echo 3 >/proc/sys/vm/drop_caches")
    assert guest.sh("cat /mnt/file; umount /mnt; e2fsck -fn /dev/nbd3 &>/dev/null") == "kept"

    guest.sh("exec 5</dev/nbd3; ! violactl detach e")
    guest.sh("violactl detach e; sleep 3; test ! -e /dev/viola/e; violactl apply; ls /dev/viola/e")
    guest.sh("mount /dev/nbd3 /mnt; violactl detach --force /dev/nbd3; ! put /dev/nbd3 lost")


@on_each_kernel
def test_without_its_run_dir_a_device_fails(guest):
    guest.sh("""
        mkfs.ext4 -qF /dev/nbd3; mount /dev/nbd3 /mnt
        end $main KILL; rm -r /run/viola; start $main
        if put /mnt/file lost; then exit 1; fi
        umount /mnt; await test -e /sys/block/nbd3/pid; await put /dev/nbd3 again
    """)


@on_each_kernel
def test_a_disk_slower_than_the_kernels_timeout_causes_no_error(guest):
    assert guest.sh("""
        touch /tmp/shut; put /dev/nbd3 old & sleep 13; rm /tmp/shut; wait $!
        put /dev/nbd3 new; get /dev/vda
    """) == "new"
    assert guest.status()["devices"][0]["state"] == "ok"


@on_each_kernel
def test_a_device_grows_while_its_requests_wait_for_the_daemon(guest):
    """Newer kernels deadlock if one call brings both the new size and the sockets."""
    assert guest.sh("""
        exec 5</dev/nbd3
        end $main KILL; put /dev/nbd3 waited & writer=$!
        sleep 2
        sed -i '0,/size = 64M/s//size = 96M/; s/offset = 64M/offset = 128M/' $main
        rm /run/viola/running.json; start $main 5<&-
        wait $writer; await grep -qx $((96 * 2048)) /sys/block/nbd3/size; get /dev/vda
    """, seconds=200) == "waited"


@on_each_kernel
def test_another_server_that_loses_its_cache_loses_no_write(guest):
    """The server keeps what is not flushed in its own memory. It also comes back larger."""
    assert guest.sh("""
        truncate -s 0 /tmp/kit.img; truncate -s 8M /tmp/kit.img
        serve() {
            rm -f /tmp/kit.sock
            nbdkit -P /tmp/kit.pid -U /tmp/kit.sock --filter=cache file /tmp/kit.img cache=writeback
        }
        serve; device=$(violactl attach 'nbd+unix://?socket=/tmp/kit.sock')
        exec 5<$device
        echo unflushed | dd of=$device bs=4k conv=sync oflag=direct status=none
        kill -9 $(</tmp/kit.pid)
        get $device >/tmp/read & reader=$!
        sleep 1; truncate -s 16M /tmp/kit.img; serve 5<&-
        wait $reader; await grep -qx $((16 * 2048)) /sys/block/${device#/dev/}/size
        exec 5<&-; violactl detach $device; kill $(</tmp/kit.pid); cat /tmp/read
    """, seconds=200) == "unflushed"


def test_an_export_that_ends_within_a_sector_is_padded_or_refused(guest):
    guest.write("/etc/viola/viola.conf", CONFIG + """
        [disk odd]
        path = /tmp/odd.img
        [export odd]
        on = odd
        device = auto
    """)
    guest.sh("head -c 5000 /dev/urandom >/tmp/odd.img; violactl apply")
    refusal = "would lack the last 392 bytes"
    assert any(refusal in device.get("reason", "") for device in guest.status()["devices"])
    uri = "'nbd+unix:///odd?socket=/run/viola/nbd.sock'"
    assert refusal in guest.sh(f"violactl attach {uri}", expect=1)
    guest.sh(f"""
        echo read-only = yes >>$main; violactl apply
        device=$(violactl attach {uri})
        cp /tmp/odd.img /tmp/padded; truncate -s 5120 /tmp/padded
        cmp $device /tmp/padded; cmp /dev/viola/odd /tmp/padded; violactl detach $device
    """)


@on_each_kernel
def test_a_remote_export_stays_connected(guest):
    assert "refused" in guest.sh("violactl attach nbd://127.0.0.1/r", expect=1)
    assert guest.sh("""
        start $remote
        violactl attach nbd://127.0.0.1/r /dev/nbd5
        put /dev/nbd5 one
        end $remote KILL; start $remote; get /dev/nbd5
        end $main KILL; put /dev/nbd5 two; start $main; violactl restart
        end $remote TERM; start $remote; get /dev/nbd5
    """).split() == ["/dev/nbd5", "one", "two"]

    guest.sh("end $remote KILL; rm -r /tmp/remote/run; start $remote")
    guest.wait_for("violactl status | grep -q 'may have lost writes'")
    guest.sh("violactl detach /dev/nbd5; end $remote TERM")
    assert len(guest.status()["devices"]) == 1


def test_a_local_export_attaches_by_its_uri(guest):
    assert guest.sh("""
        cd /run/viola
        device=$(violactl attach 'nbd+unix:///plain?socket=nbd.sock')
        put $device near; end $main KILL; start $main; get $device; violactl detach $device
    """) == "near"


def test_tls_goes_through_a_relay(guest):
    assert guest.sh("""
        psktool -u me -p /tmp/keys.psk >/dev/null; truncate -s 32M /tmp/tls.img
        serve() {
            nbdkit -P /tmp/kit.pid -i 127.0.0.1 -p 9999 --tls=require --tls-psk=/tmp/keys.psk \\
                file /tmp/tls.img
        }
        serve
        device=$(violactl attach 'nbds://me@127.0.0.1:9999/?tls-psk-file=/tmp/keys.psk')
        mkfs.ext4 -q $device; mount $device /mnt; cp -r /host/project/src /mnt
        kill -9 $(</tmp/kit.pid); sleep 1; serve; sync
        violactl restart; umount /mnt
        e2fsck -fn $device &>/dev/null; violactl detach $device; kill $(</tmp/kit.pid)
        debugfs -R 'cat /src/base/list.h' /tmp/tls.img 2>/dev/null |
            cmp - /host/project/src/base/list.h
        echo same
    """) == "same"


def test_the_kernel_benchmark_runs(guest):
    report = guest.sh("""
        mkfs.ext4 -qF /dev/nbd3; mount /dev/nbd3 /mnt; cd /host/project
        python3 -B -m bench --kernel --rounds 1 --seconds 0.3 --size 16 --folder /mnt --only "h 1"
    """)
    print(report)
    assert "viola / md" in report and "viola / dm" in report and "kill -9" in report
