"""How long a failover takes for a client, and what a cluster costs etcd. All on loopback."""

import contextlib
import os
import signal
import socket
import statistics
import struct
import subprocess
import tempfile
import time
import urllib.request
from dataclasses import replace
from pathlib import Path
from typing import Callable, Iterator

from . import report
from .engine import Plan
from .servers import EXPORT, Server, Site, running

LEASE = 3


def _wait(condition: Callable[[], object]) -> float:
    start = time.monotonic()
    while not condition():
        if time.monotonic() > start + 120:
            raise RuntimeError("the cluster does not get there")
        time.sleep(0.005)
    return time.monotonic() - start


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _metric(url: str, name: str) -> float:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        lines = opener.open(f"{url}/metrics").read().decode().splitlines()
    except OSError:
        return 0
    return sum(float(line.split()[-1]) for line in lines if line.startswith(name))


@contextlib.contextmanager
def _etcd(plan: Plan) -> Iterator[list[str]]:
    urls, peers = ([f"http://127.0.0.1:{_free_port()}" for _ in range(3)] for _ in range(2))
    everyone = ",".join(f"m{index}={peer}" for index, peer in enumerate(peers))
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=plan.site.image.parent))
        for index, (url, peer) in enumerate(zip(urls, peers)):
            process = stack.enter_context(subprocess.Popen(
                ["etcd", "--name", f"m{index}", "--data-dir", f"{folder}/m{index}",
                 "--initial-cluster", everyone, "--listen-peer-urls", peer,
                 "--initial-advertise-peer-urls", peer, "--listen-client-urls", url,
                 "--advertise-client-urls", url], stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
        _wait(lambda: all(_metric(url, "etcd_server_has_leader") for url in urls))
        yield urls


def _site(plan: Plan, name: str) -> Site:
    return replace(plan.site, scratch=Path(tempfile.mkdtemp(prefix=name, dir=plan.site.scratch)))


def _configure(site: Site, urls: list[str], host: str, lease: int, shared: str = "") -> None:
    site.config.write_text(
        "[daemon]\nrun-dir = run\nstate-dir = state\nlisten = unix:viola.sock\n"
        f"[cluster bench]\netcd = {' '.join(urls)}\nhost = {host}\nlease = {lease}\n{shared}")


def _start(site: Site) -> contextlib.AbstractContextManager[Server]:
    command = [str(site.programs / "violad"), "-c", str(site.config)]
    return running(command, site.scratch / "viola.sock")


def _takes_a_write(site: Site) -> bool:
    with socket.socket(socket.AF_UNIX) as client, contextlib.suppress(OSError):
        client.connect(str(site.scratch / "viola.sock"))
        client.recv(18, socket.MSG_WAITALL)
        client.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, len(EXPORT)) + EXPORT.encode())
        if client.recv(10, socket.MSG_WAITALL):
            client.sendall(struct.pack(">IHHQQI", 0x25609513, 0, 1, 0, 0, 4096) + bytes(4096))
            return client.recv(16, socket.MSG_WAITALL)[4:8] == bytes(4)
    return False


def _has_members(site: Site, count: int) -> bool:
    members = site.status()["cluster"]["members"]
    return len(members) == count and len({member["config"] for member in members}) == 1


def _shared_stack(plan: Plan, stack: contextlib.ExitStack) -> str:
    text = ""
    for name in ("s0", "s1"):
        site = _site(plan, name)
        image = plan.site.image.with_name(f"{site.scratch.name}.img")
        with image.open("wb") as file:
            file.truncate(2**30)
        stack.callback(image.unlink)
        server = stack.enter_context(site.viola(f"[disk d]\npath = {image}", "d"))
        text += f"[nbd {name}]\nuri = {server.uri}\n"
    return (f"{text}[raid m]\non = s0 s1\nlevel = 1\n[pool tank]\non = m\nvolume = db 100G\n"
            f"[export {EXPORT}]\non = tank/db\n")


def failover(plan: Plan) -> None:
    times: dict[str, list[float]] = {"handover": [], "takeover": []}
    sites = {host: _site(plan, host) for host in "ab"}
    with contextlib.ExitStack() as stack:
        urls = stack.enter_context(_etcd(plan))
        _configure(sites["a"], urls, "a", LEASE, _shared_stack(plan, stack))
        _configure(sites["b"], urls, "b", LEASE)
        stack.enter_context(_start(sites["a"]))
        sites["a"].control("init")
        for _ in range(plan.rounds):
            with _start(sites["b"]) as doomed:
                _wait(lambda: _has_members(sites["a"], 2))
                start = time.monotonic()
                sites["a"].control("handover", "tank", "b")
                _wait(lambda: _takes_a_write(sites["b"]))
                times["handover"].append(time.monotonic() - start)
                os.kill(doomed.pid, signal.SIGKILL)
                times["takeover"].append(_wait(lambda: _takes_a_write(sites["a"])))
    print(f"\nUntil the next owner takes a write (a pool on a mirror, lease {LEASE} s)")
    for name, target in (("handover", 1), ("takeover", LEASE + 2)):
        label = f"{name} (median {statistics.median(times[name]):.2f}), worst"
        report.under(label, max(times[name]), target, "s")


def _cost(urls: list[str], work: Callable[[], object]) -> tuple[float, float, float]:
    """Seconds, CPU seconds of all three members, and commits."""
    def counters() -> list[float]:
        return [time.monotonic(), sum(_metric(url, "process_cpu_seconds_total") for url in urls),
                _metric(urls[0], "etcd_server_proposals_committed_total")]

    before = counters()
    work()
    seconds, cpu, commits = (after - then for after, then in zip(counters(), before))
    return seconds, cpu, commits


def etcd_load(plan: Plan) -> None:
    hosts, hierarchies, handovers, quiet_seconds = 50, 1000, 20, 10

    def nulls(count: int) -> str:
        return "".join(f"[null n{n}]\nsize = 1M\nread-only = yes\n[export n{n}]\non = n{n}\n"
                       for n in range(count))

    def hand_around(site: Site) -> None:
        for turn in range(handovers):
            site.control("handover", "n0", f"h{1 - turn % 2}")

    print("\nWhat three etcd members spend together")
    sites = [_site(plan, f"h{number}") for number in range(hosts)]
    with _etcd(plan) as urls, contextlib.ExitStack() as stack:
        _, base, _ = _cost(urls, lambda: time.sleep(quiet_seconds))
        print(f"  with no host: {100 * base / quiet_seconds:.1f}% of a core")
        for count, first in ((2, 0), (hosts, 2)):
            for number in range(first, count):
                _configure(sites[number], urls, f"h{number}", 2, "" if number else nulls(1))
                stack.enter_context(_start(sites[number]))
            sites[0].control("apply")
            _wait(lambda: _has_members(sites[0], count))
            _, idle, _ = _cost(urls, lambda: time.sleep(quiet_seconds))
            seconds, cpu, commits = _cost(urls, lambda: hand_around(sites[0]))
            extra = cpu - idle * seconds / quiet_seconds
            print(f"  a handover among {count} hosts: {1000 * extra / handovers:.1f} ms of CPU, "
                  f"{commits / handovers:.1f} commits")
        print(f"  a renewal: {1000 * (idle - base) / (hosts * quiet_seconds * 2):.2f} ms of CPU")
    with _etcd(plan) as urls:
        _configure(sites[0], urls, "h0", 10, nulls(hierarchies))
        with _start(sites[0]):
            size = _metric(urls[0], "etcd_mvcc_db_total_size_in_bytes")
            seconds, cpu, _ = _cost(urls, lambda: sites[0].control("apply"))
            time.sleep(0.3)
            size = _metric(urls[0], "etcd_mvcc_db_total_size_in_bytes") - size
            print(f"  taking one of {hierarchies} hierarchies: {1000 * seconds / hierarchies:.1f} "
                  f"ms, {1000 * cpu / hierarchies:.1f} ms of CPU, {size / hierarchies:.0f} bytes")


SUITES = {"failover": failover, "etcd-load": etcd_load}
