"""This build beside an earlier one, on the same stacks and in the same run."""

import contextlib
import shutil
from pathlib import Path
from typing import Iterator

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Contender, Plan
from .fio import Workload
from .servers import Server, Site

COMMITS = Workload("8K write and flush, depth 1", "randwrite", 8192, 1, ("--fsync=1",))
WORKLOADS = [RANDOM_READ, SEQUENTIAL_READ, SEQUENTIAL_WRITE, RANDOM_WRITE, COMMITS]

# The number of disks, the sections above them, the exported node, and the least ratio.
STACKS = {
    "disk": (1, "", "d0", 0.95),
    "pool": (1, "[pool p]\non = d0\nvolume = v {size}", "p/v", 0.95),
    "log": (3, "[log l]\non = d0 d1 d2\nvolume = v {size}", "l/v", 0.95),
    "mirror": (2, "[raid r]\nlevel = 1\non = d0 d1", "r", 0),
}


@contextlib.contextmanager
def _serving(plan: Plan, programs: Path, name: str, stack: str) -> Iterator[Server]:
    """Each build has images of its own, whose every block has been written."""
    count, sections, top, _ = STACKS[stack]
    site = Site(programs, plan.site.scratch / name, plan.site.image.with_name(name))
    nodes = sections.format(size=plan.size) + "\n"
    with contextlib.ExitStack() as cleanup:
        for folder in (site.scratch, site.image):
            folder.mkdir()
            cleanup.callback(shutil.rmtree, folder)
        for index in range(count):
            fio.fill(site.image / f"d{index}", plan.size * 5 // 4, "--zero_buffers")
            nodes += f"[disk d{index}]\npath = {site.image}/d{index}\n"
        site.write_config(nodes, top)
        site.control("init")
        server = cleanup.enter_context(site.viola(nodes, top))
        fio.once(server, f"--size={plan.size}", "--rw=write", "--bs=1M", "--end_fsync=1")
        yield server


def _contender(plan: Plan, server: Server) -> Contender:
    return lambda workload: fio.on_server(workload, plan.seconds, plan.size, server)


def compare(plan: Plan, baseline: Path) -> None:
    for stack, (_, _, _, least) in STACKS.items():
        workloads = [each for each in WORKLOADS if plan.only in f"{stack}: {each.name}"]
        if not workloads:
            continue
        print(f"\n== {stack}")
        with _serving(plan, plan.site.programs, "now", stack) as now, \
                _serving(plan, baseline, "before", stack) as before:
            contenders = {"this build": _contender(plan, now), "baseline": _contender(plan, before)}
            for workload in workloads:
                samples = plan.alternate(workload, contenders)
                report.at_least(f"{stack}, this build / baseline", report.ratio(*samples.values()),
                                least)
