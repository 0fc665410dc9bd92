"""An older copy of a member is told from the member, however recent it is."""

import re

import pytest

from support import KIB, MIB, eventually
from support.log import Log
from support.raid import Array, noise, write_all, write_together

METADATA = "[disk meta]\npath = meta.img\nsize = 32M"
# Past the first MiB, and clear of the blocks at fixed places by which a child is recognised.
OFFSET, LENGTH = MIB + 128 * KIB, 256 * KIB


def create(viola, level, is_labelled=True):
    array = Array(viola, level, 2 if level == "1" else None,
                  keys="" if is_labelled else "metadata = meta")
    array.extra = "" if is_labelled else METADATA
    array.create().wait()
    return array


def copy_and_write_on(array, member, flushes=True):
    """Returns the copy, and the data that the array has afterwards."""
    data = bytearray(array.fill(4 * MIB))
    older = array.image(member).read_bytes()
    data[OFFSET:OFFSET + LENGTH] = noise(LENGTH, 1)
    array.client.pwrite(noise(LENGTH, 1), OFFSET)
    if flushes:
        array.client.flush()
    return older, bytes(data)


def assert_is_rebuilt(array, member, data, is_labelled):
    for _ in range(3):
        assert array.read(len(data)) == data
    if not is_labelled:
        eventually(lambda: "older copy" in array["reason"])
        array.viola.ctl("accept", "r", f"m{member}")
    eventually(lambda: array["state"] == "ok")
    assert array.restart_without(1 - member).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("is_labelled", [True, False], ids=["labelled", "unlabelled"])
@pytest.mark.parametrize("level, member", [("1", 0), ("1", 1), ("5", 0)])
@pytest.mark.parametrize("end", ["kill", "cut_power", "stop"])
def test_a_copy_from_before_the_last_flush_is_not_served(viola, end, level, member, is_labelled):
    array = create(viola, level, is_labelled)
    older, data = copy_and_write_on(array, member)
    getattr(viola, end)()
    array.image(member).write_bytes(older)
    if level == "5" and not is_labelled and end == "cut_power":
        # The journal has the writes, and makes the copy current.
        assert array.start().read(len(data)) == data
        assert array.restart_without(1).read(len(data)) == data
    else:
        assert_is_rebuilt(array.start(), member, data, is_labelled)


@pytest.mark.slow
@pytest.mark.parametrize("is_labelled", [True, False], ids=["labelled", "unlabelled"])
@pytest.mark.parametrize("level", ["1", "5"])
def test_a_copy_from_just_before_the_member_went_out_gets_everything(viola, level, is_labelled):
    array = create(viola, level, is_labelled)
    older, data = copy_and_write_on(array, 0)
    # The write's intent must be gone, or it would have that range rebuilt anyway.
    holder = "m1" if is_labelled else "meta"
    flushes = viola.node(holder)["io"]["flushes"]
    eventually(lambda: viola.node(holder)["io"]["flushes"] != flushes)
    viola.ctl("fail", "r", "m0")
    array.image(0).write_bytes(older)
    viola.ctl("accept", "r", "m0")
    array.wait()
    if array["state"] != "ok" and not is_labelled:
        viola.ctl("accept", "r", "m0")
    assert_is_rebuilt(array, 0, data, True)


@pytest.mark.slow
@pytest.mark.parametrize("is_labelled", [True, False], ids=["labelled", "unlabelled"])
@pytest.mark.parametrize("level", ["1", "5"])
def test_a_copy_that_lacks_only_unflushed_writes_is_not_served(viola, level, is_labelled):
    array = create(viola, level, is_labelled)
    older, data = copy_and_write_on(array, 0, flushes=False)
    viola.kill()
    array.image(0).write_bytes(older)
    assert_is_rebuilt(array.start(), 0, data, is_labelled)


def test_a_copy_of_a_member_of_a_log_does_not_cost_the_redundancy(viola):
    log = Log(viola, 3).create()
    older = log.image(0).read_bytes()
    data = log.fill(2 * MIB)
    eventually(lambda: log.image(1).read_bytes()[28 * KIB + 40])  # a counted flush has completed
    viola.cut_power()
    log.image(0).write_bytes(older)
    log.start()
    eventually(lambda: log["state"] == "ok" and log["rebuilt"])
    assert log.restart_without(1).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("is_labelled, end", [(True, "kill"), (True, "stop"), (False, "cut_power")])
def test_a_copy_that_the_array_cannot_do_without_waits_for_a_person(viola, is_labelled, end):
    array = create(viola, "1", is_labelled)
    older, _ = copy_and_write_on(array, 0)
    getattr(viola, end)()
    array.unplug(1)
    array.image(0).write_bytes(older)
    assert "older copy" in viola.start().node("r")["reason"]
    viola.ctl("accept", "r")
    assert viola.connect().pread(4 * MIB, 0) == noise(4 * MIB)


@pytest.mark.slow
@pytest.mark.parametrize("is_labelled", [True, False], ids=["labelled", "unlabelled"])
@pytest.mark.parametrize("end", ["kill", "cut_power"])
def test_the_members_themselves_are_not_taken_for_copies(viola, end, is_labelled):
    array = create(viola, "1", is_labelled)
    array.fill(2 * MIB)
    write_all(array.client, noise(2 * MIB, 1))
    getattr(viola, end)()
    array.start().wait()
    assert (array["state"], array["rebuilt"]) == ("ok", 0)


class Pool(Array):
    """The pool `r` on two disks. Its volume is the export `e`."""

    def configure(self):
        disks = "".join(f"[disk m{i}]\npath = d{i}.img\nsize = 32M\n" for i in self.on)
        return self.viola.configure(
            f"{disks}{self.extra}\n[pool r]\non = {' '.join(f'm{i}' for i in self.on)}\n"
            f"chunk = 16K\nvolume = db 8M\n{self.keys}\n[export e]\non = r/db\n")


def create_without_redundancy(viola, kind, is_labelled=True):
    array = (Pool if kind == "pool" else Array)(viola, "0", 2,
                                                keys="" if is_labelled else "metadata = meta")
    array.extra = "" if is_labelled else METADATA
    return array.create()


def completed_flushes(array, member):
    with array.image(member).open("rb") as image:
        image.seek(28 * KIB + 40)
        return int.from_bytes(image.read(8), "little")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "stripes"])
@pytest.mark.parametrize("is_labelled, end, flushes", [
    (True, "cut_power", True), (True, "kill", False), (True, "stop", False),
    (False, "kill", False), (False, "stop", False)])
def test_without_redundancy_a_copy_of_one_member_is_refused(viola, kind, is_labelled, end, flushes):
    array = create_without_redundancy(viola, kind, is_labelled)
    older, data = copy_and_write_on(array, 1, flushes)
    getattr(viola, end)()
    newer = array.image(1).read_bytes()
    array.image(1).write_bytes(older)
    node = viola.start().node("r")
    assert node["state"] != "ok" and re.search("'m1' .*(older copy|missed writes)", node["reason"])
    viola.stop()
    array.image(1).write_bytes(newer)
    assert array.start().read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "stripes"])
def test_flushes_that_share_a_count_still_get_one(viola, kind):
    array = create_without_redundancy(viola, kind)
    array.fill(MIB)
    for seed in range(200):
        array.client.pwrite(noise(32 * KIB, seed), 0)
        array.client.flush()
    assert completed_flushes(array, 0) < 100
    older = array.image(1).read_bytes()
    begun = int.from_bytes(older[28 * KIB + 32:][:8], "little")
    array.client.pwrite(noise(32 * KIB, 200), 0)
    array.client.flush()
    eventually(lambda: completed_flushes(array, 0) > begun)
    viola.cut_power()
    array.image(1).write_bytes(older)
    assert "older copy" in viola.start().node("r")["reason"]
    viola.ctl("accept", "r")
    assert viola.connect().pread(32 * KIB, 32 * KIB) == noise(MIB)[32 * KIB:64 * KIB]


def test_a_copy_from_before_a_pool_had_a_second_disk_is_refused(viola):
    pool = Pool(viola, None, 1).create()
    pool.fill(MIB)
    assert completed_flushes(pool, 0) == 0
    older = pool.image(0).read_bytes()
    pool.on.append(1)
    pool.configure().ctl("init")
    pool.wait()
    pool.fill(MIB, seed=1)
    viola.cut_power()
    pool.image(0).write_bytes(older)
    assert "older copy" in viola.start().node("r")["reason"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "stripes"])
@pytest.mark.parametrize("is_labelled", [True, False], ids=["labelled", "unlabelled"])
def test_without_redundancy_the_members_are_not_taken_for_copies(viola, kind, is_labelled):
    array = create_without_redundancy(viola, kind, is_labelled)
    array.fill(MIB)
    for turn, end in enumerate(["stop", "cut_power", "stop", "kill", "kill", "stop"]):
        write_together(array.client, [(0, noise(32 * KIB, 16 * turn + i)) for i in range(16)])
        data = array.read(MIB)
        getattr(viola, end)()
        assert array.start().read(MIB) == data
