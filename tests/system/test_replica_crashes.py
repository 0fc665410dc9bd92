"""Either daemon or the wire dies at a random point of a transfer, over and over."""

import os
import random
import time

import pytest

from support import KIB, MIB, eventually
from support.pool import DATA, config, settle
from support.remote import Nbdkit
from support.replica import Pair, digest, routes, scribble, snapshots, write

SEED = int(os.environ.get("VIOLA_SEED", 1))


@pytest.fixture
def volatile(cleanup, new_folder):
    """A pool's config, and its disk, which forgets all that was not flushed when it is killed."""

    def make(keys):
        folder = new_folder()
        with (folder / "image").open("wb") as image:
            image.truncate(128 * MIB)
        disk = Nbdkit(folder / "disk.sock", "--filter=cache", "file", folder / "image",
                      "cache=writeback")
        cleanup.callback(disk.kill)
        disk.start()
        return f"[nbd a]\nuri = {disk.uri}\n[pool tank]\non = a\n{keys}\n" \
               "[export all]\non = tank/*\n", disk

    return make


def strike(pair, victim, disk):
    if victim is None:
        pair.wire.cut()
        return
    if disk:
        victim.cut_power()
        disk.kill()
        disk.start()
    else:
        victim.kill()


def revive(pair, victim):
    pair.wire.mend()
    if victim:
        victim.start()
        eventually(lambda: victim.node("tank")["state"] == "ok")


def assert_whole(pair, states):
    """The replica is one snapshot that the source has, and no order is left to change that."""
    eventually(lambda: len(pair.far.status()["exports"]) == 1)
    pair.far.connect("all/db+inbox").pread(1, 0)
    newest = routes(pair.far)[0]["snapshot"]
    assert newest in snapshots(pair.near)
    assert digest(pair.far) == digest(pair.far, newest) == digest(pair.near, newest)
    assert digest(pair.far) in states


def storm(pair, disks, turns):
    chance = random.Random(SEED)
    print("seed", SEED)
    scribble(pair.near, chance)
    pair.replicate()
    states, broken = [digest(pair.near)], 0
    for turn in range(turns):
        if chance.random() < 0.2:
            pair.near.ctl("resize", "--force", "tank/db", chance.randrange(8, 24) * MIB)
        scribble(pair.near, chance, 25)
        states.append(digest(pair.near))
        volume = pair.near.node("tank/db")
        changed = volume["used"] - volume["shared"]
        # Around the first order, among the frames, or around the last order.
        point = chance.choice([900, chance.randrange(changed + 1), changed])
        victim = chance.choice([pair.near, pair.far, pair.far, None])
        pair.wire.reached.clear()
        pair.wire.limit = pair.wire.count + point
        sender = pair.begin()
        assert pair.wire.reached.wait(30), turn
        time.sleep(chance.choice([0, 0.001, 0.004, 0.02]) * chance.random())
        strike(pair, victim, disks.get(victim))
        sender.communicate()
        broken += sender.returncode != 0
        revive(pair, victim)
        assert_whole(pair, states if sender.returncode else states[-1:])
        if chance.random() < 0.5:
            pair.replicate()
            pair.assert_in_step()
            states = states[-1:]
    pair.replicate()
    pair.assert_in_step()
    assert broken
    for viola in (pair.near, pair.far):
        assert settle(viola)["used"] == pair.near.node("tank/db")["used"]


@pytest.mark.slow
def test_kills_and_cut_wires(new_daemon):
    storm(Pair(new_daemon(), new_daemon(), config("volume = db 16M")), {}, 24)


@pytest.mark.slow
def test_power_cuts(volatile, new_daemon):
    (near_config, near_disk), (far_config, far_disk) = volatile("volume = db 16M"), volatile("")
    pair = Pair(new_daemon(), new_daemon(), near_config, far_config)
    storm(pair, {pair.near: near_disk, pair.far: far_disk}, 16)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["near", "far", "wire"])
def test_what_has_arrived_is_not_sent_again(new_daemon, side):
    pair = Pair(new_daemon(), new_daemon())
    victim = {"near": pair.near, "far": pair.far}.get(side)
    write(pair.near, DATA * 24)
    sender = pair.begin("rate=4M")
    eventually(lambda: pair.far.node("tank")["used"] >= 3 * MIB)
    pair.wire.stall()
    arrived = pair.far.node("tank")["used"]
    strike(pair, victim, None)
    pair.wire.cut()
    sender.communicate()
    revive(pair, victim)
    pair.wire.count = 0
    pair.replicate()
    # The last batch may have arrived with gaps.
    assert pair.wire.count < (24 * MIB - arrived) * 1.01 + 512 * KIB
    pair.assert_in_step()


def test_a_power_cut_costs_only_the_last_second(volatile, new_daemon):
    far_config, disk = volatile("")
    pair = Pair(new_daemon(), new_daemon(), far_config=far_config)
    write(pair.near, DATA * 16)
    sender = pair.begin("rate=2M")
    eventually(lambda: pair.far.node("tank")["used"] >= 5 * MIB)
    strike(pair, pair.far, disk)
    sender.communicate()
    revive(pair, pair.far)
    pair.wire.count = 0
    pair.replicate()
    assert pair.wire.count < 15 * MIB
    pair.assert_in_step()


@pytest.mark.parametrize("moment", ["handshake", "frames"])
def test_a_silent_server_holds_up_neither_stop_nor_restart(new_daemon, moment):
    pair = Pair(new_daemon(), new_daemon())
    write(pair.near, DATA * 16)
    if moment == "handshake":
        pair.wire.stall()
    sender = pair.begin("rate=4M", "every=1h")
    eventually(lambda: pair.wire.count > (0 if moment == "handshake" else MIB))
    pair.wire.stall()
    pair.near.ctl("restart")
    assert "does not answer" not in sender.communicate()[0] and sender.returncode
    if moment == "frames":
        eventually(lambda: pair.near.node("tank")["jobs"])
    pair.near.stop()
    assert "does not answer" not in pair.near.log
