"""Random legal graphs of the bundled layers, and changes to them, for the simulator.

    python3 tests/support/compose.py SIMULATOR SECONDS [FIRST [LIVES]]

runs one graph after another, each for a second or until its seed ends. A graph follows from its
number, so a change here renumbers them all: keep a failure as a config in tests/sim/found.
One graph in three is a log, bare or under a pool, that changes its shape in every stage.
"""

import copy
import itertools
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

MIB = 2**20
MOST_DISKS = 14
MOST_STAGES = 16
MOST_MEMBERS = 6
MOST_PARITY = 2
IN_A_PATH = {"disk", "pass", "limit", "queue", "fault", "slice", "concat"}
LEVELS = {"0": (2, 0), "1": (2, None), "4": (3, 1), "5": (3, 1), "6": (4, 2), "evenodd": (4, 2),
          "10": (4, 2), "chained": (3, 2), "interleaved": (3, 2), "3": (3, 1)}


@dataclass(eq=False)
class Node:
    type: str
    name: str
    size: int  # in MiB, at least
    on: list = field(default_factory=list)
    keys: dict = field(default_factory=dict)
    former: list = field(default_factory=list)  # replaced members that still have a section

    @property
    def reference(self):
        return f"{self.name}/v" if self.type in ("pool", "log") else self.name

    def walk(self):
        for child in [*self.on, *self.former, *self.keys.values()]:
            if isinstance(child, Node):
                yield from child.walk()
        yield self

    def section(self):
        keys = {"on": " ".join(child.reference for child in self.on), **self.keys}
        return f"[{self.type} {self.name}]\n" + "".join(
            f"{key} = {getattr(value, 'reference', value)}\n"
            for key, value in keys.items() if value != "")


class Composer:
    def __init__(self, number):
        self.rng, self.numbers, self.disks = random.Random(number), itertools.count(), 0
        self.stores_above = 0  # these need children that are blank

    def node(self, kind, size, on=(), **keys):
        return Node(kind, f"{kind}{next(self.numbers)}", size, list(on),
                    {key.replace("_", "-").rstrip("-"): value for key, value in keys.items()})

    def disk(self, size):
        self.disks += 1
        node = self.node("disk", size, path=f"{self.disks}.img")
        node.keys["size"] = f"{size}M"
        return node

    def build(self, size, depth):
        """A graph that shows at least this many MiB."""
        if depth <= 0 or self.disks >= MOST_DISKS:
            return self.disk(size)
        makers = [self.stateless, self.crypt, self.checksum, self.track, self.raid, self.raid,
                  self.pool, self.pool, self.log, self.cache, self.concat]
        maker = self.rng.choice(makers)
        has_store = maker not in (self.stateless, self.crypt, self.concat)
        self.stores_above += has_store
        node = maker(size, depth - 1)
        self.stores_above -= has_store
        return node

    def several(self, count, size, depth):
        """Most are disks, or the graph would be too wide."""
        deep = self.rng.randrange(count)
        return [self.build(size, depth if index == deep or self.rng.random() < 0.2 else 0)
                for index in range(count)]

    def transparent(self, child):
        can_be_path = all(node.type in IN_A_PATH for node in child.walk())
        kind = self.rng.choice(["pass", "limit", "queue", "fault", "cache"]
                               + ["multipath"] * can_be_path)
        keys = {"limit": {"iops": 20000}, "queue": {"depth": self.rng.choice([1, 4])},
                "fault": {"delay": "1ms", "rate": 10}, "cache": {"size": "1M"}}.get(kind, {})
        node = self.node(kind, child.size, [child])
        node.keys = keys
        return node

    def stateless(self, size, depth):
        if self.rng.random() < 0.3:
            return self.node("slice", size, [self.build(size + 1, depth)],
                             offset=0 if self.stores_above else self.rng.choice([512, 4096, MIB]))
        return self.transparent(self.build(size, depth))

    def concat(self, size, depth):
        return self.node("concat", size, self.several(2, size // 2 + 1, depth))

    def crypt(self, size, depth):
        # Each power cut costs a LUKS volume a key derivation.
        if self.stores_above and self.rng.random() < 0.7:
            return self.stateless(size, depth)
        if self.stores_above:
            return self.node("crypt", size, [self.build(size + 17, depth)], key_file="key",
                             pbkdf="pbkdf2", pbkdf_iterations=1000, discard="yes")
        return self.node("crypt", size, [self.build(size, depth)], format="plain", hash="sha256",
                         key_file="key", sector_size=512)

    def beside(self):
        return self.disk(16) if self.rng.random() < 0.2 else ""

    def checksum(self, size, depth):
        return self.node("checksum", size, [self.build(size * 9 // 8 + 4, depth)],
                         hash=self.rng.choice(["crc32c", "xxh3"]), metadata=self.beside())

    def track(self, size, depth):
        return self.node("track", size, [self.build(size + 4, depth)], metadata=self.beside())

    def raid(self, size, depth):
        level = self.rng.choice(["1", "5", *LEVELS])
        count, checks = LEVELS[level]
        data = 1 if checks is None else count - checks
        return self.node("raid", size, self.several(count, size // data + 6, depth), level=level,
                         chunk=self.rng.choice(["4K", "16K", "64K"]))

    def pool(self, size, depth):
        count = self.rng.choice([1, 1, 2])
        return self.node("pool", size, self.several(count, size * 5 // 4 // count + 8, depth),
                         volume=f"v {size}M")

    def log(self, size, depth):
        count, parity = self.rng.choice([(1, 0), (2, 0), (2, 1), (3, 1), (4, 2)])
        members = self.several(count, 2 * size + 12, depth)
        for member in members:
            if member.type == "disk":
                self.resize(member, member.size * self.rng.randint(4, 10) // 4)
        return self.node("log", size, members, parity=parity, buffer="512K", volume=f"v {size}M",
                         compress=self.rng.choice(["none", "lz4"]))

    def resize(self, member: Node, size: int) -> None:
        for node in member.walk():
            node.size = size
            if node.type == "disk":
                node.keys["size"] = f"{size}M"

    def change_parity(self, log: Node) -> bool:
        levels = set(range(min(len(log.on), MOST_PARITY + 1))) - {log.keys["parity"]}
        if levels:
            log.keys["parity"] = self.rng.choice(sorted(levels))
        return bool(levels)

    def cache(self, size, depth):
        return self.cached(self.build(size, depth), self.build(5, depth - 1))

    def cached(self, child, fast):
        return self.node("cache", child.size, [child], with_=fast,
                         mode=self.rng.choice(["write-back", "write-back", "write-through"]))

    def changes(self, export):
        """Changes the graph in place, and yields after each step."""
        paths = [node for top in export.walk() if top.type == "multipath" for node in top.walk()]
        parent = self.rng.choice([node for node in export.walk() if node.on and node not in paths])
        index = self.rng.randrange(len(parent.on))
        child, kind = parent.on[index], self.rng.random()
        if parent.type == "log" and self.rng.random() < 0.6 and self.change_parity(parent):
            pass
        elif kind < 0.3 and child.type == "disk":
            parent.on[index] = self.node("move", child.size, [child, self.disk(child.size)])
            yield
            parent.on[index] = parent.on[index].on[1]
        else:
            # Such a cache hides the marks and snapshots beneath it, which the model asks about.
            hides = any(node.type in ("track", "pool") for node in child.walk())
            parent.on[index] = (self.cached(child, self.disk(5)) if kind < 0.6 and not hides
                                else self.transparent(child))
            yield
            parent.on[index] = child
        yield

    def stages(self):
        top = self.build(self.rng.choice([4, 8]), self.rng.choice([2, 3, 3, 4]))
        export = Node("export", "e", 0, [top])
        graphs = [copy.deepcopy(export)]
        for _ in range(self.rng.choice([0, 1, 2])):
            graphs += [copy.deepcopy(export) for _ in self.changes(export)]
        return [config_of(graph, has_wildcard=graph.on[0].type == "pool") for graph in graphs]


class Reshaper(Composer):
    """The default stack or a bare log. Each stage changes the log's members or its parity."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        # Small members keep the cleaner busy. On large ones, the model allows no ENOSPC.
        self.least = self.rng.choice([8, 12, 56])
        self.is_encrypted = self.rng.random() < 0.3

    def member(self) -> Node:
        disk = self.disk(self.rng.randint(self.least, 3 * self.least))
        return disk if not self.is_encrypted else self.node(
            "crypt", disk.size, [disk], format="plain", hash="sha256", key_file="key",
            discard="yes")

    def take_member(self, log: Node) -> Node:
        return log.on.pop(self.rng.randrange(len(log.on)))

    def add(self, log: Node) -> bool:
        if len(log.on) == MOST_MEMBERS:
            return False
        log.on.append(self.member())
        return True

    def remove(self, log: Node) -> bool:
        """The simulator evacuates the member before it applies this stage."""
        return len(log.on) > log.keys["parity"] + 1 and bool(self.take_member(log))

    def replace_lost(self, log: Node) -> bool:
        return bool(log.keys["parity"] and self.take_member(log)) and self.add(log)

    def replace_working(self, log: Node) -> bool:
        """A node that keeps none of its children would show its clients other data."""
        if len(log.on) == 1:
            return False
        log.former.append(self.take_member(log))
        return self.add(log)

    def add_for_parity(self, log: Node) -> bool:
        if log.keys["parity"] == MOST_PARITY or not self.add(log):
            return False
        log.keys["parity"] += 1
        return True

    def grow(self, log: Node) -> bool:
        member = self.rng.choice(log.on)
        self.resize(member, member.size + self.rng.randint(1, self.least))
        return True

    def reshape(self, log: Node) -> None:
        steps = [self.add, self.add, self.remove, self.remove, self.change_parity,
                 self.change_parity, self.replace_lost, self.replace_working, self.grow,
                 self.add_for_parity]
        if log.former:
            log.former.clear()
            return
        while not self.rng.choice(steps)(log):
            continue

    def stages(self) -> list[str]:
        members = [self.member() for _ in range(self.rng.randint(1, 4))]
        top = log = self.node("log", 0, members, buffer="512K", volume="v 1G",
                              parity=self.rng.randrange(min(len(members), MOST_PARITY + 1)),
                              compress=self.rng.choice(["none", "none", "lz4", "zstd"]))
        if self.rng.random() < 0.6:
            log.keys["volume"] = self.rng.choice(["v", "v", "v 64M"])
            top = self.node("pool", 0, [log], volume="v 1G")
        export, has_wildcard = Node("export", "e", 0, [top]), self.rng.random() < 0.7
        if log.keys["compress"] == "lz4" and not (top is log and has_wildcard):
            log.keys["volume"] += "\nvolume = ballast 1G"
        configs = [config_of(export, has_wildcard, "32M")]
        for _ in range(self.rng.randrange(4, MOST_STAGES)):
            self.reshape(log)
            configs.append(config_of(export, has_wildcard, "32M"))
        return configs


def config_of(export: Node, has_wildcard: bool, memory: str = "128M") -> str:
    """With a wildcard, the simulator makes volumes, snapshots and clones too."""
    return (f"[daemon]\nmemory = {memory}\n" + "".join(node.section() for node in export.walk())
            + f"[export all]\non = {export.on[0].name}/*\n" * has_wildcard)


def write_graph(number, folder, composer=Composer):
    """Returns the files of its stages."""
    if not (folder / "key").exists():
        (folder / "key").touch(0o600)
        (folder / "key").write_text("key")
    files = []
    for index, text in enumerate(composer(number).stages()):
        files.append(folder / f"{number}.{f'then{index}' if index else 'conf'}")
        files[-1].write_text(text)
    return files


def soak(simulator, seconds, first=None, lives=150):
    first = random.randrange(10**9) if first is None else int(first)
    numbers, deadline = itertools.count(first), time.monotonic() + float(seconds)
    folder, cycles, failures = Path(tempfile.mkdtemp(prefix="viola-graphs-")), [], []

    def work(_):
        while time.monotonic() < deadline:
            number = next(numbers)
            files = write_graph(number, folder, Composer if number % 3 else Reshaper)
            result = subprocess.run([simulator, *files, "--first", str(100 * number),
                                     "--seconds", "1", "--lives", str(lives)],
                                    text=True, capture_output=True)
            if result.returncode:
                print(f"graph {number}: {result.stdout or result.stderr}", flush=True)
                failures.append(number)
                continue
            counts = re.search(r"(\d+) process deaths, (\d+) power cuts", result.stdout)
            cycles.append(sum(map(int, counts.groups())))
            for file in files:
                file.unlink()

    with ThreadPoolExecutor() as pool:
        list(pool.map(work, range(os.cpu_count())))
    print(f"{len(cycles)} graphs from {first} passed, in {sum(cycles)} crash-and-recover cycles; "
          f"{len(failures)} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(soak(*sys.argv[1:]))
