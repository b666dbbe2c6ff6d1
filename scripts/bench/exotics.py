"""The spectral engine against QuantLib's finite differences, with new parameters on every call."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from common import Table, Work, duel, random_sets
from peers import MARKET, Grid, american_puts, bermudan_put, up_and_out_call

import heston_rb as hr

# Time steps, spots and variances.
USUAL_GRID = (100, 100, 50)
GRIDS = [(25, 50, 25), (50, 100, 25), USUAL_GRID, (200, 200, 50), (400, 400, 100)]
CASH = {36: 0.8, 127: 0.8, 218: 0.8, 309: 0.8}
QUARTERS = [91, 182, 273, 365]
CHAIN_STRIKES, CHAIN_DAYS = np.linspace(80, 125, 20), np.array([30, *QUARTERS])
TURNS, ACCURACY_SETS, CONVERGED = 40, 8, 3e-6


class Job(NamedTuple):
    terms: dict[str, Any]
    peer: Callable[[Grid], Work]

    def ours(self, tolerance: float | None = None) -> Work:
        return lambda p: hr.price(p, tolerance=tolerance, **MARKET, **self.terms).price

    def rms_error(self, prices: list[Any], exact: list[Any]) -> float:
        gaps = (np.reshape(prices, np.shape(exact)) - exact) / self.terms["strike"]
        return float(np.sqrt(np.nanmean(gaps**2)))


_AMERICAN = {"type": "put", "exercise": "american", "strike": 100.0, "maturity": 1.0}
_DIVIDENDS = {"cash_dividends": {day / 365: amount for day, amount in CASH.items()}}
_CHAIN = {"strike": CHAIN_STRIKES, "maturity": CHAIN_DAYS[:, None] / 365}
SINGLES = {
    "American put": Job(_AMERICAN, partial(american_puts, strikes=100, days=365)),
    "With four dividends": Job(
        _AMERICAN | _DIVIDENDS, partial(american_puts, strikes=100, days=365, cash=CASH)
    ),
    "Bermudan put": Job(
        _AMERICAN | {"exercise": "bermudan", "exercise_times": [d / 365 for d in QUARTERS]},
        partial(bermudan_put, strike=100, days=QUARTERS),
    ),
    "Up-and-out call": Job(
        {"type": "call", "strike": 100.0, "maturity": 1.0, "upper": 130.0},
        partial(up_and_out_call, strike=100, barrier=130, days=365),
    ),
}
# QuantLib is charged one solve for each maturity, as if all strikes could share it.
CHAINS = {
    "100 American puts": Job(
        _AMERICAN | _CHAIN, partial(american_puts, strikes=100, days=CHAIN_DAYS)
    ),
    "100 with four dividends": Job(
        _AMERICAN | _CHAIN | _DIVIDENDS,
        partial(american_puts, strikes=100, days=CHAIN_DAYS, cash=CASH),
    ),
}


def _on_the_usual_grid() -> Table:
    table = Table("exotics", ["Contract", "ms", "QuantLib, ms", "Times faster"])
    for name, job in (SINGLES | CHAINS).items():
        ours, peer = duel(job.ours(), job.peer(USUAL_GRID), random_sets(TURNS))
        table.add(name, ours.ms, peer.ms, peer.ms / ours.ms)
    return table


def _at_equal_accuracy() -> Table:
    """QuantLib gets the coarsest grid that is as accurate as we are, or else the finest."""
    header = ["Contract", "ms", "rms error", "QuantLib's grid", "ms", "rms error", "Times faster"]
    table, sets = Table("equal-accuracy", header), random_sets(ACCURACY_SETS, seed=1)
    for name, job in SINGLES.items():
        exact = list(map(job.ours(CONVERGED), sets))
        for grid in GRIDS:
            ours, peer = duel(job.ours(), job.peer(grid), sets)
            error, peer_error = (job.rms_error(run.results, exact) for run in (ours, peer))
            if peer_error <= error:
                break
        size = " x ".join(map(str, grid))
        table.add(name, ours.ms, error, size, peer.ms, peer_error, peer.ms / ours.ms)
    return table


def tables() -> Iterator[Table]:
    yield _on_the_usual_grid()
    yield _at_equal_accuracy()
