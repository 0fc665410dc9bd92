"""Applets that misbehave, and the limits of a class."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from support import BUILD, MIB, eventually, need, run
from support.daemon import error_of
from support.views import DISK, compressible, fetch, make_image, read_all, refusal, view, workers

STRICT = "[view-class strict]\ncpu-time = 500ms\nmemory = 32M\nmax-growth = 64M\n"
DATA = compressible(MIB)


@pytest.fixture
def image(viola):
    make_image(viola.folder, {"a": DATA})
    return DISK + view("good", "/a", "compress", "decompress")


@pytest.mark.slow
@pytest.mark.parametrize("deed, reason", [
    ("crash", r"it crashed \(Segmentation fault\)"),
    ("abort", r"it crashed \(Aborted\)"),
    ("exit", "it exited with status 3"),
    ("loop", "it (loops|hangs), with no progress"),
    ("hang", "it hangs, with no progress in 3 s"),
    ("reread", "with no progress"),
    ("flood", "with no progress"),
    ("hoard", "it ran out of memory; its class's 'memory' is 32 MiB"),
    ("hoard-blindly", "it ran out of memory"),
    ("gush", "over the limit that its class's 'max-growth' sets"),
    ("open", "it tried to open a file"),
    ("stat", r"the sandbox forbids \(newfstatat\)"),
    ("socket", "it tried to open a socket"),
    ("fork", "it tried to start a process"),
    ("forge", "it broke the protocol"),
    ("garble", r"bad \\xff\\x1b\[2J\\x0abytes"),
])
def test_a_rogue_fails_its_own_view_and_nothing_else(viola, image, deed, reason):
    rogue = f"rogue {deed} file={viola.folder}/fs.img"
    viola.start(image + STRICT + view("bad", "/a", "null", rogue, "compress level=1",
                                      keys="class = strict"))
    bystander = viola.connect("good/a")
    assert re.match(f"applet 'rogue': .*{reason}", refusal(viola, "bad/a"))
    assert read_all(bystander) == DATA
    assert (viola.node("bad")["state"], viola.node("good")["state"]) == ("failed", "ok")
    eventually(lambda: "bad/a: applet 'rogue'" in viola.log and not viola.node("bad")["runs"])


@pytest.mark.parametrize("words, reason", [
    ("eager", "it tried to open a file"),
    ("rogue early=socket", "it tried to open a socket"),
    ("rogue early=loop", "with no progress"),
    ("text", "its file is not a shared object"),
    ("pass", "it needs a newer Viola|has no VIOLA_APPLET"),
])
def test_the_sandbox_stands_before_an_applet_loads(viola, image, words, reason):
    folder = viola.folder / "applets"
    run("cp", "-r", BUILD / "tests/applets", folder)
    (folder / "text.so").write_text("text")
    run("cp", Path("/usr/lib").glob("*/libz.so.1").__next__(), folder / "pass.so")
    section = view("bad", "/a", words, keys="class = strict")
    viola.start(image + STRICT + section.replace(f"{BUILD}/tests/applets", "applets"))
    assert re.search(reason, viola.ctl("wait", "bad", expect=1).stderr)
    assert fetch(viola, "good/a") == DATA


def test_a_decompression_stops_at_the_limit(viola):
    bomb = subprocess.run("head -c 80M /dev/zero | zstd", shell=True, capture_output=True).stdout
    make_image(viola.folder, {"a": bomb * 20000})
    viola.start(DISK + STRICT + view("v", "/a", "decompress", "compress", keys="class = strict"))
    assert "applet 'decompress': its output is over the limit" in refusal(viola, "v/a")


def test_workers_are_unprivileged_and_hold_nothing(viola, image):
    need(os.geteuid() == 0, "root, to look into workers")
    viola.start(image).ctl("wait", "good")
    finder = run("pgrep", "-P", viola.process.pid, "-x", "viola-find").stdout.strip()
    pids = [*workers(viola), finder]
    assert len(pids) == 3
    for pid in pids:
        process = Path(f"/proc/{pid}")
        status = {key: value.split() for key, _, value in (
            line.partition(":") for line in (process / "status").read_text().splitlines())}
        assert status["Uid"] == status["Gid"] == ["65534"] * 4 and not status["Groups"]
        assert (status["Seccomp"], status["NoNewPrivs"]) == (["2"], ["1"])
        assert int(status["CapPrm"][0], 16) == 0 and not (process / "environ").read_bytes()
        files = sorted(os.readlink(fd).split(":")[0] for fd in (process / "fd").iterdir())
        assert set(files[:-1]) == {"/dev/null"} and files[-1] == "socket"
        assert (process / "maps").read_text().count("viola-ring") == (0 if pid == finder else 2)

    viola.kill()
    eventually(lambda: not any(Path(f"/proc/{pid}/fd/3").exists() for pid in pids))


def test_a_class_bounds_how_many_pipelines_run_and_their_share_of_cpu(viola, image):
    viola.start(DISK + "[view-class slow]\ncpu = 10\ncpu-time = 1h\nconcurrency = 2\n" + "".join(
        view(f"v{index}", "/a", "rogue loop", keys="class = slow") for index in range(5)))
    eventually(lambda: len(workers(viola)) == 2)

    def read(pid):
        return Path(f"/proc/{pid}/stat").read_text().split()

    def uptime():
        return float(Path("/proc/uptime").read_text().split()[0])

    # A slow machine only lowers the share.
    pids, start = workers(viola), uptime()
    before = sum(int(read(pid)[13]) for pid in pids)
    eventually(lambda: uptime() > start + 3 and all(read(pid)[2] == "T" for pid in pids))
    assert (sum(int(read(pid)[13]) for pid in pids) - before) / 100 / (uptime() - start) < 0.4
    assert workers(viola) == pids
    assert all(viola.node(f"v{index}")["jobs"] for index in range(5))


def test_a_client_may_wait_for_a_size_longer_than_a_handshake_takes(viola, image):
    viola.start(DISK + "[view-class default]\ncpu-time = 1h\n" + view("v", "/", "compress")
                + view("w", "/", "rogue hang"))
    assert viola.node("w/a")["sized"] is False and not workers(viola)
    client = subprocess.Popen(["nbdinfo", "--size", viola.uri("w/a")])
    with pytest.raises(subprocess.TimeoutExpired):
        client.wait(11)
    viola.ctl("restart")
    assert client.poll() is None
    assert fetch(viola, "v/a")
    viola.stop()
    assert client.wait() != 0


def test_a_worker_that_is_killed_fails_reads_until_a_refresh(viola):
    data = compressible(20 * MIB)
    make_image(viola.folder, {"a": data})
    viola.start(DISK + "[view-class default]\ncache = 2M\n"
                + view("v", "/a", "compress", "decompress"))
    client = viola.connect("v/a")
    os.kill(workers(viola)[0], signal.SIGKILL)
    eventually(lambda: viola.node("v")["state"] == "failed")
    assert error_of(client.pread, 512, 10 * MIB) == "EIO"
    assert "it was ended by a signal (Killed)" in refusal(viola, "v/a")
    viola.ctl("refresh", "v")
    assert read_all(client) == data


def test_output_that_changes_is_an_error(viola, image):
    viola.start(DISK + "[view-class default]\ncache = 2M\n" + view("v", "/a", "rogue vary"))
    client = viola.connect("v/a")
    viola.ctl("refresh", "v")
    assert error_of(read_all, client) == "EIO"
    assert "its output is not the same as before" in refusal(viola, "v/a")


def test_an_error_of_the_disk_fails_only_that_read(viola):
    data = compressible(20 * MIB)
    make_image(viola.folder, {"a": data})
    viola.start(DISK + "[fault f]\non = d\n[view-class default]\ncache = 2M\n"
                + view("v", "/a", "compress", "decompress", on="f"))
    client = viola.connect("v/a")
    viola.ctl("inject", "f", "error")
    assert error_of(client.pread, 512, 10 * MIB) == "EIO"
    viola.ctl("clear", "f")
    assert read_all(client) == data and viola.node("v")["state"] == "ok"


def test_the_stages_of_a_pipeline_overlap(viola):
    """The last has passed on its output though the first never ends."""
    make_image(viola.folder, {"a": b"a"})
    (viola.folder / "key").write_bytes(os.urandom(32))
    viola.start(DISK + "[view-class default]\ncpu-time = 1h\n"
                + view("v", "/a", "rogue hang", "crypt key-file=key", "compress"))
    eventually(lambda: viola.node("v")["generated"] >= 6 * MIB)
    assert len(workers(viola)) == 3 and viola.node("v/a")["sized"] is False
