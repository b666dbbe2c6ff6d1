"""Collocation in the variance, on Gauss-Lobatto points that are mapped to crowd near 0."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.equation import affine
from heston_rb.engines.spectral.problem import Problem
from heston_rb.finance.parameters import memory
from heston_rb.method.spaces.mesh_lines import lobatto_points

# The number of points at each level. The compiled code needs multiples of 4.
POINTS = (8, 12, 16, 20, 28, 36, 48, 64)
# The points are evenly spread below this share of the mean variance, and geometrically above.
# The share falls with the level, because what is left by then is a barrier's corner at v = 0.
_CROWDING, _CROWDING_FALL = 1.0, 0.3
# That share may change by this factor, to make v0 a point.
_CROWDING_RANGE = 6.0
# The range has this margin around v0 and theta, and beyond it these multiples of how far v strays.
_MARGIN, _BOTTOM_DEVIATIONS, _TOP_DEVIATIONS, _TOP_SPREADS = 1.3, 3.0, 2.5, 2.0
# Each level widens the range by this share, so that the estimate sees the truncation too.
_RANGE_GROWTH = 0.2
# Below this `fat_tail` the top needs no condition, and is more accurate without one.
_THIN_TAIL = 0.3
# A bottom above this share of v0 is clear of 0.
_CLEAR_OF_ZERO = 0.1
# The bands of a mesh in the spot, by the order of their derivative.
SECOND, FIRST, ZEROTH = range(3)
# The Kronecker products of the operator.
DIFFUSION, MIXED, DRIFT, VARIANCE = range(4)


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
    """The points v = bottom + crowding (exp(stretch y) - 1) for Gauss-Lobatto points y in [0, 1].

    The bottom is 0 unless the variance stays clear of it. There the second derivative in v is
    dropped, which at v = 0 leaves the equation itself. With early exercise or a fat tail it is
    dropped at the top too: no condition blows up then, and a Neumann condition is less accurate.
    `spacing` is that of the points around v0.
    """

    def __init__(self, problem: Problem, level: int, through_v0: bool = False) -> None:
        self._heston = heston = problem.heston
        self._couplings: dict[bool, Array] = {}
        reference = _reference(POINTS[level])
        bottom, top = _ends(problem, level)
        crowding = _crowding(problem, level, bottom, top)
        if through_v0:
            points = reference.points.tolist()
            crowding = _through_v0(heston.v0 - bottom, top - bottom, crowding, points)
        stretch = math.log1p((top - bottom) / crowding)
        shifted = crowding * np.exp(stretch * reference.points)
        self.points = shifted - crowding + bottom
        above = 1 + int(self.points[1:-1].searchsorted(heston.v0))
        self.spacing = float(self.points[above] - self.points[above - 1])

        # The chain rule, with dy/dv = 1 / (stretch shifted).
        slope = 1 / (stretch * shifted[:, None])
        self._first = slope * reference.first
        self._v_first = self.points[:, None] * self._first
        # Differentiating twice is up to ten times as accurate here as the chain rule for d_vv.
        self._v_second = self._v_first @ self._first
        self._v_second[0] = 0.0
        if problem.contract.exercise_side or problem.fat_tail > _THIN_TAIL:
            self._v_second[-1] = 0.0

        gaps = math.log1p((heston.v0 - bottom) / crowding) / stretch - reference.points
        weights = reference.weights / np.where(gaps == 0, 1e-100, gaps)
        weights /= weights.sum()
        # Takes a row of the state to its value at v0, and to its derivative there.
        self.readout = np.array([weights, weights @ self._first])

    def couplings(self, tangents: bool) -> Array:
        """The right factors P of the operator, with the leverage L:

            A = L^2 S^2 d_SS (x) P[DIFFUSION] + L S d_S (x) P[MIXED]
                + (r - q) S d_S (x) P[DRIFT] + 1 (x) P[VARIANCE] - r.

        They are transposed. With `tangents`, the derivatives by the operator's parameters follow.
        """
        _, kappa, theta, sigma, rho = self._heston
        if tangents in self._couplings:
            return self._couplings[tangents]
        count = len(self.points)
        stored = np.zeros((1 + affine.DIRECTIONS * tangents, 4, count, count))
        value, *slopes = stored.swapaxes(2, 3)
        reversion = theta * self._first - self._v_first
        stored[0, DIFFUSION].flat[:: count + 1] = self.points / 2
        value[MIXED] = rho * sigma * self._v_first
        stored[0, DRIFT].flat[:: count + 1] = 1.0
        value[VARIANCE] = sigma**2 / 2 * self._v_second + kappa * reversion
        if tangents:
            by_kappa, by_theta, by_sigma, by_rho, by_rate = slopes
            by_kappa[VARIANCE] = reversion
            by_theta[VARIANCE] = kappa * self._first
            by_sigma[MIXED], by_sigma[VARIANCE] = rho * self._v_first, sigma * self._v_second
            by_rho[MIXED] = sigma * self._v_first
            by_rate[DRIFT], by_rate[VARIANCE] = np.eye(count), -np.eye(count)
        self._couplings[tangents] = stored
        return stored


def _ends(problem: Problem, level: int) -> tuple[float, float]:
    """They enclose v0 and theta, so that the drift needs nothing from beyond them."""
    heston, growth = problem.heston, 1 + _RANGE_GROWTH * level
    lowest, highest = sorted([heston.v0, heston.theta])
    # The variance has about the deviation sqrt(highest spread), and a tail of scale spread / 2.
    spread = problem.fat_tail * problem.mean_v
    top = _MARGIN * highest + _TOP_DEVIATIONS * math.sqrt(highest * spread) + _TOP_SPREADS * spread
    # Its root is nearly normal.
    root_deviation = heston.sigma * math.sqrt(memory(2 * heston.kappa, problem.horizon)) / 2
    root = math.sqrt(lowest / _MARGIN) - _BOTTOM_DEVIATIONS * root_deviation
    return max(root, 0.0) ** 2 / growth, top * growth


def _crowding(problem: Problem, level: int, bottom: float, top: float) -> float:
    v0 = problem.heston.v0
    crowding = _CROWDING * problem.mean_v / (1 + _CROWDING_FALL * level)
    if bottom:
        # The price is singular at v = 0. Well away from there, points that are geometric suit it.
        crowding = min(crowding, bottom + crowding * math.exp(-bottom / (_CLEAR_OF_ZERO * v0)))
    return crowding


def _through_v0(v0: float, top: float, crowding: float, points: list[float]) -> float:
    """A crowding near the given one that makes v0 a point, if there is one."""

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
