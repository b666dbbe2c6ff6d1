"""Prices each scenario by itself. Those that differ only in the spot still share a solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask, distinct_columns, groups
from heston_rb.engines.protocol import Baseline
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.levels import scaled
from heston_rb.finance.parameters import HESTON_NAMES, Heston
from heston_rb.finance.scenarios import NO_SHOCK, Shocks
from heston_rb.finance.shocked import EQUATION_SHOCKS, ShockedRows
from heston_rb.pricing.risk.pricer import ScenarioPricer, Values

# From the days that have passed to the pricer of that day.
PricerOn = Callable[[float], ScenarioPricer]
# A market has hardly moved within these shifts, and with parameters this close to a row's own.
_SMALL = {"days": 7.0, "vol": 0.005, "vol_factor": 0.02, "rate": 0.0025, "dividend": 0.0025}
# In a market that is farther off, today's mesh would often fail its estimate, and be solved in
# vain.
_SMALL_SHARE = 0.02
# No parameter can have this value.
_UNCHANGED = -2.0


class Markets(NamedTuple):
    """The `distinct` equations among scenarios, and each scenario's `place` among them."""

    distinct: Shocks
    place: Indices

    @classmethod
    def of(cls, shocks: Shocks) -> "Markets":
        columns = np.array([getattr(shocks, name) for name in ("days", *EQUATION_SHOCKS)])
        _, place = distinct_columns(np.nan_to_num(columns, nan=_UNCHANGED))
        return cls(shocks.take(np.unique(place, return_index=True)[1]), place)

    @property
    def size(self) -> int:
        return len(self.distinct.spot)


def one_by_one(pricer_on: PricerOn, rows: Indices, shocks: Shocks) -> Values:
    """The rows' values, with each market priced by itself: shape (row, scenario)."""
    values = Values.missing(len(rows), len(shocks.spot))
    for scenarios in groups(shocks.days):
        own = shocks.take(scenarios)
        markets, pricer = Markets.of(own), pricer_on(own.days[0])
        order = np.argsort(markets.place, kind="stable")
        found = at_moves(pricer, rows, own.spot[order], markets.distinct, markets.place[order])
        values.put(np.s_[:, scenarios[order]], found)
    return values


def on_todays_meshes(pricer_on: PricerOn, rows: Indices, shocks: Shocks) -> Values:
    """The values by (row, scenario), with markets that have hardly moved solved as today's.

    The first scenario must change nothing.
    """
    values = Values.missing(len(rows), len(shocks.spot))
    is_near = hardly_moved(shocks, pricer_on(0.0).aged.batch.dynamics.by_set)
    far, near = np.flatnonzero(~is_near), np.flatnonzero(is_near)
    values.put(np.s_[:, far], one_by_one(pricer_on, rows, shocks.take(far)))

    moves, move_of = np.unique(shocks.spot[near], return_inverse=True)
    markets, contents = Markets.of(shocks.take(near)), dict[object, object]()
    for number in dict.fromkeys(markets.place.tolist()):
        market, members = markets.distinct.take([number]), markets.place == number
        baseline = Baseline(contents, number == markets.place[0], market.days[0] / DAYS_PER_YEAR)
        only = np.zeros(len(moves), dtype=np.intp)
        found = at_moves(pricer_on(market.days[0]), rows, moves, market, only, baseline)
        values.put(np.s_[:, near[members]], found.take(np.s_[:, move_of[members]]))
    return values


def hardly_moved(shocks: Shocks, sets: Heston[Array]) -> Mask:
    """The scenarios whose equation is close to that of one of these parameter `sets`."""
    sizes = (np.abs(getattr(shocks, name) - NO_SHOCK[name]) / most for name, most in _SMALL.items())
    is_near = np.max(list(sizes), axis=0) <= 1
    for name in HESTON_NAMES:
        new, own = getattr(shocks, name)[:, None], getattr(sets, name)
        is_close = np.abs(new - own) <= _SMALL_SHARE * (1.0 if name == "rho" else own)
        is_near &= np.isnan(new[:, 0]) | is_close.any(axis=1)
    return np.asarray(is_near)


def at_moves(
    pricer: ScenarioPricer,
    rows: Indices,
    moves: Array,
    markets: Shocks,
    market_of: Indices,
    baseline: Baseline | None = None,
) -> Values:
    """Each row at each move, in that move's market: shape (row, move)."""
    spots = scaled(pricer.aged.batch.contracts.spot[rows], 1 + moves[:, None])
    cells = ShockedRows(np.tile(rows, len(moves)), spots.ravel(), market_of.repeat(len(rows)))
    return Values(*(column.reshape(spots.shape).T for column in pricer(cells, markets, baseline)))
