"""Starting, watching and stopping the servers under test."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterator

EXPORT = "bench"
LABELLED_BYTES = 2 * 2**20  # at each end of an image, where `init` looks for labels


@dataclass(frozen=True)
class Server:
    pid: int
    socket: Path

    @property
    def uri(self) -> str:
        return f"nbd+unix:///{EXPORT}?socket={self.socket}"

    def cpu_seconds(self) -> float:
        """User and system time of all threads, io_uring's workers included."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE")

    def peak_bytes(self) -> int:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))


def _answers(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0 and bool(probe.recv(8))


@contextlib.contextmanager
def running(command: list[str], path: Path) -> Iterator[Server]:
    path.unlink(missing_ok=True)
    log = path.with_suffix(".log")
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 60
        while not _answers(path):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.02)
        yield Server(process.pid, path)
    finally:
        process.terminate()
        process.wait()


@dataclass(frozen=True)
class Site:
    """Where the programs are, and where their files go."""

    programs: Path
    scratch: Path  # short, for sockets
    image: Path

    @property
    def config(self) -> Path:
        return self.scratch / "viola.conf"

    def write_config(self, nodes: str, top: str, export_keys: str = "") -> None:
        self.config.write_text(
            "[daemon]\nrun-dir = run\nstate-dir = state\nlisten = unix:viola.sock\n"
            f"{nodes}\n[export {EXPORT}]\non = {top}\n{export_keys}"
        )

    def disk_under_passes(self, passes: int) -> tuple[str, str]:
        """Config sections for the image under a stack of `pass` layers, and the top's name."""
        nodes = f"[disk n0]\npath = {self.image}\n"
        nodes += "".join(f"[pass n{i + 1}]\non = n{i}\n" for i in range(passes))
        return nodes, f"n{passes}"

    def viola(
        self, nodes: str, top: str, export_keys: str = ""
    ) -> contextlib.AbstractContextManager[Server]:
        self.write_config(nodes, top, export_keys)
        command = [str(self.programs / "violad"), "-c", str(self.config)]
        return running(command, self.scratch / "viola.sock")

    def format(self, nodes: str, top: str, images: list[Path]) -> None:
        """Makes the images blank, forgets what they held, and runs `init`."""
        for image in images:
            with image.open("r+b") as file:
                for offset, whence in ((0, os.SEEK_SET), (-LABELLED_BYTES, os.SEEK_END)):
                    file.seek(offset, whence)
                    file.write(bytes(LABELLED_BYTES))
        for folder in ("run", "state"):
            shutil.rmtree(self.scratch / folder, ignore_errors=True)
        self.write_config(nodes, top)
        self.control("init")

    def control(self, *arguments: str) -> None:
        self._ask(*arguments)

    def status(self) -> Any:
        return json.loads(self._ask("--json", "status"))

    def node(self, name: str) -> Any:
        return next(node for node in self.status()["nodes"] if node["name"] == name)

    def _ask(self, *arguments: str) -> str:
        command = [str(self.programs / "violactl"), "-c", str(self.config), *arguments]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def _qemu_nbd(self, *image: str) -> contextlib.AbstractContextManager[Server]:
        path = self.scratch / "qemu.sock"
        options = ["--cache=none", "--aio=io_uring", "--persistent"]
        return running(["qemu-nbd", *options, "-x", EXPORT, "-k", str(path), *image], path)

    def qemu_nbd(self) -> contextlib.AbstractContextManager[Server]:
        return self._qemu_nbd("--format=raw", str(self.image))

    def qemu_nbd_luks(self, image: Path, key: Path) -> contextlib.AbstractContextManager[Server]:
        return self._qemu_nbd("--object", f"secret,id=key,file={key}", "--image-opts",
                              f"driver=luks,key-secret=key,file.filename={image}")

    def nbdkit(self, *plugin: str) -> contextlib.AbstractContextManager[Server]:
        path = self.scratch / "nbdkit.sock"
        return running(["nbdkit", "--foreground", "--unix", str(path), *plugin], path)
