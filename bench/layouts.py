"""The layouts that `violactl plan` chooses from, on the simulator's modelled disks.

The figures depend on no clock, so one round is enough.
"""

import json
import random
import subprocess
from typing import Iterable

from .engine import Plan

KIB, MIB = 2**10, 2**20
DISKS = 4
VOLUME = 2**40
REQUESTS = 1000
STREAM = 128 * MIB
TABLE = 32 * MIB
CACHED = "level 10 cached"

Trace = list[tuple[str, int, int]]


def _config(layout: str) -> str:
    text = "".join(f"[disk d{i}]\npath = d{i}\nsize = 1T\n" for i in range(DISKS))
    if layout == "default":
        text += f"[log store]\non = {' '.join(f'd{i}' for i in range(DISKS))}\nvolume = tank\n"
    else:
        text += "".join(f"[checksum c{i}]\non = d{i}\n" for i in range(DISKS))
        text += (f"[raid store]\non = {' '.join(f'c{i}' for i in range(DISKS))}\n"
                 f"level = {layout.split()[1]}\n")
    top = {"default": "store/tank", CACHED: "cache"}.get(layout, "store")
    if layout == CACHED:
        text += ("[disk fast]\npath = fast\nsize = 1G\n"
                 "[cache cache]\non = store\nwith = fast\nmode = write-back\n")
    return f"{text}[pool tank]\non = {top}\nvolume = v {VOLUME}\n[export v]\non = tank/v\n"


def _flushed(requests: Iterable[tuple[str, int, int]]) -> Trace:
    return [*requests, ("sync", 0, 0)]


def _stream(kind: str, size: int) -> Trace:
    return _flushed((kind, offset, MIB) for offset in range(0, size, MIB))


def _scattered(kind: str, size: int, block: int = 8 * KIB) -> Trace:
    offsets = random.Random(1).sample(range(0, size, block), REQUESTS)
    return _flushed((kind, offset, block) for offset in offsets)


def _workloads() -> dict[str, tuple[Trace, Trace, int]]:
    """Each has the requests that prepare it, those that are measured, and their depth."""
    table, updates = _stream("write", TABLE), _scattered("write", TABLE)
    commits = [request for write in updates[:200] for request in _flushed([write])]
    return {
        "sequential writes": ([], _stream("write", STREAM), 8),
        "sequential reads": (_stream("write", STREAM), _stream("read", STREAM), 8),
        "8K random first writes": ([], _scattered("write", VOLUME), 32),
        "8K random overwrites": (table, updates, 32),
        "8K overwrite and flush": (table, commits, 1),
        "8K random reads": (table, _scattered("read", TABLE), 32),
        "sequential reads right after overwrites": (table + updates, _stream("read", TABLE), 8),
    }


def _seconds(plan: Plan, model: str, trace: Trace, depth: int) -> float:
    if not trace:
        return 0
    text = "".join(f"v {kind} {offset} {length}\n" for kind, offset, length in trace)
    command = [str(plan.site.programs / "viola-sim"), str(plan.site.config), "--trace", "-",
               "--disk", model, "--depth", str(depth), "--json"]
    if "[cache" in plan.site.config.read_text():
        command += ["--disk", "fast=nvme"]
    result = subprocess.run(command, input=f"fio version 2 iolog\n{text}", check=True,
                            capture_output=True, text=True)
    return float(json.loads(result.stdout)["seconds"])


def compare(plan: Plan) -> None:
    layouts = ("default", "level 5", "level 10", CACHED)
    for model in ("hdd", "ssd"):
        title = f"{DISKS} modelled disks ({model}), MiB/s"
        print(f"\n{title:<44}" + "".join(f"{layout:>17}" for layout in layouts))
        for name, (before, measured, depth) in _workloads().items():
            if plan.only not in name:
                continue
            rates = []
            for layout in layouts:
                plan.site.config.write_text(_config(layout))
                seconds = (_seconds(plan, model, before + measured, depth)
                           - _seconds(plan, model, before, depth))
                rates.append(sum(length for _, _, length in measured) / MIB / seconds)
            print(f"  {name:<42}" + "".join(f"{rate:>17.2f}" for rate in rates), flush=True)


SUITES = {"layouts": compare}
