"""A member's signature: other programs see it, and a disk that has lost it is no member."""

import json
import shutil
import struct

import pytest

from support import KIB, MIB, eventually, run
from support.images import digests, edit_labels, flip, overwrite
from support.raid import noise

DATA = noise(MIB)
DISKS = "".join(f"[disk {name}]\npath = {name}.img\nsize = 32M\n" for name in "abs")
MIRROR = DISKS + "[raid r]\nlevel = 1\non = a b\n[export e]\non = r\n"
CHECKED = DISKS + "[checksum ca]\non = a\n[checksum cb]\non = b\n" \
    "[raid r]\nlevel = 1\non = ca cb\n[export e]\non = r\n"
LOG = DISKS + "[log r]\non = a b\nvolume = v 4M\n[export e]\non = r/v\n"
POOL = DISKS + "[pool r]\non = a\nvolume = v 4M\n[export e]\non = r/v\n"

REUSES = {
    "a partition table (gpt)": lambda image: run("sfdisk", image, input="label: gpt\n,"),
    "a partition table (dos)": lambda image: run("sfdisk", image, input="label: dos\n,"),
    # These two leave the first sector as it is.
    "an md member": lambda image: overwrite(image, 4096, struct.pack("<II136xQ", 0xa92b4efc, 1, 8)),
    "a signature (swap)": lambda image: run("mkswap", image),
}
WIPES = [lambda image: run("wipefs", "--all", "--force", image),
         lambda image: overwrite(image, 0, bytes(512)),
         lambda image: overwrite(image, 0, b"\xff" * MIB)]


def written(viola, text):
    viola.start(text).connect().pwrite(DATA, 0)
    viola.stop()
    return viola.folder / "a.img"


def holds_data(viola):
    return viola.connect().pread(len(DATA), 0) == DATA


def signatures(disk):
    return [found["type"] for found in json.loads(run("wipefs", "-J", disk).stdout)["signatures"]]


def unsign(image):
    """As the first release wrote its labels."""
    for offset in range(440, 512, 4):
        edit_labels(image, offset, 0)


@pytest.mark.parametrize("sector", [512, 4096])
def test_other_programs_see_that_a_member_is_in_use(viola, loop_device, sector):
    image = viola.folder / "disk"
    image.write_bytes(bytes(32 * MIB))
    device = loop_device(image, "--sector-size", sector)
    written(viola, POOL.replace("a.img\nsize = 32M", device))
    assert signatures(device) == ["PMBR"]
    assert "PMBR" in run("blkid", "-p", device).stdout
    assert "partition table" in run("mkfs.btrfs", device, expect=1).stderr
    assert holds_data(viola.start())


def test_members_and_spares_of_the_first_release_get_a_signature(viola):
    written(viola, MIRROR.replace("on = a b", "on = a b\nspare = s"))
    images = sorted(viola.folder.glob("*.img"))
    for image in images:
        unsign(image)
    assert [signatures(image) for image in images] == [[]] * 3
    assert holds_data(viola.start()) and viola.node("r")["state"] == "ok"
    viola.stop()
    assert [signatures(image) for image in images] == [["PMBR"]] * 3


@pytest.mark.slow
@pytest.mark.parametrize("stack, found, is_old", [
    *(("mirror", found, False) for found in REUSES),
    ("mirror", "a partition table (dos)", True),
    ("checked", "a partition table (gpt)", False),
    ("log", "a partition table (gpt)", False),
])
def test_a_reused_member_is_neither_read_nor_written(viola, stack, found, is_old):
    text = {"mirror": MIRROR, "checked": CHECKED, "log": LOG}[stack]
    image = written(viola, text)
    if is_old:
        unsign(image)
    REUSES[found](image)
    overwrite(image, 2 * MIB, noise(28 * MIB, 1))
    theirs = image.read_bytes()
    node = viola.start().node("r")
    assert node["state"] == "degraded" and f"now holds {found}" in node["reason"]
    viola.ctl("health", expect=1)
    viola.ctl("accept", "r", "ca" if text == CHECKED else "a", expect=None)
    viola.ctl("accept", "ca" if text == CHECKED else "r", expect=None)
    viola.ctl("init", expect=None)
    assert all(holds_data(viola) for _ in range(4))
    viola.stop()
    assert image.read_bytes() == theirs


def test_a_reused_member_comes_back_only_by_force_and_is_rebuilt(viola):
    image = written(viola, MIRROR)
    REUSES["a partition table (gpt)"](image)
    overwrite(image, 2 * MIB, noise(28 * MIB, 1))
    viola.start().ctl("init", "--force", "a")
    eventually(lambda: viola.node("r")["state"] == "ok")
    viola.ctl("fail", "r", "b")
    assert holds_data(viola)
    viola.stop()
    assert signatures(image) == ["PMBR"]


@pytest.mark.slow
@pytest.mark.parametrize("wipe", WIPES)
def test_a_wiped_disk_that_is_needed_waits_for_accept(viola, wipe):
    wipe(written(viola, POOL))
    before = digests(viola.folder)
    assert "'violactl accept r'" in viola.start().node("r")["reason"]
    viola.ctl("init", expect=1)
    assert digests(viola.folder) == before
    viola.ctl("accept", "r")
    assert holds_data(viola)
    viola.stop()
    assert holds_data(viola.start())


def test_an_accept_for_another_reason_leaves_a_wiped_member_out(viola):
    image = written(viola, MIRROR)
    WIPES[0](image)
    before = image.read_bytes()
    shutil.rmtree(viola.folder / "state")
    assert viola.start().node("r")["state"] == "failed"
    viola.ctl("accept", "r")
    assert holds_data(viola) and "has been wiped" in viola.node("r")["reason"]
    assert "the path of a blank disk" in viola.ctl("health", expect=1).stdout
    viola.stop()
    assert image.read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 20, 100, 450, 511, 4 * KIB + 20])
def test_a_rotten_bit_in_the_first_front_needs_no_person(viola, offset):
    image = written(viola, POOL)
    flip(image, offset)
    assert holds_data(viola.start())
    viola.stop()
    assert signatures(image) == ["PMBR"]


def test_init_says_why_it_leaves_a_used_disk_beneath_a_checksum_alone(viola):
    image = written(viola, CHECKED)
    run("mkfs.ext4", "-qF", image)
    assert "bring 'a' back" in viola.start().ctl("health", expect=1).stdout
    assert "a file system (ext4)" in viola.ctl("init", expect=1).stderr
    viola.ctl("init", "--force", "a")
    eventually(lambda: viola.node("r")["state"] == "ok")
    assert holds_data(viola)
