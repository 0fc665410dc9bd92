"""`scan` prints the config that the disks hold now, whatever other labels lie on them."""

import re
import shutil

import pytest

from support import MIB, run
from support.images import digests, overwrite
from support.raid import noise, write_all

DATA = noise(MIB)
DISKS = "[disk a]\npath = a.img\nsize = 64M\n[disk b]\npath = b.img\nsize = 64M\n"
MIRROR = DISKS + "[raid r]\nlevel = 1\non = a b\n[export e]\non = r\n"
CHECKED = DISKS + "[checksum ca]\non = a\n[checksum cb]\non = b\n" \
    "[raid r]\nlevel = 1\non = ca cb\n[export e]\non = r\n"
POOL = "[pool host]\non = own\nvolume = v 4M\n[export v]\non = host/v\n"


def sections(config):
    return sorted(re.findall(r"^\[(.*)\]$", config, re.MULTILINE))


def paths(config):
    return [path.rpartition("/")[2] for path in re.findall(r"^path = (.*)$", config, re.MULTILINE)]


def copied(viola, elsewhere):
    """The copies have other inodes, as disks without a WWN have other names."""
    return [shutil.copy(image, elsewhere.folder) for image in sorted(viola.folder.glob("*.img"))]


@pytest.mark.slow
@pytest.mark.parametrize("is_moved", [False, True])
@pytest.mark.parametrize("host", [
    "[slice raw]\non = a\noffset = 1M\nsize = 24M\n[slice own]\non = a\noffset = 25M\n"
    + POOL + "[export e]\non = raw\n",
    "[slice raw]\non = a\nsize = 24M\n[slice own]\non = a\noffset = 25M\n"
    + POOL + "[export e]\non = raw\n",
    "[pool host]\non = a\nmetadata = b\nvolume = v 24M\n[export e]\non = host/v\n",
    "[track host]\non = a\nmetadata = b\n[export e]\non = host\n",
], ids=["slice", "first-slice", "volume", "tracked"])
def test_a_guests_label_is_not_taken_for_the_hosts(viola, new_daemon, host, is_moved):
    guest = new_daemon()
    guest.start("[disk a]\npath = a.img\nsize = 16M\n[pool guest]\non = a\n").stop()
    write_all(viola.start(DISKS + host).connect(), (guest.folder / "a.img").read_bytes())
    viola.stop()
    images = copied(viola, new_daemon()) if is_moved else sorted(viola.folder.glob("*.img"))
    found = viola.ctl("scan", *images).stdout
    assert " host]" in found and "pool guest" not in found and "Not recognised" not in found


@pytest.mark.parametrize("text", [
    DISKS + POOL.replace("own", "a"),
    DISKS + "[slice own]\non = a\noffset = 25M\n" + POOL,
    DISKS + "[crypt own]\non = a\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000\n" + POOL,
], ids=["whole", "slice", "crypt"])
def test_a_dead_label_on_a_reused_disk_is_left_out(viola, text):
    (viola.folder / "key").touch(0o600)
    (viola.folder / "key").write_text("secret")
    viola.start(text).stop()
    image = viola.folder / "a.img"
    assert "pool host" in sections(viola.ctl("scan", image).stdout)
    run("sfdisk", "--wipe", "never", image, input="label: dos\n,")
    assert "now holds a partition table" in viola.ctl("scan", image, expect=1).stderr


def test_a_label_in_a_partition_counts_until_the_partition_moves(viola):
    image = viola.folder / "a.img"
    image.write_bytes(bytes(64 * MIB))
    run("sfdisk", image, input="label: gpt\n,8M\n,")
    viola.start(DISKS + "[slice own]\non = a\npartition = 2\n" + POOL).stop()
    assert "pool host" in sections(viola.ctl("scan", image).stdout)
    run("sfdisk", image, input="label: gpt\n,4M\n,")
    viola.ctl("scan", image, expect=1)


def test_an_upper_label_does_not_stand_in_for_a_lower_one_that_is_gone(viola):
    viola.start(CHECKED).stop()
    overwrite(viola.folder / "a.img", 0, bytes(2 * MIB))
    assert "no Viola label" in viola.ctl("scan", viola.folder / "a.img", expect=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize("is_moved", [False, True])
@pytest.mark.parametrize("text", [MIRROR, CHECKED], ids=["mirror", "checked"])
def test_an_old_clone_gives_neither_its_path_nor_its_config(viola, new_daemon, text, is_moved):
    viola.start(text + "[export old]\non = r\n").stop()
    shutil.copy(viola.folder / "a.img", viola.folder / "0-clone.img")
    viola.configure(text).start().connect().pwrite(DATA, 0)
    viola.stop()
    elsewhere = new_daemon()
    images = copied(viola, elsewhere) if is_moved else sorted(viola.folder.glob("*.img"))
    for order in (images, images[::-1]):
        found = viola.ctl("scan", *order).stdout
        assert paths(found) == ["a.img", "b.img"] and "export old" not in sections(found)
        assert "0-clone.img is left out" in found
    assert elsewhere.configure(found).start().connect().pread(MIB, 0) == DATA


def test_a_replaced_member_does_not_bring_back_its_config(viola):
    viola.start(CHECKED + "[export old]\non = r\n").stop()
    (viola.folder / "a.img").rename(viola.folder / "0-former.img")
    viola.start(CHECKED).ctl("wait", "r")
    viola.stop()
    before = digests(viola.folder)
    found = viola.ctl("scan", *sorted(viola.folder.glob("*.img"))).stdout
    assert paths(found) == ["a.img", "b.img"] and "export old" not in sections(found)
    assert digests(viola.folder) == before


def test_a_disk_that_is_given_under_two_names_is_found(viola):
    viola.start(MIRROR).stop()
    (viola.folder / "link").symlink_to("a.img")
    found = viola.ctl("scan", *(viola.folder / name for name in ("link", "a.img", "b.img"))).stdout
    assert paths(found) == ["link", "b.img"] and "Not recognised" not in found
