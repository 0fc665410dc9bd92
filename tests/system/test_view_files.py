"""Finding files: kinds of file system, directories, links, damage, and views that come and go."""

import os
import random

import pytest

from support import KIB, MIB, eventually, run
from support.daemon import error_of, extents
from support.views import (DISK, assert_random_reads_match, compressible, debugfs, fetch,
                           listed, make_image, refusal, view)

SYSTEMS = {
    "ext2": ["-t", "ext2", "-b", "1024"],
    "ext3": ["-t", "ext3", "-b", "4096"],
    "ext4": ["-t", "ext4", "-b", "1024"],
    "inline": ["-t", "ext4", "-O", "inline_data,bigalloc", "-b", "4096", "-C", "16384"],
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_files_read_as_they_were_written(viola, system):
    files = {
        "data/empty": b"", "data/tiny": b"tiny", "data/in inode": os.urandom(100),
        "data/deep/er/å.bin": os.urandom(3 * MIB + 17),
        "data/sparse": {70000 * index + 5000: os.urandom(3000) for index in range(500)},
    }
    tree = make_image(viola.folder, files, *SYSTEMS[system], size="128M")
    viola.start(DISK + view("v", "/data/", "null"))
    assert listed(viola) == sorted(f"v/{name}" for name in files)
    for name in files:
        assert fetch(viola, f"v/{name}") == (tree / name).read_bytes(), name

    client = viola.connect("v/data/sparse")
    assert_random_reads_match(client, (tree / "data/sparse").read_bytes(), 300)
    assert client.is_read_only() and error_of(client.pwrite, b"x", 0) == "EPERM"
    holes = sum(length for length, flags in extents(client, 0, MIB) if flags)
    assert MIB / 2 < holes < MIB


@pytest.mark.parametrize("system", ["ext2", "ext4"])
def test_a_fragmented_file_and_unwritten_space(viola, system):
    image, data = viola.folder / "fs.img", os.urandom(2 * MIB)
    make_image(viola.folder, {f"{index}": b"x" * 2048 for index in range(1500)}, *SYSTEMS[system])
    (viola.folder / "source").write_bytes(data)
    debugfs(image, *(f"rm {index}" for index in range(0, 1500, 2)),
            f"write {viola.folder}/source scattered")
    assert run("debugfs", "-R", "stat scattered", image).stdout.count("):") > 300
    if system == "ext4":
        debugfs(image, *(f"rm {index}" for index in range(1, 1500, 2)),
                "fallocate scattered 2048 2559", f"sif scattered size {5 * MIB // 2}")
        data += bytes(MIB // 2)
    viola.start(DISK + view("v", "scattered"))
    assert fetch(viola, "v/scattered") == data
    assert_random_reads_match(viola.connect("v/scattered"), data, 300)


def test_a_view_of_a_snapshot_stays_as_it_was(viola):
    make_image(viola.folder, {"data/a": b"monday"})
    base = "[disk d]\npath = pool.img\nsize = 256M\n[pool tank]\non = d\nvolume = db 64M\n"
    viola.start(base + "[export db]\non = tank/db\n" + view("v", "/data/a", on="tank/db@monday"))
    assert viola.node("v")["state"] == "missing"
    run("nbdcopy", viola.folder / "fs.img", viola.uri("db"))
    viola.ctl("snapshot", "tank/db@monday")
    viola.connect("db").zero(64 * MIB, 0)
    assert run("nbdcopy", viola.uri("v/data/a"), "-").stdout == "monday"


def test_a_more_specific_view_overrides_a_directory(viola):
    data = compressible(100 * KIB)
    make_image(viola.folder, {"d/a": data, "d/sub/b": data, "d/sub/c": data, "d/subway": data,
                              "d/link": "sub/b"})
    viola.start(DISK + view("all", "/d", "compress") + view("sub", "/d/sub", "compress gzip")
                + view("c", "/d/sub/c", "null") + view("extra", "/d/a", keys="overrides = no"))
    starts = {name: fetch(viola, name)[:2] for name in listed(viola)}
    zstd, gzip, plain = b"\x28\xb5", b"\x1f\x8b", data[:2]
    assert starts == {
        "all/d/a": zstd, "all/d/subway": zstd, "all/d/sub/b": gzip, "all/d/link": gzip,
        "all/d/sub/c": plain, "sub/d/sub/b": gzip, "sub/d/sub/c": plain, "c/d/sub/c": plain,
        "extra/d/a": plain}


def test_views_come_and_go_under_clients(viola):
    data = compressible(100 * KIB)
    make_image(viola.folder, {"d/a": data, "d/b": data})
    base = DISK + view("all", "/d", "compress") + "[export named]\non = all/d/b\n"
    viola.start(base)
    packed = fetch(viola, "named")
    bystander, reader = viola.connect("all/d/a"), viola.connect("all/d/b")

    viola.configure(base + view("b", "/d/b", "null"))
    assert "would show other data, but it has 1 client" in viola.ctl("apply", expect=1).stderr
    assert reader.pread(len(packed), 0) == packed
    assert "/d/b is shown through the applets of 'b'" in viola.ctl("apply", "--force").stdout
    assert error_of(reader.pread, 1, 0)
    assert fetch(viola, "all/d/b") == fetch(viola, "named") == fetch(viola, "b/d/b") == data

    viola.configure(base).ctl("apply")
    assert fetch(viola, "named") == packed and listed(viola) == ["all/d/a", "all/d/b", "named"]
    assert bystander.pread(len(packed), 0) == packed
    bystander.shutdown()
    viola.configure(DISK).ctl("apply")
    assert not listed(viola) and not list((viola.folder / "run/tails").iterdir())
    assert not run("pgrep", "-P", viola.process.pid, expect=1).stdout


def test_clients_of_generated_files_live_through_a_restart(viola):
    make_image(viola.folder, {"a": compressible(2 * MIB)})
    viola.start("").configure(DISK + view("v", "/", "compress", "decompress", "compress")
                              + "[export named]\non = v/a\n").ctl("apply")
    packed, clients = fetch(viola, "v/a"), [viola.connect("v/a"), viola.connect("named")]
    viola.ctl("restart")
    for client in clients:
        assert client.pread(len(packed), 0) == packed


def test_a_restart_does_not_wait_for_a_size(viola):
    make_image(viola.folder, {"a": compressible(MIB)})
    viola.start(DISK + view("v", "/a", "compress") + "[export named]\non = v/a\n")
    packed = fetch(viola, "named")
    for file in (viola.folder / "run/tails").iterdir():
        file.unlink()
    viola.ctl("restart")
    assert fetch(viola, "named") == packed


def test_a_link_cannot_lead_outside_the_path(viola):
    make_image(viola.folder, {
        "secret": b"secret", "datax/near": b"secret", "data/sub/file": b"inside",
        "data/relative": "sub/file", "data/absolute": "/data/sub/../sub/./file",
        "data/chain": "dir/file", "data/dir": "sub", "data/long": "./" * 60 + "sub/file",
        "data/up": "../secret", "data/root": "/secret", "data/prefix": "../datax/near",
        "data/out": "/", "data/through": "out/secret", "data/loop": "loop", "data/gone": "none"})
    viola.start(DISK + view("v", "/data") + view("w", "/data/up") + view("x", "/data/out/secret"))
    inside = [f"v/data/{name}" for name in ["absolute", "chain", "long", "relative", "sub/file"]]
    assert listed(viola) == inside
    assert {fetch(viola, name) for name in inside} == {b"inside"}
    assert viola.node("v")["skipped"] == 8
    eventually(lambda: "/data/up is a symbolic link that leads outside" in viola.log)
    assert "/data/up is a symbolic link to ../secret" in viola.node("w")["reason"]
    assert "/data/out is a symbolic link to /" in viola.node("x")["reason"]


def test_names_that_cannot_be_published_are_left_out(viola):
    make_image(viola.folder, {"ok@+*": b"ok", "new\nline": b"x", os.fsdecode(b"latin\xe5"): b"x",
                              "a" * 200 + "/" + "b" * 100: b"x"})
    viola.start(DISK + view("v", "/"))
    assert listed(viola) == ["v/new\nline", "v/ok@+*"] and viola.node("v")["skipped"] == 2


@pytest.mark.parametrize("commands, path, reason", [
    ([], "/data/b", "the file system has no /data/b"),
    ([], "/data/a/b", "the file system has no /data/a/b"),
    (["feature needs_recovery"], "/data/a", "journal needs recovery"),
    (["ssv state 3"], "/data/a", "marked as damaged"),
    (["ssv state 0"], "/data/a", "is mounted, or was not cleanly unmounted"),
    (["feature compression"], "/data/a", "features that are not supported"),
    (["zap_block 1"], "/data/a", "no ext2, ext3 or ext4 file system"),
    (["sif data/a checksum 1", "sif data/a links_count 0"], "/data", "damaged at /data/a"),
    (["ln data data/again"], "/data", "damaged at /data/again"),
    (["mknod pipe p"], "/pipe", "not a file that can be served"),
])
def test_a_view_that_cannot_open_says_why(viola, commands, path, reason):
    make_image(viola.folder, {"data/a": b"a"})
    debugfs(viola.folder / "fs.img", *commands)
    viola.start(DISK + "[export e]\non = d\nread-only = yes\n")
    viola.configure(DISK + "[export e]\non = d\nread-only = yes\n" + view("v", path))
    assert reason in viola.ctl("apply", expect=1).stderr
    assert listed(viola) == ["e"]


@pytest.mark.parametrize("section, reason", [
    (view("v", "/a/../b"), "must not have a '..'"),
    (view("v", "/a", "selct"), "there is no applet 'selct'"),
    (view("v", "/a", "../null"), "is not the name of an applet"),
    (view("v", "/a", 'select where="a=b'), "lacks a closing quote"),
    (view("v", "/a", *["null"] * 9), "over the limit of 8 applets"),
    (view("v", "/a", keys="class = batch"), "there is no section [view-class batch]"),
    (view("v", "/a", keys="user = alice"), "'user = alice' must be one number"),
    (view("v", "/a", keys="group = 4, 5"), "'group = 4, 5' must be one number"),
    (view("v", "/a", keys="group = 4\n" * 65), "over the limit of 64 groups"),
])
def test_check_refuses_a_wrong_view(viola, section, reason):
    assert reason in viola.configure(DISK + section).ctl("check", expect=2).stderr


def test_too_many_files_are_refused(viola):
    make_image(viola.folder, {f"{n // 100}/{n}": b"" for n in range(8193)})
    viola.start(DISK + view("v", "/") + view("w", "/7"))
    assert "over the limit of 8192 files" in viola.node("v")["reason"]
    assert viola.node("w")["files"] == 100


def test_an_image_that_is_cut_short_gives_errors(viola):
    make_image(viola.folder, {"a": os.urandom(30 * MIB)})
    os.truncate(viola.folder / "fs.img", 24 * MIB)
    client = viola.start(DISK + view("v", "/a")).connect("v/a")
    assert error_of(client.pread, 4096, 29 * MIB) == "EIO"
    assert "is cut short" in refusal(viola, "v/a")


def test_refresh_follows_a_file_system_that_was_written(viola):
    make_image(viola.folder, {"same": b"same", "changed": b"old"})
    viola.start(DISK + view("v", "/"))
    same, changed = viola.connect("v/same"), viola.connect("v/changed")
    (viola.folder / "new").write_text("newer")
    debugfs(viola.folder / "fs.img", "rm changed", f"write {viola.folder}/new changed",
            f"write {viola.folder}/new added")
    viola.ctl("refresh", "v")
    assert same.pread(4, 0) == b"same" and error_of(changed.pread, 1, 0)
    assert fetch(viola, "v/changed") == fetch(viola, "v/added") == b"newer"


@pytest.mark.slow
@pytest.mark.parametrize("system", ["ext2", "ext4"])
def test_damage_anywhere_leaves_the_daemon_serving(viola, system):
    files = {f"d{n % 3}/f{n}": {9000 * part: b"x" * 1500 for part in range(n)} for n in range(20)}
    make_image(viola.folder, files, *SYSTEMS[system], "-O", "^metadata_csum,^has_journal",
               "-N", "64", size="1M")
    clean, rng = (viola.folder / "fs.img").read_bytes(), random.Random(system)
    used = [at for at in range(KIB, len(clean)) if clean[at] not in b"\0x\xff"]
    viola.start(DISK + view("v", "/"))
    outcomes = set()
    for _ in range(60):
        damaged = bytearray(clean)
        for at in rng.sample(used, rng.choice([1, 5, 40])):
            damaged[at] = rng.randrange(256)
        with (viola.folder / "fs.img").open("r+b") as image:
            image.write(damaged)
        if viola.ctl("refresh", "v", expect=None).returncode:
            viola.ctl("apply", expect=None)
        for name in listed(viola):
            if name.isascii() and name.replace("/", "").isalnum():
                client = viola.connect(name)
                error_of(client.pread, min(client.get_size(), MIB), 0)
        outcomes.add(viola.node("v")["state"])
    assert {"ok", "failed"} <= outcomes


def test_a_view_can_be_renamed_after_its_clients_have_left(viola):
    make_image(viola.folder, {"file": b"contents"})
    for name in ("old", "new"):
        viola.configure(f"{DISK}[view {name}]\non = d\npath = /file\n[export e]\non = {name}/*")
        viola.ctl("apply") if viola.process else viola.start()
        assert run("nbdcopy", viola.uri("e/file"), "-").stdout == "contents"
        eventually(lambda: not any(export["clients"] for export in viola.status()["exports"]))
