"""violactl restart, and devices where the host cannot have any."""

import os
import random
import shutil
import socket

import nbd
import pytest

from support import BUILD, MIB, eventually, wire
from support.daemon import assert_fio_passes, error_of, extents

CONFIG = """
    [disk d]
    path = d.img
    size = 32M
    [memory m]
    size = 1M
    [export e]
    on = d
    [export ram]
    on = m
"""


@pytest.fixture
def copied(viola):
    """A daemon whose programs a test may replace."""
    viola.programs = viola.folder / "bin"
    shutil.copytree(BUILD / "layers", viola.programs / "layers")
    for name in ("violad", "violactl"):
        shutil.copy(BUILD / name, viola.programs)
    return viola.start(CONFIG)


def replace(path, contents):
    path.unlink()
    path.write_bytes(contents)
    path.chmod(0o755)


def history(viola, export="e"):
    client, names = nbd.NBD(), []
    client.set_opt_mode(True)
    client.connect_uri(viola.uri(export))
    client.add_meta_context("viola:history:")
    client.opt_list_meta_context(lambda name: names.append(name) or 0)
    client.opt_abort()
    assert len(names) == 1
    return names[0]


def test_verified_load_does_not_notice(viola):
    load = viola.start(CONFIG).fio("--time_based", "--runtime=4", "--bsrange=512-1m")
    eventually(lambda: viola.export()["clients"])
    viola.ctl("restart")
    while load.poll() is None:
        viola.ctl("restart")
    assert_fio_passes(load)


def test_the_new_program_keeps_process_clients_and_ram(copied):
    client, ram = copied.connect(), copied.connect("ram")
    ram.pwrite(b"kept", 0)
    copied.ctl("restart")
    descriptors = copied.descriptors()
    replace(copied.programs / "violad", (BUILD / "violad").read_bytes())
    copied.configure(CONFIG + "[export added]\non = d", "memory = 64M").ctl("restart")
    assert os.readlink(f"/proc/{copied.process.pid}/exe") == f"{copied.programs}/violad"
    assert ram.pread(4, 0) == b"kept" and extents(client, 0, MIB) == [(MIB, 3)]
    assert copied.export("added")["state"] == "ok"
    eventually(lambda: copied.descriptors() <= descriptors)


def test_clients_caught_in_the_middle_go_on(viola):
    data = random.Random(1).randbytes(4 * MIB)
    viola.start(CONFIG).connect().pwrite(data, 0)
    greeted, negotiating = wire.Wire(viola, flags=None), wire.Wire(viola)
    writing, deaf = wire.Wire(viola).go(), wire.Wire(viola).go()
    go = wire.option(wire.GO, wire.string(b"e") + b"\0\0")
    negotiating.send(go[:10])
    writing.send(wire.request(wire.WRITE, 8 * MIB, MIB) + data[:100001])
    deaf.send(b"".join(wire.request(wire.READ, i * MIB, MIB, cookie=i) for i in range(4)))
    eventually(lambda: deaf.socket.recv(1, socket.MSG_PEEK))
    viola.ctl("restart")
    viola.ctl("restart")

    greeted.send(b"\0\0\0\3")
    assert greeted.go().read(0, 9) == data[:9]
    negotiating.send(go[10:])
    assert negotiating.option_replies()[-1][0] == wire.ACK
    writing.send(data[100001:MIB])
    assert writing.reply()[0] == 0 and writing.read(8 * MIB, MIB) == data[:MIB]
    replies = {deaf.reply(): deaf.receive(MIB) for _ in range(4)}
    assert replies == {(0, i): data[i * MIB:(i + 1) * MIB] for i in range(4)}


@pytest.mark.slow
@pytest.mark.parametrize("damage, code, cause", [
    (lambda v: replace(v.programs / "violad", b"garbage"), 1, "cannot run"),
    (lambda v: replace(v.programs / "violad", b"#!/bin/sh\nexit 0"), 1, "does not start"),
    (lambda v: replace(v.programs / "layers/disk.so", b"garbage"), 2, "not a plugin"),
    (lambda v: v.configure(CONFIG + "oops"), 2, "viola.conf:11:"),
    (lambda v: v.configure(CONFIG.replace("d.img", "absent.img")), 1, "absent.img"),
    (lambda v: v.configure(CONFIG.replace("on = d", "on = m")), 1, "shows other data"),
    (lambda v: v.configure(CONFIG, "listen = unix:absent/nbd.sock"), 1, "cannot listen"),
    (lambda v: (v.folder / "d.img").unlink(), 1, "no longer the file"),
])
def test_what_cannot_start_leaves_the_old_one_serving(copied, damage, code, cause):
    client = copied.connect()
    client.pwrite(b"mark", 0)
    damage(copied)
    assert cause in copied.ctl("restart", expect=code).stderr
    assert client.pread(4, 0) == copied.connect().pread(4, 0) == b"mark"


def test_force_drops_only_the_clients_whose_data_changed(viola):
    client, ram = viola.start(CONFIG).connect(), viola.connect("ram")
    viola.configure(CONFIG.replace("on = d", "on = m")).ctl("restart", "--force")
    assert ram.pread(1, 0) == b"\0"
    with pytest.raises(nbd.Error):
        client.pread(1, 0)


def test_the_history_changes_only_when_writes_may_be_lost(viola):
    first, ram = history(viola.start(CONFIG)), history(viola, "ram")
    viola.ctl("restart")
    assert (history(viola), history(viola, "ram")) == (first, ram)
    viola.kill()
    assert history(viola.start()) == first and history(viola, "ram") != ram
    viola.stop()
    shutil.rmtree(viola.folder / "run")
    assert history(viola.start()) == first
    viola.kill()
    shutil.rmtree(viola.folder / "run")
    assert history(viola.start()) != first


def test_a_device_that_cannot_be_had_is_reported_and_sockets_serve(viola):
    no_privilege = ["setpriv", "--bounding-set=-sys_admin"] if os.geteuid() == 0 else []
    viola.start(CONFIG + "device = auto", wrapper=no_privilege)
    export = viola.export("ram")
    assert export["device"] is None
    eventually(lambda: export["reason"] in viola.log)
    assert "modprobe nbd" in export["reason"] or "need root" in export["reason"]
    assert export["reason"] in viola.ctl("attach", viola.uri(), expect=1).stderr
    assert "not a device of this daemon" in viola.ctl("detach", "ram", expect=1).stderr
    assert viola.connect("ram").pread(1, 0) == b"\0"


@pytest.mark.parametrize("keys, cause", [
    ("device = /dev/sda", "neither 'auto' nor"),
    ("device = /dev/nbd1p1", "neither 'auto' nor"),
    ("device = /dev/nbd1\n[export f]\non = d\ndevice = /dev/nbd01", "is taken by export 'ram'"),
])
def test_wrong_devices_are_config_errors(viola, keys, cause):
    assert cause in viola.configure(CONFIG + keys).ctl("check", expect=2).stderr


def test_a_failed_flush_outlasts_a_crash_and_the_disks_absence(mount, loop_device, viola):
    backing = mount("-t", "tmpfs", "-o", "size=1M", "tmpfs") / "backing"
    with backing.open("wb") as file:
        file.truncate(16 * MIB)
    device, link = loop_device(backing), viola.folder / "disk"
    link.symlink_to(device)
    client = viola.start("[disk d]\npath = disk\ndirect = no\n[export e]\non = d").connect()
    client.pwrite(b"x" * 4 * MIB, 0)
    assert error_of(client.flush)
    viola.kill()
    link.unlink()
    viola.start().kill()
    viola.start()
    link.symlink_to(device)
    eventually(lambda: viola.node("d")["state"] == "degraded")
    assert error_of(viola.connect().flush)
    viola.stop(expect=1)
