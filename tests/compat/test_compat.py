"""The two promises: what was written for a released version, and what it has stored."""

import json
import shutil
from pathlib import Path

import pytest

from support import BUILD, MIB, ROOT, frozen, run
from support.model import exercise
from support.views import DISK, fetch, make_image

HERE = Path(__file__).parent
ELDER = """
[disk d]
path = d.img
size = 16M
[elder old]
on = d
size = 1M
mood = cross
loud = yes
motto = festina lente
tags = one
tags = two
[export e]
on = old/v
"""
each_version = pytest.mark.parametrize("version", sorted(HERE.glob("v*")), ids=lambda p: p.name)


def promised(version, name):
    return set((version / name).read_text().splitlines())


def assert_abi_holds(stored, binary, folder):
    (folder / "now.abi").write_text(frozen.describe_abi(binary, ROOT / "include/viola"))
    run("abidiff", "--no-added-syms", "--no-unreferenced-symbols", "--leaf-changes-only",
        "--suppressions", HERE / "growth.abignore", stored, folder / "now.abi")


@each_version
def test_a_layer_of_that_version_serves_and_keeps_the_promises(viola, version):
    frozen.build_elder(version / "elder.c", version / "include", viola.folder / "elder.so")
    data = exercise(viola.start(ELDER, "layer-dir = .").connect(), seed=1, rounds=30)
    viola.kill()
    assert viola.start().connect().pread(MIB, 0) == data
    assert json.loads(viola.ctl("--json", "count", "old", "1").stdout)["rows"] == [{"blocks": 257}]
    assert viola.node("old").items() >= {
        "mask": 90, "pause": 30 * 10**9, "mood": "cross", "loud": True, "motto": "festina lente",
        "fullness": 1.0}.items() and viola.node("old")["tags"] == ["one", "two"]
    run(BUILD / "viola-sim", viola.config, "--seeds", 2)


@each_version
def test_an_applet_of_that_version_runs(viola, version):
    frozen.build_elder(version / "elder_applet.c", version / "include", viola.folder / "elder.so")
    make_image(viola.folder, {"a": b"abc"})
    viola.start(DISK + "[view v]\non = d\npath = /a\napplet-dir = .\napplet = elder times=2\n"
                "[export v]\non = v/*")
    assert fetch(viola, "v/a") == b"aabbcc"


@each_version
@pytest.mark.unsanitized("the stored description is of the plain build")
@pytest.mark.parametrize("program", frozen.PROGRAMS)
def test_the_exported_functions_and_their_types_have_not_changed(version, program, new_folder):
    assert_abi_holds(version / f"{program}.abi", BUILD / program, new_folder())


@each_version
@pytest.mark.parametrize("name", ["elder", "elder_applet"])
def test_a_descriptor_has_only_grown_at_its_end(version, name, new_folder):
    folder = new_folder()
    plugin = frozen.build_elder(version / f"{name}.c", ROOT / "include", folder / "elder.so")
    assert_abi_holds(version / f"{name}.abi", plugin, folder)


@each_version
@pytest.mark.parametrize("right, wrong", [
    ("    uint64_t offset;\n    uint64_t length;", "    uint64_t length;\n    uint64_t offset;"),
    ("    viola_handler *io;", "    viola_handler *first, *io;")])
def test_the_comparison_can_fail(version, right, wrong, new_folder):
    folder = new_folder()
    shutil.copytree(ROOT / "include", folder / "include")
    for header in folder.glob("include/viola/*.h"):
        header.write_text(header.read_text().replace(right, wrong))
    plugin = frozen.build_elder(version / "elder.c", folder / "include", folder / "elder.so")
    with pytest.raises(AssertionError, match="offset changed"):
        assert_abi_holds(version / "elder.abi", plugin, folder)


@each_version
def test_no_constant_has_changed(version, new_folder):
    folder = new_folder()
    then = frozen.constants(version / "include", folder)
    assert len(then) > 80 and not then - frozen.constants(ROOT / "include", folder)


@each_version
def test_no_verb_option_key_default_or_field_has_gone(version):
    assert not promised(version, "vocabulary.txt") - frozen.vocabulary()


def images(state):
    return sorted(HERE.glob(f"v*/images/*.{state}.tar.xz"))


@pytest.mark.parametrize("archive, has_power", [
    *((path, True) for path in images("stopped") + images("crashed")),
    *((path, False) for path in images("crashed")),
], ids=lambda value: f"{value.parts[-3]}-{value.name}" if isinstance(value, Path) else str(value))
def test_stored_data_opens_whole(viola, archive, has_power):
    expected = frozen.thaw(archive, viola.folder)
    if not has_power:
        shutil.rmtree(viola.folder / "run", ignore_errors=True)
    viola.start()
    for name, node in expected["nodes"].items():
        for command in ["wait", "scrub", "wait"] if node["scrubs"] else ["wait"]:
            viola.ctl(command, name)
        assert viola.node(name)["state"] == "ok", viola.node(name)
        assert {key: viola.node(name).get(key) for key in node["facts"]} == node["facts"]
    assert not set(expected["fields"]) - frozen.paths_in(viola.status())
    found = {name: frozen.digests(viola, name) for name in expected["exports"]}
    for name, digests in expected["exports"].items():
        assert found[name] == digests if has_power else found[name][0] == digests[0], name

    writable = [name for name in found if not viola.connect(name).is_read_only()]
    for name in writable:
        viola.connect(name).pwrite(b"later" * 999, MIB // 2)
    found = {name: frozen.digests(viola, name) for name in found}
    viola.kill()
    viola.start()
    assert writable and found == {name: frozen.digests(viola, name) for name in found}


@pytest.mark.parametrize("state", ["stopped", "crashed"])
def test_dirty_data_in_a_cache_of_the_first_format_reaches_the_child(viola, state):
    expected = frozen.thaw(HERE / f"v1/images/cache.{state}.tar.xz", viola.folder)
    assert viola.start().node("cache")["dirty"]
    viola.ctl("drain", "cache")
    viola.stop()
    without_cache = viola.config.read_text().partition("[cache cache]")[0]
    viola.config.write_text(without_cache + "[export cache]\non = slow\n")
    assert frozen.digests(viola.start(), "cache") == expected["exports"]["cache"]


def test_every_stateful_layer_has_images():
    stateful = {path.parent.name for path in ROOT.glob("layers/*/*.c")
                if any(word in path.read_text() for word in (".schema =", "viola_set_fresh",
                                                             "viola_save_note"))}
    assert len(stateful) >= 8
    for state in ("stopped", "crashed"):
        assert stateful <= {path.name.split(".")[0] for path in images(state)}
