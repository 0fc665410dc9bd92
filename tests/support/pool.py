"""What the tests of versions share."""

import json
import os

import nbd

from . import KIB, MIB, run
from .daemon import error_of

BITMAP = "qemu:dirty-bitmap:"
DATA = os.urandom(MIB)


def config(keys="volume = db 1G", disks=None, exports="[export all]\non = tank/*"):
    disks = disks or {"a": "128M", "b": "128M"}
    sections = "".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n"
                       for name, size in disks.items())
    return f"{sections}[pool tank]\non = {' '.join(disks)}\n{keys}\n{exports}\n"


def fill(client, offset=0):
    """Returns where the space ran out."""
    for length in (MIB, 4 * KIB):
        while not (error := error_of(client.pwrite, DATA[:length], offset)):
            offset += length
        assert error == "ENOSPC"
    return offset


def settle(viola):
    """Waits for the reclaimer, and has the maps checked."""
    viola.ctl("wait", "tank")
    viola.ctl("scrub", "tank")
    viola.ctl("wait", "tank")
    pool = viola.node("tank")
    assert (pool["state"], pool["faults"]) == ("ok", 0)
    return pool


def with_contexts(viola, export, *marks):
    client = nbd.NBD()
    for name in ("base:allocation", *(BITMAP + mark for mark in marks)):
        client.add_meta_context(name)
    client.connect_uri(viola.uri(export))
    return client


def dirty_ranges(uri, mark):
    found = json.loads(run("nbdinfo", "--json", f"--map={BITMAP}{mark}", uri).stdout)
    return [(part["offset"], part["length"]) for part in found if part["type"]]
