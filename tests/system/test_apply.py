"""violactl apply and SIGHUP."""

import os
import shutil
import signal
import socket

import nbd
import pytest

from support import BUILD, MIB, eventually, wire
from support.daemon import assert_fio_passes, error_of, free_port

DISK = "[disk d]\npath = d.img\nsize = 8M\n"
PLAIN = DISK + "[export e]\non = d\n"


def apply(viola, text, *options, daemon="", expect=0):
    result = viola.configure(text, daemon).ctl("apply", *options, expect=expect)
    return result.stdout + result.stderr


def shape(viola):
    status = viola.status()
    return ([(n["name"], n["type"], n["on"], n["state"], n["size"]) for n in status["nodes"]],
            [(e["name"], e["on"], e["size"]) for e in status["exports"]])


def marked_client(viola, text=PLAIN):
    client = viola.start(text).connect()
    client.pwrite(b"mark", 0)
    return client


def test_layers_come_and_go_under_verified_load(viola):
    shapes = [
        DISK + "[pass a]\non = d\n[export e]\non = a",
        DISK + "[pass a]\non = b\n[pass b]\non = d\n[export e]\non = a",
        DISK + "direct = no\n[pass b]\non = a\n[pass a]\non = d\n[export e]\non = b",
        "[disk renamed]\npath = d.img\n[export e]\non = renamed\nwrite-cache = no",
        PLAIN,
    ]
    load = viola.start(PLAIN).fio("--time_based", "--runtime=4", "--bsrange=512-64k")
    eventually(lambda: viola.export()["clients"])
    rounds = 0
    while load.poll() is None or rounds < len(shapes):
        apply(viola, shapes[rounds % len(shapes)])
        rounds += 1
    assert_fio_passes(load)


def test_a_dry_run_prints_the_plan_and_changes_nothing(viola):
    before = shape(viola.start(PLAIN + "[null old]\nsize = 1M\n[export o]\non = old"))
    plan = apply(viola, DISK + "direct = no\n[pass p]\non = d\n[export e]\non = p", "--dry-run")
    assert plan.splitlines() == [
        "remove export o", "remove null old", "reopen disk d: direct (unset) -> no", "add pass p",
        "change export e: on d -> p",
    ]
    assert shape(viola) == before


@pytest.mark.parametrize("text, harm", [
    (DISK, "would be removed"),
    (DISK + "[slice s]\non = d\noffset = 1M\n[export e]\non = s", "would show other data"),
    ("[memory d]\nsize = 8M\n[export e]\non = d", "would show other data"),
    (PLAIN + "read-only = yes", "would become read-only"),
])
def test_harm_to_a_client_needs_force(viola, text, harm):
    client = marked_client(viola)
    before = shape(viola)
    assert f"{harm}, but it has 1 client" in apply(viola, text, expect=1)
    assert shape(viola) == before and client.pread(4, 0) == b"mark"
    apply(viola, text, "--force")
    with pytest.raises(nbd.Error):
        client.pread(4, 0)


def test_an_export_without_clients_is_remapped_freely(viola):
    marked_client(viola).shutdown()
    apply(viola, DISK + "[slice s]\non = d\noffset = 2\n[export e]\non = s")
    assert viola.connect().pread(2, 0) == b"rk"


@pytest.mark.parametrize("text, code, cause", [
    (PLAIN + "colour = blue", 2, "viola.conf:6: unknown key"),
    (PLAIN + "[disk new]\npath = absent.img", 1, "absent.img"),
    (DISK + "direct = no\n[gate g]\non = d\nfile = d.img\naction = refuse-open\n"
     "[export e]\non = g", 1, "the gate is shut"),
    (PLAIN + "[memory m]\nsize = 1M\n[slice s]\non = m\noffset = 2M", 1, "past the end"),
])
def test_a_change_that_fails_is_taken_back_whole(viola, text, code, cause):
    client = marked_client(viola)
    before = shape(viola)
    extra = "listen = unix:run/nbd.sock\nlisten = unix:extra.sock"
    assert cause in apply(viola, text, daemon=extra, expect=code)
    assert shape(viola) == before and viola.node("d")["direct"]
    assert client.pread(4, 0) == b"mark" and not (viola.folder / "extra.sock").exists()


def test_a_ram_disk_survives_a_replacement_that_fails(viola):
    client = marked_client(viola, "[memory m]\nsize = 1M\n[export e]\non = m")
    apply(viola, "[disk m]\npath = absent.img\n[export e]\non = m", "--force", expect=1)
    assert client.pread(4, 0) == b"mark"


def test_a_drain_that_times_out_gives_up_cleanly(viola):
    gated = DISK + "[gate g]\non = d\nfile = shut\n"
    client = wire.Wire(viola.start(gated + "[export e]\non = g")).go()
    (viola.folder / "shut").touch()
    client.send(wire.request(wire.WRITE, 0, 4) + b"late")
    eventually(lambda: viola.node("g")["waiting"])
    assert "did not end" in apply(viola, gated + "[pass p]\non = g\n[export e]\non = p", expect=1)
    assert "do not end" in viola.ctl("restart", expect=1).stderr
    apply(viola, gated + "[export e]\non = g\n[null n]\nsize = 1M\n[export other]\non = n")
    (viola.folder / "shut").unlink()
    assert client.reply()[0] == 0 and client.read(0, 4) == b"late"


def test_growth_travels_up(viola):
    def joined(first, last, more=""):
        return (f"[disk a]\npath = a.img\nsize = {first}\n[disk b]\npath = b.img\nsize = {last}\n"
                f"[memory m]\nsize = 1M\n[concat c]\non = a b {more}\n"
                "[slice s]\non = c\noffset = 1M\n[export e]\non = s")

    client = marked_client(viola, joined("2M", "2M"))
    assert "s has grown to 4 MiB" in apply(viola, joined("2M", "3M"))
    os.truncate(viola.folder / "b.img", 4 * MIB)
    apply(viola, joined("2M", "3M"))
    assert viola.connect().get_size() == 5 * MIB
    apply(viola, joined("2M", "3M", "m"))
    assert viola.connect().get_size() == 6 * MIB and client.pread(4, 0) == b"mark"

    assert "only the last child" in apply(viola, joined("3M", "3M", "m"), expect=1)
    assert (viola.folder / "a.img").stat().st_size == 2 * MIB


def test_a_live_key_changes_without_a_reopen(viola):
    text = DISK + "[gate g]\non = d\nfile = d.img\naction = fail\nfrom = {}\n[export e]\non = g"
    client = viola.start(text.format("2M")).connect()
    assert error_of(client.pread, 1, MIB) is None
    assert apply(viola, text.format("1M")) == "change gate g: from 2M -> 1M\n"
    assert error_of(client.pread, 1, MIB) == "EIO"


def test_listeners_come_and_go(viola):
    client, port = marked_client(viola), free_port()
    for host in ("127.0.0.1", "*"):
        apply(viola, PLAIN, daemon=f"listen = tcp:{host}:{port}\ntls = off")
        with socket.create_connection(("127.0.0.1", port)) as probe:
            assert probe.recv(8) == b"NBDMAGIC"
    assert not viola.socket.exists() and client.pread(4, 0) == b"mark"


def test_sighup_loads_a_plugin_that_was_just_dropped_in(viola):
    viola.start(PLAIN)
    (viola.folder / "new").mkdir()
    shutil.copy(BUILD / "layers/pass.so", viola.folder / "new")
    viola.configure(DISK + "[pass p]\non = d\n[export e]\non = p", "layer-dir = new")
    viola.process.send_signal(signal.SIGHUP)
    eventually(lambda: viola.export()["on"] == "p")
    assert f"{viola.folder}/new/pass.so" in open(f"/proc/{viola.process.pid}/maps").read()

    viola.configure("[nonsense")
    viola.process.send_signal(signal.SIGHUP)
    eventually(lambda: "the config was not applied" in viola.log)
    assert viola.export()["on"] == "p"


def test_init_creates_and_then_applies(viola):
    viola.start(PLAIN).configure(PLAIN + "[disk n]\npath = n.img\nsize = 1M\n[export n]\non = n")
    assert "created" in viola.ctl("init").stdout
    assert viola.connect("n").get_size() == MIB


def test_settings_that_cannot_change_and_other_files_are_refused(viola):
    assert "restart" in apply(viola.start(PLAIN), PLAIN, daemon="memory = 64M", expect=1)
    viola.config = shutil.copy(viola.config, viola.folder / "other.conf")
    assert "the daemon runs on" in viola.ctl("apply", expect=2).stderr


@pytest.mark.parametrize("edit", [PLAIN, "[broken"])
def test_a_start_after_a_crash_resumes_what_was_applied(viola, edit):
    apply(viola.start(PLAIN), DISK + "[pass p]\non = d\n[export e]\non = p")
    viola.configure(edit).kill()
    assert viola.start().export()["on"] == "p"
    eventually(lambda: "last applied" in viola.log)
    viola.stop()
    assert viola.configure(PLAIN).start().export()["on"] == "d"


def test_an_image_that_was_deleted_is_never_closed_to_be_reopened(viola):
    client = marked_client(viola)
    (viola.folder / "d.img").unlink()
    assert "no longer exists" in apply(viola, DISK + "direct = no\n[export e]\non = d", expect=1)
    assert client.pread(4, 0) == b"mark"


def test_a_failed_change_leaves_alone_a_disk_that_came_after_its_config(viola):
    viola.configure(PLAIN).start()
    (viola.folder / "new").write_bytes(b"mark" * MIB)
    (viola.folder / "new").rename(viola.folder / "d.img")
    eventually(lambda: viola.export()["state"] == "ok")
    client = viola.connect()
    (viola.folder / "d.img").unlink()
    apply(viola, PLAIN + "[disk new]\npath = absent.img", expect=1)
    assert client.pread(4, 0) == b"mark"


def test_a_change_that_fails_early_leaves_a_degraded_node_serving(viola):
    cached = DISK + ("[disk fast]\npath = fast.img\nsize = 16M\n[fault f]\non = fast\n"
                     "[cache c]\non = d\nwith = f\nmode = write-through\n[export e]\non = c\n")
    viola.start(cached).stop()
    (viola.folder / "fast.img").unlink()
    client = viola.start().connect()
    assert viola.node("c")["state"] == "degraded"
    load = viola.fio("--size=4M", "--bs=4k", "--time_based", "--runtime=1")
    eventually(lambda: viola.export()["clients"] > 1)
    assert "typo.img" in apply(viola, cached + "[disk new]\npath = typo.img", expect=1)
    assert_fio_passes(load)
    client.pwrite(b"still here", 0)
