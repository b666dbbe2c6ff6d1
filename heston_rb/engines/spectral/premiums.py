"""Americans as a European of a transposed march, plus the premium of early exercise.

Under a leverage a whole price needs a fine mesh, and a premium does not. The Europeans cost little
where many strikes share one spot.
"""

from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, groups
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.spectral.sharing import SHORTEST_SHARED, market_keys
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.leverage import highest_leverage

# From this many Americans for each spot on, their premiums save more than their Europeans cost.
_MANY_PREMIUMS = 6
# A call's limit takes each period's end for the whole period, and is this much larger for that.
_LIMIT_SAFETY = 2.0


def premium_groups(batch: Batch) -> list[Indices]:
    """The Americans that are priced in two parts, by their market."""
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    if leverage is None or len(c) < _MANY_PREMIUMS:
        return []
    is_american = (c.exercise == Exercise.AMERICAN) & ~c.barred & (leverage > 0)
    rows = np.flatnonzero(is_american & (c.maturity > SHORTEST_SHARED))
    found = []
    for alike in groups(*(key[rows] for key in market_keys(batch))):
        own = rows[alike]
        contracts = np.unique(c.maturity[own] + 1j * c.strike[own])
        if len(contracts) >= _MANY_PREMIUMS * len(np.unique(c.spot[own])):
            found.append(own)
    return found


class CallLimits(NamedTuple):
    """How much early exercise can add to the calls of one market, from a few more Europeans.

    Without cash dividends, exercise earns q S - r K a year, and only where that is positive. So a
    call's premium is at most the integral over time of q times the European struck at K r / q. On a
    stock with a small yield that is next to nothing, and spares the premium's march.

    There is one such European for each period, which has these `ends` and `strikes`. It is struck
    for the calls at `spot`, which is the highest, and serves all higher strikes. The limit is
    `weights` times their prices, plus what exercise earns `anyway` where r is below q.
    """

    spot: float
    ends: Array
    strikes: Array
    weights: Array
    anyway: Array

    @classmethod
    def of(cls, americans: Batch) -> "CallLimits":
        c = americans.contracts
        line = UnitContract.of_row(americans, int(c.maturity.argmax())).timeline
        spot, yields = float(c.spot.max()), np.maximum(line.yields, 0.0)
        # Farther strikes would be worth nothing either, and only stretch the mesh.
        ratios = (line.rates / np.maximum(yields, 1e-300)).clip(1.0, 100.0)
        anyway = spot * np.maximum(yields - line.rates, 0.0) * line.lengths
        ends = np.maximum(line.ends, c.maturity.min())
        return cls(spot, ends, spot * ratios, yields * line.lengths, anyway)

    def with_europeans(self, americans: Batch) -> Batch:
        """The Americans' Europeans, followed by those that the limits need."""
        c, added = americans.contracts, np.ones(len(self.ends))
        rows = np.append(np.arange(len(c)), np.full(len(added), c.maturity.argmax()))
        both = americans.take(rows).vanilla()
        return both.changed(
            type=np.append(c.type, added * OptionType.CALL),
            spot=np.append(c.spot, added * self.spot),
            strike=np.append(c.strike, self.strikes),
            maturity=np.append(c.maturity, self.ends),
        )

    def limits(self, c: Contracts, prices: Array) -> Array:
        """A generous estimate of each row's premium over its strike, from the Europeans' prices."""
        totals = _LIMIT_SAFETY * np.cumsum(self.weights * prices + self.anyway) / self.spot
        last = np.minimum(self.ends.searchsorted(c.maturity, side="right"), len(totals) - 1)
        is_served = (c.type == OptionType.CALL) & (c.strike >= self.spot) & ~c.pays_cash
        return np.where(is_served, totals[last], np.inf)
