"""The pool on disks that are slow or damaged, and at the end of its space and memory."""

import struct

import pytest

from support import KIB, MIB, eventually
from support.daemon import error_of
from support.images import flip, pages_of
from support.pool import DATA, config, fill, settle, with_contexts

BLOCK, ROW, CHUNK = 4 * KIB, 64 * KIB, 16 * MIB
MAP, INDEX = 1, 2
MAP_LEAF, INDEX_LEAF = 28, 72  # the keys that fit


def on_fault(keys, size="64M"):
    return config(keys, {"a": size}).replace("on = a", "on = f") + "[fault f]\non = a\n"


def leaves(viola, table, starts_with):
    return [offset for offset, keys in pages_of(viola.folder / "a.img", table)
            if starts_with(*struct.unpack_from("<3Q", keys))]


def delay(viola, offsets):
    assert offsets
    for offset in offsets:
        viola.ctl("inject", "f", "delay", offset, BLOCK, "delay=500ms")


def test_a_write_is_not_missed_by_a_query_that_waits_for_the_index(viola):
    client = viola.start(on_fault("volume = db 4G")).connect("all/db")
    viola.ctl("snapshot", "tank/db@s")
    for chunk in (*range(INDEX_LEAF), 200):
        client.pwrite(DATA[:BLOCK], chunk * CHUNK)
    viola.ctl("clone", "tank/db@s", "tank/copy")
    viola.connect("all/copy").pwrite(DATA[:BLOCK], 160 * CHUNK)
    viola.stop()
    delay(viola.start(), leaves(viola, INDEX, lambda _family, _id, chunk: chunk == 200))
    client, reader = viola.connect("all/db"), with_contexts(viola, "all/db", "s")
    reader.aio_block_status(80 * CHUNK, 100 * CHUNK, lambda *_: 0)
    eventually(lambda: viola.node("f")["hits"])
    client.pwrite(DATA[:BLOCK], 150 * CHUNK)
    while reader.aio_in_flight():
        reader.poll(-1)
    found = viola.ctl("diff", "tank/db", "tank/copy", f"offset={100 * CHUNK}").stdout
    assert found.splitlines() == [f"{chunk * CHUNK} {BLOCK}" for chunk in (150, 160, 200)]


def test_a_damaged_page_of_the_map_costs_only_its_rows(viola):
    keys = "volume = x 1G\nvolume = y 1G\nvolume = z 1G"
    viola.start(config(keys, {"a": "64M"}))
    for name, rows in (("x", MAP_LEAF), ("y", 2 * MAP_LEAF), ("z", MAP_LEAF)):
        client = viola.connect(f"all/{name}")
        for row in range(rows):  # only keys that arrive in order fill their leaves
            client.pwrite(DATA[:ROW], row * ROW)
    viola.stop()
    for offset in leaves(viola, MAP, lambda row, *_: row == 2 << 44):
        flip(viola.folder / "a.img", offset + 100)
    viola.start(config(keys, {"a": "64M", "b": "64M"}))
    assert error_of(viola.connect("all/y").pread, BLOCK, 0) == "EIO"
    before = viola.connect("all/x")
    assert before.pread(BLOCK, CHUNK) == bytes(BLOCK)
    before.trim(CHUNK, CHUNK)

    viola.ctl("delete", "--force", "tank/y")
    viola.ctl("wait", "tank", expect=1)
    assert viola.node("tank")["used"] == 3 * MAP_LEAF * ROW
    viola.ctl("evacuate", "tank", "a")
    viola.ctl("wait", "tank", expect=1)
    assert viola.node("b")["io"]["bytes-written"] >= 2 * MAP_LEAF * ROW


def test_an_evacuation_saves_all_but_what_cannot_be_read(viola):
    viola.start(on_fault("volume = db 1G")).connect("all/db").pwrite(DATA, 0)
    viola.stop()
    both = on_fault("volume = db 1G").replace("on = f", "on = f b")
    client = viola.start(both + "[disk b]\npath = b.img\nsize = 64M").connect("all/db")
    bad = (viola.folder / "a.img").read_bytes().index(DATA[5 * BLOCK:6 * BLOCK])
    viola.ctl("inject", "f", "read-error", bad, 512)
    viola.ctl("evacuate", "tank", "f")
    viola.ctl("wait", "tank", expect=1)
    eventually(lambda: f"the 4K at {5 * BLOCK} of 'db' cannot be read from 'f'" in viola.log)
    saved = (viola.folder / "b.img").read_bytes()
    assert DATA[4 * BLOCK:5 * BLOCK] in saved and DATA[6 * BLOCK:] in saved

    client.trim(BLOCK, 5 * BLOCK)
    viola.ctl("evacuate", "tank", "f")
    settle(viola)
    viola.configure(config(disks={"b": "64M"})).ctl("apply")
    assert client.pread(MIB, 0) == DATA[:5 * BLOCK] + bytes(BLOCK) + DATA[6 * BLOCK:]


@pytest.mark.slow
def test_the_maps_of_a_trim_do_not_take_what_is_reserved(viola):
    viola.start(config("volume = db 1G\nvolume = safe 8M reserve", {"a": "48M"}))
    client = viola.connect("all/db")
    rows = next(row for row in range(16384) if error_of(client.pwrite, DATA[:BLOCK], row * ROW))
    viola.ctl("snapshot", "tank/db@s")
    client.trim(rows * ROW, 0)
    viola.connect("all/safe").pwrite(DATA * 8, 0)


def test_a_reserved_volume_waits_for_the_space_that_a_rollback_frees(viola):
    viola.start(on_fault("volume = db 1G\nvolume = safe 8M reserve", "32M"))
    viola.connect("all/safe").pwrite(DATA * 8, 0)
    viola.ctl("snapshot", "tank/safe@s")
    viola.connect("all/safe").pwrite(DATA * 8, 0)
    fill(viola.connect("all/db"))
    viola.stop()
    delay(viola.start(), leaves(viola, INDEX, lambda *_: True))
    viola.ctl("rollback", "tank/safe@s")
    viola.connect("all/safe").pwrite(DATA * 8, 0)


@pytest.mark.slow
def test_too_little_memory_refuses_a_snapshot_and_never_the_pool(viola):
    viola.start(config("volume = db 1G\nvolume = later 1G"), "memory = 12M")
    for turn in range(256):
        names = [f"tank/db@{turn}.{number}" for number in range(32)]
        if (result := viola.ctl("snapshot", *names, expect=None)).returncode:
            break
    assert "memory" in result.stderr and viola.node("tank")["snapshots"] == 32 * turn
    viola.stop()
    viola.start(config(""), "memory = 8M").connect("all/later").pwrite(DATA, 0)
    eventually(lambda: "are not served" in viola.log)
    assert error_of(viola.connect, "all/db@99.9")
    viola.ctl("delete", "tank/db@99.9")
