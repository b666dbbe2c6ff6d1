"""A control under a leverage or cash dividends: the same option on a path of plain Heston.

That shadow has the same random numbers and the same variance, so it stays close to the real path.
"""

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.engines.equation.fixed_logs import forward_start, geometric_mean
from heston_rb.engines.montecarlo import tails
from heston_rb.engines.montecarlo.claims import Claim, Known, Sums
from heston_rb.engines.montecarlo.option_claims import OptionClaim
from heston_rb.engines.montecarlo.option_terms import RowTerms, Shape
from heston_rb.engines.montecarlo.steps import Course
from heston_rb.engines.montecarlo.twin import TwinClaim, has_twin
from heston_rb.engines.montecarlo.walk import Walk
from heston_rb.engines.montecarlo.words import REPLICATES
from heston_rb.engines.rules.parity import MULTIPLES
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Contracts

_SLOPES, _TOLERANCE = (0.0, 2.0), 1e-7


def has_shadow(course: Course, shape: Shape) -> bool:
    if course.is_plain or shape.barriers or not shape.periods or shape.type >= OptionType.CASH:
        return False
    return not any(tails.has_infinite_variance(own, shape) for own in (course, course.shadow))


class ShadowedClaim(Claim):
    """An arithmetic mean has no exact price on the shadow either, so there it takes the twin."""

    def __init__(self, c: Contracts, course: Course, shape: Shape) -> None:
        self._own, plain = OptionClaim(c, course, shape), course.shadow
        self._twin = TwinClaim(c, plain, shape) if has_twin(plain, shape) else None
        self._plain = OptionClaim(c, plain, shape)
        self._prices = self._twin.known.offset if self._twin else _exact_prices(c, plain, shape)
        # In a heavy tail both first lose what grows with the spot.
        self._heavy = [tails.heavy_slope(own, shape) or 0.0 for own in (course, plain)]
        self.known = Known.of(0.0, _SLOPES, self._own.known.stake)

    def sums(self, walk: Walk, rows: Indices) -> Sums:
        own, plain = self._own.sums(walk, rows), self._plain.sums(walk.shadow, rows)
        controls = plain.payoffs - self._heavy[1] * plain.controls
        if self._twin:
            controls -= self._twin.sums(walk.shadow, rows).payoffs
        controls -= self._prices[rows, None] * (walk.logs.shape[1] // REPLICATES)
        payoffs = own.payoffs - self._heavy[0] * own.controls
        return own._replace(payoffs=payoffs, controls=np.nan_to_num(controls))


def _exact_prices(c: Contracts, course: Course, shape: Shape) -> Array:
    """Of a European, a geometric Asian or a forward start. NaN where the integral fails."""
    (strikes, sizes), periods = RowTerms.of(c, course, shape), list(shape.periods)
    ends, growth, power = course.timeline.ends, course.growth, shape.power or 1.0
    logs, tilt = geometric_mean(course.heston, ends[periods], power), np.zeros(len(periods))
    shift, unit = power * growth[periods].mean(), strikes if shape.is_linear else 1.0
    if shape.start is not None:
        logs, tilt = forward_start(course.heston, ends[shape.start], ends[-1], shape.is_linear)
        shift -= growth[shape.start]
        unit = unit * np.exp(growth[shape.start] * shape.is_linear)
    # Past fixings may have taken the whole strike, which leaves no logarithm.
    x = shift - np.log(np.where(strikes > 0, strikes, 1.0))
    puts, errors = logs.puts(x, tilt, not shape.is_linear, _TOLERANCE)
    of_put, cash, of_forward, _ = MULTIPLES[shape.type]
    forwards = np.exp(x) * logs.means((tilt + logs.weights)[None])
    prices = sizes * unit * (of_put * puts + cash + of_forward * forwards)
    return np.where((errors <= _TOLERANCE) & (strikes > 0), prices, np.nan)
