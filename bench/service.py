"""How long a busy client waits for a change, and what a kernel device costs."""

import contextlib
import os
import signal
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Callable, Iterator

from . import fio, report
from .engine import TARGETS, Contender, Plan
from .fio import Sample, Workload

BUSY = Workload("4K random reads and writes, depth 32", "randrw", 4096, 32)


def _longest_wait(plan: Plan, disturb: Callable[[int], None]) -> float:
    """In milliseconds, with two disturbances in the run."""
    site = plan.site
    with site.viola(*site.disk_under_passes(0)) as server, ThreadPoolExecutor() as pool:
        run = pool.submit(fio.longest_wait, BUSY, max(plan.seconds, 2), plan.size, server)
        for step in (1, 0):
            time.sleep(0.7)
            disturb(step)
        return run.result()


def pauses(plan: Plan) -> None:
    site = plan.site

    def apply(passes: int) -> None:
        site.write_config(*site.disk_under_passes(passes))
        site.control("apply")

    cases: list[tuple[str, Callable[[int], None], float]] = [
        ("nothing", lambda step: None, 0),
        ("apply", apply, 50),
        ("restart", lambda step: site.control("restart"), 500),
    ]
    print(f"\nThe longest wait of a client ({BUSY.name})")
    for name, disturb, target in cases:
        waits = [_longest_wait(plan, disturb) for _ in range(plan.rounds)]
        label = f"{name} (median of rounds {statistics.median(waits):.1f}), worst"
        report.under(label, max(waits), target, "ms")


def _output(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


@contextlib.contextmanager
def _made(make: list[str], undo: list[str], path: str) -> Iterator[Path]:
    _output(*make)
    try:
        yield Path(path)
    finally:
        _output(*undo)


def _wait_through_crash(plan: Plan, sections: tuple[str, str, str]) -> float:
    """In seconds: the longest on a busy device, with a `kill -9` and a new start."""
    with ThreadPoolExecutor() as pool, plan.site.viola(*sections) as server:
        device = Path(plan.site.status()["exports"][0]["device"])
        counters = Path(f"/sys/block/{device.name}/stat")

        def writes() -> str:
            return counters.read_text().split()[4]

        before = writes()
        run = pool.submit(fio.longest_wait, BUSY, max(plan.seconds, 3), plan.size, device)
        while writes() == before and not run.done():
            time.sleep(0.05)
        os.kill(server.pid, signal.SIGKILL)
        os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOWAIT)
        with plan.site.viola(*sections):
            return run.result() / 1000


def compare_with_kernel(plan: Plan) -> None:
    """Each contender maps the same loop device one to one."""
    site, name = plan.site, f"viola-bench-{os.getpid()}"
    _output("modprobe", "-a", "nbd", "loop", "raid0", "dm-mod")
    loop = _output("losetup", "--find", "--show", "--direct-io=on", str(site.image))
    md = next(f"/dev/md{n}" for n in range(100, 512) if not Path(f"/sys/block/md{n}").exists())
    sections = (f"[disk d]\npath = {loop}", "d", "device = auto")

    @contextlib.contextmanager
    def viola() -> Iterator[Path]:
        with site.viola(*sections):
            yield Path(site.status()["exports"][0]["device"])

    def on(device: Callable[[], contextlib.AbstractContextManager[Path]]) -> Contender:
        def measure(workload: Workload) -> Sample:
            with device() as path:
                return fio.on_file(workload, plan.seconds, plan.size, path)

        return measure

    table = f"0 {plan.size // 512} linear {loop} 0"
    contenders = {
        "raw device": on(lambda: contextlib.nullcontext(Path(loop))),
        "viola": on(viola),
        "md": on(lambda: _made(["mdadm", "--build", md, "-l0", "-n1", "--force", loop],
                               ["mdadm", "--stop", md], md)),
        "dm": on(lambda: _made(["dmsetup", "create", "--verifyudev", name, "--table", table],
                               ["dmsetup", "remove", "--verifyudev", "--retry", name],
                               f"/dev/mapper/{name}")),
    }
    try:
        for workload in TARGETS:
            if plan.only in workload.name:
                samples = plan.alternate(workload, contenders)
                for peer in ("raw device", "md", "dm"):
                    ratio = report.ratio(samples["viola"], samples[peer])
                    report.at_least(f"viola / {peer}", ratio)
        print(f"\nThe longest wait on the device ({BUSY.name})")
        waits = [_wait_through_crash(plan, sections) for _ in range(plan.rounds)]
        report.under("kill -9 and a new start, worst", max(waits), 10, "s")
    finally:
        _output("losetup", "--detach", loop)


SUITES = {"pauses": pauses}
