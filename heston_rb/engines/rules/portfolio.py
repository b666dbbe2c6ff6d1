"""An engine's extension to any piecewise linear payoff, as a portfolio of standard contracts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, distinct_columns, members
from heston_rb.engines.protocol import Extension, Request
from heston_rb.engines.rules.greek_aims import units_of
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch
from heston_rb.finance.payoffs import Payoff, replicate
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.hierarchical import Function

# A function has up to a thousand legs, and most have far fewer.
TYPICAL_LEGS = 100
# The knots of a function span at least this ratio of spots.
_LEAST_SPAN = 1.2


class _Portfolio(NamedTuple):
    """Leg i belongs to the row `owner[i]`. `weights` and `misfits` are those of `Legs`."""

    legs: Batch
    owner: Indices
    weights: Array
    misfits: Array


@dataclass(frozen=True)
class PayoffEngine(Extension):
    """Prices `payoff` on `engine`, in place of each contract's type and strike."""

    payoff: Payoff | Function

    @property
    def legs_per_row(self) -> int:
        return len(self.payoff.spots) if isinstance(self.payoff, Payoff) else TYPICAL_LEGS

    def _portfolio(self, batch: Batch) -> _Portfolio:
        ranges = np.zeros((2, len(batch)))
        if not isinstance(self.payoff, Payoff):
            ranges = self.strike_range(batch)
        distinct, place = distinct_columns(ranges)
        parts = []
        for (low, high), rows in zip(distinct.T, members(place), strict=True):
            legs = replicate(self.payoff, low, max(high, _LEAST_SPAN * low))
            table = np.array([legs.kinds, legs.strikes, legs.weights, legs.misfits])
            used = (legs.weights != 0) | (legs.misfits > 0)
            used[0] |= not used.any()
            owners = np.repeat(rows, used.sum())
            parts.append(np.vstack([np.tile(table[:, used], len(rows)), owners]))
        kinds, strikes, weights, misfits, owners = np.hstack(parts)
        owner, c = owners.astype(np.intp), batch.contracts
        strikes = np.where(kinds >= OptionType.CASH, c.spot[owner], strikes)

        # A rebate is paid once, so it gets legs of its own: cash with it, less cash without it.
        rebated = np.flatnonzero(c.rebate > 0)
        twice = np.repeat(rebated, 2)
        with_and_without = np.tile([1.0, -1.0], len(rebated))
        rebates = np.append(np.zeros(len(owner)), c.rebate[twice] * (with_and_without > 0))
        owner = np.append(owner, twice)
        leg_types = np.append(kinds, np.full(len(twice), OptionType.CASH))
        leg_strikes = np.append(strikes, c.spot[twice])
        all_legs = batch.take(owner).changed(type=leg_types, strike=leg_strikes, rebate=rebates)
        weights = np.append(weights, with_and_without)
        return _Portfolio(all_legs, owner, weights, np.append(misfits, np.zeros(len(twice))))

    def refusals(self, batch: Batch) -> Refusals:
        refusals = Refusals(len(batch))
        portfolio = self._portfolio(batch)
        refused = self.engine.refusals(portfolio.legs)
        reasons = {int(portfolio.owner[leg]): text for leg, text in refused.messages().items()}
        rows = np.bincount(portfolio.owner, refused.mask, len(batch)) > 0
        refusals.add(rows, lambda row: f"for a knot of the payoff, {reasons[row]}")
        return refusals

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        legs, owner, weights, misfits = self._portfolio(batch)
        exposure = np.bincount(owner, np.abs(weights) * legs.contracts.scale, len(batch))
        leverage = max(float((exposure / batch.contracts.spot).max()), 1.0)
        priced = self.engine.evaluate(legs, request.tightened(leverage))
        weighted = priced.times(weights)
        of_misfits = misfits * (priced.value + priced.estimate)
        weighted.estimate += of_misfits
        if request.with_derivatives:
            weighted.greek_estimates += of_misfits * units_of(legs)
        if not isinstance(self.payoff, Payoff):
            # A function is known only through samples, so nothing about it is proved.
            weighted.indicator_and_bounds = np.nan
        sums = np.array([np.bincount(owner, row, len(batch)) for row in weighted.table])
        return Valuation(sums, weighted.parameters)
