"""The deep stack under fio, with crashes, lost members and restarts, for VIOLA_SOAK_SECONDS."""

import itertools
import os
import random
import time

import pytest

from support import IS_SANITIZED, KIB, MIB, eventually, wire
from support.daemon import assert_fio_passes
from support.wire import Wire

SECONDS = float(os.environ.get("VIOLA_SOAK_SECONDS", 0))
MEMORY, SIZE, BLOCK = 128 * MIB, 32 * MIB, 16 * KIB
DEEP = "".join(f"[disk d{n}]\npath = d{n}.img\nsize = 96M\n[fault f{n}]\non = d{n}\n"
               f"[checksum c{n}]\non = f{n}\n" for n in range(5)) + f"""
[raid md]
on = c0 c1 c2 c3 c4
level = 6
chunk = 64K
[crypt secret]
on = md
key-file = key
pbkdf = pbkdf2
pbkdf-iterations = 1000
[disk fast]
path = fast.img
size = 32M
[cache hot]
on = secret
with = fast
allow-weaker = yes
mode = write-back
[pool tank]
on = hot
volume = load {SIZE}
volume = kept {SIZE}
[export e]
on = tank/load
[export kept]
on = tank/kept
"""


class Soak:
    """fio checks its own writes. Beside it, `kept` must have each acknowledged write for good."""

    def __init__(self, viola):
        self.viola, self.rng, self.model = viola, random.Random(1), bytearray(SIZE)

    def load(self, seconds):
        return self.viola.fio("--bsrange=4k-128k", f"--size={SIZE}", "--time_based",
                              f"--runtime={seconds}", "--fsync=100")

    def write_and_check(self):
        client = self.viola.connect("kept")
        assert client.pread(SIZE, 0) == self.model
        for _ in range(40):
            offset = self.rng.randrange(0, SIZE - BLOCK, 512)
            self.model[offset:offset + BLOCK] = data = self.rng.randbytes(BLOCK)
            client.pwrite(data, offset)
        client.shutdown()

    def lose_members(self):
        lost = self.rng.sample(range(5), self.rng.choice([1, 2]))
        for n in lost:
            self.viola.ctl("inject", f"f{n}", "loss")
        self.write_and_check()
        self.viola.ctl("drain", "hot")
        eventually(lambda: self.viola.node("md")["state"] != "ok")
        return lost

    def heal(self):
        for n in range(5):
            self.viola.ctl("clear", f"f{n}")
        eventually(lambda: self.viola.ctl("apply", expect=None)
                   and not self.viola.ctl("health", expect=None).returncode, 120,
                   explain=lambda: self.viola.ctl("health", expect=None).stdout)

    def round(self, event):
        load = self.load(2)
        self.write_and_check()
        if "loss" in event:
            self.lose_members()
        if "restart" in event:
            self.viola.ctl("restart")
        if "kill" in event:
            self.viola.kill()
            load.kill()
            load.communicate()
            self.viola.start()
        else:
            assert_fio_passes(load)
        self.write_and_check()
        self.heal()


def start(viola):
    (viola.folder / "key").write_text("key")
    return viola.start(DEEP, f"memory = {MEMORY}")


def private_memory(viola):
    """All that is mapped, used or not, but the stacks of the threads that a burst may add."""
    return viola.memory("VmData") - len(os.listdir(f"/proc/{viola.process.pid}/task")) * 8 * MIB


def assert_within_memory(viola):
    assert IS_SANITIZED or viola.memory("VmHWM") < MEMORY + 32 * MIB


@pytest.mark.slow
@pytest.mark.also_unsanitized
@pytest.mark.timeout(SECONDS + 600)
def test_the_deep_stack_keeps_its_data_and_stays_flat(viola):
    """The second half has no new process, so that a leak would add up."""
    soak = Soak(start(viola))
    for events in (["kill", "loss", "restart", "loss kill"], ["loss", "calm"]):
        samples, deadline = [], time.monotonic() + SECONDS / 2
        for count, event in enumerate(itertools.cycle(events), 1):
            soak.round(event)
            assert_within_memory(viola)
            eventually(lambda: not viola.export()["clients"])
            samples.append((viola.descriptors(), private_memory(viola)))
            if count >= len(events) and time.monotonic() > deadline:
                break
        print(f"{count} rounds of {events}: descriptors and private memory went from "
              f"{samples[0]} over {samples[count // 2]} to {samples[-1]}")
    assert samples[-1][0] <= max(descriptors for descriptors, _ in samples[:2]) + 2
    assert IS_SANITIZED or samples[-1][1] <= samples[count // 2][1] + 8 * MIB


@pytest.mark.slow
def test_a_thousand_clients_of_the_deep_stack_stay_within_memory(viola):
    soak = Soak(start(viola))
    clients = [Wire(viola).go() for _ in range(1000)]
    for deaf in clients[::5]:
        deaf.send(wire.request(wire.READ, 0, 256 * KIB) * 40)
    for client in clients[1::5]:
        client.send(wire.request(wire.WRITE, 0, 4 * KIB) + bytes(4 * KIB))
    soak.write_and_check()
    soak.write_and_check()
    assert_within_memory(viola)
    for client in clients:
        client.close()
