"""Crowds of clients that stop reading or sending, and that together want more than all memory."""

import random
import select
import time

import pytest

from support import IS_SANITIZED, KIB, MIB, eventually, wire
from support.daemon import assert_fio_passes, free_port
from support.wire import Wire

CONFIG = """
    [disk d]
    path = d.img
    size = 512M
    [pool p]
    on = d
    volume = v 256M
    [export e]
    on = p/v
"""
DATA = random.Random(1).randbytes(MIB)
CROWD_START = 16 * MIB


def wait_until_stuck(viola):
    def has_stopped():
        before = viola.node(viola.export()["on"])["io"]
        time.sleep(0.2)
        return viola.node(viola.export()["on"])["io"] == before

    eventually(has_stopped)


def assert_serves_without_dropping_anyone(viola, good, crowd):
    wait_until_stuck(viola)
    good.pwrite(DATA * 2, 2 * MIB + 512)
    assert good.pread(2 * MIB, 2 * MIB + 512) == DATA * 2
    assert "dropped a client" not in viola.log
    assert viola.export()["clients"] == len(crowd) + 1
    # The sanitizers keep memory of their own.
    assert IS_SANITIZED or viola.memory("VmHWM") < (32 + 32) * MIB


@pytest.fixture
def good(viola):
    client = viola.start(CONFIG, "memory = 32M").connect()
    client.pwrite(DATA, 0)
    return client


@pytest.mark.slow
@pytest.mark.also_unsanitized
@pytest.mark.parametrize("length", [16 * KIB, MIB])
def test_a_thousand_clients_that_stop_reading(viola, good, length):
    crowd = [Wire(viola).go() for _ in range(1000)]
    for client in crowd:
        client.send(wire.request(wire.READ, 0, length) * 32)
    assert_serves_without_dropping_anyone(viola, good, crowd)
    for client in crowd[0], crowd[500], crowd[-1]:
        for _ in range(32):
            assert client.reply()[0] == 0 and client.receive(length) == DATA[:length]


@pytest.mark.slow
@pytest.mark.also_unsanitized
@pytest.mark.parametrize("length, sent", [(64 * KIB, 1), (64 * KIB, 9000), (200 * KIB, 100001)])
def test_a_thousand_clients_that_stop_within_a_write(viola, good, length, sent):
    crowd = [Wire(viola).go() for _ in range(1000)]
    for index, client in enumerate(crowd):
        client.send(wire.request(wire.WRITE, CROWD_START + index * length, length) + DATA[:sent])
    assert_serves_without_dropping_anyone(viola, good, crowd)
    for index in 0, 500, 999:
        crowd[index].send(DATA[sent:length])
        assert crowd[index].reply()[0] == 0
        assert good.pread(length, CROWD_START + index * length) == DATA[:length]

    # A write that never ends may land in part, but it tears no sector.
    crowd[998].close()
    eventually(lambda: viola.export()["clients"] == len(crowd))
    left = good.pread(length, CROWD_START + 998 * length)
    for start in range(0, length, 512):
        assert left[start:start + 512] in (DATA[start:start + 512], bytes(512))


def test_writes_whose_replies_are_not_read_hold_no_buffers(viola):
    good = viola.start("[memory m]\nsize = 8M\n[export e]\non = m", "memory = 8M").connect()
    crowd = [Wire(viola).go() for _ in range(200)]
    writes = memoryview((wire.request(wire.WRITE, 0, 1) + b"x") * 10**5)
    for client in crowd:
        client.send(wire.request(wire.READ, 0, 184 * KIB))  # nearly fills the socket
    wait_until_stuck(viola)
    unsent = {client.socket: writes for client in crowd}
    while ready := select.select([], unsent, [], 0.5)[1]:
        for end in ready:
            unsent[end] = unsent[end][end.send(unsent[end][:32 * KIB]):]
    assert_serves_without_dropping_anyone(viola, good, crowd)


def test_clients_that_stop_reading_over_tcp(viola):
    port = free_port()
    good = viola.start(CONFIG, f"memory = 8M\nlisten = unix:run/nbd.sock\n"
                               f"listen = tcp:[::1]:{port}").connect()
    crowd = [Wire(viola, port=port).go() for _ in range(70)]
    for client in crowd:
        client.send(wire.request(wire.READ, 0, 32 * MIB))
    assert_serves_without_dropping_anyone(viola, good, crowd)


def test_busy_clients_get_right_data_while_memory_is_rationed(viola):
    viola.start(CONFIG, "memory = 8M")
    crowd = [Wire(viola).go() for _ in range(100)]
    for client in crowd:
        client.send(wire.request(wire.WRITE, 100 * MIB, MIB) + b"x")
    assert_fio_passes(viola.fio("--bsrange=512-300k", "--bs_unaligned", "--size=16m"))
    viola.ctl("restart")
    assert_fio_passes(viola.fio("--bsrange=4k-16k", "--size=4m"))
