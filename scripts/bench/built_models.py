"""When a build pays: the models of barrier.toml and american.toml against the spectral engine."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from builds import built
from common import Table, duel, random_sets

import heston_rb as hr
from heston_rb.finance.parameters import HESTON_NAMES

MARKET = {"spot": 100.0, "rate": 0.03, "dividend": 0.01}
# The spectral engine gets the loosest of these at which it is as accurate as the model.
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
CONVERGED, JUDGED_CALLS, CALLS, MANY_SETS = 5e-6, 15, 60, 300

_BARRIER = {"type": "call", "strike": 100.0, "maturity": 1.0, "upper": 130.0}
_AMERICAN = {"type": "put", "strike": 100.0, "maturity": 1.0, "exercise": "american"}
_CHAIN = {"strike": np.linspace(80, 125, 20), "maturity": np.c_[[0.1, 0.25, 0.5, 0.75, 1.0]]}


class Job(NamedTuple):
    """One call prices the `terms` for so many parameter `sets`."""

    model: str
    terms: dict[str, Any]
    sets: int = 1


JOBS = {
    "One up-and-out call": Job("barrier", _BARRIER),
    "20 strikes": Job("barrier", _BARRIER | {"strike": np.linspace(90, 110, 20)}),
    "The call for 300 sets": Job("barrier", _BARRIER, MANY_SETS),
    "One American put": Job("american", _AMERICAN),
    "A chain of 100": Job("american", _AMERICAN | _CHAIN),
    "The put for 300 sets": Job("american", _AMERICAN, MANY_SETS),
}


def _calls(job: Job, coverage: dict[str, Any]) -> list[hr.HestonParameters]:
    if job.sets == 1:
        return random_sets(CALLS, coverage)
    batches = [random_sets(job.sets, coverage, seed) for seed in range(7)]
    return [
        hr.HestonParameters(**{n: np.array([getattr(p, n) for p in sets]) for n in HESTON_NAMES})
        for sets in batches
    ]


def _row(name: str, job: Job) -> list[object]:
    model = hr.load_model(built(job.model))
    terms: dict[str, Any] = MARKET | job.terms
    spectral: Callable[..., hr.PriceResult] = partial(hr.price, engine="spectral", **terms)
    info = model.info()
    calls = _calls(job, info["coverage"])
    judged = calls[: JUDGED_CALLS if job.sets == 1 else 1]
    exact = np.array([spectral(p, tolerance=CONVERGED).price for p in judged])

    def error(results: list[hr.PriceResult]) -> float:
        prices = np.array([result.price for result in results[: len(judged)]])
        return float(np.sqrt(np.mean(((prices - exact) / terms["strike"]) ** 2)))

    for tolerance in TOLERANCES:
        rb, peer = duel(
            partial(model.price, **terms), partial(spectral, tolerance=tolerance), calls
        )
        if error(peer.results) <= error(rb.results):
            break
    build, saved = info["provenance"]["seconds"], (peer.seconds - rb.seconds) / exact[0].size
    pays_after = _round_up(build / saved) if saved > 0 else "never"
    figures = (rb.ms, error(rb.results), peer.ms, error(peer.results), peer.ms / rb.ms)
    return [name, *figures, pays_after]


def _round_up(count: float) -> int:
    """To two digits."""
    unit = int(10 ** (math.floor(math.log10(count)) - 1))
    return math.ceil(count / unit) * unit


def tables() -> Iterator[Table]:
    header = ["Job", "`rb`, ms", "rms error", "`spectral`, ms", "rms error"]
    table = Table("built", [*header, "Times faster", "Prices until it pays"])
    for name, job in JOBS.items():
        table.add(*_row(name, job))
    yield table
