"""cache on the real daemon."""

import os
import random
import shutil

import nbd
import pytest

from support import KIB, MIB, eventually
from support.daemon import assert_fio_passes, error_of, extents
from support.images import digests, overwrite
from support.model import exercise

BLOCK = 4 * KIB
SLOW = "[disk d]\npath = d.img\nsize = 64M\n[fault slow]\non = d\n"
FAST = "[disk f]\npath = f.img\nsize = 12M\n[fault fast]\non = f\n"
SPARE = "[disk new]\npath = new.img\nsize = 64M\n"
PLAIN = SLOW + "[export e]\non = slow\n"


def cached(keys):
    nodes = FAST if "with" in keys else ""
    return SLOW + nodes + f"[cache c]\non = slow\n{keys}\n[export e]\non = c\n"


RAM = cached("size = 8M")
THROUGH = cached("with = fast")
BACK = cached("with = fast\nmode = write-back\ndestage-after = 3600s")
EAGER = cached("with = fast\nmode = write-back\ndestage-after = 10ms")


def io(viola, node, counter):
    return viola.node(node)["io"][counter]


def child_has(viola, offset, data):
    with (viola.folder / "d.img").open("rb") as file:
        return os.pread(file.fileno(), len(data), offset) == data


def misses_of(viola, blocks):
    """Reads them in a random order."""
    client, before = viola.connect(), viola.node("c")["misses"]
    for block in random.Random(1).sample(blocks, len(blocks)):
        client.aio_pread(nbd.Buffer(BLOCK), block * BLOCK)
        while client.aio_in_flight() > 15:
            client.poll(-1)
    while client.aio_in_flight():
        client.poll(-1)
    return viola.node("c")["misses"] - before


def dirty(viola):
    client = viola.start(BACK).connect()
    client.pwrite(b"old!", 0)
    viola.ctl("drain", "c")
    client.pwrite(b"mark", 0)
    client.flush()
    assert viola.node("c")["dirty"] == BLOCK and child_has(viola, 0, b"old!")
    return client


def stop_dirty(viola):
    """A stop drains the cache, unless the child refuses the data."""
    dirty(viola)
    viola.ctl("inject", "slow", "write-error")
    viola.stop()


def warm(viola, text=BACK):
    viola.start(text).connect().pwrite(b"mark", 5 * BLOCK)
    viola.ctl("drain", "c")
    assert misses_of(viola, [5]) == 0
    return viola.connect()


def assert_refused(viola, cause):
    assert viola.export()["state"] not in ("ok", "degraded")
    assert cause in viola.ctl("status", expect=None).stdout
    with pytest.raises(nbd.Error):
        viola.connect()


@pytest.mark.parametrize("text", [RAM, THROUGH, BACK, EAGER],
                         ids=["ram", "through", "back", "eager"])
def test_any_request_gives_the_right_data(viola, text):
    text = text.replace("64M", "20000123")
    expected = exercise(viola.start(text).connect(), 1, 300)
    viola.ctl("drain", "c")
    assert viola.node("c")["dirty"] == 0 and child_has(viola, 0, expected)


def test_it_comes_drains_and_goes_under_verified_load(viola):
    load = viola.start(PLAIN).fio("--time_based", "--runtime=4", "--bsrange=512-64k", "--size=24M")
    eventually(lambda: viola.export()["clients"])
    shapes, rounds = [RAM, BACK, PLAIN, RAM, PLAIN, EAGER, THROUGH, BACK, RAM], 0
    while load.poll() is None or rounds < len(shapes):
        text = shapes[rounds % len(shapes)]
        viola.configure(text).ctl("init")
        if text == BACK and load.poll() is None:
            eventually(lambda: viola.node("c")["destaged"] or load.poll() is not None)
            viola.ctl("drain", "c")
        rounds += 1
    assert_fio_passes(load)


def test_write_back_leaves_the_child_alone_and_destages_in_merged_runs(viola):
    client = viola.start(BACK).connect()
    client.flush()
    before = viola.node("slow")["io"]
    data = random.Random(1).randbytes(MIB)
    for block in random.Random(2).sample(range(256), 256):
        client.pwrite(data[block * BLOCK:][:BLOCK], MIB + block * BLOCK, nbd.CMD_FLAG_FUA)
    assert viola.node("slow")["io"] == before
    assert extents(client, 0, 4 * MIB) == [(MIB, 3), (MIB, 0), (2 * MIB, 3)]
    viola.ctl("drain", "c")
    assert io(viola, "slow", "writes") - before["writes"] <= 2 and child_has(viola, MIB, data)


def test_half_dirty_stripes_are_destaged_whole(viola):
    disks = "".join(f"[disk {name}]\npath = {name}.img\nsize = 32M\n" for name in "wxyz")
    viola.start(disks + "[raid slow]\non = w x y z\nlevel = 5\nchunk = 64K\n"
                + BACK[len(SLOW):]).ctl("wait", "slow")
    client, stripe = viola.connect(), 192 * KIB
    for offset in range(5 * stripe, 6 * stripe, 2 * BLOCK):
        client.pwrite(b"x" * BLOCK, offset)
    before = io(viola, "slow", "writes")
    viola.ctl("drain", "c")
    assert (io(viola, "slow", "writes") - before, viola.node("c")["destaged"]) == (1, stripe)


def test_dirty_data_goes_to_the_child_by_itself_and_frees_it(viola):
    viola.start(EAGER).connect().pwrite(b"mark", 0)
    eventually(lambda: child_has(viola, 0, b"mark") and not viola.node("c")["dirty"])
    viola.stop()
    assert viola.configure(PLAIN).start().connect().pread(4, 0) == b"mark"


@pytest.mark.parametrize("text", [RAM, THROUGH], ids=["ram", "through"])
def test_a_scan_spares_the_hot_set_which_a_new_one_replaces(viola, text):
    slots = viola.start(text).node("c")["capacity"] // BLOCK
    hot = range(0, slots * 7 * 7 // 10, 7)
    assert [misses_of(viola, hot) for _ in range(2)] == [len(hot), 0]
    misses_of(viola, [block for block in range(16384) if block % 7])
    assert misses_of(viola, hot) < len(hot) / 10
    newer = range(3, slots * 7 * 6 // 10, 7)
    assert any(misses_of(viola, newer) < len(newer) / 10 for _ in range(12))


def test_large_sequential_io_passes_by_but_a_log_does_not(viola):
    client = viola.start(BACK).connect()
    for offset in range(0, 32 * MIB, MIB):
        client.pwrite(b"x" * MIB, offset)
    for offset in range(32 * MIB, 64 * MIB, MIB):
        client.pread(MIB, offset)
    assert viola.node("c")["sequential"] >= 56 * MIB and io(viola, "f", "bytes-written") < 12 * MIB
    before = viola.node("c")["sequential"]
    for offset in range(0, 6 * MIB, 16 * KIB):
        client.pwrite(b"y" * 16 * KIB, offset)
    assert viola.node("c")["sequential"] == before


def test_ram_reads_ahead_of_a_sequential_reader_and_on_request(viola):
    client = viola.start(RAM).connect()
    for block in range(2048):
        client.pread(BLOCK, block * BLOCK)
    assert io(viola, "slow", "reads") < 100
    client.cache(MIB, 40 * MIB)
    assert misses_of(viola, range(10240, 10496)) == 0


@pytest.mark.parametrize("end, misses", [("kill", 0), ("cut_power", 500)])
def test_dirty_data_survives_any_crash_and_clean_data_all_but_a_power_cut(viola, end, misses):
    dirty(viola)
    viola.ctl("restart")
    misses_of(viola, range(100, 600))
    getattr(viola, end)()
    assert viola.start().connect().pread(4, 0) == b"mark" and viola.node("c")["dirty"] == BLOCK
    assert misses_of(viola, range(100, 600)) == misses


@pytest.mark.parametrize("mishap", ["missing", "blank", "foreign"])
def test_a_lost_dirty_cache_is_refused_and_never_made_anew(viola, new_daemon, mishap):
    stop_dirty(viola)
    fast, kept = viola.folder / "f.img", viola.folder / "kept"
    shutil.copy(fast, kept)
    if mishap == "missing":
        fast.rename(kept)
    elif mishap == "blank":
        overwrite(fast, 0, bytes(12 * MIB))
    else:
        other = new_daemon()
        other.configure(BACK).ctl("init")
        overwrite(fast, 0, (other.folder / "f.img").read_bytes())
    before = digests(viola.folder)
    viola.ctl("init", expect=1)
    assert_refused(viola.start(), "lacks data that the cache 'c' holds")
    viola.ctl("init", expect=1)
    viola.stop()
    assert before.items() <= digests(viola.folder).items()
    kept.rename(fast) if mishap == "missing" else overwrite(fast, 0, kept.read_bytes())
    assert viola.start().connect().pread(4, 0) == b"mark"


@pytest.mark.parametrize("text", [PLAIN, RAM, PLAIN.replace("on = slow", "on = d").replace(
    "[fault slow]\non = d\n", "")], ids=["plain", "ram", "disk"])
def test_a_config_that_drops_a_dirty_cache_while_down_is_refused(viola, text):
    dirty(viola)
    viola.cut_power()
    assert_refused(viola.configure(text).start(), "lacks data that the cache 'c' holds")
    viola.stop()
    assert viola.configure(BACK).start().connect().pread(4, 0) == b"mark"


def test_dirty_data_that_was_given_up_never_comes_back(viola):
    stop_dirty(viola)
    viola.configure(PLAIN).start().ctl("accept", "d")
    viola.connect().pwrite(b"new!", 0)
    viola.stop()
    assert_refused(viola.configure(BACK).start(), "discards that data")
    viola.ctl("accept", "c")
    assert viola.connect().pread(4, 0) == b"new!" and viola.node("c")["dirty"] == 0


def test_a_dirty_cache_opens_on_a_new_host(viola):
    stop_dirty(viola)
    shutil.rmtree(viola.folder / "state")
    assert viola.start().connect().pread(4, 0) == b"mark"


def test_dirty_data_is_not_written_to_a_changed_child_without_a_word(viola):
    stop_dirty(viola)
    overwrite(viola.folder / "d.img", MIB, b"another program")
    assert_refused(viola.start(), "has been changed without this cache")
    viola.ctl("accept", "c")
    assert viola.connect().pread(4, 0) == b"mark"


@pytest.mark.parametrize("way", ["apply", "restart", "missing"])
def test_a_clean_cache_is_discarded_once_the_child_was_served_without_it(viola, way):
    warm(viola)
    if way == "apply":
        viola.configure(PLAIN).ctl("apply")
    elif way == "restart":
        viola.stop()
        viola.configure(PLAIN).start()
    else:
        viola.stop()
        (viola.folder / "f.img").rename(viola.folder / "kept")
        assert viola.start().node("c")["bypassed"]
        (viola.folder / "kept").rename(viola.folder / "f.img")
    viola.connect().pwrite(b"new!", 5 * BLOCK)
    viola.stop()
    assert viola.configure(BACK).start().connect().pread(4, 5 * BLOCK) == b"new!"


@pytest.mark.parametrize("text", [THROUGH, BACK], ids=["through", "back"])
@pytest.mark.parametrize("kind", ["error", "write-error", "loss"])
def test_a_fast_node_that_fails_while_clean_is_bypassed(viola, text, kind):
    client = warm(viola, text)
    viola.ctl("inject", "fast", kind)
    if kind == "error":
        assert client.pread(4, 5 * BLOCK) == b"mark"
    client.pwrite(b"new!", 5 * BLOCK)
    client.flush()
    assert client.pread(4, 5 * BLOCK) == b"new!" and child_has(viola, 5 * BLOCK, b"new!")
    eventually(lambda: viola.node("c")["bypassed"])
    viola.ctl("apply")
    assert viola.node("c")["state"] == "degraded" and client.pread(4, 5 * BLOCK) == b"new!"
    viola.ctl("clear", "fast")
    viola.ctl("apply")
    assert viola.node("c")["state"] == "ok" and client.pread(4, 5 * BLOCK) == b"new!"


def test_a_bypassed_cache_serves_across_restarts_until_it_gets_a_new_fast_node(viola):
    warm(viola)
    viola.stop()
    (viola.folder / "f.img").unlink()
    viola.start().ctl("apply")
    viola.cut_power()
    client = viola.start().connect()
    assert viola.node("c")["bypassed"] and client.pread(4, 5 * BLOCK) == b"mark"
    viola.ctl("init")
    assert viola.node("c")["state"] == "ok" and client.pread(4, 5 * BLOCK) == b"mark"


def test_slots_that_a_failed_flush_has_lost_are_not_destaged(viola):
    client = viola.start(PLAIN).connect()
    client.pwrite(b"old!", MIB)
    viola.configure(BACK.replace(FAST, "[forgetful fast]\n")).ctl("init")
    client.pwrite(b"safe", 0, nbd.CMD_FLAG_FUA)
    client.pwrite(b"lost", MIB)
    viola.ctl("forget", "fast")
    assert error_of(client.flush) == "EIO"
    viola.ctl("drain", "c", expect=1)
    assert child_has(viola, 0, b"safe") and child_has(viola, MIB, b"old!")
    assert error_of(client.pread, 4, MIB) == error_of(client.flush) == "EIO"
    viola.kill()


def test_dirty_data_is_rescued_from_a_fast_node_that_can_still_be_read(viola):
    client = dirty(viola)
    viola.ctl("inject", "fast", "write-error")
    client.pwrite(b"more", MIB)
    eventually(lambda: viola.node("c")["bypassed"])
    assert child_has(viola, 0, b"mark")
    client.pwrite(b"new!", 0)
    client.flush()
    viola.cut_power()
    assert viola.start().connect().pread(4, 0) == b"new!"


@pytest.mark.parametrize("node", ["fast", "slow"])
def test_what_cannot_be_drained_keeps_the_cache_in_and_is_never_stale(viola, node):
    client = dirty(viola)
    viola.ctl("inject", node, "error")
    assert "cannot write all its dirty data" in viola.ctl("drain", "c", expect=1).stderr
    viola.configure(PLAIN).ctl("apply", expect=1)
    assert error_of(client.pread, 4, 0) == ("EIO" if node == "fast" else None)
    assert viola.node("c")["state"] == "degraded"
    viola.ctl("clear", node)
    viola.ctl("apply")
    assert client.pread(4, 0) == b"mark"


def test_a_bad_block_of_the_child_keeps_only_itself_dirty(viola):
    viola.start(BACK).connect().pwrite(b"x" * 64 * BLOCK, 0)
    viola.ctl("inject", "slow", "write-error", f"offset={9 * BLOCK}", "length=1")
    viola.ctl("drain", "c", expect=1)
    assert viola.node("c")["dirty"] == BLOCK and child_has(viola, 10 * BLOCK, b"x" * 54 * BLOCK)


def dirty_over_a_move(viola):
    dirty(viola)
    viola.configure(BACK.replace("on = slow", "on = m") + SPARE + "[move m]\non = slow new")
    viola.ctl("init")
    viola.ctl("wait", "m")


def test_the_child_of_a_dirty_cache_can_be_moved(viola):
    dirty_over_a_move(viola)
    viola.configure(BACK.replace("on = slow", "on = new") + SPARE).ctl("apply")
    viola.connect().pwrite(b"more", BLOCK, nbd.CMD_FLAG_FUA)
    viola.cut_power()
    assert_refused(viola.configure(SPARE + "[export e]\non = new").start(), "lacks data")
    viola.stop()
    client = viola.configure(BACK.replace("on = slow", "on = new") + SPARE).start().connect()
    assert (client.pread(4, 0), client.pread(4, BLOCK)) == (b"mark", b"more")


def test_the_twin_of_a_child_lacks_the_dirty_data_too(viola):
    dirty_over_a_move(viola)
    viola.cut_power()
    for nodes, top in (("", "new"), ("[cache r]\non = new\nsize = 1M\n", "r"), ("", "new")):
        viola.configure(SPARE + nodes + f"[export e]\non = {top}")
        assert_refused(viola.start(), "lacks data")
        viola.stop()
    viola.configure(BACK.replace("on = slow", "on = new") + SPARE).start()
    assert viola.connect().pread(4, 0) == b"mark"


def test_a_move_comes_above_a_cache_only_once_that_is_drained(viola):
    dirty_over_a_move(viola)
    viola.cut_power()
    before = viola.config.read_text()
    traded = BACK.replace("on = c", "on = m") + SPARE + "[move m]\non = c new"
    assert_refused(viola.configure(traded).start(), "is now above it")
    viola.cut_power()
    viola.config.write_text(before)
    viola.start().configure(traded).ctl("apply")
    viola.ctl("wait", "m")
    viola.configure(SPARE + "[export e]\non = new").ctl("apply")
    assert viola.connect().pread(4, 0) == b"mark"


def test_one_caches_failure_leaves_the_dirty_data_of_one_beneath(viola):
    upper = ("[disk g]\npath = g.img\nsize = 8M\n[fault top]\non = g\n"
             "[cache u]\non = c\nwith = top\n")
    client = viola.start(BACK.replace("on = c", "on = u") + upper).connect()
    viola.ctl("inject", "top", "error")
    client.pwrite(b"mark", 0, nbd.CMD_FLAG_FUA)
    eventually(lambda: viola.node("u")["bypassed"])
    viola.cut_power()
    assert viola.start().connect().pread(4, 0) == b"mark"


def test_a_cache_that_leaves_from_beneath_another_comes_back_cold(viola):
    both = BACK.replace("on = c", "on = r") + "[cache r]\non = c\nsize = 1M\n"
    client = warm(viola, both)
    viola.configure(PLAIN.replace("on = slow", "on = r") + "[cache r]\non = slow\nsize = 1M\n")
    viola.ctl("apply")
    client.pwrite(b"new!", 5 * BLOCK)
    viola.stop()
    assert viola.configure(both).start().connect().pread(4, 5 * BLOCK) == b"new!"


POOL = ("[disk d]\npath = d.img\nsize = 64M\n[pool tank]\non = d\nvolume = db 16M\n"
        "[export all]\non = tank/*\n")
ON_VOLUME = POOL + BACK[len(SLOW):].replace("on = slow", "on = tank/db")


def test_a_wildcard_does_not_serve_around_a_cache(viola):
    viola.start(ON_VOLUME).connect().pwrite(b"mark", 5 * BLOCK, nbd.CMD_FLAG_FUA)
    viola.cut_power()
    with pytest.raises(nbd.Error):
        viola.configure(POOL).start().connect("all/db")
    for text in (ON_VOLUME, POOL):
        viola.configure(text).ctl("apply")
    client = viola.connect("all/db")
    assert client.pread(4, 5 * BLOCK) == b"mark"
    client.pwrite(b"new!", 5 * BLOCK)
    viola.stop()
    assert viola.configure(ON_VOLUME).start().connect().pread(4, 5 * BLOCK) == b"new!"


def test_a_rollback_takes_back_dirty_data_too(viola):
    viola.start(ON_VOLUME).connect().pwrite(b"kept", 0)
    viola.ctl("drain", "c")
    viola.ctl("snapshot", "tank/db@then")
    viola.connect().pwrite(b"gone", 5 * BLOCK)
    eventually(lambda: not viola.export()["clients"])
    viola.ctl("rollback", "tank/db@then")
    eventually(lambda: viola.export()["state"] == "ok")
    assert viola.connect().pread(6 * BLOCK, 0).rstrip(b"\0") == b"kept"


def test_dirty_data_is_not_written_to_a_copy_of_the_child_without_a_word(viola):
    stop_dirty(viola)
    shutil.copy(viola.folder / "d.img", viola.folder / "copy.img")
    assert_refused(viola.configure(BACK.replace("d.img", "copy.img")).start(), "not the node")


@pytest.mark.parametrize("mishap", ["damaged", "unreadable", "other run-dir"])
def test_a_lien_is_not_lost_by_accident(viola, mishap):
    stop_dirty(viola)
    viola.configure(PLAIN)
    (liens,) = viola.folder.glob("state/liens/liens+*")
    if mishap == "damaged":
        liens.write_text("{")
    elif mishap == "unreadable":
        liens.unlink()
        liens.mkdir()
    else:
        viola.config.write_text(viola.config.read_text().replace("run-dir = run", "run-dir = r"))
        viola.socket = viola.folder / "r/nbd.sock"
    cause = "lacks data" if mishap == "other run-dir" else "cannot read liens+"
    assert_refused(viola.start(), cause)


def test_a_slot_in_ram_is_not_read_after_it_has_changed_hands(viola):
    """Two readers fill block 9 in turn, while a third waits for the child with the first slot."""
    viola.start(PLAIN).connect().pwrite(b"mark", 9 * BLOCK)
    viola.configure(cached("size = 1M\nread-ahead = 0")).ctl("apply")
    for block, delay in ((8, "500ms"), (10, "1500ms")):
        viola.ctl("inject", "slow", "delay", f"offset={block * BLOCK}", "length=1",
                  f"delay={delay}")
    client, late = viola.connect(), nbd.Buffer(2 * BLOCK)
    second_fill = client.aio_pread(nbd.Buffer(2 * BLOCK), 8 * BLOCK)
    client.pread(BLOCK, 9 * BLOCK)
    client.aio_pread(late, 9 * BLOCK)
    misses_of(viola, range(100, 200))
    while not client.aio_command_completed(second_fill):
        client.poll(-1)
    misses_of(viola, range(200, 400))
    while client.aio_in_flight():
        client.poll(-1)
    assert late.to_bytearray()[:4] == b"mark"


def test_a_short_last_block_is_not_cached_when_the_child_grows_under_a_read(viola):
    text = ("[disk d]\npath = d.img\nsize = {}\n[gate g]\non = d\nfile = shut\n"
            "[cache c]\non = g\nsize = 1M\nread-ahead = 0\n[export e]\non = c\n")
    client = viola.start(text.format(MIB + 512)).connect()
    (viola.folder / "shut").touch()
    read = client.aio_pread(nbd.Buffer(512), MIB)
    eventually(lambda: viola.node("g")["waiting"] == 1)
    viola.configure(text.format("2M")).ctl("apply")
    assert (viola.node("c")["size"], viola.node("g")["waiting"]) == (2 * MIB, 1)
    overwrite(viola.folder / "d.img", MIB + 512, b"rest")
    (viola.folder / "shut").unlink()
    while not client.aio_command_completed(read):
        client.poll(-1)
    assert viola.connect().pread(4, MIB + 512) == b"rest"
    assert (viola.node("c")["hits"], viola.node("c")["misses"]) == (0, 2)


def test_both_nodes_can_grow(viola):
    capacity = dirty(viola) and viola.node("c")["capacity"]
    viola.configure(BACK.replace("64M", "80M").replace("12M", "30M")).ctl("apply")
    assert viola.node("c")["capacity"] > 2 * capacity
    viola.connect().pwrite(b"more", 79 * MIB)
    viola.stop()
    client = viola.start().connect()
    assert (client.pread(4, 0), client.pread(4, 79 * MIB)) == (b"mark", b"more")


@pytest.mark.parametrize("keys, cause", [
    ("", "either 'with'"), ("with = fast\nsize = 1M", "either 'with'"), ("size = 4K", "size"),
    ("size = 1M\nmode = write-back", "RAM would lose"),
    ("with = fast\nread-ahead = 1M", "for a RAM"),
    ("with = slow", "slow"),
])
def test_wrong_keys_are_refused(viola, keys, cause):
    assert cause in viola.configure(cached(keys)).ctl("check", expect=2).stderr


def test_init_formats_only_a_blank_fast_node_with_room(viola):
    assert "too small" in viola.configure(BACK.replace("12M", "2M")).ctl("init", expect=1).stderr
    (viola.folder / "f.img").write_bytes(b"precious".ljust(12 * MIB, b"\0"))
    assert "not blank" in viola.configure(BACK).ctl("init", expect=1).stderr


def test_a_plain_volume_is_not_held_for_another_with_the_same_key(viola):
    (viola.folder / "key").write_text("shared")
    volumes = "".join(f"[disk d{name}]\npath = {name}.img\nsize = 8M\n"
                      f"[crypt {name}]\non = d{name}\n"
                      "format = plain\nhash = sha256\nkey-file = key\n" for name in "ab")
    viola.start(volumes + "[disk fast]\npath = fast.img\nsize = 8M\n"
                "[cache c]\non = a\nwith = fast\nmode = write-back\ndestage-after = 600s\n"
                "allow-weaker = yes\n[export e]\non = c\n[export other]\non = b\n")
    viola.connect("e").pwrite(b"a" * 4096, 0)
    viola.kill()
    viola.start().connect("other").pwrite(b"b" * 4096, 0)
    assert viola.connect("e").pread(4096, 0) == b"a" * 4096
    viola.stop()
