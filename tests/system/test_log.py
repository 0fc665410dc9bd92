"""The log's logical disks: their data, their space, and the cleaner."""

import os

import nbd
import pytest

from support import GIB, KIB, MIB, eventually
from support.daemon import assert_fio_passes, error_of, extents
from support.log import BLOCK, Log, text
from support.model import exercise
from support.raid import noise, write_all

HOLE = nbd.STATE_HOLE | nbd.STATE_ZERO


def fill_up(client, step=64 * KIB):
    """Returns the data that it took."""
    data = bytearray()
    while (error := error_of(client.pwrite, piece := os.urandom(step), len(data))) is None:
        data += piece
    assert error == "ENOSPC"
    return data


@pytest.mark.slow
@pytest.mark.parametrize("count, parity, compress", [
    (1, 0, "none"), (2, 1, "lz4"), (3, 2, "none"), (5, 1, "zstd"), (16, 2, "none")])
def test_it_serves_any_request_and_keeps_the_data(viola, count, parity, compress):
    log = Log(viola, count, parity, f"compress = {compress}", size="8M").create()
    viola.ctl("create", "r/small", "1M")
    expected = exercise(viola.connect("all/small"), count)
    for end in (viola.kill, viola.stop):
        end()
        log.start()
        assert viola.connect("all/small").pread(MIB, 0) == expected
    assert log.scrub() == (0, 0)


def test_small_writes_read_nothing_and_reach_the_members_as_whole_stripes(viola):
    log = Log(viola, size="256M").create()
    data = log.fill(16 * MIB)
    reads, writes = log.counts("reads"), log.counts("writes")
    log.scatter(data, 2048)
    log.client.flush()
    assert log.counts("reads") == reads
    assert all(after - before < 100 for after, before in zip(log.counts("writes"), writes))
    assert log.read(len(data)) == data


def test_a_flush_costs_a_member_at_most_one_flush_and_is_rolled_forward(viola):
    log = Log(viola).create()
    data = log.fill(MIB)

    def write_and_flush():
        for block in range(5):
            data[block * BLOCK:(block + 1) * BLOCK] = piece = os.urandom(BLOCK)
            log.client.pwrite(piece, block * BLOCK)
            log.client.flush()

    # The engine's intents and the replay cost some more now and then.
    eventually(lambda: 0 < max(log.cost("flushes", write_and_flush)) <= 5)
    viola.cut_power()
    assert log.start().read(MIB) == data


@pytest.mark.slow
def test_a_full_log_refuses_new_data_and_does_everything_else(viola):
    log = Log(viola, 3, size="8M").create()
    data = fill_up(log.client)
    assert log["free"] < 65 * KIB and len(data) > 0.95 * log["capacity"]
    log.scatter(data, 4 * len(data) // BLOCK)
    assert log["cleaned"] > len(data) and log["write-amplification"] > 3
    assert error_of(log.client.pwrite, noise(MIB), 512 * MIB) == "ENOSPC"
    log.client.trim(2 * MIB, 0)
    data[:2 * MIB] = bytes(2 * MIB)
    log.client.pwrite(noise(MIB), 512 * MIB)
    viola.kill()
    assert log.start().read(len(data)) == data
    assert log.scrub() == (0, 0)


@pytest.mark.slow
def test_the_cleaner_leaves_cold_data_alone(viola):
    """Once the cold blocks are apart, overwrites of the hot ones hardly move any."""
    log = Log(viola, 3, size="16M").create()
    data = log.fill(int(log["capacity"] * 0.85) // BLOCK * BLOCK)
    blocks = len(data) // BLOCK
    log.scatter(data, blocks)
    before = log["cleaned"]
    log.scatter(data, blocks, seed=1)
    uniform = log["cleaned"] - before
    hot = data[:blocks // 20 * BLOCK]
    log.scatter(hot, 2 * blocks, seed=2)
    before = log["cleaned"]
    log.scatter(hot, blocks, seed=3)
    assert log["cleaned"] - before < uniform / 2
    assert log.read(len(data)) == hot + data[len(hot):]


def test_a_quota_limits_one_disk_and_lasts(viola):
    log = Log(viola).create()
    viola.ctl("create", "r/tenant", "1G", "quota=1M")
    tenant = viola.connect("all/tenant")
    assert len(fill_up(tenant, BLOCK)) == MIB // (BLOCK + 24) * BLOCK
    tenant.pwrite(noise(BLOCK), 0)
    log.fill(4 * MIB)
    viola.cut_power()
    log.start()
    assert error_of(viola.connect("all/tenant").pwrite, noise(BLOCK), 2 * MIB) == "ENOSPC"
    viola.ctl("quota", "r/tenant", "0")
    viola.connect("all/tenant").pwrite(noise(BLOCK), 2 * MIB)
    assert viola.node("r/tenant")["used"] == MIB // (BLOCK + 24) * BLOCK + BLOCK


@pytest.mark.parametrize("compress", ["lz4", "zstd"])
def test_compression_stores_more_than_the_capacity_and_noise_as_it_is(viola, compress):
    log = Log(viola, 3, keys=f"compress = {compress}", size="8M").create()
    log.fill(MIB)
    assert log["compression-ratio"] == 1
    data = text(log["capacity"] * 3 // 2 // BLOCK * BLOCK)
    write_all(log.client, data)
    assert 2 < log["compression-ratio"] < 4
    assert f"{log['compression-ratio']:.2f} compression-ratio" in viola.ctl("status").stdout
    log.keys = "compress = none"
    log.configure().ctl("apply")
    log.client.pwrite(data[:MIB], 0)
    assert viola.node("r/db")["stored"] > MIB + len(data) // 5
    assert log.restart_without(1).read(len(data)) == data


def test_trim_and_zero_make_holes_also_of_pending_blocks(viola):
    log = Log(viola).create()
    log.fill(MIB)
    log.client.pwrite(noise(BLOCK), 700 * MIB)
    assert extents(log.client, 0, GIB) == [
        (MIB, 0), (699 * MIB, HOLE), (BLOCK, 0), (324 * MIB - BLOCK, HOLE)]
    log.client.zero(BLOCK, 0, nbd.CMD_FLAG_NO_HOLE)
    log.client.trim(GIB - BLOCK, BLOCK)
    assert extents(log.client, 0, GIB) == [(BLOCK, 0), (GIB - BLOCK, HOLE)]
    assert viola.node("r/db")["used"] == BLOCK
    assert log.client.pread(BLOCK, 700 * MIB) == log.client.pread(BLOCK, 0) == bytes(BLOCK)


def test_disks_are_resized_and_deleted_and_their_space_returns(viola):
    log = Log(viola).create()
    viola.ctl("create", "r/v", "4M")
    viola.connect("all/v").pwrite(data := noise(4 * MIB), 0)
    assert "--force" in viola.ctl("resize", "r/v", "1M", expect=1).stderr
    viola.ctl("resize", "--force", "r/v", MIB + BLOCK)
    viola.ctl("resize", "r/v", "1E")
    client = viola.connect("all/v")
    assert client.get_size() == 2**60
    assert client.pread(4 * MIB, 0) == data[:MIB + BLOCK].ljust(4 * MIB, b"\0")
    client.pwrite(data[:BLOCK], 2**60 - BLOCK)
    assert "in use" in viola.ctl("delete", "r/v", expect=1).stderr
    viola.ctl("delete", "--force", "r/v")
    viola.ctl("create", "r/v", "4M")
    assert viola.connect("all/v").pread(4 * MIB, 0) == bytes(4 * MIB)
    log.wait()
    assert log["live"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("words, cause", [
    ("create r/db 1G", "taken"), ("create r/a@b 1G", "not a valid name"),
    ("create r/x 0", "above zero"), ("create r/x 2E", "at most 1 EiB"),
    ("delete r/absent", "no volume 'absent'"), ("delete r/db", "the config names"),
    ("evacuate r d0", "not one of its members"), ("evacuate r m0", "cannot do without"),
    ("fail r absent", "not one of its members")])
def test_a_wrong_command_says_why(viola, words, cause):
    Log(viola, 2, size="8M").create()
    answer = viola.ctl(*words.split(), expect=1).stderr
    assert cause in answer


@pytest.mark.parametrize("shape, cause", [
    ({"count": 2, "parity": 2}, "needs at least 3 children"), ({"parity": 3}, "parity"),
    ({"count": 33}, "32"), ({"keys": "compress = gzip"}, "none|lz4|zstd"),
    ({"keys": "volume = db 2G"}, "given twice"), ({"keys": "volume = x big"}, "big"),
    ({"keys": "buffer = 1000000"}, "multiple of 4K"),
    ({"parity": 0, "spares": 1}, "nothing to rebuild")])
def test_a_wrong_config_says_why(viola, shape, cause):
    assert cause in Log(viola, **shape).configure().ctl("check", expect=2).stderr


def test_small_children_are_refused(viola):
    log = Log(viola, size="3M")
    assert "too small" in log.configure().ctl("init", expect=1).stderr
    log.sizes = dict.fromkeys(log.on, "8M")
    for member in log.on:
        log.image(member).unlink()
    assert log.create()["state"] == "ok"


@pytest.mark.slow
def test_a_pool_on_a_logical_disk(viola):
    log = Log(viola, keys="compress = lz4\nvolume = under 24M\n[pool tank]\non = r/under\n"
              "volume = v 8M\n[export tank]\non = tank/*").create()
    viola.connect("tank/v").pwrite(data := text(8 * MIB), 0)
    viola.ctl("snapshot", "tank/v@before")
    assert_fio_passes(viola.fio("--bs=4k", "--size=8M", "--loops=3", export="tank/v"))
    viola.kill()
    log.unplug(2)
    log.start()
    assert viola.connect("tank/v@before").pread(8 * MIB, 0) == data
    assert log["state"] == "degraded"


def test_a_stripe_is_not_reused_under_a_read(viola):
    log = Log(viola, 3, keys="buffer = 512K", size="4000K").create()
    data = log.fill(256 * KIB)
    viola.stop()
    log.start()
    for member in log.on:
        if (offset := log.image(member).read_bytes().find(data[:BLOCK])) >= 0:
            viola.ctl("inject", f"m{member}", "delay", offset, BLOCK, "delay=3s")
            slow = f"m{member}"
    reader, block = viola.connect(), nbd.Buffer(BLOCK)
    cookie = reader.aio_pread(block, 0)
    eventually(lambda: viola.node(slow)["hits"])
    viola.ctl("clear", slow)
    for seed in range(1, 40):
        log.fill(len(data), seed)
    while not reader.aio_command_completed(cookie):
        reader.poll(-1)
    assert block.to_bytearray() == data[:BLOCK]


@pytest.mark.slow
def test_a_stripe_is_not_reused_while_a_power_cut_could_bring_it_back(viola):
    log = Log(viola, 3, keys="buffer = 512K", size="4000K").create()
    size = log["capacity"] * 9 // 10 // BLOCK * BLOCK
    data = log.fill(size)
    for seed in range(12):
        versions = [bytes(data)]
        for step in range(4 + seed):
            log.scatter(data, 64, 100 * seed + step)
            versions.append(bytes(data))
        assert seed < 4 or log["cleaned"]
        viola.cut_power()
        data = bytearray(log.start().read(size))
        for at in range(0, size, BLOCK):
            assert data[at:at + BLOCK] in (version[at:at + BLOCK] for version in versions)


@pytest.mark.parametrize("before, after", [("512K", "4M"), ("4M", "512K")])
def test_a_crashed_log_recovers_with_another_buffer(viola, before, after):
    log = Log(viola, keys=f"buffer = {before}")
    log.configure().ctl("init")
    client = viola.start().connect()
    data = noise(3 * MIB + 4 * KIB)
    write_all(client, data)
    viola.kill()
    (viola.folder / "run/running.json").unlink()
    log.keys = f"buffer = {after}"
    client = log.configure().start().connect()
    write_all(client, data, len(data))
    assert client.pread(2 * len(data), 0) == 2 * data
