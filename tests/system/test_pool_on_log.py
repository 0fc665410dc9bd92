"""A pool on a logical disk of a log: its size, its free space, its flushes and its zeroes."""

import os
import random

import nbd
import pytest

from support import KIB, MIB, eventually
from support.daemon import error_of, extents
from support.log import BLOCK, text
from support.pool import DATA, fill, settle
from support.raid import write_all, write_together

CRYPT = "[crypt mid]\non = store/tank\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000\n"


def stack(disks=3, size="32M", log="", pool="volume = db 1G", between="", disk="tank"):
    """`between` is a section named `mid` that lies on the logical disk."""
    names = [f"d{index}" for index in range(disks)]
    return ("".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n" for name in names)
            + f"[log store]\non = {' '.join(names)}\nvolume = {disk}\n{log}\n{between}\n"
            f"[pool tank]\non = {'mid' if between else 'store/tank'}\n{pool}\n"
            "[export all]\non = tank/*\n")


def start(viola, **shape):
    (viola.folder / "key").write_bytes(random.Random(0).randbytes(64))
    return viola.start(stack(**shape)).connect("all/db")


def leak(viola):
    """What the log holds beyond the pool's blocks. The fixed part of the pool's store counts."""
    pool = viola.node("tank")
    return viola.node("store/tank")["used"] - pool["used"] - pool["metadata-used"]


def test_a_logical_disk_without_a_size_follows_the_log(viola):
    def grow(verb, **shape):
        before = viola.node("store/tank")["size"], viola.node("tank")["capacity"]
        viola.configure(stack(**shape)).ctl(verb)
        eventually(lambda: viola.node("store/tank")["size"] > before[0]
                   and viola.node("tank")["capacity"] > before[1])
        assert 0 <= viola.node("store/tank")["size"] - 8 * viola.node("store")["capacity"] < MIB

    viola.start(stack(disk="tank 16M"))
    client = viola.connect("all/db")
    client.pwrite(b"kept", 0)
    grow("apply")
    grow("init", disks=4)
    assert "grown" not in viola.ctl("apply").stdout
    grow("apply", disks=4, size="48M")

    size = viola.node("store/tank")["size"]
    viola.ctl("evacuate", "store", "d3")
    viola.ctl("wait", "store")
    viola.configure(stack(size="48M")).ctl("apply")
    viola.kill()
    assert viola.start().connect("all/db").pread(4, 0) == b"kept"
    assert viola.node("store/tank")["size"] == size


@pytest.mark.slow
@pytest.mark.parametrize("shape", [
    {}, {"log": "compress = lz4"}, {"disk": "tank 100G", "between": "[pass mid]\non = store/tank"},
    {"between": CRYPT}, {"between": CRYPT + "discard = yes"},
], ids=["plain", "compressed", "sized", "crypt", "crypt-discard"])
def test_a_pool_takes_what_it_calls_free_and_works_when_it_is_full(viola, shape):
    client = start(viola, size="24M", **shape)
    client.pwrite(DATA, 0)
    viola.ctl("snapshot", "tank/db@early")
    viola.ctl("create", "tank/other", "1G")
    pool, log = viola.node("tank"), viola.node("store")
    assert 0.98 * log["free"] < pool["free"] < log["free"] or shape.get("between") == CRYPT
    assert pool["capacity"] <= log["capacity"]
    taken = fill(client, MIB) - MIB
    # The last MiB, which `init` of a crypt has written, may have been trimmed only meanwhile.
    trimmed = MIB if "discard" in shape.get("between", "") else 0
    assert -0.03 * taken < taken - pool["free"] < 0.03 * taken + trimmed
    pool = viola.node("tank")
    assert pool["free"] == 0 and "100% full" in pool["warning"]
    problem, = viola.status()["problems"]
    assert "add a child to 'store'" in problem["fix"] and "violactl status tank" in problem["fix"]

    client.pwrite(DATA[::-1], MIB)
    client.flush()
    viola.cut_power()
    client = viola.start().connect("all/db")
    assert client.pread(2 * MIB, 0) == DATA + DATA[::-1]
    assert error_of(client.pwrite, DATA, 512 * MIB) == "ENOSPC"
    client.trim(2 * MIB, 2 * MIB)
    client.pwrite(DATA, 512 * MIB)
    viola.ctl("delete", "tank/db@early")
    viola.ctl("delete", "--force", "tank/db")
    assert settle(viola)["used"] == 0
    assert fill(viola.connect("all/other")) > 0.95 * taken


def test_the_figures_follow_what_another_logical_disk_takes(viola):
    client = start(viola, size="16M", log="volume = other 1G\n[export other]\non = store/other")
    write_all(client, os.urandom(4 * MIB))
    viola.ctl("snapshot", "tank/db@early")
    client.pwrite(DATA, 0)
    before = viola.node("tank")
    other = viola.connect("other")
    write_all(other, os.urandom(4 * MIB))
    after = viola.node("tank")
    for field in ("free", "capacity"):
        assert abs(before[field] - after[field] - 4 * MIB) < 256 * KIB
    assert "no space to reserve" in viola.ctl(
        "create", "tank/big", str(before["free"] - MIB), "reserve=yes", expect=1).stderr

    fill(other)
    eventually(lambda: "tank: it is 8" in viola.log or "tank: it is 9" in viola.log)
    assert viola.node("tank")["free"] == 0
    client.flush()
    viola.cut_power()
    viola.start().ctl("delete", "tank/db@early")
    settle(viola)
    viola.connect("all/db").pwrite(DATA[:256 * KIB], 64 * MIB)


def test_overwrites_that_compress_worse_leave_room_for_the_pool(viola):
    client = start(viola, size="16M", log="compress = lz4")
    capacity = viola.node("tank")["capacity"]
    packed, end = text(MIB), 0
    while not (error := error_of(client.pwrite, packed, end)):
        end += MIB
    assert error == "ENOSPC" and end > 2 * capacity
    client.pwrite(packed, 0)
    viola.ctl("create", "tank/other", "1G")
    assert fill(client) < end
    client.flush()
    viola.cut_power()
    client = viola.start().connect("all/db")
    assert client.pread(MIB, end - MIB) == packed
    viola.ctl("snapshot", "tank/db@full")
    viola.ctl("delete", "tank/db@full")
    viola.ctl("delete", "--force", "tank/db")
    settle(viola)
    assert fill(viola.connect("all/other")) > 0.7 * capacity


def test_a_reservation_holds_when_its_data_stops_compressing(viola):
    client = start(viola, size="16M", log="compress = lz4",
                   pool="volume = db 1G\nvolume = kept 6M reserve")
    kept = viola.connect("all/kept")
    write_all(kept, text(4 * MIB))
    write_all(client, text(8 * MIB))
    fill(client, 8 * MIB)
    fill(client)
    write_all(kept, os.urandom(6 * MIB))
    kept.flush()


@pytest.mark.parametrize("second", ["", " store/more"], ids=["one-disk", "two-disks"])
def test_a_reservation_holds_against_the_other_users_of_the_log(viola, second):
    viola.start(stack(log="volume = more\nvolume = other 1G\n[export other]\non = store/other",
                      pool="volume = db 1G\nvolume = kept 16M reserve")
                .replace("on = store/tank", "on = store/tank" + second))
    log, pool = viola.node("store"), viola.node("tank")
    assert log["reserved"] > 16 * MIB and 0.98 * log["free"] < pool["free"] < log["free"]
    other, kept = viola.connect("other"), viola.connect("all/kept")
    end = fill(other)
    write_all(kept, os.urandom(16 * MIB))
    kept.trim(8 * MIB, 0)
    eventually(lambda: viola.node("store")["reserved"] > 8 * MIB)
    end = fill(other, end)
    viola.kill()
    viola.start()
    fill(viola.connect("other"), end)
    fill(viola.connect("all/db"))
    kept = viola.connect("all/kept")
    write_all(kept, os.urandom(16 * MIB))
    kept.flush()


def test_the_log_shrinks_only_as_far_as_the_pool_can_spare(viola):
    client = start(viola, disks=4, pool="volume = db 1G\nvolume = kept 40M reserve")
    data = os.urandom(12 * MIB)
    write_all(client, data)
    assert "what is reserved" in viola.ctl("evacuate", "store", "d3", expect=1).stderr
    viola.ctl("resize", "--force", "tank/kept", "16M")
    before = viola.node("store")["capacity"], viola.node("tank")["free"]
    viola.ctl("evacuate", "store", "d3")
    lost, free = before[0] - viola.node("store")["capacity"], viola.node("tank")["free"]
    assert lost > 16 * MIB and abs(before[1] - free - lost) < MIB
    assert abs(fill(client, len(data)) - len(data) - free) < MIB
    write_all(viola.connect("all/kept"), os.urandom(16 * MIB))
    viola.ctl("wait", "store")
    assert viola.node("store")["to-reshape"] == 0 and client.pread(MIB, 0) == data[:MIB]


@pytest.mark.parametrize("end", ["kill", "cut_power"])
def test_freed_space_reaches_the_log_even_after_a_crash(viola, end):
    client = start(viola, pool="volume = db 1G\nvolume = other 1G")
    other = viola.connect("all/other")
    client.pwrite(DATA, 0)
    fixed = leak(viola)
    write_all(client, os.urandom(12 * MIB))
    client.trim(4 * MIB, 0)
    eventually(lambda: leak(viola) <= fixed)

    # These trims leave the journal at a checkpoint, and the last write may never get into it.
    client.trim(8 * MIB, 4 * MIB)
    checkpoints = viola.node("tank")["store"]["checkpoints"]
    while viola.node("tank")["store"]["checkpoints"] < checkpoints + 2:
        other.pwrite(DATA[:BLOCK], random.randrange(256 * KIB) * BLOCK, nbd.CMD_FLAG_FUA)
    write_all(other, os.urandom(4 * MIB))
    getattr(viola, end)()
    viola.start()
    eventually(lambda: leak(viola) <= fixed)


def test_the_pool_stays_near_the_start_of_the_logical_disk(viola):
    """Its own allocator would wander over all of it, and make the log's map sparse."""
    client = start(viola)
    generator = random.Random(1)
    for _ in range(24):
        client.trim(8 * MIB, 0)
        write_all(client, DATA * 4)
        write_together(client, [(block * BLOCK, DATA[:BLOCK])
                                for block in generator.sample(range(1024, 2048), 64)])
    viola.stop()
    viola.start(stack().partition("[pool")[0] + "[export raw]\non = store/tank\n")
    raw = viola.connect("raw")
    assert extents(raw, 72 * MIB, raw.get_size() - 72 * MIB) == [
        (raw.get_size() - 72 * MIB, nbd.STATE_HOLE | nbd.STATE_ZERO)]


@pytest.mark.parametrize("between", ["", CRYPT], ids=["plain", "crypt"])
def test_a_write_and_a_flush_cost_a_member_at_most_one_flush(viola, between):
    client = start(viola, disks=4, size="1G", between=between)

    def flushes():
        return [node["io"]["flushes"] for node in viola.status()["nodes"]
                if node["type"] in ("disk", "log")]

    def write_and_flush(offsets):
        """Timers add flushes, and more of them on a slow machine. So this gives the least cost."""
        costs = []
        for offset in offsets:
            before = flushes()
            client.pwrite(DATA[offset:offset + 8 * KIB], offset)
            client.flush()
            costs.append(max(after - earlier for after, earlier in zip(flushes(), before)))
        return min(costs)

    offsets = range(0, MIB, 128 * KIB)
    assert write_and_flush(offsets) == 1
    assert write_and_flush(offsets) == 1
    viola.ctl("snapshot", "tank/db@before")
    assert write_and_flush(offsets) == 1
    viola.cut_power()
    client = viola.start().connect("all/db")
    assert all(client.pread(8 * KIB, at) == DATA[at:at + 8 * KIB] for at in offsets)


def test_zeroes_take_no_space_in_the_pool(viola):
    client = start(viola)
    write_all(client, DATA * 2)
    viola.ctl("snapshot", "tank/db@data")
    before = viola.node("tank")
    write_all(client, bytes(64 * MIB))
    assert viola.node("tank")["used"] == before["used"]
    assert before["free"] - viola.node("tank")["free"] < MIB
    mixed = b"".join(DATA[:BLOCK] if block % 3 else bytes(BLOCK) for block in range(48))
    client.pwrite(mixed, 0)
    assert viola.node("tank")["used"] == before["used"] + 32 * BLOCK
    assert client.pread(2 * MIB, 0) == mixed.ljust(2 * MIB, b"\0")
    assert viola.connect("all/db@data").pread(MIB, MIB) == DATA
    client.zero(4 * MIB, 8 * MIB, nbd.CMD_FLAG_NO_HOLE)
    assert before["free"] - viola.node("tank")["free"] >= 4 * MIB
