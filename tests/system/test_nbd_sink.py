"""The `nbd` sink, on Viola, nbdkit and qemu-nbd."""

import os
import signal
import socket
import subprocess
import time

import nbd
import pytest

from support import KIB, MIB, eventually, halt, run
from support.daemon import assert_fio_passes, error_of, extents
from support.model import exercise
from support.pki import Authority, add_keys
from support.remote import Nbdkit, Relay

STORAGE = "[disk d]\npath = d.img\nsize = {size}\n[export e]\non = d\n"


def sink(uri, keys=""):
    return f"[nbd far]\nuri = {uri}\n{keys}\n[export e]\non = far\n"


def image(folder, size=8 * MIB, name="far.img"):
    with (folder / name).open("ab") as file:
        file.truncate(size)
    return folder / name


@pytest.fixture
def storage(new_daemon):
    return new_daemon().start(STORAGE.format(size="8M"))


@pytest.fixture
def nbdkit(cleanup, new_folder):
    server = Nbdkit(new_folder() / "kit.sock")
    cleanup.callback(server.kill)
    return server


@pytest.fixture
def forgetful(nbdkit):
    """It keeps unflushed writes in a cache that dies with it."""
    nbdkit.image = image(nbdkit.socket.parent)
    return nbdkit.start("--filter=cache", "file", nbdkit.image, "cache=writeback")


def serve(viola, uri, keys=""):
    viola.configure(sink(uri, keys)).start()
    return viola.connect()


@pytest.mark.parametrize("keys", ["", "buffer = 64K\nconnections = 4"])
def test_it_serves_a_viola_export(viola, storage, keys):
    client = serve(viola, storage.uri(), keys)
    expected = exercise(client, 1)
    client.trim(MIB, 0)
    assert extents(client, 0, MIB) == [(MIB, nbd.STATE_HOLE | nbd.STATE_ZERO)]
    client.flush()
    assert (storage.folder / "d.img").read_bytes()[MIB:] == expected[MIB:]
    assert viola.node("far")["connections"] == storage.export()["clients"] == (4 if keys else 2)
    assert viola.node("far")["unflushed"] == 0
    viola.stop()


@pytest.mark.parametrize("options", [
    [],
    ["--no-sr", "--filter=nozero", "--filter=fua"],
    ["--filter=blocksize-policy", "blocksize-minimum=4K", "blocksize-maximum=64K",
     "blocksize-error-policy=error"],
])
def test_it_makes_do_with_what_a_server_offers(viola, nbdkit, options):
    flags = [option for option in options if option.startswith("--")]
    nbdkit.start(*flags, "memory", "2M", *options[len(flags):])
    client = serve(viola, nbdkit.uri)
    exercise(client, 2, rounds=60)
    client.pwrite(b"durable", 5, nbd.CMD_FLAG_FUA)
    viola.stop()


def test_a_server_for_one_client_gets_one_connection(viola, cleanup):
    server = subprocess.Popen(["qemu-nbd", "-f", "raw", "-t", "-k", viola.folder / "q.sock",
                               image(viola.folder, 2 * MIB)])
    cleanup.callback(lambda: (server.kill(), server.wait()))
    eventually((viola.folder / "q.sock").exists)
    exercise(serve(viola, "nbd+unix://?socket=q.sock"), 3, rounds=60)
    assert viola.node("far")["connections"] == 1
    viola.stop()


@pytest.mark.parametrize("daemon_dies_too", [False, True])
def test_unflushed_writes_are_sent_again(viola, forgetful, daemon_dies_too):
    client = serve(viola, forgetful.uri)
    client.pwrite(b"a" * 8192, 0)
    client.pwrite(b"b" * 4096, 4096, nbd.CMD_FLAG_FUA)
    client.pwrite(b"c" * 8192, MIB)
    client.zero(4096, MIB)
    halt(viola.process)
    forgetful.kill()
    assert b"c" not in forgetful.image.read_bytes()
    forgetful.start()
    if daemon_dies_too:
        viola.kill()
        client = viola.start().connect()
    viola.process.send_signal(signal.SIGCONT)
    assert client.pread(8192, 0) == b"a" * 4096 + b"b" * 4096
    assert forgetful.image.read_bytes()[MIB:MIB + 8192] == bytes(4096) + b"c" * 4096
    assert viola.node("far")["resent"] >= 2
    viola.stop()


@pytest.mark.slow
def test_fio_verifies_across_restarts_of_a_server_that_forgets(viola, forgetful):
    serve(viola, forgetful.uri, "buffer = 1M")
    fio = viola.fio("--size=8M", "--bsrange=4k-256k", "--loops=30")
    for restarts in range(1, 4):
        writes = viola.node("far")["io"]["writes"]
        eventually(lambda: viola.node("far")["io"]["writes"] > writes + 20
                   or fio.poll() is not None)
        forgetful.kill()
        forgetful.start()
        eventually(lambda: viola.node("far")["reconnects"] == restarts)
    assert_fio_passes(fio)
    viola.stop()


@pytest.mark.parametrize("end, resent", [("kill", 0), ("cut_power", 1)])
def test_a_viola_server_says_whether_it_has_lost_anything(viola, storage, end, resent):
    client = serve(viola, storage.uri())
    client.pwrite(b"kept", 0)
    halt(viola.process)
    getattr(storage, end)()
    storage.start()
    viola.process.send_signal(signal.SIGCONT)
    assert client.pread(4, 0) == b"kept"
    assert viola.node("far")["resent"] == resent
    viola.stop()


@pytest.mark.parametrize("away", [signal.SIGSTOP, signal.SIGKILL])
def test_requests_fail_after_the_timeout_and_work_again_later(viola, forgetful, away):
    client = serve(viola, forgetful.uri, "timeout = 1s")
    client.pwrite(b"early", 0)
    halt(forgetful.process, away)
    assert error_of(client.pread, 5, 0) == error_of(client.flush) == "EIO"
    assert viola.export()["state"] == "degraded" and not viola.node("far")["connected"]
    forgetful.kill()
    forgetful.start()
    eventually(lambda: viola.export()["state"] == "ok")
    client.flush()
    assert client.pread(5, 0) == forgetful.image.read_bytes()[:5] == b"early"
    viola.stop()


def test_an_absent_server_holds_up_nothing_and_is_tried_again(viola, nbdkit):
    viola.configure(sink(nbdkit.uri) + "[null n]\nsize = 1M\n[export local]\non = n").start()
    viola.connect("local").pread(1, 0)
    eventually(lambda: "No such file" in viola.node("far")["reason"])
    assert viola.node("far")["state"] == "missing"
    nbdkit.start("memory", "1M")
    eventually(lambda: viola.export()["state"] == "ok")
    viola.stop()


def test_a_sink_keeps_its_reason_while_it_is_tried_again(viola):
    viola.configure(sink("nbd+unix:///e?socket=mute.sock")).start()
    eventually(lambda: "mute.sock" in viola.node("far")["reason"])
    with socket.create_server(str(viola.folder / "mute.sock"), family=socket.AF_UNIX) as mute, \
            mute.accept()[0]:
        assert "mute.sock" in viola.node("far")["reason"]
    viola.stop()


def test_a_server_that_hangs_up_is_tried_less_and_less_often(viola, nbdkit):
    serve(viola, nbdkit.start("memory", "1M").uri, "connections = 1")
    with socket.socket(socket.AF_UNIX) as listener:
        nbdkit.socket.unlink()
        listener.bind(str(nbdkit.socket))
        listener.listen()
        listener.settimeout(30)
        nbdkit.kill()
        start = time.monotonic()
        for _ in range(7):
            listener.accept()[0].close()
        # Six pauses that double from 20 ms. A slow machine only makes them longer.
        assert time.monotonic() - start > 1.2


def test_a_backlog_that_is_given_up_half_full_leaves_the_daemon_serving(viola, forgetful):
    forgetful.kill()
    forgetful.start("eval", "get_size=echo 8M", "pread=head -c $3 /dev/zero",
                    "pwrite=cat >/dev/null", f"flush=[ ! -e {viola.folder}/stuck ] || sleep 5")
    client = serve(viola, forgetful.uri, "timeout = 1s")
    (viola.folder / "stuck").touch()
    client.pwrite(b"mine" * MIB + b"more" * 4096, 0)
    viola.kill()
    forgetful.kill()
    forgetful.start("file", image(viola.folder, 16 * MIB))
    viola.start()
    eventually(lambda: "violactl accept far" in viola.node("far")["reason"])
    viola.ctl("accept", "far")
    assert viola.connect().pread(4, 0) == bytes(4)
    viola.stop()


@pytest.mark.parametrize("size", [4 * MIB, 16 * MIB])
def test_a_disk_of_another_size_is_not_written(viola, forgetful, size):
    client = serve(viola, forgetful.uri, "timeout = 1s")
    client.pwrite(b"mine", 0)
    forgetful.kill()
    other = image(viola.folder, size)
    forgetful.start("file", other)
    eventually(lambda: "changed its size" in viola.node("far").get("reason", ""))
    assert error_of(client.pwrite, b"more", 0) == "EIO"
    viola.kill()
    viola.start()
    eventually(lambda: "violactl accept far" in viola.node("far")["reason"])
    viola.ctl("accept", "far")
    assert viola.export()["size"] == size and not any(other.read_bytes())
    viola.stop()


def test_another_disk_behind_a_viola_export_is_not_written(viola, storage):
    client = serve(viola, storage.uri(), "timeout = 1s")
    storage.stop()
    storage.start(STORAGE.format(size="8M").replace("d.img", "other.img"))
    eventually(lambda: "another disk" in viola.node("far").get("reason", ""))
    assert error_of(client.pwrite, b"mine", 0) == "EIO"
    storage.stop()
    storage.start(STORAGE.format(size="8M"))
    eventually(lambda: viola.export()["state"] == "ok")
    assert not any((storage.folder / "other.img").read_bytes())
    viola.stop()


def test_a_write_on_an_old_connection_cannot_land_later(viola, storage, cleanup):
    """The first relay delivers what it has held back only after the sink has gone another way."""
    slow = Relay(viola.folder / "way.sock", storage.socket)
    cleanup.callback(slow.cut)
    client = serve(viola, "nbd+unix:///e?socket=way.sock", "timeout = 1s\nconnections = 1")
    slow.stall()
    slow.path.unlink()
    slow.path.symlink_to(storage.socket)
    assert error_of(client.pwrite, b"old", 0) == "EIO"
    eventually(lambda: viola.export()["state"] == "ok")
    client.pwrite(b"new", 0)
    slow.mend()
    eventually(lambda: storage.export()["clients"] == 1)
    assert client.pread(3, 0) == b"new"
    viola.stop()


def test_tls_with_certificates_and_keys(new_daemon, new_folder):
    storage, viola, authority = new_daemon(), new_daemon(), Authority(new_folder())
    authority.server(storage.folder / "pki")
    add_keys(storage.folder / "keys", "host")
    add_keys(viola.folder / "wrong keys", "host")
    storage.start(STORAGE.format(size="2M"), "tls-dir = pki\ntls-psk = keys")
    base = f"nbds+unix://host@/e?socket={storage.socket}"
    for way in (f"tls-certificates={authority.client('one')}",
                f"tls-psk-file={storage.folder}/keys"):
        exercise(serve(viola, f"{base}&{way}"), 4, rounds=30)
        viola.stop()
    for uri, cause in [(f"{base}&tls-psk-file=wrong keys", "handshake"), (storage.uri(), "TLS")]:
        viola.configure(sink(uri)).start()
        eventually(lambda: cause in viola.node("far")["reason"])
        viola.stop()


def test_refusals_name_their_cause(viola, new_daemon):
    storage = new_daemon().start(STORAGE.format(size="1M") + "read-only = yes")
    viola.configure(sink(storage.uri("other"))).start()
    eventually(lambda: "there is no export named 'other'" in viola.node("far")["reason"])
    viola.configure(sink(storage.uri())).ctl("apply")
    assert "read-only = yes" in viola.node("far")["reason"]
    viola.configure(sink(storage.uri(), "read-only = yes")).ctl("apply")
    assert viola.connect().pread(KIB, 0) == bytes(KIB)
    viola.stop()


@pytest.mark.parametrize("config, cause", [
    (sink("http://host/e"), "is neither nbd://"),
    (sink("nbd+unix:///e"), "is neither nbd://"),
    (sink("nbd://localhost/e") + "[nbd twin]\nuri = nbd://localhost/e", "are the same disk"),
])
def test_a_wrong_config_is_refused(viola, config, cause):
    assert cause in viola.configure(config).ctl("check", expect=2).stderr


@pytest.mark.slow
def test_a_mirror_with_a_remote_leg_copies_only_what_it_missed(viola, new_daemon, cleanup):
    storage = new_daemon().start(STORAGE.format(size="128M"))
    wire = Relay(viola.folder / "way.sock", storage.socket)
    cleanup.callback(wire.cut)
    viola.start("""
        [disk near]
        path = near.img
        size = 128M
        [nbd far]
        uri = nbd+unix:///e?socket=way.sock
        timeout = 1s
        [raid mirror]
        on = near far
        level = 1
        [export e]
        on = mirror
    """)
    client, data = viola.connect(), bytearray(os.urandom(32 * MIB))
    client.pwrite(bytes(data), 0)
    viola.ctl("restart")
    wire.stall()
    data[5 * MIB:5 * MIB + 6] = b"missed"
    client.pwrite(b"missed", 5 * MIB, nbd.CMD_FLAG_FUA)
    assert viola.node("mirror")["state"] == "degraded"
    before = storage.node("d")["io"]["bytes-written"]
    wire.cut()
    wire.mend()
    eventually(lambda: viola.node("mirror")["state"] == "ok")
    assert storage.node("d")["io"]["bytes-written"] - before < 16 * MIB
    viola.ctl("fail", "mirror", "near")
    assert run("nbdcopy", viola.uri(), viola.folder / "copy")
    assert (viola.folder / "copy").read_bytes()[:len(data)] == data
    viola.stop()
