"""The log's shape: members of any size, changes of parity, and the space that it gives back."""

import itertools
import shutil
import subprocess

import pytest

from support import MIB, eventually, run
from support.daemon import error_of
from support.log import BLOCK, Log, text
from support.raid import noise, write_all

TB = 10 ** 12
MEMBER_TABLES = (20480, 2 * BLOCK)  # their offset and length on a member


def sized(viola, sizes, parity=1, **more):
    log = Log(viola, len(sizes), parity, **more)
    log.sizes.update(enumerate(sizes))
    return log


def add(log, member, size):
    log.on.append(member)
    log.sizes[member] = size
    log.configure().ctl("init")
    log.wait()


def replace(log, member, size):
    """The member dies, and a blank disk comes in its place."""
    log.viola.stop()
    log.image(member).unlink()
    log.sizes[member] = size
    log.configure().ctl("init")
    log.start()


def set_parity(log, parity, expect=0):
    log.parity = parity
    return log.configure().ctl("apply", expect=expect).stderr


def assert_survives(log, count, data):
    """Takes that many disks away, in every combination, from a copy of the stopped log."""
    assert log["survives"] == count
    log.viola.stop()
    saved = log.viola.folder / "saved"
    saved.mkdir(exist_ok=True)
    run("cp", "--sparse=always", *log.viola.folder.glob("d*.img"), saved)
    for lost in itertools.combinations(log.on, count):
        log.unplug(*lost)
        log.viola.start()
        log.viola.ctl("accept", "r", expect=None)
        log.client = log.viola.connect()
        assert log.read(len(data)) == data and log["survives"] == 0
        log.viola.stop()
        log.plug(*lost)
        run("cp", "--sparse=always", *saved.iterdir(), log.viola.folder)
    log.viola.start().ctl("accept", "r", expect=None)
    log.client = log.viola.connect()


def allocated(log):
    return sum(log.image(member).stat().st_blocks * 512 for member in log.on)


@pytest.mark.parametrize("terabytes, parity", [
    ([4, 8, 12], 1), ([1, 8, 8, 8], 1), ([8] * 4, 1), ([4, 4, 8, 12, 16], 2), ([2] * 16, 1),
    ([16] * 32, 2), ([1] * 31 + [16], 1)], ids=lambda value: str(value)[:12])
def test_the_capacity_is_most_of_the_sum_less_the_largest(viola, terabytes, parity):
    log = sized(viola, [size * TB for size in terabytes], parity).create()
    ideal = sum(sorted(terabytes)[:-parity]) * TB
    assert 0.85 * ideal <= log["capacity"] < ideal


def test_unequal_members_hold_their_capacity_and_can_lose_the_largest(viola):
    log = sized(viola, ["8M", "16M", "24M", "24M"]).create()
    assert log["capacity"] > 28 * MIB
    data = log.fill(log["capacity"] * 9 // 10 // MIB * MIB)
    log.scatter(data, 2048)
    assert log.restart_without(3).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("compress", ["none", "lz4"])
def test_wide_stripes_are_read_cleaned_and_restored(viola, compress):
    log = Log(viola, 24, 2, size="6M", keys=f"compress = {compress}").create()
    data = bytearray(text(6 * MIB) + noise(6 * MIB))
    write_all(log.client, bytes(data))
    log.client.flush()
    viola.cut_power()
    assert log.start().read(len(data)) == data
    viola.ctl("evacuate", "r", "m20")
    log.wait()
    assert log["cleaned"] > 6 * MIB and log.scrub() == (0, 0)
    assert log.restart_without(3, 20, 23).read(len(data)) == data


@pytest.mark.slow
def test_a_new_member_gets_its_share_of_the_old_data(viola):
    log = Log(viola, 3).create()
    data, capacity = log.fill(), log["capacity"]
    add(log, 3, "12M")
    assert log["capacity"] > 1.25 * capacity and log["to-reshape"] == 0
    read = log.cost("bytes-read", lambda: log.read(len(data)))
    assert min(read) > len(data) / 6
    assert_survives(log, 1, data)


@pytest.mark.slow
def test_one_disk_becomes_a_mirror_then_single_parity_then_double_and_back(viola):
    log = Log(viola, 1, 0, size="12M").create()
    data = log.fill(2 * MIB)
    for member, parity, size in [(1, 1, "8M"), (2, 1, "16M"), (3, 2, "12M")]:
        log.parity = parity
        add(log, member, size)
        assert log["state"] == "ok"
        assert_survives(log, parity, data)
    capacity = log["capacity"]
    set_parity(log, 1)
    assert log["survives"] == 1 and log["capacity"] > capacity
    log.wait()
    assert_survives(log, 1, data)


def test_a_higher_parity_counts_only_when_all_data_has_it(viola):
    log = Log(viola).create()
    data = log.fill()
    viola.stop()
    log.parity = 2
    log.unplug(0, 1)
    log.configure().start()
    assert "too few members" in log["reason"]
    viola.stop()
    log.plug(0, 1)
    log.start().wait()
    assert log["survives"] == 2
    assert log.restart_without(0, 1).read(len(data)) == data
    assert "2 of its members are out" in set_parity(log, 1, expect=1)


@pytest.mark.parametrize("parity", [1, 2])
def test_a_disk_that_was_added_for_more_parity_may_fail_on_the_way(viola, parity):
    """One old block is damaged on every member, which keeps the job from ending."""
    log = Log(viola, parity, parity - 1).create()
    data = log.fill(2 * MIB)
    viola.stop()
    for _ in log.on:
        log.spoil(bytes(data[:BLOCK]))
    log.start()
    log.parity, log.sizes[2] = parity, "16M"
    log.on.append(2)
    log.configure().ctl("init")
    assert "reshape failed" in viola.ctl("wait", "r", expect=1).stderr

    log.inject(2, "loss")
    data[MIB:] = noise(MIB, 1)
    log.client.pwrite(data[MIB:], MIB)
    log.client.flush()
    eventually(lambda: "m2" in log["reason"] and log["survives"] == parity - 1)
    viola.cut_power()
    log.unplug(2, *range(parity - 1))
    assert log.start().client.pread(len(data) - BLOCK, BLOCK) == data[BLOCK:]


def hold_up_member_table(log, member):
    log.inject(member, "delay", *map(str, MEMBER_TABLES), "delay=600s")


def assert_writes_outlast_the_change(log, member):
    """The member table never reaches m0, and the daemon dies. Then that member is lost."""
    eventually(lambda: log.viola.node("m0")["hits"])
    data = noise(128 * BLOCK)
    log.client.pwrite(data, 0)
    log.viola.kill()
    log.unplug(member)
    log.configure().start().ctl("accept", "r", expect=None)
    assert log.viola.connect().pread(len(data), 0) == data


def test_no_write_relies_on_a_member_that_a_crash_can_take_back(viola):
    log = Log(viola, 2, 0).create()
    viola.ctl("evacuate", "r", "m1")
    log.wait()
    log.inject(1, "write-error")
    viola.ctl("accept", "r", "m1")
    eventually(lambda: viola.node("m1")["hits"])
    log.wait()
    hold_up_member_table(log, 0)
    viola.ctl("clear", "m1")
    assert_writes_outlast_the_change(log, 1)


def test_no_write_has_a_lower_parity_that_a_crash_can_take_back(viola):
    log = Log(viola, 2, 1).create()
    hold_up_member_table(log, 0)
    log.parity = 0
    log.configure()
    with subprocess.Popen([viola.programs / "violactl", "-c", viola.config, "apply"]):
        log.parity = 1
        assert_writes_outlast_the_change(log, 1)


def test_a_parity_that_does_not_fit_is_refused_or_waits_for_room(viola):
    log = Log(viola).create()
    data = log.fill(log["capacity"] * 3 // 4 // MIB * MIB)
    assert "would lack" in set_parity(log, 2, expect=1)
    viola.stop()
    log.start()
    assert log["state"] == "degraded" and "to hold its data with 'parity = 2'" in log["reason"]
    log.scatter(data, 256)
    log.client.trim(len(data) - 4 * MIB, 4 * MIB)
    eventually(lambda: log["survives"] == 2)
    assert log["state"] == "ok" and log.read(4 * MIB) == data[:4 * MIB]


def test_deleting_the_parity_line_does_not_lower_the_parity(viola):
    log = Log(viola, parity=2).create()
    viola.config.write_text(viola.config.read_text().replace("parity = 2\n", ""))
    for verb in ("check", "apply"):
        refusal = viola.ctl(verb, expect=None)
        assert refusal.returncode and "or write 'parity = 1' if you mean that" in refusal.stderr
    viola.stop()
    viola.start()
    assert log["survives"] == 2
    viola.stop()

    shutil.rmtree(viola.folder / "state")
    shutil.rmtree(viola.folder / "run")
    viola.start()
    assert "add 'parity = 2'" in log["reason"]
    set_parity(log, 2)
    assert log["survives"] == 2


def test_a_mirror_is_made_when_only_the_larger_disk_has_free_segments(viola):
    log = sized(viola, ["8M", "32M"], 0).create()
    log.fill(16 * MIB)
    data = bytearray(log.read(16 * MIB))
    for start in range(0, len(data), 16 * BLOCK):
        log.client.trim(14 * BLOCK, start)
        data[start:start + 14 * BLOCK] = bytes(14 * BLOCK)
    set_parity(log, 1)
    log.wait()
    assert_survives(log, 1, data)


@pytest.mark.slow
@pytest.mark.parametrize("size, factor", [("8M", 0.8), ("32M", 1.15)])
def test_a_dead_member_is_replaced_by_one_of_another_size(viola, size, factor):
    log = sized(viola, ["16M", "16M", "16M", "32M"]).create()
    data, capacity = log.fill(), log["capacity"]
    replace(log, 1, size)
    eventually(lambda: (log.wait(), log["state"])[1] == "ok")
    assert (log["capacity"] > factor * capacity) == (factor > 1)
    assert_survives(log, 1, data)


def test_a_replacement_that_is_too_small_for_the_data_waits_for_room(viola):
    log = Log(viola).create()
    data = log.fill(log["capacity"] * 19 // 20 // MIB * MIB)
    replace(log, 1, "6M")
    eventually(lambda: "lack" in log["reason"])
    log.scatter(data, 1024)
    add(log, 4, "16M")
    assert log["state"] == "ok"
    assert log.restart_without(0).read(len(data)) == data


@pytest.mark.slow
def test_a_replacement_that_is_too_small_makes_no_stripe_too_wide_for_the_memory(viola):
    log = Log(viola, 16, size="10M").create()
    data = log.fill(log["capacity"] * 49 // 50 // MIB * MIB)
    del log.sizes[1]
    log.on.remove(1)
    add(log, 16, "5M")
    assert "lack" in log["reason"]
    log.scatter(data, 2048)
    assert log.scrub() == (0, 0) and log.read(len(data)) == data


def test_a_full_log_gives_up_its_largest_member_right_after_a_trim(viola):
    log = sized(viola, ["6M", "8M", "16M", "12M"]).create()
    data = log.fill((log["free"] - MIB // 4) // BLOCK * BLOCK)
    kept = len(data) * 2 // 5 // BLOCK * BLOCK
    log.client.trim(len(data) - kept, kept)
    viola.ctl("evacuate", "r", "m2")
    log.wait()
    assert "cannot clean" not in viola.log
    assert log.restart_without(2, 3).read(kept) == data[:kept]


def test_several_members_are_evacuated_at_once(viola):
    log = Log(viola, 6).create()
    data = log.fill(4 * MIB)
    for member in range(4):
        viola.ctl("evacuate", "r", f"m{member}")
    assert "at least 2 members" in viola.ctl("evacuate", "r", "m4", expect=1).stderr
    log.wait()
    log.on, log.sizes = [4, 5], {4: "16M", 5: "16M"}
    log.configure().ctl("apply")
    assert log["state"] == "ok"
    assert log.restart_without(4).read(len(data)) == data


def test_unreadable_data_keeps_the_old_parity(viola):
    log = Log(viola, 2, 0).create()
    data = log.fill(2 * MIB)
    viola.stop()
    log.spoil(bytes(data[:BLOCK]))
    log.start()
    set_parity(log, 1)
    assert "reshape failed" in viola.ctl("wait", "r", expect=1).stderr
    assert log["survives"] == 0 and error_of(log.client.pread, BLOCK, 0) == "EIO"
    log.client.pwrite(data[:BLOCK], 0)
    log.scrub()
    assert_survives(log, 1, data)


@pytest.mark.parametrize("kept", [0, 1])
def test_freed_segments_are_trimmed_on_the_members(viola, kept):
    log = Log(viola, size="32M").create()
    empty = allocated(log)
    data = log.fill(32 * MIB)
    assert allocated(log) > empty + 40 * MIB
    for start in range(0, len(data), 64 * BLOCK):
        log.client.trim((64 - kept) * BLOCK, start)
        data[start:start + (64 - kept) * BLOCK] = bytes((64 - kept) * BLOCK)
    viola.kill()
    log.start()
    eventually(lambda: allocated(log) < empty + 6 * MIB)
    viola.cut_power()
    assert log.start().read(len(data)) == data
