"""What the log does about damage that its CRCs alone cannot explain."""

import os
import struct

import pytest

from support import KIB, MIB, eventually
from support.daemon import error_of
from support.images import crc32c, flip, offsets_of, overwrite
from support.log import BLOCK, Log
from support.raid import noise

HINT = MIB + 28 * KIB
OLD, NEW = noise(BLOCK, 1), noise(BLOCK, 2)


def read_block(log, member, offset):
    with log.image(member).open("rb") as image:
        image.seek(offset)
        return image.read(BLOCK)


def cut_power_after_a_flush(viola):
    """Returns a log of two mirrored members, and where its last stripe has its block."""
    log = Log(viola, 2).create()
    log.client.pwrite(OLD, 0)
    viola.stop()
    before = read_block(log.start(), 1, HINT)
    log.client.pwrite(NEW, 0)
    log.client.flush()
    eventually(lambda: read_block(log, 1, HINT) != before)
    viola.cut_power()
    return log, offsets_of(log.image(0), NEW)[0]


@pytest.mark.parametrize("damage", ["blocks", "headers", "a block and a member"])
def test_the_last_flushed_stripe_is_not_dropped_unasked(viola, damage):
    log, at = cut_power_after_a_flush(viola)
    for member in log.on:
        flip(log.image(member), at - BLOCK if damage == "headers" else at)
    if damage == "a block and a member":
        log.unplug(0)
    viola.start()
    if log["state"] != "failed":  # On a slow machine the stripe is in the tables by now.
        assert damage == "headers" or error_of(viola.connect().pread, BLOCK, 0) == "EIO"
        assert damage != "headers" or viola.connect().pread(BLOCK, 0) == NEW
        return
    assert "violactl accept r" in log["reason"]
    viola.ctl("accept", "r")
    assert viola.connect().pread(BLOCK, 0) == OLD
    viola.cut_power()
    assert viola.start().connect().pread(BLOCK, 0) == OLD


def test_a_torn_stripe_needs_no_person_but_is_reported(viola):
    log, at = cut_power_after_a_flush(viola)
    for member in log.on:
        flip(log.image(member), at)
        overwrite(log.image(member), HINT, bytes(BLOCK))
    log.start()
    if not error_of(log.client.pread, BLOCK, 0):  # As above.
        assert log.client.pread(BLOCK, 0) == OLD and log["dropped"] > BLOCK
        eventually(lambda: "are dropped" in viola.log)


def show_another_stripe(log, member):
    """As if the member had lost a write, and kept a stripe that a crash once left there."""
    at = offsets_of(log.image(member), NEW)[0]
    header = bytearray(read_block(log, member, at - BLOCK))
    rows, = struct.unpack_from("<I", header, 72)
    for column in log.on:
        struct.pack_into("<I", header, 80 + 4 * column * rows, crc32c(OLD))
    struct.pack_into("<I", header, 8, crc32c(header[12:]))
    overwrite(log.image(member), at - BLOCK, bytes(header) + OLD)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("member", [0, 1])
def test_a_scrub_does_not_believe_the_first_valid_header(viola, count, member):
    log = Log(viola, count, count - 1).create()
    log.client.pwrite(NEW, 0)
    viola.stop()
    show_another_stripe(log, member)
    _, damaged = log.start().scrub()
    assert bool(damaged) == (count == 2)
    assert [bool(offsets_of(log.image(each), NEW)) for each in log.on] == [
        each != member or count == 3 for each in log.on]
    viola.stop()
    assert log.start()["state"] == ("degraded" if damaged else "ok")


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_lost_tail_takes_no_flushed_data_of_a_pool_with_it(viola, is_deleted):
    disks = "".join(f"[disk d{i}]\npath = d{i}.img\nsize = 32M\n" for i in range(3))
    client = viola.start(f"{disks}[log r]\non = d0 d1 d2\nvolume = tank\n[pool tank]\non = r/tank\n"
                         "volume = db 1G\n[export e]\non = tank/db\n").connect()
    client.pwrite(OLD, 0)
    viola.ctl("snapshot", "tank/db@before")
    client.pwrite(NEW, 0)
    viola.kill()
    tail = max((file for file in (viola.folder / "run").rglob("*") if file.is_file()),
               key=lambda file: file.stat().st_size)  # the log's has its buffer
    if is_deleted:
        tail.unlink()
        viola.start()
    else:
        os.truncate(tail, BLOCK)
        assert "run-dir is damaged" in viola.start().node("r")["reason"]
        viola.ctl("accept", "r")
    eventually(lambda: viola.node("tank")["state"] == "ok")
    assert viola.connect().pread(BLOCK, 0) in (OLD, NEW)
