"""`view`: against the plain export, and against fetching a file and filtering it on the host."""

import contextlib
import os
import random
import re
import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from . import fio, report
from .engine import SEQUENTIAL_READ, Plan
from .servers import EXPORT, Server, running

MIB = 2**20
ADDRESS = "10.99.0.1"


def _sh(command: str) -> str:
    return subprocess.run(["bash", "-o", "pipefail", "-c", command], check=True, text=True,
                          stdout=subprocess.PIPE).stdout


def _write_orders(path: Path, size: int) -> None:
    """Rows of about 85 bytes. A quarter are from Finland, and one in 64 is in zone 7."""
    rng = random.Random(1)
    rows = "".join(
        f"{10**7 + index},2026-{rng.randint(1, 12):02}-{rng.randint(1, 28):02},"
        f"{rng.choice(['FI', 'SE', 'NO', 'DK'])},{rng.randrange(64)},{rng.uniform(1, 9999):.2f},"
        f"customer-{rng.randrange(10**6)}@example.org,"
        + rng.choice(["paid by card on delivery", '"late, and sent again"', "gift wrapping", ""])
        + "\n" for index in range(100000)).encode()
    with path.open("wb") as file:
        file.write(b"id,date,country,zone,total,customer,note\n")
        while file.tell() < size:
            file.write(rows)


@contextlib.contextmanager
def _file_system(plan: Plan) -> Iterator[tuple[Path, Path]]:
    """The image, and the folder that it was made from."""
    with tempfile.TemporaryDirectory(dir=plan.site.image.parent) as folder:
        tree, image = Path(folder) / "tree", Path(folder) / "fs.img"
        tree.mkdir()
        _write_orders(tree / "large.csv", plan.size // 4)
        _write_orders(tree / "small.csv", plan.size // 16)
        _sh(f"ffmpeg -v error -f lavfi -i testsrc2=s=1280x720:r=30:d={plan.size / 2**26} "
            f"-c:v libx264 -preset veryfast -crf 12 -g 30 {tree}/video.mp4")
        _sh(f"chmod -R go=rX {tree}")
        # Without a journal or spare superblocks, a file lies in one piece.
        _sh(f"mke2fs -q -t ext4 -O ^has_journal,sparse_super2 -E num_backup_sb=0 -d {tree} {image} "
            f"{plan.size // 2048}k >/dev/null; sync")
        yield image, tree


@contextlib.contextmanager
def _link() -> Iterator[tuple[str, str]]:
    """Two namespaces, as prefixes for commands."""
    names = [f"viola-bench-{os.getpid()}-{side}" for side in ("server", "host")]
    with contextlib.ExitStack() as stack:
        for name in names:
            _sh(f"ip netns add {name}")
            stack.callback(_sh, f"ip netns delete {name}")
        _sh(f"ip -n {names[0]} link add eth0 type veth peer name eth0 netns {names[1]}")
        for index, name in enumerate(names):
            _sh(f"ip -n {name} address add 10.99.0.{index + 1}/24 dev eth0; "
                f"ip -n {name} link set eth0 up")
        yield f"ip netns exec {names[0]}", f"ip netns exec {names[1]}"


@dataclass(frozen=True)
class _Race:
    plan: Plan
    image: Path
    server: str
    host: str

    def configure(self, file: str, applet: str) -> None:
        view = (f"[view v]\non = d\npath = {file}\napplet = {applet}\noverrides = no\n"
                "[export v]\non = v/*\nallow = anyone\n") if applet else ""
        self.plan.site.write_config(
            f"listen = tcp:{ADDRESS}:10809\ntls = off\n[disk d]\npath = {self.image}\n"
            f"read-only = yes\n[view raw]\non = d\npath = /\n[export raw]\non = raw/*\n"
            f"allow = anyone\n{view}", "d")

    def hold_link_to(self, mbit: int) -> None:
        _sh(f"{self.server} tc qdisc replace dev eth0 root tbf rate {mbit}mbit "
            f"burst {mbit // 4 + 64}kb latency 20ms")

    def through_view(self, file: str, applet: str) -> tuple[float, str]:
        """From the `apply` that adds the view to the last byte; and a checksum of the result."""
        self.configure(file, applet)
        start = time.monotonic()
        self.plan.site.control("apply")
        result = _sh(f"{self.host} nbdcopy nbd://{ADDRESS}/v/{file} - | cksum")
        seconds = time.monotonic() - start
        self.configure("", "")
        self.plan.site.control("apply")
        return seconds, result

    def on_host(self, file: str, applet: str) -> tuple[float, str]:
        """The same applet filters while the file arrives, unless it must seek."""
        fetch, start = f"{self.host} nbdcopy nbd://{ADDRESS}/raw/{file} -", time.monotonic()
        command = f"{self.plan.site.programs}/viola-applet {applet}"
        with tempfile.NamedTemporaryFile(dir="/dev/shm") as copy:
            result = _sh(f"{fetch} >{copy.name}; {command} <{copy.name} | cksum"
                         if applet == "frames" else f"{fetch} | {command} | cksum")
        return time.monotonic() - start, result


def _filters(race: _Race, tree: Path) -> None:
    for mbit, file, applet, target in (
        (100, "small.csv", "select where=country=FI", 3.5),
        (100, "small.csv", "select where=zone=7", 20),
        (100, "video.mp4", "frames", 1.7),
        (1000, "large.csv", "select where=country=FI", 2),
        (1000, "large.csv", "select where=zone=7", 4),
    ):
        race.hold_link_to(mbit)
        rounds = [(race.on_host(file, applet), race.through_view(file, applet))
                  for _ in range(race.plan.rounds)]
        if len({result for pair in rounds for _, result in pair}) != 1:
            raise RuntimeError(f"{applet} gave different results")
        size, kept = (tree / file).stat().st_size, int(rounds[0][0][1].split()[1])
        seconds = statistics.median(view for _, (view, _) in rounds)
        report.at_least(f"{mbit} Mbit/s, {applet}, 1 in {size / kept:.1f} of {size // MIB} MiB, "
                        f"{seconds:.2f} s, to the host",
                        statistics.median(host / view for (host, _), (view, _) in rounds), target)


def _cipher(race: _Race) -> None:
    (race.plan.site.scratch / "key").write_bytes(os.urandom(32))
    race.hold_link_to(1000)
    report.at_least("1000 Mbit/s, crypt to null", statistics.median(
        race.through_view("large.csv", "null")[0]
        / race.through_view("large.csv", "crypt key-file=key")[0]
        for _ in range(race.plan.rounds)), 0.9)


@dataclass(frozen=True)
class _Export(Server):
    name: str

    @property
    def uri(self) -> str:
        return super().uri.replace(f"///{EXPORT}", f"///{self.name}")


def _local(plan: Plan, image: Path, size: int) -> None:
    """The plain export is read from the file's first block on."""
    first = _sh(f"debugfs -R 'bmap large.csv 0' {image} 2>/dev/null")
    block = re.findall(r"Block size: *(\d+)", _sh(f"dumpe2fs -h {image} 2>/dev/null"))[0]
    (plan.site.scratch / "key").write_bytes(os.urandom(32))
    nodes = f"[disk d]\npath = {image}\nread-only = yes\n" + "".join(
        f"[view {applet.split()[0]}]\non = d\npath = large.csv\napplet = {applet}\n"
        f"[export {applet.split()[0]}]\non = {applet.split()[0]}/*\n"
        for applet in ("null", "crypt key-file=key"))
    samples: dict[str, list[fio.Sample]] = {EXPORT: [], "null/large.csv": [], "crypt/large.csv": []}
    with plan.site.viola(nodes, "d") as server:
        for index in range(plan.rounds):
            for name in list(samples)[::-1 if index % 2 else 1]:
                offset = int(first) * int(block) if name == EXPORT else 0
                samples[name].append(fio.on_server(
                    SEQUENTIAL_READ, plan.seconds, size // MIB * MIB,
                    _Export(server.pid, server.socket, name), "--readonly", f"--offset={offset}"))
    report.print_samples(SEQUENTIAL_READ, samples)
    report.at_least("null to the plain export",
                    report.ratio(samples["null/large.csv"], samples[EXPORT]), 0.95)


def views(plan: Plan) -> None:
    with _file_system(plan) as (image, tree):
        _local(plan, image, (tree / "large.csv").stat().st_size)
        if plan.only:
            return
        if os.geteuid():
            print("  the figures over a link need root, for network namespaces")
            return
        print("\nViews over a link, from the apply that adds them (median of the rounds)")
        with _link() as (server, host):
            race = _Race(plan, image, server, host)
            race.configure("", "")
            command = [*server.split(), f"{plan.site.programs}/violad", "-c", f"{plan.site.config}"]
            with running(command, plan.site.scratch / "viola.sock"):
                _cipher(race)
                _filters(race, tree)


SUITES = {"view": views}
