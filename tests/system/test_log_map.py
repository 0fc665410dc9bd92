"""The log's map, which lies in segments that the log lends to its store."""

import collections
import itertools
import struct

import nbd
import pytest

from support import KIB, MIB, ROOT, eventually, frozen
from support.daemon import error_of
from support.log import BLOCK, Log
from support.raid import noise, write_all, write_together

ROW = 64 * KIB
GIB = 1024 * MIB
MAP_TABLE = 4


def tiny(row):
    """It compresses to less than the map needs for it."""
    return struct.pack("<Q", row + 1) * (BLOCK // 8)


def spread(client, rows):
    """One block in each of these rows of the map."""
    for start in range(0, len(rows), 128):
        write_together(client, [(row * ROW, tiny(row)) for row in rows[start:start + 128]])
    client.flush()


def assert_spread(client, rows):
    """A page of the map has at least ten rows, so this visits each."""
    assert all(client.pread(BLOCK, row * ROW) == tiny(row) for row in rows[::7])


def with_large_map(viola, count=4, parity=1, size="16M", rows=range(5000)):
    log = Log(viola, count, parity, "compress = lz4", size=size).create()
    spread(log.client, rows)
    assert log["map"] > 0
    return log, rows


def leaves(log):
    """For each stamp of a leaf of the map: the member and the offset of each copy."""
    found = collections.defaultdict(list)
    for member in log.on:
        image = log.image(member).read_bytes()
        for at in range(0, len(image), BLOCK):
            if image[at:at + 8] == b"VIOLAPGE" and image[at + 48:at + 50] == bytes([MAP_TABLE, 0]):
                found[image[at + 40:at + 48]].append((member, at))
    return found


def assert_survives_losing(log, rows, *members):
    log.restart_without(*members)
    log.viola.ctl("accept", "r", expect=None)
    assert_spread(log.viola.connect(), rows)
    log.viola.stop()
    log.plug(*members)
    log.start()
    eventually(lambda: log["state"] == "ok")


@pytest.mark.slow
def test_the_map_grows_until_the_log_is_full_and_gives_its_space_back(viola):
    log = Log(viola, size="8M", keys="compress = lz4").create()
    rows = range(log["capacity"] // 1200)
    spread(log.client, rows)
    while (error := error_of(log.client.pwrite, tiny(len(rows)), len(rows) * ROW)) is None:
        rows = range(len(rows) + 1)
    assert error == "ENOSPC" and log["free"] < BLOCK and log["map"] > log["capacity"] / 3

    spread(log.client, rows[::3])
    viola.cut_power()
    assert_spread(log.start().client, rows)
    log.client.trim(GIB, 0)
    eventually(lambda: log["free"] == log["capacity"])
    data = log.fill(log["capacity"] * 49 // 50 // ROW * ROW)
    assert log.read(len(data)) == data and log.scrub() == (0, 0)


@pytest.mark.parametrize("count, parity, copies", [(1, 0, 2), (5, 1, 2), (5, 2, 3)])
def test_a_page_has_one_copy_more_than_the_parity(viola, count, parity, copies):
    log, rows = with_large_map(viola, count, parity)
    viola.stop()
    # The rest lie in the few pages that every member has.
    lent = [places for places in leaves(log).values() if len(places) == copies]
    assert len(lent) > len(rows) / 40
    assert {len({member for member, _ in places}) for places in lent} == {min(count, copies)}
    assert {member for places in lent for member, _ in places} == set(log.on)


def test_a_member_that_vanishes_during_the_read_of_a_page_costs_no_request(viola):
    log, rows = with_large_map(viola, 2)
    for member in log.on:
        viola.stop()
        log.start().inject(member, "loss")
        assert_spread(log.client, rows)
        viola.stop()
        log.start()
        eventually(lambda: log["state"] == "ok")


def test_a_member_that_returns_or_replaces_another_gets_its_pages(viola):
    log, _ = with_large_map(viola, rows=range(0, 8000, 2))
    viola.ctl("fail", "r", "m1")
    spread(log.client, range(1, 8000, 2))
    viola.ctl("accept", "r", "m1")
    eventually(lambda: log["state"] == "ok")
    assert_survives_losing(log, range(8000), 0)

    viola.stop()
    log.image(2).unlink()
    log.configure().ctl("init")
    log.start()
    eventually(lambda: log["state"] == "ok")
    assert_survives_losing(log, range(8000), 3)


def test_the_map_follows_the_shape_through_crashes(viola):
    log, rows = with_large_map(viola, 5)
    log.parity = 2
    log.configure().ctl("apply")
    viola.kill()
    log.start()
    viola.ctl("evacuate", "r", "m1")
    viola.cut_power()
    log.start().wait()
    log.on.remove(1)
    del log.sizes[1]
    log.configure().ctl("apply")
    assert log["survives"] == 2 and log["state"] == "ok"
    for lost in itertools.combinations([0, 2, 3], 2):
        assert_survives_losing(log, rows, *lost)


def test_a_change_of_shape_needs_room_for_the_map_too(viola):
    log, _ = with_large_map(viola, 3, size="8M", rows=range(7000))
    assert log["live"] < log["capacity"] * 0.47
    assert "would lack" in viola.ctl("evacuate", "r", "m0", expect=1).stderr


def test_the_last_member_gets_two_copies_of_each_page(viola):
    log = Log(viola, 2, 0, size="256M").create()
    log.client.pwrite(tiny(0), 0)
    viola.ctl("evacuate", "r", "m1")
    eventually(lambda: (log.wait(), "can leave the config" in viola.log)[1])
    viola.stop()
    log.on.remove(1)
    del log.sizes[1]
    log.configure()
    log.start().wait()
    viola.stop()
    assert len(max(leaves(log).items(), key=lambda item: item[0][::-1])[1]) == 2


def spoil_leaves(log, member):
    with log.image(member).open("r+b") as image:
        for places in leaves(log).values():
            for _, at in filter(lambda place: place[0] == member, places):
                image.seek(at + 100)
                image.write(b"rot")


def test_a_member_that_returns_brings_the_last_good_copy_of_a_page(viola):
    log, rows = with_large_map(viola, 2)
    viola.stop()
    spoil_leaves(log, 0)
    log.unplug(1)
    log.start()
    assert error_of(log.client.pread, BLOCK, rows[-1] * ROW) == "EIO"
    log.plug(1)
    viola.ctl("apply")
    eventually(lambda: log["state"] == "ok")
    assert_spread(log.client, rows)


def test_a_page_that_has_missed_a_write_does_not_come_back(viola):
    log, rows = with_large_map(viola, 2)
    viola.stop()
    log.start().client.pwrite(noise(BLOCK), rows[-1] * ROW)
    log.client.flush()
    viola.cut_power()
    spoil_leaves(log, 0)
    log.unplug(1)
    log.start()
    log.plug(1)
    viola.ctl("apply")
    eventually(lambda: log["state"] == "ok")
    try:
        assert log.client.pread(BLOCK, rows[-1] * ROW) == noise(BLOCK)
    except nbd.Error as error:
        assert error.errno == "EIO"


def test_a_log_of_the_first_release_outgrows_its_map_and_takes_a_smaller_disk(viola):
    expected = frozen.thaw(ROOT / "tests/compat/v1/images/log.stopped.tar.xz", viola.folder)
    viola.start()
    rows = range(4000, 12000)
    spread(viola.connect("log-lz4"), rows)
    assert viola.node("log-lz4")["map"] > 0
    viola.connect("log-lz4").trim(3000 * ROW, rows[-3000] * ROW)
    rows = rows[:-3000]
    viola.stop()

    (viola.folder / "log-lz4-1.img").unlink()
    viola.config.write_text(viola.config.read_text().replace(
        "log-lz4-1.img\nsize = 16M", "log-lz4-1.img\nsize = 7M"))
    viola.ctl("init")
    viola.start().kill()
    viola.start()
    eventually(lambda: (viola.ctl("wait", "log-lz4"), viola.node("log-lz4")["state"])[1] == "ok")
    viola.stop()
    (viola.folder / "log-lz4-0.img").unlink()
    viola.start()
    assert_spread(viola.connect("log-lz4"), rows)
    assert frozen.digests(viola, "log-lz4") == expected["exports"]["log-lz4"]


def test_a_full_metadata_node_refuses_new_rows_and_takes_other_writes(viola):
    log = Log(viola, 3, keys="compress = lz4\nmetadata = m\n[disk m]\npath = m.img\nsize = 10M")
    log.create()
    rows = range(0)
    while (error := error_of(log.client.pwrite, tiny(len(rows)), len(rows) * ROW)) is None:
        rows = range(len(rows) + 1)
    assert error == "ENOSPC" and log["free"] > MIB and log["map-room"] == 0
    assert "map cannot grow" in viola.ctl("create", "r/more", "1M", expect=1).stderr
    write_all(log.client, noise(BLOCK), BLOCK)
    viola.kill()
    assert_spread(log.start().client, rows)
    log.client.trim(GIB, 0)
    log.client.pwrite(noise(BLOCK), GIB - BLOCK)
