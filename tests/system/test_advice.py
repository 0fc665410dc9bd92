"""Advice works when it is pasted, starts with what is safe, and belongs to the verb that asked."""

import json
import os
import re
import subprocess

from support import BUILD, eventually, run

DISKS = "".join(f"[disk {name}]\npath = {name}.img\nsize = 24M\n" for name in "abc")
ARRAY = DISKS + "[raid md]\non = a b c\nlevel = 5\n[export e]\non = md\n"


def paste(command):
    return run("sh", "-c", command, env={**os.environ, "PATH": f"{BUILD}:{os.environ['PATH']}"},
               stdin=subprocess.DEVNULL)


def quoted_commands(text):
    return re.findall(r"'(violactl (?:\\.|[^'])*)'", text)


def test_advice_names_the_config_however_that_is_spelled(viola):
    viola.config = viola.folder / "it's a; $test.conf"
    viola.start(ARRAY).ctl("fail", "md", "b")
    (problem,) = json.loads(viola.ctl("--json", "health", expect=1).stdout)["problems"]
    paste(*quoted_commands(problem["reason"]))
    eventually(lambda: viola.node("md")["state"] == "ok")


def test_the_log_names_the_config_too(viola):
    viola.configure(DISKS).start()
    eventually(lambda: quoted_commands(viola.log))
    paste(quoted_commands(viola.log)[0])
    assert viola.node("a")["state"] == "ok"


def test_without_a_last_good_config_the_labels_advise_to_put_the_level_back(viola):
    viola.start(ARRAY).stop()
    viola.forget_last_good_config()
    message = viola.configure(ARRAY.replace("level = 5", "level = 4")).ctl("init", expect=1).stderr
    assert "level = 5" in message and "put the config back" in message and "--force" not in message
    assert viola.start().node("md")["fix"].startswith("put the config back")
    assert viola.configure(ARRAY).ctl("apply") and viola.node("md")["state"] == "ok"


def test_force_is_advised_last_and_only_for_the_foreign_child(viola):
    other = "[disk x]\npath = x.img\nsize = 24M\n"
    viola.configure(other + "[checksum old]\non = x\n").ctl("init")
    viola.start(ARRAY)
    edit = other + ARRAY.replace("level = 5", "level = 5\nspare = x")
    viola.stop()
    message = viola.configure(edit).ctl("init", expect=1).stderr
    assert message.index("right disks") < message.index("--force x")
    paste(*quoted_commands(message))
    assert viola.start().status()["health"] == 0


def test_init_does_not_advise_itself_for_a_member_that_is_needed(viola):
    viola.start(DISKS + "[pool p]\non = a b\n").stop()
    (viola.folder / "b.img").rename(viola.folder / "away")
    message = viola.ctl("init", expect=1).stderr
    assert "put the right disk back" in message and not quoted_commands(message)


def test_the_advice_for_halves_that_ran_apart_names_each_side(viola):
    mirror = DISKS + "[raid md]\non = a b\nlevel = 1\n[export e]\non = md\n"
    viola.start(mirror).stop()
    for kept, absent in ("ab", "ba"):
        (viola.folder / f"{absent}.img").rename(viola.folder / "away")
        viola.start().ctl("accept", "md")
        viola.connect().pwrite(kept.encode(), 0)
        viola.stop()
        (viola.folder / "away").rename(viola.folder / f"{absent}.img")
    (problem,) = json.loads(viola.start().ctl("--json", "health", expect=2).stdout)["problems"]
    assert problem["fix"].startswith("copy both sides first")
    paste(re.search("to keep 'a': ([^;]*)", problem["fix"])[1])
    assert viola.connect().pread(1, 0) == b"a"


def test_a_verb_that_fails_does_not_report_the_reason_of_another(viola):
    gate = viola.folder / "gate"
    viola.start(DISKS + "[fault f]\non = a\n[gate g]\non = f\nfile = gate\n"
                "[checksum sum]\non = g\n[export e]\non = sum\n").connect().pwrite(b"x" * 4096, 0)
    viola.stop()
    viola.start()
    gate.touch()
    slow = subprocess.Popen([BUILD / "violactl", "-c", viola.config, "fingerprint", "sum", "0"],
                            stderr=subprocess.PIPE, text=True)
    eventually(lambda: viola.node("g")["waiting"])
    assert "reaches past" in viola.ctl("fingerprint", "sum", "1T", expect=1).stderr
    viola.ctl("inject", "f", "read-error")
    gate.unlink()
    message = slow.communicate()[1]
    viola.ctl("clear", "f")
    assert slow.returncode == 1 and "reaches past" not in message
