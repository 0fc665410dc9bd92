"""A cache whose fast disk rots, drops writes or goes back in time."""

import struct

import pytest

from support import KIB, MIB
from support.daemon import error_of
from support.images import crc32c, flip, offsets_of, overwrite, pages_of

BLOCK = 4 * KIB
ENTRIES_TABLE, DIRTY_TABLE, CHECKSUMS_TABLE = 0, 1, 3
THROUGH = ("[disk d]\npath = d.img\nsize = 1G\n[disk f]\npath = f.img\nsize = 12M\n"
           "[export e]\non = c\n[cache c]\non = d\nwith = f\n")
BACK = THROUGH + "mode = write-back\ndestage-after = 1h\n"
FIRST, SECOND, THIRD = (word.ljust(BLOCK, b".") for word in (b"first", b"second", b"third"))


def child_block(viola, offset):
    with (viola.folder / "d.img").open("rb") as image:
        image.seek(offset)
        return image.read(BLOCK)


def rot(fast):
    flip(fast, offsets_of(fast, SECOND)[0] + 999)


def show_another_block(fast):
    overwrite(fast, offsets_of(fast, SECOND)[0], THIRD)


def show_older_data(fast):
    overwrite(fast, offsets_of(fast, SECOND)[0], FIRST)


def damaged(viola, text, damage):
    client = viola.start(text).connect()
    client.pwrite(FIRST, MIB)
    client.pwrite(SECOND + THIRD, MIB)
    client.flush()
    damage(viola.folder / "f.img")
    return client


each_damage = pytest.mark.parametrize("damage", [rot, show_another_block, show_older_data])


@each_damage
def test_a_wrong_clean_block_is_read_from_the_child(viola, damage):
    assert damaged(viola, THROUGH, damage).pread(2 * BLOCK, MIB) == SECOND + THIRD
    assert viola.node("c")["state"] == "degraded"


@each_damage
def test_a_wrong_dirty_block_is_an_error_and_never_destaged(viola, damage):
    client = damaged(viola, BACK, damage)
    assert error_of(client.pread, BLOCK, MIB) == "EIO"
    assert f"4096 bytes of dirty data are damaged on 'f' and lost, the first at byte {MIB}" in (
        viola.ctl("drain", "c", expect=1).stderr)
    assert (child_block(viola, MIB), child_block(viola, MIB + BLOCK)) == (bytes(BLOCK), THIRD)
    client.pwrite(FIRST, MIB)
    viola.ctl("drain", "c")
    assert client.pread(BLOCK, MIB) == child_block(viola, MIB) == FIRST


def go_back_in_time(viola, text, end):
    """The fast disk gets the contents that it had before the last write."""
    client = viola.start(text).connect()
    client.pwrite(FIRST, MIB)
    client.flush()
    viola.kill()
    viola.start()
    older = (viola.folder / "f.img").read_bytes()
    client = viola.connect()
    client.pwrite(SECOND, MIB)
    client.flush()
    viola.ctl("restart")
    getattr(viola, end)()
    overwrite(viola.folder / "f.img", 0, older)
    return viola.start()


@pytest.mark.parametrize("text", [THROUGH, BACK], ids=["through", "back"])
def test_an_older_fast_disk_gives_nothing_if_the_child_has_it_all(viola, text):
    assert go_back_in_time(viola, text, "stop").connect().pread(BLOCK, MIB) == SECOND
    viola.stop()
    assert child_block(viola, MIB) == SECOND


def test_an_older_fast_disk_waits_for_accept_if_the_child_lacks_data(viola):
    assert "older copy" in go_back_in_time(viola, BACK, "cut_power").node("c")["reason"]
    viola.ctl("accept", "c")
    assert viola.connect().pread(BLOCK, MIB) == FIRST


def test_the_right_fast_disk_needs_no_accept_after_an_older_one_was_refused(viola):
    fast = viola.folder / "f.img"
    viola.start(BACK).stop()
    older = fast.read_bytes()
    client = viola.start().connect()
    client.pwrite(FIRST, MIB)
    client.flush()
    viola.cut_power()
    right = fast.read_bytes()
    overwrite(fast, 0, older)
    assert "older copy" in viola.start().node("c")["reason"]
    viola.stop()
    overwrite(fast, 0, right)
    assert viola.start().connect().pread(BLOCK, MIB) == FIRST


def test_a_drain_ends_when_the_tables_count_a_block_that_is_not_there(viola):
    viola.start(BACK).connect().pwrite(FIRST, MIB)
    viola.ctl("restart")
    viola.kill()
    fast = viola.folder / "f.img"
    for offset, _ in pages_of(fast, DIRTY_TABLE):
        page = bytearray(fast.read_bytes()[offset:offset + BLOCK])
        page[page.index(struct.pack("<QI", MIB // BLOCK // 32, 1), 64) + 8] |= 2
        struct.pack_into("<I", page, 8, crc32c(page[12:]))
        overwrite(fast, offset, page)
    result = viola.start().ctl("drain", "c", expect=1)
    assert f"lost, the first at byte {MIB + BLOCK}" in result.stderr
    assert child_block(viola, MIB) == FIRST


@pytest.mark.parametrize("table", [ENTRIES_TABLE, CHECKSUMS_TABLE])
def test_a_drain_ends_when_every_copy_of_a_page_is_damaged(viola, table):
    viola.start(BACK).connect().pwrite(FIRST, MIB)
    viola.ctl("restart")
    viola.kill()
    for offset, _ in pages_of(viola.folder / "f.img", table):
        flip(viola.folder / "f.img", offset + 100)
    assert "4096 bytes of dirty data" in viola.start().ctl("drain", "c", expect=1).stderr
    assert error_of(viola.connect().pread, BLOCK, MIB) == "EIO"
    assert child_block(viola, MIB) == bytes(BLOCK)
