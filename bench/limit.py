"""`limit`: how well it holds a rate, and a share beside a flood."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SINGLE_READ, Plan
from .fio import Workload
from .servers import EXPORT, Server

MIB = 2**20


class _Neighbour(Server):
    @property
    def uri(self) -> str:
        return super().uri.replace(f"///{EXPORT}", "///flood")


def _cost(key: str, workload: Workload) -> int:
    return workload.block if "bandwidth" in key else 1


def rates(plan: Plan) -> None:
    print("\nHow far a flood ends up from its limit (median of the rounds)")
    for key, rate, workload in (("iops", 500, RANDOM_READ), ("write-iops", 10000, RANDOM_WRITE),
                                ("bandwidth", 100 * MIB, SEQUENTIAL_READ)):
        disk, name = plan.site.disk_under_passes(0)
        with plan.site.viola(f"{disk}[limit l]\non = {name}\n{key} = {rate}", "l") as server:
            iops = statistics.median(fio.on_server(workload, plan.seconds, plan.size, server).iops
                                     for _ in range(plan.rounds))
        report.under(f"{key} = {rate}, {workload.name}",
                     abs(iops * _cost(key, workload) / rate - 1) * 100, 3, "%")


def _beside(plan: Plan, server: Server, own: Workload, flood: Workload) -> float:
    """The flood begins earlier and ends later."""
    with ThreadPoolExecutor() as pool:
        load = pool.submit(fio.on_server, flood, plan.seconds + 0.5, plan.size // 2,
                           _Neighbour(server.pid, server.socket))
        time.sleep(0.2)
        iops = fio.on_server(own, plan.seconds, plan.size // 2, server).iops
        load.result()
    return iops


def shares(plan: Plan) -> None:
    print("\nHow far a volume ends up from its share, beside a flood (median of the rounds)")
    for key, rate, weight, own, flood in (
        ("iops", 4000, 3, SINGLE_READ, replace(RANDOM_READ, depth=128)),
        ("iops", 20000, 1, replace(RANDOM_WRITE, depth=8), replace(RANDOM_READ, depth=128)),
        ("bandwidth", 40 * MIB, 1, replace(RANDOM_READ, depth=4), SEQUENTIAL_READ),
    ):
        nodes, name = plan.site.disk_under_passes(0)
        for index, (limit, its_weight) in enumerate((("own", weight), ("flood", 1))):
            nodes += (f"[slice half{index}]\non = {name}\nsize = {plan.size // 2}\n"
                      f"offset = {index * plan.size // 2}\n[limit {limit}]\non = half{index}\n"
                      f"group = g\n{key} = {rate}\nweight = {its_weight}\n")
        with plan.site.viola(nodes + "[export flood]\non = flood", "own") as server:
            iops = statistics.median(_beside(plan, server, own, flood) for _ in range(plan.rounds))
        share = rate * weight / (weight + 1)
        report.under(f"{key} = {rate}, {weight}:1, 4K at depth {own.depth} beside "
                     f"{flood.block // 1024}K at depth {flood.depth}",
                     abs(iops * _cost(key, own) / share - 1) * 100, 10, "%")


SUITES = {"limit": rates, "shares": shares}
