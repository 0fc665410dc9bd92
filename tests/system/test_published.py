"""Wildcard exports, and the contexts that tell clients what has changed."""

import json

import nbd
import pytest

from support import KIB, MIB, eventually, run
from support.daemon import error_of
from support.pool import BITMAP, DATA, config, dirty_ranges, with_contexts

WILDCARD = "[export all]\non = tank/*\n"
CACHE = """
[fault sick]
on = tank/db
[slice part]
on = sick
offset = 1M
[cache hot]
on = part
with = fast
mode = write-back
[disk fast]
path = fast.img
size = 16M
[export e]
on = hot
"""


def listed(viola):
    found = json.loads(run("nbdinfo", "--json", "--list", viola.uri("")).stdout)["exports"]
    return {export["export-name"]: export["is_read_only"] for export in found}


def described(client, length, flags=0):
    found = {}
    client.block_status(length, 0, lambda name, _o, items, _e: found.update({name: items}), flags)
    return {name.rpartition(":")[2]: items for name, items in found.items()}


def test_a_wildcard_serves_what_there_is_and_no_layer_sits_on(viola):
    exports = WILDCARD + "[export ro]\non = tank/*\nread-only = yes\n[pass p]\non = tank/hidden"
    viola.start(config("volume = db 1M\nvolume = hidden 1M", exports=exports))
    viola.ctl("snapshot", "tank/hidden@s")
    viola.ctl("create", "tank/new", "1M")
    viola.ctl("delete", "--force", "tank/db")
    assert listed(viola) == {
        "all/new": False, "ro/new": True, "all/hidden@s": True, "ro/hidden@s": True}
    for name in ("all", "all/", "all/db", "all/hidden", "all/new/", "all/*", "tank/new"):
        assert error_of(viola.connect, name) == "ENOENT"
    viola.connect("all/new").pwrite(DATA, 0)
    reader = viola.connect("ro/new")
    assert reader.pread(MIB, 0) == DATA and error_of(reader.pwrite, DATA, 0) == "EPERM"


@pytest.mark.parametrize("exports, cause", [
    ("", "removed"), (WILDCARD + "read-only = yes", "read-only"),
    (WILDCARD + "[pass p]\non = tank/db", "hidden by a layer"),
])
def test_a_change_that_harms_a_wildcards_client_needs_force(viola, exports, cause):
    client = viola.start(config()).connect("all/db")
    assert cause in viola.configure(config(exports=exports)).ctl("apply", expect=1).stderr
    client.pwrite(DATA, 0)
    viola.ctl("apply", "--force")
    assert error_of(client.pwrite, DATA, 0)


def test_a_volume_that_lacks_a_caches_data_is_neither_frozen_nor_served(viola):
    client = viola.start(config("volume = db 8M", exports=WILDCARD + CACHE)).connect()
    viola.ctl("inject", "sick", "write-error")
    client.pwrite(DATA[:4 * KIB], 0, nbd.CMD_FLAG_FUA)
    assert "the cache 'hot' holds" in viola.ctl("snapshot", "tank/db@s", expect=1).stderr
    viola.ctl("clear", "sick")
    viola.ctl("drain", "hot")
    viola.ctl("snapshot", "tank/db@s")
    assert viola.connect("all/db@s").pread(4 * KIB, MIB) == DATA[:4 * KIB]
    viola.stop()

    direct = config(exports=WILDCARD + CACHE.replace("on = part", "on = sick")
                    .replace("[slice part]\non = sick\noffset = 1M", "").replace("fast.", "other."))
    client = viola.start(direct).connect()
    viola.ctl("inject", "sick", "write-error")
    client.pwrite(DATA[:4 * KIB], 0, nbd.CMD_FLAG_FUA)
    viola.cut_power()
    viola.start(config())
    assert "the cache 'hot' holds" in run("qemu-img", "info", viola.uri("all/db"), expect=1).stderr
    viola.stop()
    assert viola.start(direct).connect().pread(4 * KIB, 0) == DATA[:4 * KIB]


def test_several_contexts_pass_a_transparent_layer_and_outlast_a_restart(viola):
    writer = viola.start(config(exports="[pass p]\non = tank/db\n[export e]\non = p")).connect()
    for name, offset in (("a", 0), ("b", 8 * KIB)):
        viola.ctl("snapshot", f"tank/db@{name}")
        writer.pwrite(DATA[:4 * KIB], offset)
    client = with_contexts(viola, "e", "a", "b", "none")
    assert not client.can_meta_context(BITMAP + "none")
    viola.ctl("restart")
    assert described(client, 12 * KIB) == {
        "allocation": [4 * KIB, 0, 4 * KIB, 3, 4 * KIB, 0],
        "a": [4 * KIB, 1, 4 * KIB, 0, 4 * KIB, 1], "b": [8 * KIB, 0, 4 * KIB, 1]}
    assert described(client, MIB, nbd.CMD_FLAG_REQ_ONE) == {
        "allocation": [4 * KIB, 0], "a": [4 * KIB, 1], "b": [8 * KIB, 0]}


def test_what_a_snapshot_never_had_counts_as_changed(viola):
    viola.start(config("volume = db 1M")).ctl("snapshot", "tank/db@s")
    viola.ctl("resize", "tank/db", "3M")
    assert dirty_ranges(viola.uri("all/db"), "s") == [(MIB, 2 * MIB)]
    viola.ctl("delete", "--force", "tank/db")
    viola.ctl("create", "tank/db", "1M")
    assert dirty_ranges(viola.uri("all/db"), "s") == [(0, MIB)]


def test_an_incremental_backup_restores_the_later_snapshot(viola):
    client, backup = viola.start(config("volume = db 16M")).connect("all/db"), viola.folder / "copy"
    client.pwrite(DATA * 4, 0)
    viola.ctl("snapshot", "tank/db@monday")
    run("qemu-img", "convert", "-f", "raw", viola.uri("all/db@monday"), backup)
    client.pwrite(b"uneven", 5000)
    client.trim(MIB, MIB)
    client.pwrite(DATA, 9 * MIB)
    viola.ctl("snapshot", "tank/db@tuesday")
    client.pwrite(b"too late", 0)

    uri, source = viola.uri("all/db@tuesday"), viola.connect("all/db@tuesday")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", uri, backup, expect=1)
    with backup.open("r+b") as file:
        for offset, length in dirty_ranges(uri, "monday"):
            file.seek(offset)
            file.write(source.pread(length, offset))
        assert file.tell() == 10 * MIB
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", uri, backup)


def test_a_disk_that_hangs_in_open_keeps_no_client_from_other_volumes(viola):
    viola.start(config(exports=WILDCARD) + "[disk late]\npath = late.img\nsize = 16M\n"
                "[gate g]\non = late\nfile = shut\n[checksum c]\non = g\n").stop()
    (viola.folder / "late.img").rename(viola.folder / "aside")
    viola.start()
    (viola.folder / "shut").touch()
    (viola.folder / "aside").rename(viola.folder / "late.img")
    eventually(lambda: viola.node("g").get("waiting"))
    run("nbdinfo", "--size", viola.uri("all/db"), timeout=30)
    (viola.folder / "shut").unlink()
