"""Seeded random requests at any byte, checked against an array."""

import random

import nbd

from .daemon import extents


def exercise(client, seed, rounds=150):
    """Returns what the export must now hold."""
    generator = random.Random(seed)
    size = client.get_size()
    model = bytearray(generator.randbytes(size))
    client.pwrite(bytes(model), 0)
    for _ in range(rounds):
        length = generator.randint(1, min(size, generator.choice([9, 5000, 300000])))
        offset = generator.choice([0, size - length, generator.randint(0, size - length)])
        span = slice(offset, offset + length)
        action = generator.choice(["write", "write", "zero", "trim", "extents", "read"])
        if action == "write":
            model[span] = generator.randbytes(length)
            client.pwrite(bytes(model[span]), offset)
        elif action == "zero":
            model[span] = bytes(length)
            client.zero(length, offset, generator.choice([0, nbd.CMD_FLAG_NO_HOLE]))
        elif action == "trim":
            client.trim(length, offset)
            model[span] = client.pread(length, offset)
        elif action == "extents":
            for piece, status in extents(client, offset, length):
                assert not status & nbd.STATE_ZERO or not any(model[offset:offset + piece])
                offset += piece
            assert offset == span.stop
        else:
            assert client.pread(length, offset) == model[span]
    assert client.pread(size, 0) == model
    return bytes(model)
