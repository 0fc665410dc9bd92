"""Changes beneath cache, track, checksum and move that do not pass through them."""

import os
import shutil

import nbd
import pytest

from support import KIB, MIB, eventually, run
from support.images import overwrite
from support.pool import dirty_ranges
from support.remote import Nbdkit

AT = 5 * MIB + 12 * KIB
OLD, NEW = b"old!" * KIB, b"new!" * KIB
IMAGE = "[disk d]\npath = d.img\nsize = 32M\n"
VOLUME = "[disk p]\npath = p.img\nsize = 128M\n[pool tank]\non = p\nvolume = db 48M\n"
SIDE = "[disk side]\npath = side.img\nsize = 16M\n[export e]\non = top\n"
TOPS = {"cache": "[cache top]\non = {}\nwith = side\n" + SIDE,
        "track": "[track top]\non = {}\nmetadata = side\n" + SIDE}
BETWEEN = {
    "pass": "[pass mid]\non = {}\n",
    "slice": "[slice mid]\non = {}\noffset = 1M\n",
    "concat": "[concat mid]\non = {}\n",
    "plain": "[crypt mid]\non = {}\nkey-file = key\nformat = plain\nhash = sha256\n",
    "luks": "[crypt mid]\non = {}\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000\n",
    "checksum": "[checksum mid]\non = {}\n",
    "cache": "[cache mid]\non = {}\nwith = f\nmode = write-back\n"
             "[disk f]\npath = f.img\nsize = 8M\n",
}
each_top = pytest.mark.parametrize("top", TOPS)


def write(viola, data, offset=AT, export="e"):
    client = viola.connect(export)
    client.pwrite(data, offset, nbd.CMD_FLAG_FUA)
    client.shutdown()


def read(viola):
    client = viola.connect()
    data = client.pread(len(OLD), AT)
    client.shutdown()
    return data


def remember(viola, top, data=OLD):
    """Afterwards the cache holds the block, or the track counts it as unchanged."""
    write(viola, data)
    if top == "track":
        viola.ctl("mark", "top", "backup")
    assert remembers(viola, top)


def remembers(viola, top):
    if top == "track":
        return not any(0 <= AT - start < length
                       for start, length in dirty_ranges(viola.uri(), "backup"))
    hits = viola.node("top")["hits"]
    read(viola)
    return viola.node("top")["hits"] > hits


def roll_back(viola):
    eventually(lambda: not viola.export()["clients"])
    viola.ctl("rollback", "tank/db@then")
    viola.ctl("accept", "top")


@pytest.mark.slow
@each_top
@pytest.mark.parametrize("end", ["stop", "kill", "cut_power"])
def test_an_image_that_another_program_wrote_is_noticed(viola, top, end):
    remember(viola.start(IMAGE + TOPS[top].format("d")), top)
    getattr(viola, end)()
    overwrite(viola.folder / "d.img", AT, NEW)
    assert not remembers(viola.start(), top) and read(viola) == NEW


@each_top
def test_it_is_noticed_behind_a_loop_device_a_slice_and_old_file_times(viola, top, loop_device):
    image = viola.folder / "d.img"
    image.write_bytes(bytes(32 * MIB))
    text = f"[disk d]\npath = {loop_device(image)}\n" + BETWEEN["slice"].format("d")
    remember(viola.start(text + TOPS[top].format("mid")), top)
    viola.stop()
    assert remembers(viola.start(), top)
    viola.stop()
    before = image.stat()
    overwrite(image, MIB + AT, NEW)
    os.utime(image, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert not remembers(viola.start(), top) and read(viola) == NEW


@each_top
def test_a_server_is_trusted_across_a_restart_but_not_a_stop(viola, top, cleanup):
    image = viola.folder / "served"
    image.write_bytes(bytes(32 * MIB))
    server = Nbdkit(viola.folder / "kit.sock", "file", image).start()
    cleanup.callback(server.kill)
    viola.start(f"[nbd d]\nuri = {server.uri}\n" + TOPS[top].format("d"))
    eventually(lambda: viola.export()["state"] == "ok")
    remember(viola, top)
    viola.ctl("restart")
    eventually(lambda: viola.export()["state"] == "ok")
    assert remembers(viola, top)
    viola.stop()
    overwrite(image, AT, NEW)
    viola.start()
    eventually(lambda: viola.export()["state"] == "ok")
    assert not remembers(viola, top) and read(viola) == NEW
    viola.stop()


@each_top
@pytest.mark.parametrize("text, end", [(IMAGE + BETWEEN["pass"].format("d"), "stop"),
                                       (IMAGE + BETWEEN["checksum"].format("d"), "kill")],
                         ids=["stopped", "labelled"])
def test_what_is_provably_unchanged_is_remembered(viola, top, text, end):
    remember(viola.start(text + TOPS[top].format("mid")), top)
    getattr(viola, end)()
    assert remembers(viola.start(), top)


@each_top
def test_a_store_that_another_host_has_served_is_noticed(viola, new_daemon, top):
    lower = IMAGE + BETWEEN["checksum"].format("d")
    remember(viola.start(lower + TOPS[top].format("mid")), top)
    viola.kill()
    other = new_daemon()
    other.configure(lower.replace("d.img", f"{viola.folder}/d.img") + "[export e]\non = mid\n")
    write(other.start(), NEW)
    other.stop()
    assert not remembers(viola.start(), top) and read(viola) == NEW


@each_top
@pytest.mark.parametrize("around", ["[export e]\non = d\n",
                                    "[slice other]\non = d\noffset = 0\n[export e]\non = other\n"],
                         ids=["disk", "slice"])
def test_a_config_that_writes_around_a_slice_is_noticed(viola, top, around):
    text = IMAGE + BETWEEN["slice"].format("d") + TOPS[top].format("mid")
    remember(viola.start(text), top)
    viola.configure(IMAGE + around).ctl("apply", "--force")
    write(viola, NEW, MIB + AT)
    viola.configure(text).ctl("apply", "--force")
    assert not remembers(viola, top) and read(viola) == NEW


@pytest.mark.slow
@each_top
@pytest.mark.parametrize("between", BETWEEN)
def test_a_rollback_is_noticed_at_any_depth(viola, top, between):
    (viola.folder / "key").write_text("secret")
    viola.start(VOLUME + BETWEEN[between].format("tank/db")
                + TOPS[top].format("mid\nallow-weaker = yes"))
    write(viola, OLD)
    if between == "cache":
        viola.ctl("drain", "mid")
    viola.ctl("snapshot", "tank/db@then")
    remember(viola, top, NEW)
    roll_back(viola)
    assert not remembers(viola, top) and read(viola) == OLD


def test_a_mark_that_a_rollback_brings_back_vouches_for_nothing(viola):
    viola.start(VOLUME + "[track top]\non = tank/db\n[export e]\non = top\n")
    remember(viola, "track")
    viola.ctl("snapshot", "tank/db@then")
    viola.ctl("unmark", "top", "backup")
    remember(viola, "track", NEW)
    roll_back(viola)
    assert not remembers(viola, "track") and read(viola) == OLD


def test_a_track_whose_stamps_are_an_older_copy_vouches_for_nothing(viola):
    remember(viola.start(IMAGE + TOPS["track"].format("d")), "track")
    viola.stop()
    stamps = (viola.folder / "side.img").read_bytes()
    write(viola.start(), NEW)
    viola.stop()
    overwrite(viola.folder / "side.img", 0, stamps)
    assert not remembers(viola.start(), "track")


def test_a_checksum_forgets_what_a_rollback_has_taken_back(viola):
    viola.start(VOLUME + "[checksum top]\non = tank/db\nmetadata = side\n" + SIDE)
    write(viola, OLD)
    viola.ctl("snapshot", "tank/db@then")
    write(viola, NEW)
    roll_back(viola)
    assert read(viola) == OLD and viola.node("top")["mismatches"] == 0


def test_servers_that_trade_places_after_a_crash_wait_for_accept(viola, cleanup):
    first, second = (Nbdkit(viola.folder / name, "memory", "32M").start() for name in "ab")
    cleanup.callback(first.kill)
    cleanup.callback(second.kill)
    text = "[nbd d]\nuri = {}\n[checksum top]\non = d\nmetadata = side\n" + SIDE
    viola.start(text.format(first.uri))
    eventually(lambda: viola.export()["state"] == "ok")
    write(viola, OLD)
    viola.cut_power()
    viola.configure(text.format(second.uri)).start()
    eventually(lambda: "violactl accept top" in viola.node("top")["reason"])
    viola.stop()


MOVE = IMAGE + "[disk new]\npath = {}\nsize = 32M\n[move top]\non = d new\n[export e]\non = top\n"


def moved(viola, destination="new.img"):
    viola.start(MOVE.format(destination))
    write(viola, os.urandom(8 * MIB), 0)
    viola.ctl("wait", "top")
    viola.stop()


@pytest.mark.parametrize("crashes", [False, True])
def test_a_move_copies_what_another_program_wrote_to_its_source(viola, crashes):
    moved(viola)
    if crashes:
        write(viola.start(), OLD, 20 * MIB)
        viola.kill()
    overwrite(viola.folder / "d.img", AT, NEW)
    viola.start().ctl("wait", "top", expect=None)
    if crashes:
        assert viola.node("top")["phase"] == "ended"
        viola.ctl("init", "--force", "top")
        viola.ctl("wait", "top")
    assert (viola.folder / "new.img").read_bytes() == (viola.folder / "d.img").read_bytes()


@pytest.mark.parametrize("crashes", [False, True])
def test_a_move_does_not_overwrite_or_switch_to_a_changed_destination(viola, crashes):
    moved(viola)
    if crashes:
        write(viola.start(), OLD, 20 * MIB)
        viola.kill()
    overwrite(viola.folder / "new.img", AT, b"precious")
    before = (viola.folder / "new.img").read_bytes()
    write(viola.start(), NEW, 0)
    eventually(lambda: viola.node("top")["phase"] == "ended")
    viola.configure("[disk new]\npath = new.img\n[export e]\non = new\n").ctl("apply", expect=1)
    assert (viola.folder / "new.img").read_bytes() == before


def test_a_move_that_had_hardly_begun_spares_a_file_system_on_its_destination(viola):
    (viola.folder / "d.img").write_bytes(os.urandom(32 * MIB))
    viola.start(MOVE.format("new.img").replace("d new\n", "d new\nbandwidth = 64K\n"))
    eventually(lambda: viola.node("top")["copied"])
    viola.kill()
    run("mkfs.ext4", "-qF", viola.folder / "new.img")
    before = (viola.folder / "new.img").read_bytes()
    assert viola.start().node("top")["phase"] == "ended"
    assert (viola.folder / "new.img").read_bytes() == before


@pytest.fixture
def device(viola, loop_device):
    """The link `dev` leads to a device without a WWN. Each call puts another one there."""
    link, image = viola.folder / "dev", viola.folder / "nameless"

    def swap():
        image.write_bytes(bytes(32 * MIB))
        link.unlink(missing_ok=True)
        link.symlink_to(loop_device(image))
        image.unlink()
        return link

    swap()
    return swap


@pytest.mark.parametrize("top", [
    "[cache top]\non = d\nwith = side\nmode = write-back\ndestage-after = 1h\n",
    "[checksum top]\non = d\nmetadata = side\n"], ids=["cache", "checksum"])
def test_another_device_at_the_same_path_waits_for_accept(viola, device, top):
    write(viola.start("[disk d]\npath = dev\n" + top + SIDE), OLD)
    viola.kill()
    assert read(viola.start()) == OLD
    viola.kill()
    other = device()
    assert "violactl accept top" in viola.start().node("top")["reason"]
    viola.stop()
    assert not any(other.read_bytes())


def test_a_move_does_not_resume_onto_another_device_at_the_same_path(viola, device):
    moved(viola, "dev")
    viola.start().ctl("wait", "top")
    assert viola.node("top")["phase"] == "mirroring"
    viola.stop()
    other = device()
    shutil.copyfile(viola.folder / "d.img", other)
    write(viola.start(), NEW)
    assert viola.node("top")["phase"] == "ended"
    viola.stop()
    assert NEW not in other.read_bytes()
