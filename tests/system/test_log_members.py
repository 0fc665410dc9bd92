"""The log's members: lost, rotten, added and retired, and across a network."""

import itertools
import re
import shlex

import pytest

from support import MIB, eventually
from support.daemon import assert_fio_passes, error_of
from support.log import BLOCK, Log
from support.raid import noise


def has_settled(log):
    log.wait()
    return log["state"] == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("count, parity", [(3, 1), (4, 2)])
def test_any_members_up_to_the_parity_can_go_with_a_power_cut(viola, count, parity):
    log = Log(viola, count, parity).create()
    for seed, lost in enumerate(itertools.combinations(log.on, parity)):
        data = log.fill(2 * MIB, seed)
        log.scatter(data, 64)
        log.client.flush()
        viola.cut_power()
        log.unplug(*lost)
        assert log.start().read(len(data)) == data
        viola.stop()
        log.plug(*lost)
        log.start()
        eventually(lambda: has_settled(log))
    assert log.scrub() == (0, 0)


def test_losing_more_gives_errors_and_the_data_returns_with_the_members(viola):
    log = Log(viola).create()
    data = log.fill()
    viola.stop()
    log.start()
    log.inject(0, "loss")
    log.inject(1, "loss")
    assert error_of(log.client.pread, len(data), 0) is not None
    viola.kill()
    log.start()
    eventually(lambda: has_settled(log))
    assert log.read(len(data)) == data


@pytest.mark.slow
def test_rot_is_repaired_by_a_read_and_by_a_scrub(viola):
    log = Log(viola).create()
    data = log.fill()
    viola.stop()
    for block in (0, 1000):
        log.spoil(bytes(data[block * BLOCK:(block + 1) * BLOCK]))
    log.spoil(b"VIOLALOG")
    assert log.start().read(BLOCK) == data[:BLOCK] and log["repaired"] == 1
    assert log.scrub() == (3, 0)
    for member in log.on:
        assert log.restart_without(member).read(len(data)) == data
        viola.stop()
        log.plug(member)
        log.start()
        eventually(lambda: has_settled(log))


def test_rot_without_parity_costs_that_block_until_it_is_overwritten(viola):
    log = Log(viola, 2, 0, size="8M").create()
    data = log.fill(6 * MIB)
    viola.stop()
    log.spoil(bytes(data[-BLOCK:]))
    assert error_of(log.start().client.pread, BLOCK, len(data) - BLOCK) == "EIO"
    rest = data[:-BLOCK]
    log.scatter(rest, 4096)
    assert log.read(len(rest)) == rest
    assert error_of(log.client.pread, BLOCK, len(rest)) == "EIO"
    assert log.scrub() == (0, 1) and log["state"] == "degraded"
    eventually(lambda: f"the block at {len(rest)} of 'db' is lost" in viola.log)
    log.client.pwrite(noise(BLOCK), len(rest))
    assert log.scrub() == (0, 0) and log["state"] == "ok"


def test_a_flushed_stripe_that_rots_before_it_is_replayed_waits_for_a_person(viola):
    log = Log(viola, 1, 0).create()
    for seed in range(3):
        log.client.pwrite(noise(BLOCK, seed), seed * BLOCK)
        log.client.flush()
    viola.cut_power()
    log.spoil(noise(BLOCK, 1))
    viola.start()
    # On a slow machine it may have been replayed already.
    if log["state"] == "ok":
        assert error_of(viola.connect().pread, BLOCK, BLOCK) == "EIO"
        return
    assert "violactl accept r" in log["reason"]
    viola.ctl("accept", "r")
    assert viola.connect().pread(3 * BLOCK, 0) == noise(BLOCK, 0) + bytes(2 * BLOCK)


def test_a_spare_gets_only_the_live_data(viola):
    log = Log(viola, spares=1, size="128M").create()
    log.fill(32 * MIB)
    log.client.trim(24 * MIB, 8 * MIB)
    data = log.fill(8 * MIB, 1)
    viola.ctl("fail", "r", "m1")
    eventually(lambda: log["rebuilt"])
    log.wait()
    assert 8 * MIB / 3 < log["rebuilt"] < 4 * MIB
    assert log.restart_without(0, 1).read(len(data)) == data


@pytest.mark.slow
@pytest.mark.parametrize("parity", [0, 1])
def test_children_are_added_and_retired_under_load(viola, parity):
    log = Log(viola, 3, parity).create()
    data = log.fill()
    capacity = log["capacity"]
    fio = viola.fio("--bs=4k", "--offset=512M", "--size=4M", "--time_based", "--runtime=2")
    eventually(lambda: viola.export()["clients"] == 2)
    log.on.append(3)
    log.sizes[3] = "16M"
    log.configure().ctl("init")
    eventually(lambda: log["capacity"] > 1.3 * capacity)
    assert log["rebuilt"] == 0
    viola.ctl("evacuate", "r", "m0")
    log.wait()
    eventually(lambda: "'m0' is empty" in viola.log)
    log.on.remove(0)
    del log.sizes[0]
    log.configure().ctl("apply")
    assert_fio_passes(fio)
    assert (log["state"], log["capacity"]) == ("ok", capacity)
    assert log.restart_without(*[0, 1][:1 + parity]).read(len(data)) == data


def test_evacuating_a_dead_member_restores_the_redundancy_if_there_is_room(viola):
    log = Log(viola).create()
    data = log.fill(log["capacity"] * 3 // 4 // MIB * MIB)
    log.restart_without(3)
    assert "the members would lack" in viola.ctl("evacuate", "r", "m3", expect=1).stderr
    log.client.trim(len(data) - 16 * MIB, 16 * MIB)
    viola.ctl("evacuate", "r", "m3")
    log.wait()
    log.on.remove(3)
    del log.sizes[3]
    log.configure().ctl("apply")
    assert log["state"] == "ok"
    assert log.restart_without(0).read(16 * MIB) == data[:16 * MIB]


def test_it_grows_with_its_children(viola):
    log = Log(viola, size="8M").create()
    data, capacity = log.fill(), log["capacity"]
    log.sizes = dict.fromkeys(log.on, "16M")
    log.configure().ctl("init")
    assert log["capacity"] > 2 * capacity
    log.client.pwrite(noise(16 * MIB), len(data))
    viola.kill()
    assert log.start().read(len(data) + 16 * MIB) == data + noise(16 * MIB)


STORAGE = """
    [disk d]
    path = d.img
    size = 64M
    [slice one]
    on = d
    size = 32M
    [slice two]
    on = d
    offset = 32M
    size = 32M
    [export one]
    on = one
    [export two]
    on = two
"""


@pytest.mark.slow
def test_two_hosts_on_four_servers_of_which_one_is_killed(new_daemon):
    servers = [new_daemon().start(STORAGE) for _ in range(4)]
    hosts = []
    for share in ("one", "two"):
        sinks = "".join(f"[nbd s{i}]\nuri = {server.uri(share)}\nbuffer = 2M\n"
                        for i, server in enumerate(servers))
        hosts.append(new_daemon().start(
            f"{sinks}[log r]\non = s0 s1 s2 s3\ntimeout = 3s\nvolume = db 40M\n"
            "[export e]\non = r/db"))

    def all_are(state):
        return all(host.node("r")["state"] == state for host in hosts)

    eventually(lambda: all_are("ok"))
    runs = [host.fio("--bsrange=4k-64k", "--size=40M", "--loops=3") for host in hosts]
    eventually(lambda: all(host.node("r")["live"] > MIB for host in hosts))
    servers[1].cut_power()
    for fio in runs:
        assert_fio_passes(fio)
    for host in hosts:
        host.connect().pwrite(noise(8 * MIB), 0)
        host.connect().flush()
    assert all_are("degraded")

    servers[1].start()
    eventually(lambda: all_are("ok"), 60)
    for host in hosts:
        host.ctl("fail", "r", "s0")
        assert host.connect().pread(8 * MIB, 0) == noise(8 * MIB)
        host.stop()


def test_members_without_labels_are_recognised_after_a_trim_and_a_crash(viola):
    log = Log(viola, keys="metadata = fast\n[disk fast]\npath = fast.img\nsize = 16M").create()
    data = log.fill(16 * MIB)
    log.client.trim(15 * MIB, 0)
    log.client.flush()
    eventually(lambda: sum(log.image(i).stat().st_blocks for i in log.on) * 512 < 8 * MIB)
    viola.kill()
    assert log.start()["state"] == "ok"
    assert log.read(16 * MIB) == bytes(15 * MIB) + data[15 * MIB:]


def follow_advice_to_evacuate(log):
    log.viola.ctl(*shlex.split(re.search("violactl (evacuate .*)", log["fix"])[1]))


@pytest.mark.parametrize("keeps_section", [True, False])
def test_a_member_that_leaves_without_evacuate_is_reported_and_can_be_evacuated(
        viola, keeps_section):
    log = Log(viola).create()
    data = log.fill(2 * MIB)
    log.on.remove(3)
    if not keeps_section:
        del log.sizes[3]
    assert "r is degraded" in log.configure().ctl("apply").stdout
    assert log["state"] == "degraded" and log["survives"] == keeps_section
    assert ("'m3' is no longer in its 'on'" in log["reason"]) == keeps_section
    assert "which are 'm0', 'm1'" in viola.ctl("evacuate", "r", "d0", expect=1).stderr
    follow_advice_to_evacuate(log)
    assert has_settled(log) and log["survives"] == 1
    assert log.restart_without(0, 3).read(len(data)) == data


def test_status_shows_the_capacity_and_the_redundancy_after_a_lost_member_is_evacuated(viola):
    def shown():
        line = re.search(r"r +log +\w+ +([\d.]+) MiB.* survives (\d)",
                         viola.ctl("status", expect=None).stdout)
        return pytest.approx(float(line[1]) * MIB, abs=MIB / 10), int(line[2])

    log = Log(viola).create()
    log.fill(2 * MIB)
    viola.ctl("fail", "r", "m3")
    capacity = log["capacity"]
    assert shown() == (capacity, 0)
    follow_advice_to_evacuate(log)
    log.wait()
    assert shown() == (log["capacity"], 1) and log["capacity"] < capacity


def test_the_unwritten_part_of_a_segment_is_not_dead(viola):
    log = Log(viola, size="1T").create()
    log.fill(2 * MIB)
    viola.stop()
    assert log.start()["dead"] < MIB < log["segment"]
