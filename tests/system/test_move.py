"""move on the real daemon."""

import os
import random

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


def test_a_write_that_the_source_fails_is_copied_again(viola):
    text = moving().replace("on = old new", "on = sick new") + "    [fault sick]\n    on = old\n"
    viola.start(text).ctl("wait", "m")
    viola.ctl("inject", "sick", "write-error")
    assert error_of(viola.connect().pwrite, b"mark", 0) == "EIO"
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


def test_a_missing_destination_leaves_the_source_serving(viola):
    complete(viola)
    viola.stop()
    os.rename(viola.folder / "new.img", viola.folder / "away")
    viola.start().connect().pwrite(b"mark", 5 * MIB + 8 * KIB)
    assert viola.node("m")["phase"] == "ended"
    viola.stop()
    os.rename(viola.folder / "away", viola.folder / "new.img")
    assert_refused(restart(viola, on("new")), "new", "")
    viola.stop()
    restart(viola, moving()).ctl("wait", "m")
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
    viola.configure(moving()).ctl("init")
    viola.ctl("wait", "m")
    assert image(viola, "old") == image(viola, "new")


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
