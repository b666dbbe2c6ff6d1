"""Adds terms in the shocks to the rows' tables of spots, until the next term would not matter."""

from dataclasses import replace
from itertools import chain

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.protocol import Baseline
from heston_rb.finance.limits import TOLERANCE
from heston_rb.finance.shocked import ShockedRows
from heston_rb.pricing.risk.leja import Degrees, LejaBasis
from heston_rb.pricing.risk.pricer import ScenarioPricer, Values
from heston_rb.pricing.risk.spot_tables import SpotTable

# scripts/bench/risk_accuracy.py judges these: larger shares stop the expansion before its estimate
# holds, and smaller ones solve for terms that are noise.
#
# A term matters if it exceeds this share of the tolerance. Without solves, terms are cheap.
_SHARE, _SHARE_WITHOUT_SOLVES = 0.5, 0.02
# Nor does it matter below this share of the solves' own estimate: it may be their noise.
_NOISE_SHARE = 0.25
# Terms fall no faster than this. A smaller one may have vanished by accident.
_FASTEST_FALL = 0.05
# A shock with up to this many values is solved at each.
_FEW_VALUES = 5
# The largest estimate along a table is several times its largest error, and refining for it alone
# would take most of the time. So the solves aim at this multiple of the tolerance.
_SLACK = 1.5


class ShockExpansion:
    """Prices at the spots of several tables, as polynomials in the shocks.

    The tables lie end to end. `terms[k, point]` is the coefficient of the term `orders[k]`.

    `solved` has the values from which they came, `noise` the largest estimate among those, and
    `remainder` the size of the last terms. A table `is_unfinished` if a solve has failed, or if it
    needs more than `most_terms`.
    """

    def __init__(
        self, pricer: ScenarioPricer, tables: list[SpotTable], basis: LejaBasis, most_terms: int
    ) -> None:
        self._pricer, self._basis, self._tables = pricer, basis, tables
        if pricer.engines[-1].policy.discretises:
            tolerance = min(_SLACK * pricer.aim, TOLERANCE.high)
            # A limit would put kinks into the tables, and what is read from them could cross it
            # anyway.
            self._pricer = replace(pricer, tolerance=tolerance, vanilla_engine=None)
        counts = [len(table.spots) for table in tables]
        self.starts = np.cumsum([0, *counts])
        self._table_of = np.arange(len(tables)).repeat(counts)
        self._rows = np.array([table.row for table in tables])[self._table_of]
        c = pricer.aged.batch.contracts
        shares = np.where(pricer.is_cheap, _SHARE_WITHOUT_SOLVES, _SHARE)
        self._least = (shares * pricer.aim * c.scale)[self._rows]
        self._baseline = Baseline({})
        self.orders: list[Degrees] = []
        self.terms, self.solved = np.zeros((2, 0, len(self._rows)))
        self.noise, self.remainder = np.zeros((2, len(self._rows)))
        self.engine = np.full(len(self._rows), "", dtype=object)
        self.is_unfinished = np.zeros(len(tables), dtype=bool)
        self._matters: dict[Degrees, Mask] = {}

        wanted = {basis.constant: np.ones(len(tables), dtype=bool)}
        while wanted and len(self.orders) + len(wanted) <= most_terms:
            self._add(wanted)
            wanted = self._next(wanted)
        for tables_left in wanted.values():
            self.is_unfinished |= tables_left

    def _add(self, wanted: dict[Degrees, Mask]) -> None:
        """Adds terms of one total degree, each for the tables that want it."""
        orders, asked = list(wanted), np.array(list(wanted.values()))[:, self._table_of]
        found = self._solve(orders, asked)
        so_far = self._basis.at_points(self.orders, orders) @ self.terms
        has_value = ~np.isnan(found.value)
        self.is_unfinished |= self._by_table((asked & ~has_value).any(axis=0))
        solved = np.where(has_value, found.value, so_far)
        self.orders += orders
        self.terms = np.vstack([self.terms, solved - so_far])
        self.solved = np.vstack([self.solved, solved])
        self.noise = np.fmax(self.noise, np.fmax.reduce(found.estimate))
        if len(self.orders) == 1:
            self.engine = found.engine[0]
        for order in orders:
            self._weigh(order, wanted[order])

    def _solve(self, orders: list[Degrees], asked: Mask) -> Values:
        found, (market, point) = Values.missing(*asked.shape), np.nonzero(asked)
        markets = self._basis.markets(orders)
        spots = np.hstack([table.spots_in(markets) for table in self._tables])
        cells = ShockedRows(self._rows[point], spots[asked], market)
        found.put(asked, self._pricer(cells, markets, self._baseline))
        self._baseline = self._baseline._replace(is_open=False)
        return found

    def _weigh(self, order: Degrees, tables: Mask) -> None:
        basis = self._basis
        size = self._size(order)
        if sum(order) > 1:
            before = np.min([self._size(lower) for lower in basis.below(order)], axis=0)
            size = np.maximum(size, _FASTEST_FALL * before)
        least = np.maximum(_NOISE_SHARE * self.noise, self._least)
        goes_on = order == basis.constant or basis.is_on_a_short_axis(order, _FEW_VALUES)
        matters = tables & (goes_on | self._by_table(size > least))
        self._matters[order] = matters
        is_last = tables & ~matters if any(basis.above(order)) else np.zeros_like(tables)
        is_last |= tables & basis.is_cut_off(order)
        self.remainder += size * is_last[self._table_of]

    def _size(self, order: Degrees) -> Array:
        return np.asarray(np.abs(self.terms[self.orders.index(order)]))

    def _next(self, added: dict[Degrees, Mask]) -> dict[Degrees, Mask]:
        """The next terms, and the tables that want each: those to which all below it matter."""
        wanted, nowhere = {}, np.zeros_like(self.is_unfinished)
        for order in dict.fromkeys(chain.from_iterable(map(self._basis.above, added))):
            below = [self._matters.get(lower, nowhere) for lower in self._basis.below(order)]
            if (tables := np.all(below, axis=0) & ~self.is_unfinished).any():
                wanted[order] = tables
        return wanted

    def _by_table(self, points: Mask) -> Mask:
        return np.logical_or.reduceat(points, self.starts[:-1])
