"""What the checksum layer does with the blocks that a crash has left in doubt."""

import re

import pytest

from support import MIB, eventually
from support.daemon import error_of
from support.images import flip, offsets_of
from support.raid import noise

DATA = noise(MIB)


def config(fault=""):
    return (f"[disk d]\npath = d.img\nsize = 16M\n[fault f]\non = d\n{fault}\n"
            "[checksum c]\non = f\n[export e]\non = c")


def place(viola, offset, data=DATA):
    return offsets_of(viola.folder / "d.img", data[offset:offset + 4096])[0]


def leave_in_doubt(viola):
    client = viola.start(config()).connect()
    for data in (noise(MIB, 1), DATA):
        client.pwrite(data, 0)
        client.flush()
    viola.cut_power()


def settle(viola):
    viola.start().ctl("wait", "c")
    return viola.connect()


@pytest.mark.parametrize("way_out", ["trust", "overwrite"])
def test_a_block_that_may_have_rotted_is_listed_until_someone_acts(viola, way_out):
    leave_in_doubt(viola)
    flip(viola.folder / "d.img", place(viola, 8192))
    settle(viola)
    viola.stop()
    client = settle(viola)
    client.pwrite(bytes(512), 8192 + 512)
    listing, trust = re.findall(r"violactl ([^;\n]*)", viola.ctl("health", expect=1).stdout)
    assert viola.ctl(*listing.split()).stdout == "8192 4096\n"
    if way_out == "trust":
        viola.ctl(*trust.split())
    else:
        client.pwrite(DATA[8192:12288], 8192)
    viola.ctl("health")
    viola.kill()
    viola.start().ctl("health")


def test_one_unreadable_block_leaves_only_itself_in_doubt(viola):
    leave_in_doubt(viola)
    bad, far = place(viola, 4096), place(viola, MIB - 4096)
    client = settle(viola.configure(config(f"kind = read-error\noffset = {bad}\nlength = 4096")))
    assert viola.node("c")["bytes-in-doubt"] == 0
    assert viola.ctl("unverified", "c").stdout == "4096 4096\n"
    flip(viola.folder / "d.img", far)
    assert error_of(client.pread, 4096, MIB - 4096) == "EIO"

    # It may have been torn, so it stays readable once. Rot after that is an error.
    viola.configure(config()).ctl("apply")
    flip(viola.folder / "d.img", bad)
    assert client.pread(4095, 4097) == DATA[4097:8192]
    flip(viola.folder / "d.img", bad + 1)
    assert error_of(client.pread, 4096, 4096) == "EIO"


def test_a_scrub_clears_a_block_that_was_only_unreadable_for_a_while(viola):
    leave_in_doubt(viola)
    settle(viola.configure(config(f"kind = read-error\noffset = {place(viola, 0)}\nlength = 4K")))
    viola.configure(config()).ctl("apply")
    viola.ctl("health", expect=1)
    viola.ctl("scrub", "c")
    viola.ctl("wait", "c")
    viola.ctl("health")


def test_a_write_that_landed_as_the_daemon_died_is_verified(viola):
    client = viola.start(
        "[disk a]\npath = a.img\nsize = 8M\n[disk b]\npath = b.img\nsize = 8M\n[fault f]\non = b\n"
        "[raid r]\nlevel = 1\non = a f\n[checksum c]\non = r\n[export e]\non = c").connect()
    new = noise(4096, 1)
    client.pwrite(DATA[:4096], 0)
    viola.ctl("inject", "f", "delay", offsets_of(viola.folder / "b.img", DATA[:4096])[0], 4096,
              "delay=20s")
    client.aio_pwrite(new, 0)
    eventually(lambda: offsets_of(viola.folder / "a.img", new))
    viola.kill()
    assert settle(viola).pread(4096, 0) == new
    viola.ctl("health")


def test_damage_that_a_scrub_found_outlasts_a_restart(viola):
    viola.start(config()).connect().pwrite(DATA, 0)
    viola.stop()
    flip(viola.folder / "d.img", place(viola, 0))
    viola.start().ctl("scrub", "c")
    viola.ctl("wait", "c")
    viola.stop()
    assert "1 damaged" in viola.start().ctl("health", expect=1).stdout
    viola.connect().pwrite(DATA, 0)
    viola.stop()
    settle(viola)
    viola.ctl("health")
