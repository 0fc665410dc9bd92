"""Two daemons that replicate, and what the source's snapshots must hold."""

import hashlib
import json
import subprocess
import threading

from . import KIB, MIB, eventually
from .daemon import extents
from .pool import config
from .remote import Relay

BLOCK = 4 * KIB


class CountingRelay(Relay):
    """Counts what passes both ways, and tells when `limit` bytes have."""

    def __init__(self, path, target):
        self.count, self.limit, self.reached = 0, float("inf"), threading.Event()
        super().__init__(path, target)

    def passes(self, data):
        self.count += len(data)
        if self.count >= self.limit:
            self.reached.set()


class Pair:
    """`near` has tank/db, and `far` its replica, at the end of a wire."""

    def __init__(self, near, far, near_config=config("volume = db 64M"), far_config=config("")):
        self.near = near.start(near_config)
        self.far = far.start(far_config)
        self.wire = CountingRelay(near.folder / "wire.sock", far.socket)
        self.uri = f"nbd+unix:///all/db?socket={self.wire.path}"
        eventually(lambda: near.node("tank")["state"] == far.node("tank")["state"] == "ok")
        far.ctl("receive", "tank/db")

    def replicate(self, *options, expect=0):
        return self.near.ctl("replicate", "tank/db", self.uri, *options, expect=expect)

    def begin(self, *options):
        near = self.near
        return subprocess.Popen(
            [near.programs / "violactl", "-c", near.config, "replicate", "tank/db", self.uri,
             *options], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    def assert_in_step(self):
        names = snapshots(self.near)
        assert len(names) == 1 and snapshots(self.far) == names
        wanted = digest(self.near)
        assert digest(self.far) == digest(self.far, names[0]) == wanted


def snapshots(viola):
    """Those that replication made, oldest first but for those of one second."""
    return sorted(node["name"][len("tank/"):] for node in viola.status()["nodes"]
                  if node["name"].startswith("tank/db@replica-"))


def routes(viola):
    return json.loads(viola.ctl("--json", "replicas", "tank").stdout)["rows"]


def digest(viola, name="db"):
    """Of the size, the data and the places of the holes."""
    client = viola.connect(f"all/{name}")
    size, offset, hashed = client.get_size(), 0, hashlib.sha1()
    while offset < size:
        for length, status in extents(client, offset, min(size - offset, 2**31)):
            for at in range(offset, offset if status else offset + length, 4 * MIB):
                hashed.update(b"%d" % at + client.pread(min(4 * MIB, offset + length - at), at))
            offset += length
    client.shutdown()
    return size, hashed.hexdigest()


def write(viola, data, offset=0):
    client = viola.connect("all/db")
    client.pwrite(data, offset)
    client.flush()
    client.shutdown()


def scribble(viola, random, count=40):
    """Writes, trims and zeroes at random, and flushes."""
    client = viola.connect("all/db")
    blocks = client.get_size() // BLOCK
    for _ in range(count):
        first = random.randrange(blocks)
        length = min(random.choice([1, 1, 3, 17, 200]), blocks - first) * BLOCK
        how = random.choice([None, None, None, client.trim, client.zero])
        if how:
            how(length, first * BLOCK)
        else:
            client.pwrite(random.randbytes(length), first * BLOCK)
    client.flush()
    client.shutdown()
