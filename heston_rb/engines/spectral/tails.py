"""How far the spot can go, from the model's own moments.

X = ln(S / forward) makes e^(p X) a submartingale for p <= 0 and p >= 1. So by Doob's inequality X
moves by a, in the direction of p and at any time up to T, with a probability of at most
e^(-|p| a) E e^(p X_T).
"""

import math
from typing import NamedTuple

from heston_rb.engines.equation.moments import log_moment
from heston_rb.finance.parameters import Heston

# Each power that is tried is this share of the one before.
_POWER_STEP = 0.7


class Tail(NamedTuple):
    """A move by a has a probability of at most e^(log_moment - power a)."""

    power: float
    log_moment: float

    def reach(self, log_chance: float) -> float:
        """The move whose probability is at most e^log_chance."""
        return (self.log_moment - log_chance) / self.power

    def log_chance(self, move: float) -> float:
        return min(self.log_moment - self.power * move, 0.0)


def sharpest_tail(
    heston: Heston[float], time: float, deviation: float, side: int, log_chance: float
) -> Tail:
    """The tail, upwards for a `side` of 1 and downwards for -1, with the least reach."""
    lowest = 1.0 if side > 0 else 1e-9
    best, least = (lowest, 0.0), math.inf
    # The reach falls and then rises with the power. A normal law would have its least at half this.
    power = max(2 * math.sqrt(-2 * log_chance) / deviation, lowest)
    while True:
        moment = log_moment(heston, time, side * power)
        reach = (moment - log_chance) / power
        if reach > least:
            break
        if moment < math.inf:
            best, least = (power, moment), reach
        if not power > lowest:
            break
        power = max(power * _POWER_STEP, lowest)
    return Tail(*best)
