"""The command line of ./dev bench."""

import argparse
import importlib
import os
import pkgutil
import platform
import tempfile
from pathlib import Path
from typing import Callable

from . import baseline, engine, fio, service
from .servers import Site

# A module of this package adds its suites by having a table of this name.
SUITES: dict[str, Callable[[engine.Plan], None]] = {}
for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    if module.name != "__main__":
        SUITES |= getattr(importlib.import_module(f"bench.{module.name}"), "SUITES", {})


def main() -> None:
    build = Path(__file__).resolve().parent.parent / "build"
    parser = argparse.ArgumentParser(prog="./dev bench", description=__doc__)
    parser.add_argument("--suite", action="append", choices=SUITES, help="default: all")
    parser.add_argument("--kernel", action="store_true", help="as root: /dev/nbdN, md and dm")
    parser.add_argument("--only", default="", help="just the workloads whose name holds this")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2, help="of each run")
    parser.add_argument("--size", type=int, default=2048, help="of the image, in MiB")
    parser.add_argument("--folder", type=Path, default=build, help="where the image goes")
    parser.add_argument("--programs", type=Path, default=build, help="where violad is")
    parser.add_argument("--baseline", type=Path, help="compare with the violad in this folder")
    options = parser.parse_args()

    print(f"Linux {platform.release()}, {os.cpu_count()} cores; medians of {options.rounds} "
          f"rounds of {options.seconds:g} s on {options.size} MiB")
    with tempfile.TemporaryDirectory(prefix="viola-") as scratch, \
            tempfile.TemporaryDirectory(prefix="bench-", dir=options.folder) as images:
        site = Site(options.programs.resolve(), Path(scratch), Path(images).resolve() / "bench.img")
        size = options.size * 2**20
        plan = engine.Plan(site, size, options.rounds, options.seconds, options.only)
        fio.fill(site.image, plan.size)
        if options.kernel:
            service.compare_with_kernel(plan)
        if options.baseline:
            baseline.compare(plan, options.baseline.resolve())
        for suite in options.suite or ([] if options.kernel or options.baseline else SUITES):
            SUITES[suite](plan)


main()
