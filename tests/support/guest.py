"""Debian's kernel under QEMU, for what the host's kernel may lack. Nothing in it is timed."""

import json
import shlex
import shutil
import socket
import subprocess
import textwrap
from pathlib import Path

from . import GIB, ROOT, eventually, need, run

KERNELS = {"6.1": ROOT / "build/guest-kernel", "6.12": ROOT / "build/guest-kernel-6.12"}
OLDEST_KERNEL = "6.1"
BOOT_MODULES = "virtio_pci 9pnet_virtio 9p virtio_blk virtio_console overlay crc32c_generic ext4"
# What is slow to emulate, and of no use here. With fixed addresses, code is translated only once.
SHORTCUTS = ("mitigations=off norandmaps nokaslr init_on_alloc=0 cryptomgr.notests audit=0 "
             "apparmor=0")
DISKS = ["vda", "vdb"]
HOST_FILES = ["alternatives", "ld.so.cache", "mke2fs.conf", "os-release", "passwd", "group"]


def _add_modules(kernel, folder):
    version = next((kernel / "lib/modules").iterdir()).name
    plan = run("modprobe", "-d", kernel, "-S", version, "--show-depends", "-a",
               *BOOT_MODULES.split()).stdout
    paths = [line.split()[1] for line in plan.splitlines() if line.startswith("insmod")]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for position, path in enumerate(dict.fromkeys(paths)):
        shutil.copy(path, folder / f"{position:02}-{Path(path).name}")


class Guest:
    """It sees the host's /usr under an overlay, the checkout as /host/project, `out` as /out,
    and sparse disks as /dev/vda and vdb. Files in `skeleton` appear in its root at each boot."""

    def __init__(self, folder):
        need(all(map(Path.exists, KERNELS.values())), "the guest kernels that ./dev test fetches")
        self.folder, self.out = folder, folder / "out"
        self.skeleton = folder / "initramfs/skeleton"
        self.process = self.kernel = None
        self.prelude = ""  # runs before each script
        self.out.mkdir()
        (self.skeleton / "etc").mkdir(parents=True)
        run("cp", "-a", *(f"/etc/{name}" for name in HOST_FILES), self.skeleton / "etc")
        shutil.copy(ROOT / "tests/guest/agent", self.skeleton)
        shutil.copy(ROOT / "tests/guest/init", self.skeleton.parent)
        shutil.copy(shutil.which("busybox"), self.skeleton.parent)
        for name in DISKS:
            with (folder / name).open("wb") as disk:
                disk.truncate(4 * GIB)

    def boot(self, first_process="/agent", memory_mib=768, network=(), cores=1,
             kernel=OLDEST_KERNEL):
        """With `network`, a command that enters a namespace, its eth0 reaches what that does.
        A second core makes everything take twice as long."""
        self.kernel, unpacked = kernel, KERNELS[kernel]
        _add_modules(unpacked, self.skeleton.parent / "modules")
        run("sh", "-c", "find . | cpio --quiet -o -R 0:0 -H newc >../initrd",
            cwd=self.skeleton.parent)
        shares = {"usr": "/usr", "kernel": unpacked, "project": ROOT, "out": self.out}
        self.channel, theirs = socket.socketpair()
        command = [
            "qemu-system-x86_64", "-accel", "tcg", "-cpu", "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt",
            "-smp", str(cores), "-m", str(memory_mib), "-nodefaults", "-display", "none",
            "-no-reboot", "-serial", f"file:{self.folder}/console",
            "-initrd", self.folder / "initrd", "-kernel", next(unpacked.glob("boot/vmlinuz-*")),
            "-append", f"console=ttyS0 quiet panic=-1 {SHORTCUTS} next={first_process}",
            "-chardev", f"socket,id=agent,fd={theirs.fileno()}",
            "-device", "virtio-serial", "-device", "virtserialport,chardev=agent",
        ]
        for name in DISKS:
            command += ["-drive",
                        "if=virtio,format=raw,cache=unsafe,discard=unmap,"
                        f"file={self.folder}/{name}"]
        for tag, path in shares.items():
            command += ["-virtfs", f"local,path={path},mount_tag={tag},security_model=none,"
                        f"multidevs=remap,readonly={'off' if tag == 'out' else 'on'}"]
        if network:
            command = [*network, *command, "-nic", "user,model=virtio-net-pci,ipv6=off"]
        with theirs:
            self.process = subprocess.Popen(command, pass_fds=[theirs.fileno()])
        self._receive(240)
        return self

    @property
    def console(self):
        return (self.folder / "console").read_text(errors="replace")[-8000:]

    def _receive(self, seconds):
        message = b""
        self.channel.settimeout(seconds)
        while not message.endswith(b"\0"):
            try:
                more = self.channel.recv(2**20)
            except TimeoutError:
                more = b""
            assert more, f"the guest does not answer:\n{self.console}"
            message += more
        status, _, output = message[:-1].decode(errors="replace").partition(" ")
        return int(status), output

    def sh(self, script, expect=0, seconds=600):
        """Runs bash with -e, and returns both output streams."""
        self.channel.sendall((self.prelude + textwrap.dedent(script)).encode() + b"\0")
        status, output = self._receive(seconds)
        assert expect is None or status == expect, f"{script}\nexit {status}:\n{output}"
        return output

    def wait_for(self, condition, seconds=60):
        eventually(lambda: self.sh(f"if {condition}; then echo yes; fi").endswith("yes"), seconds)

    def write(self, path, text):
        self.sh(f"mkdir -p {Path(path).parent}; printf %s {shlex.quote(text)} >{path}")

    def status(self):
        return json.loads(self.sh("violactl --json status"))

    def end(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.channel.close()
        self.process = self.kernel = None
