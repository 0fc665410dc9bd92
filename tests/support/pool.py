"""What the tests of versions share."""

import json
import os

from . import MIB, run

DATA = os.urandom(MIB)


def config(keys="volume = db 1G", disks=None, exports="[export all]\non = tank/*"):
    disks = disks or {"a": "128M", "b": "128M"}
    sections = "".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n"
                       for name, size in disks.items())
    return f"{sections}[pool tank]\non = {' '.join(disks)}\n{keys}\n{exports}\n"


def settle(viola):
    """Waits for the reclaimer, and has the maps checked."""
    viola.ctl("wait", "tank")
    viola.ctl("scrub", "tank")
    viola.ctl("wait", "tank")
    pool = viola.node("tank")
    assert (pool["state"], pool["faults"]) == ("ok", 0)
    return pool


def dirty_ranges(uri, mark):
    found = json.loads(run("nbdinfo", "--json", f"--map=qemu:dirty-bitmap:{mark}", uri).stdout)
    return [(part["offset"], part["length"]) for part in found if part["type"]]
