"""A node that lacks data is not served, by any route."""

import shutil

import nbd
import pytest

from support import MIB, run

DISK = "[disk d]\npath = d.img\nsize = 32M\n"
SLICE = "[slice held]\non = d\noffset = 8M\nsize = 8M\n"
CACHE = ("[disk f]\npath = f.img\nsize = 8M\n[cache c]\non = held\nwith = f\nmode = write-back\n"
         "destage-after = 1h\nallow-weaker = yes\n[export e]\non = c\n")
WHOLE = DISK + "[export e]\non = d\n"


def sliced(offset):
    return DISK + f"[slice s]\non = d\noffset = {offset}\nsize = 8M\n[export e]\non = s\n"


def dirty(viola, between=SLICE):
    (viola.folder / "key").write_text("secret")
    viola.start(DISK + between + CACHE).connect().pwrite(b"mark", 0, nbd.CMD_FLAG_FUA)
    assert viola.node("c")["dirty"]
    return viola


def assert_refused(viola, cause):
    assert cause in viola.ctl("status", expect=None).stdout
    with pytest.raises(nbd.Error):
        viola.connect()


@pytest.mark.parametrize("between, text", [
    (SLICE, WHOLE), (SLICE, sliced("4M")), ("[concat held]\non = d\n", WHOLE),
    ("[slice outer]\non = d\noffset = 1M\n" + SLICE.replace("on = d", "on = outer"), WHOLE),
    ("[crypt held]\non = d\nkey-file = key\nformat = plain\nhash = sha256\n", WHOLE),
], ids=["disk", "overlap", "concat", "nested", "crypt"])
def test_a_hold_covers_what_lies_beneath(viola, between, text):
    dirty(viola, between).cut_power()
    assert_refused(viola.configure(text).start(), "lacks data that the cache 'c' holds")
    viola.stop()
    assert viola.configure(DISK + between + CACHE).start().connect().pread(4, 0) == b"mark"


def test_a_hold_on_a_slice_leaves_the_rest_of_its_disk_free(viola):
    dirty(viola).cut_power()
    viola.configure(sliced("16M")).start().connect().pwrite(b"free", 0)
    viola.stop()
    assert viola.configure(DISK + SLICE + CACHE).start().connect().pread(4, 0) == b"mark"


@pytest.fixture(params=["named", "nameless"])
def device(request, new_folder, loop_device):
    """Has two partitions. Without its file, a loop device is like a disk with no serial number."""
    image = new_folder() / "parted.img"
    run("truncate", "-s", "32M", image)
    run("sfdisk", image, input="label: gpt\n,8M\n,8M\n")
    path = loop_device(image, "--partscan")
    run("partx", "--update", path)
    if request.param == "nameless":
        image.unlink()
    return path


ROUTES = {
    "disk": "[disk held]\npath = {}\n",
    "partition": "[disk held]\npath = {}p1\n",
    "slice": "[disk d]\npath = {}\n[slice held]\non = d\npartition = 1\n",
}


def hold(viola, route):
    viola.start(route + CACHE).connect().pwrite(b"mark", 4 * MIB, nbd.CMD_FLAG_FUA)
    assert viola.node("c")["dirty"]
    viola.cut_power()


def bare(route):
    return route + "[export e]\non = held\n"


@pytest.mark.slow
@pytest.mark.parametrize("held", ROUTES)
def test_a_kernel_partition_is_held_like_a_slice_of_its_disk(viola, device, held):
    hold(viola, ROUTES[held].format(device))
    for other in ROUTES.values():
        viola.configure(bare(other.format(device))).start()
        assert_refused(viola, "lacks data that the cache 'c' holds")
        viola.stop()
    for free in [] if held == "disk" else [ROUTES["partition"].replace("p1", "p2"),
                                           ROUTES["slice"].replace("= 1", "= 2")]:
        assert not viola.configure(bare(free.format(device))).start().connect().is_read_only()
        viola.stop()
    viola.configure(ROUTES[held].format(device) + CACHE).start()
    assert viola.connect().pread(4, 4 * MIB) == b"mark"
    viola.stop()
    for other in ROUTES.values():
        viola.configure(bare(other.format(device))).start().connect()
        viola.stop()


@pytest.mark.parametrize("held, accepted", [("partition", "disk"), ("disk", "partition")])
def test_accepting_by_another_route_gives_up_the_dirty_data(viola, device, held, accepted):
    hold(viola, ROUTES[held].format(device))
    viola.configure(bare(ROUTES[accepted].format(device))).start().ctl("accept", "held")
    viola.connect().pwrite(b"new!", 4 * MIB)
    viola.stop()
    viola.configure(ROUTES[held].format(device) + CACHE).start()
    assert_refused(viola, "discards that data")


def test_dirty_data_does_not_come_back_once_the_whole_disk_was_accepted(viola):
    dirty(viola).cut_power()
    viola.configure(WHOLE).start().ctl("accept", "d")
    viola.connect().pwrite(b"new!", 8 * MIB)
    viola.stop()
    assert_refused(viola.configure(DISK + SLICE + CACHE).start(), "discards that data")
    viola.ctl("accept", "c")
    assert viola.connect().pread(4, 0) == b"new!"


def test_the_disk_beneath_the_source_of_a_move_is_stale_too(viola):
    disks = DISK + SLICE + "[disk new]\npath = new.img\nsize = 8M\n"
    viola.start(disks + "[move m]\non = held new\n[export e]\non = m\n").ctl("wait", "m")
    viola.configure(disks + "[export e]\non = new\n").ctl("apply")
    assert "stale" in viola.configure(WHOLE).ctl("apply", "--force", expect=1).stderr
    viola.ctl("accept", "held")
    viola.ctl("apply", "--force")


def test_an_orderly_stop_leaves_the_child_whole_for_any_host(viola):
    dirty(viola).stop()
    shutil.rmtree(viola.folder / "state")
    assert viola.configure(WHOLE).start().connect().pread(4, 8 * MIB) == b"mark"


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_cache_gets_over_emptied_files_in_state_dir(viola, end):
    getattr(dirty(viola), end)()
    for note in viola.folder.glob("state/liens/*"):
        note.write_text("")
    viola.start()
    if end == "kill":
        assert_refused(viola, "violactl accept c")
        viola.ctl("accept", "c")
    assert viola.connect().pread(4, 0) == b"mark"
