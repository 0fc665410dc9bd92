"""A concat has no label, and still notices when its data would move."""

import os
import shutil

import nbd
import pytest

from support import MIB

DISKS = "".join(f"[disk {name}]\npath = {name}.img\nsize = 2M\n" for name in "abx")


def joined(children, name="c"):
    return DISKS + f"[concat {name}]\non = {children}\n[export e]\non = {name}\n"


def fill(viola):
    data = os.urandom(4 * MIB)
    client = viola.start(joined("a b")).connect()
    client.pwrite(data, 0)
    client.shutdown()
    return data


def assert_refused(viola, node="c"):
    assert f"'violactl accept {node}'" in viola.node(node)["reason"]
    with pytest.raises(nbd.Error):
        viola.connect()


@pytest.mark.parametrize("text, node", [
    (joined("b a"), "c"), (joined("b a", "renamed"), "renamed"), (joined("a x"), "c"),
    (joined("x b"), "c"), (joined("x"), "c"), (joined("a"), "c"), (joined("a x b"), "c"),
    (joined("a b").replace("a.img", "t").replace("b.img", "a.img").replace("= t", "= b.img"), "c"),
], ids=["swapped", "renamed", "last", "first", "all", "dropped", "inserted", "paths"])
def test_other_children_are_refused_until_they_are_put_right(viola, text, node):
    data = fill(viola)
    viola.cut_power()
    assert_refused(viola.configure(text).start(), node)
    viola.stop()
    assert viola.configure(joined("a b")).start().connect().pread(4 * MIB, 0) == data


@pytest.mark.parametrize("image, size", [("a", MIB), ("a", 3 * MIB), ("b", MIB)])
def test_a_resized_child_waits_for_accept(viola, image, size):
    fill(viola)
    viola.stop()
    os.truncate(viola.folder / f"{image}.img", size)
    assert_refused(viola.start())
    viola.ctl("accept", "c")
    viola.stop()
    assert viola.start().connect().get_size() == 2 * MIB + size


def test_growth_at_the_end_needs_no_person(viola):
    data = fill(viola)
    viola.stop()
    os.truncate(viola.folder / "b.img", 3 * MIB)
    client = viola.configure(joined("a b x")).start().connect()
    assert client.get_size() == 7 * MIB and client.pread(4 * MIB, 0) == data


def test_apply_reorders_only_by_force(viola):
    data = fill(viola)
    assert "apply --force" in viola.configure(joined("b a")).ctl("apply", expect=1).stderr
    assert viola.connect().pread(4 * MIB, 0) == data
    viola.ctl("apply", "--force")
    viola.stop()
    assert viola.start().connect().pread(2 * MIB, 0) == data[2 * MIB:]


def test_a_child_can_be_moved_with_a_switch_while_stopped(viola):
    data = fill(viola)
    viola.configure(joined("m b") + "[move m]\non = a x\n").ctl("init")
    viola.ctl("wait", "m")
    viola.stop()
    assert viola.configure(joined("x b")).start().connect().pread(4 * MIB, 0) == data


def test_a_host_that_does_not_know_it_serves_it(viola):
    data = fill(viola)
    viola.stop()
    shutil.rmtree(viola.folder / "state")
    assert viola.start().connect().pread(4 * MIB, 0) == data


def test_devices_without_a_name_of_their_own_wait_for_accept_once_attached_anew(viola, loop_device):
    def attach(name):
        image = viola.folder / "nameless"
        image.write_bytes(bytes(2 * MIB))
        (viola.folder / f"{name}.img").unlink(missing_ok=True)
        (viola.folder / f"{name}.img").symlink_to(loop_device(image))
        image.unlink()

    attach("a")
    attach("b")
    data = fill(viola)
    viola.stop()
    assert viola.start().connect().pread(4 * MIB, 0) == data
    viola.stop()
    for old, new in ("a.img", "t"), ("b.img", "a.img"), ("t", "b.img"):
        (viola.folder / old).rename(viola.folder / new)
    assert_refused(viola.start())
    viola.stop()
