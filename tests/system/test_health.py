"""status, health and events: what is wrong, what is at risk, and commands that do fix it."""

import json
import os
import re
import subprocess
import time

import pytest

from support import BUILD, MIB, eventually
from support.daemon import error_of

DISKS = "".join(f"[disk {name}]\npath = {name}.img\nsize = 32M\n" for name in "abc")
MIRROR = DISKS + ("[raid md]\non = a b\nlevel = 1\n[pool tank]\non = md\nvolume = db 1G\n"
                  "[export e]\non = tank/db\n")


def problems(viola, health):
    answer = json.loads(viola.ctl("--json", "health", expect=health).stdout)
    assert answer["health"] == health
    return {problem["name"]: problem for problem in answer["problems"]}


def follow_advice(viola, problem):
    viola.ctl(*re.search(r"violactl ([^;]*)", problem["fix"])[1].split())


def events(viola):
    return [(event["kind"], event["node"], event["text"])
            for event in json.loads(viola.ctl("--json", "events").stdout)["events"]]


def test_a_degraded_array_is_told_once_and_its_advice_heals_it(viola):
    assert "not running" in viola.configure(MIRROR).ctl("health", expect=2).stderr
    assert not problems(viola.start(MIRROR), 0)
    viola.ctl("fail", "md", "b")
    (problem,) = problems(viola, 1).values()
    assert problem["name"] == "md" and "one more member can lose its data" in problem["risk"]
    assert viola.export()["cause"] == "md"
    assert viola.node("tank")["fix"] == problem["fix"].replace(f" -c {viola.config}", "")

    text = viola.ctl("status").stdout
    assert re.search(r"\n *└─tank +pool +degraded .* see md\n", text)
    assert re.search(r"└─b +disk +ok .*  member: out\n", text)
    assert text.endswith("\n\nmd is degraded\n  what  {reason}\n  risk  {risk}\n  fix   {fix}\n"
                         .format(**problem))
    follow_advice(viola, problem)
    viola.ctl("wait", "md")
    assert viola.ctl("health").stdout == "all is well\n"


def test_a_member_that_fails_by_itself_is_an_event(viola):
    viola.start(MIRROR.replace("on = a b\n", "on = a f\n") + "[fault f]\non = b\n")
    viola.ctl("inject", "f", "error")
    viola.connect().pwrite(bytes(4096), 0)
    eventually(lambda: ("failure", "md", "'f' has failed") in events(viola))


def test_a_missing_disk_is_worse_when_an_export_needs_it(viola):
    viola.start(MIRROR.replace("on = a b\n", "on = a b c\n")).stop()
    (viola.folder / "a.img").unlink()
    found = problems(viola.start(), 1)
    assert "can still lose any one" in found["md"]["risk"] and "a.img" in found["a"]["fix"]
    follow_advice(viola, found["md"])
    viola.ctl("wait", "md")
    problems(viola, 0)
    viola.stop()
    for name in "abc":
        (viola.folder / f"{name}.img").unlink()
    assert "export 'e'" in problems(viola.start(), 2)["a"]["risk"]


@pytest.mark.parametrize("text, name, state", [
    ("[checksum top]\non = c", "top", "blank"),
    ("[pass top]\non = tank/new", "tank/new", "missing"),
    ("[pass top]\non = tank/db@monday", "tank/db@monday", "missing"),
])
def test_the_fix_opens_what_does_not_serve(viola, text, name, state):
    viola.start(MIRROR).stop()
    viola.configure(f"{MIRROR}{text}\n[export top]\non = top").start()
    (problem,) = problems(viola, 2).values()
    assert (problem["name"], problem["state"]) == (name, state) and "'top'" in problem["risk"]
    follow_advice(viola, problem)
    problems(viola, 0)


def test_the_reason_stands_while_a_node_is_tried_again(viola):
    viola.start(DISKS).stop()
    viola.configure(DISKS + "[fault slow]\non = a\ndelay = 200ms\n[checksum c1]\non = slow").start()
    reads = viola.node("slow")["io"]["reads"]
    while viola.node("slow")["io"]["reads"] < reads + 4:
        assert "has no label" in viola.node("c1")["reason"]


def test_a_locked_node_and_a_layers_own_trouble_have_advice(viola):
    (viola.folder / "key").write_text("key")
    viola.start(DISKS + "[crypt x]\non = a\nkey-file = key\npbkdf = pbkdf2\n"
                "pbkdf-iterations = 1000\n[export x]\non = x\n[limit l]\non = b\ngroup = g").stop()
    (viola.folder / "key").unlink()
    found = problems(viola.start(), 2)
    assert found["x"]["fix"] == f"violactl unlock x -c {viola.config}"
    assert (found["l"]["severity"], found["l"]["risk"]) == (1, "its requests are not limited")


@pytest.mark.parametrize("layer", ["pool", "log"])
def test_nearly_full_is_a_warning_and_an_event(viola, layer):
    viola.start(f"{DISKS}[{layer} p]\non = a b\nvolume = v 1G\n[export e]\non = p/v")
    client, size = viola.connect(), viola.node("p")["free"] * 88 // 100 // MIB * MIB
    for offset in range(0, size, MIB):
        client.pwrite(os.urandom(MIB), offset)
    client.flush()
    assert re.fullmatch(r"it is \d\d% full", problems(viola, 1)["p"]["reason"])
    assert viola.node("p")["state"] == "ok" and viola.node("p")["warning"]
    client.zero(size, 0)
    client.flush()
    eventually(lambda: not viola.ctl("health", expect=None).returncode)
    eventually(lambda: [kind for kind, node, _ in events(viola) if node == "p"] == [
        "space", "recovery"])


def test_events_tell_of_failures_rebuilds_and_changes_and_outlast_a_crash(viola):
    viola.start(MIRROR).ctl("fail", "md", "b")
    viola.connect().pwrite(os.urandom(4 * MIB), 0)
    viola.ctl("accept", "md", "b")
    viola.ctl("wait", "md")
    viola.ctl("snapshot", "tank/db@a")
    viola.ctl("snapshot", "tank/db@a", expect=1)
    viola.configure(MIRROR + "[export f]\non = c").ctl("apply")
    viola.ctl("apply", "--dry-run")
    told = events(viola)
    assert [kind for kind, node, _ in told if node == "md" and kind not in ("change", "job")] == [
        "failure", "rebuild", "recovery"]
    assert [text for kind, _, text in told if kind == "change"] == [
        "fail md b", "accept md b", "snapshot tank/db@a", "apply: add export f"]
    assert {("job", "md", "rebuild has begun"), ("job", "md", "rebuild has ended")} <= set(told)
    assert not [event for event in told if event[1] in ("tank", "tank/db")]
    assert re.search(r"(?m)^\d{4}-\S+Z  failure   md: 'b' was taken", viola.ctl("events").stdout)

    eventually(lambda: "add export f" in (viola.folder / "run/events").read_text())
    viola.kill()
    with (viola.folder / "run/events").open("a") as file:
        file.write('{"id": 99, "ti')
    assert events(viola.start())[:len(told) + 1] == [*told, ("daemon", "", "started after a crash")]


def test_follow_goes_on_through_a_restart(viola, cleanup):
    follower = subprocess.Popen(
        [BUILD / "violactl", "-c", viola.start(MIRROR).config, "--json", "events", "--follow"],
        stdout=subprocess.PIPE)
    cleanup.callback(follower.communicate)
    cleanup.callback(follower.kill)
    assert json.loads(follower.stdout.readline())["id"] == 1
    viola.ctl("restart")
    viola.ctl("fail", "md", "a")
    seen = [json.loads(follower.stdout.readline()) for _ in range(3)]
    assert [event["id"] for event in seen] == [2, 3, 4] and "restarted" in seen[0]["text"]
    assert ("failure", "degraded") in [(event["kind"], event["state"]) for event in seen]


def test_on_event_gets_words_and_no_shell(viola):
    hook, out = viola.folder / "my hook", viola.folder / "out"
    hook.write_text(f"#!/bin/sh\nprintf '%s|' \"$@\" >>{out}; echo >>{out}; echo oops; exit 3\n")
    hook.chmod(0o755)
    viola.start(MIRROR, "on-event = ./\"my hook\" $HOME \"a b\" >x").ctl("fail", "md", "b")
    eventually(lambda: out.exists() and "$HOME|a b|>x|failure|md|degraded|'b' was taken out by "
               "hand; 'violactl accept md b' takes it in|\n" in out.read_text())
    eventually(lambda: "on-event: it ended with status 3: oops" in viola.log)


def test_a_hook_that_hangs_holds_nothing_up(viola):
    pids = viola.folder / "pids"
    viola.start(MIRROR, f"on-event = /bin/sh -c 'echo $$ >>{pids}; exec sleep 600' --")
    viola.ctl("fail", "md", "b")
    assert not error_of(viola.connect().pread, 512, 0)
    viola.ctl("restart")
    assert ("change", "md", "fail md b") in events(viola)
    eventually(lambda: pids.exists() and pids.read_text())
    viola.stop()
    assert not [pid for pid in pids.read_text().split() if os.path.exists(f"/proc/{pid}")]


@pytest.mark.slow
def test_repeated_errors_are_limited(viola):
    viola.start(MIRROR).config.write_text("[daemon]\nrun-dir = run\n[nonsense x]")
    for _ in range(150):
        viola.ctl("apply", expect=2)
    assert 10 <= viola.log.count("was not applied") < 100
    eventually(lambda: viola.ctl("apply", expect=2)
               and re.search(r"\(after \d+ more like", viola.log))


@pytest.mark.parametrize("place, story", [
    ("request", r"\(Segmentation fault\) during write of 1024 bytes at 4096"),
    ("offload", r"\(Segmentation fault\) during write of 1024 bytes at 4096"),
    ("parallel", r"\(Segmentation fault\) during write of 1024 bytes at 4096"),
    ("stack", r"\(Segmentation fault\) during write of 1024 bytes at 4096"),
    ("job", r"\(Aborted\) during tidy"),
    ("update", r"\(Segmentation fault\) during update"),
])
def test_a_crash_names_the_plugin_the_node_and_the_request(viola, place, story):
    viola.start(f"{DISKS}[clumsy mine]\non = a\nin = {place}\n[pass p]\non = mine\n"
                "[export e]\non = p", wrapper=["prlimit", "--core=0"])
    if not error_of(viola.connect().pwrite, bytes(1024), 4096):
        viola.ctl("apply", expect=None)
    process, viola.process = viola.process, None
    assert process.wait(60) != 0
    assert re.search(rf"fatal: mine: its plugin \S+/clumsy.so crashed {story}\n", viola.log)


def test_a_plugin_that_blocks_is_named(viola):
    viola.start(f"{DISKS}[clumsy mine]\non = a\nin = block\n[export e]\non = mine")
    client = viola.connect()
    # By then the watcher has gone to sleep.
    time.sleep(1)
    client.pwrite(bytes(512), 0)
    assert re.search(r"warning: mine: its plugin \S+/clumsy.so has blocked the I/O", viola.log)
