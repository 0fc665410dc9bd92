"""The `rbd` sink beside qemu-nbd, on one image of a Ceph that runs on this machine."""

import contextlib
import socket
import subprocess
import time
import uuid
from pathlib import Path
from typing import Iterator

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, SINGLE_READ, Plan
from .servers import EXPORT, Server, running

TARGET = 1.0
IMAGE = "disks/bench"
LARGEST_SIZE = 512 * 2**20  # the OSD keeps it in memory
CONFIG = """
[global]
fsid = {fsid}
mon host = {monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
run dir = {folder}
crash dir = {folder}
admin socket =
log file =
mon cluster log file =
mon data = {folder}/mon
mon data avail crit = 0
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = 8G
osd pool default size = 1
osd crush chooseleaf type = 0
"""


@contextlib.contextmanager
def _ceph(folder: Path, size: int) -> Iterator[Path]:
    config, monmap, fsid = folder / "ceph.conf", str(folder / "monmap"), str(uuid.uuid4())
    with socket.create_server(("127.0.0.1", 0)) as probe:
        monitor = f"[v2:127.0.0.1:{probe.getsockname()[1]}]"
    (folder / "osd").mkdir(parents=True)
    config.write_text(CONFIG.format(fsid=fsid, monitor=monitor, folder=folder))

    def run(program: str, *arguments: str) -> None:
        subprocess.run([program, "-c", str(config), *arguments], check=True, capture_output=True,
                       timeout=120)

    with contextlib.ExitStack() as daemons:
        def launch(program: str, name: str) -> None:
            daemons.callback(daemons.enter_context(subprocess.Popen(
                [program, "-c", str(config), "-f", "-i", name],
                stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)).kill)

        run("monmaptool", "--create", "--addv", "a", monitor, "--fsid", fsid, monmap)
        run("ceph-mon", "-i", "a", "--mkfs", "--monmap", monmap)
        launch("ceph-mon", "a")
        run("ceph", "osd", "create")
        run("ceph-osd", "-i", "0", "--mkfs", "--no-mon-config")
        launch("ceph-osd", "0")
        run("ceph", "osd", "pool", "create", IMAGE.partition("/")[0], "8")
        run("rbd", "create", "--size", f"{size}B", IMAGE)
        yield config


def compare_on_ceph(plan: Plan) -> None:
    site, path = plan.site, plan.site.scratch / "qemu.sock"
    plan = Plan(site, min(plan.size, LARGEST_SIZE), plan.rounds, plan.seconds, plan.only)
    print("\nOn Ceph, with one OSD in memory and librbd's cache off for both.")
    with _ceph(site.scratch / "ceph", plan.size) as config:
        section = f"[rbd far]\nimage = {IMAGE}\nconfig = {config}\n"

        @contextlib.contextmanager
        def viola() -> Iterator[Server]:
            with site.viola(section, "far") as server:
                while (node := site.status()["nodes"][0])["state"] != "ok":
                    if node["state"] == "failed":
                        raise RuntimeError(f"the image does not open: {node}")
                    time.sleep(0.05)
                yield server

        qemu = ["qemu-nbd", "--format=raw", "--cache=none", "--persistent", "-x", EXPORT,
                "-k", str(path), f"rbd:{IMAGE}:conf={config}"]
        contenders = {"viola": plan.served_by(viola),
                      "qemu-nbd": plan.served_by(lambda: running(qemu, path))}
        with viola() as server:
            fio.once(server, "--rw=write", "--bs=1M", "--iodepth=8", f"--size={plan.size}")
        # Small writes last: they leave the OSD's objects in splinters, which slows all else.
        for workload in SEQUENTIAL_READ, SEQUENTIAL_WRITE, RANDOM_READ, SINGLE_READ, RANDOM_WRITE:
            if plan.only in workload.name:
                samples = plan.alternate(workload, contenders)
                report.at_least("viola / qemu-nbd",
                                report.ratio(samples["viola"], samples["qemu-nbd"]), TARGET)


SUITES = {"rbd": compare_on_ceph}
