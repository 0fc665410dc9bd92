"""What the I/O thread takes from the heap while it serves."""

import os

import pytest

from support import BUILD, IS_SANITIZED, KIB

DISKS = "".join(f"[disk {name}]\npath = {name}.img\nsize = 32M\n" for name in "abc")
STACKS = {
    "disk": "[slice top]\non = a\nsize = 8M",
    "checksum": "[checksum top]\non = a",
    "crypt": "[crypt top]\non = a\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000",
    "raid": "[raid top]\non = a b c\nlevel = 5",
    "pool": "[pool p]\non = a b\nvolume = v 8M\n[pass top]\non = p/v",
    "log": "[log l]\non = a b c\ncompress = zstd\nvolume = v 8M\n[pass top]\non = l/v",
    "cache": "[cache top]\non = a\nwith = b\nmode = write-back\ndestage-after = 600s",
    "track": "[track top]\non = a",
    "limit": "[queue q]\non = a\n[limit top]\non = q\niops = 100000",
}


@pytest.mark.skipif(IS_SANITIZED, reason="the sanitizers replace the allocator")
@pytest.mark.parametrize("stack", STACKS)
def test_a_request_allocates_nothing_of_its_own(viola, stack):
    """Checkpoints and first uses do allocate, but far less often than any kind of request comes."""
    counter, rounds, data = viola.folder / "allocations", 400, os.urandom(4 * KIB)
    counter.write_bytes(bytes(8))
    (viola.folder / "key").write_text("key")
    client = viola.start(f"{DISKS}{STACKS[stack]}\n[export e]\non = top", env={
        **os.environ, "LD_PRELOAD": BUILD / "tests/libcount-allocations.so",
        "ALLOCATION_COUNT": counter}).connect()
    before = int.from_bytes(counter.read_bytes(), "little")
    for offset in range(0, rounds * 2 * len(data), 2 * len(data)):
        client.pwrite(data, offset)
        client.flush()
        assert client.pread(len(data), offset) == data
        client.zero(len(data), offset + len(data))
    assert before and int.from_bytes(counter.read_bytes(), "little") - before < rounds // 2
