"""A cluster whose owner has been suspended, or whose etcd has gone back to a backup."""

import math
import os
import shutil
import signal
import time

import nbd
import pytest

from support import BUILD, eventually, halt
from support.cluster import BLOCK, assert_dropped, finish
from support.network import ETCD_PORTS


@pytest.fixture
def storage(new_storage):
    return [new_storage(), new_storage()]


def mirror(storage):
    return "".join(f"[nbd s{index}]\nuri = {each.url}/e\ntimeout = 2s\n"
                   for index, each in enumerate(storage)) + "[raid m]\non = s0 s1\nlevel = 1\n"


@pytest.mark.unsanitized("the sanitizers must be the first library")
def test_a_lease_runs_out_while_its_host_is_suspended(storage, new_cluster):
    cluster = new_cluster().start(
        mirror(storage) + "[cache ram]\non = m\nsize = 4M\n[export e]\non = ram\n")
    old, new = cluster.owner_and_other()
    owner = cluster.hosts[old]
    seconds = owner.folder / "suspended"
    seconds.write_bytes(b"\0")
    owner.stop()
    owner.start(wrapper=cluster.network.inside(old), env={
        **os.environ, "LD_PRELOAD": BUILD / "tests/libsuspend.so", "SUSPENDED_SECONDS": seconds})
    eventually(lambda: cluster.serves(new))
    eventually(lambda: owner.status()["cluster"]["state"] == "ok")
    cluster.hosts[new].ctl("handover", "m", old)
    reader = owner.connect()
    reader.pwrite(b"old" * BLOCK, 0)
    assert reader.pread(BLOCK, 0) == reader.pread(BLOCK, 0)

    since = time.monotonic()
    halt(owner.process)
    cluster.network.partition(old)
    eventually(lambda: cluster.serves(new))
    cluster.hosts[new].connect().pwrite(b"new", 0)
    cookie = reader.aio_pread(nbd.Buffer(BLOCK), 0)
    with seconds.open("r+b") as file:
        file.write(bytes([math.floor(time.monotonic() - since)]))
    owner.process.send_signal(signal.SIGCONT)
    assert not finish(reader, cookie, 0.5), "it has answered from its memory"
    cluster.network.heal()
    assert_dropped(reader, cookie)


def stop_etcd(etcd):
    etcd.kill(*list(etcd.processes))


def by_snapshot(etcd, backup):
    assert etcd.ask(0, "--command-timeout", "30s", "snapshot", "save", backup).returncode == 0

    def restore():
        peers = [f"http://127.0.0.1:{port + 1}" for port in ETCD_PORTS]
        everyone = ",".join(f"m{index}={peer}" for index, peer in enumerate(peers))
        for index, peer in enumerate(peers):
            shutil.rmtree(etcd.folder / f"m{index}")
            assert etcd.ask(0, "snapshot", "restore", backup, "--name", f"m{index}",
                            "--data-dir", etcd.folder / f"m{index}", "--initial-cluster", everyone,
                            "--initial-advertise-peer-urls", peer).returncode == 0

    return restore


def by_copy(etcd, backup):
    stop_etcd(etcd)
    shutil.copytree(etcd.folder, backup)
    etcd.start()

    def restore():
        shutil.rmtree(etcd.folder)
        shutil.copytree(backup, etcd.folder)

    return restore


@pytest.mark.slow
@pytest.mark.parametrize("back_up, has_seen_the_drop", [(by_snapshot, False), (by_copy, True)])
def test_a_dropped_leg_is_not_believed_after_etcd_is_restored(storage, new_cluster, new_folder,
                                                              back_up, has_seen_the_drop):
    cluster = new_cluster().start(mirror(storage) + "[export e]\non = m\n")
    old, new = cluster.owner_and_other()
    owner, successor = cluster.hosts[old], cluster.hosts[new]
    owner.connect().pwrite(b"old", 0)
    restore = back_up(cluster.etcd, new_folder() / "backup")
    eventually(lambda: all(host.status()["cluster"]["state"] == "ok" for host in (owner, successor))
               and (cluster.serves(old) or cluster.serves(new)))
    if cluster.serves(new):
        old, new, owner, successor = new, old, successor, owner

    if not has_seen_the_drop:
        successor.stop()
    storage[1].stop()
    owner.connect().pwrite(b"new", 0)
    assert owner.node("m")["state"] == "degraded"
    if has_seen_the_drop:
        owner.stop()
        eventually(lambda: cluster.serves(new))
    (successor if has_seen_the_drop else owner).stop()

    stop_etcd(cluster.etcd)
    restore()
    cluster.etcd.start()
    storage[0].ctl("unfence", "e")
    storage[0].stop()
    storage[1].start(wrapper=storage[1].inside).ctl("unfence", "e")
    cluster.launch(new)
    eventually(lambda: cluster.serves(new) or "violactl accept m" in successor.log, 60)
    assert not cluster.serves(new) and "etcd has been restored" in successor.log

    storage[0].start(wrapper=storage[0].inside)
    eventually(lambda: cluster.serves(new), 60)
    assert successor.connect().pread(3, 0) == b"new"


@pytest.mark.slow
@pytest.mark.parametrize("is_unfenced", [True, False])
def test_a_leg_whose_server_is_ahead_of_etcd_is_not_believed_alone(storage, new_cluster, new_folder,
                                                                   is_unfenced):
    """The only host that starts has seen nothing since the backup, so only a server can tell."""
    cluster = new_cluster().start(mirror(storage) + "[export e]\non = m\n")
    old, new = cluster.owner_and_other()
    owner, successor = cluster.hosts[old], cluster.hosts[new]
    owner.connect().pwrite(b"old", 0)
    successor.stop()
    owner.stop()
    restore = by_copy(cluster.etcd, new_folder() / "backup")

    # Each start takes a higher epoch than etcd will give out first after the restore.
    for _ in range(2):
        cluster.launch(old)
        eventually(lambda: cluster.serves(old))
        owner.stop()
    cluster.launch(old)
    eventually(lambda: cluster.serves(old))
    storage[1].stop()
    owner.connect().pwrite(b"new", 0)
    owner.stop()

    stop_etcd(cluster.etcd)
    restore()
    cluster.etcd.start()
    storage[0].ctl("unfence", "e")
    storage[0].stop()
    storage[1].start(wrapper=storage[1].inside)
    if not is_unfenced:
        cluster.launch(new)
        eventually(lambda: "it is fenced" in successor.log)
        successor.stop()
        # In time, etcd's revisions overtake the server's epoch.
        for _ in range(20):
            assert cluster.etcd.ask(0, "put", "unrelated", "1").returncode == 0
    else:
        storage[1].ctl("unfence", "e")
    cluster.launch(new)
    eventually(lambda: cluster.serves(new) or "violactl accept m" in successor.log, 60)
    assert not cluster.serves(new)

    storage[0].start(wrapper=storage[0].inside)
    eventually(lambda: cluster.serves(new), 60)
    assert successor.connect().pread(3, 0) == b"new"
