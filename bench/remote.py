"""The `nbd` sink beside nbdkit's nbd plugin, both on a Viola that serves the image."""

from dataclasses import replace

from . import report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Plan
from .servers import EXPORT


def compare_sinks(plan: Plan) -> None:
    site = plan.site
    far = replace(site, scratch=site.scratch / "far")
    far.scratch.mkdir(exist_ok=True)
    with far.viola(*far.disk_under_passes(0)) as storage:
        contenders = {
            "viola": plan.served_by(lambda: site.viola(f"[nbd n]\nuri = {storage.uri}", "n")),
            "nbdkit": plan.served_by(lambda: site.nbdkit(
                "nbd", f"socket={storage.socket}", f"export={EXPORT}")),
        }
        for workload in (RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE):
            if plan.only in workload.name:
                samples = plan.alternate(workload, contenders)
                ratio = report.ratio(samples["viola"], samples["nbdkit"])
                report.at_least("viola / nbdkit's nbd plugin", ratio, 1.5)


SUITES = {"nbd-sink": compare_sinks}
