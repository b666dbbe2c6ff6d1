"""Collocation in the variance, on Gauss-Lobatto points that are mapped to crowd near 0."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines import affine
from heston_rb.engines.spectral.problem import Problem
from heston_rb.method.spaces.mesh_lines import lobatto_points

# The number of points at each level. The compiled code needs multiples of 4.
POINTS = (8, 12, 16, 20, 28, 36, 48, 64)
# The points are evenly spread below this share of the mean variance, and geometrically above.
# The share falls with the level, because what is left by then is a barrier's corner at v = 0.
_CROWDING, _CROWDING_FALL = 1.0, 0.3
# That share may change by this factor, to make v0 a point.
_CROWDING_RANGE = 6.0
# Each level raises the top by this share, so that the estimate sees the truncation too.
_TOP_GROWTH = 0.1
# The matrices of one Kronecker product, by the order of its derivative in the spot.
SECOND, FIRST, ZEROTH = range(3)


class _Reference(NamedTuple):
    """Points of [0, 1], their barycentric weights, and their differentiation matrix."""

    points: Array
    weights: Array
    first: Array


@cache
def _reference(count: int) -> _Reference:
    points = lobatto_points(count - 1)
    gaps = points[:, None] - points + np.eye(count)
    weights = 1 / gaps.prod(axis=1)
    first = weights / weights[:, None] / gaps
    first -= np.diag(first.sum(axis=1))
    return _Reference(points, weights, first)


class VarianceGrid:
    """The points v = crowding (exp(stretch y) - 1) for Gauss-Lobatto points y in [0, 1].

    The equation itself is imposed at v = 0. At the top its second derivative in v is dropped:
    with no condition there early exercise blows up, and a Neumann condition is less accurate.
    """

    def __init__(self, problem: Problem, level: int) -> None:
        self._heston = heston = problem.heston
        reference = _reference(POINTS[level])
        crowding, stretch = _mapping(problem, level, reference.points)
        shifted = crowding * np.exp(stretch * reference.points)
        self.points = shifted - crowding

        # The chain rule, with dy/dv = 1 / (stretch shifted).
        slope = 1 / (stretch * shifted[:, None])
        self._first = slope * reference.first
        self._v_first = self.points[:, None] * self._first
        # Differentiating twice is up to ten times as accurate here as the chain rule for d_vv.
        self._v_second = self._v_first @ self._first
        self._v_second[-1] = 0.0

        gaps = math.log1p(heston.v0 / crowding) / stretch - reference.points
        weights = reference.weights / np.where(gaps == 0, 1e-100, gaps)
        weights /= weights.sum()
        # Takes a row of the state to its value at v0, and to its derivative there.
        self.readout = np.array([weights, weights @ self._first])

    def couplings(self, tangents: bool) -> Array:
        """The right factors P of L = S^2 d_SS (x) P[SECOND] + S d_S (x) P[FIRST] + 1 (x) P[ZEROTH].

        They are transposed, and lack the rates. With `tangents`, their derivatives by the
        operator's parameters follow.
        """
        _, kappa, theta, sigma, rho = self._heston
        count = len(self.points)
        stored = np.zeros((1 + affine.DIRECTIONS * tangents, 3, count, count))
        value, *slopes = stored.swapaxes(2, 3)
        reversion = theta * self._first - self._v_first
        stored[0, SECOND].flat[:: count + 1] = self.points / 2
        value[FIRST] = rho * sigma * self._v_first
        value[ZEROTH] = sigma**2 / 2 * self._v_second + kappa * reversion
        if tangents:
            by_kappa, by_theta, by_sigma, by_rho, by_rate = slopes
            by_kappa[ZEROTH] = reversion
            by_theta[ZEROTH] = kappa * self._first
            by_sigma[FIRST], by_sigma[ZEROTH] = rho * self._v_first, sigma * self._v_second
            by_rho[FIRST] = sigma * self._v_first
            by_rate[FIRST], by_rate[ZEROTH] = np.eye(count), -np.eye(count)
        return stored


def _mapping(problem: Problem, level: int, points: Array) -> tuple[float, float]:
    """The crowding and the stretch."""
    heston, mean = problem.heston, problem.mean_variance
    spread = problem.fat_tail * mean
    typical = max(heston.v0, heston.theta, mean)
    top = 1.3 * typical + 2 * math.sqrt(typical * spread) + 1.5 * spread
    top *= 1 + _TOP_GROWTH * level
    crowding = _CROWDING * mean / (1 + _CROWDING_FALL * level)
    if problem.contract.exercise_side:
        crowding = _through_v0(heston.v0, top, crowding, points.tolist())
    return crowding, math.log1p(top / crowding)


def _through_v0(v0: float, top: float, crowding: float, points: list[float]) -> float:
    """A crowding near the given one that makes v0 a point, if there is one.

    The exercise boundary is a kink in v as well, and a price read across it would wiggle.
    """

    def place(log_crowding: float) -> float:
        scale = math.exp(log_crowding)
        return math.log1p(v0 / scale) / math.log1p(top / scale)

    start = math.log(crowding)
    ends = [start - math.log(_CROWDING_RANGE), start + math.log(_CROWDING_RANGE)]
    here, (high, low) = place(start), map(place, ends)
    reachable = [point for point in points if low < point < high]
    if not reachable:
        return crowding
    target = min(reachable, key=lambda point: abs(point - here))
    # The secant method, on a function that is smooth and monotone.
    last, last_gap = (ends[0], high - target) if target > here else (ends[1], low - target)
    guess, gap = start, here - target
    for _ in range(20):
        if abs(gap) < 1e-14 or gap == last_gap:
            break
        last, last_gap, guess = guess, gap, guess - gap * (guess - last) / (gap - last_gap)
        guess = min(max(guess, ends[0]), ends[1])
        gap = place(guess) - target
    return math.exp(guess)
