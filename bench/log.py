"""A log with `parity = 1`, beside arrays on the same kind of members, and over slow servers."""

import contextlib
import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Iterator

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Contender, Plan
from .fio import Sample, Workload
from .servers import Server

MIB = 2**20
MEMBERS = 5
FULLNESS = 0.7
SERVER_RATE = "20M"


@dataclass(frozen=True)
class Stack:
    """A log or an array, on members whose every block has been written."""

    plan: Plan
    images: list[Path]
    section: str
    top: str

    @property
    def nodes(self) -> str:
        disks = "".join(f"[disk d{i}]\npath = {image}\n" for i, image in enumerate(self.images))
        return f"{disks}{self.section}\non = {' '.join(f'd{i}' for i in range(MEMBERS))}\n"

    def serve(self) -> contextlib.AbstractContextManager[Server]:
        return self.plan.site.viola(self.nodes, self.top)

    def contender(self) -> Contender:
        return self.plan.served_by(self.serve)

    def format(self) -> None:
        self.plan.site.format(self.nodes, self.top, self.images)

    def fill(self) -> "Stack":
        self.format()
        with self.serve() as server:
            fio.once(server, f"--size={self.plan.size}", "--rw=write", "--bs=1M", "--iodepth=8")
        return self

    def when_new(self, workload: Workload) -> Sample:
        self.format()
        return self.contender()(workload)


@contextlib.contextmanager
def _members(plan: Plan, name: str) -> Iterator[list[Path]]:
    """So large that the data fills a little less than FULLNESS of a log on them."""
    images = [plan.site.image.with_name(f"{name}-{i}.img") for i in range(MEMBERS)]
    size = int(plan.size / FULLNESS / (MEMBERS - 1) / 0.78) // MIB * MIB + 16 * MIB
    try:
        for image in images:
            fio.fill(image, size)
        yield images
    finally:
        for image in images:
            image.unlink(missing_ok=True)


def _log(plan: Plan, images: list[Path]) -> Stack:
    return Stack(plan, images, f"[log log]\nparity = 1\nvolume = v {2 * plan.size}", "log/v")


def _raid(plan: Plan, images: list[Path], keys: str) -> Stack:
    return Stack(plan, images, f"[raid array]\n{keys}", "array")


def _status(plan: Plan) -> Any:
    return next(node for node in plan.site.status()["nodes"] if node["name"] == "log")


def _arrays_of_level_5(plan: Plan, images: list[Path]) -> dict[str, Contender]:
    array = _raid(plan, images, "level = 5").fill()
    return {"level 5": array.contender(),
            "5, journal = no": _raid(plan, images, "level = 5\njournal = no").contender()}


def _report_small_writes(samples: dict[str, list[Sample]], target: float) -> None:
    report.at_least("log / level 5", report.ratio(samples["log"], samples["level 5"]), target)
    report.at_least("log / level 5 without its journal",
                    report.ratio(samples["log"], samples["5, journal = no"]))


def small_writes(plan: Plan) -> None:
    with _members(plan, "raid") as theirs, _members(plan, "log") as ours:
        contenders = _arrays_of_level_5(plan, theirs) | {"log": _log(plan, ours).when_new}
        _report_small_writes(plan.alternate(RANDOM_WRITE, contenders), 3)


def steady_state(plan: Plan) -> None:
    with _members(plan, "raid") as theirs, _members(plan, "log") as ours:
        _log(plan, ours).format()
        with _log(plan, ours).serve():
            plan = replace(plan, size=int(_status(plan)["capacity"] * FULLNESS) // MIB * MIB)
        log = _log(plan, ours).fill()
        with log.serve() as server:
            for _ in range(2):
                fio.once(server, f"--size={plan.size}", "--rw=randwrite", "--bs=4k",
                         "--iodepth=32", "--norandommap", "--randrepeat=0")
        with log.serve() as server:
            longest = fio.longest_wait(RANDOM_WRITE, 2 * plan.seconds, plan.size, server)
            status = _status(plan)
        print(f"\nThe log is {status['live'] / status['capacity']:.0%} full, and overwritten twice."
              f" Write amplification {status['write-amplification']:.2f}, "
              f"longest wait {longest:.0f} ms")
        contenders = _arrays_of_level_5(plan, theirs) | {"log": log.contender()}
        _report_small_writes(plan.alternate(RANDOM_WRITE, contenders), 1.5)


def streams(plan: Plan) -> None:
    with _members(plan, "raid") as theirs, _members(plan, "log") as ours:
        contenders = {"level 0": _raid(plan, theirs, "level = 0").fill().contender(),
                      "log": _log(plan, ours).fill().contender()}
        if plan.only in SEQUENTIAL_WRITE.name:
            samples = plan.alternate(SEQUENTIAL_WRITE, contenders)
            ratio = report.ratio(samples["log"], samples["level 0"]) * MEMBERS / (MEMBERS - 1)
            report.at_least("log / its share of level 0", ratio, 0.8)
        if plan.only in SEQUENTIAL_READ.name:
            samples = plan.alternate(SEQUENTIAL_READ, contenders)
            report.at_least("log / level 0", report.ratio(samples["log"], samples["level 0"]))


def reads(plan: Plan) -> None:
    with _members(plan, "log") as ours:
        samples = plan.alternate(RANDOM_READ, {
            "disk": plan.served_by(lambda: plan.site.viola(*plan.site.disk_under_passes(0))),
            "log": _log(plan, ours).fill().contender()})
    report.at_least("log / disk", report.ratio(samples["log"], samples["disk"]), 0.8)


def _over_servers(plan: Plan, count: int, workload: Workload) -> Sample:
    """Each server is a daemon of its own. The run is long beside what the log's buffer hides."""
    with contextlib.ExitStack() as stack:
        nodes, images = "memory = 512M\n", []
        for i in range(count):
            site = replace(plan.site, scratch=plan.site.scratch / f"server{i}")
            site.scratch.mkdir()
            stack.callback(shutil.rmtree, site.scratch)
            images.append(plan.site.image.with_name(f"server{i}.img"))
            with images[-1].open("wb") as file:
                file.truncate(1024 * MIB)
            stack.callback(images[-1].unlink)
            server = stack.enter_context(site.viola(
                f"[disk d]\npath = {images[-1]}\n[limit slow]\non = d\nbandwidth = {SERVER_RATE}",
                "slow"))
            nodes += f"[nbd s{i}]\nuri = {server.uri}\n"
        nodes += (f"[log log]\non = {' '.join(f's{i}' for i in range(count))}\n"
                  f"volume = v {plan.size}\n")
        plan.site.format(nodes, "log/v", [])
        with plan.site.viola(nodes, "log/v") as server:
            while _status(plan)["state"] != "ok":
                time.sleep(0.05)
            fio.once(server, "--size=16M", "--rw=write", "--bs=1M", "--iodepth=8")
            sample = fio.on_server(workload, 2 * plan.seconds, plan.size, server)
    return sample


def servers(plan: Plan) -> None:
    def over(count: int) -> Contender:
        return lambda workload: _over_servers(plan, count, workload)

    samples = replace(plan, rounds=min(plan.rounds, 3)).alternate(
        replace(SEQUENTIAL_WRITE, name=f"{SEQUENTIAL_WRITE.name}, servers of {SERVER_RATE}iB/s"),
        {f"{count} servers": over(count) for count in (2, 4, 8)})
    for count in (4, 8):
        ratio = report.ratio(samples[f"{count} servers"], samples["2 servers"]) / (count - 1)
        report.at_least(f"{count} servers / 2, for each data member", ratio, 0.85)


SUITES = {
    "log-small": small_writes,
    "log-steady": steady_state,
    "log-streams": streams,
    "log-reads": reads,
    "log-servers": servers,
}
