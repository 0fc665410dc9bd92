"""Nothing else writes to an `nbd` sink's export: no second process, and no write of its past."""

import os
import re
import signal
import subprocess
import sys

import nbd
import pytest

from support import KIB, MIB, eventually, halt, need, run
from support.daemon import error_of, free_port
from support.remote import Nbdkit, Relay

STORAGE = "[disk d]\npath = d.img\nsize = 8M\n[export e]\non = d\n"
TWO_PATHS = """
    [nbd a]
    uri = nbd+unix:///e?socket=a.sock
    timeout = 1s
    [nbd b]
    uri = nbd+unix:///e?socket=b.sock
    timeout = 1s
    [multipath m]
    on = a b
    same-disk = yes
    check-every = 50ms
    [export e]
    on = m
"""


def sink(uri, keys=""):
    return f"[nbd far]\nuri = {uri}\n{keys}\n[export e]\non = far\n"


def await_reason(viola, text):
    eventually(lambda: text in (viola.node("far").get("reason") or ""), explain=lambda: viola.log)


def await_ok(viola):
    eventually(lambda: viola.export()["state"] == "ok", explain=lambda: viola.log)


@pytest.fixture
def server(cleanup, new_folder):
    kit = Nbdkit(new_folder() / "kit.sock")
    kit.image = kit.socket.with_name("far.img")
    run("truncate", "-s", 8 * MIB, kit.image)
    cleanup.callback(kit.kill)
    return kit.start("file", kit.image)


@pytest.fixture
def slow_wire(viola, server, cleanup):
    """It holds back what the sink has sent so far. New connections go straight to the server."""
    wire = Relay(viola.folder / "way.sock", server.socket)
    cleanup.callback(wire.cut)
    client = viola.start(sink("nbd+unix:///?socket=way.sock", "timeout = 1s")).connect()
    wire.stall()
    wire.path.unlink()
    wire.path.symlink_to(server.socket)
    assert error_of(client.pwrite, b"old", 0) == "EIO"
    return wire, client


def test_a_second_daemon_is_locked_out_however_it_spells_the_socket(new_daemon, server):
    first, second = new_daemon(), new_daemon()
    first.start(sink(server.uri)).connect()
    (second.folder / "a link").symlink_to(server.socket)
    second.configure(sink("nbd+unix://?socket=./a%20link")).start()
    await_reason(second, "locked by another process")
    first.kill()
    await_ok(second)


def test_a_daemon_in_another_network_namespace_is_locked_out(new_daemon, server):
    need(os.geteuid() == 0, "root, for a network namespace")
    first, second = new_daemon(), new_daemon()
    first.start(sink(server.uri)).connect()
    second.configure(sink(server.uri)).start(wrapper=["unshare", "--net"])
    await_reason(second, "locked by another process")
    first.kill()
    await_ok(second)


def test_one_loopback_port_is_another_server_in_each_network_namespace(new_daemon):
    need(os.geteuid() == 0, "root, for a network namespace")
    port = free_port()
    for wrapper in ([], ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]):
        storage = new_daemon().start(STORAGE + "allow = 127.0.0.1",
                                     f"listen = tcp:127.0.0.1:{port}\ntls = off", wrapper)
        client = new_daemon().configure(sink(f"nbd://127.0.0.1:{port}/e"))
        await_ok(client.start(wrapper=["nsenter", f"--net=/proc/{storage.process.pid}/ns/net"]))


@pytest.mark.parametrize("user", ["root", "nobody"])
def test_any_users_lock_keeps_roots_daemon_out(new_daemon, server, cleanup, user):
    """The holder stands for a daemon that cannot open this host's /run/viola.lock."""
    need(os.geteuid() == 0, "root, to be another user")
    first, second = new_daemon(), new_daemon()
    first.start(sink(server.uri)).connect()
    second.configure(sink(server.uri)).start()
    await_reason(second, "grep viola-")
    (name,) = re.findall(r"grep (viola-\w+)", second.node("far")["reason"])
    second.stop()
    first.stop()
    script = (f"import socket; lock = socket.socket(socket.AF_UNIX); lock.bind('\\0{name}'); "
              "print(flush=True); input()")
    holder = cleanup.enter_context(subprocess.Popen(
        [sys.executable, "-c", script], user=user, cwd="/", stdin=subprocess.PIPE,
        stdout=subprocess.PIPE))
    cleanup.callback(holder.kill)
    assert holder.stdout.readline()
    await_reason(second.start(), "locked by another process")


def test_a_reader_is_not_locked_out(new_daemon, server):
    new_daemon().start(sink(server.uri)).connect().pwrite(b"seen", 0)
    reader = new_daemon().start(sink(server.uri, "read-only = yes"))
    assert reader.connect().pread(4, 0) == b"seen"


def test_an_offline_init_is_locked_out_of_a_viola_by_any_address(new_daemon):
    storage, first, second, port = new_daemon(), new_daemon(), new_daemon(), free_port()
    storage.start(STORAGE + "allow = 127.0.0.1\nallow = user:root",
                  f"listen = unix:run/nbd.sock\nlisten = tcp:127.0.0.1:{port}")
    first.start(sink(storage.uri())).connect()
    second.configure(f"[nbd far]\nuri = nbd://127.0.0.1:{port}/e\n[checksum c]\non = far")
    assert "locked by another process" in second.ctl("init", expect=1).stderr
    assert not any((storage.folder / "d.img").read_bytes())
    first.stop()


def test_nothing_is_written_until_an_unanswered_write_has_landed(slow_wire, viola, server):
    wire, client = slow_wire
    await_reason(viola, "has not answered writes")
    assert error_of(client.pwrite, b"new", 0) == "EIO"
    wire.mend()
    await_ok(viola)
    assert client.pread(3, 0) == b"old"
    client.pwrite(b"new", 0, nbd.CMD_FLAG_FUA)
    assert server.image.read_bytes()[:3] == b"new"


@pytest.mark.parametrize("crashes", [False, True])
def test_a_person_can_vouch_that_an_unanswered_write_is_over(slow_wire, viola, crashes):
    if crashes:
        viola.kill()
        viola.start()
    await_reason(viola, "answered")
    viola.ctl("accept", "far")
    await_ok(viola)
    viola.connect().pwrite(b"new", 0)


def test_the_end_of_a_frozen_server_ends_its_writes(server, viola):
    client = viola.start(sink(server.uri, "timeout = 1s")).connect()
    halt(server.process)
    assert error_of(client.pwrite, bytes(2 * MIB), 0) == "EIO"
    server.kill()
    server.start()
    await_ok(viola)


def test_a_viola_ends_a_stalled_paths_writes_through_the_other_path(new_daemon, cleanup):
    storage, viola = new_daemon().start(STORAGE), new_daemon()
    wires = [Relay(viola.folder / f"{name}.sock", storage.socket) for name in "ab"]
    for wire in wires:
        cleanup.callback(wire.cut)
    client = viola.start(TWO_PATHS).connect()
    wires[0].stall()
    client.pwrite(b"old", 0)
    client.pwrite(b"new", 0)
    wires[0].mend()
    eventually(lambda: viola.node("m")["paths-up"] == 2)
    assert client.pread(3, 0) == b"new"
    viola.stop()


def test_no_write_fails_over_past_one_that_another_server_may_still_get(server, viola, cleanup):
    wires = [Relay(viola.folder / f"{name}.sock", server.socket) for name in "ab"]
    for wire in wires:
        cleanup.callback(wire.cut)
    client = viola.start(TWO_PATHS).connect()
    wires[0].stall()
    write = client.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"old")), 0)
    eventually(lambda: not viola.node("a")["connected"])
    assert viola.connect().pread(3, KIB) == bytes(3)
    assert viola.node("b")["io"]["writes"] == 0
    wires[0].mend()
    eventually(lambda: client.poll(10) >= 0 and client.aio_command_completed(write))
    client.pwrite(b"new", 0)
    assert server.image.read_bytes()[:3] == b"new"
    viola.stop()


def test_a_crashed_daemons_writes_are_not_repeated_over_another_writers(server, viola):
    viola.start(sink(server.uri)).connect().pwrite(b"a" * 4096, 0)
    viola.kill()
    run("qemu-io", "-f", "raw", "-c", "write -P 0x62 0 4k", server.uri)
    await_reason(viola.start(), "another program has written")
    viola.ctl("accept", "far")
    assert viola.connect().pread(4096, 0) == b"b" * 4096


def test_its_own_unacknowledged_write_is_not_taken_for_another_writers(server, viola):
    client = viola.start(sink(server.uri)).connect()
    client.pwrite(b"a" * 4096, 0)
    halt(server.process)
    client.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"b" * 4096)), 0)
    eventually(lambda: viola.node("far")["io"]["writes"] == 2)
    halt(viola.process)
    server.process.send_signal(signal.SIGCONT)
    eventually(lambda: server.image.read_bytes()[:1] == b"b")
    viola.kill()
    await_ok(viola.start())
