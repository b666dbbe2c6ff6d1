"""Contracts whose outcome is known: they have expired, or are knocked out."""

from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.protocol import Pricer, Request
from heston_rb.finance import features
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.payoffs import unit_payoff
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.valuation import Valuation


def settled_rows(c: Contracts) -> Mask | None:
    """None if there is no such row. A knock-in that is knocked in must be a vanilla by now."""
    has_barriers = not features.BARRIERS.isdisjoint(c.features)
    if not (c.any_expired or (has_barriers and np.count_nonzero(c.knocked))):
        return None
    settled = (c.maturity == 0) | c.knocked
    # What another kind of contract pays is not known here.
    return np.asarray(settled & ~c.rows_beyond(features.STANDARD))


@dataclass(frozen=True)
class SettlingEngine:
    """Pays settled rows their payoff or rebate, and leaves the others to `engine`."""

    engine: Pricer

    @property
    def rows_at_once(self) -> int:
        return self.engine.rows_at_once

    def strike_range(self, batch: Batch) -> Array:
        return self.engine.strike_range(batch)

    def refusals(self, batch: Batch) -> Refusals:
        refusals = self.engine.refusals(batch)
        if (settled := batch.contracts.derived(settled_rows)) is not None:
            refusals.excuse(settled)
        return refusals

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        settled = batch.contracts.derived(settled_rows)
        if settled is None:
            return self.engine.evaluate(batch, request)
        result = request.zeros(batch)
        result.put(settled, _settlement(batch.take(settled), request))
        if not settled.all():
            result.put(~settled, self.engine.evaluate(batch.take(~settled), request))
        return result


def _settlement(batch: Batch, request: Request) -> Valuation:
    c, result = batch.contracts, request.zeros(batch)
    result.indicator_and_bounds = np.nan
    payoffs = [unit_payoff(kind, c.spot, c.strike) for kind in OptionType]
    gets_rebate = c.knocked | c.knock_in
    result.value = np.where(gets_rebate, c.rebate, np.choose(c.type, payoffs))
    if request.with_derivatives:
        follows_spot = (c.call_or_put | (c.type == OptionType.ASSET)) & (result.value > 0)
        side = np.where(c.type == OptionType.PUT, -1.0, 1.0)
        result.by_x = np.where(follows_spot & ~gets_rebate, side * c.spot, 0.0)
    return result
