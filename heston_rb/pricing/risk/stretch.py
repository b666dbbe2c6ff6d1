"""Spots that move with an American's exercise boundary as the vol changes.

At a fixed spot the price has a kink in the vol, where the boundary passes, and a polynomial needs a
dozen terms for that. The boundary's log-distance from the strike is close to a power of the
standard deviation. With spots that are stretched by that power, half as many terms do. A stretch
that misses the boundary costs terms, whose last joins the estimate as always.
"""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.parameters import Heston, total_variance
from heston_rb.finance.scenarios import Shocks
from heston_rb.finance.shocked import shocked_parameters

# The power of the deviation. At 1 or 1.6 a one-year put takes up to two markets more.
_POWER = 1.2
# The limits of the largest factor over the least. Below them the markets can share today's mesh,
# whose errors cancel in a small P&L. Above them a table gets too wide in the wildest market.
_LEAST_RANGE, _MOST_RANGE = 1.5, 8.0
# No stretched spot is farther from the strike than this log-distance.
_FARTHEST = 3.0
# The scenarios must reach this multiple of the boundary's distance at their lowest vol. For those
# that hardly cross it, a stretch would only bring the boundary into every market's table.
_LEAST_DEPTH = 1.2


class Stretch(NamedTuple):
    """A spot S of today's market stands for strike (S / strike)^factor in another."""

    strike: float
    maturity: float
    heston: Heston[float]

    def factors(self, shocks: Shocks) -> Array:
        """Each market's standard deviation of the log-spot over today's, to the `_POWER`."""
        today = Heston(*np.array(self.heston))
        moved = total_variance(shocked_parameters(today, shocks), self.maturity)
        return np.asarray((moved / total_variance(today, self.maturity)) ** (_POWER / 2))

    def applied(self, spots: Array, factors: Array) -> Array:
        return np.asarray(self.strike * (spots / self.strike) ** factors)


def has_boundary_from_strike(c: Contracts) -> Mask:
    """The Americans whose exercise boundary ends at the strike, and moves with the vol alone."""
    is_plain = (c.exercise == Exercise.AMERICAN) & c.call_or_put & ~(c.barred | c.pays_cash)
    is_put = c.type == OptionType.PUT
    earned, forgone = np.where(is_put, [c.rate, c.dividend], [c.dividend, c.rate])
    return np.asarray(is_plain & (c.maturity > 0) & (earned > 0) & (earned > forgone))


def stretch_of(batch: Batch, row: int, spots: Array, shocks: Shocks) -> Stretch | None:
    """The stretch of such an American for scenarios at these spots, or None if none would help."""
    c = batch.contracts
    stretch = Stretch(c.strike.item(row), c.maturity.item(row), batch.dynamics.at(row))
    if not (variance := float(total_variance(stretch.heston, stretch.maturity))) > 0:
        return None
    factors = stretch.factors(shocks)
    least, most = factors.min(), factors.max()
    if not _LEAST_RANGE * least < most < _MOST_RANGE * least:
        return None
    depths = np.log(spots / stretch.strike) * (-1 if c.type[row] == OptionType.PUT else 1)
    carry = abs(c.rate[row] - c.dividend[row]) * stretch.maturity
    boundary = _boundary_distance(variance * least ** (2 / _POWER), carry)
    crosses = depths.max() > _LEAST_DEPTH * boundary
    return stretch if crosses and most * np.abs(depths / factors).max() <= _FARTHEST else None


def _boundary_distance(variance: float, carry: float) -> float:
    """Roughly the exercise boundary's log-distance from the strike: sqrt(w ln(1 + w / 8 pi c^2)).

    w is the total variance and c is |r - q| T. The form follows the boundary near expiry, as in
    Evans, Kuske and Keller (2002). It only decides whether to stretch.
    """
    return math.sqrt(variance * math.log1p(variance / (8 * math.pi * max(carry, 1e-9) ** 2)))
