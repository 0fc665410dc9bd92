"""`cache` over a child of 5 ms, beside the fast node alone."""

import contextlib
import shutil
from typing import Any, Iterator

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SINGLE_READ, Plan
from .fio import Sample, Workload
from .servers import Server, Site

MIB = 2**20
COMMITS = Workload("4K random write and flush, depth 1", "randwrite", 4096, 1)


def _slow_child(site: Site, size: int) -> str:
    return (f"[disk d]\npath = {site.image.with_name('slow.img')}\nsize = {size}\n"
            "[fault slow]\non = d\nkind = delay\ndelay = 5ms\n")


@contextlib.contextmanager
def _cached(site: Site, size: int, nodes: str) -> Iterator[str]:
    """The sections of a new cache named c."""
    nodes += _slow_child(site, size)
    site.write_config(nodes, "c")
    site.control("init", "--force", "c")
    try:
        yield nodes
    finally:
        site.image.with_name("slow.img").unlink()
        shutil.rmtree(site.scratch / "state", ignore_errors=True)


@contextlib.contextmanager
def _on_fast_node(plan: Plan, size: int, keys: str) -> Iterator[str]:
    """The fast node is written all over, like the image that it is compared with."""
    fast = plan.site.image.with_name("fast.img")
    fio.fill(fast, size)
    try:
        with _cached(plan.site, 4 * size,
                     f"[disk f]\npath = {fast}\n[cache c]\non = slow\nwith = f\n{keys}\n") as nodes:
            yield nodes
    finally:
        fast.unlink()


def _status(site: Site) -> Any:
    return site.status()["nodes"][-1]


def _read_once(server: Server, size: int, *options: str) -> None:
    fio.once(server, f"--size={size}", "--rw=randread", "--iodepth=128", *options)


def write_back(plan: Plan) -> None:
    site = plan.site

    def commits(nodes: str, top: str) -> Sample:
        with site.viola(nodes, top) as server:
            return fio.on_server(COMMITS, plan.seconds, plan.size, server, "--fsync=1")

    with _on_fast_node(plan, plan.size, "mode = write-back\ndestage-after = 1s") as nodes:
        samples = plan.alternate(COMMITS, {
            "fast node": lambda _: commits(*site.disk_under_passes(0)),
            "cache": lambda _: commits(nodes, "c"),
        })
        report.at_least("cache / fast node",
                        report.ratio(samples["cache"], samples["fast node"]), 0.4)
        samples = plan.alternate(RANDOM_WRITE, {
            "fast node": plan.served_by(lambda: site.viola(*site.disk_under_passes(0))),
            "cache": lambda workload: _with_room(plan, nodes, workload),
        })
        report.at_least("cache / fast node", report.ratio(samples["cache"], samples["fast node"]))


def _with_room(plan: Plan, nodes: str, workload: Workload) -> Sample:
    """Within a quarter of the cache, so that it never runs out of room."""
    with plan.site.viola(nodes, "c") as server:
        return fio.on_server(workload, plan.seconds, plan.size // 4, server)


def hits(plan: Plan) -> None:
    site, hot = plan.site, plan.size // 2

    def on_hot_set(workload: Workload, nodes: str, top: str) -> Sample:
        with site.viola(nodes, top) as server:
            sample = fio.on_server(workload, plan.seconds, hot, server)
            if _status(site).get("misses", 0) > sample.iops * plan.seconds / 1000:
                raise RuntimeError("the cache is not warm")
            return sample

    with _on_fast_node(plan, plan.size, "bypass = 0") as nodes:
        with site.viola(nodes, "c") as server:
            fio.once(server, f"--size={hot}", "--rw=write", "--bs=1M", "--iodepth=8")
            _read_once(server, hot, "--bs=64k")
        for workload in (RANDOM_READ, SINGLE_READ):
            samples = plan.alternate(workload, {
                "fast node": lambda work: on_hot_set(work, *site.disk_under_passes(0)),
                "cache hits": lambda work: on_hot_set(work, nodes, "c"),
            })
            report.at_least("cache / fast node",
                            report.ratio(samples["cache hits"], samples["fast node"]), 0.85)


def _scan(site: Site, kind: str, nodes: str, size: int) -> None:
    with site.viola(nodes, "c") as server:
        hot = _status(site)["capacity"] // 2
        for _ in range(2):
            _read_once(server, hot, "--bs=4k")
        for name, options in (("sequential 1M", ["--rw=read", "--bs=1M", "--iodepth=8"]),
                              ("random 16K", ["--bs=16k"])):
            _read_once(server, size, *options)
            before = _status(site)["misses"]
            _read_once(server, hot, "--bs=4k")
            report.under(f"{kind}, {name}", (_status(site)["misses"] - before) * 4096 / hot * 100,
                         10, "%")


def scans(plan: Plan) -> None:
    size = 64 * MIB
    print("\nWhat a scan of four times the cache evicts of a hot set of half of it")
    with _on_fast_node(plan, size, "") as nodes:
        _scan(plan.site, "on a fast node", nodes, 4 * size)
    with _cached(plan.site, 4 * size, f"[cache c]\non = slow\nsize = {size}\n") as nodes:
        _scan(plan.site, "in RAM", nodes, 4 * size)


def vast_fast_node(plan: Plan) -> None:
    site, memory, fast = plan.site, 16 * MIB, plan.site.image.with_name("fast.img")
    nodes = (f"memory = {memory}\n[disk f]\npath = {fast}\nsize = 800G\n"
             "[cache c]\non = slow\nwith = f\nmode = write-back\n")
    with _cached(site, 2**43, nodes) as nodes, site.viola(nodes, "c") as server:
        sample = fio.on_server(RANDOM_WRITE, 3 * plan.seconds, 2**43, server)
        print(f"\nA fast node of 800 GiB over 8 TiB, with memory = 16M: {sample.iops:.0f} "
              f"scattered writes a second, {_status(site)['dirty'] // MIB} MiB dirty")
        report.under("peak resident", server.peak_bytes() / MIB, memory / MIB + 32, "MiB")
    fast.unlink()


SUITES = {"write-back": write_back, "hits": hits, "scans": scans, "vast-cache": vast_fast_node}
