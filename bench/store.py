"""The store, through `checksum`: its cost, its bounds, and its recovery."""

import contextlib
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Iterator

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Plan
from .servers import Server, Site

MIB = 2**20
TARGETS = {RANDOM_READ: 0.85, RANDOM_WRITE: 0.7, SEQUENTIAL_READ: 0.85, SEQUENTIAL_WRITE: 0.7}


@contextlib.contextmanager
def _formatted(site: Site, size: int, daemon: str = "") -> Iterator[str]:
    """The sections of a new `checksum` named c, on a sparse image of its own."""
    image = site.image.with_name("checksum.img")
    nodes = f"{daemon}\n[disk d]\npath = {image}\nsize = {size}\n[checksum c]\non = d\n"
    site.write_config(nodes, "c")
    site.control("init")
    try:
        yield nodes
    finally:
        image.unlink()


def _node(site: Site, name: str) -> Any:
    return next(node for node in site.status()["nodes"] if node["name"] == name)


def cost_of_checksums(plan: Plan) -> None:
    site = plan.site
    with _formatted(site, plan.size + plan.size // 16) as nodes:
        with site.viola(nodes, "c") as server:
            fio.once(server, f"--size={plan.size}", "--rw=write", "--bs=1M", "--end_fsync=1")
        for workload, target in TARGETS.items():
            if plan.only not in workload.name:
                continue
            samples = plan.alternate(workload, {
                "disk": plan.served_by(lambda: site.viola(*site.disk_under_passes(0))),
                "checksum": plan.served_by(lambda: site.viola(nodes, "c")),
            })
            ratio = report.ratio(samples["checksum"], samples["disk"])
            report.at_least("checksum / disk", ratio, target)


def tables_beyond_their_cache(plan: Plan) -> None:
    """One block in each row makes a table of 24 MiB for a cache of 2 MiB."""
    site, memory, rows, row_span = plan.site, 8 * MIB, 92000, 64 * 4096
    span = rows * row_span
    with _formatted(site, span + span // 16, daemon=f"memory = {memory}") as nodes:
        with site.viola(nodes, "c") as server:
            fio.once(server, f"--size={span}", f"--io_size={rows * 4096}", "--bs=4k",
                     f"--rw=write:{row_span - 4096}", "--iodepth=32", "--end_fsync=1")
            before = _node(site, "c")
            fio.on_server(RANDOM_READ, plan.seconds, span, server)
            after = _node(site, "c")
            reads = after["store"]["page-reads"] - before["store"]["page-reads"]
            print("\nA table of twelve times its cache, under random reads")
            report.under("page reads per lookup",
                         reads / (after["io"]["reads"] - before["io"]["reads"]), 1, "")
            report.under("peak resident", server.peak_bytes() / MIB, memory / MIB + 32, "MiB")


def _crash_under_load(server: Server, size: int) -> None:
    with ThreadPoolExecutor() as pool:
        load = pool.submit(fio.on_server, RANDOM_WRITE, 60, size, server)
        time.sleep(2)
        os.kill(server.pid, signal.SIGKILL)
        load.exception()


def _seconds_to_serve(site: Site, nodes: str, size: int, is_power_cut: bool) -> float:
    with site.viola(nodes, "c") as server:
        _crash_under_load(server, size)
    if is_power_cut:
        shutil.rmtree(site.scratch / "run")
    start = time.monotonic()
    with site.viola(nodes, "c"):
        seconds = time.monotonic() - start
        if _node(site, "c")["state"] != "ok":
            raise RuntimeError("the node did not recover")
    return seconds


def recovery(plan: Plan) -> None:
    print("\nFrom start to serving, after a crash under random writes (worst of the rounds)")
    for name, size in (("1 GiB", 2**30), ("15 TiB", 15 * 2**40)):
        start = time.monotonic()
        with _formatted(plan.site, size) as nodes:
            report.under(f"{name}, init", time.monotonic() - start, 0, "s")
            for kind, is_power_cut in (("kill -9", False), ("run-dir lost", True)):
                worst = max(_seconds_to_serve(plan.site, nodes, size // 16 * 15, is_power_cut)
                            for _ in range(min(plan.rounds, 3)))
                report.under(f"{name}, {kind}", worst, 1, "s")


def simulator(plan: Plan) -> None:
    site = plan.site
    site.write_config("[disk d]\npath = d.img\nsize = 1G\n[checksum c]\non = d", "c")
    command = [str(site.programs / "viola-sim"), str(site.config), "--seconds", "5"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print("\nThe simulator, on checksum over 1 GiB")
    report.at_least("cycles a second", float(output.splitlines()[-1].split()[0]), 50)


SUITES = {
    "checksum": cost_of_checksums,
    "tables": tables_beyond_their_cache,
    "recovery": recovery,
    "simulator": simulator,
}
