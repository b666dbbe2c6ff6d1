"""Value at risk and expected shortfall of equally likely scenarios. A loss is positive.

With n scenarios and the level a, the tail holds m = n (1 - a) of them. The value at risk is the
loss in the ceil(m)-th worst. The expected shortfall is the mean loss in the m worst, of which the
last counts in part. Nothing is interpolated.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError


def require_level(level: float) -> None:
    if not (isinstance(level, Real) and 0.5 <= level < 1):
        raise InputError(f"the level {level!r:.30} is invalid: it must be in [0.5, 1), as in 0.99")


def tail_size(count: int, level: float) -> float:
    require_level(level)
    # 500 (1 - 0.99) is 5 and a rounding error.
    return max(round(count * (1 - level), 9), 1e-9)


def value_at_risk(pnl: Array, level: float) -> float:
    rank = math.ceil(tail_size(len(pnl), level))
    return math.nan if np.isnan(pnl).any() else 0.0 - float(np.sort(pnl)[rank - 1])


class Backtest(NamedTuple):
    """How often a loss went beyond the value at risk of the scenarios before it.

    Attributes:
        window: How many scenarios gave each value at risk.
        tested, exceeded: How many later ones were held against it, and how many lost more.
        expected: How many should have.
        p_value: The chance of at least as many, if the level were right and the days independent.
    """

    window: int
    tested: int
    exceeded: int
    expected: float
    p_value: float


def backtest(pnl: Array, level: float, window: int, horizon: int) -> Backtest:
    """Tests every `horizon`-th P&L, so that none overlaps another or those in its window."""
    from scipy.special import bdtrc

    tested = range(len(pnl) - 1, window + horizon - 2, -horizon)
    limits = [value_at_risk(pnl[: day - horizon + 1][-window:], level) for day in tested]
    exceeded = int(np.count_nonzero(-pnl[tested] > limits))
    chance = float(bdtrc(exceeded - 1, len(tested), 1 - level)) if exceeded else 1.0
    return Backtest(window, len(tested), exceeded, round(len(tested) * (1 - level), 9), chance)


def expected_shortfall(pnl: Array, level: float) -> float:
    size = tail_size(len(pnl), level)
    shares = np.clip(size - np.arange(len(pnl)), 0.0, 1.0) / size
    return 0.0 - float(shares @ np.sort(pnl))
