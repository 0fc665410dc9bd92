"""The default stack changes its shape under a verifying writer, and is killed on the way."""

import contextlib
import random
import subprocess

import nbd
import pytest

from support import KIB, MIB, eventually
from support.raid import write_together

SECTOR, SLOT, VOLUME = 512, 64 * KIB, 3 * MIB
WRITER_PAUSE = 0.01  # in seconds; the log's jobs give way to a writer that never pauses
SIZES = {"d0": 128, "d1": 96, "d2": 200, "d3": 64, "d4": 160}  # in MiB


class Stack:
    """A pool on a log, with a model of its volume and its snapshots."""

    def __init__(self, viola):
        self.viola, self.rng = viola, random.Random(1)
        self.on, self.parity = ["d0"], 0
        self.data, self.snapshots = bytearray(self.rng.randbytes(VOLUME)), {}
        self.kills_while_reshaping = 0
        self.configure().ctl("init")
        self.start()
        self.client.pwrite(bytes(self.data), 0)

    def configure(self):
        return self.viola.configure(
            "".join(f"[disk {name}]\npath = {name}.img\nsize = {SIZES[name]}M\n"
                    for name in self.on)
            + f"[log store]\non = {' '.join(self.on)}\nparity = {self.parity}\nvolume = tank\n"
            f"[pool tank]\non = store/tank\nvolume = db {VOLUME}\n[export e]\non = tank/*\n")

    def start(self):
        self.client = self.viola.start().connect("e/db")

    def __getitem__(self, field):
        return self.viola.node("store")[field]

    def draw_writes(self):
        """Pairs of offset and data that do not overlap. Some are all zeroes."""
        for slot in self.rng.sample(range(VOLUME // SLOT), 8):
            length = SECTOR * self.rng.choice([1, 8, 8, 16, 61, 128])
            offset = slot * SLOT + self.rng.randrange(0, SLOT - length + 1, SECTOR)
            yield offset, self.rng.randbytes(length) if self.rng.random() < 0.9 else bytes(length)

    def write_and_read(self):
        pieces = list(self.draw_writes())
        write_together(self.client, pieces)
        for offset, piece in pieces:
            self.data[offset:offset + len(piece)] = piece
        offset = self.rng.randrange(0, VOLUME, SLOT)
        assert self.client.pread(SLOT, offset) == self.data[offset:offset + SLOT]
        if self.rng.random() < 0.1:
            self.client.flush()

    def under_load(self, *arguments):
        with subprocess.Popen([self.viola.programs / "violactl", "-c", self.viola.config,
                               *arguments], stdout=subprocess.DEVNULL) as command:
            while command.poll() is None:
                self.write_and_read()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    command.wait(WRITER_PAUSE)
        assert command.returncode == 0, self.viola.log

    def check(self):
        assert self.client.pread(VOLUME, 0) == self.data
        for name, data in self.snapshots.items():
            assert self.viola.connect(f"e/db@{name}").pread(VOLUME, 0) == data, name

    def snapshot(self, name):
        self.viola.ctl("snapshot", f"tank/db@{name}")
        self.snapshots[name] = bytes(self.data)

    def rename(self, disks, old, new):
        for disk in disks:
            (self.viola.folder / f"{disk}.{old}").rename(self.viola.folder / f"{disk}.{new}")

    def kill_and_lose(self, disks):
        """Kills the daemon with writes in flight, serves without these disks, and returns them."""
        pieces = list(self.draw_writes())
        for offset, piece in pieces:
            self.client.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(piece)), offset)
        self.viola.kill()
        self.rename(disks, "img", "away")
        self.start()
        for offset, piece in pieces:
            found = self.client.pread(len(piece), offset)
            for at in range(0, len(piece), SECTOR):
                assert found[at:at + SECTOR] in (piece[at:at + SECTOR],
                                                 self.data[offset + at:offset + at + SECTOR])
            self.data[offset:offset + len(piece)] = found
        self.write_and_read()
        self.check()
        self.viola.kill()
        self.rename(disks, "away", "img")
        self.start()

    def settle(self):
        self.under_load("wait", "store")
        assert (self["state"], self["to-reshape"], self["survives"]) == ("ok", 0, self.parity)

    def interrupt_and_settle(self, least):
        """On the way, the log must survive at least this many losses, and all that it claims."""
        log = self.viola.node("store")
        self.kills_while_reshaping += log["to-reshape"] > 0
        assert log["survives"] >= least
        self.kill_and_lose(self.rng.sample(self.on, log["survives"]))
        self.settle()

    def add(self, disk):
        self.on.append(disk)
        self.configure()
        self.under_load("init")
        self.interrupt_and_settle(self.parity)

    def set_parity(self, parity):
        least, self.parity = min(parity, self.parity), parity
        self.configure()
        self.under_load("apply")
        self.interrupt_and_settle(least)

    def remove(self, *disks):
        for disk in disks:
            self.under_load("evacuate", "store", disk)
        self.interrupt_and_settle(self.parity)
        self.on = [disk for disk in self.on if disk not in disks]
        self.configure()
        self.under_load("apply")
        for disk in disks:
            (self.viola.folder / f"{disk}.img").unlink()

    def lose_each_in_turn(self):
        for first in range(0, len(self.on), self.parity):
            self.kill_and_lose((2 * self.on)[first:first + self.parity])
            self.settle()


@pytest.mark.slow
def test_from_one_disk_to_five_with_double_parity_and_back_to_two(viola):
    stack = Stack(viola)
    stack.snapshot("one")
    stack.add("d1")
    stack.set_parity(1)
    stack.snapshot("mirror")
    for disk in ("d2", "d3", "d4"):
        capacity = stack["capacity"]
        stack.add(disk)
        assert stack["capacity"] > capacity
    stack.set_parity(2)
    stack.snapshot("five")
    stack.lose_each_in_turn()

    stack.remove("d0", "d2")
    stack.set_parity(1)
    stack.remove("d4")
    assert stack.on == ["d1", "d3"]
    stack.lose_each_in_turn()
    assert stack.kills_while_reshaping

    for node in ("store", "tank"):
        viola.ctl("scrub", node)
        viola.ctl("wait", node)
    assert (stack["repaired"], stack["damaged"], viola.node("tank")["faults"]) == (0, 0, 0)
    stack.check()

    live = stack["live"]
    for version in ("db", *(f"db@{name}" for name in stack.snapshots)):
        viola.ctl("delete", "--force", f"tank/{version}")
    eventually(lambda: stack["live"] < live - VOLUME, explain=lambda: stack["live"])
