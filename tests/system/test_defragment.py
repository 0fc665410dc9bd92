"""Scattered data is put in order, which shows in the requests that a sequential read takes."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import KIB, MIB, eventually
from support.log import Log
from support.pool import config, dirty_ranges, fill, settle

BLOCK = 4 * KIB
SIZE = 4 * MIB
BLOCKS = SIZE // BLOCK


class Volume:
    """A client, and what it must read."""

    def __init__(self, viola, export, data=bytes(SIZE), disks=("a",), start=0):
        self.viola, self.export, self.disks, self.start = viola, export, disks, start
        self.data, self.random = bytearray(data), random.Random(export)
        self.reconnect()

    def reconnect(self):
        self.client = self.viola.connect(self.export)

    def write(self, offset, length):
        data = b"".join(self.random.randbytes(KIB) * 2 for _ in range(length // KIB // 2))
        self.data[offset:offset + length] = data
        self.client.pwrite(data, self.start + offset)

    def fill(self):
        self.write(0, SIZE)
        return self

    def scatter(self, count=BLOCKS):
        for block in self.random.sample(range(BLOCKS), count):
            self.write(block * BLOCK, BLOCK)
        return self

    def requests(self):
        """Checks the data, and returns the disks' read requests for each MiB of it."""
        before = counted(self.viola, self.disks, "reads")
        assert self.client.pread(SIZE, self.start) == self.data
        return (counted(self.viola, self.disks, "reads") - before) / (SIZE // MIB)


def counted(viola, disks, counter):
    return sum(viola.node(disk)["io"][counter] for disk in disks)


def moved(viola, node="tank"):
    viola.ctl("wait", node)
    return viola.node(node)["defragmented"]


def start_pool(viola, keys="defragment = yes", size="64M"):
    viola.start(config(f"volume = db 1P\n{keys}", {"a": size}))


def space(viola, *versions):
    return [(node["used"], node["shared"]) for node in map(viola.node, ("tank", *versions))]


def test_a_pool_orders_a_volume_and_keeps_its_sharing(viola):
    viola.start(config("volume = db 1G\ndefragment = yes", {"a": "64M"}))
    db = Volume(viola, "all/db").fill()
    assert moved(viola) == 0
    viola.ctl("snapshot", "tank/db@old")
    old = Volume(viola, "all/db@old", db.data)
    viola.configure(config("volume = db 1G", {"a": "64M"}))
    viola.ctl("apply")
    db.scatter(BLOCKS // 2)
    assert moved(viola) == 0 and db.requests() > 150

    def observe():
        return (space(viola, "tank/db", "tank/db@old"), viola.ctl("diff", "tank/db@old").stdout,
                dirty_ranges(viola.uri("all/db"), "old"))

    before = observe()
    for _ in range(2):
        viola.ctl("defragment", "tank")
        assert moved(viola) == SIZE
    assert db.requests() <= 2 and old.requests()
    assert observe() == before
    settle(viola)


def test_a_few_overwritten_blocks_move_nothing(viola):
    start_pool(viola)
    db = Volume(viola, "all/db").fill()
    viola.ctl("snapshot", "tank/db@old")
    db.scatter(24)
    assert moved(viola) == 0
    db.scatter(200)
    assert moved(viola) == SIZE


def test_clones_do_not_undo_each_others_order(viola):
    start_pool(viola)
    db = Volume(viola, "all/db").scatter()
    viola.ctl("snapshot", "tank/db@old")
    viola.ctl("clone", "tank/db@old", "tank/copy")
    copy = Volume(viola, "all/copy", db.data).scatter(8)
    assert moved(viola) == SIZE
    assert db.requests() < 8 and copy.requests() < 8

    ordered = db.requests()
    copy.scatter(BLOCKS * 9 // 10)
    total = moved(viola)
    assert db.requests() == ordered and copy.requests() < 64
    db.scatter(1)
    viola.ctl("defragment", "tank")
    assert moved(viola) == total
    settle(viola)


def test_a_pool_keeps_its_chunks_spread_over_its_children(viola):
    viola.start(config("volume = db 1G\nchunk = 64K\ndefragment = yes"))
    db = Volume(viola, "all/db", disks="ab").scatter()
    assert moved(viola) == SIZE and db.requests() == 16
    viola.ctl("defragment", "tank")
    assert moved(viola) == SIZE


def test_a_full_pool_is_left_alone_until_it_has_room(viola):
    start_pool(viola, "defragment = yes\nvolume = safe 8M reserve\nvolume = rest 1G", "32M")
    db = Volume(viola, "all/db").scatter()
    rest = viola.connect("all/rest")
    end = fill(rest)
    assert moved(viola) == 0 and "too little free space to defragment" in viola.log
    Volume(viola, "all/safe").fill()
    rest.trim(end, 0)
    assert moved(viola) == SIZE and db.requests() <= 4


DISKS = ("d0", "d1", "d2", "d3")
IN_ORDER = 20  # read requests for a MiB, of which a small log's short stripes cause about 10
POOL = "volume = tank\n[pool tank]\non = store/tank\nvolume = db 1G\n[export all]\non = tank/*"


def stack(keys="", size="32M", above="volume = db 1P\n[export all]\non = store/*"):
    disks = "".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n" for name in DISKS)
    return f"{disks}[log store]\non = {' '.join(DISKS)}\n{keys}\n{above}\n"


def write_interleaved(viola, count):
    parts = [Volume(viola, "all/db", disks=DISKS, start=i * SIZE) for i in range(count)]
    pieces = [(part, offset) for part in parts for offset in range(0, SIZE, 4 * BLOCK)]
    for part, offset in random.Random(0).sample(pieces, len(pieces)):
        part.write(offset, 4 * BLOCK)
    return parts


@pytest.mark.parametrize("compress", ["none", "lz4"])
def test_a_log_rewrites_a_scattered_disk_in_order(viola, compress):
    viola.start(stack(f"compress = {compress}"))
    db = Volume(viola, "all/db", disks=DISKS, start=100 * MIB * MIB).fill().scatter(24)
    assert moved(viola, "store") == 0

    # Blocks are copied as they are stored, whatever `compress` says by now.
    db.scatter(BLOCKS // 2)
    viola.configure(stack("compress = zstd\ndefragment = no")).ctl("apply")
    assert moved(viola, "store") == 0 and db.requests() > 100
    live = viola.node("store")["live"]
    for _ in range(2):
        viola.ctl("defragment", "store")
        assert moved(viola, "store") == SIZE
    assert viola.node("store")["live"] == live

    viola.cut_power()
    viola.start()
    db.reconnect()
    db.requests()
    assert db.requests() <= IN_ORDER


def test_a_nearly_full_log_is_put_in_order_with_the_cleaners_help(viola):
    viola.start(stack(size="16M"))
    count = viola.node("store")["capacity"] * 9 // 10 // SIZE
    parts = write_interleaved(viola, count)
    cleaned = viola.node("store")["cleaned"]
    assert moved(viola, "store") == count * SIZE and viola.node("store")["cleaned"] > cleaned
    assert all(part.requests() < 32 for part in parts)


def test_a_late_copy_does_not_replace_a_new_block_at_the_old_address(viola):
    """While the copies are being written, the log reuses the segment that they were read from."""
    log = Log(viola, 1, 0, "defragment = no", size="8M").create()

    def write(block):
        data = random.randbytes(BLOCK)
        log.client.pwrite(data, block * BLOCK)
        log.client.flush()
        return data

    old = {block: write(block) for block in reversed(range(32))}
    image = log.image(0).read_bytes()
    offsets = {block: image.index(data) for block, data in old.items()}
    # The copies go to a segment that has not been used yet.
    log.inject(0, "delay", str(max(offsets.values()) + 4 * BLOCK), str(MIB), "delay=2s")
    viola.ctl("defragment", "r")
    eventually(lambda: viola.node("m0")["hits"])
    viola.ctl("clear", "m0")

    log.client.trim(32 * BLOCK, 0)
    with log.image(0).open("rb", buffering=0) as file:
        for _ in range(4096):
            new = write(8)
            if os.pread(file.fileno(), BLOCK, offsets[8]) == new:
                break
        else:
            pytest.fail("the block never returned to its address")
    # The map takes the new block once its segment is full.
    for _ in range(16):
        write(1000)
    eventually(lambda: log["defragmented"])
    assert log.client.pread(BLOCK, 8 * BLOCK) == new


def test_a_degraded_log_moves_nothing(viola):
    viola.start(stack())
    viola.ctl("fail", "store", "d1")
    db = Volume(viola, "all/db", disks=DISKS).scatter()
    assert moved(viola, "store") == 0
    assert "until all members of 'store' are in sync" in viola.ctl(
        "defragment", "store", expect=1).stderr
    viola.ctl("accept", "store", "d1")
    eventually(lambda: moved(viola, "store") == SIZE)
    assert db.requests() <= IN_ORDER


def test_wait_ends_under_a_writer_whose_data_is_kept(viola):
    viola.start(stack(above=POOL))
    db = Volume(viola, "all/db", disks=DISKS).scatter()
    viola.ctl("snapshot", "tank/db@old")
    old = Volume(viola, "all/db@old", db.data, DISKS)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(moved, viola, "store")
        while not waiting.done():
            db.scatter(16)
        waiting.result()
    assert viola.node("tank")["defragmented"] and db.requests() and old.requests()
    settle(viola)


def test_the_default_stack_moves_each_block_once(viola):
    viola.start(stack(above=POOL))
    db = Volume(viola, "all/db", disks=DISKS).fill().scatter()
    in_log = moved(viola, "store")
    assert SIZE <= in_log < 2 * SIZE and moved(viola) == 0 and db.requests() <= IN_ORDER

    viola.ctl("snapshot", "tank/db@old")
    old = Volume(viola, "all/db@old", db.data, DISKS)
    for _ in range(64):
        db.scatter(16).client.flush()
    before = space(viola, "tank/db", "tank/db@old")
    # What the log still moves is the pool's journal.
    assert moved(viola, "store") < in_log + SIZE and moved(viola) == SIZE
    assert db.requests() <= IN_ORDER and old.requests()
    assert space(viola, "tank/db", "tank/db@old") == before


def sleeps(viola):
    """Whether the I/O thread stays asleep for longer than any timer of the job."""
    def switches():
        with open(f"/proc/{viola.process.pid}/status") as status:
            return [line for line in status if "ctxt_switches" in line]

    before = switches()
    time.sleep(1.5)
    return switches() == before


@pytest.mark.slow
def test_work_survives_a_crash_starts_by_itself_and_ends(viola):
    viola.start(stack(above=POOL.replace("1G", "1P")))
    in_pool = Volume(viola, "all/db", disks=DISKS, start=100 * MIB * MIB).scatter()
    in_log = Volume(viola, "all/db", disks=DISKS).fill().scatter()
    viola.kill()
    viola.start()
    in_pool.reconnect()
    in_log.reconnect()
    eventually(lambda: viola.node("store")["defragmented"] >= SIZE)
    eventually(lambda: in_pool.requests() <= IN_ORDER and in_log.requests() <= IN_ORDER)
    eventually(lambda: sleeps(viola))


@pytest.mark.slow
def test_only_cold_data_is_moved_under_a_slow_writer(viola):
    viola.start(stack())
    hot = Volume(viola, "all/db", disks=DISKS).scatter()
    assert moved(viola, "store") == SIZE
    hot.scatter()
    cold = Volume(viola, "all/db", disks=DISKS, start=64 * MIB).scatter()

    def is_in_order():
        hot.scatter(1)
        time.sleep(0.25)
        return cold.requests() <= IN_ORDER

    # A pass goes upward, so it has passed the hot region by then.
    eventually(is_in_order)
    assert hot.requests() > 200
    viola.ctl("wait", "store")
    assert hot.requests() <= IN_ORDER


def test_a_pools_moves_do_not_fill_the_log(viola):
    viola.start(stack(size="16M", above=POOL))
    for i in range(viola.node("tank")["free"] * 6 // 10 // SIZE):
        Volume(viola, "all/db", start=i * SIZE).scatter()
    assert moved(viola) >= 3 * SIZE and "80% full" not in viola.log


def test_moves_take_no_room_from_a_writer(viola):
    viola.start(stack(size="16M", above=POOL))
    count = viola.node("tank")["free"] * 3 // 4 // SIZE
    parts = write_interleaved(viola, count)
    free = viola.node("tank")["free"]

    viola.ctl("defragment", "tank")
    eventually(lambda: viola.node("tank")["defragmented"])
    # The pool's maps need some of the room.
    for offset in range(0, free - MIB // 2, 16 * BLOCK):
        parts[0].client.pwrite(b"x" * 16 * BLOCK, count * SIZE + offset)
    viola.ctl("wait", "store")
    assert all(part.requests() for part in parts)
