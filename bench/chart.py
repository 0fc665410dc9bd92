"""Draws the ratios to qemu-nbd in a page of figures: python3 bench/chart.py < PAGE > SVG."""

import math
import re
import sys
from collections.abc import Iterator

# Each stack's table is the one with both of these columns. The second holds the ratio.
STACKS = {
    "plain disk": ("to the limit", "to qemu-nbd"),
    "LUKS": ("LUKS1", "to qemu-nbd"),
    "mirror": ("level 1", "to quorum"),
    "thin pool": ("to `disk`", "to qcow2"),
    "Ceph": ("`rbd`", "to qemu-nbd"),
    "deep stack": ("the deep stack", "to qemu's"),
}
COLOURS = {
    "random read": "#0072b2",
    "random write": "#56b4e9",
    "sequential read": "#d55e00",
    "sequential write": "#e69f00",
}
TICKS = (0.5, 1, 2, 4, 8)
WIDTH, TOP, BAR, GAP, PARITY_X, DOUBLING = 640, 64, 10, 14, 230, 125


def tables(page: str) -> Iterator[list[list[str]]]:
    for table in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE):
        yield [[cell.strip() for cell in row.split("|")[1:-1]] for row in table.splitlines()]


def ratios(page: str, stack: str) -> list[float]:
    mark, column = STACKS[stack]
    for heading, _, *rows in tables(page):
        if mark in heading and column in heading:
            cells = {row[0]: row[heading.index(column)] for row in rows}
            return [float(cells[workload]) for workload in COLOURS]
    raise LookupError(f"no table has the columns '{mark}' and '{column}'")


def x_of(ratio: float) -> int:
    return PARITY_X + round(DOUBLING * math.log2(ratio))


def text(x: int, y: int, words: str, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>'


def box(x: int, y: int, width: int, height: int, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>'


def shapes(page: str) -> Iterator[str]:
    group = BAR * len(COLOURS) + GAP
    bottom = TOP + group * len(STACKS)
    yield (f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{bottom + 24}" '
           'font-family="sans-serif" font-size="12">')
    yield box(0, 0, WIDTH, bottom + 24, "white")
    yield text(12, 20, "Viola's rate over that of qemu-nbd on its nearest stack")
    for place, (workload, colour) in enumerate(COLOURS.items()):
        yield box(12 + 130 * place, 32, BAR, BAR, colour) + text(26 + 130 * place, 41, workload)
    for tick in TICKS:
        yield box(x_of(tick), TOP - 8, 1, bottom - TOP + 8, "black" if tick == 1 else "#ddd")
        yield text(x_of(tick), bottom + 14, f"{tick}x", "middle")
    for place, stack in enumerate(STACKS):
        y = TOP + group * place
        yield text(12, y + 2 * BAR + 4, stack)
        for row, (ratio, colour) in enumerate(zip(ratios(page, stack), COLOURS.values())):
            left, right = sorted((PARITY_X, x_of(ratio)))
            yield box(left, y + BAR * row, right - left, BAR - 1, colour)
    yield "</svg>"


if __name__ == "__main__":
    print("\n".join(shapes(sys.stdin.read())))
