"""Members that come late, return across a network, or are a little smaller."""

import os
import re

import pytest

from support import KIB, MIB, eventually
from support.log import Log
from support.raid import Array, noise, write_all
from support.remote import Nbdkit


def states(array):
    return [member["state"] for member in array["members"]]


def with_spare(viola, kind, keys):
    return (Log(viola, 2, keys=keys, spares=1) if kind == "log"
            else Array(viola, "1", 2, keys=keys, spares=1)).create()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["raid", "log"])
def test_a_late_member_keeps_its_place_and_clients_do_not_wait_for_it(viola, kind):
    array = with_spare(viola, kind, "timeout = 1h")
    array.fill(2 * MIB)
    array.restart_without(1).restart_without()
    data = array.fill(2 * MIB, seed=1)
    array.wait()
    assert (array["state"], states(array)) == ("degraded", ["ok", "out", "spare"])
    array.plug(1)
    eventually(lambda: array["state"] == "ok")
    assert states(array) == ["ok", "ok", "spare"]
    assert array.restart_without(0).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["raid", "log"])
def test_the_spare_takes_over_from_a_member_that_does_not_come(viola, kind):
    array = with_spare(viola, kind, "timeout = 3s")
    data = array.fill(2 * MIB)
    array.restart_without(1)
    eventually(lambda: states(array) == ["ok", "out", "ok"])
    assert array.restart_without(0).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("stack", ["[cache r]\non = a\nwith = b", "[concat r]\non = a b",
                                   "[raid r]\nlevel = 0\non = a b"])
def test_a_stack_without_redundancy_takes_a_late_disk_by_itself(viola, stack):
    viola.start("[disk a]\npath = a.img\nsize = 16M\n[disk b]\npath = b.img\nsize = 16M\n"
                f"{stack}\n[export e]\non = r").connect().pwrite(noise(MIB), 0)
    viola.stop()
    (viola.folder / "b.img").rename(viola.folder / "late.img")
    assert viola.start().node("r")["state"] != "ok"
    (viola.folder / "late.img").rename(viola.folder / "b.img")
    eventually(lambda: viola.node("r")["state"] == "ok")
    assert viola.connect().pread(MIB, 0) == noise(MIB)


class RemoteMember:
    """An array with `metadata`, whose member `far` is on a server that does not name its disk."""

    def __init__(self, viola, cleanup, level):
        self.viola, self.image = viola, viola.folder / "far.img"
        self.image.write_bytes(bytes(16 * MIB))
        self.server = Nbdkit(viola.folder / "far.sock", "file", self.image).start()
        cleanup.callback(self.server.kill)
        viola.start("".join(f"[disk {name}]\npath = {name}.img\nsize = 16M\n" for name in "abm") +
                    f"[nbd far]\nuri = {self.server.uri}\ntimeout = 1s\n[raid r]\nlevel = {level}\n"
                    f"on = a {'b' * (level == 5)} far\nmetadata = m\n[export e]\non = r")
        self.await_state("ok")
        self.write(noise(4 * MIB), 0)

    def await_state(self, state):
        eventually(lambda: self.viola.node("r")["state"] == state)

    def write(self, data, offset):
        client = self.viola.connect()
        client.pwrite(data, offset)
        client.flush()

    def start_without_it(self):
        self.viola.stop()
        self.server.kill()
        self.viola.start()
        self.await_state("degraded")

    def assert_has(self, data):
        self.await_state("ok")
        self.viola.ctl("fail", "r", "a")
        assert self.viola.connect().pread(len(data), 0) == data
        self.viola.stop()


@pytest.mark.slow
@pytest.mark.parametrize("level", [1, 5])
@pytest.mark.parametrize("absence", ["at a start", "until the next start", "while running"])
def test_a_remote_member_without_a_label_rejoins(cleanup, viola, level, absence):
    array = RemoteMember(viola, cleanup, level)
    if absence == "while running":
        array.server.kill()
    else:
        array.start_without_it()
    array.write(noise(4 * MIB, 1), 0)
    if absence == "until the next start":
        viola.stop()
    array.server.start()
    if absence == "until the next start":
        viola.start()
    array.assert_has(noise(4 * MIB, 1))


@pytest.mark.slow
@pytest.mark.parametrize("contents", [bytes(16 * MIB), noise(16 * MIB, 2)], ids=["blank", "used"])
def test_another_disk_behind_the_same_address_is_not_the_member(cleanup, viola, contents):
    array = RemoteMember(viola, cleanup, 1)
    array.start_without_it()
    array.image.write_bytes(contents)
    array.server.start()
    eventually(lambda: "'far' is not a member" in viola.node("r")["reason"])
    assert array.image.read_bytes() == contents
    viola.ctl("init", *(["--force", "far"] if any(contents) else []))
    array.assert_has(noise(4 * MIB))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mirror", "checksums", "parity", "log"])
def test_a_replacement_may_be_one_percent_smaller(viola, kind):
    size = 1024 * MIB
    array = (Log(viola, 2, size=size) if kind == "log" else
             Array(viola, "5" if kind == "parity" else "1", 3 if kind == "parity" else 2, size=size,
                   chunk="256K", beneath="checksum" if kind == "checksums" else "fault")).create()
    data, before = array.fill(2 * MIB), array["size"]
    end = array.client.get_size() - MIB
    write_all(array.client, noise(MIB, 1), end)
    viola.stop()
    os.unlink(array.image(1))
    array.on[1], array.sizes[9] = 9, array.sizes.pop(1) * 99 // 100
    array.configure().ctl("init")
    array.start().wait()
    assert (array["state"], array["size"]) == ("ok", before)
    assert array.restart_without(0).read(len(data)) == data and array["size"] == before
    assert array.client.pread(MIB, end) == noise(MIB, 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind, size", [("mirror", 62), ("parity", 70), ("apart", 62)])
def test_a_replacement_needs_only_the_bytes_that_are_used(viola, kind, size):
    size *= MIB
    array = Array(viola, "1" if kind == "mirror" else "5", 2 if kind == "mirror" else 3, size=size,
                  chunk="4M", keys="metadata = meta" if kind == "apart" else "")
    array.extra = "[disk meta]\npath = meta.img\nsize = 64M" if kind == "apart" else ""
    before, end = array.create()["size"], array.client.get_size() - MIB
    write_all(array.client, noise(MIB), end)
    array.client.flush()
    array.on[1], array.sizes[9] = 9, size // 2
    refusal = array.configure().ctl("init", expect=1).stderr
    needed = int(re.search(r"needs (\d+)", refusal)[1])
    assert needed < size - size // 96 - 4 * KIB

    viola.stop()
    del array.sizes[1]
    for array.sizes[9], status in ((needed - 4 * KIB, 1), (needed, 0)):
        array.image(9).unlink(missing_ok=True)
        array.configure().ctl("init", expect=status)
    array.start().wait()
    assert (array["state"], array["size"]) == ("ok", before)
    assert array.restart_without(0).client.pread(MIB, end) == noise(MIB)
    assert array["size"] == before


@pytest.mark.parametrize("share", [0.99, 0.5])
def test_a_log_of_two_takes_a_smaller_replacement(viola, share):
    log = Log(viola, 2, size=300 * MIB)
    before = log.create()["capacity"]
    write_all(log.client, noise(MIB), 0)
    log.client.flush()
    log.on[1], log.sizes[9] = 9, int(300 * share) * MIB
    log.configure().ctl("init")
    log.wait()
    assert (log["state"], log["survives"]) == ("ok", 1) and "too few members" not in viola.log
    assert log["capacity"] == before if share > 0.9 else log["capacity"] < before / 2
    assert log.restart_without(0).client.pread(MIB, 0) == noise(MIB)
