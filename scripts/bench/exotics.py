"""The spectral engine against QuantLib's finite differences, with new parameters on every call."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from common import Table, Work, duel, random_sets, taking_turns
from peers import MARKET, Grid, american_puts, bermudan_put, up_and_out_call

import heston_rb as hr
from heston_rb.finance.parameters import HESTON_NAMES

# Time steps, spots and variances.
USUAL_GRID = (100, 100, 50)
GRIDS = [(25, 50, 25), (50, 100, 25), USUAL_GRID, (200, 200, 50), (400, 400, 100)]
CASH = {36: 0.8, 127: 0.8, 218: 0.8, 309: 0.8}
QUARTERS = [91, 182, 273, 365]
CHAIN_STRIKES, CHAIN_DAYS = np.linspace(80, 125, 20), np.array([30, *QUARTERS])
TURNS, ACCURACY_SETS, CONVERGED = 40, 8, 3e-6
MANY_SETS, PEER_SETS, MANY_SPOTS, SPOT_RANGES = 1000, 20, 300, ((80, 120), (50, 150))


class Job(NamedTuple):
    terms: dict[str, Any]
    peer: Callable[[Grid], Work]

    def ours(self, tolerance: float | None = None) -> Work:
        return lambda p: hr.price(p, tolerance=tolerance, **MARKET, **self.terms).price

    def ours_on_new_terms(self) -> Work:
        """No two calls have the same rate, so nothing that was prepared for one serves the next."""
        rates = count(MARKET["rate"], 1e-9)
        return lambda p: hr.price(p, **MARKET | {"rate": next(rates)}, **self.terms).price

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
    header = ["Contract", "ms", "QuantLib, ms", "Times faster", "A new contract, ms"]
    table = Table("exotics", header)
    for name, job in (SINGLES | CHAINS).items():
        ours, peer = duel(job.ours(), job.peer(USUAL_GRID), random_sets(TURNS))
        new, _ = duel(job.ours_on_new_terms(), job.peer(USUAL_GRID), random_sets(TURNS))
        table.add(name, ours.ms, peer.ms, peer.ms / ours.ms, new.ms)
    return table


def _many_sets() -> Table:
    """QuantLib's time does not depend on the parameters, so it prices a sample of each call's."""
    job = SINGLES["American put"]
    price, quantlib = job.ours(), job.peer(USUAL_GRID)

    def ours(sets: list[hr.HestonParameters]) -> Any:
        columns = {name: np.array([getattr(p, name) for p in sets]) for name in HESTON_NAMES}
        return price(hr.HestonParameters(**columns))

    cases = [random_sets(MANY_SETS, seed=seed) for seed in range(5)]
    mine, peer = duel(ours, lambda sets: list(map(quantlib, sets[:PEER_SETS])), cases)
    each, peer_each = mine.ms / MANY_SETS, peer.ms / PEER_SETS
    table = Table("american-sets", ["Sets", "ms for each", "QuantLib, ms", "Times faster"])
    table.add(MANY_SETS, each, peer_each, peer_each / each)
    return table


def _many_spots() -> Table:
    table = Table("american-spots", ["Spots", "ms", "Single prices: median", "Worst"])
    single, peer = SINGLES["American put"].ours(), SINGLES["American put"].peer(USUAL_GRID)
    for low, high in SPOT_RANGES:
        terms: dict[str, Any] = MARKET | _AMERICAN | {"spot": np.linspace(low, high, MANY_SPOTS)}
        runs: dict[str, Work] = {
            "one": single,
            "peer": peer,
            "many": partial(hr.price, **terms),
            "again": peer,
        }
        found = [taking_turns(runs, [parameters]) for parameters in random_sets(TURNS)]
        one, many = (np.array([turn[name].ms for turn in found]) for name in ("one", "many"))
        ratios = many / one
        label = f"{MANY_SPOTS} from {low} to {high}"
        table.add(label, float(np.median(many)), float(np.median(ratios)), float(ratios.max()))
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
    hr.set_threads(1)
    yield from (_on_the_usual_grid(), _at_equal_accuracy(), _many_sets(), _many_spots())
    hr.set_threads(None)
