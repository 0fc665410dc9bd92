"""The default stack, a pool on a log with parity, beside a plain disk and on very large disks."""

import contextlib
import os
import shutil
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Callable, Iterator, Optional

import nbd  # type: ignore[import]

from . import fio, report
from .baseline import COMMITS
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Contender, Plan
from .fio import Sample, Workload
from .servers import Server, Site

MIB, TB = 2**20, 10**12
MEMBERS = 4
FULLNESS = 0.8
COMMITS_COUNTED = 1000
DEFAULT_MEMORY = 256 * MIB

FLUSHED_STREAM = replace(SEQUENTIAL_WRITE, name=f"{SEQUENTIAL_WRITE.name}, a flush every 64M",
                         options=("--fsync=64",))

# Sizes of disks, in TB.
SHAPES = {"4+8+12": [4, 8, 12], "1+8+8+8": [1, 8, 8, 8], "4 x 8": [8] * 4, "32 x 20": [20] * 32}


@dataclass(frozen=True)
class Stack:
    """The default stack, with a folder of its own for its sockets and its state."""

    site: Site
    images: list[Path]
    volume_size: int
    is_encrypted: bool = False
    parity: int = 1

    @property
    def nodes(self) -> str:
        text = "".join(f"[disk d{i}]\npath = {image}\n" for i, image in enumerate(self.images))
        numbers = range(len(self.images))
        if self.is_encrypted:
            text += "".join(f"[crypt c{i}]\non = d{i}\nkey-file = key\n"
                            "pbkdf = pbkdf2\npbkdf-iterations = 1000\n" for i in numbers)
        members = " ".join(f"{'c' if self.is_encrypted else 'd'}{i}" for i in numbers)
        return (f"{text}[log store]\non = {members}\nparity = {self.parity}\nvolume = tank\n"
                f"[pool tank]\non = store/tank\nvolume = db {self.volume_size}\n")

    def serve(self) -> contextlib.AbstractContextManager[Server]:
        return self.site.viola(self.nodes, "tank/db")

    def format(self) -> None:
        self.site.format(self.nodes, "tank/db", self.images)

    def fill(self) -> None:
        self.format()
        with self.serve() as server:
            _write_in_order(server, self.volume_size)

    def disk_counts(self, field: str) -> list[int]:
        return [node["io"][field] for node in self.site.status()["nodes"] if node["type"] == "disk"]


def _write_in_order(server: Server, size: int) -> None:
    fio.once(server, f"--size={size}", "--rw=write", "--bs=1M", "--iodepth=8", "--end_fsync=1")


def _write_at_random(server: Server, size: int, *options: str) -> None:
    """As many writes as the volume has blocks."""
    fio.once(server, f"--size={size}", "--rw=randwrite", "--bs=4k", "--iodepth=32",
             "--randrepeat=0", *options)


@contextlib.contextmanager
def _site(plan: Plan) -> Iterator[Site]:
    with tempfile.TemporaryDirectory(dir=plan.site.scratch) as scratch:
        key = Path(scratch) / "key"
        key.touch(0o600)
        key.write_text("benchmark")
        yield replace(plan.site, scratch=Path(scratch))


@contextlib.contextmanager
def _members(plan: Plan, size: int) -> Iterator[list[Path]]:
    """Every block has been written, as in the plain disk's image."""
    with tempfile.TemporaryDirectory(dir=plan.site.image.parent) as folder:
        images = [Path(folder) / f"{i}.img" for i in range(MEMBERS)]
        for image in images:
            fio.fill(image, size // MIB * MIB)
        yield images


@contextlib.contextmanager
def _stacks(plan: Plan, room: float = 2) -> Iterator[dict[str, Stack]]:
    """With and without encryption. The data members together have `room` times the volume."""
    size = int(room * plan.size / (MEMBERS - 1)) + 32 * MIB
    with contextlib.ExitStack() as cleanup:
        yield {name: Stack(cleanup.enter_context(_site(plan)),
                           cleanup.enter_context(_members(plan, size)), plan.size, is_encrypted)
               for name, is_encrypted in (("default", False), ("encrypted", True))}


def _as_it_is(plan: Plan) -> Callable[[Stack], Contender]:
    return lambda stack: replace(plan, size=stack.volume_size).served_by(stack.serve)


def _disk(plan: Plan) -> Contender:
    return plan.served_by(lambda: plan.site.viola(*plan.site.disk_under_passes(0)))


@contextlib.contextmanager
def _level_0(plan: Plan) -> Iterator[Contender]:
    with _site(plan) as site, _members(plan, plan.size // MEMBERS + 32 * MIB) as images:
        nodes = "".join(f"[disk d{i}]\npath = {image}\n" for i, image in enumerate(images))
        nodes += f"[raid array]\nlevel = 0\non = {' '.join(f'd{i}' for i in range(MEMBERS))}\n"
        site.format(nodes, "array", images)
        with site.viola(nodes, "array") as server:
            _write_in_order(server, plan.size)
        yield plan.served_by(lambda: site.viola(nodes, "array"))


def _compare(plan: Plan, workload: Workload, stacks: dict[str, Stack],
             contender: Callable[[Stack], Contender], least: float,
             level_0: Optional[Contender] = None) -> None:
    """Level 0 shows what it costs merely to spread a request over the members."""
    if plan.only not in workload.name:
        return
    peers = {"disk": _disk(plan)} | ({"level 0": level_0} if level_0 else {})
    samples = plan.alternate(workload, peers | {name: contender(stacks[name]) for name in stacks})
    if level_0:
        report.at_least("level 0 / disk", report.ratio(samples["level 0"], samples["disk"]))
    for name in stacks:
        report.at_least(f"{name} / disk", report.ratio(samples[name], samples["disk"]), least)


def small_writes(plan: Plan) -> None:
    def when_fresh(stack: Stack) -> Contender:
        def measure(workload: Workload) -> Sample:
            stack.format()
            return plan.served_by(stack.serve)(workload)

        return measure

    def after_snapshot(stack: Stack) -> Contender:
        def measure(workload: Workload) -> Sample:
            stack.fill()
            with stack.serve() as server:
                stack.site.control("snapshot", "tank/db@s")
                return fio.on_server(workload, plan.seconds, plan.size, server)

        return measure

    with _stacks(plan, room=3) as stacks:
        for state, contender in (("fresh", when_fresh), ("right after a snapshot", after_snapshot)):
            workload = replace(RANDOM_WRITE, name=f"{RANDOM_WRITE.name}, {state}")
            _compare(plan, workload, stacks, contender, 0.8)


def _age(stack: Stack) -> Stack:
    """Fills a volume of FULLNESS of the log's capacity, and overwrites it twice at random."""
    stack.format()
    with stack.serve():
        capacity = stack.site.node("store")["capacity"]
    stack = replace(stack, volume_size=int(capacity * FULLNESS) // MIB * MIB)
    stack.fill()
    with stack.serve() as server:
        for _ in range(2):
            _write_at_random(server, stack.volume_size, "--norandommap")
    return stack


def steady_state(plan: Plan) -> None:
    with _stacks(plan, room=1.5) as fresh:
        stacks = {name: _age(stack) for name, stack in fresh.items()}
        # Longer runs, since each starts with an empty buffer and a rested cleaner.
        plan = replace(plan, seconds=2 * plan.seconds)
        workload = replace(RANDOM_WRITE, name=f"{RANDOM_WRITE.name}, {FULLNESS:.0%} full")
        _compare(plan, workload, stacks, _as_it_is(plan), 0.4)

        seconds = 2 * plan.seconds
        print(f"\nThe longest wait in {seconds:g} s of that")
        with plan.site.viola(*plan.site.disk_under_passes(0)) as server:
            report.under("disk", fio.longest_wait(workload, seconds, plan.size, server), 0, "ms")
        for name, stack in stacks.items():
            with stack.serve() as server:
                longest = fio.longest_wait(workload, seconds, stack.volume_size, server)
                log = stack.site.node("store")
            raw = (MEMBERS - 1) * stack.images[0].stat().st_size
            report.under(f"{name} ({log['live'] / log['capacity']:.0%} of the capacity, "
                         f"{log['live'] / raw:.0%} of the data members, write amplification "
                         f"{log['write-amplification']:.2f})", longest, 100, "ms")


def _report_flushes(name: str, stack: Stack) -> None:
    """fio writes each block once in a pass, so the first pass has only first writes."""
    stack.format()
    with stack.serve() as server:
        for kind in ("first writes", "overwrites"):
            before = stack.disk_counts("flushes")
            fio.once(server, f"--size={COMMITS_COUNTED * COMMITS.block}", "--rw=randwrite",
                     f"--bs={COMMITS.block}", *COMMITS.options)
            most = max(now - then for now, then in zip(stack.disk_counts("flushes"), before))
            report.under(f"{name}, {kind}", most / COMMITS_COUNTED, 1.1, "flushes")


def commits(plan: Plan) -> None:
    with _stacks(plan) as stacks:
        print("\nFlushes of the busiest member for each flush of a client")
        for name, stack in stacks.items():
            _report_flushes(name, stack)
            stack.fill()
        _compare(plan, COMMITS, stacks, _as_it_is(plan), 0.55)


def sequential_writes(plan: Plan) -> None:
    """A log must flush before it reuses a segment, and level 0 never does. Where the disk has a
    large cache, only the runs in which the client flushes too compare like with like."""
    with _stacks(plan) as stacks, _level_0(plan) as level_0:
        contenders = {"level 0": level_0}
        for name, stack in stacks.items():
            stack.fill()
            contenders[name] = plan.served_by(stack.serve)
        for workload in (SEQUENTIAL_WRITE, FLUSHED_STREAM):
            if plan.only not in workload.name:
                continue
            samples = plan.alternate(workload, contenders)
            for name in stacks:
                ratio = report.ratio(samples[name], samples["level 0"]) * MEMBERS / (MEMBERS - 1)
                report.at_least(f"{name} / its share of level 0", ratio, 0.8)


def _scatter(name: str, stack: Stack) -> None:
    """Under a snapshot the pool moves each block that is overwritten, so both maps scatter."""
    with stack.serve() as server:
        stack.site.control("snapshot", "tank/db@s")
        _write_at_random(server, stack.volume_size)
        stack.site.control("delete", "tank/db@s")
        start = time.monotonic()
        for node in ("tank", "store"):
            stack.site.control("wait", node)
        report.under(f"{name}, background work", time.monotonic() - start, 0, "s")


def reads(plan: Plan) -> None:
    with _stacks(plan, room=3) as stacks:
        for stack in stacks.values():
            stack.fill()
        _compare(plan, RANDOM_READ, stacks, _as_it_is(plan), 0.8)
        with _level_0(plan) as level_0:
            _compare(plan, SEQUENTIAL_READ, stacks, _as_it_is(plan), 0.75, level_0)

        workload = replace(SEQUENTIAL_READ, name=f"{SEQUENTIAL_READ.name}, after random overwrites")
        if plan.only in workload.name:
            print("\nEvery block is overwritten, in random order")
            for name, stack in stacks.items():
                _scatter(name, stack)
            _compare(plan, workload, stacks, _as_it_is(plan), 0.6)


@contextlib.contextmanager
def _sparse_stack(plan: Plan, terabytes: list[int], parity: int) -> Iterator[Stack]:
    """The images are in memory, because ext4 has no files of over 16 TiB."""
    with _site(plan) as site, tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        images = [Path(folder) / f"{i}.img" for i in range(len(terabytes))]
        for image, size in zip(images, terabytes):
            image.touch()
            os.truncate(image, size * TB // MIB * MIB)
        stack = Stack(site, images, sum(terabytes) * TB // 2 // MIB * MIB, parity=parity)
        stack.format()
        yield stack


def capacity(plan: Plan) -> None:
    print("\nThe capacity, as a share of the sum of the disks less the `parity` largest")
    for name, terabytes in SHAPES.items():
        for parity in (1, 2):
            with _sparse_stack(plan, terabytes, parity) as stack, stack.serve():
                share = stack.site.node("store")["capacity"] / sum(sorted(terabytes)[:-parity]) / TB
            report.at_least(f"{name} TB, parity = {parity}", share, 0.85)


def _peak_until_killed(server: Server, size: int, seconds: float) -> int:
    with ThreadPoolExecutor() as pool:
        load = pool.submit(fio.on_server, RANDOM_WRITE, 60 + seconds, size, server)
        time.sleep(seconds)
        peak = server.peak_bytes()
        if load.done():
            load.result()
        os.kill(server.pid, signal.SIGKILL)
    return peak


def _read_a_block(server: Server) -> None:
    client = nbd.NBD()
    client.connect_uri(server.uri)
    client.pread(4096, 0)
    client.shutdown()


def recovery(plan: Plan) -> None:
    print("\n32 sparse members of 20 TB, killed under random writes (worst of the rounds)")
    peak, seconds = 0, 2 * plan.seconds
    with _sparse_stack(plan, SHAPES["32 x 20"], 1) as stack:
        for kind, is_power_cut in (("kill -9", False), ("run-dir lost as well", True)):
            worst = 0.0
            for _ in range(min(plan.rounds, 3)):
                with stack.serve() as server:
                    peak = max(peak, _peak_until_killed(server, stack.volume_size, seconds))
                if is_power_cut:
                    shutil.rmtree(stack.site.scratch / "run")
                start = time.monotonic()
                with stack.serve() as server:
                    _read_a_block(server)
                    worst = max(worst, time.monotonic() - start)
                    peak = max(peak, server.peak_bytes())
            report.under(f"from start to the first read, {kind}", worst, 1, "s")
    report.under("peak resident", peak / MIB, DEFAULT_MEMORY / MIB, "MiB")


SUITES = {
    "default-small": small_writes,
    "default-steady": steady_state,
    "default-commits": commits,
    "default-streams": sequential_writes,
    "default-reads": reads,
    "default-capacity": capacity,
    "default-recovery": recovery,
}
