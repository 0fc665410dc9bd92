"""Tables and verdicts."""

import statistics

from .fio import Sample, Workload, median


def print_samples(workload: Workload, samples: dict[str, list[Sample]]) -> None:
    print(f"\n{workload.name}")
    print(f"  {'':<18}{'IOPS':>9}{'MiB/s':>8}{'p99 us':>9}{'CPU us':>9}   IOPS by round")
    for name, rounds in samples.items():
        middle = median(rounds)
        cpu = "-" if middle.cpu_us is None else f"{middle.cpu_us:.1f}"
        rate = middle.iops * workload.block / 2**20
        spread = " ".join(f"{sample.iops:.0f}" for sample in rounds)
        print(f"  {name:<18}{middle.iops:>9.0f}{rate:>8.0f}{middle.p99_us:>9.0f}{cpu:>9}"
              f"   {spread}")


def ratio(ours: list[Sample], theirs: list[Sample]) -> float:
    """The median over rounds, each of which compares neighbours in time."""
    return statistics.median(a.iops / b.iops for a, b in zip(ours, theirs))


def at_least(label: str, value: float, target: float = 0) -> None:
    verdict = f"  (target {target:g}: {'met' if value >= target else 'MISSED'})" if target else ""
    print(f"  {label}: {value:.2f}{verdict}", flush=True)


def under(label: str, value: float, target: float, unit: str) -> None:
    verdict = f"  (target under {target:g}: {'met' if value < target else 'MISSED'})"
    print(f"  {label}: {value:.2f} {unit}{verdict if target else ''}", flush=True)
