"""Two hosts of a cluster, a client that follows the owner, and the drills for any storage."""

import contextlib
import random
import secrets
import signal
import threading
import time

import nbd

from . import eventually, halt
from .network import ETCD_PORTS

BLOCK, BLOCKS = 4096, 64
POISON = b"an old owner wrote this".ljust(BLOCK, b"!")


class Cluster:
    """Only host `a` has the shared sections in its file."""

    def __init__(self, network, etcd, new_daemon, lease="3s", keys=""):
        self.network, self.etcd = network, etcd
        self.hosts = {name: new_daemon() for name in "ab"}
        self.a, self.b = self.hosts.values()
        self.daemon_keys = ""
        self.name = f"c{secrets.token_hex(4)}"
        self.section = (f"[cluster {self.name}]\netcd = {' '.join(etcd.urls)}\n"
                        f"allow-http = yes\nlease = {lease}\n{keys}")

    def configure(self, host, shared=""):
        return self.hosts[host].configure(
            shared, f"{self.daemon_keys}\n{self.section}\nhost = {host}")

    def launch(self, host):
        return self.hosts[host].start(wrapper=self.network.inside(host))

    def start(self, shared):
        self.configure("a", shared)
        self.configure("b")
        for host in self.hosts:
            self.launch(host)
        eventually(lambda: len(self.a.status()["cluster"]["members"]) == 2)
        self.a.ctl("init")
        return self

    def serves(self, host, export="e"):
        exports = self.hosts[host].status()["exports"]
        return any(each["name"] == export and each["size"] for each in exports)

    def owner(self, export="e"):
        running = [host for host, daemon in self.hosts.items() if daemon.process]
        return eventually(lambda: [host for host in running if self.serves(host, export)])[0]

    def owner_and_other(self):
        return sorted(self.hosts, key=self.owner().__ne__)

    def await_standby(self, host, seconds=30):
        daemon = self.hosts[host]
        eventually(lambda: daemon.export()["state"] == "standby", seconds, daemon.status)


def finish(client, cookie, seconds):
    """False if the request has no answer by then. Raises nbd.Error if it fails."""
    deadline = time.monotonic() + seconds
    while not client.aio_command_completed(cookie):
        if time.monotonic() > deadline:
            return False
        client.poll(50)
    return True


def start_write(client, data, offset):
    return client.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset)


class Witness(threading.Thread):
    """Writes numbered blocks with no flush, through whichever host serves, and reads them back."""

    def __init__(self, cluster):
        super().__init__(daemon=True)
        self.uris = [daemon.uri() for daemon in cluster.hosts.values()]
        self.allowed, self.faults = {}, []
        self.acknowledged, self.number = 0, 0
        self.is_done = False

    def _connect(self, uri):
        client = nbd.NBD()
        client.aio_connect_uri(uri)
        deadline = time.monotonic() + 1
        while client.aio_is_connecting() and time.monotonic() < deadline:
            client.poll(50)
        return client if client.aio_is_ready() else None

    def _check(self, block, data):
        found = int.from_bytes(data[:8], "big")
        if found not in self.allowed[block] or data != data[:8] * (BLOCK // 8):
            self.faults.append(f"block {block} has {data[:32]}, not {self.allowed[block]}")

    def _step(self, client, generator):
        block, other = generator.randrange(BLOCKS), generator.randrange(BLOCKS)
        self.number += 1
        self.allowed.get(block, set()).add(self.number)
        data = self.number.to_bytes(8, "big") * (BLOCK // 8)
        if not finish(client, start_write(client, data, block * BLOCK), 2):
            return False
        self.allowed[block] = {self.number}
        self.acknowledged += 1
        buffer = nbd.Buffer(BLOCK)
        if not finish(client, client.aio_pread(buffer, other * BLOCK), 2):
            return False
        if other in self.allowed:
            self._check(other, bytes(buffer.to_bytearray()))
        return True

    def run(self):
        generator = random.Random(1)
        while not self.is_done:
            self.uris.reverse()
            try:
                client = self._connect(self.uris[0])
                while client and not self.is_done and self._step(client, generator):
                    time.sleep(0.005)
            except nbd.Error as error:
                if error.errno == "EIO":
                    self.faults.append(f"a client was given an error: {error}")
            client = None
            time.sleep(0.02)

    def await_writes(self, count=20):
        goal = self.acknowledged + count
        eventually(lambda: self.acknowledged >= goal or self.faults, 60)
        assert not self.faults

    def verify(self, cluster):
        self.await_writes()
        self.is_done = True
        self.join()
        client = cluster.hosts[cluster.owner()].connect()
        for block in self.allowed:
            self._check(block, client.pread(BLOCK, block * BLOCK))
        assert client.pread(BLOCK, BLOCKS * BLOCK) != POISON
        assert not self.faults


@contextlib.contextmanager
def witnessed(cluster):
    witness = Witness(cluster)
    witness.start()
    try:
        witness.await_writes()
        yield witness
        witness.verify(cluster)
    finally:
        witness.is_done = True


def assert_dropped(client, cookie):
    """Its host must neither do the request nor fail it, but hang up."""
    try:
        assert not finish(client, cookie, 60), "an old owner has answered"
    except nbd.Error as error:
        assert error.errno != "EIO"
    assert not client.aio_is_ready()


def kill_the_owner(cluster):
    with witnessed(cluster) as witness:
        for _ in range(2):
            old, new = cluster.owner_and_other()
            cluster.hosts[old].kill()
            eventually(lambda: cluster.serves(new))
            witness.await_writes()
            cluster.launch(old)
            eventually(lambda: cluster.hosts[old].status()["cluster"]["state"] == "ok")
            assert not cluster.serves(old)


def depose(cluster, cut_off, restore):
    """The old owner finds a write and a read waiting when it is back."""
    with witnessed(cluster) as witness:
        old, new = cluster.owner_and_other()
        writer, reader = cluster.hosts[old].connect(), cluster.hosts[old].connect()
        cut_off(old)
        eventually(lambda: cluster.serves(new))
        witness.await_writes()
        requests = [(writer, start_write(writer, POISON, BLOCKS * BLOCK)),
                    (reader, reader.aio_pread(nbd.Buffer(BLOCK), 0))]
        restore(old)
        for request in requests:
            assert_dropped(*request)
        cluster.await_standby(old, 60)


def freeze_the_owner(cluster):
    depose(cluster, lambda host: halt(cluster.hosts[host].process),
           lambda host: cluster.hosts[host].process.send_signal(signal.SIGCONT))


def partition_the_owner(cluster):
    depose(cluster, cluster.network.partition, lambda _host: cluster.network.heal())


def cut_the_owner_off_etcd(cluster):
    """It goes on serving, and only the storage can tell it that it has been replaced."""
    depose(cluster, lambda host: cluster.network.partition(host, ETCD_PORTS), lambda _host: None)


def kill_an_etcd_member(cluster):
    with witnessed(cluster) as witness:
        cluster.etcd.kill(cluster.etcd.leader())
        witness.await_writes(100)
        old, new = cluster.owner_and_other()
        cluster.hosts[old].kill()
        eventually(lambda: cluster.serves(new))


DRILLS = [kill_the_owner, freeze_the_owner, partition_the_owner, cut_the_owner_off_etcd,
          kill_an_etcd_member]
