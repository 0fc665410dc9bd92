"""Members that give different bytes without an error: who wins, and what if nobody can."""

import re
import shlex

import pytest

from support import KIB, MIB, eventually
from support.daemon import error_of
from support.images import flip, offsets_of, overwrite
from support.raid import Array, noise

CHUNK = 16 * KIB
UNDECIDABLE = [("1", 2), ("10", 4), ("chained", 3), ("interleaved", 4), ("3", 4), ("4", 3),
               ("5", 4)]


def places_of(array, block):
    return [(member, at) for member in array.sizes
            for at in offsets_of(array.image(member), block)]


def rot(array, block, *copies):
    """Spoils these copies of the block, each in its own way. Returns the members that have them."""
    places = places_of(array, block)
    for copy in copies:
        flip(array.image(places[copy][0]), places[copy][1] + 100 + copy)
    return [places[copy][0] for copy in copies]


def rotten_array(viola, level, count, *copies, **keys):
    array = Array(viola, level, count, **keys).create()
    data = array.fill(MIB)
    viola.stop()
    members = rot(array, data[:4096], *copies)
    return array.start(), data, members


def advised(viola):
    return re.findall(r"violactl ([^;\n]*)", viola.ctl("health", expect=1).stdout)


@pytest.mark.slow
@pytest.mark.parametrize("level, count", UNDECIDABLE)
def test_a_scrub_that_cannot_tell_rewrites_nothing_until_a_person_chooses(viola, level, count):
    array, data, (member,) = rotten_array(viola, level, count, 0)
    array.scrub()
    viola.cut_power()
    array.start().scrub()
    assert [error_of(array.client.pread, 4096, 0) for _ in range(4)] == ["EIO"] * 4
    assert array.client.pread(4096, 12 * KIB + CHUNK) == data[12 * KIB + CHUNK:][:4096]
    listing, *choices = advised(viola)
    assert f"0 m{member}\n" in viola.ctl(*shlex.split(listing)).stdout
    choice, = [each for each in choices if each.startswith(f"distrust r m{member}")]
    viola.ctl(*shlex.split(choice))
    assert array.read(MIB) == data
    viola.ctl("health")
    assert array.scrub()[2] == 0 and array["disputed-blocks"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("level, count", UNDECIDABLE)
def test_overwriting_ends_a_dispute(viola, level, count):
    array, data, _ = rotten_array(viola, level, count, 0)
    array.scrub()
    data = bytearray(data)
    for offset in {int(word) for word in viola.ctl("disputes", "r").stdout.split()[::2]}:
        data[offset:offset + 4096] = noise(4096, offset + 1)
        array.client.pwrite(bytes(data[offset:offset + 4096]), offset)
    viola.ctl("health")
    assert array.restart_without(1).read(MIB) == data


@pytest.mark.parametrize("written", [0, CHUNK])
def test_a_write_into_a_disputed_stripe_keeps_the_choice_open(viola, written):
    array, data, (member,) = rotten_array(viola, "5", 4, 0)
    array.scrub()
    array.client.pwrite(noise(4096, 1), written)
    assert array.client.pread(4096, written) == noise(4096, 1)
    assert error_of(array.client.pread, 4096, 2 * CHUNK) == "EIO"
    viola.ctl("distrust", "r", f"m{member}")
    expected = data[:written] + noise(4096, 1) + data[written + 4096:]
    assert array.read(MIB) == expected and array.restart_without(2).read(MIB) == expected


@pytest.mark.slow
@pytest.mark.parametrize("level, count, copies", [
    ("1", 3, [0]), ("1", 3, [2]), ("1", 5, [0, 1]), ("6", 5, [0]), ("evenodd", 5, [0])])
def test_a_majority_or_two_checks_find_the_rotten_member(viola, level, count, copies):
    array, data, members = rotten_array(viola, level, count, *copies)
    assert array.scrub() == (len(copies), 0, 0)
    viola.ctl("health")
    assert set(members) <= {member for member, _ in places_of(array, data[:4096])}
    assert array.read(MIB) == data


def test_three_different_copies_take_two_choices(viola):
    array, data, _ = rotten_array(viola, "1", 3, 0, 1)
    array.scrub()
    viola.ctl("distrust", "r", "m0")
    assert error_of(array.client.pread, 4096, 0) == "EIO"
    viola.ctl("distrust", "r", "m1")
    assert len(places_of(array, data[:4096])) == 3 and array["state"] == "ok"


def test_a_choice_can_be_limited_to_a_range(viola):
    array, data, _ = rotten_array(viola, "1", 2, 0)
    viola.stop()
    rot(array, data[4096:8192], 1)
    array.start().scrub()
    viola.ctl("distrust", "r", "m0", "0", "4K")
    assert viola.ctl("disputes", "r").stdout == "4096 m0\n4096 m1\n"
    viola.ctl("distrust", "r", "m1")
    assert array.read(MIB) == data


def test_the_last_side_of_a_dispute_needs_a_person_too(viola):
    array, data, _ = rotten_array(viola, "1", 2, 0)
    array.scrub()
    array.restart_without(0).scrub()
    assert error_of(array.client.pread, 4096, 0) == "EIO"
    assert "violactl trust r" in viola.ctl("distrust", "r", "m1", expect=1).stderr
    viola.ctl("trust", "r")
    viola.stop()
    array.plug(0)
    array.start().wait()
    array.scrub()
    assert len(places_of(array, data[:4096])) == 2 and array["state"] == "ok"


def test_a_bad_sector_does_not_settle_its_neighbour(viola):
    array, data, _ = rotten_array(viola, "1", 2, 0)
    array.inject(1, "read-error", places_of(array, data[4096:8192])[1][1], 4096)
    array.scrub()
    assert array["disputed-blocks"] == 2 and places_of(array, data[:4096])


def test_a_leg_with_checksums_wins_over_one_without(viola):
    viola.start("[disk a]\npath = a.img\nsize = 16M\n[disk b]\npath = b.img\nsize = 24M\n"
                "[checksum c]\non = b\n[raid r]\nlevel = 1\non = a c\n[export e]\non = r"
                ).connect().pwrite(noise(4096), 0)
    viola.stop()
    flip(viola.folder / "a.img", offsets_of(viola.folder / "a.img", noise(4096))[0])
    viola.start().ctl("scrub", "r")
    viola.ctl("wait", "r")
    viola.ctl("health")
    assert offsets_of(viola.folder / "a.img", noise(4096))


@pytest.mark.parametrize("level, count", [("1", 3), ("6", 5)])
def test_a_rebuild_gives_rot_no_majority(viola, level, count):
    array, data, (member,) = rotten_array(viola, level, count, 0, spares=1)
    viola.ctl("fail", "r", "m2")
    array.wait()
    array.scrub()
    assert error_of(array.client.pread, 4096, 0) == "EIO"
    viola.ctl("distrust", "r", f"m{member}")
    assert array.read(MIB) == data and array["lost-blocks"] == 0


def cut_power_after_flushed_writes(array):
    """All that was written is in doubt afterwards, though nothing is torn."""
    array.fill(MIB, seed=1)
    data = array.fill(MIB)
    array.viola.cut_power()
    return data


@pytest.mark.slow
@pytest.mark.parametrize("level, count, keys, beneath", [
    ("1", 2, "", "checksum"), ("10", 4, "", "checksum"), ("5", 4, "", "checksum"),
    ("1", 3, "", "fault"), ("6", 5, "journal = no", "fault")])
@pytest.mark.parametrize("reads_first", [False, True])
def test_a_resync_repairs_rot_from_the_good_side(viola, level, count, keys, beneath, reads_first):
    array = Array(viola, level, count, keys=keys, beneath=beneath).create()
    data = cut_power_after_flushed_writes(array)
    # The journal would repeat its own copy of an overwrite, so this block is spoilt last.
    places = places_of(array, data[:4096])
    member, at = max((place for place in places if place[0] == places[0][0]), key=lambda p: p[1])
    flip(array.image(member), at + 100)
    array.start()
    assert not reads_first or array.read(MIB) == data
    array.wait()
    assert (member, at) in places_of(array, data[:4096])
    viola.ctl("health")
    assert array.read(MIB) == data


def test_rot_in_a_members_doubt_is_repaired_though_the_array_has_none(viola):
    array = Array(viola, "5", beneath="checksum").create()
    data = array.fill(MIB)
    viola.stop()
    (member, at), = places_of(array, data[:4096])
    array.start().client.pwrite(data[4096:8192], 4096)
    viola.cut_power()
    flip(array.image(member), at)
    array.start().wait()
    assert places_of(array, data[:4096]) == [(member, at)]
    viola.ctl("health")


def test_a_leg_that_comes_back_still_decides_on_an_unverified_block(viola):
    array = Array(viola, "1", 2, beneath="checksum").create()
    data = array.fill(MIB)
    viola.stop()
    array.unplug(1)
    # Only the member is written, so that the array has no doubt and the other leg misses nothing.
    viola.start("[disk d0]\npath = d0.img\n[checksum m0]\non = d0\n[export e]\non = m0")
    client = viola.connect()
    at = client.pread(client.get_size(), 0).index(data[4096:8192])
    client.pwrite(data[4096:8192], at)
    viola.cut_power()
    flip(array.image(0), offsets_of(array.image(0), data[:4096])[0])
    array.configure()
    array.start().wait()
    assert "could not be verified" in viola.node("m0")["warning"]
    viola.stop()
    array.plug(1)
    array.start()
    eventually(lambda: array["state"] == "ok")
    array.wait()
    assert len(places_of(array, data[:4096])) == 2
    viola.ctl("health")


def test_legs_that_agree_on_an_unflushed_write_need_no_person(viola):
    array = Array(viola, "1", 2, beneath="checksum").create()
    array.fill(MIB)
    array.client.pwrite(noise(MIB, 1), 0)
    viola.cut_power()
    array.start().wait()
    viola.ctl("health")
    assert array.read(MIB) == noise(MIB, 1) and viola.node("m0")["unverified"]


def test_a_rebuild_does_not_make_an_unverified_block_good(viola):
    array = Array(viola, "1", 2, spares=1, beneath="checksum").create()
    data = cut_power_after_flushed_writes(array)
    overwrite(array.image(1), places_of(array, data[:4096])[1][1], b"rot")
    array.unplug(0)
    array.on, array.spares = [2, 1], []
    del array.sizes[0]
    array.configure().ctl("init")
    array.start().wait()
    assert [member["state"] for member in array["members"]] == ["ok", "ok"]
    assert viola.ctl("unverified", "r").stdout == "0 4096\n"
    assert "violactl trust r" in viola.ctl("health", expect=1).stdout
    array.client.pwrite(data[:4096], 0)
    viola.ctl("health")


def test_blocks_beyond_repair_keep_health_bad_across_a_restart(viola):
    array, data, _ = rotten_array(viola, "1", 2, 0, 1, beneath="checksum")
    assert array.scrub()[2] == 1
    viola.stop()
    assert "beyond repair" in array.start()["reason"]
    array.wait()
    array.client.pwrite(data[:4096], 0)
    array.scrub()
    viola.ctl("health")
