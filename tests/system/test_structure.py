"""The shape of the source: which folders and files may use which."""

import graphlib
import json
import shlex
from collections import defaultdict
from pathlib import Path

import pytest

from support import BUILD, ROOT, run

# Each folder may use only itself and those before it.
FOLDERS = ["base", "runtime", "linux", "config", "graph", "store", "export", "frontend", "cluster",
           "control", "daemon", "sim"]
GRAPH_FOLDERS = ["core", "fault", "plugin", "lien", "volume", "io", "check", "change"]
# These also run on the simulated host.
PORTABLE = ["config", "graph", "store", "sim"]
LAYERS = sorted(path.name for path in (ROOT / "layers").iterdir() if path.is_dir())


def object_files(folder):
    """Maps each object file built from the folder to its source, relative to the folder."""
    objects = {}
    for entry in json.loads((BUILD / "compile_commands.json").read_text()):
        source, words = Path(entry["file"]), shlex.split(entry["command"])
        if source.is_relative_to(folder):
            built = Path(entry["directory"]) / words[words.index("-o") + 1]
            objects[str(built)] = source.relative_to(folder)
    return objects


def symbol_uses(folder):
    """Lists (user, symbol, definer) for the symbols by which the folder's files use each other."""
    objects = object_files(folder)
    definers, wanted = defaultdict(set), []
    for line in run("nm", "--extern-only", "--print-file-name", *objects).stdout.splitlines():
        path, rest = line.rsplit(":", 1)
        kind, symbol = rest.split()[-2:]
        if kind == "U":
            wanted.append((objects[path], symbol))
        else:
            definers[symbol].add(objects[path])
    return [(user, symbol, definer) for user, symbol in wanted for definer in definers[symbol]]


def upward_uses(folder, order):
    uses = symbol_uses(folder)
    assert {user.parts[0] for user, _, _ in uses} == set(order)
    return [f"{user} uses {symbol} of {definer}" for user, symbol, definer in uses
            if order.index(definer.parts[0]) > order.index(user.parts[0])]


def test_includes_point_one_way():
    for path in (ROOT / "src").rglob("*.[ch]"):
        folder = path.relative_to(ROOT / "src").parts[0]
        used = {line.split('"')[1].split("/")[0]
                for line in path.read_text().splitlines() if line.startswith('#include "')}
        assert used <= set(FOLDERS[:FOLDERS.index(folder) + 1]), path
        assert "linux" not in used or folder not in PORTABLE, path


def test_linker_symbols_point_one_way():
    assert upward_uses(ROOT / "src", FOLDERS) == []


def test_linker_symbols_point_one_way_within_the_graph():
    assert upward_uses(ROOT / "src/graph", GRAPH_FOLDERS) == []


def test_portable_folders_link_to_nothing_of_linux():
    assert [(user, symbol) for user, symbol, definer in symbol_uses(ROOT / "src")
            if user.parts[0] in PORTABLE and definer.parts[0] == "linux"] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_the_files_of_a_layer_form_no_cycle(layer):
    if not object_files(ROOT / "layers" / layer):
        pytest.skip("this layer is not built")
    uses = symbol_uses(ROOT / "layers" / layer)
    sorter = graphlib.TopologicalSorter()
    for user, _, definer in uses:
        sorter.add(user, definer)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        steps = set(zip(cycle[1:], cycle))
        pytest.fail("a cycle:\n" + "\n".join(f"{user} uses {symbol} of {definer}"
                                             for user, symbol, definer in uses
                                             if (user, definer) in steps), pytrace=False)
