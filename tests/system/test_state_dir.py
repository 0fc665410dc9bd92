"""An array whose state-dir is damaged, full or read-only."""

import pytest

from support import MIB, eventually, run
from support.daemon import error_of
from support.log import Log
from support.raid import Array, noise

DAMAGE = {
    "empty": lambda text: b"",
    "zeroes": lambda text: bytes(len(text)),
    "cut short": lambda text: text[:len(text) // 2],
    "another digit": lambda text: text.replace(b'"roster":', b'"roster":9').replace(b"-4", b"-5"),
}


@pytest.fixture
def state(viola, mount, new_folder):
    """state-dir, on a file system of its own."""
    folder = mount("-t", "tmpfs", "-o", "size=1M", "tmpfs")
    (viola.folder / "state").symlink_to(folder)
    return folder


def remount(folder, mode):
    run("mount", "-o", f"remount,{mode}", folder)


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_files_stop_only_a_mirror_that_lacks_a_leg(viola, damage):
    def spoil():
        viola.stop()
        for path in (viola.folder / "state").rglob("*.json"):
            path.write_bytes(DAMAGE[damage](path.read_bytes()))

    array = Array(viola, "1", 2, beneath="checksum").create()
    data = array.fill(MIB)
    spoil()
    assert array.start().read(MIB) == data and array["state"] == "ok"
    spoil()
    array.unplug(1)
    assert "cannot tell" in viola.start().node("r")["reason"]


def test_a_whole_mirror_serves_without_a_state_dir_that_takes_files(state, viola):
    array = Array(viola, "1", 2).create()
    viola.stop()
    for path in state.rglob("*.json"):
        path.unlink()
    remount(state, "ro")
    data = array.start().fill(MIB)
    assert array.read(MIB) == data and array["state"] == "ok"


@pytest.mark.parametrize("kind", ["raid", "log"])
def test_writes_wait_until_the_drop_is_recorded(state, viola, kind):
    array = (Log(viola, 2, keys="timeout = 1h") if kind == "log"
             else Array(viola, "1", 2, keys="timeout = 1h")).create()
    data = array.fill(MIB)
    remount(state, "ro")
    viola.ctl("fail", "r", "m1")
    write = array.client.aio_pwrite(noise(MIB, 1), MIB)
    assert viola.connect().pread(MIB, 0) == data and "state-dir" in array["reason"]
    for _ in range(10):
        array.client.poll(50)
    assert not array.client.aio_command_completed(write)
    remount(state, "rw")
    while not array.client.aio_command_completed(write):
        array.client.poll(-1)
    viola.stop()
    array.unplug(0)
    assert "are stale" in viola.start().node("r")["reason"]


def test_writes_fail_if_the_drop_is_not_recorded_in_time(state, viola):
    array = Array(viola, "1", 2, keys="timeout = 2s").create()
    data = array.fill(MIB)
    remount(state, "ro")
    array.inject(1, "loss")
    assert error_of(array.client.pwrite, noise(MIB, 1), MIB) == "EIO"
    assert error_of(array.client.flush) == "EIO"
    assert array.restart_without(1).read(MIB) == data
    assert error_of(array.client.pwrite, noise(MIB, 1), MIB) == "EIO"
    remount(state, "rw")
    eventually(lambda: "state-dir" not in array["reason"])
    array.client.pwrite(noise(MIB, 1), MIB)
