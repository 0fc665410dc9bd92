"""An export without `allow` is no more open than the other exports of the same data."""

import os

import pytest

from support import eventually, wire
from support.peers import local
from support.pool import settle
from support.views import debugfs, make_image, view

ME, OTHER = f"allow = user:{os.geteuid()}", "allow = user:54321"
DISK = "[disk d]\npath = d.img\nsize = 128M\n"
POOL = DISK + "[pool tank]\non = d\nvolume = db 1M\nvolume = web 1M\n"


def export(name, on, *lines):
    return "\n".join([f"[export {name}]", f"on = {on}", *lines, ""])


ALL = export("all", "tank/*")


def rights(viola, *hidden):
    """What LIST shows, with the right that opening each gives. `hidden` must not open."""
    for name in hidden:
        assert local(viola).try_go(name)[0] == wire.UNKNOWN, name
    found = {}
    for name in local(viola).names():
        client = viola.connect(name)
        found[name] = "ro" if client.is_read_only() else "rw"
        client.shutdown()
    return found


def copy_twice(viola):
    viola.ctl("snapshot", "tank/db@a")
    viola.ctl("clone", "tank/db@a", "tank/test")
    viola.ctl("snapshot", "tank/test@b")
    viola.ctl("clone", "tank/test@b", "tank/far")


@pytest.mark.parametrize("line, seen", [
    (OTHER, {}), (ME + " ro", {"own": "ro", "second": "ro"}), (ME, {"own": "rw", "second": "rw"})])
def test_a_second_export_of_a_node(viola, line, seen):
    viola.start(DISK + export("own", "d", line) + export("second", "d"))
    assert rights(viola, *{"second"} - set(seen)) == seen


def test_snapshots_and_clones_follow_their_volume(viola):
    viola.start(POOL + export("db", "tank/db", OTHER) + ALL + export("far", "tank/far")
                + export("old", "tank/db@a") + export("asked", "tank/test@b", ME))
    copy_twice(viola)
    assert rights(viola, "far", "old", "all/db", "all/db@a", "all/test", "all/test@b",
                  "all/far") == {"all/web": "rw", "asked": "ro"}
    eventually(lambda: "'far' serves the same data as export 'db'" in viola.log)


def test_a_clone_stays_limited_when_all_its_origins_are_gone(viola):
    viola.start(POOL + export("db", "tank/db", OTHER) + ALL)
    copy_twice(viola)
    for name in "db@a", "db", "test@b", "test":
        viola.ctl("delete", "--force", f"tank/{name}")
    settle(viola)
    assert rights(viola, "all/far") == {"all/web": "rw"}
    viola.stop()
    assert rights(viola.start(), "all/far") == {"all/web": "rw"}


def test_limits_do_not_pass_from_copies_back_to_the_volume(viola):
    viola.start(POOL + export("db", "tank/db") + export("test", "tank/test", OTHER)
                + export("old", "tank/db@a", OTHER)
                + export("backup", "tank/*", OTHER, "read-only = yes") + ALL)
    copy_twice(viola)
    assert rights(viola) == {"db": "rw"}


def test_a_writable_wildcard_limits_the_volumes_that_it_serves(viola):
    viola.start(POOL + export("db", "tank/db") + export("all", "tank/*", OTHER))
    assert rights(viola, "db") == {}


@pytest.mark.parametrize("layer", [
    "[pass top]", "[track top]", "[slice top]\nsize = 64K",
    "[memory ram]\nsize = 16M\n[cache top]\nwith = ram",
    "[crypt top]\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000"])
def test_an_export_on_a_layer_limits_the_volume_beneath(viola, layer):
    (viola.folder / "key").write_text("key")
    (viola.folder / "key").chmod(0o600)
    viola.start(POOL.replace("db 1M", "db 32M") + f"{layer}\non = tank/db\n"
                + export("db", "top", OTHER) + ALL
                + export("raw", "tank/db", "read-only = yes", "allow-stale = yes"))
    viola.ctl("snapshot", "tank/db@a")
    assert rights(viola, "raw", "all/db@a") == {"all/web": "rw"}


def test_only_slices_that_overlap_limit_each_other(viola):
    def part(name, on, offset, size, *lines):
        return (f"[slice {name}]\non = {on}\noffset = {offset}\nsize = {size}\n"
                + "".join(f"{line}\n" for line in lines))

    stale = "read-only = yes", "allow-stale = yes"
    viola.start(DISK + "[pass p]\non = d\n" + part("half", "p", "4M", "4M")
                + part("secret", "half", "1M", "1M") + part("next", "half", "2M", "1M")
                + part("before", "p", "1M", "4M", *stale) + part("across", "d", "5M", "4K", *stale)
                + export("secret", "secret", OTHER) + export("whole", "d", *stale)
                + "".join(export(name, name) for name in ("next", "before", "across")))
    assert rights(viola, "across", "whole") == {"next": "rw", "before": "ro"}


def test_a_view_follows_its_disk_and_a_link_its_file(viola):
    image = make_image(viola.folder, {"data/secret": b"1", "data/other": b"2"})
    debugfs(image, "symlink /data/link secret")
    nodes = "[disk d]\npath = fs.img\nread-only = yes\n" + view("v", "/data")
    viola.start(nodes + export("one", "v/data/secret", OTHER))
    assert rights(viola, "v/data/secret", "v/data/link") == {"v/data/other": "ro"}
    viola.configure(nodes + export("raw", "d", OTHER)).ctl("apply")
    assert rights(viola, "v/data/other") == {}


def test_the_volumes_of_a_log_are_independent(viola):
    viola.start(DISK.replace("128M", "256M")
                + "[log tank]\non = d\nparity = 0\nvolume = db 1M\nvolume = web 1M\n"
                + export("db", "tank/db", OTHER) + ALL)
    assert rights(viola, "all/db") == {"all/web": "rw"}


def test_a_wildcard_does_not_write_a_volume_that_is_exported_read_only(viola):
    viola.start(POOL + export("db", "tank/db", "read-only = yes") + ALL
                + export("asked", "tank/*", ME))
    copy_twice(viola)
    seen = rights(viola)
    assert [seen[name] for name in ("all/db", "all/test", "asked/db")] == ["ro", "rw", "rw"]


def test_an_inbox_follows_its_replica_and_not_the_reverse(viola):
    nodes = DISK + "[pool tank]\non = d\n" + ALL
    viola.start(nodes + export("db", "tank/db", OTHER)).ctl("receive", "tank/db")
    assert rights(viola, "all/db+inbox") == {}
    viola.configure(nodes + export("inbox", "tank/db+inbox", OTHER)).ctl("apply")
    assert list(rights(viola, "all/db+inbox")) == ["all/db"]


def test_a_forbidden_volume_has_no_bitmaps(viola):
    viola.start(POOL + export("db", "tank/db", OTHER) + ALL).ctl("snapshot", "tank/db@a")
    assert local(viola).ask(wire.LIST_CONTEXT, wire.string(b"all/db") + bytes(4)) == wire.UNKNOWN


@pytest.mark.parametrize("verb", ["apply", "restart"])
def test_narrowing_an_export_reaches_the_clients_of_other_routes(viola, verb):
    copy_twice(viola.start(POOL + ALL))
    clone, other = local(viola).go("all/far"), local(viola).go("all/web")
    viola.configure(POOL + ALL + export("db", "tank/db", ME + " ro")).ctl(verb)
    assert clone.write() == wire.EPERM and clone.read(0, 4) == bytes(4)
    viola.configure(POOL + ALL + export("db", "tank/db", OTHER)).ctl(verb)
    assert clone.is_closed() and other.write() == 0


def test_an_export_that_a_refused_edit_holds_back_still_limits_others(viola):
    def array(members):
        return ("".join(f"[disk {name}]\npath = {name}.img\nsize = 24M\n" for name in members)
                + f"[raid md]\non = {' '.join(members)}\nlevel = 5\n"
                "[pool tank]\non = md\nvolume = db 1M\n" + ALL)

    viola.start(array("abc") + export("db", "tank/db", OTHER)).ctl("snapshot", "tank/db@a")
    viola.stop()
    viola.configure(array("abcd") + "[slice part]\non = tank/db\noffset = 4K\n"
                    + export("db", "part", OTHER)).start()
    assert "export 'db' is not served" in viola.log
    assert rights(viola, "all/db", "all/db@a") == {}
