"""The simulator reaches what keeps the log safe: it catches the layer with one line spoiled."""

import pytest

from support.spoil import simulate_spoiled

MISTAKES = {
    "points to stripes before they are durable": (
        "log/core/update.c", "&update->transaction, 0)",
        "&update->transaction, VIOLA_UNORDERED)", ""),
    "does not roll forward": ("log/core/recovery.c", "err = roll_forward(log);", ";", "gave"),
    "ignores the hardened buffer": (
        "log/core/recovery.c", "err = replay_hardened(log);", ";", "gave"),
    "moves a block that has been overwritten": (
        "log/disks/map.c", "part[i].address != expected[i]", "0", "gave"),
    "defragments the wrong block": (
        "log/jobs/defragment.c", "batch->data[span].stored[i]", "batch->data[span].stored[0]", ""),
    "splits an atomic write": ("log/disks/io.c", "total <= MOST_SPAN", "0", "only part"),
    "rebuilds nothing": ("log/jobs/rebuild.c", "if (result <= 0)", "if (1 + (result = 0))", ""),
}


@pytest.mark.slow
@pytest.mark.unsanitized("a spoiled layer may trip the sanitizers first")
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_caught(new_folder, mistake):
    *change, verdict = MISTAKES[mistake]
    assert verdict in simulate_spoiled(new_folder(), "log-full", *change,
                                       ["-lisal", "-llz4", "-lzstd"])


@pytest.mark.slow
@pytest.mark.unsanitized("a spoiled layer may trip the sanitizers first")
def test_a_log_that_keeps_the_segments_of_its_map_is_caught(new_folder):
    assert "leaked" in simulate_spoiled(
        new_folder(), "log-map", "log/core/lending.c", "if (!err && map_has_surplus(log))",
        "if (0)", ["-lisal", "-llz4", "-lzstd"])
