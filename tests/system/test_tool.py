"""violactl itself: help, typos, colour, progress, completion and the picture."""

import json
import os
import re
import shutil
from xml.etree import ElementTree

import pytest

from support import BUILD, MIB, ROOT, run
from support.terminal import Terminal

CONFIG = """
    [memory a]
    size = 32M
    [memory b]
    size = 32M
    [disk one]
    path = one.img
    size = 32M
    [disk two]
    path = two.img
    size = 32M
    [raid mirror]
    on = one two
    level = 1
    [pool tank]
    on = mirror
    volume = db 1G
    [export e]
    on = tank/db
"""


def on_terminal(viola, *arguments, **environment):
    return Terminal(BUILD / "violactl", "-c", viola.config, *arguments, **environment)


@pytest.mark.slow
def test_every_verb_has_help_and_json(viola):
    viola.start(CONFIG)
    verbs = json.loads(viola.ctl("--help", "--json").stdout)["verbs"]
    overview = viola.ctl("--help").stdout
    assert {"plan", "top", "snapshot", "drain"} <= {verb["name"] for verb in verbs}
    for verb in verbs:
        assert f" {verb['name']}" in overview
        text = viola.ctl(verb["name"], "--help").stdout
        assert verb["usage"] in text and verb["help"] in text and verb["help"]
        assert all(part["help"] in text for part in verb.get("options", verb.get("arguments")))
    for name in {verb["name"] for verb in verbs}:
        result = viola.ctl("--json", name, expect=None)
        answer = json.loads(result.stdout)
        assert ("usage: " in answer["error"] or name == "plan") if result.returncode else (
            "error" not in answer), name


@pytest.mark.slow
@pytest.mark.parametrize("words, hint", [
    (["stauts"], "did you mean 'status'?"),
    (["snapshto", "tank/db@a"], "did you mean 'snapshot'?"),
    (["helth", "--help"], "did you mean 'health'?"),
    (["apply", "--froce"], "did you mean 'force'?"),
    (["status", "miror"], "did you mean 'mirror'?"),
    (["layers", "riad"], "did you mean 'raid'?"),
    (["status", "--follow"], "usage: violactl status [NODE]"),
])
def test_a_typo_gets_a_suggestion(viola, words, hint):
    result = viola.start(CONFIG).ctl(*words, expect=None)
    assert result.returncode and hint in result.stderr


def test_the_config_can_come_from_the_environment(viola):
    viola.start(CONFIG)
    run(BUILD / "violactl", "health", env={**os.environ, "VIOLA_CONFIG": viola.config})


def test_status_has_colour_only_on_a_terminal(viola):
    viola.start(CONFIG).ctl("fail", "mirror", "two")
    assert "\033" not in viola.ctl("status").stdout
    screen = on_terminal(viola, "status").finish()
    assert "\033[33mdegraded" in screen and "\033[32mok" in screen
    assert "\033" not in on_terminal(viola, "status", NO_COLOR="1").finish()
    assert "\033" not in on_terminal(viola, "--json", "status").finish()


def test_a_long_verb_shows_progress_on_a_terminal(viola):
    viola.start("[memory m]\nsize = 64M\n[limit slow]\non = m\nbandwidth = 8M\n"
                "[disk f]\npath = f.img\nsize = 256M\n[cache c]\non = slow\nwith = f\nbypass = 0\n"
                "mode = write-back\ndestage-after = 600s\n[export e]\non = c")
    viola.connect().pwrite(os.urandom(28 * MIB), 0)
    assert re.search(r"drain \[#* +\] +\d+%", on_terminal(viola, "drain", "c").finish())

    viola.connect().pwrite(os.urandom(20 * MIB), 0)
    viola.configure("[memory m]\nsize = 64M\n[export e]\non = m")
    assert re.search(r"apply: \d+ s so far", on_terminal(viola, "apply").finish())


@pytest.mark.parametrize("shell", ["bash", "zsh"])
def test_shells_complete_verbs_and_nodes(viola, shell):
    viola.start(CONFIG).ctl("snapshot", "tank/db@monday")
    terminal = Terminal(shell, *(["--norc"] if shell == "bash" else ["-f"]), HOME=viola.folder,
                        PATH=f"{BUILD}:{os.environ['PATH']}")
    terminal.type(f". {ROOT}/completion/violactl.bash\n" if shell == "bash" else
                  f"fpath=({ROOT}/completion $fpath); autoload compinit; compinit -uD\n")
    terminal.type("bindkey -e\n" if shell == "zsh" else "")
    for typed, meant in (("sta\tmir\t", "status mirror"), ("scr\tm\t", "scrub mirror"),
                         ("rollb\ttank/db@m\t", "rollback tank/db@monday"),
                         ("apply --dr\t", "apply --dry-run"), ("layers chec\t", "layers checksum")):
        # The line is echoed instead of run.
        terminal.type(f"violactl -c {viola.config} {typed}\x01echo $((6*7)) \n")
        terminal.expect(f"42 violactl -c {viola.config} {meant}\r")
    terminal.type("exit\n")
    terminal.finish()


def test_completion_offers_only_what_fits(viola):
    def offers(*words):
        return run(BUILD / "violactl", "complete", "-c", viola.config, *words).stdout.split()

    viola.configure(CONFIG)
    assert offers("acce") == ["access", "accept"]
    assert offers("access", "") == offers("unfence", "") != []
    assert offers("snapshot", "") == ["tank", "tank/db"]
    assert sorted(offers("scrub", "")) == ["mirror", "tank", "tank/db"]
    assert offers("fail", "mirror", "o") == ["one"] and offers("scan", "") == offers("-c", "") == []


def labels(svg):
    groups = ElementTree.fromstring(svg).iterfind(".//{*}g[@class='node']")
    return sorted([text.text for text in group.iterfind("{*}text")] for group in groups)


def picture(viola):
    return labels(run("dot", "-Tsvg", input=viola.ctl("graph").stdout).stdout)


def test_graph_draws_health_and_sizes(viola):
    assert ["mirror", "raid"] in picture(viola.configure(CONFIG))
    viola.start(CONFIG).ctl("fail", "mirror", "two")
    drawn = picture(viola)
    assert ["one", "disk, 32 MiB", "ok"] in drawn and ["e", "export, 1 GiB", "degraded"] in drawn
    assert '"mirror" -> "two"' in viola.ctl("graph").stdout


def test_the_picture_in_the_readme_is_the_demo(viola):
    shutil.copy(ROOT / "conf/demo.conf", viola.config)
    (viola.folder / "demo.key").touch(0o600)
    (viola.folder / "demo.key").write_text("key")
    viola.ctl("init")
    assert "(docs/demo.svg)" in (ROOT / "README.md").read_text()
    assert picture(viola.start()) == labels((ROOT / "docs/demo.svg").read_text())
