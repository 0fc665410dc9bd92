"""`wipe` retires a member, and touches nothing else."""

import os

import pytest

from support import BUILD, MIB, run
from support.images import digests, overwrite
from support.raid import noise, write_all
from support.terminal import Terminal

DISKS = "[disk a]\npath = a.img\nsize = 16M\n[disk b]\npath = b.img\nsize = 16M\n"
MIRROR = DISKS + "[raid r]\nlevel = 1\non = a b\n[export e]\non = r\n"


def filled(viola, text=MIRROR):
    client = viola.start(text).connect()
    data = noise(client.get_size())
    write_all(client, data)
    viola.stop()
    return viola.folder / "a.img", data


@pytest.mark.parametrize("before", [
    lambda image: None,
    lambda image: run("wipefs", "--all", "--force", image),
    lambda image: os.truncate(image, 16 * MIB + 100),
    # The second LUKS header of a crypt above the array.
    lambda image: overwrite(image, 2 * MIB, b"SKUL\xba\xbe\x00\x02"),
])
def test_a_wiped_member_is_blank_and_can_join_again(viola, before):
    image, data = filled(viola)
    before(image)
    assert "the raid 'r'" in viola.ctl("wipe", image).stdout
    assert run("wipefs", image).stdout == ""
    assert "no Viola label" in viola.ctl("scan", image, expect=1).stderr
    assert viola.start().node("r")["state"] == "degraded"
    viola.ctl("init")
    viola.ctl("wait", "r")
    viola.ctl("fail", "r", "b")
    assert viola.connect().pread(len(data), 0) == data


def test_a_disk_that_is_in_use_is_refused(viola):
    image, data = filled(viola)
    viola.start()
    assert "take it out of the config" in viola.ctl("wipe", image, expect=1).stderr
    assert image.read_bytes()[:8] == b"VIOLALBL" and viola.node("r")["state"] == "ok"


@pytest.mark.parametrize("reuse, cause", [
    (lambda image: run("sfdisk", image, input="label: gpt\n,"), "now holds a partition table"),
    (lambda image: image.write_bytes(noise(16 * MIB)), "does not start with a Viola label"),
])
def test_a_disk_that_is_not_violas_is_refused(viola, reuse, cause):
    image, _ = filled(viola)
    reuse(image)
    before = digests(viola.folder)
    assert cause in viola.ctl("wipe", image, expect=1).stderr and digests(viola.folder) == before


@pytest.mark.parametrize("answer, start", [("", b"VIOLALBL"), ("y", bytes(8))], ids=["no", "yes"])
def test_on_a_terminal_it_asks_first(viola, answer, start):
    image, _ = filled(viola)
    terminal = Terminal(BUILD / "violactl", "wipe", image)
    terminal.expect("[y/N]")
    terminal.type(answer + "\n")
    terminal.finish()
    assert image.read_bytes()[:8] == start
