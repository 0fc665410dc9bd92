"""Clients that flood, stall or vanish, and disks that hang."""

import pytest

from support import IS_SANITIZED, KIB, MIB, eventually, wire
from support.daemon import assert_fio_passes, error_of
from support.wire import Wire

CONFIG = """
    [disk d]
    path = d.img
    size = 64M
    [gate g]
    on = d
    file = shut
    {}
    [export e]
    on = g
    [memory m]
    size = 16M
    [export other]
    on = m
"""


def flood(viola, data):
    client = Wire(viola).go()
    client.socket.setblocking(False)
    client.socket.send(data)
    client.socket.settimeout(60)
    return client


@pytest.mark.also_unsanitized
def test_clients_that_never_read_slow_only_themselves(viola):
    viola.start(CONFIG.format(""), "memory = 64M")
    lengths = [4 * KIB, 128 * KIB, MIB, 32 * MIB] * 25
    hogs = [flood(viola, wire.request(wire.READ, 0, length) * 2000) for length in lengths]
    hogs += [flood(viola, wire.request(wire.WRITE, 32 * MIB, 32 * MIB) + b"x") for _ in range(20)]
    assert_fio_passes(viola.fio("--bsrange=4k-1m", "--size=16m"))
    assert viola.export()["clients"] == len(hogs)
    # The sanitizers keep memory of their own.
    assert IS_SANITIZED or viola.memory("VmHWM") < (64 + 32) * MIB
    for _ in range(2000):
        assert hogs[0].reply()[0] == 0 and hogs[0].receive(lengths[0])


@pytest.mark.slow
def test_under_pressure_a_client_that_reads_nothing_is_dropped(viola):
    viola.start(CONFIG.format(""), "memory = 8M")
    idle = viola.connect()
    hogs = [flood(viola, wire.request(wire.READ, 0, MIB) * 50) for _ in range(100)]
    assert idle.pread(MIB, 0) == bytes(MIB)
    eventually(lambda: "sat on scarce memory" in viola.log, 60)
    assert viola.export()["clients"] <= len(hogs)
    assert idle.pread(1, 0) == b"\0"


@pytest.mark.also_unsanitized
def test_the_connection_limit_turns_away_only_the_excess(viola):
    viola.start(CONFIG.format(""), "memory = 32M")
    clients = [Wire(viola).go() for _ in range(1023)]
    stalled = Wire(viola)
    clients.append(Wire(viola).go())
    assert stalled.is_closed()
    with pytest.raises(EOFError):
        Wire(viola)
    for client in clients:
        client.send(wire.request(wire.WRITE, 0, 32 * KIB) + bytes(32 * KIB))
    assert all(client.reply()[0] == 0 for client in clients)
    assert IS_SANITIZED or viola.memory("VmHWM") < (32 + 32) * MIB


def test_a_hung_disk_holds_up_only_its_own_clients(viola):
    viola.start(CONFIG.format(""), "memory = 16M")
    (viola.folder / "shut").touch()
    stuck = [flood(viola, wire.request(wire.READ, 0, size) * 200) for size in [512, MIB] * 100]
    eventually(lambda: viola.node("g")["waiting"] > 10)
    assert_fio_passes(viola.fio("--bs=64k", "--size=16m", export="other"))
    (viola.folder / "shut").unlink()
    assert stuck[0].reply()[0] == 0


@pytest.mark.parametrize("count", [1, 200], ids=["in flight", "still in the socket"])
def test_a_closed_connections_write_never_lands_on_a_newer_one(viola, count):
    viola.start(CONFIG.format(f"marker = {ord('o')}"))
    (viola.folder / "shut").touch()
    old = Wire(viola).go()
    old.send(b"".join(wire.request(wire.WRITE, i * 512, 3) + b"old" for i in range(count)))
    old.close()
    eventually(lambda: viola.node("g")["waiting"])

    new = Wire(viola).go()
    new.send(wire.request(wire.WRITE, (count - 1) * 512, 3) + b"new")
    new.socket.settimeout(0.3)
    with pytest.raises(TimeoutError):
        new.reply()
    new.socket.settimeout(60)
    (viola.folder / "shut").unlink()
    assert new.reply()[0] == 0
    eventually(lambda: viola.export()["clients"] == 1)
    assert new.read((count - 1) * 512, 3) == b"new"


def test_a_half_closed_client_that_never_reads_blocks_no_writer(viola):
    viola.start(CONFIG.format(""))
    reads = wire.request(wire.READ, 0, MIB) * 3
    old = flood(viola, reads + wire.request(wire.WRITE, 0, 3) + b"old")
    old.socket.shutdown(1)
    new = viola.connect()
    new.pwrite(b"new", 0)
    assert old.is_closed()
    assert new.pread(3, 0) == b"new"


def test_an_error_in_a_divided_request_is_that_requests_error(viola):
    viola.start(CONFIG.format("action = fail\n    from = 8M"), "memory = 8M")
    (viola.folder / "shut").touch()
    client = viola.connect()
    assert error_of(client.pwrite, bytes(16 * MIB), 0) == "EIO"
    assert error_of(client.pread, 16 * MIB, 0) == "EIO"
    assert client.pread(1, 0) == b"\0"
    # A simple reply cannot take its success back.
    simple = Wire(viola).go()
    with pytest.raises(EOFError):
        simple.read(0, 16 * MIB)


def test_stopping_finishes_requests_in_flight(viola):
    viola.start(CONFIG.format(f"marker = {ord('x')}"))
    (viola.folder / "shut").touch()
    deaf = flood(viola, wire.request(wire.READ, 0, MIB) * 50)
    client = Wire(viola).go()
    client.send(wire.request(wire.WRITE, 0, 1) + b"x")
    eventually(lambda: viola.node("g")["waiting"])
    viola.process.terminate()
    eventually(lambda: "stopping" in viola.log)
    (viola.folder / "shut").unlink()
    assert client.reply()[0] == 0
    viola.stop()
    assert deaf.is_closed() and not viola.socket.exists()
    assert (viola.folder / "d.img").read_bytes()[:1] == b"x"
