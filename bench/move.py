"""`move`: its speed beside nbdcopy's, and what it costs readers."""

import contextlib
import shutil
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Iterator

from . import fio, report
from .engine import RANDOM_READ, Plan
from .servers import Server

MIB = 2**20


@contextlib.contextmanager
def _destination(plan: Plan) -> Iterator[Path]:
    path = plan.site.image.with_name("destination.img")
    with path.open("wb") as file:
        file.truncate(plan.size)
    try:
        yield path
    finally:
        path.unlink()
        shutil.rmtree(plan.site.scratch / "state", ignore_errors=True)


def _nbdcopy_rate(plan: Plan) -> float:
    """From file to file, as it would be used instead, with the source read from the disk."""
    with _destination(plan) as path:
        subprocess.run(["dd", f"if={plan.site.image}", "iflag=nocache", "count=0", "status=none"],
                       check=True)
        start = time.monotonic()
        subprocess.run(["nbdcopy", "--flush", plan.site.image, path], check=True)
        return plan.size / (time.monotonic() - start)


@contextlib.contextmanager
def _moving(plan: Plan) -> Iterator[tuple[Server, str]]:
    """The move crawls until it is given these sections."""
    with _destination(plan) as path:
        nodes = (f"[disk old]\npath = {plan.site.image}\n[disk new]\npath = {path}\n"
                 "[move m]\non = old new\n")
        plan.site.write_config(nodes, "m")
        plan.site.control("init")
        with plan.site.viola(nodes + "bandwidth = 64K", "m") as server:
            yield server, nodes


def _let_go(plan: Plan, nodes: str) -> float:
    plan.site.write_config(nodes, "m")
    start = time.monotonic()
    plan.site.control("apply")
    return start


def _idle_rate(plan: Plan) -> float:
    with _moving(plan) as (_, nodes):
        start = _let_go(plan, nodes)
        plan.site.control("wait", "m")
        return plan.size / (time.monotonic() - start)


def _under_load(plan: Plan) -> tuple[float, float]:
    """The move's rate, and the part of their rate that readers keep."""
    with _moving(plan) as (server, nodes), ThreadPoolExecutor() as pool:
        alone = fio.on_server(RANDOM_READ, plan.seconds, plan.size, server)
        load = pool.submit(fio.on_server, RANDOM_READ, plan.seconds, plan.size, server)
        while not plan.site.status()["exports"][0]["clients"]:
            time.sleep(0.01)
        start = _let_go(plan, nodes)
        time.sleep(plan.seconds * 0.85)
        move = plan.site.status()["nodes"][-1]
        rate = move["copied"] / (time.monotonic() - start)
        if move["phase"] != "copying":
            raise RuntimeError("the move ended before the load; raise --size")
        return rate, load.result().iops / alone.iops


def speed(plan: Plan) -> None:
    rounds = []
    for number in range(plan.rounds):
        rates = {how: how(plan) for how in (_nbdcopy_rate, _idle_rate)[:: -1 if number % 2 else 1]}
        rounds.append((rates[_nbdcopy_rate], rates[_idle_rate], *_under_load(plan)))
    print("\nMiB/s by round: nbdcopy, an idle move, a move under " + RANDOM_READ.name)
    for peer, idle, loaded, _ in rounds:
        print(f"  {peer / MIB:.0f} {idle / MIB:.0f} {loaded / MIB:.0f}")
    report.at_least("idle / nbdcopy", statistics.median(r[1] / r[0] for r in rounds), 0.8)
    report.at_least("under load / idle", statistics.median(r[2] / r[1] for r in rounds), 0.1)
    report.at_least("readers / readers alone", statistics.median(r[3] for r in rounds), 0.75)


SUITES = {"move": speed}
