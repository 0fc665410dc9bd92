"""NBD over TLS: real clients, the protocol's rules, reloading, limits and restarts."""

import os
import select
import signal
import socket
import ssl
import subprocess
import time

import nbd
import pytest

from support import BUILD, IS_SANITIZED, KIB, MIB, eventually, need, run, wire
from support.daemon import extents, free_port
from support.peers import POLICY, TLS_REQUIRED, Peer, connect_as, from_address, local, over_tls
from support.pki import EXPIRED, Authority, add_keys

CONFIG = "[disk d]\npath = d.img\nsize = 64M\n[export e]\non = d\n"
X509, PSK = "tls-dir = pki\n", "tls-psk = keys.psk\n"
MUTUAL = X509 + "tls-verify-peer = yes\n"


@pytest.fixture
def authority(viola):
    made = Authority(viola.folder / "ours")
    made.server(viola.folder / "pki")
    return made


@pytest.fixture
def keys(viola):
    return add_keys(viola.folder / "keys.psk", "alice", "bob")


def assert_refused(viola, folder, version=None):
    with pytest.raises((OSError, EOFError)):
        local(viola).start_tls(folder, version).go()


@pytest.mark.parametrize("kind", ["certificate", "key"])
def test_libnbd_reads_back_what_it_wrote(viola, authority, keys, kind):
    viola.start(CONFIG, MUTUAL + PSK)
    client = (over_tls(viola, keys=keys, identity="bob") if kind == "key"
              else over_tls(viola, certificates=authority.client("one")))
    assert extents(client, 0, MIB) == [(MIB, 3)]
    for length in 1, 4096, 16 * KIB - 28, 16 * KIB, 16 * KIB + 1, MIB + 3, 32 * MIB:
        data = os.urandom(length)
        client.pwrite(data, 5)
        assert client.pread(length, 5) == data
    client.shutdown()
    assert "warning" not in viola.log


@pytest.mark.slow
def test_nbdcopy_keeps_many_requests_in_flight(viola, keys):
    viola.start(CONFIG, PSK)
    uri = f"nbds+unix://alice@/e?socket={viola.socket}&tls-psk-file={keys}"
    source, copy = viola.folder / "source", viola.folder / "copy"
    for size in 4 * KIB, MIB:
        source.write_bytes(os.urandom(64 * MIB))
        run("nbdcopy", f"--request-size={size}", source, uri)
        run("nbdcopy", f"--request-size={size}", uri, copy)
        assert copy.read_bytes() == source.read_bytes()


@pytest.mark.parametrize("priority", ["NORMAL", "NORMAL:-VERS-TLS1.3"])
def test_qemu_connects_over_tcp(viola, authority, keys, priority):
    port = free_port()
    viola.start(CONFIG + "allow = psk:alice\nallow = cert:one",
                f"{MUTUAL}{PSK}listen = tcp:127.0.0.1:{port}")
    image = f"driver=nbd,host=127.0.0.1,port={port},export=e,tls-creds=t"
    for creds in (f"x509,dir={authority.client('one')}", f"psk,dir={viola.folder},username=alice"):
        options = ["--object", f"tls-creds-{creds},id=t,endpoint=client,priority={priority}",
                   "--image-opts", image]
        assert "64 MiB" in run("qemu-img", "info", *options).stdout
        output = run("qemu-io", "-c", "write -P 7 1 3M", "-c", "read -P 7 1 3M", *options).stdout
        assert "read 3145728/" in output and "failed" not in output


def test_required_tls_answers_nothing_else(viola, authority):
    peer = local(viola.start(CONFIG, X509))
    for kind in wire.LIST, wire.INFO, wire.GO, wire.STRUCTURED, wire.SET_CONTEXT, 999:
        assert peer.ask(kind) == TLS_REQUIRED
    assert peer.ask(wire.STARTTLS, b"data") == wire.INVALID
    assert peer.start_tls().ask(wire.STARTTLS) == wire.INVALID
    assert peer.socket.cipher()[0] == "TLS_AES_128_GCM_SHA256"
    assert peer.go().read(0, 1) == b"\0"

    assert local(viola).ask(wire.ABORT) == wire.ACK
    assert Peer(connect_as(viola.socket), flags=0).ask(wire.STARTTLS) == wire.INVALID
    peer = local(viola)
    peer.send(wire.option(wire.EXPORT_NAME, b"e"))
    assert peer.socket.recv(1) == b""


def test_allowed_tls_forgets_what_was_agreed_before(viola, authority):
    assert viola.start(CONFIG, X509 + "tls = allow").connect().pread(1, 0) == b"\0"
    peer = local(viola)
    query = wire.string(b"e") + b"\0\0\0\1" + wire.string(b"base:allocation")
    assert peer.ask(wire.STRUCTURED) == peer.ask(wire.SET_CONTEXT, query) == wire.ACK
    assert peer.start_tls().go().read(0, 1) == b"\0"
    assert peer.call(wire.BLOCK_STATUS, 0, 512) == wire.EINVAL


def test_tls_that_is_off_reads_no_file(viola):
    peer = local(viola.start(CONFIG, X509 + "tls = off"))
    assert peer.ask(wire.STARTTLS) == wire.UNSUP
    assert peer.go().read(0, 1) == b"\0"


def test_plain_text_behind_starttls_is_refused(viola, authority):
    viola.start(CONFIG, X509)
    go = wire.option(wire.GO, wire.string(b"e") + b"\0\0")
    early, late = local(viola), local(viola)
    early.send(wire.option(wire.STARTTLS) + go)
    assert early.socket.recv(1) == b""
    assert late.ask(wire.STARTTLS) == wire.ACK
    late.send(go)
    assert late.is_closed() and viola.export()["clients"] == 0
    eventually(lambda: "behind STARTTLS" in viola.log and "handshake failed" in viola.log)


def test_a_damaged_record_ends_the_connection(viola, authority):
    peer = local(viola.start(CONFIG, X509)).start_tls().go()
    os.write(peer.socket.fileno(), b"\x17\3\3\0\x40" + bytes(64))
    eventually(lambda: "bad record mac" in viola.log and viola.export()["clients"] == 0)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("daemon", [X509, MUTUAL], ids=["optional", "required"])
def test_bad_certificates_are_refused(viola, authority, daemon, version):
    revoked = authority.client("revoked")
    authority.revoke(revoked, viola.folder / "pki")
    viola.start(CONFIG, daemon)
    foreign = Authority(viola.folder / "theirs").client("one")
    for folder, reason in ((authority.client("old", EXPIRED), "expired"), (foreign, "issuer"),
                           (revoked, "revoked")):
        assert_refused(viola, folder, version)
        eventually(lambda: reason in viola.log)
    local(viola).start_tls(authority.client("one"), version).go()
    if daemon == MUTUAL:
        assert_refused(viola, None, version)
    else:
        local(viola).start_tls(None, version).go()


def test_wrong_keys_are_refused(viola, keys):
    viola.start(CONFIG, PSK)
    others = add_keys(viola.folder / "others.psk", "alice", "carol")
    for identity in "alice", "carol":
        with pytest.raises(nbd.Error):
            over_tls(viola, keys=others, identity=identity)
    assert_refused(viola, None)


@pytest.mark.parametrize("daemon, message", [
    ("listen = tcp:*:10809", "tls = off"),
    ("listen = tcp:192.0.2.1:10809", "not loopback"),
    ("listen = tcp:[::]:10809", "not loopback"),
    ("tls = require", "needs 'tls-dir' or 'tls-psk'"),
    ("tls = yes", "require|allow|off"),
    ("tls-verify-peer = yes", "needs 'tls-dir'"),
])
def test_check_refuses_unsafe_settings(viola, daemon, message):
    error = viola.configure("", daemon).ctl("check", expect=2).stderr
    assert "viola.conf:6: " in error and message in error


@pytest.mark.slow
@pytest.mark.parametrize("name, content, message", [
    ("pki/server-cert.pem", None, "No such file"),
    ("pki/server-cert.pem", "nonsense", "is not a certificate"),
    ("pki/server-key.pem", "ours/ca-key.pem", "is not the certificate's key"),
    ("pki/ca-cert.pem", None, "No such file"),
    ("pki/ca-crl.pem", "nonsense", "revocation list"),
    ("keys.psk", "", "holds no key"),
    ("keys.psk", "\nbob:5ec2e7", "keys.psk:2: the key is shorter"),
    ("keys.psk", "bob:5ec2e7xx", "keys.psk:1: a line is"),
    ("keys.psk", f"bob:{'ab' * 16}\r\n" * 2, "keys.psk:2: 'bob' is repeated"),
])
def test_a_bad_file_changes_nothing(viola, authority, keys, name, content, message):
    folder, path = authority.client("one"), viola.folder / name
    viola.start(CONFIG, MUTUAL + PSK)
    path.unlink(missing_ok=True)
    if content is not None:
        path.touch(0o600)
        path.write_text((viola.folder / content).read_text() if "/" in content else content)
    viola.configure(CONFIG + "[export new]\non = d", MUTUAL + PSK)
    for verb in "apply", "restart":
        error = viola.ctl(verb, expect=2).stderr
        assert message in error and "viola.conf:" in error and "5ec2e7" not in error
    assert local(viola).start_tls(folder).names() == ["e"]
    viola.stop()
    assert message in run(BUILD / "violad", "-c", viola.config, expect=2).stderr


def test_certificates_reload_under_connected_clients(viola, authority):
    def shown():
        return local(viola).start_tls().socket.getpeercert(True)

    client = local(viola.start(CONFIG, X509)).start_tls(authority.client("one")).go()
    first = shown()
    authority.server(viola.folder / "pki", EXPIRED)
    assert "has expired" in viola.ctl("apply", expect=2).stderr
    authority.server(viola.folder / "pki")
    viola.ctl("apply", "--dry-run")
    assert shown() == first
    viola.process.send_signal(signal.SIGHUP)
    eventually(lambda: shown() != first)
    viola.ctl("apply")
    assert client.write() == 0


def test_apply_ends_sessions_that_it_would_not_let_in(viola, authority, keys):
    viola.start(CONFIG, X509 + PSK + "tls = allow")
    one, two = authority.client("one"), authority.client("two")
    staying = [over_tls(viola, certificates=one), over_tls(viola, keys=keys, identity="alice")]
    leaving = [over_tls(viola, certificates=two), over_tls(viola, keys=keys, identity="bob"),
               over_tls(viola, certificates=authority.folder), viola.connect()]
    authority.revoke(two, viola.folder / "pki")
    add_keys(keys, "bob")
    notes = viola.configure(CONFIG, MUTUAL + PSK).ctl("apply").stdout
    assert notes.count("disconnect") == 4 and "cert:two" in notes and "psk:bob" in notes
    for client in leaving:
        with pytest.raises(nbd.Error):
            client.pread(1, 0)
    assert all(client.pread(1, 0) == b"\0" for client in staying)


def test_a_crash_is_survived_without_the_credentials(viola, keys):
    viola.start(CONFIG, PSK).kill()
    keys.unlink()
    peer = local(viola.start())
    assert peer.ask(wire.STARTTLS) == POLICY and peer.ask(wire.LIST) == TLS_REQUIRED
    add_keys(keys, "bob")
    viola.ctl("apply")
    assert over_tls(viola, keys=keys, identity="bob").pread(1, 0) == b"\0"


def test_a_socket_from_systemd_serves_only_loopback_without_a_choice(viola):
    need(os.geteuid() == 0, "root, for a network namespace")
    setup = "ip link set lo up; ip address add 192.0.2.1/32 dev lo; exec \"$@\""
    viola.configure(CONFIG).ctl("init")
    viola.launch(["unshare", "--net", "sh", "-c", setup, "sh", "systemd-socket-activate",
                  "--listen=0.0.0.0:10809"])
    eventually(lambda: "Listening on" in viola.log)
    inside = ["nsenter", f"--net=/proc/{viola.process.pid}/ns/net", "nbdinfo", "--size"]
    run(*inside, "nbd://127.0.0.1/e")
    run(*inside, "nbd://192.0.2.1/e", expect=1)
    eventually(lambda: "serves only loopback" in viola.log)
    viola.configure(CONFIG, "tls = off").ctl("apply")
    run(*inside, "nbd://192.0.2.1/e")


def test_a_stalled_tls_handshake_has_a_deadline(viola, authority):
    peer = local(viola.start(CONFIG, X509))
    assert peer.ask(wire.STARTTLS) == wire.ACK
    peer.send(b"\x16\3\1\1\0\1")
    assert local(viola).start_tls().go().read(0, 1) == b"\0"
    assert peer.is_closed()
    eventually(lambda: "took over 10 s" in viola.log)


@pytest.mark.unsanitized("the sanitizers' own memory counts")
def test_as_many_tls_clients_as_are_admitted_stay_within_memory(viola, authority):
    viola.start(CONFIG, X509 + "memory = 8M")
    folder = authority.client("one")
    clients = [local(viola).start_tls(folder).go() for _ in range(211)]
    for client in clients:
        assert client.call(wire.WRITE, 0, 256 * KIB, payload=bytes(256 * KIB)) == 0
        client.read(0, 256 * KIB)
    assert local(viola).ask(wire.STARTTLS) == POLICY
    assert viola.memory("VmHWM") < 40 * MIB


@pytest.mark.also_unsanitized
def test_tls_clients_that_never_read_hold_up_nobody(viola, authority):
    viola.start(CONFIG, X509 + "memory = 32M")
    hogs = [local(viola).start_tls().go() for _ in range(50)]
    for hog in hogs:
        hog.send(wire.request(wire.READ, 0, MIB) * 200)
    assert local(viola).start_tls().go().read(0, 8 * MIB) == bytes(8 * MIB)
    assert viola.export()["clients"] >= len(hogs)
    assert IS_SANITIZED or viola.memory("VmHWM") < 64 * MIB


@pytest.mark.parametrize("is_tcp", [False, True])
def test_restart_drains_and_closes_tls_connections(viola, authority, is_tcp):
    port = free_port()
    viola.start(CONFIG + "allow = anyone", f"{X509}tls = allow\nlisten = unix:run/nbd.sock\n"
                f"listen = tcp:127.0.0.1:{port}")
    plain, shaking = viola.connect(), local(viola)
    assert shaking.ask(wire.STARTTLS) == wire.ACK
    peer = (from_address("127.0.0.1", port) if is_tcp else local(viola)).start_tls().go()
    for _ in range(20):  # which earns the credit for what follows
        peer.read(0, MIB)
    reads = viola.node("d")["io"]["reads"]
    peer.send(wire.request(wire.READ, 0, MIB) * 12)
    eventually(lambda: viola.node("d")["io"]["reads"] >= reads + 12)
    restart = subprocess.Popen([BUILD / "violactl", "-c", viola.config, "restart"])
    time.sleep(0.5)
    for _ in range(12):
        assert peer.reply()[0] == 0 and peer.receive(MIB) == bytes(MIB)
    assert peer.socket.recv(1) == b"" and shaking.is_closed()
    assert restart.wait() == 0
    assert plain.pread(1, 0) == local(viola).start_tls().go().read(0, 1)


def test_qemu_reconnects_after_a_restart(viola, keys):
    viola.start(CONFIG, PSK)
    client = subprocess.Popen(
        ["qemu-io", "--object", f"tls-creds-psk,id=t,endpoint=client,dir={viola.folder},"
         "username=bob", "--image-opts",
         f"driver=nbd,path={viola.socket},export=e,tls-creds=t,reconnect-delay=30"],
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
    )
    eventually(lambda: viola.export()["clients"])
    viola.ctl("restart")
    assert "read 512/512" in client.communicate("read -P 0 0 512\n")[0]


def test_systemd_is_given_no_tls_connection(viola, authority):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(viola.folder / "notify"))
        systemd.settimeout(60)
        viola.start(CONFIG, X509 + "tls = allow",
                    env={**os.environ, "NOTIFY_SOCKET": systemd.getsockname()})
        plain, encrypted = local(viola).go(), local(viola).start_tls().go()
        viola.process.terminate()
        stored, message = [], b""
        while b"BARRIER" not in message:
            message, fds, _, _ = socket.recv_fds(systemd, 4096, 16)
            stored += fds
        os.close(stored.pop())
        viola.stop()
    assert encrypted.socket.recv(1) == b""
    assert not select.select([plain.socket], [], [], 0)[0]
    for fd in stored:
        os.close(fd)
    assert plain.is_closed()


def test_a_client_that_half_closes_still_gets_its_replies(viola, authority):
    peer = local(viola.start(CONFIG, X509)).start_tls().go()
    peer.send(wire.request(wire.READ, 0, 64 * KIB) * 20)
    socket.socket.shutdown(peer.socket, socket.SHUT_WR)
    for _ in range(20):
        assert peer.reply()[0] == 0 and peer.receive(64 * KIB) == bytes(64 * KIB)
