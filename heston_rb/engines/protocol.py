"""The interface of an engine, and an engine's extension to any piecewise linear payoff."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from heston_rb.base.arrays import Array, Indices, distinct_columns, members
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import ASSET, CASH, IN, OUT, Contracts, Refusals
from heston_rb.finance.payoffs import Payoff, replicate
from heston_rb.finance.valuation import Jet
from heston_rb.method.spaces.hierarchical import Function


class Engine(Protocol):
    @property
    def name(self) -> str: ...

    def refusals(self, contracts: Contracts) -> Refusals:
        """Which of these valid contracts it cannot price, and why."""

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        """Prices in currency of contracts that it does not refuse."""

    def strike_range(self, contracts: Contracts) -> Array:
        """Two rows: the strikes between which to place the knots of a payoff function."""


def wide_strike_range(contracts: Contracts) -> Array:
    """Six standard deviations around the forward, for engines that accept any strike."""
    c = contracts
    reach = np.clip(6 * np.sqrt(np.maximum(c.v0, c.heston[2]) * c.maturity), 0.5, 4.0)
    strikes = c.spot * np.exp((c.rate - c.dividend) * c.maturity + np.array([-reach, reach]))
    # A knock-out pays nothing beyond its barriers.
    return np.asarray(np.where(c.knock == OUT, np.clip(strikes, c.lower, c.upper), strikes))


def evaluate_live(engine: Engine, contracts: Contracts, greeks: bool) -> Jet:
    """Like `engine.evaluate`, but an option that is already knocked out is worth 0."""
    if not contracts.exotic or not (dead := contracts.knocked & (contracts.knock != IN)).any():
        return engine.evaluate(contracts, greeks)
    result = Jet.zeros(len(contracts), greeks)
    result.data[jet.INDICATOR_AND_BOUND] = np.nan
    if not dead.all():
        result.put(~dead, engine.evaluate(contracts.take(~dead), greeks))
    return result


@dataclass(frozen=True)
class PayoffEngine:
    """Prices `payoff` as a portfolio on `engine`, ignoring each contract's type and strike."""

    engine: Engine
    payoff: Payoff | Function

    @property
    def name(self) -> str:
        return self.engine.name

    def strike_range(self, contracts: Contracts) -> Array:
        return self.engine.strike_range(contracts)

    def _portfolio(self, contracts: Contracts) -> tuple[Contracts, Indices, Array, Array]:
        """The legs of all contracts, and each leg's contract, weight and doubt."""
        ranges = np.zeros((2, len(contracts)))
        if not isinstance(self.payoff, Payoff):
            ranges = self.strike_range(contracts)
        distinct, place = distinct_columns(ranges)
        parts = []
        for (low, high), rows in zip(distinct.T, members(place), strict=True):
            legs = replicate(self.payoff, low, max(high, 1.2 * low))
            table = np.array([legs.kinds, legs.strikes, legs.weights, legs.doubts])
            used = (legs.weights != 0) | (legs.doubts > 0)
            used[0] |= not used.any()
            parts.append(
                np.vstack([np.tile(table[:, used], len(rows)), np.repeat(rows, used.sum())])
            )
        kinds, strikes, weights, doubts, owners = np.hstack(parts)
        owner = owners.astype(np.intp)
        strikes = np.where(np.isin(kinds, (CASH, ASSET)), contracts.spot[owner], strikes)
        return contracts.take(owner).changed(type=kinds, strike=strikes), owner, weights, doubts

    def refusals(self, contracts: Contracts) -> Refusals:
        refusals = Refusals(len(contracts))
        refusals.add(contracts.early, "exercise must be european for a custom payoff")
        legs, owner, _, _ = self._portfolio(contracts)
        refused = self.engine.refusals(legs)
        reasons = {int(owner[leg]): text for leg, text in refused.messages().items()}
        rows = np.bincount(owner, refused.mask, len(contracts)) > 0
        refusals.add(rows, lambda row: f"for a knot of the payoff, {reasons[row]}")
        return refusals

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        legs, owner, weights, doubts = self._portfolio(contracts)
        priced = self.engine.evaluate(legs, greeks)
        weighted = priced.times(weights).data
        weighted[jet.ESTIMATE] += doubts * (priced.data[jet.VALUE] + priced.data[jet.ESTIMATE])
        if not isinstance(self.payoff, Payoff):
            # A function is known only through samples, so nothing about it is proved.
            weighted[jet.INDICATOR_AND_BOUND] = np.nan
        return Jet(np.array([np.bincount(owner, row, len(contracts)) for row in weighted]))
