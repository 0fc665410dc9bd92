"""One run of fio, and the median of several."""

import json
import os
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional

from .servers import Server


@dataclass(frozen=True)
class Workload:
    name: str
    pattern: str
    block: int
    depth: int
    options: tuple[str, ...] = ()
    split: str = ""  # fio's mix of sizes, of which `block` is then the mean


@dataclass(frozen=True)
class Sample:
    iops: float
    p99_us: float
    cpu_us: Optional[float]  # the server's, per request


def _job(workload: Workload, seconds: float, size: int, target: list[str]) -> Any:
    command = [
        "fio", "--name=bench", "--output-format=json", "--time_based", "--norandommap",
        "--randrepeat=0", f"--runtime={int(seconds * 1000)}ms", f"--size={size}",
        f"--rw={workload.pattern}", f"--iodepth={workload.depth}",
        f"--bssplit={workload.split}" if workload.split else f"--bs={workload.block}",
        *workload.options, *target,
    ]
    # Viola's buffers are huge pages. In small ones, large direct I/O would run at half the rate.
    tuning = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"} if "--direct=1" in target else {}
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | tuning)
    output = result.stdout
    if result.returncode:
        raise RuntimeError(f"fio failed on {target[-1]}: {result.stderr}{output[:500]}")
    job = json.loads(output[output.index("{"):])["jobs"][0]
    if job["error"]:
        raise RuntimeError(f"fio failed with error {job['error']}")
    return job


def _direct(path: Path) -> list[str]:
    return ["--ioengine=io_uring", "--direct=1", "--allow_file_create=0", f"--filename={path}"]


def longest_wait(workload: Workload, seconds: float, size: int, on: Server | Path) -> float:
    """In milliseconds."""
    target = _direct(on) if isinstance(on, Path) else ["--ioengine=nbd", f"--uri={on.uri}"]
    job = _job(workload, seconds, size, target)
    return float(max(job[side]["lat_ns"]["max"] for side in ("read", "write"))) / 1e6


def _run(workload: Workload, seconds: float, size: int, target: list[str]) -> tuple[Sample, int]:
    job = _job(workload, seconds, size, target)
    sides = [job[name] for name in ("read", "write") if job[name]["total_ios"]]
    p99 = max(side["clat_ns"]["percentile"]["99.000000"] for side in sides) / 1000
    return (Sample(sum(side["iops"] for side in sides), p99, None),
            sum(side["total_ios"] for side in sides))


def on_file(workload: Workload, seconds: float, size: int, path: Path) -> Sample:
    return _run(workload, seconds, size, _direct(path))[0]


def on_server(
    workload: Workload, seconds: float, size: int, server: Server, *options: str
) -> Sample:
    before = server.cpu_seconds()
    target = [*options, "--ioengine=nbd", f"--uri={server.uri}"]
    sample, requests = _run(workload, seconds, size, target)
    return Sample(sample.iops, sample.p99_us, (server.cpu_seconds() - before) / requests * 1e6)


def once(server: Server, *options: str) -> None:
    """One pass, to prepare a volume or to count something else."""
    command = ["fio", "--name=once", "--ioengine=nbd", f"--uri={server.uri}", *options]
    subprocess.run(command, check=True, capture_output=True)


def fill(path: Path, size: int, *options: str) -> None:
    """Writes every block, so that no read is a hole and no write allocates."""
    subprocess.run(
        ["fio", "--name=fill", f"--filename={path}", f"--size={size}", "--rw=write", "--bs=1M",
         "--direct=1", "--end_fsync=1", *options],
        check=True, capture_output=True,
    )


def median(samples: list[Sample]) -> Sample:
    cpu = [sample.cpu_us for sample in samples if sample.cpu_us is not None]
    return Sample(
        statistics.median(sample.iops for sample in samples),
        statistics.median(sample.p99_us for sample in samples),
        statistics.median(cpu) if cpu else None,
    )
