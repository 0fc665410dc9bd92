"""The simulator's model of versions can fail: it catches the real layers with one line spoiled."""

import shutil

import pytest

from support import BUILD, IS_SANITIZED, ROOT, run

MISTAKES = {
    "overwrites shared blocks": (
        "pool/map.c", "bool is_last_to_show = !version->child &&", "bool is_last_to_show = 1 ||",
        "gave"),
    "maps before the data is durable": (
        "pool/edit.c", "&edit->transaction, 0)", "&edit->transaction, VIOLA_UNORDERED)", "gave"),
    "shows another branch": ("pool/map.c", "version = version->fork;", "break;", "gave"),
    "returns before it is durable": ("pool/verbs.c", "err = viola_sync(node);", ";", ""),
    "does not hold writes for an instant": (
        "pool/snapshots.c", "lock_families(pool, orders, count, locks)", "0", ""),
    "keeps the end of a shrunk volume": ("pool/volumes.c", " | HAS_TAIL", "", "gave"),
    "loses space": (
        "pool/reclaim.c", "if (record.entries[i])", "if (record.entries[i] && i)", "scrub"),
    "hides changes": ("pool/diff.c", "if (!(mask >> i & 1) ||", "if (i == 7 ||", "does not say"),
    "stamps without an intent": (
        "track/track.c", "length, commit_under_intent)", "length, commit_stamps)", "does not say"),
}


@pytest.mark.skipif(IS_SANITIZED, reason="a spoiled layer may trip the sanitizers first")
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_caught(new_folder, mistake):
    path, right, wrong, verdict = MISTAKES[mistake]
    folder, layer = new_folder(), path.partition("/")[0]
    shutil.copytree(ROOT / "layers" / layer, folder / layer)
    source = (folder / path).read_text()
    assert source.count(right) == 1
    (folder / path).write_text(source.replace(right, wrong))
    run("cc", "-shared", "-fPIC", "-fvisibility=hidden", f"-I{ROOT}/include",
        "-o", folder / f"{layer}.so", *(folder / layer).glob("*.c"))
    stack = (ROOT / f"tests/sim/{layer}-plain.conf").read_text()
    (folder / "viola.conf").write_text(f"{stack}[daemon]\nlayer-dir = .\n")
    report = run(BUILD / "viola-sim", folder / "viola.conf", "--seeds", 300, expect=1).stdout
    assert "FAILED" in report and verdict in report
