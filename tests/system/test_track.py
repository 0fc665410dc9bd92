"""Changed-block tracking on any node."""

import json
import os

import pytest

from support import GIB, KIB, MIB, run
from support.daemon import assert_fio_passes
from support.images import flip, overwrite, pages_of
from support.model import exercise
from support.pool import dirty_ranges

GRANULE = 64 * KIB
BESIDE = "metadata = m\n[disk m]\npath = m.img\nsize = 16M"


def config(size="8G", keys=""):
    return (f"[disk d]\npath = d.img\nsize = {size}\n[track t]\non = d\n{keys}\n"
            "[export e]\non = t\n")


def test_on_a_blank_disk_with_old_data_inside_it_is_blank_itself(viola):
    (viola.folder / "d.img").write_bytes(bytes(MIB) + os.urandom(30 * MIB) + bytes(MIB))
    viola.configure(config()).ctl("init")
    viola.configure(config().replace("[export e]\non = t", "[checksum c]\non = t")).ctl("init")


def test_it_takes_any_request(viola):
    viola.start(config("8M", "granularity = 4K")).ctl("mark", "t", "start")
    client = viola.connect()
    exercise(client, 1)
    assert dirty_ranges(viola.uri(), "start") == [(0, client.get_size())]


def test_each_mark_tells_what_has_changed_since_it(viola):
    client = viola.start(config()).connect()
    client.pwrite(b"before", 9 * GRANULE)
    viola.ctl("mark", "t", "monday")
    client.pwrite(b"across", GRANULE - 3)
    viola.ctl("mark", "t", "tuesday")
    viola.ctl("mark", "t", "wednesday")
    client.zero(512, 5 * GIB)
    client.trim(64 * MIB, GIB)
    viola.ctl("unmark", "t", "wednesday")
    later = [(GIB, 64 * MIB), (5 * GIB, GRANULE)]
    for end in (viola.kill, viola.stop):
        end()
        viola.start()
        assert dirty_ranges(viola.uri(), "tuesday") == later
        assert dirty_ranges(viola.uri(), "monday") == [(0, 2 * GRANULE), *later]
    assert viola.node("t")["marks"] == ["monday", "tuesday"]
    contexts = json.loads(run("nbdinfo", "--json", viola.uri()).stdout)["exports"][0]["contexts"]
    assert contexts == ["base:allocation", "qemu:dirty-bitmap:monday", "qemu:dirty-bitmap:tuesday"]


def test_a_power_cut_adds_only_the_surroundings_of_writes(viola):
    client = viola.start(config()).connect()
    viola.ctl("mark", "t", "m")
    offsets = range(100 * MIB, 7 * GIB, 500 * MIB)
    for offset in offsets:
        client.pwrite(b"unflushed", offset)
    viola.cut_power()
    found = dirty_ranges(viola.start().uri(), "m")
    assert all(any(0 <= offset - start < length for start, length in found) for offset in offsets)
    assert sum(length for _, length in found) <= len(offsets) * 16 * MIB


def test_it_goes_onto_existing_data_under_load(viola):
    plain = "[disk d]\npath = d.img\nsize = 32M\n[export e]\non = d\n"
    data = os.urandom(MIB)
    viola.start(plain).connect().pwrite(data, 31 * MIB)
    load = viola.fio("--size=8M", "--bs=4k", "--time_based", "--runtime=1")
    viola.configure(config("32M", BESIDE)).ctl("init")
    viola.ctl("mark", "t", "m")
    assert_fio_passes(load)
    viola.connect().pwrite(data, 16 * MIB)
    assert [part for part in dirty_ranges(viola.uri(), "m") if part[0] >= 8 * MIB] == [
        (16 * MIB, MIB)]
    assert (viola.folder / "d.img").read_bytes()[31 * MIB:] == data


def is_all_changed(viola, mark):
    return dirty_ranges(viola.uri(), mark) == [(0, viola.node("t")["size"])]


@pytest.mark.parametrize("commands", [
    ["rollback tank/db@s"], ["resize --force tank/db 7M", "resize tank/db 8M"]])
def test_everything_has_changed_once_the_child_is_replaced(viola, commands):
    below = "[pool tank]\non = d\nvolume = db 8M\n"
    viola.start(config("32M", BESIDE).replace("on = d", "on = tank/db") + below)
    viola.connect().pwrite(os.urandom(3 * MIB), 0)
    viola.ctl("snapshot", "tank/db@s")
    viola.ctl("mark", "t", "old")
    for command in commands:
        viola.ctl(*command.split())
    viola.ctl("mark", "t", "new")
    viola.cut_power()
    assert is_all_changed(viola.start(), "old") and dirty_ranges(viola.uri(), "new") == []


def test_everything_has_changed_once_the_child_was_written_without_it(viola):
    viola.start(config("32M", BESIDE)).ctl("mark", "t", "m")
    viola.stop()
    assert dirty_ranges(viola.start().uri(), "m") == []
    viola.configure("[disk d]\npath = d.img\n[export e]\non = d\n").ctl("apply")
    viola.connect().pwrite(b"unseen", 5 * MIB)
    viola.configure(config("32M", BESIDE)).ctl("apply")
    assert is_all_changed(viola, "m")

    viola.ctl("mark", "t", "later")
    viola.stop()
    overwrite(viola.folder / "d.img", 0, os.urandom(9 * MIB))
    viola.start().ctl("accept", "t")
    assert is_all_changed(viola, "later")


def test_damaged_stamps_cost_the_marks_and_no_write(viola):
    viola.start(config("32M")).ctl("mark", "t", "m")
    viola.connect().pwrite(b"first", 0)
    viola.stop()
    for offset, _ in pages_of(viola.folder / "d.img", 0):
        flip(viola.folder / "d.img", offset + 100)
    viola.start().connect().pwrite(b"second", MIB)
    assert is_all_changed(viola, "m")


@pytest.mark.slow
def test_bad_marks_are_refused(viola):
    viola.start(config()).ctl("mark", "t", "taken")
    for verb, name, cause in [("mark", "taken", "taken"), ("mark", "a b", "not a valid name"),
                              ("mark", "x" * 65, "1 to 64"), ("unmark", "none", "no mark")]:
        assert cause in viola.ctl(verb, "t", name, expect=1).stderr
    for number in range(255):
        viola.ctl("mark", "t", number)
    assert "at most 256" in viola.ctl("mark", "t", "more", expect=1).stderr


@pytest.mark.parametrize("value", ["48K", "512"])
def test_a_bad_granularity_is_refused(viola, value):
    viola.configure(config(keys=f"granularity = {value}"))
    assert "granularity" in viola.ctl("check", expect=2).stderr
