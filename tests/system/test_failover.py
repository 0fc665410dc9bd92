"""Two hosts on two storage daemons, and what can befall them."""

import os
import signal

import nbd
import pytest

from support import ROOT, eventually, halt
from support.cluster import (BLOCK, BLOCKS, DRILLS, POISON, assert_dropped, finish, kill_the_owner,
                             start_write, witnessed)
from support.network import ETCD_PORTS

POOL = "[pool tank]\non = mirror\nvolume = db 8M\n[export e]\non = tank/db\n"
# Its reads come from memory, where no storage could refuse them.
CACHED = "[cache ram]\non = mirror\nsize = 4M\n[export e]\non = ram\n"


def mirror(storage, timeout="2s"):
    return "".join(f"[nbd s{index}]\nuri = {each.url}/e\ntimeout = {timeout}\n"
                   for index, each in enumerate(storage)) + "[raid mirror]\non = s0 s1\nlevel = 1\n"


@pytest.fixture
def storage(new_storage):
    return [new_storage(), new_storage()]


@pytest.mark.slow
@pytest.mark.parametrize("drill", DRILLS)
def test_no_acknowledged_write_is_lost_and_no_old_one_lands(storage, new_cluster, drill):
    drill(new_cluster().start(mirror(storage) + POOL))
    assert not any(POISON in (each.folder / "e.img").read_bytes() for each in storage)


def test_an_old_owner_answers_no_read_from_its_memory(storage, new_cluster):
    cluster = new_cluster().start(mirror(storage) + CACHED)
    old, new = cluster.owner_and_other()
    reader = cluster.hosts[old].connect()
    reader.pwrite(b"old" * BLOCK, 0)
    assert reader.pread(BLOCK, 0) == reader.pread(BLOCK, 0)
    cluster.network.partition(old)
    eventually(lambda: cluster.serves(new))
    cluster.hosts[new].connect().pwrite(b"new", 0)
    cookie = reader.aio_pread(nbd.Buffer(BLOCK), 0)
    assert not finish(reader, cookie, 0.5)
    cluster.network.heal()
    assert_dropped(reader, cookie)


def test_a_fenced_sink_ends_its_requests_without_waiting_for_its_timeout(storage, new_cluster):
    cluster = new_cluster().start(
        f"[nbd s]\nuri = {storage[0].url}/e\ntimeout = 1h\n[export e]\non = s")
    old, new = cluster.owner_and_other()
    reader = cluster.hosts[old].connect()
    cluster.network.partition(old)
    eventually(lambda: cluster.serves(new))
    cookie = reader.aio_pread(nbd.Buffer(BLOCK), 0)
    assert not finish(reader, cookie, 0.5)
    cluster.network.heal()
    assert_dropped(reader, cookie)
    cluster.await_standby(old)


def test_an_old_owner_forgets_the_volumes_that_a_wildcard_has_served(storage, new_cluster):
    cluster = new_cluster().start(mirror(storage) + POOL + "[export all]\non = tank/*\n")
    old, new = cluster.owner_and_other()
    cluster.hosts[old].connect("all/db").shutdown()
    cluster.network.partition(old)
    eventually(lambda: cluster.serves(new))
    eventually(lambda: {export["name"] for export in cluster.hosts[old].status()["exports"]}
               == {"e", "all"})


def test_an_owner_that_has_lost_only_its_storage_gives_way(storage, new_cluster):
    cluster = new_cluster(lease="30s").start(mirror(storage) + POOL)
    with witnessed(cluster):
        old, new = cluster.owner_and_other()
        cluster.network.partition(old, [each.port for each in storage])
        eventually(lambda: cluster.serves(new))


def test_an_owner_without_clients_gives_way_once_a_job_finds_its_storage_gone(storage, new_cluster):
    cluster = new_cluster(lease="60s").start(mirror(storage) + POOL)
    old, new = cluster.owner_and_other()
    cluster.network.partition(old, [each.port for each in storage])
    cluster.hosts[old].ctl("scrub", "mirror", expect=None)
    eventually(lambda: cluster.serves(new))


@pytest.mark.slow
def test_two_owners_cannot_each_go_on_with_one_leg(storage, new_cluster):
    cluster = new_cluster().start(mirror(storage) + POOL)
    with witnessed(cluster) as witness:
        old, new = cluster.owner_and_other()
        writer = cluster.hosts[old].connect()
        cluster.network.partition(new, [storage[0].port])
        cluster.network.partition(old, [storage[1].port, *ETCD_PORTS])
        eventually(lambda: cluster.serves(new))
        cookie = start_write(writer, POISON, BLOCKS * BLOCK)
        witness.await_writes()
        assert not finish(writer, cookie, 0.5)
        cluster.network.heal()
        assert_dropped(writer, cookie)
        eventually(lambda: cluster.hosts[new].node("mirror")["state"] == "ok", 60)
        cluster.hosts[new].ctl("fail", "mirror", "s1")


@pytest.mark.slow
def test_a_leg_that_the_last_owner_dropped_is_not_believed(storage, new_cluster):
    cluster = new_cluster().start(mirror(storage) + POOL)
    with witnessed(cluster) as witness:
        old, new = cluster.owner_and_other()
        cluster.network.partition(old, [storage[1].port])
        eventually(lambda: cluster.hosts[old].node("mirror")["state"] == "degraded")
        witness.await_writes()
        cluster.network.partition(new, [storage[0].port])
        cluster.hosts[old].kill()
        eventually(lambda: "violactl accept mirror" in cluster.hosts[new].node("mirror")["reason"])
        cluster.network.heal()


@pytest.mark.slow
def test_without_a_majority_owners_go_on_until_a_member_fails(storage, new_cluster):
    cluster = new_cluster().start(mirror(storage, "1s") + POOL)
    with witnessed(cluster) as witness:
        old, new = cluster.owner_and_other()
        owner = cluster.hosts[old]
        epoch = owner.node("mirror")["epoch"]
        cluster.etcd.kill(0, 1)
        eventually(lambda: owner.status()["cluster"]["state"] == "degraded")
        witness.await_writes()
        assert "without etcd" in owner.ctl("handover", "tank", new, expect=1).stderr
        assert "without etcd" in owner.ctl("restart", expect=1).stderr
        assert not cluster.serves(new) and owner.node("mirror")["epoch"] == epoch

        writer = owner.connect()
        storage[1].kill()
        cookie = start_write(writer, b"stalled", BLOCKS * BLOCK)
        eventually(lambda: owner.node("mirror")["state"] == "degraded")
        assert not finish(writer, cookie, 1)
        cluster.etcd.start()
        witness.await_writes()


def test_a_daemon_stops_while_writes_wait_for_etcd(storage, new_cluster):
    cluster = new_cluster().start(mirror(storage, "1s") + POOL)
    owner = cluster.hosts[cluster.owner()]
    writer = owner.connect()
    cluster.network.partition(cluster.owner(), [storage[1].port, *ETCD_PORTS])
    cookie = start_write(writer, POISON, 0)
    eventually(lambda: owner.node("mirror")["state"] != "ok")
    owner.stop()
    assert_dropped(writer, cookie)


def test_a_storage_server_remembers_the_epoch(storage, new_cluster):
    cluster = new_cluster().start(f"[nbd s]\nuri = {storage[0].url}/e\n[export e]\non = s")
    old, new = cluster.owner_and_other()
    writer = cluster.hosts[old].connect()
    cluster.network.partition(old, ETCD_PORTS)
    halt(cluster.hosts[old].process)
    eventually(lambda: cluster.serves(new))
    cluster.hosts[new].stop()
    storage[0].cut_power()
    storage[0].start(wrapper=storage[0].inside)
    cookie = start_write(writer, POISON, 0)
    cluster.hosts[old].process.send_signal(signal.SIGCONT)
    assert_dropped(writer, cookie)
    eventually(lambda: "it is fenced" in cluster.hosts[old].log)
    assert storage[0].connect().pread(BLOCK, 0) == bytes(BLOCK)


@pytest.mark.slow
def test_the_example_with_a_mirrored_cache(storage, new_cluster):
    text = (ROOT / "conf/cluster.conf").read_text()
    shared = text[text.index("# Shared"):].replace("[export db]", "[export e]")
    shared = shared.replace("cert:db-host", f"user:{os.geteuid()}")
    servers = {"storage-1": storage[0].url + "/e", "storage-2": storage[1].url + "/e",
               "host-a:10810": storage[0].url + "/f", "host-b:10810": storage[1].url + "/f"}
    lines = [next((f"uri = {url}" for name, url in servers.items() if f"//{name}/" in line), line)
             for line in shared.splitlines()]
    cluster = new_cluster().start("\n".join(lines).replace("100G", "8M"))
    kill_the_owner(cluster)
    assert cluster.hosts[cluster.owner()].node("fast")["mode"] == "write-back"
