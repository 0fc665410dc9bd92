"""Snapshots, clones, rollback and differences."""

import collections
import json
import os
import random
import struct
import threading

import nbd
import pytest

from support import GIB, KIB, MIB, eventually, run
from support.daemon import assert_fio_passes, error_of
from support.pool import DATA, config, dirty_ranges, settle

BLOCK = 4 * KIB


def diff(viola, *names):
    rows = json.loads(viola.ctl("--json", "diff", *(f"tank/{name}" for name in names)).stdout)
    return [(row["offset"], row["length"]) for row in rows["rows"]]


def test_a_write_after_a_snapshot_reads_nothing_and_takes_one_block(viola):
    client = viola.start(config(disks={"a": "64M"})).connect("all/db")
    client.pwrite(DATA, 0)
    viola.ctl("snapshot", "tank/db@monday")
    before = viola.node("a")["io"]
    for _ in range(2):
        client.pwrite(bytes(range(256)) * 16, 5 * BLOCK)
    after = viola.node("a")["io"]
    assert (after["reads"] - before["reads"], after["writes"] - before["writes"]) == (0, 2)
    figures = [(viola.node(name)["used"], viola.node(name)["shared"])
               for name in ("tank", "tank/db", "tank/db@monday")]
    assert figures == [(MIB + BLOCK, MIB - BLOCK), (MIB, MIB - BLOCK), (MIB, MIB - BLOCK)]
    snapshot = viola.connect("all/db@monday")
    assert snapshot.is_read_only() and error_of(snapshot.pwrite, DATA, 0) == "EPERM"
    assert snapshot.pread(MIB, 0) == DATA


def test_several_names_are_one_instant(viola):
    viola.start(config("volume = x 1M\nvolume = y 1M"))
    clients, stop = [viola.connect("all/x"), viola.connect("all/y")], threading.Event()

    def count():
        number = 0
        while not stop.is_set():
            number += 1
            for client in clients:
                client.pwrite(struct.pack("<Q", number) * 512, 0)

    writer = threading.Thread(target=count)
    writer.start()
    try:
        for turn in range(20):
            viola.ctl("snapshot", f"tank/x@{turn}", f"tank/y@{turn}")
    finally:
        stop.set()
        writer.join()
    pairs = [[struct.unpack("<Q", viola.connect(f"all/{name}@{turn}").pread(8, 0))[0]
              for name in "xy"] for turn in range(20)]
    assert all(x - y in (0, 1) for x, y in pairs) and pairs[-1][0] > pairs[0][0]


def test_rollback_waits_for_clients_and_keeps_newer_snapshots(viola):
    viola.start(config(exports="[export all]\non = tank/*\n[export e]\non = tank/db"))
    client = viola.connect()
    for name, data in (("monday", DATA), ("tuesday", DATA[::-1])):
        client.pwrite(data, 0)
        viola.ctl("snapshot", f"tank/db@{name}")
    assert "client" in viola.ctl("rollback", "tank/db@monday", expect=1).stderr
    client.shutdown()
    eventually(lambda: viola.export()["clients"] == 0)
    viola.ctl("rollback", "tank/db@monday")
    viola.cut_power()
    assert viola.start().connect().pread(MIB, 0) == DATA
    assert viola.connect("all/db@tuesday").pread(MIB, 0) == DATA[::-1]

    viola.ctl("delete", "--force", "tank/db")
    viola.ctl("rollback", "tank/db@tuesday")
    assert viola.connect().pread(MIB, 0) == DATA[::-1]


class Family:
    """Each version as a map from block to the number of the write that put it there."""

    BLOCKS = [*range(40), *range(4080, 4110), *range(2**18 - 10, 2**18)]

    def __init__(self, viola, seed):
        self.viola, self.random = viola, random.Random(seed)
        self.versions, self.count = {"db": {}}, 0

    def pick(self, is_snapshot):
        names = [name for name in self.versions if ("@" in name) == is_snapshot]
        return self.random.choice(names) if names else None

    def change(self, name):
        client = self.viola.connect(f"all/{name}")
        for _ in range(6):
            first = self.random.choice(self.BLOCKS)
            blocks = [block for block in range(first, first + self.random.randint(1, 20))
                      if block in self.BLOCKS]
            if self.random.random() < 0.25:
                client.trim(len(blocks) * BLOCK, first * BLOCK)
                self.versions[name] = {block: number for block, number
                                       in self.versions[name].items() if block not in blocks}
            else:
                client.pwrite(struct.pack("<Q", self.count) * 512 * len(blocks), first * BLOCK)
                self.versions[name].update((block, self.count) for block in blocks)
        client.shutdown()

    def step(self):
        self.count += 1
        volume, snapshot, ctl = self.pick(False), self.pick(True), self.viola.ctl
        action = self.random.choice("wwwwsssddcr")
        if action == "w" and volume:
            self.change(volume)
        elif action == "s" and volume:
            ctl("snapshot", f"tank/{volume}@{self.count}")
            self.versions[f"{volume}@{self.count}"] = dict(self.versions[volume])
        elif action == "d" and len(self.versions) > 1:
            name = self.random.choice(list(self.versions))
            ctl("delete", "--force", f"tank/{name}")
            del self.versions[name]
        elif action == "c" and snapshot:
            ctl("clone", f"tank/{snapshot}", f"tank/c{self.count}")
            self.versions[f"c{self.count}"] = dict(self.versions[snapshot])
        elif action == "r" and snapshot:
            eventually(lambda: not ctl("rollback", f"tank/{snapshot}", expect=None).returncode)
            self.versions[snapshot.partition("@")[0]] = dict(self.versions[snapshot])

    def check(self):
        pool = settle(self.viola)
        nodes = {node["name"]: node for node in self.viola.status()["nodes"]}
        holders = collections.Counter(
            item for blocks in self.versions.values() for item in blocks.items())
        assert pool["used"] == len(holders) * BLOCK
        assert pool["shared"] == sum(count > 1 for count in holders.values()) * BLOCK
        for name, blocks in self.versions.items():
            node, client = nodes[f"tank/{name}"], self.viola.connect(f"all/{name}")
            assert node["used"] == len(blocks) * BLOCK
            assert node["shared"] == sum(holders[item] > 1 for item in blocks.items()) * BLOCK
            assert all(client.pread(8, block * BLOCK) == struct.pack("<Q", blocks.get(block, 0))
                       for block in self.BLOCKS)
            client.shutdown()
        a, b = (self.random.choice(list(self.versions)) for _ in range(2))
        assert [block for offset, length in diff(self.viola, a, b)
                for block in range(offset // BLOCK, (offset + length) // BLOCK)] == [
            block for block in self.BLOCKS
            if self.versions[a].get(block) != self.versions[b].get(block)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("VIOLA_POOL_SEEDS", 2))))
def test_contents_figures_and_differences_are_exact_after_any_history(viola, seed):
    family = Family(viola.start(config()), seed)
    for turn in range(12):
        for _ in range(15):
            family.step()
        if turn % 3 == 2:
            viola.kill()
            viola.start()
        family.check()


def test_versions_come_and_go_under_load(viola):
    viola.start(config("volume = db 32M", {"a": "256M", "b": "256M"}))
    load = viola.fio("--bsrange=4k-64k", "--time_based", "--runtime=3", "--rate=20m",
                     export="all/db")
    generator, names, turn = random.Random(5), [], 0
    while load.poll() is None:
        turn += 1
        names.append(f"tank/db@{turn}")
        viola.ctl("snapshot", names[-1])
        viola.ctl("scrub", "tank")
        if len(names) > 4:
            viola.ctl("delete", names.pop(generator.randrange(len(names))))
    assert_fio_passes(load)
    for name in names:
        viola.ctl("delete", name)
    assert "scrub failed" not in viola.log
    assert settle(viola)["used"] == viola.node("tank/db")["used"]
    assert viola.node("tank/db")["shared"] == 0


def test_backup_tools_see_what_changed_since_a_snapshot(viola):
    client = viola.start(config("volume = db 64G")).connect("all/db")
    client.pwrite(DATA, 0)
    viola.ctl("snapshot", "tank/db@monday")
    client.pwrite(DATA[:BLOCK + 1], 3 * BLOCK)
    client.zero(BLOCK, 64 * KIB)
    client.pwrite(DATA, 40 * GIB)
    viola.ctl("snapshot", "tank/db@tuesday")
    client.pwrite(b"later", 5 * BLOCK)
    changed = [(3 * BLOCK, 2 * BLOCK), (64 * KIB, BLOCK), (40 * GIB, MIB)]
    assert diff(viola, "db@monday", "db@tuesday") == changed
    assert diff(viola, "db@tuesday", "db@monday") == changed
    assert dirty_ranges(viola.uri("all/db@tuesday"), "monday") == changed
    assert diff(viola, "db@tuesday") == [(5 * BLOCK, BLOCK)]
    assert dirty_ranges(viola.uri("all/db"), "monday") == [(3 * BLOCK, 3 * BLOCK), *changed[1:]]

    options = (f"driver=nbd,server.type=unix,server.path={viola.socket},export=all/db@tuesday,"
               "x-dirty-bitmap=qemu:dirty-bitmap:monday")
    found = json.loads(run("qemu-img", "map", "--output=json", "--image-opts", options).stdout)
    assert [(part["start"], part["length"]) for part in found if not part["data"]] == changed

    reader = nbd.NBD()
    reader.add_meta_context("qemu:dirty-bitmap:monday")
    reader.connect_uri(viola.uri("all/db"))
    viola.ctl("delete", "tank/db@monday")
    assert error_of(reader.block_status, MIB, 0, lambda *_: 0)


def test_a_long_diff_is_printed_whole(viola):
    viola.start(config()).ctl("snapshot", "tank/db@before")
    run("fio", "--name=comb", "--ioengine=nbd", f"--uri={viola.uri('all/db')}", "--rw=write:4k",
        "--bs=4k", "--iodepth=32", f"--io_size={17000 * BLOCK}")
    assert diff(viola, "db@before") == [(2 * BLOCK * n, BLOCK) for n in range(17000)]


def test_a_rolling_history_keeps_its_newest_and_what_is_in_use(viola):
    def automatic():
        return sorted(node["name"][5:] for node in viola.status()["nodes"]
                      if "@auto-" in node["name"])

    viola.start(config("volume = db 1M\nvolume = other 1M\n"
                       "snapshot-every = db 1s\nsnapshot-keep = 2"))
    viola.ctl("snapshot", "tank/db@mine")
    held = eventually(automatic)[0]
    client = viola.connect(f"all/{held}")
    second = eventually(lambda: automatic()[1:])[0]
    eventually(lambda: second not in automatic())
    assert automatic()[0] == held
    client.shutdown()
    eventually(lambda: held not in (names := automatic()) and len(names) == 2)
    assert all(name.startswith("db@") for name in automatic()) and viola.node("tank/db@mine")
