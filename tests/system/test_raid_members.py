"""Members of an array as they fail, return, join, grow and leave."""

import os
import shutil

import nbd
import pytest

from support import KIB, MIB, eventually
from support.daemon import assert_fio_passes, error_of
from support.images import digests, overwrite
from support.raid import LEVELS, Array, noise, write_all

REDUNDANT = [level for level in LEVELS if level != "0"]


def slow_down(array, member, delay="20ms"):
    array.inject(member, "delay", f"delay={delay}")


def assert_needs_only(array, data, *lost):
    array.wait()
    assert array.scrub() == (0, 0, 0)
    assert array.restart_without(*lost).read(len(data)) == data


def test_labels_decide_the_slots(viola):
    array = Array(viola, "5").create()
    data = array.fill(4 * MIB)
    array.on.reverse()
    array.configure().ctl("apply")
    assert array.read(len(data)) == data
    viola.stop()
    array.unplug(0)
    array.image(1).rename(array.image(0))
    array.image(0).with_suffix(".away").rename(array.image(1))
    assert array.start().read(len(data)) == data and array["state"] == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("level", REDUNDANT)
def test_a_spare_takes_over_at_once_and_gets_only_stripes_in_use(viola, level):
    array = Array(viola, level, spares=1).create()
    data = bytearray(array.fill(12 * MIB))
    array.client.zero(6 * MIB, 3 * MIB)
    data[3 * MIB:9 * MIB] = bytes(6 * MIB)
    array.inject(0, "loss")
    assert array.read(len(data)) == data
    eventually(lambda: array["state"] == "ok")
    assert array["rebuilt"] == pytest.approx(6 * MIB / LEVELS[level][1], rel=0.05)
    assert_needs_only(array, data, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["1", "5", "chained"])
def test_a_member_that_comes_back_is_not_believed_and_gets_only_what_it_missed(viola, level):
    array = Array(viola, level, size="64M", chunk="64K").create()
    data = bytearray(array.fill(48 * MIB))
    array.restart_without(0)
    data[20 * MIB:21 * MIB] = noise(MIB, 1)
    array.client.pwrite(noise(MIB, 1), 20 * MIB)
    viola.stop()
    array.plug(0)
    assert array.start().client.pread(MIB, 20 * MIB) == noise(MIB, 1)
    array.wait()
    assert 0 < array["rebuilt"] <= 4 * MIB and array["state"] == "ok"
    assert_needs_only(array, data, 1)


def test_a_member_comes_back_to_a_running_array(viola):
    array = Array(viola, "5").create()
    array.restart_without(2)
    data = array.fill(4 * MIB)
    array.plug(2)
    eventually(lambda: array["state"] == "ok")
    assert_needs_only(array, data, 1)


def test_a_member_that_was_failed_by_hand_waits_to_be_accepted(viola):
    array = Array(viola, "5").create()
    viola.ctl("fail", "r", "m1")
    assert "m2" in viola.ctl("fail", "r", "m2", expect=1).stderr
    assert "not one of its members" in viola.ctl("fail", "r", "d2", expect=1).stderr
    data = array.fill(4 * MIB)
    assert array.restart_without()["state"] == "degraded"
    viola.ctl("accept", "r", "m1")
    eventually(lambda: array["state"] == "ok")
    assert_needs_only(array, data, 2)


@pytest.mark.parametrize("is_write", [False, True])
def test_a_member_that_hangs_is_failed(viola, is_write):
    array = Array(viola, "5", keys="timeout = 3s").create()
    data = array.fill(MIB)
    slow_down(array, 1, "600s")
    data = array.fill(MIB, seed=1) if is_write else data
    assert array.read(MIB) == data
    assert array["state"] == "degraded"
    viola.kill()


def test_a_member_that_hangs_is_failed_when_memory_is_short(viola):
    array = Array(viola, "5", keys="timeout = 3s", spares=1, chunk="256K")
    array.daemon = "memory = 16M"
    data = array.create().fill(24 * MIB)
    before = array["io"]
    load = viola.fio("--bs=256k", "--iodepth=256", "--offset=8M", "--size=16M", "--loops=3")
    eventually(lambda: array["io"] != before)
    slow_down(array, 1, "600s")
    assert_fio_passes(load)
    assert array.read(8 * MIB) == data[:8 * MIB]
    eventually(lambda: array["state"] == "ok" and array["rebuilt"])
    viola.kill()


def test_a_member_that_hangs_as_it_comes_in_stays_out(viola):
    array = Array(viola, "5", keys="timeout = 3s").create()
    array.fill(4 * MIB)
    viola.ctl("fail", "r", "m1")
    array.inject(1, "delay", MIB + 128 * KIB, 128 * KIB, "delay=600s")
    viola.ctl("accept", "r", "m1")
    data = array.fill(4 * MIB, seed=1)
    array.wait()
    assert array["state"] == "degraded" and array.read(len(data)) == data
    viola.kill()


def test_a_member_that_has_lost_writes_is_dropped_whatever_the_error(viola):
    viola.configure("[disk a]\npath = a.img\nsize = 8M\n[overdrawn b]\nfile = full\n"
                    "[raid r]\nlevel = 1\non = a b\nwrite-mostly = a\n[export e]\non = r")
    viola.start().ctl("init")
    client = viola.connect()
    client.pwrite(noise(MIB), 0, nbd.CMD_FLAG_FUA)
    (viola.folder / "full").touch()
    client.pwrite(noise(MIB, 1), 0, nbd.CMD_FLAG_FUA)
    assert client.pread(MIB, 0) == noise(MIB, 1)
    eventually(lambda: "'b' is out" in viola.log)


def test_a_leg_that_was_being_dropped_when_the_daemon_died_does_not_serve_alone(viola):
    array = Array(viola, "1", 2).create()
    array.fill(MIB)
    array.inject(0, "delay", 20 * KIB, 8 * KIB, "delay=20s")  # its roster
    array.inject(1, "loss")
    array.client.aio_pwrite(noise(4096, 1), 0)
    eventually(lambda: "'m1' is out" in viola.log)
    viola.kill()
    array.unplug(0)
    assert "'m1' is stale" in viola.start().node("r")["reason"]
    array.plug(0)
    eventually(lambda: array["state"] == "ok")


def test_a_leg_with_a_roster_that_state_dir_never_heard_of_does_not_serve_alone(viola):
    array = Array(viola, "1", 2).create()
    viola.stop()
    state = viola.folder / "state"
    shutil.copytree(state, state.with_name("earlier"))
    array.unplug(1)
    array.start().viola.stop()
    shutil.rmtree(state)
    state.with_name("earlier").rename(state)
    array.unplug(0)
    array.plug(1)
    array.start().fill(MIB)
    viola.stop()
    array.unplug(1)
    array.plug(0)
    assert "are stale" in viola.start().node("r")["reason"]


CACHED_LEG = """
    [disk d0]
    path = d0.img
    size = 16M
    [disk d1]
    path = d1.img
    size = 24M
    [checksum labelled]
    on = d1
    [disk fast]
    path = fast.img
    size = 12M
    [cache leg]
    on = labelled
    with = fast
    mode = write-back
    destage-after = 3600s
    [raid r]
    on = d0 leg
    level = 1
    [export e]
    on = r
"""


def test_a_dropped_member_recovers_as_if_its_disks_had_lost_their_caches(viola):
    viola.start(CACHED_LEG).connect().pwrite(noise(MIB), 0)
    viola.ctl("fail", "r", "leg")
    viola.kill()
    assert "leg: its clean blocks may be out of date" in viola.start().log


def test_a_member_that_is_back_keeps_its_unflushed_writes_through_a_crash(viola):
    viola.start(CACHED_LEG).ctl("fail", "r", "leg")
    viola.ctl("accept", "r", "leg")
    eventually(lambda: viola.node("r")["state"] == "ok")
    client = viola.connect()
    client.pwrite(noise(MIB), 0)
    viola.kill()
    (viola.folder / "d0.img").unlink()
    assert viola.start().connect().pread(MIB, 0) == noise(MIB)
    assert "may be out of date" not in viola.log


@pytest.mark.parametrize("forgets", [False, True])
def test_members_that_a_replacement_has_outrun_do_not_serve(viola, forgets):
    array = Array(viola, "1", 2).create()
    viola.ctl("fail", "r", "m1")
    array.on[0], array.sizes[9] = 9, "16M"
    array.configure().ctl("init")
    array.wait()
    array.client = viola.connect()
    data = array.fill(MIB)
    viola.stop()
    array.unplug(9)
    if forgets:
        shutil.rmtree(viola.folder / "state")
    assert "are stale" in viola.start().node("r")["reason"]
    array.plug(9)
    eventually(lambda: array["state"] == "degraded")
    assert viola.connect().pread(MIB, 0) == data


def test_a_copy_of_a_member_from_the_same_run_is_not_believed(viola):
    array = Array(viola, "1", 2).create()
    array.fill(MIB)
    older = array.image(0).read_bytes()
    data = array.fill(MIB, seed=1)
    viola.stop()
    array.image(0).write_bytes(older)
    assert array.start().read(MIB) == data
    assert_needs_only(array, data, 1)


def test_too_many_failures_stop_the_array_until_the_members_return(viola):
    array = Array(viola, "5").create()
    data = array.fill(4 * MIB)
    for member in (0, 1):
        array.inject(member, "loss")
    assert error_of(array.client.pread, MIB, 0) == "EIO"
    eventually(lambda: array["state"] in ("failed", "missing"))
    before = digests(viola.folder)
    assert error_of(array.client.pwrite, bytes(MIB), 0)
    assert digests(viola.folder) == before
    for member in (0, 1):
        viola.ctl("clear", f"m{member}")
    eventually(lambda: array["state"] == "ok")
    assert viola.connect().pread(len(data), 0) == data


def test_mirror_halves_that_ran_apart_wait_for_a_person(viola):
    array = Array(viola, "1", 2).create()
    array.restart_without(1).fill(2 * MIB, seed=1)
    viola.stop()
    array.unplug(0)
    array.plug(1)
    assert viola.start().node("r")["state"] != "degraded"
    viola.ctl("accept", "r", "m1")
    viola.connect().pwrite(noise(MIB, 2), 0)
    viola.stop()
    array.plug(0)
    before = digests(viola.folder)
    assert "accept" in viola.start().node("r")["reason"]
    assert digests(viola.folder) == before
    viola.ctl("accept", "r", "m0")
    eventually(lambda: array["state"] == "ok")
    assert_needs_only(array, noise(2 * MIB, 1), 0)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["0", "1", "5", "interleaved"])
def test_a_replacement_is_copied_from_the_old_member(viola, level):
    array = Array(viola, level, keys="write-mostly = m1 m2" if level == "1" else "").create()
    data = array.fill(6 * MIB)
    array.on[0], array.sizes[9] = 9, "16M"
    array.configure().ctl("init")
    array.wait()
    if level == "5":
        assert array.counts("bytes-read")[0] >= 2 * MIB > array.counts("bytes-read")[1]
    del array.sizes[0]
    array.configure().ctl("apply")
    assert array["state"] == "ok"
    assert_needs_only(array, data, 0, *([] if level == "0" else [1]))


def test_a_missing_member_is_replaced_with_the_daemon_stopped(viola):
    array = Array(viola, "6").create()
    data = array.fill(6 * MIB)
    viola.stop()
    array.on[2], array.sizes[9] = 9, array.sizes.pop(2)
    array.configure().ctl("init")
    assert_needs_only(array.start(), data, 0, 1)


def test_a_replacement_that_is_too_small_is_refused(viola):
    array = Array(viola, "5").create()
    data = array.fill(MIB)
    array.on[0], array.sizes[9] = 9, "12M"
    assert "too small" in array.configure().ctl("init", expect=1).stderr
    assert not array.image(9).exists()
    assert array.read(MIB) == data and array["state"] == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["another array", "a clone", "noise"])
def test_a_foreign_member_is_left_alone(viola, new_daemon, source):
    array = Array(viola, "5").create()
    data = array.fill(MIB)
    viola.stop()
    other = Array(new_daemon(), "5")
    other.configure().ctl("init")
    other.image(0).write_bytes(noise(16 * MIB))
    stranger = {"another array": other.image(3), "a clone": array.image(2), "noise": other.image(0)}
    shutil.copy(stranger[source], array.image(3))
    before = digests(viola.folder)
    viola.start().ctl("init", expect=None)
    assert array["state"] in ("degraded", "failed") and "m3" in array["reason"]
    if array["state"] == "degraded":
        assert viola.connect().pread(MIB, 0) == data
    viola.stop()
    assert digests(viola.folder)[array.image(3)] == before[array.image(3)]


@pytest.mark.slow
def test_a_rebuild_shows_its_progress_and_resumes_after_a_crash(viola):
    array = Array(viola, "1", 2, spares=1, size="96M", chunk="1M").create()
    data = array.fill(80 * MIB)
    slow_down(array, 1, "150ms")
    viola.ctl("fail", "r", "m0")
    job, = eventually(lambda: [job for job in array["jobs"] if job["done"] > 40 * MIB])
    assert (job["name"], job["total"], array["state"]) == ("rebuild", 80 * MIB, "rebuilding")
    assert job["seconds-left"] > 0
    viola.cut_power()
    array.start().wait()
    assert array["rebuilt"] < 60 * MIB
    assert_needs_only(array, data, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["0", "1", "5", "chained"])
def test_an_array_grows_with_its_members(viola, level):
    array = Array(viola, level, size="8M").create()
    data = array.fill()
    array.sizes[0] = "16M"
    array.configure().ctl("init")
    assert array["size"] == len(data)
    array.sizes = dict.fromkeys(array.sizes, "16M")
    array.configure().ctl("init")
    more = array["size"] - len(data)
    assert more > 7.5 * MIB * LEVELS[level][1]
    viola.connect().pwrite(noise(MIB, 1), array["size"] - MIB)
    assert_needs_only(array, data + bytes(more - MIB) + noise(MIB, 1),
                      *([] if level == "0" else [1]))


def test_an_array_grows_when_its_last_small_member_is_replaced(viola):
    array = Array(viola, "1", 2, size="8M").create()
    data = array.fill()
    for place in (0, 1):
        assert array["size"] == len(data)
        array.on[place], array.sizes[place + 5] = place + 5, "16M"
        array.configure().ctl("init")
        array.wait()
    eventually(lambda: array["size"] > len(data) + 7 * MIB)
    assert array.read(len(data)) == data


@pytest.mark.slow
def test_a_mirror_gains_and_loses_legs_under_load(viola):
    array = Array(viola, "1", 2, size="32M").create()
    data = array.fill(8 * MIB)
    load = viola.fio("--bs=8k", "--offset=8M", "--size=16M", "--loops=4")
    array.on.append(2)
    array.sizes[2] = "32M"
    array.configure().ctl("init")
    array.wait()
    array.on.remove(0)
    del array.sizes[0]
    array.configure().ctl("apply")
    assert_fio_passes(load)
    assert array["state"] == "ok"
    assert_needs_only(array, data, 1)


PLAIN = "[disk old]\npath = old.img\n[fault f]\non = old\n[export e]\non = f\n"
MIRRORED = PLAIN.replace("e]\non = f", "e]\non = r") + """
[disk new]\npath = new.img\nsize = {size}\n[disk meta]\npath = meta.img\nsize = 8M
[raid r]\nlevel = 1\non = f new\nmetadata = meta
"""


@pytest.fixture
def plain(viola):
    """A client of a disk that holds data, and whose size is no multiple of a block."""
    (viola.folder / "old.img").write_bytes(noise(10 * MIB + 1536))
    return viola.start(PLAIN).connect()


def test_a_plain_disk_becomes_a_mirror_and_plain_again_under_a_client(viola, plain):
    viola.configure(MIRRORED.format(size="12M")).ctl("init")
    data = noise(10 * MIB, 1) + noise(1536, 2)
    assert plain.pread(len(data), 0) == noise(len(data))
    write_all(plain, data)
    viola.ctl("wait", "r")
    assert viola.node("r")["state"] == "ok"
    viola.configure(PLAIN).ctl("apply")
    assert plain.pread(len(data), 0) == data
    assert (viola.folder / "old.img").read_bytes() == data
    assert (viola.folder / "new.img").read_bytes()[:len(data)] == data


def test_a_leg_that_was_written_by_itself_is_compared_before_it_is_read(viola, plain):
    viola.configure(MIRRORED.format(size="12M")).ctl("init")
    viola.ctl("wait", "r")
    viola.stop()
    assert "compared" not in viola.start().log
    viola.stop()
    at = 7 * MIB + 8192
    overwrite(viola.folder / "old.img", at, b"theirs")
    client = viola.start().connect()
    assert [error_of(client.pread, 4096, at) for _ in range(4)] == ["EIO"] * 4
    viola.ctl("wait", "r")
    viola.ctl("health", expect=1)
    viola.ctl("distrust", "r", "new")
    viola.ctl("wait", "r")
    assert client.pread(6, at) == b"theirs"
    viola.stop()
    assert viola.start().node("r")["state"] == "ok" and viola.log.count("are compared") == 1


def test_a_mirror_in_place_keeps_a_sparse_image_sparse(viola):
    with (viola.folder / "old.img").open("wb") as old:
        old.truncate(64 * MIB)
    viola.start(MIRRORED.format(size="64M")).ctl("wait", "r")
    assert viola.node("r")["state"] == "ok" and (viola.folder / "new.img").stat().st_blocks < 2048


def test_a_mirror_in_place_does_not_leave_a_stale_first_child(viola, plain):
    viola.configure(MIRRORED.format(size="12M")).ctl("init")
    viola.ctl("wait", "r")
    viola.ctl("fail", "r", "f")
    plain.pwrite(b"newer", 0)
    assert "does not have all of the data" in viola.configure(PLAIN).ctl("apply", expect=1).stderr
    assert plain.pread(5, 0) == b"newer"


def test_a_mirror_in_place_copies_what_its_first_child_gains(viola, plain):
    viola.configure(MIRRORED.format(size="12M")).ctl("init")
    with (viola.folder / "old.img").open("ab") as old:
        old.write(noise(MIB, 1))
        os.fsync(old.fileno())
    viola.ctl("apply")
    viola.ctl("wait", "r")
    viola.ctl("fail", "r", "f")
    assert viola.connect().pread(11 * MIB + 1536, 0) == noise(10 * MIB + 1536) + noise(MIB, 1)


@pytest.mark.parametrize("contents, cause", [(bytes(8 * MIB), "too small"),
                                             (noise(12 * MIB, 1), "not blank")],
                         ids=["small", "in use"])
def test_a_mirror_in_place_refuses_a_leg_that_is_unfit(viola, plain, contents, cause):
    (viola.folder / "new.img").write_bytes(contents)
    viola.configure(MIRRORED.format(size=len(contents)))
    assert cause in viola.ctl("init", expect=1).stderr
    assert (viola.folder / "new.img").read_bytes() == contents
    assert plain.pread(MIB, 0) == noise(10 * MIB + 1536)[:MIB]
