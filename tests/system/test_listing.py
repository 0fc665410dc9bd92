"""Listing an export for each of very many snapshots."""

import json
import socket
import time

import pytest

from support import IS_SANITIZED, MIB, run, wire
from support.wire import Wire

CONFIG = """
    [disk d]
    path = d.img
    size = 256M
    [pool p]
    on = d
    volume = v 1M
    [export all]
    on = p/*
    read-only = yes
"""
PREFIX = "qemu:dirty-bitmap:"


def take_snapshots(viola, names):
    """Through the control socket, which is far quicker than starting violactl for each."""
    for name in names:
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(viola.socket.with_name("control.sock")))
            control.sendall(json.dumps({"verb": "snapshot", "args": [f"p/v@{name}"]}).encode())
            control.sendall(b"\n")
            assert "error" not in json.load(control.makefile("rb"))


@pytest.mark.slow
def test_nbdinfo_lists_every_snapshot(viola):
    names = [f"s{index}" for index in range(1000)]
    take_snapshots(viola.start(CONFIG), names)
    exports = json.loads(run("nbdinfo", "--json", "--list", viola.uri("")).stdout)["exports"]
    assert {export["export-name"] for export in exports} == {
        "all/v", *(f"all/v@{name}" for name in names)}
    assert all(export["contexts"] == ["base:allocation", PREFIX] for export in exports)

    alone = json.loads(run("nbdinfo", "--json", viola.uri("all/v@s7")).stdout)["exports"][0]
    assert set(alone["contexts"]) == {"base:allocation", *(PREFIX + name for name in names)}


def test_a_handshake_may_go_on_while_it_makes_progress(viola):
    viola.start(CONFIG)
    silent, busy = Wire(viola), Wire(viola)
    while "took over 10 s" not in viola.log:
        assert busy.ask(wire.LIST) == wire.ACK
        time.sleep(0.5)
    time.sleep(0.5)
    assert busy.go("all/v").read(0, 1) == b"\0"
    assert silent.is_closed()


@pytest.mark.slow
@pytest.mark.also_unsanitized
def test_lists_that_nobody_reads_stay_within_memory(viola):
    count = 3000
    take_snapshots(viola.start(CONFIG, "memory = 32M"), (f"{i:064}" for i in range(count)))
    crowd = []
    for _ in range(20 if IS_SANITIZED else 400):
        crowd.append(Wire(viola))
        crowd[-1].send(wire.option(wire.LIST))
        crowd[-1].socket.recv(1, socket.MSG_PEEK)
    good = Wire(viola)
    good.send(wire.option(wire.LIST))
    assert len(good.option_replies()) == count + 2
    assert "made room" in viola.log
    assert IS_SANITIZED or viola.memory("VmHWM") < (32 + 32) * MIB
