"""`replicate`: the bytes that cross the wire for the bytes that changed, and its speed."""

import contextlib
import socket
import subprocess
import threading
import time
from pathlib import Path
from typing import Iterator

from . import report
from .engine import Plan
from .servers import Server, Site, running

MIB = 2**20
VOLUME_BYTES = 512 * MIB
CHANGES = {  # fio's pattern and block size, and the bytes that it writes, each block once
    "the first copy": ("write", MIB, VOLUME_BYTES),
    "16,384 scattered 4K blocks": ("randwrite", 4096, 64 * MIB),
    "100 scattered 4K blocks": ("randwrite", 4096, 100 * 4096),
}


class _Wire:
    """Passes TCP connections on to a Unix socket, and counts the bytes of both directions."""

    def __init__(self, listener: socket.socket, target: Path) -> None:
        self.port: int = listener.getsockname()[1]
        self.counts: list[int] = []
        threading.Thread(target=self._accept, args=[listener, target], daemon=True).start()

    def _accept(self, listener: socket.socket, target: Path) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.socket(socket.AF_UNIX)
                far.connect(str(target))
                for pair in ([near, far], [far, near]):
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(MIB):
                self.counts.append(len(data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


@contextlib.contextmanager
def _pool(plan: Plan, name: str, volume: str) -> Iterator[tuple[Site, Server]]:
    scratch = plan.site.scratch / f"{name}-{time.monotonic_ns()}"
    site = Site(plan.site.programs, scratch, plan.site.image.with_name(f"{name}.img"))
    scratch.mkdir()
    (scratch / "keys.psk").touch(0o600)
    (scratch / "keys.psk").write_text(f"near:{'5a' * 32}\n")
    site.write_config(f"tls = allow\ntls-psk = keys.psk\n[disk d]\npath = {site.image}\n"
                      f"size = {2 * VOLUME_BYTES}\n[pool tank]\non = d\n{volume}", "tank/*")
    try:
        site.control("init")
        command = [str(site.programs / "violad"), "-c", str(site.config)]
        with running(command, scratch / "viola.sock") as server:
            yield site, server
    finally:
        site.image.unlink(missing_ok=True)


def _transfers(plan: Plan, uri: str) -> Iterator[tuple[str, float, float]]:
    """Each change, with the bytes on the wire for each of its own, and its MiB a second."""
    with _pool(plan, "near", f"volume = db {VOLUME_BYTES}") as (near, source), \
            _pool(plan, "far", "") as (far, replica), \
            socket.create_server(("127.0.0.1", 0)) as listener:
        wire = _Wire(listener, replica.socket)
        uri = uri.format(port=wire.port, keys=far.scratch / "keys.psk", socket=replica.socket)
        far.control("receive", "tank/db")
        for name, (pattern, block, changed) in CHANGES.items():
            subprocess.run(
                ["fio", "--name=change", "--ioengine=nbd", f"--rw={pattern}", f"--bs={block}",
                 f"--uri=nbd+unix:///bench/db?socket={source.socket}", f"--io_size={changed}",
                 "--iodepth=16", "--end_fsync=1"], check=True, stdout=subprocess.DEVNULL)
            wire.counts.clear()
            start = time.monotonic()
            near.control("replicate", "tank/db", uri)
            yield name, sum(wire.counts) / changed, changed / MIB / (time.monotonic() - start)


def cost(plan: Plan) -> None:
    for way, uri in [("plain", "nbd://127.0.0.1:{port}/bench/db"),
                     ("TLS", "nbds://near@127.0.0.1:{port}/bench/db?tls-psk-file={keys}")]:
        print(f"\nBytes of the TCP stream, both ways, for 1,000 that changed: {way}")
        for name, ratio, _ in _transfers(plan, uri):
            report.under(name, 1000 * ratio, 1050, "bytes")
    print("\nMiB/s of changes, straight to a Unix socket")
    for name, _, speed in _transfers(plan, "nbd+unix:///bench/db?socket={socket}"):
        report.at_least(name, speed)


SUITES = {"replicate": cost}
