"""One host writes a node at a time. Each loopback address stands for a host."""

import json
import os
import shlex
import shutil
import socket
import struct

import nbd
import pytest

from support import BUILD, eventually, need, run, wire
from support.daemon import error_of, free_port
from support.peers import POLICY, from_address, local, over_tls
from support.pki import add_keys
from support.remote import Relay

A, B, C = "127.0.0.2", "127.0.0.3", "127.0.0.4"
DISK = "[disk d]\npath = d.img\nsize = 16M\n"
POOL = DISK + "[pool p]\non = d\nvolume = v 1M\nvolume = w 1M\n"


def export(name="e", on="d", rule=None, more=""):
    return (f"[export {name}]\non = {on}\nallow = 127.0.0.0/8\nallow = user:{os.geteuid()}\n"
            + f"{more}\n" + f"single-writer = {rule}\n" * bool(rule))


@pytest.fixture
def server(viola):
    viola.port = free_port()
    viola.listen = f"listen = unix:run/nbd.sock\nlisten = tcp:127.0.0.1:{viola.port}\n"
    return viola


def serve(server, text=DISK + export(), **options):
    return server.start(text, server.listen, **options)


def client(server, host, name="e"):
    peer = from_address(host, server.port)
    peer.send(wire.option(wire.GO, wire.string(name.encode()) + b"\0\0"))
    replies = peer.option_replies()
    assert replies[-1][0] == wire.ACK, replies[-1]
    peer.is_read_only = bool(replies[0][1][11] & 2)
    return peer


def writer(server, host, name="e"):
    peer = client(server, host, name)
    assert not peer.is_read_only and peer.write() == 0
    return peer


def only_reads(server, host, name="e"):
    peer = client(server, host, name)
    return peer.is_read_only and peer.write() == wire.EPERM and peer.read(0, 4) == b"mark"


def holders(server, name="e"):
    return [each["host"] for each in server.export(name)["writers"]]


def lose(server, peer):
    peer.close()
    eventually(lambda: "seconds-left" in server.export()["writers"][0])


def records(server):
    return list(server.folder.glob("state/liens/writer+*"))


@pytest.mark.parametrize("rule", [None, "others-read"])
def test_one_host_writes_and_others_read(server, rule):
    serve(server, DISK + export(rule=rule))
    first, second = writer(server, A), writer(server, A)
    assert only_reads(server, B) and holders(server) == [A]
    assert f"written by {A}" in server.ctl("status").stdout
    eventually(lambda: f"{B} may only read: export 'e' takes one writer, and {A}" in server.log)
    first.disconnect()
    assert only_reads(server, B)
    second.disconnect()
    writer(server, B)


def test_a_reader_that_comes_first_is_not_in_the_way(server):
    serve(server)
    reader = client(server, B)
    reader.read(0, 4)
    writer(server, A).disconnect()
    assert reader.write() == wire.EPERM and reader.read(0, 4) == b"mark"
    writer(server, B)


def test_sharing_is_asked_for_on_each_export(server):
    serve(server, DISK + export("e", rule="no") + export("f", rule="no") + export("g"))
    sharers = [writer(server, A), writer(server, B, "f")]
    assert only_reads(server, C, "g") and only_reads(server, A, "g")
    server.kill()
    assert only_reads(server.start(), C, "g")
    sharers = [writer(server, A), writer(server, B, "f")]
    for each in sharers:
        each.disconnect()
    alone = writer(server, C, "g")
    assert only_reads(server, A) and alone.write() == 0


@pytest.mark.parametrize("rule", [None, "yes", "no"])
def test_a_wildcard_follows_the_volumes_own_export(server, rule):
    serve(server, POOL + export("e", "p/v", rule) + export("all", "p/*"))
    holder, neighbour = writer(server, A), writer(server, B, "all/w")
    if rule == "yes":
        assert from_address(B, server.port).try_go("all/v")[0] == POLICY
    else:
        assert writer(server, B, "all/v") if rule else only_reads(server, B, "all/v")
    assert only_reads(server, A, "all/w") and holder.write() == neighbour.write() == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["e", "all/w"])
@pytest.mark.parametrize("event", ["kill", "cut_power", "stop", "restart", "lost connection"])
def test_the_hold_waits_for_its_host(server, event, name):
    serve(server, POOL + export("e", "p/v") + export("all", "p/*"))
    holder = writer(server, A, name)
    assert holder.call(wire.FLUSH) == 0
    if event == "restart":
        server.ctl("restart")
    elif event == "lost connection":
        holder.close()
    else:
        getattr(server, event)()
        server.start()
    assert only_reads(server, B, name)
    client(server, A, name).disconnect()
    assert only_reads(server, B, name)
    (holder if event == "restart" else writer(server, A, name)).disconnect()
    server.stop()
    assert not records(server)
    writer(server.start(), B, name)


def test_the_hold_of_a_tls_client_outlasts_a_restart(viola):
    keys = add_keys(viola.folder / "keys.psk", "alice", "bob")
    viola.start(DISK + "[export e]\non = d", "tls-psk = keys.psk")
    alice = over_tls(viola, keys=keys, identity="alice")
    alice.pwrite(b"a", 0)
    viola.ctl("restart")
    bob = over_tls(viola, keys=keys, identity="bob")
    bob.set_strict_mode(0)
    assert bob.is_read_only() and error_of(bob.pwrite, b"b", 0) == "EPERM"
    over_tls(viola, keys=keys, identity="alice").pwrite(b"a", 0)


def test_the_hold_follows_the_data_through_a_change_of_config(server):
    lose(serve(server), writer(server, A))
    server.configure(DISK + "[pass top]\non = d\n" + export("f", "top"), server.listen).ctl("apply")
    assert only_reads(server, B, "f")
    server.kill()
    assert only_reads(server.start(), B, "f")


@pytest.mark.unsanitized("the sanitizers must be the first library")
def test_a_host_has_ten_minutes_to_come_back(server):
    clock = server.folder / "clock"
    clock.write_bytes(bytes(2))
    serve(server, env={**os.environ, "LD_PRELOAD": BUILD / "tests/libsuspend.so",
                       "SUSPENDED_SECONDS": clock})

    def advance_to(seconds):
        with clock.open("r+b") as file:
            file.write(struct.pack("=h", -seconds))

    holder = writer(server, A)
    advance_to(1000)
    assert only_reads(server, B)
    lose(server, holder)
    advance_to(1500)
    assert only_reads(server, B)
    advance_to(1601)
    eventually(lambda: not holders(server) and not records(server))
    writer(server, B)


@pytest.mark.parametrize("seems_connected", [False, True])
def test_the_refusal_tells_how_to_free_a_dead_hosts_hold(server, seems_connected):
    serve(server, DISK + export(rule="yes"))
    dead = writer(server, A)
    if not seems_connected:
        lose(server, dead)
    kind, text = from_address(B, server.port).try_go()
    assert kind == POLICY
    server.ctl(*shlex.split(text.split("violactl")[1]))
    assert not records(server) and (not seems_connected or dead.is_closed())
    writer(server, B)
    assert "no export named" in server.ctl("release-writer", "f", expect=1).stderr


@pytest.mark.parametrize("damage", ["{", "[]", '{"holders": [{"address": 7}]}'])
def test_a_damaged_record_stops_nobody(server, damage):
    writer(serve(server), A)
    server.kill()
    records(server)[0].write_text(damage)
    holder = writer(server.start(), A)
    eventually(lambda: "the record of its writer cannot be read" in server.log)
    assert json.loads(records(server)[0].read_text())["holders"][0]["address"] == A
    assert only_reads(server, B) and holder.write() == 0


def test_a_record_that_cannot_be_written_stops_nobody(server):
    folder = serve(server).folder / "state/liens"
    shutil.rmtree(folder, ignore_errors=True)
    folder.touch()
    holder = writer(server, A)
    eventually(lambda: "a crash would forget which host writes it" in server.log)
    assert only_reads(server, B) and holder.write() == 0


def test_only_the_first_write_touches_the_record(server):
    holder = writer(serve(server), A)
    records(server)[0].unlink()
    assert holder.write() == writer(server, A).write() == 0 and not records(server)


def test_an_apply_that_ends_sharing_keeps_the_first_writer(server):
    serve(server, DISK + export(rule="no"))
    lose(server, writer(server, C))
    first, second = writer(server, A), writer(server, B)
    notes = server.configure(DISK + export(), server.listen).ctl("apply").stdout
    assert f"make export e read-only for {B}" in notes
    assert first.write() == 0 and second.write() == wire.EPERM and holders(server) == [A]


def test_a_host_that_loses_its_right_loses_its_hold(server):
    holder = writer(serve(server), A)
    server.configure(DISK + f"[export e]\non = d\nallow = {B}", server.listen).ctl("apply")
    assert holder.is_closed()
    writer(server, B)


def test_a_device_holds_every_export_of_its_node(server):
    need(not os.path.exists("/sys/module/nbd"), "a kernel that will not attach the device")
    serve(server, DISK + export("own", more="device = auto") + export())
    assert local(server).go().write() == 0 and only_reads(server, A)
    assert holders(server) == ["the server's own device"]
    assert "own device" in server.ctl("release-writer", "e", expect=1).stderr


def test_qemu_frees_the_export_when_it_is_done(server):
    run("qemu-io", "-f", "raw", "-c", "write 0 4k", serve(server).uri())
    eventually(lambda: not holders(server))
    writer(server, A)


def test_a_wrong_value_is_named(viola):
    error = viola.configure(DISK + export(rule="one")).ctl("check", expect=2).stderr
    assert "single-writer: 'one' is none of others-read, yes and no" in error


class Route(Relay):
    """A Unix socket whose clients reach the server from an address."""

    def __init__(self, server, source):
        self.source = source
        super().__init__(server.folder / f"{source}.sock", ("127.0.0.1", server.port))

    def dial(self):
        return socket.create_connection(self.target, source_address=(self.source, 0))

    def sink(self, name):
        return f"[nbd {name}]\nuri = nbd+unix:///e?socket={self.path}\ntimeout = 1s\n"


@pytest.mark.parametrize("rule", [None, "yes"])
def test_the_paths_of_one_host_are_one_writer(server, new_daemon, rule):
    serve(server, DISK + export(rule=rule))
    routes = Route(server, A), Route(server, B)
    near = new_daemon().start(routes[0].sink("a") + routes[1].sink("b") + "[multipath m]\n"
                              "on = a b\npolicy = round-robin\n[export e]\non = m")
    user = near.connect()
    for _ in range(4):
        user.pwrite(b"mark", 0)
    assert near.node("m")["paths-up"] == 2 and sorted(holders(server)) == [A, B]
    routes[0].cut()
    user.pwrite(b"mark", 0)
    assert from_address(C, server.port).try_go()[0] == POLICY if rule else only_reads(server, C)
    near.stop()
    eventually(lambda: not holders(server))


def test_a_sink_does_not_settle_for_reading(server, new_daemon):
    route = Route(serve(server), A)
    near = new_daemon().start(route.sink("far") + "[export e]\non = far")
    eventually(lambda: holders(server) == [A])
    near.connect().pwrite(b"mark", 0, nbd.CMD_FLAG_FUA)
    route.cut()
    server.ctl("release-writer", "e")
    rival = writer(server, B)
    route.mend()
    eventually(lambda: f"{B} holds it" in near.node("far").get("reason", ""))
    rival.disconnect()
    eventually(lambda: near.node("far")["state"] == "ok")
    near.connect().pwrite(b"mark", 0)


@pytest.mark.parametrize("state", ["frozen", "dead"])
def test_a_fence_moves_the_hold(server, state):
    def owner(host, epoch):
        peer = from_address(host, server.port)
        peer.ask(wire.STRUCTURED)
        query = wire.string(b"viola:epoch:%016x:%016x" % (1, epoch))
        assert peer.ask(wire.LIST_CONTEXT, wire.string(b"e") + b"\0\0\0\1" + query) == wire.ACK
        assert peer.go().write() == 0
        return peer

    serve(server, DISK + export(rule="yes"))
    old = owner(A, 1)
    if state == "dead":
        lose(server, old)
    new = owner(B, 2)
    assert holders(server) == [B] and (state == "dead" or old.is_closed()) and new.write() == 0


def test_the_hold_follows_its_node_to_the_next_owner(new_storage, new_cluster, new_folder):
    cluster, keys = new_cluster(), add_keys(new_folder() / "keys.psk", "alice", "bob")
    keys.chmod(0o600)
    cluster.daemon_keys = f"tls-psk = {keys}"
    cluster.start(f"[nbd s]\nuri = {new_storage().url}/e\n[export e]\non = s")
    for _ in range(2):
        old, new = cluster.owner_and_other()
        alice = over_tls(cluster.hosts[old], keys=keys, identity="alice")
        alice.pwrite(b"a", 0)
        cluster.hosts[old].ctl("handover", "s", new)
        assert over_tls(cluster.hosts[new], keys=keys, identity="bob").is_read_only()


def introduce(server, host, token, name="e"):
    probe = from_address(host, server.port)
    probe.send(wire.option(wire.LIST_CONTEXT, wire.string(name.encode()) + struct.pack(">I", 1)
                           + wire.string(b"viola:writer:%016x:%016x" % (token, 1))))
    assert probe.option_replies()[-1][0] == wire.ACK
    return probe


def test_a_host_can_name_itself_on_a_second_connection(server):
    """The kernel's connection cannot, so `attach` does this for a cluster."""
    serve(server)
    with_token = [introduce(server, A, 7), writer(server, A)]
    with_token[0].socket.close()
    server.ctl("restart")
    assert client(server, B).is_read_only
    with_token += [introduce(server, B, 7), introduce(server, C, 8)]
    assert not client(server, B).is_read_only and client(server, C).is_read_only


def test_a_named_host_can_open_a_volume_again_and_again(server):
    """Each such connection once dropped a reference to the name that it had not taken."""
    serve(server, POOL + export("all", "p/*"))
    with_token = [introduce(server, A, 7, "all/v"), writer(server, A, "all/v")]
    for _ in range(20):
        writer(server, A, "all/v").socket.close()
    assert with_token[1].write() == 0 and client(server, B, "all/v").is_read_only
