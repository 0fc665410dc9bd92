"""Arrays under bad sectors, rot, full members and crashes."""

import pytest

from support import KIB, MIB, eventually, run
from support.daemon import error_of
from support.images import flip, offsets_of, overwrite
from support.raid import LEVELS, Array, noise

CHUNK = 16 * KIB
JOURNAL = slice(MIB + 128 * KIB, MIB + 256 * KIB)  # on a member of 16M
REDUNDANT = [level for level in LEVELS if level != "0"]


def places_of(array, data, offset):
    """Pairs of member and offset in its image, for the block of the array at `offset`."""
    return [(member, at) for member in array.sizes
            for at in offsets_of(array.image(member), data[offset:offset + 4096])]


def spoil(array, place, kind="read-error"):
    array.inject(place[0], kind, place[1], 4096)


@pytest.mark.slow
@pytest.mark.parametrize("level", REDUNDANT)
def test_rot_beneath_is_served_from_redundancy_and_rewritten(viola, level):
    array = Array(viola, level, beneath="checksum").create()
    data = array.fill(MIB)
    viola.stop()
    rotten = [places_of(array, data, offset)[0] for offset in (8192, 600 * KIB)]
    for member, at in rotten:
        flip(array.image(member), at + 7)
    array.start()
    for _ in array.on:
        assert array.client.pread(512, 8192) == data[8192:][:512]
    assert array["repaired"] == 1
    assert array.scrub() == (0, 2, 0) and array["state"] == "ok"
    assert set(rotten) <= {*places_of(array, data, 8192), *places_of(array, data, 600 * KIB)}


def test_a_small_write_into_a_rotten_block_keeps_the_rest_and_the_member(viola):
    array = Array(viola, "5", beneath="checksum").create()
    data = array.fill(MIB)
    viola.stop()
    (member, at), = places_of(array, data, 0)
    flip(array.image(member), at + 2000)
    array.start().client.pwrite(bytes(512), 512)
    assert array.read(MIB) == data[:512] + bytes(512) + data[1024:]
    assert array["state"] == "ok"


@pytest.mark.parametrize("level", ["6", "evenodd"])
def test_scrub_rewrites_parity_that_disagrees(viola, level):
    array = Array(viola, level).create()
    data = array.fill(MIB)
    viola.stop()
    flip(array.image(array.on[-1]), places_of(array, data, 0)[0][1])
    assert array.start().scrub() == (1, 0, 0)
    assert array.restart_without(0, 1).read(MIB) == data


def test_bad_sectors_on_all_members_cost_nothing_unless_they_line_up(viola):
    array = Array(viola, "5").create()
    data = array.fill(MIB)
    for chunk in range(3):
        spoil(array, places_of(array, data, chunk * (CHUNK + 4096))[0])
    assert array.read(MIB) == data

    spoil(array, places_of(array, data, CHUNK)[0])
    assert error_of(array.client.pread, 4096, 0) == "EIO"
    assert array.scrub()[2] == 2
    eventually(lambda: f"byte {CHUNK} cannot be read or recovered" in viola.log)
    assert array.client.pread(CHUNK - 4096, 4096) == data[4096:CHUNK]


def test_blocks_that_rotted_together_heal_as_they_are_written(viola):
    array = Array(viola, "5", beneath="checksum").create()
    data = bytearray(array.fill(MIB))
    viola.stop()
    for offset in (0, CHUNK):
        member, at = places_of(array, data, offset)[0]
        flip(array.image(member), at)
    array.start()
    for offset in (0, CHUNK):
        assert error_of(array.client.pread, 4096, offset) == "EIO"
        data[offset:offset + 4096] = noise(4096, offset + 1)
        array.client.pwrite(bytes(data[offset:offset + 4096]), offset)
    assert array["state"] == "ok"
    assert array.restart_without(0).read(MIB) == data


@pytest.mark.slow
@pytest.mark.parametrize("level, count, offsets", [("5", 4, [0, CHUNK]), ("1", 2, [0])])
def test_a_bad_sector_during_a_rebuild_costs_one_block(viola, level, count, offsets):
    array = Array(viola, level, count, spares=1).create()
    data = array.fill(MIB)
    spoil(array, (1, places_of(array, data, 0)[0][1]))
    viola.ctl("fail", "r", "m0")
    array.wait()
    assert (array["lost-blocks"], array["state"]) == (1, "degraded")
    assert "--force" in viola.ctl("fail", "r", "m1", expect=1).stderr
    assert [offset for offset in range(0, MIB, 4096)
            if error_of(array.client.pread, 4096, offset)] == offsets

    # The list outlasts a crash, and the block comes back with the sector.
    viola.cut_power()
    array.start().wait()
    assert array["lost-blocks"] == 0
    assert array.restart_without(0, 1).read(MIB) == data


def test_a_lost_block_stays_an_error_until_it_is_written(viola):
    array = Array(viola, "1", 2, spares=1).create()
    data = array.fill(MIB)
    spoil(array, places_of(array, data, 8192)[1])
    viola.ctl("fail", "r", "m0")
    array.wait()
    array.restart_without(0, 1)
    assert error_of(array.client.pread, 4096, 8192) == "EIO"
    array.client.pwrite(data[8192:12288], 8192)
    assert array.read(MIB) == data and array["lost-blocks"] == 0


def test_a_leg_is_not_let_go_while_the_others_have_lost_blocks(viola):
    array = Array(viola, "1", 2).create()
    data = array.fill(MIB)
    at = places_of(array, data, 0)[0][1]
    array.faults = dict.fromkeys((0, 1), f"kind = read-error\noffset = {at}\nlength = 4096")
    array.on, array.sizes[2], array.sizes[3] = [0, 1, 2, 3], "16M", "16M"
    array.configure().ctl("init")
    array.wait()
    array.on = [2, 3]
    array.configure().ctl("apply")
    array.wait()
    assert array["lost-blocks"] == 2
    array.faults.clear()
    array.configure().ctl("apply")
    eventually(lambda: len(array["members"]) == 2)
    assert array.read(MIB) == data and array["state"] == "ok"


def crash_with_a_torn_write(array, offset=0):
    """The power goes when the block has changed on one member, and on no other."""
    data = array.fill(MIB)
    first, at = places_of(array, data, offset)[0]
    for member in set(array.on) - {first}:
        array.inject(member, "delay", at, 4096, "delay=20s")
    new = noise(4096, 99)
    array.client.aio_pwrite(new, offset)
    eventually(lambda: array.image(first).read_bytes()[at:at + 4096] == new)
    array.viola.cut_power()
    return data, data[:offset] + new + data[offset + 4096:]


@pytest.mark.slow
@pytest.mark.parametrize("level", ["1", "10", "chained"])
def test_what_a_torn_mirror_gives_stays_when_a_leg_is_lost(viola, level):
    array = Array(viola, level).create()
    old, new = crash_with_a_torn_write(array)
    found = array.start().read(MIB)
    assert found in (old, new)
    viola.cut_power()
    array.unplug(0)
    assert array.start().read(MIB) == found


def tear_parity(array):
    """As if the power had gone when a write had reached its data, but not its parity."""
    old = array.fill(MIB)
    at = places_of(array, old, 0)[0][1]
    parity = array.image(array.on[-1]).read_bytes()[at:at + 4096]
    array.client.pwrite(noise(4096, 1), 0)
    array.viola.cut_power()
    overwrite(array.image(array.on[-1]), at, parity)
    return noise(4096, 1) + old[4096:]


@pytest.mark.slow
@pytest.mark.parametrize("level", ["3", "4", "5", "6", "evenodd"])
def test_a_power_cut_and_a_lost_member_leave_no_write_hole(viola, level):
    array = Array(viola, level).create()
    data = tear_parity(array)
    array.unplug(1)
    assert array.start().read(MIB) == data


def test_a_second_crash_while_a_record_is_repeated_leaves_no_write_hole(viola):
    array = Array(viola, "5").create()
    old, new = array.fill(MIB), noise(4096, 1)
    at = places_of(array, old, 0)[0][1]
    viola.stop()
    # This one leaves an intent, so that the record is alone in the last batch.
    array.start().client.pwrite(old[4096:8192], 4096)
    journals = {member: array.image(member).read_bytes()[JOURNAL] for member in (0, 2, 3)}
    before = {member: array.image(member).read_bytes()[at:at + 4096] for member in journals}
    array.client.pwrite(new, 0)
    viola.cut_power()
    for member in journals:
        overwrite(array.image(member), JOURNAL.start, journals[member])
        overwrite(array.image(member), at, before[member])

    array.faults[3] = f"kind = delay\noffset = {at}\nlength = 4096\ndelay = 20s"
    array.configure().launch()
    eventually(lambda: places_of(array, new, 0).count((0, at)))
    viola.cut_power()
    array.faults.clear()
    array.configure()
    array.unplug(1)
    assert array.start().read(MIB) == new + old[4096:]


def test_an_array_that_fails_in_the_middle_of_a_write_loses_no_block(viola):
    array = Array(viola, "5").create()
    data = array.fill(MIB)
    place, = places_of(array, data, 0)
    viola.ctl("fail", "r", "m1")
    spoil(array, place, "write-error")
    assert error_of(array.client.pwrite, data[:4096], 0) == "EIO"
    viola.ctl("clear", "m0")
    eventually(lambda: array["state"] == "degraded")
    assert viola.connect().pread(MIB, 0) == data and array["lost-blocks"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("keys_afterwards", ["journal = no", ""])
def test_without_a_journal_parity_is_resynced(viola, keys_afterwards):
    array = Array(viola, "5", keys="journal = no").create()
    data = tear_parity(array)
    array.keys = keys_afterwards
    array.configure()
    array.start().wait()
    assert array["bytes-in-doubt"] == 0
    assert array.restart_without(1).read(MIB) == data


@pytest.mark.parametrize("way_out", ["accept", "return"])
def test_without_a_journal_a_dirty_and_degraded_array_waits(viola, way_out):
    array = Array(viola, "5", keys="journal = no").create()
    data = tear_parity(array)
    array.unplug(1)
    viola.start()
    assert array["state"] == "failed" and "violactl accept r" in array["reason"]
    eventually(lambda: "violactl accept r" in viola.log)
    if way_out == "accept":
        viola.ctl("accept", "r")
        found = viola.connect().pread(MIB, 0)
        assert (found[:CHUNK], found[CHUNK + 4096:]) == (data[:CHUNK], data[CHUNK + 4096:])
        array.wait()
        viola.stop()
        assert array.start().read(MIB) == found
    else:
        viola.stop()
        array.plug(1)
        assert array.start().read(MIB) == data


def put_on_small_file_system(array, mount, member):
    small = mount("-t", "tmpfs", "-o", "size=20M", "small")
    with (small / "disk").open("wb") as file:
        file.truncate(16 * MIB)
    array.image(member).symlink_to(small / "disk")
    return small


def fill_up(folder):
    run("dd", "if=/dev/zero", f"of={folder}/filler", "bs=1M", expect=1)


@pytest.mark.slow
@pytest.mark.parametrize("level, keys, lost, chunks", [
    ("1", "", (), 1), ("5", "", (), 1), ("5", "", (), 3), ("5", "", (1,), 1),
    ("5", "journal = no", (1,), 1), ("6", "", (1,), 1), ("6", "journal = no", (), 3),
])
def test_a_member_without_space_stays_and_costs_no_data(viola, mount, level, keys, lost, chunks):
    """Holes in a full file system stand in for blocks that a thin member shares."""
    array = Array(viola, level, keys=f"{keys}\nmetadata = meta")
    array.extra = "[disk meta]\npath = meta.img\nsize = 16M"
    small = put_on_small_file_system(array, mount, array.on[-1])
    array.create().wait()
    # Equal chunks make P zero.
    old = bytes(MIB) if level == "1" else bytes(CHUNK) + 2 * noise(CHUNK) + bytes(MIB - 3 * CHUNK)
    array.client.pwrite(old, 0)
    for member in lost:
        viola.ctl("fail", "r", f"m{member}")
    run("fallocate", "--dig-holes", small / "disk")
    fill_up(small)

    new = noise(chunks * CHUNK, 1)
    assert error_of(array.client.pwrite, new, 0) == "ENOSPC"
    found = array.read(MIB)
    assert found in (old, new + old[len(new):])
    (small / "filler").unlink()
    assert array.scrub()[2] == 0 and array["lost-blocks"] == 0
    if not lost:
        eventually(lambda: array["state"] == "ok")
        array.restart_without(*([0] if level == "5" else [0, 1]))
    assert array.read(MIB) == found


def test_a_replacement_without_space_does_not_release_the_old_member(viola, mount):
    array = Array(viola, "0").create()
    data = array.fill(36 * MIB)
    small = put_on_small_file_system(array, mount, 9)
    (small / "filler").write_bytes(bytes(14 * MIB))
    array.on[0], array.sizes[9] = 9, "16M"
    array.configure().ctl("init")
    eventually(lambda: "the rebuild job is held up" in viola.log)
    assert array.read(len(data)) == data
    (small / "filler").unlink()
    array.wait()
    assert array.restart_without(0).read(len(data)) == data


def test_a_member_without_space_does_not_keep_a_crashed_array_shut(viola, mount):
    array = Array(viola, "5")
    small = put_on_small_file_system(array, mount, 0)
    old = array.create().fill(MIB)
    (_, at), = places_of(array, old, 0)
    array.client.pwrite(noise(4096, 1), 0)
    viola.cut_power()
    run("fallocate", "--punch-hole", "--offset", at, "--length", 4096, small / "disk")
    fill_up(small)
    assert array.start().read(MIB) == noise(4096, 1) + old[4096:]
    (small / "filler").unlink()
    eventually(lambda: array["state"] == "ok")
    assert array.restart_without(1).read(MIB) == noise(4096, 1) + old[4096:]
