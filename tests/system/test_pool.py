"""The pool's volumes and its space, as clients and operators see them."""

import os
import struct

import nbd
import pytest

from support import GIB, KIB, MIB, eventually, run
from support.daemon import assert_fio_passes, error_of, extents
from support.images import crc32c, offsets_of, overwrite
from support.model import exercise
from support.pool import DATA, config, fill, settle

HOLE = nbd.STATE_HOLE | nbd.STATE_ZERO


def allocated(viola):
    return {path.stem: path.stat().st_blocks * 512 for path in viola.folder.glob("*.img")}


@pytest.mark.slow
@pytest.mark.parametrize("keys", ["", "chunk = 4K", "metadata = m\n[disk m]\npath = m\nsize = 64M"])
def test_a_volume_takes_any_request(viola, keys):
    viola.start(config(f"volume = db 2M\n{keys}"))
    expected = exercise(viola.connect("all/db"), 1)
    viola.ctl("snapshot", "tank/db@then")
    later = exercise(viola.connect("all/db"), 2)
    viola.kill()
    viola.start()
    assert viola.connect("all/db@then").pread(2 * MIB, 0) == expected
    assert viola.connect("all/db").pread(2 * MIB, 0) == later
    settle(viola)


def test_a_vast_volume_is_holes_but_for_what_is_written(viola):
    viola.start(config(""))
    viola.ctl("create", "tank/vast", "1P")
    client, far = viola.connect("all/vast"), 2**50 - MIB
    client.pwrite(DATA[:8 * KIB], far)
    assert extents(client, far - GIB, GIB + MIB) == [
        (GIB, HOLE), (8 * KIB, 0), (MIB - 8 * KIB, HOLE)]
    assert client.pread(16 * KIB, far - 4 * KIB) == bytes(4 * KIB) + DATA[:8 * KIB] + bytes(4 * KIB)
    volume = viola.node("tank/vast")
    assert (volume["size"], volume["used"], volume["shared"]) == (2**50, 8 * KIB, 0)


def test_data_is_striped_and_space_goes_back_to_the_sink(viola):
    client = viola.start(config()).connect("all/db")
    empty = allocated(viola)
    for offset in range(0, 64 * MIB, MIB):
        client.pwrite(DATA, offset)
    client.flush()
    assert all(32 * MIB <= size - empty[name] < 34 * MIB for name, size in allocated(viola).items())
    client.trim(32 * MIB, 0)
    client.zero(31 * MIB, 32 * MIB)
    assert viola.node("tank")["used"] == MIB
    assert extents(client, 0, 64 * MIB) == [(63 * MIB, HOLE), (MIB, 0)]
    eventually(lambda: sum(allocated(viola).values()) < sum(empty.values()) + 4 * MIB)
    client.zero(2 * MIB, 0, nbd.CMD_FLAG_NO_HOLE)
    assert viola.node("tank")["used"] == 3 * MIB and client.pread(2 * MIB, 0) == bytes(2 * MIB)


def test_streams_stay_sequential_and_overwrites_stay_in_place(viola):
    viola.start(config("volume = x 1G\nvolume = y 1G", {"a": "128M"}))
    streams = [(viola.connect("all/x"), 0), (viola.connect("all/x"), 512 * MIB),
               (viola.connect("all/y"), 0)]
    places = []
    for _ in range(2):
        contents = [os.urandom(MIB) for _ in streams]
        for done in range(0, MIB, 4 * KIB):
            for (client, start), data in zip(streams, contents):
                client.pwrite(data[done:done + 4 * KIB], start + done)
        image = (viola.folder / "a.img").read_bytes()
        # A stream is known by its second write.
        places.append([image.index(data[4 * KIB:]) for data in contents])
    assert places[0] == places[1]


def test_a_full_pool_does_all_but_allocate(viola):
    disks = {"a": "24M", "b": "16M"}
    viola.start(config("volume = db 1G\nvolume = other 1G", disks))
    viola.ctl("create", "tank/spare", "2M")
    viola.connect("all/spare").pwrite(DATA, 0)
    client = viola.connect("all/db")
    end = fill(client)
    pool = viola.node("tank")
    assert pool["free"] == 0 and pool["used"] > 0.9 * pool["capacity"] and pool["state"] == "ok"
    assert "100% full" in pool["warning"] and "100% full" in viola.ctl("status").stdout
    eventually(lambda: any(f"{share}% full" in viola.log for share in (80, 81, 82)))

    client.pwrite(DATA[::-1], 0, nbd.CMD_FLAG_FUA)
    viola.cut_power()
    client = viola.start().connect("all/db")
    assert client.pread(2 * MIB, 0) == DATA[::-1] + DATA
    client.trim(MIB, MIB)
    client.pwrite(DATA[:512 * KIB], end)
    end = fill(client, end)

    viola.ctl("delete", "tank/spare")
    viola.ctl("wait", "tank")
    client.pwrite(DATA[:512 * KIB], end)
    end = fill(client, end)
    viola.ctl("snapshot", "tank/db@full")
    assert error_of(client.pwrite, DATA, 0) == "ENOSPC"

    viola.configure(config("volume = db 1G", {**disks, "c": "64M"})).ctl("init")
    eventually(lambda: viola.node("tank")["free"] > 50 * MIB)
    assert fill(client, end) > end + 50 * MIB
    settle(viola)


@pytest.mark.slow
def test_scattered_blocks_fill_the_pool_before_its_maps_run_out(viola):
    client = viola.start(config("volume = db 1T", {"a": "24M"})).connect("all/db")
    count = next(n for n in range(9999) if error_of(client.pwrite, DATA[:4 * KIB], n * 32 * MIB))
    assert viola.node("tank")["free"] == 0 and count * 4 * KIB > 16 * MIB
    for offset in range(0, count * 32 * MIB, GIB):
        client.trim(GIB, offset)
    assert settle(viola)["used"] == 0


@pytest.mark.slow
def test_nothing_is_lost_once_everything_is_deleted(viola):
    viola.start(config("", {"a": "256M", "b": "256M"}))
    empty, images = viola.node("tank"), sum(allocated(viola).values())
    viola.ctl("create", "tank/db", "4G")
    for name in "abc":
        assert_fio_passes(viola.fio("--bs=4k", "--io_size=48M", "--randrepeat=0", export="all/db"))
        viola.ctl("snapshot", f"tank/db@{name}")
    viola.ctl("clone", "tank/db@b", "tank/clone")
    assert viola.node("tank")["metadata-used"] > 8 * MIB
    for name in ("db@b", "db", "db@c", "clone", "db@a"):
        viola.ctl("delete", f"tank/{name}")
    pool = settle(viola)
    assert (pool["used"], pool["shared"], pool["volumes"], pool["snapshots"]) == (0, 0, 0, 0)
    assert pool["free"] > empty["free"] - 3 * MIB
    assert sum(allocated(viola).values()) < images + 6 * MIB


def test_a_reserved_volume_can_always_be_written(viola):
    viola.start(config("volume = db 1G\nvolume = safe 16M reserve", {"a": "64M"}))
    assert "no space" in viola.ctl("create", "tank/big", "50M", "reserve=yes", expect=1).stderr
    assert "no space" in viola.ctl("resize", "tank/safe", "64M", expect=1).stderr
    assert "no space" in viola.ctl("reserve", "tank/db", expect=1).stderr
    fill(viola.connect("all/db"))
    safe = viola.connect("all/safe")
    for offset in range(0, 8 * MIB, MIB):
        safe.pwrite(DATA, offset)
    assert "no space" in viola.ctl("snapshot", "tank/safe@now", expect=1).stderr
    viola.kill()
    fill(viola.start().connect("all/db"))
    safe = viola.connect("all/safe")
    for offset in range(0, 15 * MIB, MIB):
        safe.pwrite(DATA, offset)
    assert MIB <= viola.node("tank/safe")["reserved"] == viola.node("tank")["reserved"] < 2 * MIB
    viola.ctl("reserve", "tank/safe", "no")
    assert viola.node("tank")["free"] >= MIB


def test_resizing(viola):
    client = viola.start(config("volume = db 2M")).connect("all/db")
    client.pwrite(DATA + DATA, 0)
    viola.ctl("resize", "tank/db", "3M")
    assert viola.connect("all/db").get_size() == 3 * MIB and client.pread(MIB, MIB) == DATA
    assert "--force" in viola.ctl("resize", "tank/db", "1M", expect=1).stderr
    viola.ctl("snapshot", "tank/db@large")
    viola.ctl("resize", "--force", "tank/db", "1M")
    assert viola.node("tank/db")["used"] == viola.connect("all/db").get_size() == MIB
    viola.ctl("init")
    viola.ctl("resize", "tank/db", "500KB", expect=1)
    viola.ctl("resize", "tank/db", "2M")
    assert viola.connect("all/db").pread(2 * MIB, 0) == DATA + bytes(MIB)
    assert viola.connect("all/db@large").pread(2 * MIB, 0) == DATA + DATA


def test_deleting_what_is_used_or_named_needs_force(viola):
    viola.start(config("volume = db 1G",
                       exports="[export all]\non = tank/*\n[export e]\non = tank/later"))
    assert viola.export()["state"] == "missing"
    viola.ctl("create", "tank/later", "1G")
    viola.ctl("create", "tank/busy", "1G")
    viola.connect().pwrite(DATA, 0)
    client = viola.connect("all/busy")
    for name in ("db", "later", "busy"):
        assert "--force" in viola.ctl("delete", f"tank/{name}", expect=1).stderr
        viola.ctl("delete", "--force", f"tank/{name}")
    assert error_of(client.pread, 512, 0)

    viola.stop()
    viola.start().ctl("apply")
    assert settle(viola)["volumes"] == 0
    viola.ctl("init")
    viola.ctl("create", "tank/later", "1G")
    assert viola.node("tank")["volumes"] == 2 and viola.connect().pread(MIB, 0) == bytes(MIB)


def test_init_creates_volumes_without_a_daemon_too(viola):
    viola.start(config()).connect("all/db").pwrite(DATA, 0)
    viola.stop()
    viola.start(config("volume = db 4K\nvolume = new 1.5 GiB"))
    assert [viola.node(f"tank/{name}")["size"] for name in ("db", "new")] == [GIB, 1536 * MIB]
    assert viola.connect("all/db").pread(MIB, 0) == DATA


@pytest.mark.slow
def test_bad_commands_are_refused_and_change_nothing(viola):
    viola.start(config("volume = db 1G\nvolume = other 1G")).ctl("snapshot", "tank/db@s")
    before = [node["name"] for node in viola.status()["nodes"]]
    for command, cause in [
        ("create tank/db 1G", "taken"), ("create tank/a@b 1G", "snapshot's name"),
        ("create tank/ 1G", "not a valid name"), ("create tank/a/b 1G", "not a valid name"),
        ("create tank/é 1G", "not a valid name"), (f"create tank/{'x' * 65} 1G", "1 to 64"),
        ("create tank 1G", "tank/"), ("create tank/new 0", "above zero"),
        ("create tank/new 1025P", "at most 1 EiB"), ("create tank/new lots", "size"),
        ("snapshot tank/db", "not a snapshot's name"), ("snapshot tank/db@", "not a valid name"),
        ("snapshot tank/db@x@y", "not a valid name"), ("snapshot tank/db@new tank/db@s", "taken"),
        ("snapshot tank/db@new tank/none@new", "no volume 'none'"),
        ("snapshot tank/db@new tank/db@new", "twice"),
        ("snapshot tank/db@new pond/db@new", "does not start with 'tank/'"),
        ("snapshot " + " ".join(f"tank/db@n{i}" for i in range(33)), "at most 32"),
        ("clone tank/db tank/new", "not a snapshot's name"), ("clone tank/db@s tank/db", "taken"),
        ("rollback tank/db@none", "no snapshot"), ("delete tank/none", "no volume"),
        ("resize tank/db@s 2G", "snapshot's name"), ("diff tank/db@s tank/other", "in common"),
        ("evacuate tank nobody", "nobody"),
    ]:
        result = viola.ctl(*command.split(), expect=None)
        assert result.returncode and cause in result.stderr, (command, result.stderr)
    assert [node["name"] for node in viola.status()["nodes"]] == before


@pytest.mark.parametrize("keys, cause", [
    ("volume = db", "a name and a size"), ("volume = db big", "big"), ("volume = d@b 1G", "name"),
    ("volume = db 1G\nvolume = db 2G", "twice"), ("chunk = 6K", "multiple of 4K"),
    ("snapshot-every = 1h", "needs a 'snapshot-keep'"),
    ("snapshot-keep = db 3", "needs a 'snapshot-every'"),
    ("snapshot-every = 10ms\nsnapshot-keep = 3", "below 1s"),
    ("snapshot-every = 1h\nsnapshot-keep = 0", "below 1"),
])
def test_bad_keys_are_refused(viola, keys, cause):
    message = viola.configure(config(keys)).ctl("check", expect=2).stderr
    assert "viola.conf:" in message and cause in message


def test_a_child_grows_online(viola):
    client = viola.start(config(disks={"a": "16M"})).connect("all/db")
    end = fill(client)
    os.truncate(viola.folder / "a.img", 64 * MIB)
    viola.ctl("apply")
    assert fill(client, end) > end + 44 * MIB


@pytest.mark.slow
def test_a_child_is_evacuated_under_load_and_leaves(viola):
    viola.start(config("volume = db 4M\nvolume = busy 24M", {"a": "64M"}))
    client, versions = viola.connect("all/db"), []
    client.pwrite(DATA * 4, 0)
    # More records share each block than one transaction can change.
    for number in range(40):
        client.pwrite(os.urandom(4 * KIB), 0)
        viola.ctl("snapshot", f"tank/db@{number}")
        versions.append(client.pread(4 * MIB, 0))
    assert_fio_passes(viola.fio("--bs=64k", export="all/busy"))
    assert "last" in viola.ctl("evacuate", "tank", "a", expect=1).stderr

    keys = "volume = db 4M"
    viola.configure(config(keys, {"a": "64M", "b": "16M"})).ctl("init")
    eventually(lambda: viola.node("tank")["capacity"] > 64 * MIB)
    assert "no space" in viola.ctl("evacuate", "tank", "a", expect=1).stderr
    viola.configure(config(keys, {"a": "64M", "b": "16M", "c": "64M"})).ctl("init")
    eventually(lambda: viola.node("tank")["capacity"] > 128 * MIB)
    viola.configure(config(keys, {"b": "16M", "c": "64M"})).ctl("apply", expect=1)

    load = viola.fio("--bs=4k", "--time_based", "--runtime=2", export="all/busy")
    viola.ctl("evacuate", "tank", "a")
    viola.ctl("wait", "tank")
    viola.ctl("apply")
    assert_fio_passes(load)
    (viola.folder / "a.img").unlink()
    viola.kill()
    viola.start()
    assert all(viola.connect(f"all/db@{number}").pread(4 * MIB, 0) == data
               for number, data in enumerate(versions))
    assert settle(viola)["used"] == 28 * MIB + 39 * 4 * KIB


def test_the_scrub_finds_a_map_that_disagrees_with_the_allocator(viola):
    viola.start(config(disks={"a": "16M"})).connect("all/db").pwrite(DATA[:4 * KIB], 0)
    viola.stop()
    image = viola.folder / "a.img"
    for offset in offsets_of(image, b"VIOLAPGE"):
        page = bytearray(image.read_bytes()[offset:offset + 4096])
        if page[48] == 1:
            struct.pack_into("<Q", page, 88, struct.unpack_from("<Q", page, 80)[0] + 999)
            struct.pack_into("<I", page, 8, crc32c(page[12:]))
            overwrite(image, offset, page)
    viola.start().ctl("scrub", "tank")
    viola.ctl("wait", "tank", expect=1)
    assert (viola.node("tank")["state"], viola.node("tank")["faults"]) == ("degraded", 2)


def test_layers_sit_on_volumes_and_a_pool_on_a_volume(viola):
    viola.start(config("volume = db 64M", exports="""
        [checksum sum]
        on = tank/db
        [pool inner]
        on = sum
        volume = v 8M
        [export e]
        on = inner/v"""))
    viola.connect().pwrite(DATA, 0)
    viola.kill()
    viola.start()
    run("qemu-img", "convert", "-f", "raw", viola.uri(), viola.folder / "copy")
    assert (viola.folder / "copy").read_bytes() == DATA + bytes(7 * MIB)
