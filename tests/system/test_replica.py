"""`replicate` between two daemons: what arrives, what it costs, schedules and failing back."""

import random
import time

import pytest

from support import GIB, KIB, MIB, TIB, eventually
from support.daemon import assert_fio_passes
from support.pool import DATA, config, settle
from support.replica import BLOCK, Pair, digest, routes, scribble, snapshots, write


@pytest.fixture
def pair(new_daemon):
    return Pair(new_daemon(), new_daemon())


@pytest.mark.slow
def test_writes_holes_resizes_and_rollbacks_carry_over(pair):
    near, far, chance = pair.near, pair.far, random.Random(1)
    for turn in range(14):
        scribble(near, chance)
        for _ in range(turn % 3):
            near.ctl("resize", "--force", "tank/db", chance.randrange(100, 12000) * BLOCK)
            scribble(near, chance, 5)
        if turn % 4 == 1:
            near.ctl("snapshot", f"tank/db@{turn}")
        if turn % 4 == 3:
            near.ctl("rollback", f"tank/db@{turn - 2}")
        pair.replicate()
        pair.assert_in_step()
    assert settle(far)["used"] == near.node("tank/db")["used"]
    settle(near)


def test_only_the_changes_cross_the_wire(new_daemon):
    pair = Pair(new_daemon(), new_daemon(), config("volume = db 100T"))
    write(pair.near, DATA * 8, 70 * TIB)
    pair.replicate()
    assert 8 * MIB < pair.wire.count < 8 * MIB * 1.01

    client = pair.near.connect("all/db")
    for block in random.Random(2).sample(range(GIB // BLOCK), 1000):
        client.pwrite(DATA[:BLOCK], 70 * TIB + 8 * MIB + block * BLOCK)
    client.trim(4 * MIB, 70 * TIB)
    pair.wire.count = 0
    pair.replicate()
    assert 1000 * BLOCK < pair.wire.count < 1000 * BLOCK * 1.02
    assert pair.far.node("tank/db")["used"] == 4 * MIB + 1000 * BLOCK
    assert pair.far.connect("all/db").pread(5 * MIB, 70 * TIB) == bytes(4 * MIB) + DATA


def test_the_rate_is_kept_and_a_second_command_takes_over(pair):
    write(pair.near, DATA * 4)
    start = time.monotonic()
    slow = pair.begin("rate=512K")
    eventually(lambda: pair.wire.count > 512 * KIB)
    assert pair.wire.count < (time.monotonic() - start) * 512 * KIB + 16 * KIB
    eventually(lambda: "no copy yet, sending " in pair.near.node("tank/db")["replication"])
    pair.replicate()
    assert "was stopped" in slow.communicate()[0]
    assert pair.wire.count < 4 * MIB * 1.02
    pair.assert_in_step()


def test_a_schedule_lives_on_the_disks_and_status_shows_the_lag(pair, new_daemon):
    near, far = pair.near, pair.far
    pair.replicate("every=1s", "rate=100M")
    assert far.node("tank/db")["replication"].startswith("replica: lag ")
    pair.wire.cut()
    eventually(lambda: near.node("tank/db")["lag"] >= 2 and far.node("tank/db")["lag"] >= 2)
    assert "cannot connect" in near.node("tank/db")["warning"]
    assert f"to {pair.uri}: lag " in near.ctl("status").stdout
    write(near, DATA)
    near.kill()

    heir = new_daemon()
    for name in ("a.img", "b.img", "viola.conf"):
        (near.folder / name).rename(heir.folder / name)
    pair.wire.mend()
    heir.start()
    eventually(lambda: any(node["name"] == "tank/db" and node["used"] == MIB
                           for node in far.status()["nodes"]))
    eventually(lambda: routes(heir)[0]["lag"] < 2)
    assert [(row["every"], row["rate"]) for row in routes(heir)] == [(1, 100 * MIB)]
    assert heir.node("tank/db")["warning"] is None
    heir.ctl("unreplicate", "tank/db")
    heir.ctl("wait", "tank")
    assert routes(heir)[0]["every"] == 0
    heir.ctl("replicate", "tank/db", pair.uri)
    assert digest(far) == digest(heir)


def test_a_promoted_replica_sends_its_changes_back(pair):
    near, far = pair.near, pair.far
    write(near, DATA * 8)
    pair.replicate()
    for turn, (old, new) in enumerate([(near, far), (far, near)] * 2):
        new.ctl("promote", "tank/db")
        refused = old.ctl("replicate", "tank/db", new.uri("all/db"), expect=1)
        assert "is no replica" in refused.stderr
        write(new, DATA[:BLOCK], (9 + turn) * MIB)
        old.ctl("receive", "tank/db")
        sent = int(new.ctl("replicate", "tank/db", old.uri("all/db")).stdout.split()[1])
        assert BLOCK < sent < 2 * BLOCK
        pair.assert_in_step()


def test_failing_back_in_the_middle_of_a_transfer(pair):
    near, far = pair.near, pair.far
    pair.replicate()
    write(near, DATA * 8)
    sender = pair.begin("rate=1M")
    eventually(lambda: far.node("tank")["used"])
    far.ctl("restart")
    assert "broke off" in sender.communicate()[0]
    far.ctl("promote", "tank/db")
    write(far, DATA[::-1])
    near.ctl("receive", "tank/db")
    assert "written since" in far.ctl("replicate", "tank/db", near.uri("all/db"), expect=1).stderr
    far.ctl("replicate", "--force", "tank/db", near.uri("all/db"))
    pair.assert_in_step()
    assert settle(near)["used"] == MIB


def test_a_schedule_follows_a_volume_under_load(new_daemon):
    history = config("snapshot-every = 1s\nsnapshot-keep = 1")
    pair = Pair(new_daemon(), new_daemon(), far_config=history)
    load = pair.near.fio("--size=16M", "--time_based", "--runtime=3", "--rate_iops=3000",
                         export="all/db")
    pair.replicate("every=1s")
    assert_fio_passes(load)
    pair.near.ctl("unreplicate", "tank/db")
    pair.replicate()
    pair.assert_in_step()
    assert not [node for node in pair.far.status()["nodes"] if "incoming" in node["name"]]
    settle(pair.near)
    settle(pair.far)


def test_promoting_gives_up_a_snapshot_that_is_under_way(pair):
    write(pair.near, DATA)
    pair.replicate()
    whole = digest(pair.near)
    write(pair.near, DATA[::-1] * 8)
    sender = pair.begin("rate=1M")
    eventually(lambda: pair.far.node("tank")["used"] > MIB)
    pair.far.ctl("promote", "tank/db")
    assert "broke off" in sender.communicate()[0]
    assert digest(pair.far) == whole
    assert settle(pair.far)["used"] == MIB


def test_each_replica_keeps_its_last_common_snapshot(new_daemon):
    history = "volume = db 64M\nsnapshot-every = 1s\nsnapshot-keep = 1"
    pair = Pair(new_daemon(), new_daemon(), config(history))
    near, far = pair.near, pair.far
    far.ctl("receive", "tank/second")
    second = far.uri("all/second")
    write(near, DATA * 4)
    near.ctl("replicate", "tank/db", second)
    [held] = snapshots(near)

    def automatic():
        return {node["name"] for node in near.status()["nodes"] if "@auto-" in node["name"]}

    earlier = automatic()
    eventually(lambda: pair.replicate() and not earlier & automatic())
    assert sorted([held, *snapshots(far)]) == snapshots(near)
    assert "start over" in near.ctl("delete", f"tank/{held}", expect=1).stderr
    assert int(near.ctl("replicate", "tank/db", second).stdout.split()[1]) < KIB
    assert held not in snapshots(near)
    near.ctl("unreplicate", "--force", "tank/db", second)
    pair.assert_in_step()


def test_a_replica_can_be_sent_on_and_keep_a_history(new_daemon):
    pair = Pair(new_daemon(), new_daemon())
    far, chance = pair.far, random.Random(3)
    far.ctl("receive", "tank/third")
    for turn in range(3):
        scribble(pair.near, chance)
        pair.replicate()
        far.ctl("snapshot", f"tank/db@{turn}")
        far.ctl("replicate", "tank/db", far.uri("all/third"))
        assert digest(far, "third") == digest(far, f"db@{turn}") == digest(pair.near)
    assert len(snapshots(far)) == 2


def test_deleting_a_replica_ends_it_and_frees_its_space(pair):
    far = pair.far
    write(pair.near, DATA * 2)
    far.ctl("resize", "tank/db", "1M")
    far.ctl("reserve", "tank/db")
    pair.replicate()
    assert far.node("tank/db")["reserved"] >= 64 * MIB
    assert "is replicated" in far.ctl("delete", "tank/db", expect=1).stderr
    far.ctl("delete", "--force", "tank/db")
    far.ctl("delete", f"tank/{snapshots(far)[0]}")
    far.ctl("create", "tank/db", "64M")
    assert "is no replica" in pair.replicate(expect=1).stderr
    assert routes(far) == [] and settle(far)["used"] == 0
