"""A host whose run-dir, or the file system under its images, has no room left."""

import contextlib
import os

import nbd
import pytest

from support import KIB, MIB, eventually
from support.daemon import error_of

POOL = """
[disk d]
path = d.img
size = 64M
[pool p]
on = d
volume = v 16M
[export e]
on = p/v
"""


def fill(folder):
    with contextlib.suppress(OSError), (folder / "filler").open("ab", buffering=0) as filler:
        while True:
            filler.write(bytes(64 * 1024))


@pytest.fixture
def run_dir(viola, mount):
    (viola.folder / "run").symlink_to(mount("-t", "tmpfs", "-o", "size=16M", "none"))
    return viola.folder / "run"


def test_a_full_run_dir_stops_neither_a_restart_nor_a_start_after_a_crash(run_dir, viola):
    client = viola.start(POOL).connect()
    client.pwrite(b"before", 0)
    fill(run_dir)
    viola.configure(POOL + "[export added]\non = p/v").ctl("restart")
    client.pwrite(b" and after", 6)
    assert not list(run_dir.glob("tails/spare-*"))
    fill(run_dir)
    viola.kill()
    viola.configure(POOL).start()
    assert viola.connect("added").pread(16, 0) == b"before and after"


def test_a_restart_that_needs_more_room_in_run_dir_is_refused(run_dir, viola):
    config = POOL.replace("[pool p]", "[log p]\nparity = 0\nbuffer = 1M")
    client = viola.start(config).connect()
    fill(run_dir)
    viola.configure(config.replace("buffer = 1M", "buffer = 8M"))
    assert "No space left" in viola.ctl("restart", expect=1).stderr
    client.pwrite(b"still here", 0)
    client.flush()


def test_what_needs_no_room_in_run_dir_starts_without_any(run_dir, viola):
    fill(run_dir)
    viola.start("[disk d]\npath = d.img\nsize = 1M\n[export e]\non = d").connect().pwrite(b"x", 0)
    eventually(lambda: "running.json" in viola.log)


def images(folder, count):
    return "".join(f"[disk d{i}]\npath = {folder}/d{i}.img\nsize = 128M\n" for i in range(count))


def write_until_full(client):
    """Gives what was acknowledged."""
    data = bytearray()
    while not (error := error_of(client.pwrite, piece := os.urandom(256 * KIB), len(data))):
        data += piece
    assert error == "ENOSPC"
    return data


def health(viola):
    return viola.ctl("health", expect=None)


def test_health_names_a_full_file_system_until_it_has_room(mount, viola):
    host = mount("-t", "tmpfs", "-o", "size=32M", "none")
    client = viola.start(POOL.replace("d.img", f"{host}/d.img")).connect()
    fill(host)
    write_until_full(client)
    assert "no space is left" in health(viola).stdout and health(viola).returncode == 1
    (host / "filler").unlink()
    eventually(lambda: health(viola).returncode == 0)
    client.pwrite(bytes(MIB), 8 * MIB, nbd.CMD_FLAG_FUA)


LOG = "[log l]\non = d0 d1 d2\nvolume = v 96M\n"
ON_FULL_HOST = {
    "log": LOG + "[export e]\non = l/v",
    "pool-on-log": LOG + "[pool p]\non = l/v\nvolume = v 64M\n[export e]\non = p/v",
    "checksum-on-log": LOG + "[checksum c]\non = l/v\n[export e]\non = c",
    "raid": "[raid r]\nlevel = 5\non = d0 d1 d2\n[export e]\non = r",
}


@pytest.mark.slow
@pytest.mark.parametrize("stack", ON_FULL_HOST)
def test_after_a_crash_on_a_full_host_all_can_be_read(mount, viola, stack):
    host = mount("-t", "tmpfs", "-o", "size=192M", "none")
    client = viola.start(images(host, 3) + ON_FULL_HOST[stack]).connect()
    flushed = os.urandom(MIB)
    client.pwrite(flushed, 32 * MIB, nbd.CMD_FLAG_FUA)
    fill(host)
    data = write_until_full(client)
    for _ in range(2):
        viola.kill()
        client = viola.start().connect()
        assert client.pread(MIB, 32 * MIB) == flushed
        assert not data or client.pread(len(data), 0) == data
        assert error_of(client.pwrite, os.urandom(16 * MIB), 40 * MIB) == "ENOSPC"
        assert health(viola).returncode == 1

    (host / "filler").unlink()
    eventually(lambda: health(viola).returncode == 0, explain=lambda: health(viola).stdout)
    client.pwrite(b"more", 33 * MIB, nbd.CMD_FLAG_FUA)
    viola.cut_power()
    client = viola.start().connect()
    assert client.pread(MIB + 4, 32 * MIB) == flushed + b"more"
    assert not data or client.pread(len(data), 0) == data


@pytest.mark.slow
def test_a_log_on_a_full_pool_opens_for_reading_after_an_orderly_stop(viola):
    """A snapshot makes even an overwrite need space."""
    config = POOL.replace("on = p/v", "on = l/v").replace("v 16M", "v 48M\nvolume = other 1G")
    viola.start(config + "[log l]\non = p/v\nparity = 0\nvolume = v 4M\n"
                "[export other]\non = p/other")
    viola.connect().pwrite(b"kept", 0)
    viola.ctl("restart")
    viola.stop()
    viola.configure(POOL.replace("v 16M", "v 48M") + "[export other]\non = p/other").start()
    viola.ctl("snapshot", "p/v@before")
    other = viola.connect("other")
    end = len(write_until_full(other))
    while not error_of(other.pwrite, b"x" * 4 * KIB, end):
        end += 4 * KIB
    viola.stop()

    viola.configure(config + "[log l]\non = p/v\nparity = 0").start()
    client = viola.connect()
    assert client.pread(4, 0) == b"kept" and error_of(client.pwrite, b"more", 4) == "ENOSPC"
    assert "only for reading" in viola.node("l")["reason"]
    viola.ctl("restart")
    viola.ctl("delete", "--force", "p/other")
    eventually(lambda: not error_of(client.pwrite, b"more", 4))
    assert client.pread(8, 0) == b"keptmore"
