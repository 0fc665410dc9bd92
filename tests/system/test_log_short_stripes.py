"""A small write and its flush make a short stripe, which leaves most members alone."""

import struct

import pytest

from support import eventually
from support.images import flip, offsets_of
from support.log import BLOCK, Log
from support.raid import noise


def commit(log, count, first=0):
    """Writes and flushes that many blocks, one at a time."""
    for block in range(first, first + count):
        log.client.pwrite(noise(BLOCK, block), block * BLOCK)
        log.client.flush()
    return b"".join(noise(BLOCK, block) for block in range(first + count))


def headers_of(log, block):
    """The members that have a header of the block's stripe, and the header's offset."""
    member = next(each for each in log.on if offsets_of(log.image(each), noise(BLOCK, block)))
    at = offsets_of(log.image(member), noise(BLOCK, block))[0] - BLOCK
    start = log.image(member).read_bytes()[at:at + struct.calcsize("8sIIQQQQ")]
    return [each for each in log.on if at in offsets_of(log.image(each), start)], at


@pytest.mark.parametrize("parity, written", [(0, 2), (1, 2), (2, 3)])
def test_a_short_stripe_takes_no_more_members_than_its_parity_needs(viola, parity, written):
    log = Log(viola, 5, parity).create()
    data = commit(log, 3)
    viola.cut_power()
    members, _ = headers_of(log, 2)
    assert len(members) == written
    log.unplug(*members[:parity])
    assert log.start().read(len(data)) == data


def test_stripes_overwrite_every_header_where_a_crash_may_have_left_some(viola):
    log = Log(viola).create()
    commit(log, 1)
    viola.cut_power()
    commit(log.start(), 1, first=1)
    assert headers_of(log, 1)[0] == log.on


def test_a_stripe_without_a_header_does_not_keep_later_ones_from_being_rebuilt(viola):
    log = Log(viola, spares=1).create()
    data = commit(log, 3)
    viola.stop()
    members, at = headers_of(log, 0)
    lost, survivor = headers_of(log, 1)[0]
    for member in members:
        flip(log.image(member), at)
    log.start().viola.ctl("fail", "r", f"m{lost}")
    eventually(lambda: log["rebuilt"] and log["survives"])
    log.wait()
    assert log.restart_without(lost, survivor).client.pread(2 * BLOCK, BLOCK) == data[BLOCK:]
