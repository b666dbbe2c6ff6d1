"""Draws docs/images/error-against-time.png: a panel for each kind of contract."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import DOCS, Table, Timing, Work, random_sets, taking_turns
from european import Surface, quantlib_at_our_accuracy
from exotics import GRIDS, SINGLES
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from peers import pyfeng_puts

TOLERANCES, CONVERGED = (1e-4, 2e-5, 5e-6), 1e-6


def _draw(axes: Any, lines: dict[str, list[Work]], cases: int, exact: Work, strikes: Any) -> None:
    sets = random_sets(cases, seed=2)
    truth = np.array(list(map(exact, sets)))
    runs = {f"{name} {n}": work for name, works in lines.items() for n, work in enumerate(works)}
    # In changing order, because a run that follows its own kind finds the caches warm.
    names, random = list(runs), np.random.default_rng(0)
    turns = [taking_turns({n: runs[n] for n in random.permutation(names)}, [p]) for p in sets]
    found = {
        name: Timing.of([t[name].seconds for t in turns], [t[name].results for t in turns])
        for name in names
    }

    def error(timing: Timing) -> float:
        gaps = (np.reshape(timing.results, truth.shape) - truth) / strikes
        return max(float(np.sqrt(np.nanmean(gaps**2))), 1e-16)

    for name, works in lines.items():
        timings = [found[f"{name} {n}"] for n in range(len(works))]
        axes.loglog([t.ms for t in timings], list(map(error, timings)), "o-", label=name)
    axes.set_xlabel("ms per call")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def tables() -> Iterator[Table]:
    figure = Figure(figsize=(12, 7), layout="constrained")
    first, *others, spare = figure.subplots(2, 3).flat
    surface = Surface(13, 8)
    quantlib = [partial(quantlib_at_our_accuracy, nodes=nodes) for nodes in (16, 32, 64, 128)]
    lines = {
        "fourier": [surface.ours(engine="fourier", tolerance=t) for t in (1e-2, 1e-4, 1e-8)],
        "QuantLib, Gauss-Laguerre": list(map(surface.quantlib, quantlib)),
        "QuantLib, exponential fitting": [surface.quantlib()],
        "rb": [surface.ours(engine="rb")],
        "PyFENG, COS": [pyfeng_puts(surface.strikes, surface.days)],
    }
    for parameters in random_sets(100):
        surface.book.price(parameters)
    _draw(first, lines, 40, surface.ours(engine="fourier"), surface.strikes)
    first.set_title("104 Europeans")
    first.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axes, (title, job) in zip(others, SINGLES.items(), strict=True):
        lines = {
            "spectral": list(map(job.ours, TOLERANCES)),
            "QuantLib": list(map(job.peer, GRIDS)),
        }
        _draw(axes, lines, 5, job.ours(CONVERGED), job.terms["strike"])
        axes.set_title(title)
    spare.remove()
    figure.supylabel("rms error / strike")
    figure.savefig(DOCS / "images/error-against-time.png", dpi=80)
    yield from ()
