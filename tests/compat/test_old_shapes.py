"""Logs and pools that version 0.1.0 has stored can change their shape as new ones do."""

import re
import shutil
from pathlib import Path

import pytest

from support import MIB, frozen
from support.raid import noise

IMAGES = Path(__file__).parent / "v1/images"

pytestmark = pytest.mark.slow


class Old:
    """A daemon on stored images, whose config is edited, and whose data must not change."""

    def __init__(self, viola, archive, has_power):
        stored = frozen.thaw(IMAGES / archive, viola.folder)["exports"]
        if not has_power:
            shutil.rmtree(viola.folder / "run", ignore_errors=True)
        self.viola, self.exports = viola.start(), list(stored)
        self.digests = self.read()
        for name, digests in stored.items():
            assert self.digests[name][:1 + has_power] == digests[:1 + has_power], name

    def read(self):
        return {name: frozen.digests(self.viola, name) for name in self.exports}

    def edit(self, pattern, replacement):
        text, count = re.subn(pattern, replacement, self.viola.config.read_text(), flags=re.M)
        assert count == 1, pattern
        self.viola.config.write_text(text)

    def set_key(self, node, key, value):
        self.edit(rf"^(\[(?:log|pool) {node}\]\n[^[]*?^){key} = .*$", rf"\g<1>{key} = {value}")

    def add_disks(self, **sizes):
        self.edit(r"\Z", "".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n"
                                 for name, size in sizes.items()))

    def drop_disks(self, *names):
        for name in names:
            self.edit(rf"^\[disk {name}\]\n[^[]*", "")

    def evacuate(self, node, *members):
        for member in members:
            self.viola.ctl("evacuate", node, member)
            self.viola.ctl("wait", node)

    def settle(self, log, parity):
        self.viola.ctl("wait", log)
        node = self.viola.node(log)
        assert (node["state"], node["to-reshape"], node["survives"]) == ("ok", 0, parity)
        assert self.read() == self.digests

    def check_without(self, *disks):
        self.viola.kill()
        for disk in disks:
            (self.viola.folder / f"{disk}.img").unlink()
        self.viola.start()
        assert self.read() == self.digests


@pytest.mark.parametrize("state, has_power, log, count, old_parity, parity", [
    ("stopped", True, "log-none", 2, 0, 1), ("crashed", True, "log-lz4", 3, 1, 2),
    ("crashed", False, "log-zstd", 4, 2, 1)])
def test_an_old_log_takes_any_disk_changes_its_parity_and_gives_up_a_disk(
        viola, state, has_power, log, count, old_parity, parity):
    old = Old(viola, f"log.{state}.tar.xz", has_power)
    members = [f"{log}-{index}" for index in range(count)]
    for name, size in (("smaller", "10M"), ("larger", "40M")):
        capacity = viola.node(log)["capacity"]
        members.append(name)
        old.add_disks(**{name: size})
        old.set_key(log, "on", " ".join(members))
        viola.ctl("init")
        old.settle(log, old_parity)
        assert viola.node(log)["capacity"] > capacity

    old.set_key(log, "parity", parity)
    viola.ctl("apply")
    viola.kill()
    viola.start()
    old.settle(log, parity)

    first, *others = members
    old.evacuate(log, first)
    old.drop_disks(first)
    old.set_key(log, "on", " ".join(others))
    viola.ctl("apply")
    old.settle(log, parity)

    later = noise(MIB)
    viola.connect(log).pwrite(later, 8 * MIB)
    old.check_without(first, *others[:parity])
    assert viola.connect(log).pread(MIB, 8 * MIB) == later


@pytest.mark.parametrize("state, has_power", [("stopped", True), ("crashed", False)])
def test_an_old_pool_moves_onto_a_log_that_then_changes_its_shape(viola, state, has_power):
    old = Old(viola, f"pool.{state}.tar.xz", has_power)
    old.add_disks(first="48M")
    old.edit(r"\Z", "[log store]\non = first\nparity = 0\nvolume = tank\n")
    old.set_key("tank", "on", "tank-0 tank-1 store/tank")
    viola.ctl("init")
    old.evacuate("tank", "tank-0", "tank-1")
    old.drop_disks("tank-0", "tank-1")
    old.set_key("tank", "on", "store/tank")
    viola.ctl("apply")
    old.settle("store", 0)

    old.add_disks(smaller="32M", larger="80M", fourth="40M")
    old.set_key("store", "on", "first smaller larger fourth")
    viola.ctl("init")
    old.set_key("store", "parity", 2)
    viola.ctl("apply")
    old.settle("store", 2)

    old.evacuate("store", "first")
    old.drop_disks("first")
    old.set_key("store", "on", "smaller larger fourth")
    viola.ctl("apply")
    old.settle("store", 2)
    old.check_without("tank-0", "tank-1", "first", "larger", "fourth")
    viola.ctl("scrub", "tank")
    viola.ctl("wait", "tank")
    assert [viola.node("tank")[field] for field in ("faults", "snapshots")] == [0, 2]
