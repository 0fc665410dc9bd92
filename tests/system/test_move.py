"""move on the real daemon."""

import contextlib
import fcntl
import random

import nbd
import pytest

from support import KIB, MIB, eventually
from support.daemon import assert_fio_passes, error_of
from support.images import digests, overwrite
from support.model import exercise

SIZE = 16 * MIB
DISKS = """
    [disk old]
    path = old.img
    size = 16M
    [disk slab]
    path = new.img
    size = {size}
    [fault new]
    on = slab
"""


def on(top, size="16M"):
    return DISKS.format(size=size) + f"    [export e]\n    on = {top}\n"


def moving(keys="", size="16M"):
    return on("m", size) + f"    [move m]\n    on = old new\n    {keys}\n"


SLOWLY = moving("bandwidth = 1M")


def image(viola, name):
    return (viola.folder / f"{name}.img").read_bytes()


def filled(viola):
    """Serves the source alone, full of data."""
    data = random.Random(1).randbytes(SIZE)
    viola.start(on("old")).connect().pwrite(data, 0)
    return data


def complete(viola):
    filled(viola)
    viola.configure(moving()).ctl("init")
    viola.ctl("wait", "m")
    assert viola.node("m")["phase"] == "mirroring"
    return viola.connect()


def refusal(viola, text):
    result = viola.configure(text).ctl("apply", expect=1)
    return result.stdout + result.stderr


def restart(viola, text):
    return viola.configure(text).start()


def assert_refused(viola, node, cause):
    assert viola.export()["state"] not in ("ok", "degraded")
    assert cause in viola.ctl("status", node, expect=None).stdout


def test_a_volume_moves_under_verified_load(viola):
    load = viola.start(on("old")).fio("--time_based", "--runtime=4", "--bsrange=512-64k")
    eventually(lambda: viola.node("old")["io"]["writes"] > 100)
    viola.configure(moving("bandwidth = 64K")).ctl("init")
    assert "not complete" in refusal(viola, on("new"))
    viola.configure(moving()).ctl("apply")
    viola.ctl("wait", "m")
    viola.configure(on("new")).ctl("apply")
    assert "stale" in refusal(viola, on("old"))
    assert_fio_passes(load)


def test_every_kind_of_request_reaches_both(viola):
    filled(viola)
    viola.configure(moving("bandwidth = 30M")).ctl("init")
    expected = exercise(viola.connect(), 2)
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new") == expected


def test_holes_are_skipped_and_old_bytes_beneath_them_go(viola):
    text = moving(size="1T").replace("16M", "1T")
    viola.start(text.replace("on = m", "on = old").split("[move")[0])
    for offset in (0, 2**39 + 12345):
        viola.connect().pwrite(b"data", offset)
    overwrite(viola.folder / "new.img", 50 * MIB, b"junk")
    viola.configure(text).ctl("init")
    viola.ctl("wait", "m")
    assert viola.node("m")["copied"] < MIB
    assert (viola.folder / "new.img").stat().st_blocks * 512 < MIB
    viola.configure(text.replace("on = m", "on = new").split("[move")[0]).ctl("apply")
    client = viola.connect()
    assert (client.pread(4, 2**39 + 12345), client.pread(4, 50 * MIB)) == (b"data", bytes(4))


@pytest.mark.slow
@pytest.mark.parametrize("end", ["stop", "kill", "cut_power"])
def test_it_resumes_where_it_was(viola, end):
    data = filled(viola)
    viola.configure(moving("bandwidth = 4M")).ctl("init")
    eventually(lambda: viola.node("m")["copied"] > (2 if end == "stop" else 10) * MIB)
    getattr(viola, end)()
    restart(viola, moving()).ctl("wait", "m")
    assert viola.node("m")["copied"] <= SIZE - 2 * MIB
    assert image(viola, "new") == data


def test_it_waits_for_init_which_wants_a_blank_destination(viola):
    data = filled(viola)
    assert "violactl init" in refusal(viola, moving())
    overwrite(viola.folder / "new.img", 0, b"precious")
    before = digests(viola.folder)
    assert "not blank" in viola.ctl("init", expect=1).stderr
    assert digests(viola.folder) == before
    viola.ctl("init", "--force", "m")
    viola.ctl("wait", "m")
    assert image(viola, "new") == data


def test_a_destination_that_is_too_small_leaves_the_source_serving(viola):
    viola.start(on("old", "8M")).connect().pwrite(b"mark", 0)
    assert "too small" in viola.configure(moving(size="8M")).ctl("init", expect=1).stderr
    assert viola.connect().pread(4, 0) == b"mark"
    viola.stop()
    client = viola.start().connect()
    client.pwrite(b"more", 4)
    assert client.pread(8, 0) == b"markmore" and not any(image(viola, "new"))
    assert viola.node("m")["phase"] == "ended" and "too small" in viola.ctl("status").stdout
    viola.configure(moving()).ctl("init")
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


def test_a_destination_that_fails_during_the_copy_ends_it_until_apply(viola):
    data = filled(viola)
    viola.configure(SLOWLY).ctl("init")
    viola.ctl("inject", "new", "write-error")
    viola.ctl("wait", "m", expect=1)
    assert (viola.node("m")["state"], viola.node("m")["phase"]) == ("degraded", "ended")
    viola.connect().pwrite(b"mark", 0)
    viola.ctl("clear", "new")
    viola.configure(moving()).ctl("apply")
    viola.ctl("wait", "m")
    assert image(viola, "new") == b"mark" + data[4:]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["write-error", "flush-error", "loss"])
def test_a_failure_after_completion_forbids_the_switch_even_across_a_crash(viola, kind):
    client = complete(viola)
    viola.ctl("inject", "new", kind)
    client.pwrite(b"mark", 0)
    client.flush()
    viola.cut_power()
    assert_refused(restart(viola, on("new")), "new", "not complete")
    viola.stop()
    restart(viola, moving()).ctl("wait", "m")
    viola.configure(on("new")).ctl("apply")
    assert viola.connect().pread(4, 0) == b"mark"


def test_a_destination_that_hangs_ends_it_until_its_requests_have_ended(viola):
    client = complete(viola)
    viola.configure(moving("timeout = 100ms")).ctl("apply")
    viola.ctl("inject", "new", "delay", "delay=2s")
    client.pwrite(b"late", 0)
    viola.ctl("clear", "new")
    assert viola.node("m")["phase"] == "ended"
    client.pwrite(b"mark", 0)
    viola.configure(moving())
    eventually(lambda: viola.ctl("apply") and viola.node("m")["phase"] == "mirroring")
    assert viola.node("new")["io"]["writes"] == viola.node("slab")["io"]["writes"]
    assert image(viola, "new")[:4] == b"mark"


def test_a_write_that_the_source_fails_is_copied_again(viola):
    text = moving().replace("on = old new", "on = sick new") + "    [fault sick]\n    on = old\n"
    viola.start(text).ctl("wait", "m")
    viola.ctl("inject", "sick", "write-error")
    assert error_of(viola.connect().pwrite, b"mark", 0) == "EIO"
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


@contextlib.contextmanager
def missing(path):
    away = path.rename(path.with_name("away"))
    yield
    away.rename(path)


@contextlib.contextmanager
def locked(path):
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@pytest.mark.slow
@pytest.mark.parametrize("mishap", [missing, locked])
def test_a_destination_that_does_not_open_leaves_the_source_serving(viola, mishap):
    complete(viola)
    viola.stop()
    with mishap(viola.folder / "new.img"):
        viola.start().connect().pwrite(b"mark", 5 * MIB + 8 * KIB)
        assert viola.node("m")["phase"] == "ended"
        viola.stop()
    assert_refused(restart(viola, on("new")), "new", "stale")
    viola.stop()
    restart(viola, moving()).ctl("init", "--force", "m")
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


@pytest.mark.parametrize("way_back", [on("old"), moving()], ids=["old", "move"])
def test_a_switch_while_down_keeps_acknowledged_writes_and_has_no_way_back(viola, way_back):
    complete(viola).pwrite(b"mark", 7 * MIB)
    viola.cut_power()
    client = restart(viola, on("new")).connect()
    assert client.pread(4, 7 * MIB) == b"mark"
    client.pwrite(b"later", 0)
    viola.stop()
    before = digests(viola.folder)
    viola.configure(way_back).ctl("init", expect=None)
    assert_refused(viola.start(), "old" if "[move" not in way_back else "m", "stale")
    assert digests(viola.folder) == before


def test_a_move_that_was_given_up_starts_from_the_beginning(viola):
    client = complete(viola)
    viola.configure(on("old")).ctl("apply")
    client.pwrite(b"mark", 9 * MIB + 8 * KIB)
    refusal(viola, on("new"))
    viola.configure(moving()).ctl("init", "--force", "m")
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


@pytest.mark.slow
@pytest.mark.parametrize("is_given_up", [True, False])
def test_a_destination_that_has_found_another_use_is_not_overwritten(viola, is_given_up):
    complete(viola)
    if is_given_up:
        viola.configure(on("old")).ctl("apply")
    viola.stop()
    overwrite(viola.folder / "new.img", 0, b"precious")
    before = image(viola, "new")
    restart(viola, moving()).connect().pwrite(b"mark", 0)
    viola.ctl("init")
    assert viola.node("m")["phase"] == "ended" and "not blank" in viola.ctl("status").stdout
    viola.stop()
    assert "not blank" in viola.ctl("init", expect=1).stderr and image(viola, "new") == before
    viola.ctl("init", "--force", "m")
    viola.start().ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


CHECKED = "[checksum sum]\non = {0}\n[export e]\non = sum\n"


def test_a_switch_goes_on_past_a_failure_once_the_destination_is_written(viola):
    disks = on("old").split("    [export")[0].replace("    ", "")
    viola.start(disks + CHECKED.format("old")).connect().pwrite(b"mark", 0)
    other = "[memory spare]\nsize = 1M\n"
    viola.configure(disks + other + "[move m]\non = old new\n" + CHECKED.format("m")).ctl("init")
    viola.ctl("wait", "m")
    client = viola.connect()
    wrong = "[slice past]\non = spare\noffset = 2M\n[export f]\non = past\n"
    result = viola.configure(disks + CHECKED.format("new") + other + wrong).ctl("apply")
    assert "the change stands" in result.stdout + result.stderr
    assert client.pread(4, 0) == b"mark" and viola.node("past")["state"] == "failed"
    viola.kill()
    assert viola.start().connect().pread(4, 0) == b"mark"


def test_liens_hold_for_volumes_behind_a_wildcard(viola):
    pool = ("[disk d]\npath = d.img\nsize = 64M\n[pool tank]\non = d\n"
            "volume = old 8M\nvolume = new 8M\n[export all]\non = tank/*\n")
    viola.start(pool + "[move m]\non = tank/old tank/new\n[export e]\non = m").ctl("wait", "m")
    viola.configure(pool).ctl("apply")
    viola.connect("all/new").pwrite(b"mark", 0)
    with pytest.raises(nbd.Error):
        viola.connect("all/old")
    viola.ctl("accept", "tank/old")
    assert viola.connect("all/old").pread(4, 0) == bytes(4)


def test_a_destination_that_was_wiped_while_down_is_copied_again(viola):
    complete(viola)
    viola.stop()
    overwrite(viola.folder / "new.img", 0, bytes(SIZE))
    viola.start().ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


def test_the_source_can_grow_and_the_destination_be_larger(viola):
    viola.start(moving(size="32M")).ctl("wait", "m")
    overwrite(viola.folder / "new.img", 20 * MIB, b"junk")
    viola.configure(moving(size="32M").replace("16M", "24M")).ctl("apply")
    viola.connect().pwrite(b"mark", 23 * MIB)
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")[:24 * MIB]
    viola.configure(on("new", "32M").replace("16M", "24M")).ctl("apply")
    assert viola.connect().get_size() == 32 * MIB
