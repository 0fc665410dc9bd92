"""The daemon does not keep the names of snapshots that have been deleted."""

import os
import re
from pathlib import Path

import nbd
import pytest

from support import eventually, need, run
from support.pool import config

pytestmark = pytest.mark.unsanitized("the sanitizers replace the allocator")

# One heap, in which free() overwrites each block at once.
WIPING_MALLOC = "glibc.malloc.arena_max=1:glibc.malloc.tcache_count=0:glibc.malloc.perturb=1"


def copies_on_heap(viola, name):
    pid = viola.process.pid
    ranges = re.findall(r"(\w+)-(\w+) .*\[heap\]", Path(f"/proc/{pid}/maps").read_text())
    with open(f"/proc/{pid}/mem", "rb", 0) as memory:
        heap = b"".join(os.pread(memory.fileno(), int(end, 16) - int(start, 16), int(start, 16))
                        for start, end in ranges)
    return heap.count(f"\0{name}\0".encode())


def test_deleting_frees_the_names_that_clients_and_verbs_used(viola):
    need(os.geteuid() == 0, "root, to read the daemon's memory")
    viola.start(config(), env={**os.environ, "GLIBC_TUNABLES": WIPING_MALLOC})
    viola.ctl("snapshot", "tank/db@monday")
    viola.ctl("clone", "tank/db@monday", "tank/copy")
    run("nbdinfo", "--list", viola.uri(""))
    clients = [viola.connect("all/db@monday"), nbd.NBD()]
    clients[1].add_meta_context("qemu:dirty-bitmap:monday")
    clients[1].connect_uri(viola.uri("all/db"))
    assert copies_on_heap(viola, "all/db@monday") == copies_on_heap(viola, "monday") == 1
    for client in clients:
        client.shutdown()
    eventually(lambda: not any(export["clients"] for export in viola.status()["exports"]))

    viola.ctl("delete", "tank/copy")
    viola.ctl("delete", "tank/db@monday")
    for name in ("all/db@monday", "monday", "tank/db@monday"):
        # The list of recent events is bounded, and names what each verb acted on.
        in_events = viola.ctl("--json", "events").stdout.count(f'"{name}"')
        assert copies_on_heap(viola, name) == in_events, name
