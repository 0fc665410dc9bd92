"""What watching the daemon costs."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from . import fio, report
from .engine import RANDOM_READ, Plan

VOLUMES = 1000


def cost_of_statistics(plan: Plan) -> None:
    """One daemon serves all runs, which are short and many, since the effect is below the noise."""
    site = plan.site
    for title, (nodes, top) in (("a disk", site.disk_under_passes(0)),
                                ("four layers on a disk", site.disk_under_passes(4))):
        samples: dict[str, list[fio.Sample]] = {"yes": [], "no": []}
        with site.viola(nodes, top) as server:
            for index in range(8 * plan.rounds):
                for setting in list(samples)[::-1 if index % 2 else 1]:
                    site.write_config(f"statistics = {setting}\n{nodes}", top)
                    site.control("apply")
                    samples[setting].append(
                        fio.on_server(RANDOM_READ, plan.seconds / 4, plan.size, server))
        report.under(f"the cost of statistics in random reads from {title}",
                     100 * (1 - report.ratio(samples["yes"], samples["no"])), 2, "%")


def time_of_status(plan: Plan) -> None:
    site = plan.site
    image = site.image.with_name("volumes.img")
    nodes = f"[disk d]\npath = {image}\nsize = {plan.size}\n[pool p]\non = d\n"
    nodes += "".join(f"volume = v{index} 1G\n" for index in range(VOLUMES))
    nodes += "".join(f"[export v{index}]\non = p/v{index}\n" for index in range(1, VOLUMES))
    site.write_config(nodes, "p/v0")
    site.control("init")
    with site.viola(nodes, "p/v0") as server, ThreadPoolExecutor() as pool:
        fio.once(server, "--rw=write", "--bs=1M", "--size=32M")
        load = pool.submit(fio.on_server, RANDOM_READ, 3 * plan.seconds, 32 * 2**20, server)
        time.sleep(0.5)
        times = []
        while not load.done():
            start = time.monotonic()
            subprocess.run([site.programs / "violactl", "-c", site.config, "status"], check=True,
                           stdout=subprocess.DEVNULL)
            times.append(time.monotonic() - start)
        load.result()
    image.unlink()
    report.under(f"the slowest of {len(times)} times `status`, with {VOLUMES} exported volumes "
                 "under load", 1000 * max(times), 200, "ms")


SUITES = {"statistics": cost_of_statistics, "status": time_of_status}
