"""NBD over TLS, beside the peers, with one client and one certificate for all."""

import contextlib
import subprocess
from pathlib import Path
from typing import Iterator

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Plan
from .servers import EXPORT, Server, Site, running

TARGET = 1.2
Starting = contextlib.AbstractContextManager[Server]


class TlsServer(Server):
    @property
    def uri(self) -> str:
        """fio lets a URI name no file, so it takes the server's certificate on trust."""
        return f"nbds+unix:///{EXPORT}?socket={self.socket}&tls-verify-peer=false"


@contextlib.contextmanager
def _over_tls(starting: Starting) -> Iterator[Server]:
    with starting as server:
        yield TlsServer(server.pid, server.socket)


def _make_certificates(folder: Path) -> None:
    def make(stem: str, *options: str) -> None:
        subprocess.run(
            ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc", "-subj", f"/CN={stem}",
             "-keyout", f"{stem}-key.pem", "-out", f"{stem}-cert.pem", *options],
            cwd=folder, check=True, capture_output=True,
        )

    folder.mkdir(exist_ok=True)
    make("ca")
    make("server", "-CA", "ca-cert.pem", "-CAkey", "ca-key.pem",
         "-addext", "basicConstraints=CA:FALSE")


def _viola(site: Site, folder: Path) -> Starting:
    nodes, top = site.disk_under_passes(0)
    # What comes before the first node still belongs to [daemon].
    return _over_tls(site.viola(f"tls-dir = {folder}\n{nodes}", top))


def _qemu_nbd(site: Site, folder: Path) -> Starting:
    path = site.scratch / "qemu.sock"
    return _over_tls(running(
        ["qemu-nbd", "--format=raw", "--cache=none", "--aio=io_uring", "--persistent",
         f"--object=tls-creds-x509,id=tls,endpoint=server,verify-peer=off,dir={folder}",
         "--tls-creds=tls", "-x", EXPORT, "-k", str(path), str(site.image)], path
    ))


def _nbdkit(site: Site, folder: Path) -> Starting:
    options = ["--tls=require", f"--tls-certificates={folder}"]
    return _over_tls(site.nbdkit(*options, "file", str(site.image), "cache=none"))


def compare_over_tls(plan: Plan) -> None:
    site, folder = plan.site, plan.site.scratch / "pki"
    _make_certificates(folder)
    contenders = {
        "viola": plan.served_by(lambda: _viola(site, folder)),
        "qemu-nbd": plan.served_by(lambda: _qemu_nbd(site, folder)),
        "nbdkit file": plan.served_by(lambda: _nbdkit(site, folder)),
    }
    print("\nOver TLS, with the cipher that each server chooses.")
    print("nbdkit's file plugin goes through the page cache, even with cache=none.")
    for workload in RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE:
        if plan.only not in workload.name:
            continue
        samples = plan.alternate(workload, contenders)
        faster = max("qemu-nbd", "nbdkit file", key=lambda name: fio.median(samples[name]).iops)
        ratio = report.ratio(samples["viola"], samples[faster])
        report.at_least(f"viola / the faster ({faster})", ratio, TARGET)


SUITES = {"tls": compare_over_tls}
