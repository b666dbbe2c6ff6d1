"""How small the cells must be to follow a leverage. A fitted one bends sharply in its first weeks.

Left to the refinement, a bend that two coarse meshes both miss would not show in the estimate.
"""

from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.equation.unit_leverage import UnitLeverage
from heston_rb.engines.spectral.problem import Problem

# A bend's weight falls by this exponent for each standard deviation that it lies from the rows.
_DECAY = 2.0
# No bend is resolved more finely than this share of the standard deviation at maturity.
_FINEST_SHARE = 0.01


class Bends(NamedTuple):
    """At each of the `knots`, the distance over which ln L bends by about 1, as in a `Focus`."""

    knots: Array
    scales: Array

    def scale_at(self, x: Array) -> Array:
        beyond = x - np.minimum(np.maximum(x, self.knots[0]), self.knots[-1])
        return np.asarray(np.hypot(np.interp(x, self.knots, self.scales), beyond))


def find_bends(problem: Problem) -> Bends | None:
    leverage = problem.contract.leverage
    if leverage is None or len(leverage.knots) < 2:
        return None
    knots = leverage.knots
    squares = _weights(problem, knots) * _curvatures(leverage, problem.deviation) ** 2
    scales = (squares.sum(axis=0) + 1e-30) ** -0.25
    scales = np.maximum(scales, _FINEST_SHARE * problem.least_deviation)
    # Cells may grow no faster than the distance from a finer one.
    from_below = np.minimum.accumulate(scales - knots) + knots
    from_above = np.minimum.accumulate((scales + knots)[::-1])[::-1] - knots
    return Bends(knots, np.minimum(from_below, from_above))


def _curvatures(leverage: UnitLeverage, deviation: float) -> Array:
    """Each change of the slope of ln L, spread over its knot's neighbourhood: (period, knot)."""
    knots, values = leverage.knots, leverage.log_values
    gaps = knots[1:] - knots[:-1]
    slopes = np.zeros((len(values), len(knots) + 1))
    slopes[:, 1:-1] = (values[:, 1:] - values[:, :-1]) / gaps
    spacing = np.minimum((np.append(gaps, gaps[-1]) + np.append(gaps[0], gaps)) / 2, deviation)
    return np.asarray(((slopes[:, 1:] - slopes[:, :-1]) / spacing)[leverage.rows])


def _weights(problem: Problem, knots: Array) -> Array:
    """A period's share of the variance up to the next maturity, where the spot may be by then."""
    totals = problem.leveraged_totals[1]
    at_maturities = np.sort(problem.deviations) ** 2
    following = at_maturities[at_maturities[:-1].searchsorted(totals[1:] * (1 - 1e-9))]
    low, high = np.add(problem.reads, problem.contract.drift)
    distance = np.maximum(np.maximum(low - knots, knots - high), 0.0)
    shares, widths = (totals[1:] - totals[:-1]) / following, np.sqrt(totals[1:]) + 1e-300
    return np.asarray(shares[:, None] * np.exp(-_DECAY * distance / widths[:, None]))
