"""The engine on a plain disk, beside its peers and beside what the machine can do."""

import time
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Callable

from . import fio, report
from .fio import Sample, Workload
from .servers import Server, Site

RANDOM_READ = Workload("4K random read, depth 32", "randread", 4096, 32)
RANDOM_WRITE = Workload("4K random write, depth 32", "randwrite", 4096, 32)
SEQUENTIAL_READ = Workload("1M sequential read, depth 8", "read", 2**20, 8)
SEQUENTIAL_WRITE = Workload("1M sequential write, depth 8", "write", 2**20, 8)
SINGLE_READ = Workload("4K random read, depth 1", "randread", 4096, 1)

# The least ratios to qemu-nbd and to the limit.
TARGETS = {
    RANDOM_READ: (2.0, 0.65),
    RANDOM_WRITE: (2.0, 0.65),
    SEQUENTIAL_READ: (2.0, 0.7),
    SEQUENTIAL_WRITE: (2.0, 0.7),
    SINGLE_READ: (1.0, 0.0),
}

Contender = Callable[[Workload], Sample]


@dataclass(frozen=True)
class Plan:
    site: Site
    size: int
    rounds: int
    seconds: float
    only: str

    def served_by(self, start: Callable[[], AbstractContextManager[Server]]) -> Contender:
        def measure(workload: Workload) -> Sample:
            with start() as server:
                return fio.on_server(workload, self.seconds, self.size, server)

        return measure

    def alternate(
        self, workload: Workload, contenders: dict[str, Contender]
    ) -> dict[str, list[Sample]]:
        """Every other round runs backwards, so that drift favours nobody."""
        samples: dict[str, list[Sample]] = {name: [] for name in contenders}
        for round_number in range(self.rounds):
            for name in list(contenders)[:: -1 if round_number % 2 else 1]:
                samples[name].append(contenders[name](workload))
        report.print_samples(workload, samples)
        return samples


def compare_with_peers(plan: Plan) -> None:
    site = plan.site
    contenders = {
        "raw io_uring": lambda workload: fio.on_file(workload, plan.seconds, plan.size, site.image),
        "viola": plan.served_by(lambda: site.viola(*site.disk_under_passes(0))),
        "qemu-nbd": plan.served_by(site.qemu_nbd),
        "viola null": plan.served_by(lambda: site.viola(f"[null n]\nsize = {plan.size}", "n")),
        "nbdkit null": plan.served_by(lambda: site.nbdkit("null", str(plan.size))),
        "nbdkit file": plan.served_by(lambda: site.nbdkit("file", str(site.image), "cache=none")),
    }
    print("nbdkit's file plugin goes through the page cache, even with cache=none.")
    for workload, (against_qemu, against_limit) in TARGETS.items():
        if plan.only not in workload.name:
            continue
        samples = plan.alternate(workload, contenders)
        fastest_null = max("viola null", "nbdkit null", key=lambda n: fio.median(samples[n]).iops)
        limit = min("raw io_uring", fastest_null, key=lambda n: fio.median(samples[n]).iops)
        ours = samples["viola"]
        report.at_least("viola / qemu-nbd", report.ratio(ours, samples["qemu-nbd"]), against_qemu)
        report.at_least("viola / nbdkit file", report.ratio(ours, samples["nbdkit file"]))
        report.at_least(
            f"viola / the limit ({limit})", report.ratio(ours, samples[limit]), against_limit
        )


def cost_of_layers(plan: Plan) -> None:
    site = plan.site
    samples = plan.alternate(RANDOM_READ, {
        "viola": plan.served_by(lambda: site.viola(*site.disk_under_passes(0))),
        "viola, 8 x pass": plan.served_by(lambda: site.viola(*site.disk_under_passes(8))),
    })
    report.at_least(
        "eight layers / none", report.ratio(samples["viola, 8 x pass"], samples["viola"]), 0.95
    )


def cost_of_idling(plan: Plan) -> None:
    seconds = 5 * plan.seconds
    with plan.site.viola(*plan.site.disk_under_passes(0)) as server:
        fio.on_server(SEQUENTIAL_READ, plan.seconds, plan.size, server)
        time.sleep(2)
        before = server.cpu_seconds()
        time.sleep(seconds)
        print(f"\nIdle for {seconds:g} s, after load")
        report.under("CPU", (server.cpu_seconds() - before) / seconds * 100, 0.1, "% of a core")
        report.under("resident", server.resident_bytes() / 2**20, 30, "MiB")


SUITES = {"peers": compare_with_peers, "layers": cost_of_layers, "idle": cost_of_idling}
