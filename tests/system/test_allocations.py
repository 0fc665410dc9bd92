"""What the I/O thread takes from the heap while it serves."""

import os

import pytest

from support import BUILD, KIB
from support.stacks import DISKS, STACKS


@pytest.mark.unsanitized("the sanitizers replace the allocator")
@pytest.mark.parametrize("stack", STACKS)
def test_a_request_allocates_nothing(viola, stack):
    """The first write is left out: with it a write-back cache records its lien."""
    counter, rounds, data = viola.folder / "allocations", 400, os.urandom(4 * KIB)
    counter.write_bytes(bytes(8))
    (viola.folder / "key").write_text("key")
    client = viola.start(f"{DISKS}{STACKS[stack]}\n[export e]\non = top", env={
        **os.environ, "LD_PRELOAD": BUILD / "tests/libcount-allocations.so",
        "ALLOCATION_COUNT": counter}).connect()
    client.pwrite(data, 0)
    client.flush()
    before = int.from_bytes(counter.read_bytes(), "little")
    for offset in range(0, rounds * 2 * len(data), 2 * len(data)):
        client.pwrite(data, offset)
        client.flush()
        assert client.pread(len(data), offset) == data
        client.zero(len(data), offset + len(data))
    assert before and int.from_bytes(counter.read_bytes(), "little") == before
