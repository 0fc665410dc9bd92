"""Who may see, read and write an export, and who may control the daemon."""

import json
import os
import pwd
import re
import signal
import socket

import nbd
import pytest

from support import eventually, halt, need, run, wire
from support.daemon import error_of, free_port
from support.network import CORE, Network
from support.peers import POLICY, connect_as, from_address, local, over_tls, tcp_socket
from support.pki import Authority, add_keys

DISK = "[disk d]\npath = d.img\nsize = 1M\n"
NOBODY = pwd.getpwnam("nobody").pw_uid


def exports(**keys):
    """Each value is an export's lines, where a line without '=' is an `allow`. The export `open`
    has a disk of its own, so that the others' lines do not limit it."""
    return DISK + "[null apart]\nsize = 1M\n" * ("open" in keys) + "".join(
        f"[export {name}]\non = {'apart' if name == 'open' else 'd'}\n"
        + "".join(f"{'' if '=' in line else 'allow = '}{line}\n" for line in lines)
        for name, lines in keys.items()
    )


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def listen(port):
    return f"listen = unix:run/nbd.sock\nlisten = tcp:127.0.0.1:{port}\nlisten = tcp:[::1]:{port}\n"


@pytest.fixture
def shared(viola):
    need(os.geteuid() == 0, "root, to connect as other users")
    viola.folder.chmod(0o755)
    return viola


def test_address_ranges(viola, port, listen):
    viola.start(exports(e=["127.0.0.0/30 RO", "127.0.0.3, read-write"], six=["[::1]/128 rw"],
                        any_six=["::/0 ro"], open=[]), listen)
    assert from_address("127.0.0.2", port).names() == ["e", "open"]
    assert from_address("127.0.0.4", port).names() == ["open"]
    assert from_address("::1", port).names() == ["any_six", "open", "six"]
    assert local(viola).names() == ["open"]
    assert from_address("127.0.0.3", port).go().write() == 0
    reader = from_address("127.0.0.2", port).go()
    assert reader.write() == reader.call(wire.TRIM, 0, 512) == wire.EPERM
    assert reader.call(wire.ZERO, 0, 512) == wire.EPERM and reader.read(0, 4) == b"mark"


def test_certificate_names_and_key_identities(viola):
    authority = Authority(viola.folder / "ca")
    authority.server(viola.folder / "pki")
    keys = add_keys(viola.folder / "keys.psk", "bob", "one", "a:b")
    viola.start(exports(e=["cert:one", "psk:bob ro"], named=['cert:"Jo Doe" ro', "cert:a.example"],
                        colon=["psk:a:b"]), "tls-dir = pki\ntls-psk = keys.psk\ntls = allow")
    for name, extra, seen in (("one", "", ["e"]), ("One", "", []), ("bob", "", []),
                              ("Jo Doe", "", ["named"]), ("x", "dns_name = a.example", ["named"]),
                              ("y", "dns_name = *.example", [])):
        assert local(viola).start_tls(authority.client(name, extra=extra)).names() == seen
    assert local(viola).names() == local(viola).start_tls().names() == []
    assert not over_tls(viola, certificates=authority.client("one")).is_read_only()
    assert over_tls(viola, keys=keys, identity="bob").is_read_only()
    assert error_of(over_tls, viola, "e", None, keys, "one") == "ENOENT"


def test_a_forbidden_export_looks_like_none(viola):
    def answers():
        peer, found = local(viola), []
        peer.ask(wire.STRUCTURED)
        for name in b"e", b"broken", b"":
            for kind, rest in ((wire.INFO, 2), (wire.GO, 2), (wire.LIST_CONTEXT, 4),
                               (wire.SET_CONTEXT, 4)):
                peer.send(wire.option(kind, wire.string(name) + bytes(rest)))
                found.append(peer.option_replies())
        found.append(peer.names())
        peer.send(wire.option(wire.EXPORT_NAME, b"e"))
        return found, peer.socket.recv(1)

    viola.start(exports(e=["192.0.2.0/24", "default = yes"])
                + "[disk gone]\npath = gone\n[export broken]\non = gone\nallow = 192.0.2.1")
    forbidden = answers()
    viola.configure(DISK).ctl("apply")
    assert forbidden == answers()


def test_users_and_groups_reach_only_their_exports(shared):
    shared.start(exports(open=[]))
    with pytest.raises(PermissionError):
        local(shared, NOBODY)
    shared.configure(exports(e=["user:nobody", "group:4242 ro"], open=[])).ctl("apply")
    assert local(shared, NOBODY).names() == ["e"]
    assert local(shared, NOBODY).go().write() == 0
    assert local(shared, 5000, 4242).go().write() == wire.EPERM
    assert local(shared, 5000, 5000, [*range(100, 400), 4242]).go().read(0, 4) == b"mark"
    assert local(shared, 5000).names() == []
    assert local(shared).names() == local(shared, 5000, 5000, [os.getegid()]).names() == ["open"]

    waiting = local(shared, 5000)
    shared.configure(exports(open=[])).ctl("apply")
    assert shared.socket.stat().st_mode & 0o777 == 0o660 and waiting.names() == []


@pytest.mark.parametrize("tls", ["", "tls = off"])
@pytest.mark.parametrize("source", ["127.0.0.1", "127.0.0.9", "::1"])
def test_a_tcp_client_on_this_host_counts_as_its_user(shared, port, listen, source, tls):
    shared.start(exports(e=["user:nobody ro", "group:0"], open=[]), listen + tls)
    assert from_address(source, port).names() == ["open"]
    assert from_address(source, port, 5000).names() == []
    assert from_address(source, port, NOBODY).names() == ["e"]
    reader = from_address(source, port, NOBODY).go()
    shared.ctl("restart")
    assert reader.write() == wire.EPERM and reader.read(0, 4) == bytes(4)


def test_a_closed_socket_is_nobodys(shared, port, listen):
    shared.start(exports(open=[]), listen)
    halt(shared.process)
    with tcp_socket(socket.AF_INET, NOBODY) as client:
        client.connect(("127.0.0.1", port))
        client.sendall(b"\0\0\0\3" + wire.option(wire.EXPORT_NAME, b"open")
                       + wire.request(wire.WRITE, 0, 4) + b"late")
    shared.process.send_signal(signal.SIGCONT)
    assert from_address("127.0.0.1", port).names() == ["open"]
    assert shared.node("apart")["io"]["writes"] == 0


@pytest.mark.parametrize("mode", ["require", "allow"])
def test_with_credentials_a_tcp_client_needs_a_certificate(viola, port, listen, mode):
    authority = Authority(viola.folder / "ca")
    authority.server(viola.folder / "pki")
    viola.start(exports(e=[f"user:{os.geteuid()}"], open=[]),
                f"{listen}tls-dir = pki\ntls = {mode}")
    assert from_address("127.0.0.1", port).start_tls().names() == []
    assert from_address("127.0.0.1", port).names() == []
    known = from_address("127.0.0.1", port).start_tls(authority.client("Jo Doe"))
    assert known.names() == ["open"] and known.try_go()[0] == wire.UNKNOWN
    assert local(viola).start_tls().names() == ["e", "open"]
    eventually(lambda: """add 'allow = cert:"Jo Doe"' to [export e]""" in viola.log)


def test_a_client_in_another_namespace_needs_a_line(viola, cleanup):
    network = Network(cleanup, "a")
    daemon = f"listen = tcp:{CORE}:10809\ntls = off"
    fetch = [*network.inside("a"), "nbdinfo", "--size", f"nbd://{CORE}/e"]
    viola.start(exports(e=[]), daemon, network.inside("core"))
    run(*fetch, expect=1)
    line = eventually(lambda: re.search(r"add '(.*)' to \[export e] at .*viola.conf:4", viola.log))
    viola.configure(exports(e=[line[1]]), daemon).ctl("apply")
    assert run(*fetch).stdout == "1048576\n"


def test_anyone_is_asked_for_by_name(shared, port, listen):
    shared.start(exports(e=["Anyone ro", "user:nobody"], open=[]), listen)
    for stranger in local(shared, 5000), from_address("127.0.0.1", port, 5000):
        assert stranger.names() == ["e"] and stranger.go().write() == wire.EPERM
    shared.configure(exports(e=["anyone"]), listen).ctl("apply")
    assert local(shared, 5000).go().write() == 0


def test_a_socket_from_systemd_tells_users_apart(shared, port):
    """Unlike the daemon's own, it takes IPv4 clients on an IPv6 socket."""
    shared.configure(exports(e=[])).ctl("init")
    shared.launch(["systemd-socket-activate", f"--listen=[::ffff:127.0.0.1]:{port}"])
    eventually(lambda: "Listening on" in shared.log)
    assert from_address("127.0.0.1", port).names() == ["e"]
    assert from_address("127.0.0.1", port, NOBODY).names() == []


@pytest.mark.parametrize("verb", ["apply", "restart"])
def test_taking_access_away_reaches_connected_clients(viola, port, listen, verb):
    viola.start(exports(e=["127.0.0.0/8", "single-writer = no"]), listen)
    kept, demoted, expelled = (from_address(f"127.0.0.{i}", port).go() for i in (1, 2, 3))
    demoted.send(wire.request(wire.WRITE, 0, 4) + b"la")
    viola.configure(exports(e=["127.0.0.1", "127.0.0.2 ro", "single-writer = no"]),
                    listen).ctl(verb)
    demoted.send(b"te")
    assert demoted.reply()[0] == wire.EPERM and demoted.read(0, 4) == bytes(4)
    assert kept.write() == 0 and expelled.is_closed()
    eventually(lambda: "disconnect 127.0.0.3" in viola.log)


def test_restart_keeps_who_a_client_is(shared):
    shared.start(exports(e=["group:4242 ro", "user:nobody"]))
    reader, writer = local(shared, 5000, 5000, [4242]).go(), local(shared, NOBODY).go()
    member, stranger = local(shared, 5000, 5000, [4242]), local(shared, 5000)
    shared.ctl("restart")
    assert reader.write() == wire.EPERM and writer.write() == 0
    assert member.names() == ["e"] and stranger.names() == []


def test_a_single_writer_is_one_host(viola, port, listen):
    me = f"group:{os.getegid()}"
    viola.start(exports(e=["single-writer = yes", me, "127.0.0.0/30", "127.0.0.4 ro"]), listen)
    reader = from_address("127.0.0.4", port).go()
    holders = [from_address("127.0.0.2", port).go() for _ in range(3)]
    viola.ctl("restart")
    for other in from_address("127.0.0.3", port), local(viola):
        assert other.try_go() == (
            POLICY, "export 'e' takes one writer, and 127.0.0.2 holds it; if that host is dead, "
            "run on the server: violactl release-writer e")
        other.send(wire.option(wire.EXPORT_NAME, b"e"))
        assert other.socket.recv(1) == b""
    assert from_address("127.0.0.4", port).go().read(0, 1) == reader.read(0, 1)
    for holder in holders:
        assert holder.write() == 0
        holder.disconnect()
    here = [local(viola).go(), from_address("127.0.0.1", port).go()]
    assert "the server's host" in from_address("127.0.0.2", port).try_go()[1]
    assert all(client.write() == 0 for client in here)


def test_tls_identities_tell_hosts_apart(viola):
    keys = add_keys(viola.folder / "keys.psk", "alice", "bob")
    viola.start(exports(e=["single-writer = yes"]), "tls-psk = keys.psk")
    holders = [over_tls(viola, keys=keys, identity="alice") for _ in range(2)]
    with pytest.raises(nbd.Error, match="policy"):
        over_tls(viola, keys=keys, identity="bob")
    assert viola.export()["clients"] == len(holders)


def test_the_oldest_writer_or_the_device_keeps_an_export(viola, port, listen):
    viola.start(exports(e=[]), listen)
    first, second = (from_address(f"127.0.0.{i}", port).go() for i in (2, 3))
    viola.configure(exports(e=["single-writer = yes"]), listen).ctl("apply")
    assert first.write() == 0 and second.is_closed()
    need(not os.path.exists("/sys/module/nbd"), "a kernel that will not attach the device")
    viola.configure(exports(e=["single-writer = yes", "device = auto"]), listen).ctl("apply")
    assert first.is_closed() and "own device" in from_address("127.0.0.2", port).try_go()[1]
    assert local(viola).go().write() == 0


@pytest.mark.parametrize("line, message", [
    ("", "names nobody"), ("user:", "names nobody"), ("alice", "none of user:NAME"),
    ("user:no-such-user", "no user named"), ("group:no-such-group", "no group named"),
    ("user:0 rx", "neither ro nor rw"), ("10.0.0.1 10.0.0.2", "give each client a line"),
    ("10.0.0.0/33", "0 to 32"), ("::/", "0 to 128"), ("10.1.2.3/8", "write 10.0.0.0/8 or 10.1.2.3"),
    ("cert:one", "needs 'tls-dir'"), ("psk:bob", "needs 'tls-psk'"),
])
def test_a_wrong_rule_is_named(viola, line, message):
    error = viola.configure(exports(e=["::1", line])).ctl("check", expect=2).stderr
    assert "viola.conf:7: allow: " in error and message in error


def control(viola, request, *account):
    with connect_as(viola.folder / "run/control.sock", *account) as connection:
        connection.sendall(json.dumps(request).encode() + b"\n")
        return json.loads(connection.makefile().readline())


def test_the_control_socket_does_not_rely_on_its_mode(shared):
    (shared.start(exports(e=[])).folder / "run/control.sock").chmod(0o666)
    for verb in "status", "apply":
        reply = control(shared, {"verb": verb}, NOBODY)
        assert reply["exit"] == 1 and "only root" in reply["error"] and "result" not in reply
    assert control(shared, {"verb": "apply"}, NOBODY, NOBODY, [os.getegid()])["exit"] == 0
    eventually(lambda: f"uid {NOBODY} (nobody)" in shared.log)
    eventually(lambda: f"refused uid {NOBODY}" in shared.log)


def test_changes_are_logged_with_who_asked(viola):
    viola.start(exports(e=[])).ctl("wait", "d")
    viola.ctl("apply", "--dry-run")
    control(viola, {"verb": "unlock", "args": ["d\nerror: forged"], "secret": "hunter2",
                    "dry-run": True})
    eventually(lambda: "unlock" in viola.log)
    name = pwd.getpwuid(os.geteuid()).pw_name
    assert [line for line in viola.log.splitlines() if "asks" in line] == [
        f"uid {os.geteuid()} ({name}), pid {os.getpid()}, asks: unlock d\\x0aerror: forged"
    ]
    assert "hunter2" not in viola.log
