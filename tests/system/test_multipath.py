"""`multipath`, over `nbd` sinks that reach one server through wires that can be cut."""

import nbd
import pytest

from support import MIB, eventually
from support.daemon import assert_fio_passes, error_of
from support.model import exercise
from support.remote import Nbdkit, Relay

STORAGE = """
    [disk d]
    path = d.img
    size = 4M
    [fault f]
    on = d
    [export e]
    on = f
    [disk other]
    path = other.img
    size = 4M
    [export other]
    on = other
"""


def paths(keys="", second="e"):
    return f"""
        [nbd a]
        uri = nbd+unix:///e?socket=a.sock
        timeout = 1s
        [nbd b]
        uri = nbd+unix:///{second}?socket=b.sock
        timeout = 1s
        [multipath m]
        on = a b
        check-every = 50ms
        {keys}
        [export e]
        on = m
    """


@pytest.fixture
def storage(new_daemon):
    return new_daemon().start(STORAGE)


@pytest.fixture
def wires(viola, storage, cleanup):
    made = [Relay(viola.folder / f"{name}.sock", storage.socket) for name in "ab"]
    for wire in made:
        cleanup.callback(wire.cut)
    return made


def reads(viola):
    return [viola.node(name)["io"]["reads"] for name in "ab"]


def shares(viola, client, count=20):
    before = reads(viola)
    for _ in range(count):
        client.pread(512, 0)
    return [now - then for now, then in zip(reads(viola), before)]


@pytest.mark.parametrize("policy, expected", [
    ("fail-over", [20, 0]), ("round-robin", [10, 10]), ("least-queue", [10, 10])])
def test_a_policy_spreads_requests(viola, wires, policy, expected):
    client = viola.start(paths(f"policy = {policy}")).connect()
    exercise(client, 1, rounds=40)
    assert shares(viola, client) == expected
    assert viola.node("a")["unflushed"] == viola.node("b")["unflushed"] == 0
    viola.stop()


def test_least_queue_avoids_a_slow_path(viola, wires):
    config = paths("policy = least-queue").replace("1s", "60s")
    slow, quick = viola.start(config).connect(), viola.connect()
    wires[0].stall()
    before = reads(viola)
    for _ in range(2):
        slow.aio_pread(nbd.Buffer(512), 0)
    eventually(lambda: reads(viola) == [count + 1 for count in before])
    eventually(lambda: slow.poll(0) >= 0 and slow.aio_in_flight() == 1)
    assert shares(viola, quick) == [0, 20]
    wires[0].mend()
    viola.stop()


@pytest.mark.slow
def test_fio_verifies_across_fail_over_and_fail_back(viola, wires):
    viola.start(paths())
    fio = viola.fio("--size=4M", "--bs=16k", "--loops=12")
    eventually(lambda: viola.node("a")["io"]["writes"] > 50)
    wires[0].cut()
    eventually(lambda: "'a' has failed" in viola.node("m").get("reason", "")
               or not viola.connect().pread(1, 0))
    assert viola.export()["state"] == "degraded"
    wires[0].mend()
    eventually(lambda: viola.export()["state"] == "ok")
    assert_fio_passes(fio)
    assert shares(viola, viola.connect()) == [20, 0]
    viola.stop()


def test_it_opens_with_one_path_and_takes_the_other_later(viola, wires):
    wires[0].cut()
    client = viola.start(paths()).connect()
    client.pwrite(b"through b", MIB)
    assert "'a' is not open" in viola.node("m")["reason"]
    wires[0].mend()
    eventually(lambda: viola.node("m")["paths-up"] == 2)
    wires[1].cut()
    assert client.pread(9, MIB) == b"through b"
    viola.stop()


def test_an_error_of_the_disk_fails_no_path(viola, storage, wires):
    client = viola.start(paths()).connect()
    storage.ctl("inject", "f", "error")
    assert error_of(client.pread, 512, 0) == "EIO"
    storage.ctl("clear", "f")
    assert viola.node("m")["paths-up"] == 2 and client.pread(512, 0) == bytes(512)
    viola.stop()


def test_paths_to_different_disks_are_refused(viola, wires):
    viola.start(paths("same-disk = yes", second="other"))
    eventually(lambda: "'a' and 'b' lead to different disks" in viola.node("m")["reason"])
    viola.stop()


def test_a_late_path_to_another_disk_stays_out(viola, wires):
    wires[1].cut()
    client = viola.start(paths("policy = round-robin", second="other")).connect()
    wires[1].mend()
    eventually(lambda: "'b' leads to another disk" in viola.node("m")["reason"])
    assert shares(viola, client) == [20, 0]
    viola.stop()


def test_paths_that_name_no_disk_need_a_word_and_equal_contents(viola, cleanup):
    (viola.folder / "one.img").write_bytes(b"1" * MIB)
    (viola.folder / "two.img").write_bytes(b"1" * (MIB - 1) + b"2")
    servers = [Nbdkit(viola.folder / f"{name}.sock", "file", viola.folder / "one.img").start()
               for name in "ab"]
    for server in servers:
        cleanup.callback(server.kill)
    viola.start(paths())
    eventually(lambda: "same-disk = yes" in viola.node("m")["reason"])
    viola.configure(paths("same-disk = yes")).ctl("apply")
    assert viola.node("m")["paths-up"] == 2
    viola.stop()
    servers[1].kill()
    servers[1].start("file", viola.folder / "two.img")
    viola.start()
    eventually(lambda: "different disks" in viola.node("m")["reason"])
    viola.stop()


@pytest.mark.parametrize("layer", ["[cache x]\nsize = 1M\non = a", "[checksum x]\non = a",
                                   "[move x]\non = a c"])
def test_a_path_cannot_keep_state(viola, layer):
    disks = "".join(f"[disk {name}]\npath = {name}.img\nsize = 8M\n" for name in "abc")
    viola.configure(f"{disks}{layer}\n[pass p]\non = x\n[multipath m]\non = p b")
    assert "put it above 'm'" in viola.ctl("check", expect=2).stderr


def test_a_dirty_cache_above_it_opens_after_a_crash(viola, wires):
    config = paths().replace("on = m", "on = c") + """
        [disk fast]
        path = fast.img
        size = 8M
        [cache c]
        on = m
        with = fast
        mode = write-back
        destage-after = 600s
    """
    viola.start(config).connect().pwrite(b"dirty".ljust(4096), 0)
    assert viola.node("c")["dirty"] == 4096
    viola.kill()
    assert viola.start().connect().pread(5, 0) == b"dirty"
    viola.stop()
