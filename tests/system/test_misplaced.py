"""Disks that turn up under each other's paths are found by their labels, at any depth."""

import shutil

import pytest

from support import MIB, eventually
from support.images import digests
from support.raid import noise

DATA = noise(MIB)


def disks(names):
    return "".join(f"[disk {name}]\npath = {name}.img\nsize = 32M\n" for name in names)


def checked(names):
    return disks(names) + "".join(f"[checksum c{name}]\non = {name}\n" for name in names)


def encrypted(names):
    return disks(names) + "".join(
        f"[crypt x{name}]\non = {name}\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000\n"
        f"[checksum c{name}]\non = x{name}\n" for name in names)


MIRROR = "[raid r]\nlevel = 1\non = ca cb\n"
EXPORT = "[export e]\non = r\n"
# Each disk moves to the path of the next.
STACKS = {
    "mirror": (checked("ab") + MIRROR, "ab"),
    "rotation": (checked("abc") + "[raid r]\nlevel = 5\non = ca cb cc\n", "abc"),
    "concat": (checked("ab") + "[concat r]\non = ca cb\n", "ab"),
    "crypt": (encrypted("ab") + MIRROR, "ab"),
    "nested": (disks("abcd") + "[raid x]\nlevel = 1\non = a b\n[raid y]\nlevel = 1\non = c d\n"
               "[raid r]\nlevel = 0\non = x y\n", "bd"),
    "cache": (checked("ab") + disks("f") + MIRROR.replace(" r]", " m]")
              + "[cache r]\non = m\nwith = f\nmode = write-back\n", "af"),
}


def written(viola, text):
    (viola.folder / "key").touch(0o600)
    (viola.folder / "key").write_text("secret")
    viola.start(text + EXPORT).connect().pwrite(DATA, 0)
    viola.stop()


def rotate(viola, names):
    images = [viola.folder / f"{name}.img" for name in names]
    for source, target in zip(images[::-1], [viola.folder / "aside", *images[:0:-1]]):
        source.rename(target)
    (viola.folder / "aside").rename(images[0])


def holds_data(viola):
    return viola.connect().pread(len(DATA), 0) == DATA


def is_well(viola):
    return all(node["state"] == "ok" for node in viola.status()["nodes"])


@pytest.mark.slow
@pytest.mark.parametrize("stack", STACKS)
def test_disks_that_have_traded_paths_serve_through_apply_and_restart(viola, stack):
    text, names = STACKS[stack]
    written(viola, text)
    rotate(viola, names)
    client = viola.start().connect()
    assert is_well(viola) and "trades places" in viola.log
    assert "unchanged" in viola.ctl("apply").stdout and "formatted" not in viola.ctl("init").stdout
    viola.ctl("restart")
    assert client.pread(len(DATA), 0) == DATA and is_well(viola)
    client.pwrite(DATA, MIB)
    viola.kill()
    rotate(viola, names[::-1])
    assert viola.start().connect().pread(2 * MIB, 0) == 2 * DATA
    eventually(lambda: is_well(viola))


@pytest.mark.slow
@pytest.mark.parametrize("is_running", [True, False])
@pytest.mark.parametrize("dead, alive", ["ab", "ba"])
def test_a_disk_that_has_a_dead_ones_path_serves_and_gets_a_new_partner(viola, dead, alive,
                                                                        is_running):
    written(viola, checked("ab") + MIRROR)
    (viola.folder / f"{alive}.img").rename(viola.folder / f"{dead}.img")
    assert holds_data(viola.start()) and f"{alive}.img" in viola.node("r")["reason"]
    if not is_running:
        viola.stop()
    viola.ctl("init")
    if not is_running:
        viola.start()
    eventually(lambda: is_well(viola))
    viola.ctl("fail", "r", f"c{alive}")
    assert holds_data(viola)


@pytest.mark.parametrize("one, other", [("a.img", "b.img"), ("on = a\n", "on = b\n")])
def test_the_config_can_be_put_right_under_a_client(viola, one, other):
    text = checked("ab") + MIRROR
    written(viola, text)
    rotate(viola, "ab")
    client = viola.start().connect()
    right = other.join(part.replace(other, one) for part in text.split(one))
    viola.configure(right + EXPORT).ctl("apply")
    assert client.pread(len(DATA), 0) == DATA and is_well(viola)
    assert "unchanged" in viola.ctl("apply").stdout


def test_a_clone_or_another_hosts_disk_of_the_same_name_is_not_taken(viola, new_daemon):
    stranger = new_daemon()
    for daemon in (viola, stranger):
        written(daemon, checked("ab") + MIRROR)
    shutil.copy(viola.folder / "b.img", viola.folder / "a.img")
    before = digests(viola.folder)[viola.folder / "a.img"]
    assert holds_data(viola.start()) and viola.node("ca")["state"] == "failed"
    viola.stop()
    assert digests(viola.folder)[viola.folder / "a.img"] == before

    shutil.copy(stranger.folder / "b.img", viola.folder / "a.img")
    shutil.copy(stranger.folder / "a.img", viola.folder / "b.img")
    before = digests(viola.folder)
    assert "foreign" in viola.start().node("ca")["reason"]
    viola.stop()
    assert digests(viola.folder) == before


def test_a_strangers_disk_does_not_take_the_place_of_one_that_is_late(viola, new_daemon):
    stranger = new_daemon()
    for daemon in (viola, stranger):
        written(daemon, checked("ab") + MIRROR)
    shutil.copy(stranger.folder / "b.img", viola.folder / "a.img")
    (viola.folder / "b.img").rename(viola.folder / "late")
    viola.start()
    (viola.folder / "late").rename(viola.folder / "b.img")
    eventually(lambda: viola.node("r")["state"] == "degraded")
    assert holds_data(viola) and "trades places" not in viola.log


@pytest.mark.parametrize("node", ["ca", "cb"])
def test_force_is_refused_while_it_could_mean_either_disk(viola, node):
    written(viola, checked("ab") + MIRROR)
    (viola.folder / "a.img").write_bytes(noise(32 * MIB))
    rotate(viola, "ab")
    before = digests(viola.folder)
    assert "each other's paths" in viola.ctl("init", "--force", node, expect=1).stderr
    assert digests(viola.folder) == before
