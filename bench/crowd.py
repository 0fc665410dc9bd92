"""What a crowd of stuck clients, or of snapshots, costs a good client."""

import contextlib
import resource
import socket
import struct
import subprocess
import time
from typing import Callable

from . import report
from .engine import Plan
from .servers import EXPORT, Server

MIB = 2**20
CROWD = 1000
SNAPSHOTS = (3000, 8000)
READ, WRITE = 0, 1


def _request(kind: int, offset: int, length: int) -> bytes:
    return struct.pack(">IHHQQI", 0x25609513, 0, kind, 0, offset, length)


HABITS: dict[str, Callable[[int], bytes]] = {
    "stop reading": lambda index: _request(READ, 0, 4 * MIB) * 16,
    "send half a write": lambda index: _request(WRITE, index % 64 * MIB, MIB) + bytes(100_000),
}


def _connect(server: Server) -> socket.socket:
    client = socket.socket(socket.AF_UNIX)
    client.connect(str(server.socket))
    client.recv(18, socket.MSG_WAITALL)
    client.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, len(EXPORT)) + EXPORT.encode())
    client.recv(10, socket.MSG_WAITALL)
    return client


def _longest_write(server: Server, habit: Callable[[int], bytes], seconds: float) -> float:
    """In seconds, of the 1M writes that a good client makes from the moment the crowd has sent."""
    with contextlib.ExitStack() as stack:
        good, *crowd = (stack.enter_context(_connect(server)) for _ in range(1 + CROWD))
        for index, client in enumerate(crowd):
            client.sendall(habit(index))
        longest, end = 0.0, time.monotonic() + seconds
        while (start := time.monotonic()) < end:
            good.sendall(_request(WRITE, 64 * MIB, MIB) + bytes(MIB))
            if good.recv(16, socket.MSG_WAITALL)[4:8] != bytes(4):
                raise RuntimeError("the good client's write failed")
            longest = max(longest, time.monotonic() - start)
    return longest


def stuck_clients(plan: Plan) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    nodes, top = plan.site.disk_under_passes(0)
    for memory in (256, 32):
        for name, habit in HABITS.items():
            waits, peaks = [], []
            for _ in range(plan.rounds):
                with plan.site.viola(f"memory = {memory}M\n{nodes}", top) as server:
                    waits.append(_longest_write(server, habit, plan.seconds))
                    peaks.append(server.peak_bytes() / MIB)
            print(f"\n{CROWD} clients that {name}, with memory = {memory}M")
            report.under("a good client's longest write", max(waits), 1, "s")
            report.under("the daemon's peak", max(peaks), memory + 32, "MiB")


def listing(plan: Plan) -> None:
    site = plan.site
    image = site.image.with_name("snapshots.img")
    nodes = (f"[disk d]\npath = {image}\nsize = 256M\n[pool p]\non = d\nvolume = v 16M\n"
             "[export all]\non = p/*\nread-only = yes\n")
    site.write_config(nodes, "p/v")
    site.control("init")
    with site.viola(nodes, "p/v") as server:
        for taken, count in zip((0, *SNAPSHOTS), SNAPSHOTS):
            for index in range(taken, count):
                site.control("snapshot", f"p/v@s{index}")
            start = time.monotonic()
            subprocess.run(["nbdinfo", "--list", server.uri], check=True, stdout=subprocess.DEVNULL)
            report.under(f"nbdinfo --list with {count} snapshots", time.monotonic() - start, 0, "s")
    image.unlink()


SUITES = {"stuck": stuck_clients, "listing": listing}
