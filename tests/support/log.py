"""A log on image files, each under a `fault` layer."""

import random

from . import KIB, MIB
from .raid import Array, noise, write_all, write_together

BLOCK = 4 * KIB


def text(length, seed=0):
    """It compresses to less than half."""
    generator = random.Random(seed)
    return b"".join(generator.randbytes(16) * 4 for _ in range(length // 64))


class Log(Array):
    """The log `r` on m0, m1 and so on. Its logical disk `db` is the export `e`."""

    def __init__(self, viola, count=4, parity=1, keys="", spares=0, size="16M", beneath="fault"):
        super().__init__(viola, None, count, keys, spares, size, beneath=beneath)
        self.parity = parity

    def configure(self):
        disks = "".join(f"[disk d{i}]\npath = d{i}.img\nsize = {size}\n"
                        f"[{self.beneath} m{i}]\non = d{i}\n" for i, size in self.sizes.items())
        members = "".join(f"{key} = {' '.join(f'm{i}' for i in which)}\n"
                          for key, which in (("on", self.on), ("spare", self.spares)) if which)
        return self.viola.configure(
            f"{disks}[log r]\nparity = {self.parity}\nvolume = db 1G\n{members}{self.keys}\n"
            "[export e]\non = r/db\n[export all]\non = r/*\n")

    def fill(self, length=8 * MIB, seed=0):
        data = bytearray(noise(length, seed))
        write_all(self.client, bytes(data))
        self.client.flush()
        return data

    def scatter(self, data, count, seed=0):
        """Overwrites that many random blocks, in `data` too."""
        generator = random.Random(seed)
        for _ in range(count // 64):
            pieces = [(block * BLOCK, generator.randbytes(BLOCK))
                      for block in generator.sample(range(len(data) // BLOCK), 64)]
            write_together(self.client, pieces)
            for offset, piece in pieces:
                data[offset:offset + BLOCK] = piece

    def scrub(self):
        """Returns the repairs, and the blocks beyond repair."""
        self.viola.ctl("scrub", "r")
        self.wait()
        return self["repaired"], self["damaged"]

    def spoil(self, block):
        """Flips a bit of the first copy of these bytes, and returns its member."""
        for member in self.on:
            if (offset := self.image(member).read_bytes().find(block)) >= 0:
                with self.image(member).open("r+b") as file:
                    file.seek(offset)
                    file.write(bytes([block[0] ^ 1]))
                return member
        raise AssertionError("no member has that block")
