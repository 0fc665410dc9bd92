"""Arrays whose members are files on one disk, beside what that disk can do."""

import contextlib
import itertools
import json
import os
import shutil
import statistics
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterator

from . import fio, report
from .engine import (RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Contender, Plan)
from .fio import Sample, Workload
from .servers import EXPORT, Server, running

MIB = 2**20
STORE_BYTES = 64 * MIB
WORKLOADS = (RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE)
NEVER_FLUSHED = Workload("One pass of 1M writes, depth 8, never flushed", "write", MIB, 8)
FLUSHED = Workload("One pass of 1M writes, depth 8, a flush every 64M", "write", MIB, 8)

# Members, and how many of them hold data. With four, a write of 1M is a whole stripe.
SHAPES = {"0": (4, 4), "1": (2, 1), "5": (5, 4), "6": (6, 4)}


@dataclass(frozen=True)
class Array:
    plan: Plan
    level: str
    images: list[Path]  # the members, and then any spare

    @property
    def name(self) -> str:
        return f"level{self.level}"

    def nodes(self, keys: str = "", lost: tuple[int, ...] = ()) -> str:
        names, count = [f"d{i}" for i in range(len(self.images))], SHAPES[self.level][0]
        text = "".join(f"[disk d{i}]\npath = {image}{'.lost' if i in lost else ''}\n"
                       for i, image in enumerate(self.images))
        text += f"[raid {self.name}]\nlevel = {self.level}\non = {' '.join(names[:count])}\n"
        return text + "".join(f"spare = {name}\n" for name in names[count:]) + keys

    def serve(
        self, keys: str = "", lost: tuple[int, ...] = ()
    ) -> contextlib.AbstractContextManager[Server]:
        return self.plan.site.viola(self.nodes(keys, lost), self.name)

    def contender(self, keys: str = "", lost: tuple[int, ...] = ()) -> Contender:
        return self.plan.served_by(lambda: self.serve(keys, lost))

    def status(self) -> Any:
        return next(node for node in self.plan.site.status()["nodes"] if node["name"] == self.name)

    def format(self) -> None:
        for image in self.images:
            with image.open("r+b") as file:
                file.write(bytes(4 * MIB))
                file.seek(-MIB, 2)
                file.write(bytes(MIB))
                file.flush()
                os.fsync(file.fileno())
        for folder in ("run", "state"):
            shutil.rmtree(self.plan.site.scratch / folder, ignore_errors=True)
        self.plan.site.write_config(self.nodes(), self.name)
        self.plan.site.control("init")

    def fill(self, server: Server) -> None:
        fio.once(server, f"--size={self.plan.size}", "--rw=write", "--bs=1M", "--iodepth=8",
                 "--end_fsync=1")

    def one_pass(self, keys: str = "", is_new: bool = False, flushes: bool = False) -> Contender:
        def measure(workload: Workload) -> Sample:
            output = self.plan.site.scratch / "pass.json"
            if is_new:
                self.format()
            with self.serve(keys) as server:
                fio.once(server, f"--size={self.plan.size}", "--rw=write", f"--bs={workload.block}",
                         f"--iodepth={workload.depth}", f"--fsync={64 if flushes else 0}",
                         f"--output={output}", "--output-format=json")
            text = output.read_text()
            side = json.loads(text[text.index("{"):])["jobs"][0]["write"]
            return Sample(side["iops"], side["clat_ns"]["percentile"]["99.000000"] / 1000, None)

        return measure


@contextlib.contextmanager
def _filled(plan: Plan, level: str, spares: int = 0) -> Iterator[Array]:
    """Every block of the members has been written, as for the plain disk."""
    count, data = SHAPES[level]
    images = [plan.site.image.with_name(f"level{level}-{i}.img") for i in range(count + spares)]
    array = Array(plan, level, images)
    try:
        for image in images:
            fio.fill(image, plan.size * 65 // 64 // data // MIB * MIB + STORE_BYTES)
        array.format()
        with array.serve() as server:
            array.fill(server)
        yield array
    finally:
        for image in images:
            image.unlink(missing_ok=True)


def _plain(plan: Plan) -> Contender:
    return plan.served_by(lambda: plan.site.viola(*plan.site.disk_under_passes(0)))


def _chosen(plan: Plan, *workloads: Workload) -> list[Workload]:
    return [workload for workload in workloads if plan.only in workload.name]


def stripes(plan: Plan) -> None:
    with _filled(plan, "0") as array:
        for workload in _chosen(plan, *WORKLOADS):
            samples = plan.alternate(workload, {"disk": _plain(plan), "level 0": array.contender()})
            ratio = report.ratio(samples["level 0"], samples["disk"])
            report.at_least("level 0 / disk", ratio, 0.9)


def _quorum(plan: Plan, legs: list[Path]) -> contextlib.AbstractContextManager[Server]:
    """At its fastest: it reads one leg, and does not vote."""
    path = plan.site.scratch / "qemu.sock"
    options = "driver=quorum,vote-threshold=1,read-pattern=fifo" + "".join(
        f",children.{i}.{key}" for i, leg in enumerate(legs)
        for key in ("driver=file", f"filename={leg}", "cache.direct=on", "aio=io_uring"))
    return running(["qemu-nbd", "--cache=none", "--persistent", "-x", EXPORT, "-k", str(path),
                    "--image-opts", options], path)


def mirrors(plan: Plan) -> None:
    legs = [plan.site.image, plan.site.image.with_name("quorum.img")]
    fio.fill(legs[1], plan.size)
    with _filled(plan, "1") as array:
        for workload in _chosen(plan, *WORKLOADS):
            samples = plan.alternate(workload, {
                "quorum": plan.served_by(lambda: _quorum(plan, legs)),
                "level 1": array.contender(),
            })
            ratio = report.ratio(samples["level 1"], samples["quorum"])
            report.at_least("level 1 / quorum", ratio, 1.5)
    legs[1].unlink()


def whole_stripes(plan: Plan) -> None:
    """Redundancy needs flushes, and level 0 does not. Where the disk has a large cache, only the
    runs in which the client flushes too compare like with like."""
    cases = {"new stripes": ("", True, 0.8), "journal = no": ("journal = no", False, 0.8),
             "journalled": ("", False, 0.4)}
    with _filled(plan, "0") as base, _filled(plan, "5") as five, _filled(plan, "6") as six:
        for workload in _chosen(plan, NEVER_FLUSHED, FLUSHED):
            flushes = workload is FLUSHED
            contenders = {"level 0": base.one_pass(flushes=flushes)}
            for array, (case, (keys, is_new, _)) in itertools.product((five, six), cases.items()):
                contenders[f"{array.level}, {case}"] = array.one_pass(keys, is_new, flushes)
            samples = plan.alternate(workload, contenders)
            for array, (case, (_, _, target)) in itertools.product((five, six), cases.items()):
                name, (count, data) = f"{array.level}, {case}", SHAPES[array.level]
                ratio = report.ratio(samples[name], samples["level 0"]) * count / data
                report.at_least(f"level {name} / its share of level 0", ratio, target)


def small_writes(plan: Plan) -> None:
    with _filled(plan, "5") as array:
        samples = plan.alternate(RANDOM_WRITE, {
            "disk": _plain(plan), "journal = no": array.contender("journal = no"),
            "journalled": array.contender(),
        })
    for name, target in (("journal = no", 0.7), ("journalled", 0.35)):
        ratio = 4 * report.ratio(samples[name], samples["disk"])
        report.at_least(f"level 5, {name} / a quarter of the disk", ratio, target)


def _scatter(array: Array, server: Server) -> tuple[float, float]:
    """Writes the same few blocks each time. Gives the rate, and the members' bytes for each one."""
    def written() -> int:
        nodes = array.plan.site.status()["nodes"]
        return sum(node["io"]["bytes-written"] for node in nodes if node["type"] == "disk")

    length = array.plan.size // 256
    before, output = written(), array.plan.site.scratch / "pass.json"
    fio.once(server, f"--size={array.plan.size}", f"--io_size={length}", "--rw=randwrite",
             "--bs=4k", "--iodepth=32", "--end_fsync=1", f"--output={output}",
             "--output-format=json")
    text = output.read_text()
    rate = json.loads(text[text.index("{"):])["jobs"][0]["write"]["iops"]
    return rate, (written() - before) / length


def first_writes(plan: Plan) -> None:
    print("\nScattered 4K writes at depth 32 to a new array, and then to the same blocks")
    for level, keys in (("1", ""), ("5", ""), ("5", "journal = no"), ("6", "")):
        with _filled(plan, level) as array:
            array.format()
            with array.serve(keys) as server:
                first, again = _scatter(array, server), _scatter(array, server)
        name = f"level {level}, {keys}" if keys else f"level {level}"
        print(f"  {name}: {first[0]:.0f}/s, amplified {first[1]:.1f} times; "
              f"then {again[0]:.0f}/s, amplified {again[1]:.1f} times")
        report.at_least(f"{name}, bytes of an overwrite / of a first write",
                        again[1] / first[1], 0.8)


def degraded(plan: Plan) -> None:
    for level, lost in (("5", (0,)), ("6", (0, 1))):
        with _filled(plan, level) as array:
            samples = plan.alternate(SEQUENTIAL_READ, {
                "healthy": array.contender(), "degraded": array.contender(lost=lost)})
        ratio = report.ratio(samples["degraded"], samples["healthy"])
        report.at_least(f"level {level} without {len(lost)} / healthy", ratio, 0.7)


def _copy_rate(array: Array) -> float:
    """Bytes a second, from one member's file to another's."""
    source, target = array.images[0], array.images[-1]
    start = time.monotonic()
    subprocess.run(["qemu-img", "convert", "-n", "-W", "-S", "0", "-t", "none", "-T", "none", "-f",
                    "raw", "-O", "raw", str(source), str(target)], check=True)
    return source.stat().st_size / (time.monotonic() - start)


def _idle_rebuild_rate(array: Array) -> float:
    array.format()
    with array.serve() as server:
        array.fill(server)
        start = time.monotonic()
        array.plan.site.control("fail", array.name, "d0")
        array.plan.site.control("wait", array.name)
        return float(array.status()["rebuilt"]) / (time.monotonic() - start)


def _rebuild_under_readers(array: Array) -> tuple[float, float, float]:
    """Its rate, and what readers keep of theirs on a healthy array, and on a degraded one."""
    plan = array.plan
    array.format()
    with array.serve() as server:
        array.fill(server)
    without = array.contender(lost=(0, len(array.images) - 1))(RANDOM_READ)
    with array.serve() as server:
        plan.site.control("wait", array.name)
        healthy = fio.on_server(RANDOM_READ, plan.seconds, plan.size, server)
        with subprocess.Popen(
            ["fio", "--name=readers", "--ioengine=nbd", f"--uri={server.uri}", "--rw=randread",
             "--bs=4k", "--iodepth=32", f"--size={plan.size}", "--norandommap", "--time_based",
             f"--runtime={int(plan.seconds * 1000) + 1000}ms"], stdout=subprocess.DEVNULL,
        ):
            reads = array.status()["io"]["reads"]
            while array.status()["io"]["reads"] == reads:
                time.sleep(0.02)
            plan.site.control("fail", array.name, "d0")
            before, start = array.status(), time.monotonic()
            time.sleep(plan.seconds)
            after, seconds = array.status(), time.monotonic() - start
    if not after["jobs"]:
        raise RuntimeError("the rebuild ended too soon to be measured; raise --size")
    rate = (after["io"]["reads"] - before["io"]["reads"]) / seconds
    return ((after["rebuilt"] - before["rebuilt"]) / seconds, rate / healthy.iops,
            rate / without.iops)


def rebuilds(plan: Plan) -> None:
    for level in ("1", "5"):
        # A copy moves each byte twice. A rebuild from parity reads all other members.
        moved = (SHAPES[level][1] + 1) / 2
        with _filled(plan, level, spares=1) as array:
            rounds = [(_copy_rate(array), _idle_rebuild_rate(array), *_rebuild_under_readers(array))
                      for _ in range(min(plan.rounds, 3))]
        copy, idle, loaded, of_healthy, of_degraded = (
            float(statistics.median(column)) for column in zip(*rounds))
        print(f"\nRebuilding level {level}, in MiB/s written: a copy {copy / MIB:.0f}, "
              f"idle {idle / MIB:.0f}, under 4K random reads {loaded / MIB:.0f}")
        report.at_least("idle / copy, by bytes read and written", idle * moved / copy, 0.8)
        report.at_least("under load / idle", loaded / idle, 0.1)
        report.at_least("readers / those of the degraded array, with no rebuild", of_degraded, 0.75)
        report.at_least("readers / those of the healthy array", of_healthy)


SUITES = {
    "raid-0": stripes,
    "raid-1": mirrors,
    "raid-stripes": whole_stripes,
    "raid-small": small_writes,
    "raid-first": first_writes,
    "raid-degraded": degraded,
    "raid-rebuild": rebuilds,
}
