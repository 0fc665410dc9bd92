"""The disk layer on real files, devices and file systems."""

import fcntl
import os
import random
from pathlib import Path

import nbd
import pytest

from support import BUILD, GIB, KIB, MIB, TIB, eventually, run
from support.daemon import assert_fio_passes, error_of, extents
from support.model import exercise

HOLE, DATA = 3, 0


def config(path="d.img", keys=""):
    return f"[disk d]\npath = {path}\n{keys}\n[export e]\non = d\n"


def image(folder, size, name="d.img"):
    path = folder / name
    with path.open("wb") as file:
        file.truncate(size)
    return path


def open_flags(viola, path):
    process = Path(f"/proc/{viola.process.pid}")
    return [
        int((process / "fdinfo" / fd.name).read_text().split()[3], 8)
        for fd in (process / "fd").iterdir() if fd.resolve() == Path(path)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 511, 513, 4095, 4097, 65536, 1000003])
@pytest.mark.parametrize("direct", ["yes", "no"])
def test_every_byte_of_an_image_of_any_size(viola, size, direct):
    path = image(viola.folder, size)
    viola.start(config(keys=f"direct = {direct}"))
    assert any(flags & os.O_DIRECT for flags in open_flags(viola, path)) == (direct == "yes")
    expected = exercise(viola.connect(), seed=size)
    viola.stop()
    assert path.read_bytes() == expected


@pytest.mark.parametrize("sector", [512, 4096])
def test_a_block_device(viola, loop_device, sector):
    path = image(viola.folder, 2 * MIB)
    viola.start(config(loop_device(path, "--sector-size", sector)))
    assert (viola.node("d")["sector-size"], viola.node("d")["direct"]) == (sector, True)
    client = viola.connect()
    expected = exercise(client, seed=sector)
    client.flush()
    assert path.read_bytes() == expected
    client.trim(2 * MIB, 0)
    assert path.stat().st_blocks * 512 < 64 * KIB


def test_many_tebibytes(viola):
    client = viola.start(config(keys="size = 15T")).connect()
    assert client.get_size() == 15 * TIB
    places = [2 * GIB - 3, 4 * GIB - 3, 2 * TIB - 3, 15 * TIB - 8]
    for place in places:
        client.pwrite(place.to_bytes(8, "big"), place)
    assert [int.from_bytes(client.pread(8, place), "big") for place in places] == places
    client.zero(4 * GIB - 1, 11 * TIB, nbd.CMD_FLAG_FAST_ZERO)
    assert extents(client, 10 * TIB, 4 * GIB - 512) == [(4 * GIB - 512, HOLE)]
    assert (viola.folder / "d.img").stat().st_blocks * 512 < MIB


def test_trim_and_zero_return_space_and_show_as_holes(viola):
    client = viola.start(config(keys="size = 8M")).connect()
    client.pwrite(b"x" * 8 * MIB, 0)
    client.trim(2 * MIB, MIB)
    client.zero(2 * MIB, 4 * MIB, nbd.CMD_FLAG_FAST_ZERO)
    assert extents(client, 0, 8 * MIB) == [
        (MIB, DATA), (2 * MIB, HOLE), (MIB, DATA), (2 * MIB, HOLE), (2 * MIB, DATA)
    ]
    assert extents(client, MIB + 1, 4 * MIB, nbd.CMD_FLAG_REQ_ONE) == [(2 * MIB - 1, HOLE)]
    client.zero(2 * MIB, 6 * MIB, nbd.CMD_FLAG_NO_HOLE)
    assert client.pread(4 * MIB, 4 * MIB) == bytes(4 * MIB)
    assert (viola.folder / "d.img").stat().st_blocks * 512 // MIB == 4


def test_acknowledged_writes_outlive_the_daemon(viola):
    viola.start(config(keys="size = 1000003"))
    for round_number in range(5):
        data = random.Random(round_number).randbytes(1000003)
        viola.connect().pwrite(data, 0)
        viola.kill()
        assert viola.start().connect().pread(len(data), 0) == data


def test_without_io_uring_it_says_so_once_and_works(viola):
    viola.start(config(keys="size = 8000001"), wrapper=[BUILD / "tests/deny-io-uring"])
    exercise(viola.connect(), seed=1)
    assert_fio_passes(viola.fio("--bsrange=512-1m", "--size=7m", "--fsync=16"))
    assert viola.status()["daemon"]["io"] == "threads"
    assert eventually(lambda: viola.log.count("io_uring is not available")) == 1


def test_without_o_direct_it_says_so_once_and_works(viola, mount):
    folder = mount("-t", "ramfs", "none")
    client = viola.start(config(folder / "d.img", "size = 1000003")).connect()
    expected = exercise(client, seed=2)
    assert error_of(client.zero, 8192, 1, nbd.CMD_FLAG_FAST_ZERO) == "ENOTSUP"
    assert (folder / "d.img").read_bytes() == expected
    assert eventually(lambda: viola.log.count("no O_DIRECT")) == 1 and not viola.node("d")["direct"]


def test_a_full_file_system_fails_only_the_request(viola, mount):
    folder = mount("-t", "tmpfs", "-o", "size=2M", "none")
    client = viola.start(config(folder / "d.img", "size = 16M")).connect()
    client.pwrite(b"a" * MIB, 0)
    assert error_of(client.pwrite, b"b" * 4 * MIB, 4 * MIB) == "ENOSPC"
    assert client.pread(MIB, 0) == b"a" * MIB
    client.trim(4 * MIB, 4 * MIB)
    client.pwrite(b"c" * MIB, 8 * MIB, nbd.CMD_FLAG_FUA)
    assert viola.node("d")["io"]["errors"] == 1
    eventually(lambda: "No space left" in viola.log)


def test_a_failed_flush_never_becomes_a_success(viola, mount, loop_device):
    folder = mount("-t", "tmpfs", "-o", "size=1M", "none")
    viola.start(config(loop_device(image(folder, 16 * MIB)), "direct = no"))
    client = viola.connect()
    client.pwrite(b"x" * 4 * MIB, 0)
    for flusher in client, client, viola.connect():
        assert error_of(flusher.flush) in ("EIO", "ENOSPC")
    assert viola.export()["state"] == "degraded"
    assert "flush failed" in viola.node("d")["reason"]
    viola.stop(expect=1)


def test_an_image_cut_short_gives_errors_not_zeroes(viola):
    client = viola.start(config(keys="size = 1M")).connect()
    os.truncate(viola.folder / "d.img", 4096)
    assert error_of(client.pread, 8192, 0) == error_of(extents, client, 8192, 512) == "EIO"
    assert client.pread(4096, 0) == bytes(4096)
    viola.stop(expect=1)


def test_it_waits_for_a_dying_predecessors_lock(viola):
    with image(viola.folder, MIB).open() as predecessor:
        fcntl.flock(predecessor, fcntl.LOCK_EX)
        viola.configure(config()).launch()
        eventually(viola.socket.exists)
        with pytest.raises(Exception, match="timed out"):
            run("nbdinfo", viola.uri(), timeout=1)
    assert viola.wait_until_ready().node("d")["state"] == "ok"
    assert "locked" not in viola.log


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["file", "device"])
def test_another_daemons_disk_is_refused_until_it_is_free(new_daemon, request, kind):
    first, second = new_daemon(), new_daemon()
    path = image(first.folder, MIB)
    if kind == "device":
        path = request.getfixturevalue("loop_device")(path)
    first.start(config(path))
    second.configure(config(path) + "[null n]\nsize = 1M\n[export n]\non = n").start()
    assert second.node("d")["state"] == "failed"
    assert "another process" in run("qemu-img", "info", second.uri(), expect=1).stderr
    assert second.connect("n").get_size() == MIB
    first.stop()
    eventually(lambda: second.export()["state"] == "ok")
    second.stop()


@pytest.mark.parametrize("through", ["device", "image"])
def test_what_is_mounted_is_refused(viola, loop_device, mount, through):
    path = image(viola.folder, 16 * MIB)
    run("mkfs.ext4", "-q", path)
    device = loop_device(path)
    folder = mount(device)
    viola.start(config(device if through == "device" else path))
    assert f"mounted on {folder}" in viola.node("d")["reason"]


def test_a_read_only_disk_is_opened_read_only_and_can_be_shared(new_daemon, new_folder):
    path = image(new_folder(), MIB)
    for viola in new_daemon(), new_daemon():
        client = viola.start(config(path, "read-only = yes")).connect()
        assert client.is_read_only() and error_of(client.pwrite, b"x", 0) == "EPERM"
        assert {flags & os.O_ACCMODE for flags in open_flags(viola, path)} == {os.O_RDONLY}


@pytest.mark.parametrize("path, cause", [(".", "neither"), ("/dev/null", "neither")])
def test_what_is_no_disk_is_refused(viola, path, cause):
    assert cause in viola.start(config(path)).node("d")["reason"]


def test_init_creates_only_what_is_absent(viola):
    (viola.folder / "old.img").write_bytes(b"precious")
    viola.configure(config(keys="size = 1G") + "[disk old]\npath = old.img\nsize = 1M")
    assert "created" in viola.ctl("init").stdout
    assert "created" not in viola.ctl("init").stdout
    assert (viola.folder / "d.img").stat().st_size == GIB
    assert (viola.folder / "d.img").stat().st_blocks == 0
    assert (viola.folder / "old.img").read_bytes() == b"precious"
    assert sorted(os.listdir(viola.folder)) == ["d.img", "old.img", "state", "viola.conf"]


@pytest.mark.parametrize("path, keys, cause", [
    ("d.img", "", "give it a 'size'"),
    ("absent/d.img", "size = 1M", "No such file"),
    ("/dev/viola-test-absent", "size = 1M", "not created in /dev"),
    ("d.img", "size = 7E", "too large"),
])
def test_init_says_what_it_cannot_create(viola, path, keys, cause):
    assert cause in viola.configure(config(path, keys)).ctl("init", expect=1).stderr
    assert os.listdir(viola.folder) == ["viola.conf"]


def test_a_missing_disk_is_not_created_by_the_daemon_but_is_tried_again(viola):
    viola.configure(config(keys="size = 1M") + "[pass p]\non = d\nread-only = 1\nallow-stale = 1")
    viola.start()
    assert [node["state"] for node in viola.status()["nodes"]] == ["missing", "missing"]
    assert "violactl init" in viola.export()["reason"]
    image(viola.folder, MIB, "new").rename(viola.folder / "d.img")
    eventually(lambda: viola.node("p")["state"] == "ok")
    assert viola.connect().get_size() == MIB
    assert eventually(lambda: viola.log.count("does not exist")) == 1
