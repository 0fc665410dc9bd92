"""Mixed workloads against the raw file, and the deep stack against the nearest that qemu builds."""

import contextlib
import subprocess
from pathlib import Path
from typing import Callable, ContextManager, Iterator

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Contender, Plan
from .fio import Workload
from .servers import EXPORT, Server, running

MAIL = Workload("a mail server: 4K to 64K at random, half writes, a flush after 8, depth 16",
                "randrw", 13517, 16, ("--fsync=8",), "4k/50:8k/20:16k/20:64k/10")
STREAMS = Workload("streaming: 1M in order, a quarter writes, depth 8", "rw", 2**20, 8,
                   ("--rwmixread=75",))


def mixes(plan: Plan) -> None:
    site = plan.site
    contenders: dict[str, Contender] = {
        "raw io_uring": lambda workload: fio.on_file(workload, plan.seconds, plan.size, site.image),
        "viola": plan.served_by(lambda: site.viola(*site.disk_under_passes(0))),
    }
    for workload in MAIL, STREAMS:
        samples = plan.alternate(workload, contenders)
        report.at_least("viola / the raw file",
                        report.ratio(samples["viola"], samples["raw io_uring"]), 0.9)


def _deep_nodes(folder: Path, size: int, key: Path) -> str:
    members = "".join(f"[disk d{n}]\npath = {folder}/d{n}.img\nsize = {size}\n"
                      f"[checksum c{n}]\non = d{n}\n" for n in range(4))
    return (f"{members}[raid md]\non = c0 c1 c2 c3\nlevel = 6\n"
            f"[disk fast]\npath = {folder}/fast.img\nsize = {size // 4}\n"
            "[cache hot]\non = md\nwith = fast\nmode = write-back\n"
            f"[crypt secret]\non = hot\nkey-file = {key}\npbkdf = pbkdf2\npbkdf-iterations = 1000\n"
            f"[pool tank]\non = secret\nvolume = v {size}\n")


@contextlib.contextmanager
def _qemu_stack(plan: Plan, legs: list[Path], key: Path) -> Iterator[Server]:
    """Encrypted qcow2 on three voting copies: it is thin, has snapshots, and notices rot."""
    path = plan.site.scratch / "qemu.sock"
    options = "driver=qcow2,encrypt.key-secret=key,file.driver=quorum,file.vote-threshold=2"
    options += "".join(
        f",file.children.{n}.driver=raw,file.children.{n}.file.filename={leg}"
        f",file.children.{n}.file.aio=io_uring" for n, leg in enumerate(legs))
    with running(["qemu-nbd", "--cache=none", "--persistent", "-x", EXPORT, "-k", str(path),
                  "--object", f"secret,id=key,file={key}", "--image-opts", options],
                 path) as server:
        yield server


def deep(plan: Plan) -> None:
    site, size = plan.site, plan.size // 4
    folder, key = site.image.with_name("deep"), site.scratch / "key"
    folder.mkdir()
    key.touch(0o600)
    key.write_text("benchmark")
    legs = [folder / f"leg{n}.qcow2" for n in range(3)]
    subprocess.run(["qemu-img", "create", "-qf", "qcow2", "--object", f"secret,id=key,file={key}",
                    "-o", "encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10",
                    legs[0], str(size)], check=True)
    for leg in legs:
        if leg != legs[0]:
            subprocess.run(["cp", legs[0], leg], check=True)
        # A quorum cannot grow.
        with leg.open("r+b") as image:
            image.truncate(2 * size)
    nodes = _deep_nodes(folder, size, key)
    site.write_config(nodes, "tank/v")
    site.control("init")
    small = Plan(site, size, plan.rounds, plan.seconds, plan.only)
    starts: dict[str, Callable[[], ContextManager[Server]]] = {
        "viola": lambda: site.viola(nodes, "tank/v"),
        "qemu": lambda: _qemu_stack(plan, legs, key),
    }
    for start in starts.values():
        with start() as server:
            fio.once(server, "--rw=write", "--bs=1M", "--iodepth=4", f"--size={size}")
    for workload in RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, MAIL:
        if plan.only in workload.name:
            samples = small.alternate(workload, {name: small.served_by(start)
                                                 for name, start in starts.items()})
            report.at_least("the deep stack / qemu's",
                            report.ratio(samples["viola"], samples["qemu"]))
    for file in folder.iterdir():
        file.unlink()


SUITES = {"mixes": mixes, "deep": deep}
