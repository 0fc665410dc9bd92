"""What the first write to a block of an array costs, and that its neighbours stay zeroes."""

import random

import pytest

from support import KIB, MIB, ROOT, frozen
from support.images import flip, offsets_of, pages_of
from support.raid import Array, noise, write_together

BLOCK = 4 * KIB
CHUNK = 16 * KIB
WRITTEN_BLOCKS = 2  # the table


def disk_costs(viola, action):
    """The bytes written, the bytes read and the flushes that an action costs all disks."""
    def counts():
        disks = [node["io"] for node in viola.status()["nodes"] if node["type"] == "disk"]
        return [sum(io[field] for io in disks)
                for field in ("bytes-written", "bytes-read", "flushes")]

    before = counts()
    action()
    return [after - earlier for after, earlier in zip(counts(), before)]


def write_blocks(client, offsets, seed=0):
    for start in range(0, len(offsets), 32):
        write_together(client, [(at, noise(BLOCK, at + seed)) for at in offsets[start:start + 32]])
    client.flush()


def on_used_disks(viola, level, **options):
    array = Array(viola, level, size="6M", **options)
    for member in array.sizes:
        array.image(member).write_bytes(bytes(MIB) + noise(4 * MIB, member) + bytes(MIB))
    return array.create()


@pytest.mark.parametrize("level, count, keys, beneath, holders", [
    ("1", 2, "", "pass", 2), ("1", 2, "", "checksum", 2), ("10", 4, "", "pass", 2),
    ("5", 4, "", "checksum", 2), ("5", 4, "journal = no", "pass", 2), ("5", 12, "", "pass", 2),
    ("6", 5, "", "pass", 3), ("6", 5, "journal = no", "checksum", 3),
])
def test_scattered_first_writes_cost_what_overwrites_do(viola, level, count, keys, beneath,
                                                        holders):
    array = Array(viola, level, count, keys, size="512M", chunk="256K", beneath=beneath).create()
    offsets = random.Random(1).sample(range(0, array["size"], BLOCK), 256)
    written, read, _ = disk_costs(viola, lambda: write_blocks(array.client, offsets))
    overwritten, _, _ = disk_costs(viola, lambda: write_blocks(array.client, offsets, 1))
    assert written < 1.5 * overwritten
    assert written < 2 * holders * len(offsets) * BLOCK
    assert read < len(offsets) * BLOCK / 4


def test_a_first_write_beside_other_data_costs_one_block_more_than_an_overwrite(viola):
    array = Array(viola, "5", keys="journal = no\nmetadata = fast")
    array.extra = "[disk fast]\npath = fast.img\nsize = 32M"
    array.create()
    costs = [sum(array.cost("bytes-written", lambda: array.client.pwrite(noise(BLOCK), offset)))
             for offset in (0, CHUNK, CHUNK)]
    assert costs == [2 * BLOCK, 3 * BLOCK, 2 * BLOCK]
    whole = array.cost("bytes-written", lambda: array.client.pwrite(noise(3 * CHUNK), 3 * CHUNK))
    assert whole == [CHUNK] * 4


def test_a_stream_of_flushed_writes_costs_few_more_flushes_than_its_overwrite(viola):
    array = Array(viola, "1", 2, chunk="64K").create()

    def append():
        for offset in range(0, 128 * BLOCK, BLOCK):
            array.client.pwrite(noise(BLOCK, offset), offset)
            array.client.flush()

    assert disk_costs(viola, append)[2] < 1.3 * 2 * 128
    assert array.read(128 * BLOCK) == b"".join(noise(BLOCK, i * BLOCK) for i in range(128))


@pytest.mark.parametrize("level", ["1", "3", "5", "6", "10", "chained"])
def test_unwritten_blocks_stay_zeroes_through_a_crash_a_rebuild_and_a_loss(viola, level):
    array = on_used_disks(viola, level, spares=1)
    chance, expected = random.Random(2), bytearray(MIB)

    def scatter():
        for _ in range(20):
            data = chance.randbytes(chance.choice([512, BLOCK, 3 * BLOCK, 2 * CHUNK]))
            offset = chance.randrange(0, MIB - len(data), 512)
            array.client.pwrite(data, offset)
            expected[offset:offset + len(data)] = data
        array.client.flush()

    scatter()
    viola.cut_power()
    assert array.start().read(MIB) == expected
    array.wait()
    viola.ctl("fail", "r", "m1")
    scatter()
    array.wait()
    assert array.scrub() == (0, 0, 0)
    assert array.restart_without(0).read(MIB) == expected
    scatter()
    assert array.read(MIB) == expected


def test_a_trimmed_stripe_does_not_show_its_old_blocks_beside_a_new_one(viola):
    array = Array(viola, "5").create()
    array.fill(3 * CHUNK)
    array.client.pwrite(noise(BLOCK), 3 * CHUNK)
    array.client.trim(6 * CHUNK, 0)
    write_blocks(array.client, [BLOCK, 4 * CHUNK])
    expected = bytearray(6 * CHUNK)
    for offset in (BLOCK, 4 * CHUNK):
        expected[offset:offset + BLOCK] = noise(BLOCK, offset)
    viola.cut_power()
    assert array.start().read(6 * CHUNK) == expected
    assert array.restart_without(1).read(6 * CHUNK) == expected


def test_wrong_parity_puts_nothing_into_the_unwritten_blocks_of_a_lost_member(viola):
    array = on_used_disks(viola, "4")
    write_blocks(array.client, [0, CHUNK + BLOCK])
    viola.stop()
    flip(array.image(2), offsets_of(array.image(2), noise(BLOCK, 0))[0])
    array.unplug(1)
    assert array.start().client.pread(2 * BLOCK, CHUNK) == bytes(BLOCK) + noise(BLOCK,
                                                                                CHUNK + BLOCK)


def test_a_stripe_whose_blocks_are_all_written_leaves_the_table(viola):
    array = Array(viola, "5").create()
    for offset in random.Random(3).sample(range(0, 3 * CHUNK, BLOCK), 12):
        array.client.pwrite(noise(BLOCK, offset), offset)
    viola.stop()
    assert pages_of(array.image(0), 0) and not pages_of(array.image(0), WRITTEN_BLOCKS)
    assert array.start().read(3 * CHUNK) == b"".join(noise(BLOCK, i * BLOCK) for i in range(12))


def test_a_write_fills_its_stripe_if_the_tables_have_no_room_to_spare(viola):
    array = on_used_disks(viola, "5", count=20)
    cost = array.cost("bytes-written", lambda: array.client.pwrite(noise(BLOCK), BLOCK))
    assert min(cost) >= CHUNK
    assert array.read(19 * CHUNK) == bytes(BLOCK) + noise(BLOCK) + bytes(19 * CHUNK - 2 * BLOCK)


def test_an_array_of_the_first_format_gains_and_then_keeps_that_release_out(viola):
    def version():
        with (viola.folder / "level-5-0.img").open("rb") as image:
            return image.read(60)[56]

    frozen.thaw(ROOT / "tests/compat/v1/images/raid.stopped.tar.xz", viola.folder)
    client = viola.start().connect("level-5")
    offsets = list(range(8 * MIB, 12 * MIB, 2 * CHUNK))
    assert client.pread(4 * MIB, 8 * MIB) == bytes(4 * MIB) and version() == 0
    written, _, _ = disk_costs(viola, lambda: write_blocks(client, offsets))
    assert written < 4 * len(offsets) * BLOCK and version() == 1
    viola.cut_power()
    assert viola.start().connect("level-5").pread(4 * MIB, 8 * MIB) == b"".join(
        noise(BLOCK, offset) + bytes(2 * CHUNK - BLOCK) for offset in offsets)
