"""A real Ceph cluster of one monitor and one OSD, which keeps its data in memory."""

import json
import shutil
import signal
import socket
import subprocess
import uuid

from . import BUILD, halt, need, run

POOL = "disks"
CONFIG = """
[global]
fsid = {fsid}
mon host = {monitor}
public addr = {address}
cluster addr = {address}
ms bind msgr1 = false
run dir = {folder}
crash dir = {folder}
admin socket =
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/mon
mon data avail crit = 0
auth allow insecure global id reclaim = false
paxos propose interval = 0.05
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = 8G
osd pool default size = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
osd op num shards = 2
[osd]
keyring = {folder}/admin.keyring
[client]
log file =
[client.admin]
keyring = {folder}/admin.keyring
"""
USERS = {
    "mon.": {"mon": "allow *"},
    "client.admin": {"mon": "allow *", "osd": "allow *"},
    "osd.0": {"mon": "allow profile osd", "osd": "allow *"},
}


class Ceph:
    """It listens on `address`. `wrapper` is the command that enters the namespace which has it."""

    def __init__(self, folder, address="127.0.0.1", wrapper=()):
        need(shutil.which("ceph-osd") and (BUILD / "layers/rbd.so").exists(), "Ceph and librbd")
        self.folder, self.address, self.wrapper = folder, address, list(wrapper)
        self.config, self.keyring = folder / "ceph.conf", folder / "viola.keyring"
        self.processes = {}

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in self.processes.values():
            process.kill()
            process.wait()

    def _start(self):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            monitor = f"[v2:{self.address}:{probe.getsockname()[1]}]"
        fsid, keys, monmap = uuid.uuid4(), self.folder / "admin.keyring", self.folder / "monmap"
        self.config.write_text(
            CONFIG.format(fsid=fsid, monitor=monitor, address=self.address, folder=self.folder))
        for user, caps in USERS.items():
            self.make_key(keys, user, caps)
        self.make_key(self.keyring, "client.viola",
                      {"mon": "profile rbd", "osd": f"profile rbd pool={POOL}"})
        run("ceph-authtool", keys, "--import-keyring", self.keyring)
        run("monmaptool", "--create", "--addv", "a", monitor, "--fsid", fsid, monmap)
        self._run("ceph-mon", "-i", "a", "--mkfs", "--monmap", monmap, "--keyring", keys)
        self._launch("mon", "a")
        (self.folder / "osd").mkdir()
        self._run("ceph-osd", "-i", "0", "--mkfs", "--no-mon-config")
        self.ceph("osd", "create")
        self._launch("osd", "0")
        self.ceph("osd", "pool", "create", POOL, "8")
        self.rbd("pool", "init", POOL)

    def _run(self, program, *arguments, **options):
        return run(*self.wrapper, program, "-c", self.config, *arguments, timeout=120, **options)

    def _launch(self, kind, name):
        self.processes[kind] = subprocess.Popen(
            [*self.wrapper, f"ceph-{kind}", "-c", self.config, "-f", "-i", name],
            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    @staticmethod
    def make_key(keyring, user, caps):
        run("ceph-authtool", keyring, *([] if keyring.exists() else ["--create-keyring"]),
            "--gen-key", "-n", user, *(word for cap in caps.items() for word in ("--cap", *cap)))

    def ceph(self, *arguments):
        return self._run("ceph", *arguments).stdout

    def rbd(self, *arguments, **options):
        return self._run("rbd", *arguments, **options).stdout

    def create(self, size="16M", *options):
        image = f"{POOL}/{uuid.uuid4().hex[:8]}"
        self.rbd("create", "--size", size, *options, image)
        return image

    def contents(self, image):
        copy = self.folder / "exported"
        copy.unlink(missing_ok=True)
        self.rbd("export", image, copy)
        return copy.read_bytes()

    def lock_holders(self, image):
        locks = json.loads(self.rbd("lock", "list", "--format=json", image))
        return [lock["address"] for lock in locks]

    def blocklist(self):
        return self.ceph("osd", "blocklist", "ls")

    def section(self, name, image, keys=""):
        return (f"[rbd {name}]\nimage = {image}\nconfig = {self.config}\nuser = viola\n"
                f"keyring = {self.keyring}\n{keys}\n")

    def freeze(self, kind):
        halt(self.processes[kind])

    def thaw(self):
        for process in self.processes.values():
            process.send_signal(signal.SIGCONT)
