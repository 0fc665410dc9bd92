"""No second writer gets at a disk: not another program, and not a child of a dead daemon."""

import fcntl
import os
import signal
import subprocess
from pathlib import Path

import pytest

from support import MIB, eventually, halt, run
from support.remote import Nbdkit
from support.views import make_image, view


def serving(path, keys=""):
    return f"[disk d]\npath = {path}\n{keys}\n[export e]\non = d\n"


def new_image(folder, size=16 * MIB):
    run("truncate", "-s", size, folder / "d.img")
    return folder / "d.img"


def children_of(pid):
    return [int(child) for task in Path(f"/proc/{pid}/task").glob("*/children")
            for child in task.read_text().split()]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def test_a_hook_and_its_children_die_with_the_daemon(viola):
    hook, pids = viola.folder / "hook", viola.folder / "pids"
    hook.write_text(f"#!/bin/sh\nsleep 50 &\necho $$ $! >{pids}.new\nmv {pids}.new {pids}\nwait\n")
    hook.chmod(0o755)
    viola.start("[null n]\nsize = 1M", "on-event = hook")
    eventually(pids.exists)
    family = [int(pid) for pid in pids.read_text().split()]
    assert all(map(is_running, family))
    viola.kill()
    eventually(lambda: not any(map(is_running, family)), 10)


def test_a_views_workers_die_with_the_daemon(viola):
    """The workers are stopped, so that they cannot see their pipes close and exit by themselves."""
    make_image(viola.folder, {"a": b"data"})
    viola.start("[disk d]\npath = fs.img\nread-only = yes\n" + view("v", "/a", "compress"))
    viola.ctl("wait", "v")
    family = children_of(viola.process.pid)
    assert len(family) >= 2
    for pid in family:
        os.kill(pid, signal.SIGSTOP)
    viola.kill()
    eventually(lambda: not any(map(is_running, family)), 10)


def test_a_trial_dies_with_the_daemon(viola, cleanup):
    """The trial is held up by a server that has stopped answering."""
    server = Nbdkit(viola.folder / "kit.sock", "memory", "1M").start()
    cleanup.callback(server.kill)
    viola.start(f"[nbd far]\nuri = {server.uri}\n[export e]\non = far").connect().flush()
    halt(server.process)
    with subprocess.Popen([viola.programs / "violactl", "-c", viola.config, "restart"]):
        eventually(lambda: "restarting" in viola.log)
        trial, = eventually(lambda: children_of(viola.process.pid))
        eventually(lambda: b"--trial" in Path(f"/proc/{trial}/cmdline").read_bytes())
        viola.kill()
    eventually(lambda: not is_running(trial), 3)


def test_an_image_that_qemu_has_open_is_refused_until_qemu_ends(viola, cleanup):
    image, ready = new_image(viola.folder), viola.folder / "qemu.pid"
    qemu = cleanup.enter_context(subprocess.Popen(
        ["qemu-nbd", "-f", "raw", "-k", viola.folder / "q.sock", "--pid-file", ready, image]))
    cleanup.callback(qemu.kill)
    eventually(ready.exists)
    assert "such as qemu" in viola.start(serving(image)).node("d")["reason"]
    qemu.kill()
    eventually(lambda: viola.export()["state"] == "ok")


@pytest.mark.parametrize("kind", ["image", "device"])
def test_qemu_refuses_what_viola_writes(viola, request, kind):
    path = new_image(viola.folder)
    if kind == "device":
        path = request.getfixturevalue("loop_device")(path)
    write = ["qemu-io", "-f", "raw", "-c", "write 0 512", path]
    viola.start(serving(path))
    assert 'Failed to get "write" lock' in run(*write, expect=1).stderr
    viola.stop()
    run(*write)


def test_a_device_is_claimed_but_leaves_flock_to_udev(viola, loop_device):
    device = loop_device(new_image(viola.folder))
    viola.start(serving(device))
    with pytest.raises(OSError, match="busy"):
        os.open(device, os.O_RDONLY | os.O_EXCL)
    with open(device) as udev:
        fcntl.flock(udev, fcntl.LOCK_SH | fcntl.LOCK_NB)


def test_an_image_behind_a_loop_device_can_be_read_but_not_written(viola, loop_device):
    image = new_image(viola.folder)
    device = loop_device(image)
    assert f"in use by {device}" in viola.start(serving(image)).node("d")["reason"]
    viola.configure(serving(image, "read-only = yes")).ctl("apply")
    assert viola.export()["state"] == "ok"


def test_a_loop_device_is_refused_while_its_image_has_a_writer(new_daemon, loop_device):
    first, second = new_daemon(), new_daemon()
    image = new_image(first.folder)
    first.start(serving(image))
    assert f"{image} is locked" in second.start(serving(loop_device(image))).node("d")["reason"]


def test_a_mounted_btrfs_is_refused(viola, mount):
    image = new_image(viola.folder, 128 * MIB)
    run("mkfs.btrfs", "-q", image)
    folder = mount("-o", "loop", image)
    assert f"mounted on {folder}" in viola.start(serving(image)).node("d")["reason"]


def test_a_swap_file_is_refused(viola, mount, cleanup):
    image = new_image(viola.folder)
    run("mkfs.ext4", "-q", image)
    swap = mount("-o", "loop", image) / "swap file"
    swap.write_bytes(bytes(MIB))
    run("mkswap", swap)
    run("swapon", swap)
    cleanup.callback(run, "swapoff", swap)
    assert "in use as swap" in viola.start(serving(swap)).node("d")["reason"]
