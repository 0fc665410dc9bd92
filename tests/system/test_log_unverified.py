"""A log decides on the blocks that a checksum beneath it could not verify after a power cut."""

import pytest

from support import MIB, eventually
from support.images import flip, offsets_of
from support.log import BLOCK, Log


def unverified(viola, member):
    return viola.ctl("unverified", f"m{member}").stdout


def put_in_doubt(viola, log, data, rots):
    """Leaves a block of a stripe that does not match its fingerprint, and returns its member. If
    that block rots, a block in unused space does not match either."""
    viola.stop()
    member, at = next((member, at) for member in log.on
                      for at in offsets_of(log.image(member), data[:BLOCK]))
    viola.start(f"[disk d{member}]\npath = d{member}.img\n[checksum m{member}]\non = d{member}\n"
                f"[export e]\non = m{member}")
    client = viola.connect()
    contents = client.pread(client.get_size(), 0)
    offset, unused = contents.index(data[:BLOCK]), len(contents) - MIB
    client.pwrite(b"x" * BLOCK, unused)
    client.pwrite(b"x" * BLOCK, offset)
    client.flush()
    # The power cut takes the fingerprint of the last write.
    client.pwrite(data[:BLOCK], offset)
    if rots:
        client.pwrite(b"y" * BLOCK, unused)
    viola.cut_power()
    if rots:
        flip(log.image(member), at)
    log.configure()
    return member


@pytest.mark.slow
@pytest.mark.parametrize("parity, rots", [(0, False), (1, False), (1, True)])
def test_a_listed_block_is_confirmed_or_repaired(viola, parity, rots):
    log = Log(viola, 3, parity, beneath="checksum").create()
    data = bytes(log.fill(MIB))
    member = put_in_doubt(viola, log, data, rots)
    log.start().wait()
    assert viola.node(f"m{member}")["unverified"] == 1 + rots and not unverified(viola, member)
    assert log["repaired"] == rots and offsets_of(log.image(member), data[:BLOCK])
    viola.ctl("health")


@pytest.mark.slow
def test_a_wrong_block_stays_listed_until_parity_can_restore_it(viola):
    log = Log(viola, 3, beneath="checksum").create()
    data = bytes(log.fill(MIB))
    member = put_in_doubt(viola, log, data, rots=True)
    log.unplug((member + 1) % 3)
    log.start().wait()
    assert unverified(viola, member).split()[1:] == [str(BLOCK)]
    log.plug((member + 1) % 3)
    viola.ctl("apply")
    eventually(lambda: log["state"] == "ok" and not unverified(viola, member))
    assert log.read(MIB) == data
