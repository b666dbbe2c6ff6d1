"""Interpolated P&Ls against each scenario priced by itself, at a tight tolerance."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import Table, random_sets
from risk import FAT_TAILS, random_moves

import heston_rb as hr
from heston_rb.base.arrays import Array

SEED, CONTRACTS, SCENARIOS, JUDGED, TIGHT = 24, 20, 1000, 10, 1e-5
LEVERAGE = hr.Leverage([0.25, 1], [70, 100, 130], [[1.3, 1, 0.9], [1.2, 1, 0.9]])
# From the maturity to the terms.
KINDS: dict[str, Callable[[float], dict[str, Any]]] = {
    "European": lambda _: {"type": "call"},
    "Digital": lambda _: {"type": "digital-put"},
    "American put": lambda _: {"type": "put", "exercise": "american"},
    "American put, fat tails": lambda _: {"type": "put", "exercise": "american"},
    "American call, fat tails": lambda _: {
        "type": "call",
        "exercise": "american",
        "dividend": 0.08,
    },
    "American call, dividends": lambda t: {
        "type": "call",
        "exercise": "american",
        "cash_dividends": {0.3 * t: 1.0, 0.8 * t: 1.0},
    },
    "Bermudan": lambda _: {"type": "put", "dates": 4},
    "Up-and-out call": lambda _: {"type": "call", "upper": 118.0},
    "Down-and-in put, rebate": lambda _: {
        "type": "put",
        "lower": 85.0,
        "knock": "in",
        "rebate": 1.0,
    },
    "Monitored barrier": lambda t: {
        "type": "put",
        "lower": 85.0,
        "monitoring_times": t * np.arange(1, 7) / 6,
    },
    "Put with leverage": lambda _: {"type": "put"},
    "American with leverage": lambda _: {"type": "put", "exercise": "american"},
}


def _alone(
    kind: str, p: hr.HestonParameters, terms: dict[str, Any], move: float, shift: float, rate: float
) -> Array:
    """The price and its estimate, by none of the code that revalues."""
    p = replace(p, v0=(np.sqrt(p.v0) + shift) ** 2, theta=(np.sqrt(p.theta) + shift) ** 2)
    moved = terms | {"spot": terms["spot"] * (1 + move), "rate": terms["rate"] + rate}
    engine: Any = "fourier" if kind in ("European", "Digital") else "spectral"
    found = hr.price(_dynamics(kind, p), engine=engine, tolerance=TIGHT, **moved)
    return np.array([found.price, found.error_estimate])


def _dynamics(kind: str, p: hr.HestonParameters) -> Any:
    return hr.HestonSLV(heston=p, leverage=LEVERAGE) if "leverage" in kind else p


def judged(kind: str, number: int) -> Array:
    """For some of the scenarios: the distance from the judge, the estimate, the judge's doubt."""
    hr.set_threads(1)
    random = np.random.default_rng([SEED, number])
    p, maturity = (
        random_sets(CONTRACTS, seed=SEED)[number],
        np.exp(random.uniform(np.log(0.04), np.log(2))),
    )
    terms = {"spot": 100.0, "strike": random.uniform(90, 110), "maturity": maturity}
    terms |= {"rate": 0.04, "dividend": 0.01, **KINDS[kind](maturity)}
    moves = random_moves(SCENARIOS, FAT_TAILS if "fat tails" in kind else "Stresses", number)
    # Every other contract has the rate move too.
    moves["rate"] = random.uniform(-0.01, 0.01, SCENARIOS) * (number % 2)
    risk = hr.Book(**terms).revalue(_dynamics(kind, p), scenarios=hr.Scenarios(**moves))

    # The judge takes some at random, and as many of those with the largest estimates.
    chosen = np.append(
        np.arange(JUDGED // 2), np.argsort(-risk.error_estimate[:, 0])[: 10 * JUDGED : 20]
    )
    today = _alone(kind, p, terms, 0.0, 0.0, 0.0)
    price, doubt = np.array(
        [_alone(kind, p, terms, *(m[s] for m in moves.values())) for s in chosen]
    ).T
    distance = np.abs(risk.pnl[chosen, 0] - (price - today[0]))
    scale = 1.0 if kind == "Digital" else terms["strike"]
    return np.asarray(
        np.array([distance, risk.error_estimate[chosen, 0], doubt + today[1]]) / scale
    )


def _figures(sample: Array) -> list[object]:
    distance, estimate, _ = sample
    covered = 1000 * np.count_nonzero(distance <= estimate) // len(distance) / 10
    rms = float(np.sqrt(np.mean(distance**2)))
    return [len(distance), f"{covered}%", rms, float(distance.max()), float(np.median(estimate))]


def tables() -> Iterator[Table]:
    header = ["Contract", "P&Ls", "Covered", "rms error", "Worst", "Median estimate"]
    table, samples = Table("risk-accuracy", header), []
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            samples.append(np.hstack(list(pool.map(partial(judged, kind), range(CONTRACTS)))))
            table.add(kind, *_figures(samples[-1]))
    table.add("All", *_figures(np.hstack(samples)))
    yield table
