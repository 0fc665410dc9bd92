"""The raid layer's levels, its I/O paths and its keys."""

import itertools
import shutil

import nbd
import pytest

from support import KIB, MIB, TIB, run
from support.daemon import assert_fio_passes, error_of, extents
from support.images import digests, overwrite
from support.model import exercise
from support.raid import LEVELS, Array, noise, write_together

CHUNK = 16 * KIB
HOLE = nbd.STATE_HOLE | nbd.STATE_ZERO


def bears(level, lost):
    count = LEVELS[level][0]
    if level == "10":
        return not any(i % 2 == 0 and i + 1 in lost for i in lost)
    if level == "chained":
        return not any((i + 1) % count in lost for i in lost)
    return len(lost) <= {"0": 0, "1": count - 1, "6": 2, "evenodd": 2}.get(level, 1)


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS)
def test_every_loss_that_a_level_bears_is_read_back_and_the_next_is_refused(viola, level):
    array = Array(viola, level, size="4M").create()
    data = exercise(array.client, seed=1, rounds=100)
    assert array.scrub() == (0, 0, 0)
    viola.stop()
    saved = viola.folder / "saved"
    saved.mkdir()
    run("cp", "-r", *viola.folder.glob("*.img"), viola.folder / "state", saved)

    for count in range(1, len(array.on)):
        for lost in itertools.combinations(array.on, count):
            if not all(bears(level, fewer) for fewer in itertools.combinations(lost, count - 1)):
                continue
            shutil.copytree(saved, viola.folder, dirs_exist_ok=True)
            array.unplug(*lost)
            if bears(level, lost):
                assert array.start().read(len(data)) == data, lost
                assert array["state"] == "degraded"
                exercise(array.client, seed=count, rounds=20)
                viola.stop()
            else:
                before = digests(viola.folder)
                assert viola.start().node("r")["state"] in ("missing", "failed"), lost
                viola.stop()
                assert digests(viola.folder) == before


@pytest.mark.slow
@pytest.mark.parametrize("level, lost", [("6", (0, 31)), ("evenodd", (3, 30)), ("5", (17,))])
def test_the_widest_arrays_recover(viola, level, lost):
    array = Array(viola, level, 32, size="4M", chunk="4K").create()
    data = array.fill(5 * MIB)
    assert array.restart_without(*lost).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("level, chunk", [("5", "4K"), ("3", "1M"), ("6", "2M"), ("chained", "2M")])
def test_the_smallest_and_large_chunks_work(viola, level, chunk):
    array = Array(viola, level, size="8M", chunk=chunk).create()
    data = exercise(array.client, seed=3, rounds=60)
    assert array.restart_without(1).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS)
def test_a_level_holds_its_share_of_the_members(viola, level):
    array = Array(viola, level, size="1G").create()
    assert 0.94 < array["size"] / (LEVELS[level][1] * 1024 * MIB) < 1


@pytest.mark.slow
@pytest.mark.parametrize("level, keys", [("5", ""), ("6", "journal = no"), ("10", ""), ("3", "")])
def test_a_member_that_fails_under_load_fails_no_request(viola, level, keys):
    array = Array(viola, level, keys=keys, spares=1).create()
    load = viola.fio("--bsrange=512-128k", "--size=12M", "--loops=4", "--fsync=64")
    while array["io"]["writes"] < 100 and load.poll() is None:
        pass
    array.inject(1, "error")
    assert_fio_passes(load)
    array.wait()
    assert array.scrub() == (0, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("inner, width", [("5", 3), ("6", 4)])
def test_arrays_nest(viola, inner, width):
    text = "[raid top]\nlevel = 0\non = a b\n[export e]\non = top\n"
    for half in "ab":
        names = [f"{half}{i}" for i in range(width)]
        text += f"[raid {half}]\nlevel = {inner}\nchunk = 16K\non = {' '.join(names)}\n"
        text += "".join(f"[disk {name}]\npath = {name}.img\nsize = 8M\n" for name in names)
    client = viola.start(text).connect()
    data = exercise(client, seed=4, rounds=60)
    client.flush()
    viola.cut_power()
    for name in ("a0", "b2"):
        (viola.folder / f"{name}.img").unlink()
    assert viola.start().connect().pread(len(data), 0) == data


def test_a_new_array_reads_as_zeroes_and_is_redundant_whatever_its_members_hold(viola):
    array = Array(viola, "5")
    for member in array.on:
        array.image(member).write_bytes(bytes(MIB) + noise(14 * MIB, member) + bytes(MIB))
    array.create()
    assert (array["state"], array["jobs"]) == ("ok", [])
    expected = bytearray(array["size"])
    for offset in range(512, len(expected), MIB):
        expected[offset:offset + 512] = noise(512, offset)
        array.client.pwrite(noise(512, offset), offset)
    assert array.restart_without(2).read(len(expected)) == expected


def test_a_vast_array_is_ready_at_once_and_rebuilds_only_what_it_holds(viola):
    array = Array(viola, "5", 3, spares=1, size="4T", chunk="64K").create()
    array.client.pwrite(noise(4096), 7 * TIB)
    viola.ctl("fail", "r", "m0")
    array.wait()
    assert array["rebuilt"] == 4 * KIB
    assert array.restart_without(0, 1).client.pread(4096, 7 * TIB) == noise(4096)


def test_trim_and_zero_release_whole_stripes_only(viola):
    array = Array(viola, "5").create()
    client, stripe = array.client, 3 * CHUNK
    data = bytearray(array.fill(8 * stripe))
    client.trim(2 * stripe, 4096)
    data[stripe:2 * stripe] = bytes(stripe)
    assert error_of(client.zero, 2 * stripe, 4 * stripe - 4096, nbd.CMD_FLAG_FAST_ZERO) == "ENOTSUP"
    assert array.read(len(data)) == data
    client.zero(2 * stripe, 4 * stripe - 4096)
    client.zero(stripe, 7 * stripe, nbd.CMD_FLAG_NO_HOLE)
    data[4 * stripe - 4096:6 * stripe - 4096] = bytes(2 * stripe)
    data[7 * stripe:] = bytes(stripe)
    assert extents(client, 0, 9 * stripe) == [
        (stripe, 0), (stripe, HOLE), (2 * stripe, 0), (stripe, HOLE), (3 * stripe, 0),
        (stripe, HOLE)]
    assert array.read(len(data)) == data


def test_old_records_are_not_repeated_over_a_stripe_that_was_trimmed_and_written(viola):
    array = Array(viola, "5").create()
    array.fill(3 * CHUNK)
    array.fill(CHUNK, seed=1)
    array.client.trim(3 * CHUNK, 0)
    data = array.fill(3 * CHUNK, seed=2)
    viola.cut_power()
    assert array.start().read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("level, chunks, reads", [
    ("5", 6, 0), ("5", 1, 2), ("5", 2, 3), ("5", 4, 2), ("5", 5, 1),
    ("6", 5, 0), ("6", 1, 3), ("6", 4, 1), ("evenodd", 1, 3),
])
def test_a_write_reads_as_little_as_it_can(viola, level, chunks, reads):
    array = Array(viola, level, 7).create()
    array.fill(MIB)
    cost = array.cost("bytes-read", lambda: array.client.pwrite(noise(chunks * CHUNK, 1), 0))
    assert sum(cost) == reads * CHUNK
    assert array.scrub() == (0, 0, 0)


def test_neighbouring_writes_in_flight_merge(viola):
    array = Array(viola, "5", keys="journal = no").create()
    array.fill(MIB)
    for member in array.on:
        array.inject(member, "delay", "delay=50ms")
    data = noise(12 * CHUNK, 1)
    pieces = [(at, data[at:at + 4096]) for at in range(0, len(data), 4096)]
    assert sum(array.cost("reads", lambda: write_together(array.client, pieces))) < 12
    assert array.read(len(data)) == data
    assert array.scrub() == (0, 0, 0)


def test_a_degraded_read_of_whole_stripes_reads_no_more_than_it_gives(viola):
    array = Array(viola, "5").create()
    array.fill(MIB)
    viola.ctl("fail", "r", "m1")
    assert sum(array.cost("bytes-read", lambda: array.read(12 * CHUNK))) == 12 * CHUNK


def test_reads_balance_and_avoid_a_write_mostly_leg(viola):
    array = Array(viola, "1", keys="write-mostly = m0 m3", spares=1).create()
    data = array.fill(4 * MIB)
    cost = array.cost("bytes-read", lambda: array.read(len(data)))
    assert cost[0] // MIB == 0 and min(cost[1:3]) > MIB
    array.keys = "write-mostly = m1, m2"
    array.configure().ctl("apply")
    cost = array.cost("bytes-read", lambda: array.read(len(data)))
    assert [count // MIB for count in cost] == [4, 0, 0, 0]  # Upkeep reads some metadata too.
    array.inject(0, "loss")
    assert array.read(len(data)) == data


def test_the_journal_can_lie_on_another_node(viola):
    array = Array(viola, "5", keys="metadata = fast")
    array.extra = "[disk fast]\npath = fast.img\nsize = 32M"
    array.create().fill(3 * MIB)
    assert array.cost("bytes-written", lambda: array.fill(3 * MIB, seed=1)) == [MIB] * 4
    assert viola.node("fast")["io"]["bytes-written"] > 4 * MIB
    viola.cut_power()
    array.unplug(0)
    assert array.start().read(3 * MIB) == noise(3 * MIB, 1)


def test_members_without_labels_must_be_blank_too(viola):
    array = Array(viola, "5", keys="metadata = fast")
    array.extra = "[disk fast]\npath = fast.img\nsize = 32M"
    array.image(0).touch()
    overwrite(array.image(0), 16 * MIB - 8, b"precious")
    assert "'m0'" in array.configure().ctl("init", expect=1).stderr
    assert array.image(0).read_bytes() == bytes(16 * MIB - 8) + b"precious"


@pytest.mark.parametrize("keys, cause", [
    ("level = 5\non = a b", "level 5 needs at least 3 members, but 'on' names 2"),
    ("level = 1\non = a", "at least 2 members"),
    ("level = 6\non = a b c", "at least 4 members"),
    ("level = 10\non = a b c d e", "in sets of 2"),
    ("level = 7\non = a b c", "evenodd"),
    ("on = a b c", "level"),
    ("level = 5\non = a b a", "'a'"),
    ("level = 1\non = a b\nspare = a", "'a'"),
    ("level = 5\non = a b c\nchunk = 48K", "power of two"),
    ("level = 5\non = a b c\nchunk = 512", "chunk"),
    ("level = 5\non = a b c\nchunk = 1G", "chunk"),
    ("level = 5\non = a b c\njournal = d", "metadata = d"),
    ("level = 0\non = a b\nspare = c", "nothing to rebuild"),
    ("level = 5\non = a b c\nwrite-mostly = a", "no other copy"),
])
def test_a_wrong_config_is_refused_with_its_cause(viola, keys, cause):
    disks = "".join(f"[disk {name}]\npath = {name}.img\nsize = 8M\n" for name in "abcde")
    assert cause in viola.configure(f"{disks}[raid r]\n{keys}").ctl("init", expect=2).stderr
    assert not list(viola.folder.glob("*.img"))


@pytest.mark.parametrize("options, cause", [
    ({"keys": "write-mostly = m7"}, "'m7' is not in 'on'"),
    ({"chunk": "16M"}, "too small for one stripe"),
])
def test_init_refuses_what_only_the_children_can_tell(viola, options, cause):
    assert cause in Array(viola, "1", **options).configure().ctl("init", expect=1).stderr
    assert viola.start().node("r")["state"] == "blank"


@pytest.mark.parametrize("key, value", [("level", "4"), ("chunk", "32K")])
def test_another_layout_than_the_labels_have_is_refused(viola, key, value):
    array = Array(viola, "5").create()
    viola.stop()
    before = digests(viola.folder)
    setattr(array, key, value)
    viola.forget_last_good_config()
    array.configure().start()
    assert array["state"] == "failed" and "would misread the data" in array["reason"]
    assert digests(viola.folder) == before
