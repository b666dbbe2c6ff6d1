"""Timing, tables and the QuantLib peer, shared by the benchmarks."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psutil
import QuantLib as ql

import heston_rb as hr

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
COMMAND = [sys.executable, "-m", "heston_rb"]
TODAY = ql.Date(2, 1, 2026)
ql.Settings.instance().evaluationDate = TODAY


def timed(
    work: Callable[[Any], Any], cases: Sequence[Any], warm_up: bool = True
) -> tuple[float, list[Any]]:
    """The median seconds of a call, and the results."""
    if warm_up:
        work(cases[-1])
    seconds, results = [], []
    for case in cases:
        start = time.perf_counter()
        results.append(work(case))
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), results


def side_by_side(
    runs: dict[str, tuple[Callable[[Any], Any], Sequence[Any]]], rounds: int = 3
) -> dict[str, tuple[float, list[Any]]]:
    """Like `timed` for each run, taking turns so that a slow spell hits all alike."""
    turns = [{name: timed(*run) for name, run in runs.items()} for _ in range(rounds)]
    return {
        name: (statistics.median(turn[name][0] for turn in turns), turns[0][name][1])
        for name in runs
    }


def watched(line: Sequence[object]) -> tuple[float, float]:
    """The seconds of a command, and the peak memory in GB of all its processes together."""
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
    return time.perf_counter() - start, peak / 1e9


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(title: str, *names: str) -> None:
    print(f"\n{title}\n")
    row(*names)
    row(*["---"] * len(names))


def curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), ql.Actual365Fixed()))


def peer_model(parameters: hr.HestonParameters, spot: float, rates: Any, dividends: Any) -> Any:
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonModel(
        ql.HestonProcess(rates, dividends, quote, *map(float, vars(parameters).values()))
    )


def set_parameters(model: Any, p: hr.HestonParameters) -> None:
    model.setParams(ql.Array([float(value) for value in (p.theta, p.kappa, p.sigma, p.rho, p.v0)]))
