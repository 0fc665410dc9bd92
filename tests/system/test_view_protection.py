"""What a view must not show: what its applets hid, private files, and other files' blocks."""

import os
import re
import struct

import pytest

from support import KIB, MIB, run
from support.daemon import error_of
from support.views import DISK, debugfs, fetch, listed, make_image, refusal, view

SEAL, OPEN, IDS = "crypt key-file=key", "crypt decrypt key-file=key", "select columns=id"
PAY = b"id,salary\n1,90000\n"


def put_key(viola):
    (viola.folder / "key").write_bytes(os.urandom(32))
    (viola.folder / "key").chmod(0o600)


def complaint(viola, config):
    return viola.configure(config).ctl("check", expect=2).stderr


@pytest.mark.parametrize("old, new", [
    ([SEAL], []), ([SEAL], [IDS]), (["compress", SEAL], ["compress"]), ([SEAL], [SEAL, OPEN]),
    ([SEAL], ["crypt key-file=other"]), ([SEAL], ["crypt MODE=Decrypt key-file=key"]),
    ([IDS], ["null"]), ([IDS], ["select columns=id,salary"]), ([IDS, SEAL], [SEAL]),
    (["select where=id=1"], [IDS]), ([IDS], ["select where=salary>5", IDS]), (["rogue"], []),
    ([], [OPEN]), ([], ["rogue key-file=key"]),
], ids=str)
def test_an_override_that_hides_less_is_refused(viola, old, new):
    put_key(viola)
    said = complaint(viola, DISK + view("new", "/d/sub/a", *new) + view("old", "/d", *old))
    assert "add 'overrides = no' to [view new]" in said
    assert "'allow-override = new' to [view old]" in said


@pytest.mark.parametrize("old, new", [
    (["compress"], []), ([], [SEAL]), ([SEAL], [IDS, "crypt mode=encrypt key-file=key"]),
    (["decompress", IDS], [IDS, "select where=id=1", SEAL]), ([OPEN], []), ([OPEN], [OPEN, IDS]),
], ids=str)
def test_an_override_that_hides_as_much_is_taken(viola, old, new):
    put_key(viola)
    viola.configure(DISK + view("old", "/d", *old) + view("new", "/d/a", *new)).ctl("check")


@pytest.mark.parametrize("views", [
    [("all", "/"), ("old", "/d", SEAL), ("new", "/d/sub/a")],
    [("all", "/"), ("old", "/d/a", SEAL), ("new", "/d//a/")],
    [("old", "/", SEAL), ("middle", "/d", SEAL), ("new", "/d/a", SEAL, OPEN)],
], ids=["deeper", "same path", "through another"])
@pytest.mark.parametrize("step", [1, -1])
def test_no_place_or_order_gets_an_override_past_the_rule(viola, views, step):
    put_key(viola)
    config = DISK + "".join(view(*each) for each in views[::step])
    assert "add 'overrides = no' to [view new]" in complaint(viola, config)


def test_an_applet_or_key_of_the_same_name_elsewhere_is_another(viola):
    put_key(viola)
    (viola.folder / "conf.d").mkdir()
    (viola.folder / "conf.d/new.conf").write_text(view("new", "/d/a", SEAL))
    assert "allow-override = new" in complaint(viola, DISK + view("old", "/d", SEAL))
    (viola.folder / "conf.d/select.so").touch()
    (viola.folder / "conf.d/new.conf").write_text(
        f"[view new]\non = d\npath = /d/a\napplet-dir = .\napplet = {IDS}\n")
    assert "allow-override = new" in complaint(viola, DISK + view("old", "/d", IDS))


def test_apply_keeps_a_directory_encrypted_until_it_is_opened_by_name(viola):
    put_key(viola)
    make_image(viola.folder, {"d/pay": PAY})
    sealed = fetch(viola.start(DISK + view("old", "/d", SEAL)), "old/d/pay")
    assert sealed.startswith(b"VIOLAVW1")

    viola.configure(DISK + view("old", "/d", SEAL) + view("new", "/d/pay", IDS))
    assert "overrides = no" in viola.ctl("apply", "--force", expect=2).stderr
    assert fetch(viola, "old/d/pay") == sealed
    viola.configure(DISK + view("old", "/d", SEAL)
                    + view("new", "/d/pay", IDS, keys="overrides = no")).ctl("apply")
    assert (fetch(viola, "old/d/pay"), fetch(viola, "new/d/pay")) == (sealed, b"id\n1\n")
    viola.configure(DISK + view("old", "/d", SEAL, keys="allow-override = new")
                    + view("new", "/d/pay", IDS)).ctl("apply", "--force")
    assert fetch(viola, "old/d/pay") == b"id\n1\n"


def test_a_link_is_no_way_around_an_override(viola):
    make_image(viola.folder, {"d/pay": PAY, "d/soft": "pay", "d/other": b"other"})
    debugfs(viola.folder / "fs.img", "ln d/pay d/hard", "ln d/other d/twin")
    viola.start(DISK + view("v", "/d") + view("ids", "/d/pay", IDS))
    assert {name: fetch(viola, name) for name in listed(viola) if name.startswith("v/")} == {
        "v/d/pay": b"id\n1\n", "v/d/soft": b"id\n1\n", "v/d/other": b"other", "v/d/twin": b"other"}
    assert re.search("left out: /d/hard is the same file .* view 'ids'", viola.ctl("status").stdout)


@pytest.mark.parametrize("export, more", [
    ("v/pay", ""), ("e", "[export e]\non = v/pay"),
    ("e", "[pass p]\non = v/pay\n[export e]\non = p"),
], ids=["wildcard", "named", "above"])
def test_a_refusal_does_not_tell_a_client_what_select_hides(viola, export, more):
    make_image(viola.folder, {"pay": b"id,salary\n1,5\n2,confidential\n"})
    viola.start(DISK + view("v", "/pay", "select where=salary>1 columns=id") + more)
    said = run("qemu-img", "info", viola.uri(export), expect=1).stderr
    assert "'violactl status' on the server says why" in said and "confidential" not in said
    assert "confidential" in viola.node("v")["reason"]


OWNER, USER, OWN_GROUP, GROUP, MASK, OTHER = 1, 2, 4, 8, 16, 32


def set_acl(viola, path, tag, number, rights, others):
    entries = sorted([(OWNER, 7, 0), (OWN_GROUP, others, 0), (tag, rights, number),
                      (MASK, 5, 0), (OTHER, others, 0)])
    (viola.folder / "acl").write_bytes(
        struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries))
    debugfs(viola.folder / "fs.img", f"ea_set -f {viola.folder}/acl {path} system.posix_acl_access")


@pytest.fixture
def homes(viola):
    """Files belong to user 70000 and group 50."""
    files = {"open": 0o644, "own": 0o600, "team": 0o640, "not-team": 0o604, "not-7": 0o754,
             "not-8": 0o754, "for-7": 0o750, "masked": 0o700, "root": 0o000, "shut/a": 0o644,
             "blind/a": 0o644, "no-entry/a": 0o644, "shut-to-7/a": 0o644}
    folders = {"shut": 0o700, "blind": 0o711, "no-entry": 0o744, "shut-to-7": 0o755}
    make_image(viola.folder, {**{name: name.encode() for name in files}, "to-own": "own",
                              "to-shut": "shut/a", "to-blind": "blind/a", "shut/back": "../open",
                              "via-shut": "shut/back"})
    for path, *acl in [("not-7", USER, 7, 0, 4), ("not-8", GROUP, 8, 0, 4),
                       ("for-7", USER, 7, 4, 0), ("masked", USER, 7, 4, 0),
                       ("shut-to-7", USER, 7, 0, 5)]:
        set_acl(viola, path, *acl)
    debugfs(viola.folder / "fs.img", *(
        f"sif {name} {field}" for kind, modes in [(0o100000, files), (0o40000, folders)]
        for name, mode in modes.items()
        for field in [f"mode {kind | mode}", "uid 70000", "gid 50"]))
    return viola


@pytest.mark.parametrize("keys, names", [
    ("", ""),
    ("group = 50", "team not-8"),
    ("user = 7", "not-team not-8 for-7"),
    ("user = 9\ngroup = 8\ngroup = 3", "not-team not-7 shut-to-7/a"),
    ("user = 9\ngroup = 50", "team not-7 not-8 shut-to-7/a"),
    ("user = 70000", "own team not-team not-7 not-8 for-7 masked shut/a blind/a no-entry/a "
                     "shut-to-7/a to-own to-shut shut/back via-shut"),
], ids=repr)
def test_a_view_serves_what_its_user_may_read(homes, keys, names):
    homes.start(DISK + view("v", "/", keys=keys))
    assert listed(homes) == sorted(f"v/{name}" for name in f"open to-blind {names}".split())
    assert fetch(homes, "v/to-blind") == b"blind/a"


def test_status_names_the_line_that_serves_a_missing_file(homes):
    homes.start(DISK + view("v", "/") + view("root", "/root", keys="user = root"))
    status = homes.ctl("status").stdout
    for name, line in [("team", "group = 50"), ("own", "user = 70000"), ("shut", "user = 70000"),
                       ("root", "user = 0"), ("to-shut", "user = 70000")]:
        assert re.search(f"left out: /{name} .*is not open to all users .* set '{line}'", status)
    assert "lost+found" not in status and fetch(homes, "root/root") == b"root"
    homes.ctl("health")


@pytest.mark.parametrize("path, culprit", [("/own", "/own"), ("/shut/a", "/shut"),
                                           ("/blind", "/blind")])
def test_a_view_of_a_private_path_is_refused_with_the_line_to_add(homes, path, culprit):
    homes.start(DISK).configure(DISK + view("v", path))
    line = re.search(f"{culprit} is not open .* set '(.*)' in the view",
                     homes.ctl("apply", expect=1).stderr)[1]
    homes.configure(DISK + view("v", path, keys=line)).ctl("apply")
    assert len(listed(homes)) == 1


def test_an_override_does_not_lend_its_user_to_the_directory(homes):
    homes.start(DISK + view("v", "/") + view("w", "/own", keys="user = 0"))
    assert listed(homes) == ["v/open", "v/to-blind", "w/own"]


def test_taking_the_user_away_ends_the_clients_of_private_files(homes):
    named = "[export named]\non = v/own\n"
    homes.start(DISK + view("v", "/", keys="user = 0") + named)
    public, private = homes.connect("v/open"), homes.connect("v/own")
    refused = homes.configure(DISK + view("v", "/") + named).ctl("apply", expect=1)
    assert "left out: /own is not open" in refused.stdout and private.pread(3, 0) == b"own"
    homes.configure(DISK + view("v", "/")).ctl("apply", "--force")
    assert public.pread(4, 0) == b"open" and error_of(private.pread, 3, 0)


WRITER, STALE = "[export e]\non = d\n", "allow-stale = yes\n"


@pytest.mark.parametrize("config", [
    DISK + WRITER + view("v", "/"),
    DISK + WRITER + view("v", "/", keys=STALE),
    DISK + STALE + WRITER + view("v", "/"),
    DISK + WRITER + "[slice s]\non = d\nread-only = yes\n" + STALE + view("v", "/", on="s"),
    DISK + "[pool p]\non = d\n[export e]\non = p/db\n" + view("v", "/", keys=STALE, on="p/db"),
], ids=["plain", "on the view", "on the disk", "between", "volume"])
def test_a_view_of_a_node_that_is_written_is_refused(viola, config):
    said = complaint(viola, config)
    assert "view 'v' reads" in said and "put it on a snapshot" in said
    viola.configure(config.replace("[export e]\n", "[export e]\nread-only = yes\n")).ctl("check")


def test_a_view_of_a_partition_that_is_written_does_not_open(viola):
    with (viola.folder / "fs.img").open("wb") as image:
        image.truncate(8 * MIB)
    run("sfdisk", viola.folder / "fs.img", input="label: gpt\n,\n")
    written = DISK + "[slice w]\non = d\noffset = 1M\n[export w]\non = w\n"
    viola.start(written).configure(written + "[slice s]\non = d\npartition = 1\nread-only = yes\n"
                                   + STALE + view("v", "/", on="s"))
    assert "overlaps that of 'w'" in viola.ctl("apply", expect=1).stderr


@pytest.mark.parametrize("applets", [[], ["compress"]], ids=str)
@pytest.mark.parametrize("writer", ["mount", "debugfs"])
def test_blocks_that_another_program_has_reused_are_not_served(viola, applets, writer):
    image, size = viola.folder / "fs.img", 4 * MIB
    make_image(viola.folder, {"a": os.urandom(size)}, "-t", "ext4", "-b", "4096", size="16M")
    viola.start(DISK + "[view-class default]\ncache = 2M\n" + view("v", "/", *applets))
    client = viola.connect("v/a")
    client.pread(size, 0)
    if writer == "mount":
        # As under a mount whose journal is not yet written home: the inode is as it was.
        block = int(run("debugfs", "-R", "bmap a 0", image).stdout)
        debugfs(image, "feature needs_recovery", f"zap_block -p 0x53 {block}")
    else:
        (viola.folder / "secret").write_bytes(b"S" * size)
        debugfs(image, "rm a", f"write {viola.folder}/secret secret")
    assert error_of(client.pread, 4 * KIB, 0) == "EIO"
    assert "mounted or written since the view listed it" in refusal(viola, "v/a")


@pytest.mark.parametrize("applet", [IDS, "decompress", OPEN, "frames"])
def test_markers_and_hidden_files_do_not_turn_health_bad(viola, applet):
    junk = b"crc\0\0\0\2\0\x9c\xff"
    files = {"_SUCCESS": b"", "part-1": b"", ".part-0.crc": junk, "_temporary/0/a": junk,
             "Thumbs.db": junk}
    put_key(viola)
    make_image(viola.folder, {f"_out/{name}": data
                              for name, data in {**files, "part-0": junk}.items()})
    viola.start(DISK + view("v", "/_out", applet))
    for name in files:
        assert run("nbdcopy", viola.uri(f"v/_out/{name}"), "-", expect=None).stdout == ""
    assert f"applet '{applet.split()[0]}'" in refusal(viola, "v/_out/.part-0.crc")
    viola.ctl("wait", "v")
    viola.ctl("health")
    assert viola.node("v")["state"] == "ok"

    refusal(viola, "v/_out/part-0")
    assert "part-0: applet" in viola.ctl("health", expect=2).stdout


def test_a_hidden_file_that_a_view_names_still_counts(viola):
    make_image(viola.folder, {"d/.a": b"text"})
    viola.start(DISK + view("v", "/d/.a", "decompress")).ctl("wait", "v", expect=1)
    viola.ctl("health", expect=2)
