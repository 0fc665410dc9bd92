"""The simulator's model of versions can fail: it catches the real layers with one line spoiled."""

import re

import pytest

from support.spoil import simulate_spoiled

WRONG_DATA = "gave|does not say so"  # a read may come first, or a question about a snapshot
MISTAKES = {
    "overwrites shared blocks": (
        "pool/map/map.c", "bool is_last_to_show = !version->child &&",
        "bool is_last_to_show = 1 ||",
        WRONG_DATA),
    "maps before the data is durable": (
        "pool/map/edit.c", "&edit->transaction, 0)", "&edit->transaction, VIOLA_UNORDERED)",
        WRONG_DATA),
    "shows another branch": ("pool/map/map.c", "version = version->fork;", "break;", WRONG_DATA),
    "returns before it is durable": ("pool/verbs.c", " | VIOLA_CHANGES_VOLUMES", "", ""),
    "does not hold writes for an instant": (
        "pool/volumes/snapshots.c", "lock_families(pool, requests, count, locks)", "0", ""),
    "keeps the end of a shrunk volume": ("pool/volumes/volumes.c", " | HAS_TAIL", "", WRONG_DATA),
    "loses space": (
        "pool/jobs/reclaim.c", "if (record.entries[i])", "if (record.entries[i] && i)",
        "scrub|leaked"),
    "hides changes": (
        "pool/map/index.c", "if (goes_on && entry", "if (goes_on && i != 7 && entry",
        "does not say"),
    "stamps without an intent": (
        "track/track.c", "length, commit_under_intent)", "length, commit_stamps)", "does not say"),
}


@pytest.mark.slow
@pytest.mark.unsanitized("a spoiled layer may trip the sanitizers first")
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_caught(new_folder, mistake):
    path, right, wrong, verdict = MISTAKES[mistake]
    stack = f"{path.partition('/')[0]}-plain"
    report = simulate_spoiled(new_folder(), stack, path, right, wrong, ["-lnbd"])
    assert re.search(verdict, report)
