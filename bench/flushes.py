"""How many flushes a write and a flush cost the busiest disk of each stack."""

import shutil
from typing import Iterator

from . import fio
from .engine import Plan
from .servers import Site

PAIRS = 1000
KEYED = "key-file = key\n"
CRYPT = f"[crypt x]\non = d0\n{KEYED}pbkdf = pbkdf2\npbkdf-iterations = 1000\n"
PASSES = "".join(f"[pass p{i}]\non = {f'p{i - 1}' if i else 'd0'}\n" for i in range(8))


def _raid(level: int, count: int, keys: str = "") -> tuple[int, str, str]:
    members = " ".join(f"d{i}" for i in range(count))
    return count, f"[raid r]\non = {members}\nlevel = {level}\n{keys}", "r"


# The number of disks, the sections above them, and the top's name.
STACKS = {
    "disk": (1, "", "d0"),
    "eight pass layers": (1, PASSES, "p7"),
    "checksum with crc32c": (1, "[checksum c]\non = d0", "c"),
    "checksum with blake2b": (1, f"[checksum c]\non = d0\nhash = blake2b\n{KEYED}", "c"),
    "crypt": (1, CRYPT, "x"),
    "checksum on crypt": (1, f"{CRYPT}[checksum c]\non = x", "c"),
    "level 0": _raid(0, 4),
    "level 1": _raid(1, 2),
    "level 5": _raid(5, 5),
    "level 5, journal = no": _raid(5, 5, "journal = no"),
    "level 6": _raid(6, 6),
    "level 6, journal = no": _raid(6, 6, "journal = no"),
    "pool": (1, "[pool p]\non = d0\nvolume = v 1G", "p/v"),
    "write-back cache": (2, "[cache c]\non = d0\nwith = d1\nmode = write-back", "c"),
    "limit": (1, "[limit l]\non = d0\niops = 100000", "l"),
    "move": (2, "[move m]\non = d0 d1", "m"),
    "log": (5, "[log l]\non = d0 d1 d2 d3 d4\nvolume = v 1G", "l/v"),
}


def _flushes(site: Site) -> list[int]:
    return [node["io"]["flushes"] for node in site.status()["nodes"] if node["type"] == "disk"]


def _flushes_per_pair(site: Site, disks: int, layers: str, top: str) -> Iterator[float]:
    """For first writes, and then for overwrites."""
    folder = site.image.with_name("flushes")
    folder.mkdir()
    nodes = "".join(f"[disk d{i}]\npath = {folder}/{i}.img\nsize = 1G\n" for i in range(disks))
    site.write_config(nodes + layers, top)
    site.control("init")
    with site.viola(nodes + layers, top) as server:
        for _ in range(2):
            before = _flushes(site)
            fio.once(server, f"--size={PAIRS * 4096}", "--rw=write", "--bs=4k", "--fsync=1")
            yield max(now - then for now, then in zip(_flushes(site), before)) / PAIRS
    shutil.rmtree(folder)
    shutil.rmtree(site.scratch / "state", ignore_errors=True)


def flush_counts(plan: Plan) -> None:
    (plan.site.scratch / "key").touch(0o600)
    (plan.site.scratch / "key").write_text("benchmark")
    print("\nFlushes of the busiest disk for a write and a flush: first writes, overwrites")
    for name, stack in STACKS.items():
        first, later = _flushes_per_pair(plan.site, *stack)
        print(f"  {name}: {first:.2f}, {later:.2f}  (target 2)")


SUITES = {"flushes": flush_counts}
