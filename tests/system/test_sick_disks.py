"""What Linux and NBD servers answer for a sick disk, beneath each layer that can do without it."""

import os
import re
import subprocess

import pytest

from support import MIB, eventually, run
from support.daemon import error_of
from support.raid import noise, write_all
from support.remote import Nbdkit

SIZE = 32 * MIB
CHECKSUMS = "[checksum a]\non = good\n[checksum b]\non = sick\n"
STACKS = {
    "mirror": "[raid r]\nlevel = 1\non = good sick\n[export e]\non = r",
    "checksums": CHECKSUMS + "[raid r]\nlevel = 1\non = a b\n[export e]\non = r",
    "log": "[log r]\non = good sick\nvolume = db 1G\n[export e]\non = r/db",
    "cache": "[cache r]\non = good\nwith = sick\n[export e]\non = r",
}
every_stack = pytest.mark.parametrize("stack", STACKS)


def blank_image(folder, name="sick.img"):
    with (folder / name).open("wb") as file:
        file.truncate(SIZE)
    return folder / name


def disk(path):
    return f"[disk sick]\npath = {path}\n"


def remote(server):
    return f"[nbd sick]\nuri = {server.uri}\n"


def serve(viola, stack, sick):
    viola.start(f"[disk good]\npath = good.img\nsize = {SIZE}\n{sick}{STACKS[stack]}")
    eventually(lambda: viola.node("r")["state"] == "ok")
    client = viola.connect()
    write_all(client, noise(4 * MIB))
    client.flush()
    return client


def set_capacity(device, image, size):
    os.truncate(image, size)
    run("losetup", "--set-capacity", device)


def assert_goes_on_without(viola, client):
    client.pwrite(noise(MIB, 1), 3 * MIB)
    assert client.pread(4 * MIB, 0) == noise(4 * MIB)[:3 * MIB] + noise(MIB, 1)
    for block in range(16):
        client.pwrite(noise(4096, block), block * 4096)
    client.flush()
    eventually(lambda: viola.node("r")["state"] == "degraded")


@pytest.fixture
def nbdkit(cleanup, new_folder):
    def start(*arguments):
        server = Nbdkit(new_folder() / "socket")
        cleanup.callback(server.kill)
        return server.start(*arguments)

    return start


@every_stack
def test_a_pulled_disk_is_dropped(loop_device, new_folder, viola, stack):
    image = blank_image(new_folder())
    device = loop_device(image)
    client = serve(viola, stack, disk(device))
    set_capacity(device, image, 0)
    assert_goes_on_without(viola, client)
    viola.kill()


def test_a_pulled_disk_is_not_called_blank(loop_device, new_folder, viola):
    image = blank_image(new_folder())
    device = loop_device(image)
    serve(viola, "checksums", disk(device))
    viola.stop()
    set_capacity(device, image, 0)
    node = viola.start().node("b")
    assert node["state"] == "missing" and "a capacity of 0" in node["reason"]
    viola.stop()


@every_stack
def test_a_disk_that_is_pulled_behind_a_server_is_dropped(loop_device, nbdkit, viola, stack):
    image = blank_image(viola.folder)
    device = loop_device(image)
    client = serve(viola, stack, remote(nbdkit("file", device, "cache=none")))
    set_capacity(device, image, 0)
    assert_goes_on_without(viola, client)
    viola.kill()


@every_stack
@pytest.mark.parametrize("left", [0, 3 * MIB])
def test_a_truncated_image_is_dropped_though_writes_make_it_longer(viola, stack, left):
    client = serve(viola, stack, disk(blank_image(viola.folder)))
    os.truncate(viola.folder / "sick.img", left)
    assert_goes_on_without(viola, client)
    viola.kill()


def test_a_plain_image_does_not_serve_the_gap_that_a_write_leaves_after_truncation(viola):
    client = viola.start(disk(blank_image(viola.folder)) + "[export e]\non = sick").connect()
    client.pwrite(noise(MIB), 0)
    os.truncate(viola.folder / "sick.img", 0)
    error_of(client.pwrite, noise(4096), 2 * MIB)
    error_of(client.pwrite, noise(4096), SIZE - 4096)
    assert error_of(client.pread, MIB, 0) == "EIO"
    viola.kill()


def test_health_says_that_a_plain_image_has_been_truncated(viola):
    client = viola.start(disk(blank_image(viola.folder)) + "[export e]\non = sick").connect()
    os.truncate(viola.folder / "sick.img", MIB)
    message = "sick.img has been truncated: it has 1 MiB of its 32 MiB"
    assert message in viola.ctl("health", expect=1).stdout
    error_of(client.pwrite, noise(4096), 0)
    error_of(client.flush)
    report = viola.ctl("health", expect=1).stdout
    assert message in report and "from a backup" in report
    viola.kill()


@pytest.mark.parametrize("stack", ["mirror", "checksums", "log"])
def test_a_truncated_member_is_explained_and_its_replacement_has_no_errors(viola, stack):
    def errors():
        return sum(node["io"]["errors"] for node in viola.status()["nodes"]
                   if node["name"] in ("sick", "b"))

    client = serve(viola, stack, disk(blank_image(viola.folder)))
    os.truncate(viola.folder / "sick.img", 0)
    assert_goes_on_without(viola, client)
    eventually(lambda: viola.node("sick")["size"] in range(SIZE) and
               "sick.img has been truncated: it has" in viola.node("r")["reason"])
    assert errors() > 0
    blank_image(viola.folder, "new.img")
    viola.config.write_text(viola.config.read_text().replace("sick.img", "new.img"))
    viola.ctl("init")
    eventually(lambda: viola.node("r")["state"] == "ok")
    assert errors() == 0


@pytest.mark.parametrize("stack", ["[pass r]\non = sick\n[export e]\non = r",
                                   "[pool r]\non = sick\nvolume = db 8M\n[export e]\non = r/db"])
def test_a_deleted_image_goes_on_serving_and_the_advice_saves_it(viola, stack):
    image = blank_image(viola.folder)
    client = viola.start(disk(image) + stack).connect()
    client.pwrite(noise(MIB), 0)
    image.unlink()
    report = viola.ctl("health", expect=1).stdout
    assert f"{image} has been deleted" in report
    client.pwrite(noise(MIB, 1), MIB)
    hold, copy = re.search(r"shell: (.*); then stop .* run: (.*)", report).groups()
    with subprocess.Popen(["bash", "-ec", f"{hold}; echo held; read; {copy}"], text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as shell:
        assert shell.stdout.readline() == "held\n"
        viola.stop()
        shell.communicate("\n")
    assert viola.start().connect().pread(2 * MIB, 0) == noise(MIB) + noise(MIB, 1)
    viola.ctl("health")


def test_a_flush_notices_a_deleted_member_though_nobody_asks(viola):
    client = serve(viola, "mirror", disk(blank_image(viola.folder)))
    (viola.folder / "sick.img").unlink()
    client.pwrite(noise(4096), 0)
    client.flush()
    eventually(lambda: "sick.img has been deleted" in viola.log)
    assert viola.node("r")["state"] == "degraded"


@every_stack
def test_a_device_that_turns_read_only_is_dropped(loop_device, cleanup, viola, stack):
    device = loop_device(blank_image(viola.folder))
    client = serve(viola, stack, disk(device))
    cleanup.callback(run, "blockdev", "--setrw", device)
    run("blockdev", "--setro", device)
    assert_goes_on_without(viola, client)
    viola.kill()


@every_stack
def test_a_file_system_that_turns_read_only_is_dropped(mount, new_folder, viola, stack):
    backing = blank_image(new_folder())
    os.truncate(backing, 2 * SIZE)
    run("mkfs.ext4", "-q", backing)
    folder = mount("-o", "loop,errors=remount-ro", backing)
    client = serve(viola, stack, disk(blank_image(folder)))
    run("mount", "-o", "remount,abort", folder, expect=None)
    assert_goes_on_without(viola, client)
    viola.kill()


@pytest.mark.parametrize("stack", ["mirror", "log"])
def test_a_member_that_has_shrunk_stops_neither_apply_nor_start_and_can_return(viola, stack):
    image = blank_image(viola.folder)
    client = serve(viola, stack, disk(image))
    before = image.read_bytes()
    os.truncate(image, SIZE // 2)
    assert_goes_on_without(viola, client)
    viola.ctl("apply")
    image.write_bytes(before)
    eventually(lambda: viola.node("r")["state"] == "ok")
    data = client.pread(4 * MIB, 0)
    viola.stop()
    os.truncate(image, SIZE // 2)
    assert "'sick' is too small" in viola.start().node("r")["reason"]
    assert viola.connect().pread(4 * MIB, 0) == data


def test_a_disk_that_two_arrays_share_returns_after_a_failed_flush(viola):
    image = blank_image(viola.folder)
    viola.start(disk(image) + "".join(
        f"[slice part{i}]\non = sick\noffset = {i * SIZE // 2}\nsize = {SIZE // 2}\n"
        f"[disk good{i}]\npath = {i}.img\nsize = {SIZE // 2}\n"
        f"[raid r{i}]\nlevel = 1\non = good{i} part{i}\n[export e{i}]\non = r{i}\n"
        for i in (0, 1)))
    clients = [viola.connect(f"e{i}") for i in (0, 1)]
    before = image.read_bytes()
    clients[0].pwrite(noise(MIB), 0)
    os.truncate(image, 0)
    for i, client in enumerate(clients):
        client.pwrite(noise(MIB, i), 0)
        client.flush()
        assert viola.node(f"r{i}")["state"] == "degraded"
    image.write_bytes(before)
    for i, client in enumerate(clients):
        eventually(lambda: viola.node(f"r{i}")["state"] == "ok")
        viola.ctl("fail", f"r{i}", f"good{i}")
        assert client.pread(MIB, 0) == noise(MIB, i)


@pytest.mark.parametrize("sickness", ["pulled", "read-only"])
def test_multipath_leaves_a_sick_path(loop_device, cleanup, viola, sickness):
    image = blank_image(viola.folder)
    second = loop_device(image)
    first = loop_device(image)
    with_server = Nbdkit(viola.folder / "socket")
    cleanup.callback(with_server.kill)
    with_server.start("file", second, "cache=none")
    client = viola.start(f"{disk(first)}[nbd good]\nuri = {with_server.uri}\n[multipath r]\n"
                         "on = sick good\nsame-disk = yes\ncheck-every = 1h\n[export e]\non = r"
                         ).connect()
    if sickness == "pulled":
        set_capacity(first, image, 0)
        os.truncate(image, SIZE)
    else:
        cleanup.callback(run, "blockdev", "--setrw", first)
        run("blockdev", "--setro", first)
    client.pwrite(noise(MIB), 0)
    assert client.pread(MIB, 0) == noise(MIB) and viola.node("r")["paths-up"] == 1
    viola.kill()


@pytest.mark.slow
@pytest.mark.parametrize("errno", ["EINVAL", "EIO", "EPERM", "ENOSPC"])
@pytest.mark.parametrize("stack", ["mirror", "checksums", "plain"])
def test_rejected_discards_and_zeroing_cost_nothing(nbdkit, viola, stack, errno):
    server = nbdkit("--filter=error", "memory", SIZE, f"error={errno}", "error-trim-rate=100%",
                    "error-zero-rate=100%")
    if stack == "plain":
        client = viola.start(remote(server) + "[pass r]\non = sick\n[export e]\non = r").connect()
        write_all(client, noise(4 * MIB))
    else:
        client = serve(viola, stack, remote(server))
    client.trim(MIB, 0)
    client.zero(MIB, MIB)
    client.flush()
    assert client.pread(3 * MIB, MIB) == bytes(MIB) + noise(4 * MIB)[2 * MIB:]
    assert viola.node("r")["state"] == "ok" and "is out" not in viola.log
    viola.stop()
