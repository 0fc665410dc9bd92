"""Blocks of zeroes in a logical disk."""

import os
import random

import nbd

from support import MIB
from support.daemon import error_of
from support.log import BLOCK, Log
from support.pool import fill
from support.raid import write_all


def test_a_block_of_zeroes_takes_no_space(viola):
    log = Log(viola).create()
    generator = random.Random(0)
    data = bytearray(MIB)
    for _ in range(300):
        count, share = generator.choice([1, 2, 7, 16, 16, 50]), generator.choice([0.1, 0.5, 0.9])
        offset = generator.randrange(MIB // BLOCK - count) * BLOCK
        piece = b"".join(bytes(BLOCK) if generator.random() < share else generator.randbytes(BLOCK)
                         for _ in range(count))
        log.client.pwrite(piece, offset)
        data[offset:offset + len(piece)] = piece
    used = sum(BLOCK for offset in range(0, MIB, BLOCK) if any(data[offset:offset + BLOCK]))
    assert (log.read(MIB), viola.node("r/db")["used"]) == (data, used)
    log.client.flush()
    viola.cut_power()
    assert (log.start().read(MIB), viola.node("r/db")["used"]) == (data, used)
    write_all(log.client, bytes(128 * MIB))
    assert log["live"] == 0 and log.scrub() == (0, 0)


def test_a_zero_request_without_holes_reserves_its_space_despite_compression(viola):
    log = Log(viola, 3, keys="compress = lz4", size="8M").create()
    log.client.zero(2 * MIB, 0, nbd.CMD_FLAG_NO_HOLE)
    assert viola.node("r/db")["stored"] >= 2 * MIB
    fill(log.client, 2 * MIB)
    assert error_of(log.client.zero, MIB, 512 * MIB, nbd.CMD_FLAG_NO_HOLE) == "ENOSPC"
    write_all(log.client, os.urandom(2 * MIB))
