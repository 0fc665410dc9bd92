"""The pool beside a plain disk and beside qcow2, and how it scales."""

import contextlib
import random
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Iterator

import nbd  # type: ignore[import]

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Contender, Plan
from .fio import Sample, Workload
from .servers import EXPORT, Server, Site, running

MIB = 2**20
AFTER_SNAPSHOT = replace(RANDOM_WRITE, name="4K random write right after a snapshot, depth 32")

# What the map takes for each byte of a volume that was written in order, and the cache for each
# byte of `memory`.
MAP_SHARE, CACHE_SHARE = 144 / 2**16, 1 / 4


def _node(site: Site, name: str) -> Any:
    return next(node for node in site.status()["nodes"] if node["name"] == name)


def _write_through(server: Server, size: int) -> None:
    fio.once(server, f"--size={size}", "--rw=write", "--bs=1M", "--iodepth=4", "--end_fsync=1")


@contextlib.contextmanager
def _pool(site: Site, room: int, volumes: str, daemon: str = "") -> Iterator[str]:
    """The sections of a new pool named tank. Its image is sparse, as qcow2's is."""
    image = site.image.with_name("pool.img")
    nodes = f"{daemon}\n[disk d]\npath = {image}\nsize = {room}\n[pool tank]\non = d\n{volumes}"
    site.write_config(nodes, "tank/db")
    site.control("init")
    try:
        yield nodes
    finally:
        image.unlink()


@contextlib.contextmanager
def _filled_pool(plan: Plan, daemon: str = "") -> Iterator[str]:
    with _pool(plan.site, 3 * plan.size, f"volume = db {plan.size}", daemon) as nodes:
        with plan.site.viola(nodes, "tank/db") as server:
            _write_through(server, plan.size)
        yield nodes


def _qemu_img(*arguments: object) -> None:
    subprocess.run(["qemu-img", *map(str, arguments)], check=True, capture_output=True)


@contextlib.contextmanager
def _warm(starting: contextlib.AbstractContextManager[Server]) -> Iterator[Server]:
    """Asking for the holes loads as much of the map as its cache holds."""
    with starting as server:
        _qemu_img("map", "-f", "raw", "--output=json", server.uri)
        yield server


def _volume(plan: Plan, nodes: str, name: str = "db") -> Contender:
    return plan.served_by(lambda: _warm(plan.site.viola(nodes, f"tank/{name}")))


class _Qcow2:
    """A full image with the default clusters of 64K, and a cache for a share of its map."""

    def __init__(self, plan: Plan, cached: float) -> None:
        self.plan, self.image = plan, plan.site.image.with_name("peer.qcow2")
        self.cache = max(int(plan.size / 2**13 * cached) // 4096, 2) * 4096
        _qemu_img("convert", "-f", "raw", "-O", "qcow2", "-t", "none", plan.site.image, self.image)

    def serve(self) -> contextlib.AbstractContextManager[Server]:
        path = self.plan.site.scratch / "qemu.sock"
        options = (f"driver=qcow2,file.filename={self.image},l2-cache-size={self.cache},"
                   "l2-cache-entry-size=4096")
        return _warm(running(["qemu-nbd", "--cache=none", "--aio=io_uring", "--persistent",
                              "-x", EXPORT, "-k", str(path), "--image-opts", options], path))

    def after_snapshot(self, workload: Workload) -> Sample:
        _qemu_img("snapshot", "-c", "s", self.image)
        sample = self.plan.served_by(self.serve)(workload)
        _qemu_img("snapshot", "-d", "s", self.image)
        return sample


def _after_snapshot(plan: Plan, nodes: str) -> Contender:
    def measure(workload: Workload) -> Sample:
        with _warm(plan.site.viola(nodes, "tank/db")) as server:
            plan.site.control("snapshot", "tank/db@s")
            sample = fio.on_server(workload, plan.seconds, plan.size, server)
            while plan.site.status()["exports"][0]["clients"]:
                time.sleep(0.01)
            plan.site.control("rollback", "tank/db@s")
            plan.site.control("delete", "tank/db@s")
            plan.site.control("wait", "tank")
            return sample

    return measure


def _compare(plan: Plan, daemon: str, cached: float, workloads: list[Workload]) -> None:
    site, peer = plan.site, _Qcow2(plan, cached)
    disk = plan.served_by(lambda: site.viola(*site.disk_under_passes(0)))
    with _filled_pool(plan, daemon) as nodes:
        for workload in (workload for workload in workloads if plan.only in workload.name):
            is_shared = workload is AFTER_SNAPSHOT
            samples = plan.alternate(workload, {
                "disk": disk,
                "pool": _after_snapshot(plan, nodes) if is_shared else _volume(plan, nodes),
                "qcow2": peer.after_snapshot if is_shared else plan.served_by(peer.serve),
            })
            targets = (0, 0) if cached < 1 else (0.6, 10) if is_shared else (0.9, 0)
            for other, target in zip(("disk", "qcow2"), targets):
                report.at_least(f"pool / {other}", report.ratio(samples["pool"], samples[other]),
                                target)
    peer.image.unlink()


def with_the_map_cached(plan: Plan) -> None:
    _compare(plan, "", 1,
             [RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, AFTER_SNAPSHOT])


def with_a_map_beyond_its_cache(plan: Plan) -> None:
    """The smallest `memory` has a cache of 2 MiB, so this takes an image of 9 GiB."""
    memory = 8 * MIB
    size = int(10 * memory * CACHE_SHARE / MAP_SHARE) // MIB * MIB
    site = replace(plan.site, image=plan.site.image.with_name("large.img"))
    large = replace(plan, size=size, site=site)
    print(f"\nMaps of ten times their cache, on {size // MIB} MiB")
    fio.fill(large.site.image, size)
    _compare(large, f"memory = {memory}", 0.1, [RANDOM_READ, RANDOM_WRITE, AFTER_SNAPSHOT])
    large.site.image.unlink()


def with_many_snapshots(plan: Plan) -> None:
    """There are 64 random writes before each, and the volume is then written whole again."""
    site, size = plan.site, plan.size
    with _pool(site, 4 * size, f"volume = db {size}\nvolume = lone {size}") as nodes:
        with site.viola(nodes, "tank/lone") as server:
            _write_through(server, size)
        with site.viola(nodes, "tank/db") as server:
            _write_through(server, size)
            client = nbd.NBD()
            client.connect_uri(server.uri)
            for number in range(1000):
                for _ in range(64):
                    client.pwrite(bytes(4096), random.randrange(0, size, 4096))
                site.control("snapshot", f"tank/db@{number}")
            client.shutdown()
            _write_through(server, size)
        for workload in (RANDOM_READ, RANDOM_WRITE):
            samples = plan.alternate(workload, {
                "no snapshot": _volume(plan, nodes, "lone"),
                "1,000": _volume(plan, nodes),
                **({"the oldest": _volume(plan, nodes, "db@0")} if workload is RANDOM_READ else {}),
            })
            for name in list(samples)[1:]:
                report.at_least(f"{name} / none",
                                report.ratio(samples[name], samples["no snapshot"]), 0.8)


def _longest_wait(plan: Plan, server: Server, size: int, snapshots: int) -> float:
    """Of a client that writes, in milliseconds."""
    with ThreadPoolExecutor() as threads:
        load = threads.submit(fio.longest_wait, replace(RANDOM_WRITE, depth=1), 0.5, size, server)
        time.sleep(0.35)
        for _ in range(snapshots):
            plan.site.control("snapshot", f"tank/db@{time.monotonic_ns()}")
        return load.result()


def pauses(plan: Plan) -> None:
    print("\nA writer's longest wait in half a second (median of the rounds)")
    for name, size in (("1 GiB", 2**30), ("1 PiB", 2**50)):
        with _pool(plan.site, 4 * 2**30, f"volume = db {size}") as nodes, \
                plan.site.viola(nodes, "tank/db") as server:
            _write_through(server, 2**30)
            for label, snapshots in (("no snapshot", 0), ("three snapshots", 3)):
                waits = [_longest_wait(plan, server, 2**30, snapshots) for _ in range(plan.rounds)]
                report.under(f"{name}, {label}", statistics.median(waits), 10 * bool(snapshots),
                             "ms")


def bounds(plan: Plan) -> None:
    site = plan.site
    volumes = "".join(f"volume = v{number} 100G\n" for number in range(1000))
    print("\nFrom start to serving")
    with _pool(site, 4 * 2**30, f"volume = db 1P\n{volumes}") as nodes:
        with site.viola(nodes, "tank/db") as server:
            fio.once(server, "--size=1p", "--io_size=64M", "--rw=randwrite", "--norandommap",
                     "--random_generator=tausworthe64", "--iodepth=32")
        start = time.monotonic()
        with site.viola(nodes, "tank/db"):
            report.under("1,000 volumes and one of 1 PiB", time.monotonic() - start, 1, "s")

    print("\nPeak resident with memory = 16M, under scattered writes and a snapshot")
    for blocks in (20000, 200000):
        with _pool(site, 4 * 2**30, "volume = db 1T", "memory = 16M") as nodes, \
                site.viola(nodes, "tank/db") as server:
            for verb in ("snapshot", "delete"):
                fio.once(server, "--size=1t", f"--io_size={blocks * 2048}", "--rw=randwrite",
                         "--norandommap", "--randrepeat=0", "--iodepth=32")
                site.control(verb, "tank/db@s")
            site.control("wait", "tank")
            label = f"{blocks} blocks, {_node(site, 'tank')['metadata-used'] // MIB} MiB of maps"
            report.under(label, server.peak_bytes() / MIB, 16 + 32, "MiB")


SUITES = {
    "pool": with_the_map_cached,
    "pool-uncached": with_a_map_beyond_its_cache,
    "pool-snapshots": with_many_snapshots,
    "pool-pauses": pauses,
    "pool-bounds": bounds,
}
