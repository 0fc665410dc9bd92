"""Arrays of image files, each under a `fault` layer."""

import random

import nbd

from . import MIB

# The members that the tests give each level, and how many of them its data fills.
LEVELS = {"0": (3, 3), "1": (3, 1), "3": (4, 3), "4": (3, 2), "5": (4, 3), "6": (5, 3),
          "evenodd": (5, 3), "10": (4, 2), "chained": (5, 2.5), "interleaved": (4, 2)}


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def write_all(client, data, offset=0):
    for start in range(0, len(data), 8 * MIB):
        client.pwrite(data[start:start + 8 * MIB], offset + start)


def write_together(client, pieces):
    """Pairs of offset and data, all in flight at once."""
    cookies = [client.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset)
               for offset, data in pieces]
    for cookie in cookies:
        while not client.aio_command_completed(cookie):
            client.poll(-1)


class Array:
    """The raid `r` on m0, m1 and so on, which lie on the disks d0, d1 and so on."""

    def __init__(self, viola, level, count=None, keys="", spares=0, size="16M", chunk="16K",
                 beneath="fault"):
        self.viola, self.level, self.keys, self.chunk = viola, level, keys, chunk
        self.beneath = beneath
        count = count or LEVELS[level][0]
        self.on = list(range(count))
        self.spares = list(range(count, count + spares))
        self.sizes = dict.fromkeys(self.on + self.spares, size)
        self.extra = self.daemon = ""
        self.faults = {}  # by member: keys of its `fault` layer

    def configure(self):
        text = "".join(f"[disk d{i}]\npath = d{i}.img\nsize = {size}\n"
                       f"[{self.beneath} m{i}]\non = d{i}\n{self.faults.get(i, '')}\n"
                       for i, size in self.sizes.items())
        text += f"[raid r]\nlevel = {self.level}\nchunk = {self.chunk}\n{self.keys}\n"
        for key, members in (("on", self.on), ("spare", self.spares)):
            text += f"{key} = {' '.join(f'm{i}' for i in members)}\n" if members else ""
        return self.viola.configure(f"{text}{self.extra}\n[export e]\non = r", self.daemon)

    def create(self):
        self.configure().ctl("init")
        return self.start()

    def start(self):
        self.viola.start()
        self.client = self.viola.connect()
        return self

    def fill(self, length=None, seed=0):
        data = noise(length or self.client.get_size(), seed)
        write_all(self.client, data)
        self.client.flush()
        return data

    def read(self, length):
        return b"".join(self.client.pread(min(8 * MIB, length - start), start)
                        for start in range(0, length, 8 * MIB))

    def __getitem__(self, field):
        return self.viola.node("r")[field]

    def counts(self, field):
        nodes = {node["name"]: node for node in self.viola.status()["nodes"]}
        return [nodes[f"m{i}"]["io"][field] for i in self.sizes]

    def cost(self, field, action):
        """What an action adds to each member's counter."""
        before = self.counts(field)
        action()
        return [after - earlier for after, earlier in zip(self.counts(field), before)]

    def inject(self, member, *fault):
        self.viola.ctl("inject", f"m{member}", *fault)

    def wait(self):
        self.viola.ctl("wait", "r")

    def scrub(self):
        """Returns the mismatches, the repairs of unreadable ranges, and the damaged blocks."""
        self.viola.ctl("scrub", "r")
        self.wait()
        node = self.viola.node("r")
        return node["mismatches"], node["repaired"], node["damaged"]

    def image(self, member):
        return self.viola.folder / f"d{member}.img"

    def unplug(self, *members):
        for member in members:
            self.image(member).rename(self.image(member).with_suffix(".away"))

    def plug(self, *members):
        for member in members:
            self.image(member).with_suffix(".away").rename(self.image(member))

    def restart_without(self, *members):
        self.viola.stop()
        self.unplug(*members)
        return self.start()
