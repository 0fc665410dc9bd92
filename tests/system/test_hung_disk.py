"""A member that hangs inside the kernel, where no request can be cancelled and no thread killed."""

import os
import signal
import subprocess

import nbd
import pytest

from support import BUILD, MIB, eventually, halt, need, run
from support.daemon import free_port
from support.remote import Nbdkit

CONFIG = """
    [disk near]
    path = near.img
    size = 32M
    {far}
    [raid mirror]
    on = near far
    level = 1
    timeout = 1s
    [export e]
    on = mirror
    [disk apart]
    path = apart.img
    size = 1M
    [export apart]
    on = apart
"""


@pytest.fixture
def server(cleanup, new_folder):
    kit = Nbdkit(new_folder() / "kit.sock", "memory", "32M").start()
    cleanup.callback(kit.kill)
    return kit


@pytest.fixture
def fuse_image(cleanup, new_folder, server):
    need(os.geteuid() == 0, "root, for mounts")
    image, ready = new_folder() / "far.img", new_folder() / "pid"
    fuse = subprocess.Popen(["nbdfuse", "-P", ready, image, server.uri])
    cleanup.callback(run, "umount", "--lazy", image.parent)
    cleanup.callback(lambda: (fuse.kill(), fuse.wait()))
    eventually(ready.exists)
    return image, fuse


@pytest.fixture
def sick_disk(request, fuse_image, server, loop_device):
    """A path, and the process whose stop makes it hang."""
    image, fuse = fuse_image
    if request.param == "device":
        return loop_device(image, "--direct-io=on"), server.process
    return image, fuse if request.param == "file-system" else server.process


@pytest.mark.slow
@pytest.mark.parametrize("sick_disk, wrapper", [
    ("image", []), ("image", [BUILD / "tests/deny-io-uring"]), ("file-system", []), ("device", []),
], indirect=["sick_disk"], ids=["image", "image-on-threads", "file-system", "device"])
def test_restart_is_refused_and_a_successor_serves_the_rest(sick_disk, viola, wrapper):
    (image, process), port = sick_disk, free_port()
    viola.start(CONFIG.format(far=f"[disk far]\npath = {image}"),
                f"listen = unix:run/nbd.sock\nlisten = tcp:127.0.0.1:{port}", wrapper)
    client, apart = viola.connect(), viola.connect("apart")
    halt(process)
    try:
        client.pwrite(b"missed", MIB, nbd.CMD_FLAG_FUA)
        assert viola.node("mirror")["state"] == "degraded"
        assert f"{image} does not answer" in viola.ctl("restart", expect=1).stderr
        assert "restarting" not in viola.log
        apart.pwrite(b"apart", 0)

        killed = viola.process
        killed.kill()
        viola.start()
        assert viola.connect().pread(6, MIB) == b"missed"
        assert viola.connect("apart").pread(5, 0) == b"apart"
        assert viola.node("far")["state"] in ("failed", "missing")
        with pytest.raises(nbd.Error):
            apart.pread(1, 0)
    finally:
        process.send_signal(signal.SIGCONT)
    killed.wait()
    eventually(lambda: viola.node("mirror")["state"] == "ok")
    viola.ctl("restart")


def test_clients_do_not_wait_for_a_dropped_server_during_a_restart(server, viola):
    viola.start(CONFIG.format(far=f"[nbd far]\nuri = {server.uri}\ntimeout = 1s"))
    client = viola.connect()
    halt(server.process)
    client.pwrite(b"missed", MIB)
    eventually(lambda: not viola.node("far")["connected"])
    viola.ctl("restart")
    assert client.pread(6, MIB) == b"missed"
    after_restart = eventually(lambda: "far: " in (text := viola.log.partition("restarting")[2])
                               and "listening" in text and text)
    assert after_restart.index("listening") < after_restart.index("error: far: ")
