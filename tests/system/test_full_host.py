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


def write_until_full(client):
    """Gives what was acknowledged."""
    data = b""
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
