"""The `rbd` sink on one host, on a real Ceph."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import nbd
import pytest

from support import KIB, MIB, eventually, run
from support.ceph import POOL, Ceph
from support.daemon import assert_fio_passes, error_of
from support.model import exercise

EXPORT = "[export e]\non = far\n"
NO_LOCK = ["--image-feature", "layering"]


@pytest.fixture(scope="module")
def module_ceph():
    with tempfile.TemporaryDirectory(prefix="viola-", dir="/var/tmp") as folder, \
            Ceph(Path(folder)) as cluster:
        yield cluster


@pytest.fixture
def ceph(module_ceph, new_daemon):
    yield module_ceph
    module_ceph.thaw()


def await_status(viola, condition):
    try:
        eventually(condition, 60)
    except AssertionError:
        pytest.fail(viola.log)


def await_ok(viola, name="far"):
    await_status(viola, lambda: viola.node(name)["state"] == "ok")


def serve(viola, section):
    await_ok(viola.configure(section + EXPORT).start())
    return viola.connect()


def await_reason(viola, text):
    await_status(viola, lambda: text in viola.ctl("status").stdout)
    return viola.node("far")["state"]


def refusal(viola, section, text):
    return await_reason(viola.configure(section + EXPORT).start(), text)


def test_it_serves_an_image_in_a_namespace(viola, ceph):
    ceph.rbd("namespace", "create", f"{POOL}/space")
    image = f"{POOL}/space/dísk"
    ceph.rbd("create", "--size", "3M", "--object-size", "64K", image)
    client = serve(viola, ceph.section("far", image))
    assert ceph.lock_holders(image) == [viola.node("far")["client"]]
    assert_fio_passes(viola.fio("--bsrange=512-256k", "--size=3M"))
    expected = exercise(client, 1)
    assert ceph.contents(image) == expected
    client.trim(3 * MIB, 0)
    assert not ceph.rbd("diff", image)
    viola.stop()
    assert ceph.lock_holders(image) == []


def test_an_image_that_cannot_be_locked_is_not_written(viola, ceph):
    image = ceph.create("16M", *NO_LOCK)
    refusal(viola, ceph.section("far", image), f"rbd feature enable {image} exclusive-lock")
    ceph.rbd("feature", "enable", image, "exclusive-lock")
    await_ok(viola)


def test_one_writer_and_its_successor(viola, new_daemon, ceph):
    image = ceph.create()
    client = serve(viola, ceph.section("far", image))
    address = viola.node("far")["client"]
    rival = new_daemon()
    assert refusal(rival, ceph.section("far", image), f"in use by {address}") == "failed"
    assert "another process on this host" in rival.node("far")["reason"]
    rival.stop()

    data = os.urandom(9 * MIB)
    client.pwrite(data, 512)
    viola.kill()
    logged = len(viola.log)
    assert serve(viola, ceph.section("far", image)).pread(len(data), 512) == data
    assert "in use" not in viola.log[logged:]
    assert address in ceph.blocklist()


def test_it_keeps_the_lock_from_a_client_that_asks(viola, ceph):
    image = ceph.create()
    client = serve(viola, ceph.section("far", image))
    client.pwrite(b"ours", 0)
    run("qemu-io", "-f", "raw", "-c", "write 0 4k", f"rbd:{image}:conf={ceph.config}", expect=1)
    client.pwrite(b" still", 4)
    assert ceph.contents(image)[:10] == b"ours still"


def test_it_does_not_ask_a_client_that_would_yield(viola, ceph, cleanup):
    image = ceph.create()
    qemu = cleanup.enter_context(subprocess.Popen(
        ["qemu-io", "-f", "raw", "-c", "write 0 4k", "-c", "sleep 200000",
         f"rbd:{image}:conf={ceph.config}"], stdout=subprocess.DEVNULL))
    cleanup.callback(qemu.kill)
    holders = eventually(lambda: ceph.lock_holders(image))
    refusal(viola, ceph.section("far", image), f"in use by {holders[0]}")
    assert ceph.lock_holders(image) == holders


def test_a_second_node_on_the_image_leaves_the_first_alone(viola, ceph):
    image = ceph.create()
    twin = ceph.section("twin", image).replace(
        str(ceph.config), shutil.copy(ceph.config, viola.folder))
    client = serve(viola, ceph.section("far", image))
    result = viola.configure(ceph.section("far", image) + twin + EXPORT).ctl("apply", expect=1)
    assert "in use by" in result.stderr
    client.pwrite(b"x", 0)


def test_a_restart_keeps_its_clients(viola, ceph):
    client = serve(viola, ceph.section("far", ceph.create()))
    address = viola.node("far")["client"]
    client.pwrite(b"before", 0)
    viola.ctl("restart")
    assert client.pread(6, 0) == b"before"
    assert address not in ceph.blocklist()


def test_a_snapshot_is_read_beside_the_writer(viola, new_daemon, ceph):
    image = ceph.create()
    client = serve(viola, ceph.section("far", image))
    client.pwrite(b"old", 0)
    ceph.rbd("snap", "create", f"{image}@then")
    client.pwrite(b"new", 0)
    reader = new_daemon()
    refusal(reader, ceph.section("far", f"{image}@then"), "read-only = yes")
    reader.stop()
    assert serve(reader, ceph.section("far", f"{image}@then", "read-only = yes")).pread(3, 0) \
        == b"old"


def test_what_is_missing_is_named_and_awaited(viola, ceph):
    sections = ceph.section("far", f"{POOL}/late") + ceph.section("other", "nowhere/disk")
    assert refusal(viola, sections, "no such image") == "missing"
    await_reason(viola, "no such pool")
    ceph.rbd("create", "--size", "1M", f"{POOL}/late")
    await_ok(viola)


def test_bad_credentials_are_named(viola, ceph):
    image, wrong = ceph.create(), viola.folder / "wrong.keyring"
    ceph.make_key(wrong, "client.viola", {})
    right = ceph.section("far", image)
    for section, reason in [
        (right.replace(str(ceph.keyring), str(wrong)), "key of client.viola is wrong"),
        (right.replace("user = viola", "user = nobody"), "key of client.nobody is wrong"),
        (right.replace(str(ceph.keyring), "absent.keyring"), "absent.keyring: No such file"),
        (right.replace(str(ceph.config), "absent.conf"), "absent.conf: No such file"),
    ]:
        assert refusal(viola, section, reason) == "failed"
        viola.stop()


@pytest.mark.parametrize("image", ["disk", "/disk", "pool/", "a//b", "a/b/c/d", "a/b@", "a@b/c",
                                   "a/b@c@d", "pool/" + "x" * 256])
def test_a_bad_name_is_refused(viola, image):
    result = viola.configure(f"[rbd far]\nimage = {image}\n").ctl("check", expect=2)
    assert "is not POOL/" in result.stderr


def test_a_cache_is_off_or_refused(viola, ceph):
    image = ceph.create()
    ceph.rbd("config", "image", "set", image, "rbd_cache", "true")
    remedy = f"config image set {image} rbd_cache false"
    refusal(viola, ceph.section("far", image), remedy)
    viola.stop()
    ceph.rbd(*remedy.split())

    config = Path(shutil.copy(ceph.config, viola.folder))
    with config.open("a") as file:
        file.write("[client.viola]\nrbd cache = true\nrbd cache policy = writeback\n"
                   "rbd cache writethrough until flush = false\n")
    section = ceph.section("far", image, "timeout = 1s").replace(str(ceph.config), str(config))
    client = serve(viola, section)
    ceph.freeze("osd")
    assert error_of(client.pwrite, b"x", 0) == "EIO"


def test_requests_time_out_and_it_comes_back(viola, ceph):
    image = ceph.create()
    client = serve(viola, ceph.section("far", image, "timeout = 2s"))
    client.pwrite(b"a" * MIB, 0)
    ceph.freeze("osd")
    late = [client.aio_pread(nbd.Buffer(MIB), 0),
            client.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"b" * 4 * KIB)), 0)]
    while client.aio_in_flight():
        client.poll(-1)
    assert [error_of(client.aio_command_completed, cookie) for cookie in late] == ["EIO"] * 2
    assert await_reason(viola, "Ceph does not answer") == "degraded"
    assert error_of(client.pwrite, b"never", 2 * MIB) == "EIO"
    client.flush()

    ceph.thaw()
    eventually(lambda: viola.node("far")["connected"])
    client.pwrite(b"c" * 4 * KIB, 0)
    assert viola.node("far")["state"] == "ok"
    assert ceph.contents(image) == b"c" * 4 * KIB + b"a" * (MIB - 4 * KIB) + bytes(15 * MIB)


@pytest.mark.slow
def test_a_silent_cluster_holds_up_neither_stop_nor_start(viola, ceph):
    section = ceph.section("far", ceph.create(), "timeout = 2s")
    client = serve(viola, section)
    address = viola.node("far")["client"]
    ceph.freeze("osd")
    ceph.freeze("mon")
    assert error_of(client.pwrite, b"x", 0) == "EIO"
    viola.stop()
    local = "[memory m]\nsize = 1M\n[export local]\non = m\n"
    assert refusal(viola, section + local, "no monitor answers") == "missing"
    viola.connect("local").pwrite(b"x", 0)
    ceph.thaw()
    await_ok(viola)
    assert address in ceph.blocklist()


def test_it_grows_but_serves_no_shrunk_image(viola, ceph):
    image = ceph.create("4M")
    client = serve(viola, ceph.section("far", image))
    ceph.rbd("resize", "--size", "8M", image)
    eventually(lambda: viola.ctl("apply") and viola.node("far")["size"] == 8 * MIB)
    viola.connect().pwrite(b"end", 8 * MIB - 3)

    ceph.rbd("resize", "--size", "2M", "--allow-shrink", image)
    await_reason(viola, f"shrunk from {8 * MIB} to {2 * MIB} bytes")
    assert error_of(client.pwrite, b"x", 0) == "EIO"
    assert ceph.contents(image) == bytes(2 * MIB)


def test_once_blocklisted_it_waits_for_a_restart(viola, ceph):
    image = ceph.create()
    client = serve(viola, ceph.section("far", image))
    ceph.ceph("osd", "blocklist", "add", viola.node("far")["client"])
    eventually(lambda: error_of(client.pwrite, b"x", 0) == "EIO")
    assert await_reason(viola, "blocklisted") == "degraded"
    assert error_of(client.pread, 1, 0) == "EIO"
    viola.ctl("restart")
    await_ok(viola)
    viola.connect().pwrite(b"x", 0)


def test_a_mirror_drops_it_and_catches_it_up(viola, ceph):
    viola.start(ceph.section("far", ceph.create("128M"), "timeout = 2s") + """
        [disk near]
        path = near.img
        size = 128M
        [raid mirror]
        on = near far
        level = 1
        [export e]
        on = mirror
    """)
    await_ok(viola, "mirror")
    client, data = viola.connect(), os.urandom(MIB)
    ceph.freeze("osd")
    client.pwrite(data, 0)
    assert viola.node("mirror")["state"] == "degraded"
    ceph.thaw()
    await_ok(viola, "mirror")
    viola.ctl("fail", "mirror", "near")
    assert client.pread(MIB, 0) == data
