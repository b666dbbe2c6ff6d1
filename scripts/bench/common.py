"""Timing and tables, shared by the benchmarks."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import heston_rb as hr
from heston_rb.building.accuracy import CORE_BOX
from heston_rb.finance.parameters import HESTON_NAMES

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLES = DOCS / "examples"
# Real chains, which are not ours to hand on.
QUOTES = Path(os.environ.get("HESTON_RB_QUOTES", Path(__file__).parents[3] / "shared/quotes"))
COMMAND = [sys.executable, "-m", "heston_rb"]
Work = Callable[[Any], Any]


@dataclass
class Table:
    """`name` marks its place in docs/benchmarks.md."""

    name: str
    header: Sequence[str]
    rows: list[Sequence[object]] = field(default_factory=list)

    def add(self, *cells: object) -> None:
        self.rows.append(cells)

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if 0 < abs(value) < 5e-3:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


class Timing(NamedTuple):
    """The median seconds of a call, the result for each case, and the most seconds."""

    seconds: float
    results: list[Any]
    slowest: float

    @classmethod
    def of(cls, seconds: list[float], results: list[Any]) -> "Timing":
        return cls(statistics.median(seconds), results, max(seconds))

    @property
    def ms(self) -> float:
        return 1e3 * self.seconds


def taking_turns(runs: Mapping[str, Work], cases: Sequence[Any]) -> dict[str, Timing]:
    """Each case goes to every run in turn, so that none has the processor's caches to itself."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results: dict[str, list[Any]] = {name: [] for name in runs}
    for case in cases:
        for name, work in runs.items():
            start = time.perf_counter()
            result = work(case)
            seconds[name].append(time.perf_counter() - start)
            results[name].append(result)
    return {name: Timing.of(seconds[name], results[name]) for name in runs}


def duel(ours: Work, peer: Work, cases: Sequence[Any]) -> tuple[Timing, Timing]:
    found = taking_turns({"ours": ours, "peer": peer}, cases)
    return found["ours"], found["peer"]


def random_sets(
    count: int, ranges: Mapping[str, Any] = CORE_BOX, seed: int = 0
) -> list[hr.HestonParameters]:
    random = np.random.default_rng(seed)
    return [
        hr.HestonParameters(**{name: random.uniform(*ranges[name]) for name in HESTON_NAMES})
        for _ in range(count)
    ]


def watched(line: Sequence[object]) -> tuple[float, float]:
    """The seconds of a command, and the peak memory in MB of all its processes together."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [str(part) for part in line], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        try:
            peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(True)]))
            process.wait(0.1)
        except (psutil.NoSuchProcess, psutil.TimeoutExpired):
            continue
    if process.wait():
        raise SystemExit(f"failed: {' '.join(map(str, line))}")
    return time.perf_counter() - start, peak / 1e6
