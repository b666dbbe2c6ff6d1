"""Where the mesh lines in the log-spot x go: graded towards kinks, barriers and early exercise."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.spectral.problem import Problem
from heston_rb.finance.contracts import OptionType
from heston_rb.finance.parameters import total_variance

# Each level has this many times the cells of the one before.
REFINEMENT = 1.5
# By degree: a cell's length on level 0, as a share of its distance from the nearest focus.
_SPACING = {2: 0.42, 4: 0.8}
# The domain reaches this many standard deviations of a fat-tailed log-spot beyond the rows, and
# this share further on each level. A martingale reaches e^L with a probability below e^-L, which
# caps the reach.
_TAIL_DEVIATIONS, _TAIL_GROWTH, _LONGEST_TAIL = 3.0, 0.2, 11.0
# A barrier within this many tails is a part of the domain: a call's value can sit far out.
_BARRIER_TAILS = 3.0
# No cell is longer than the spacing times this, because polynomials in S must follow ln S.
_LONGEST_CELL = 2.5
# Scales of the foci, in standard deviations of the log-spot.
_KINK_SCALE, _BARRIER_SCALE, _EXERCISE_SCALE = 0.5, 0.15, 0.5
_SINGULAR_TAIL = 3.0
# A kink must be this share of a standard deviation from a barrier or an end to get its own line.
_LEAST_GAP = 1e-6
# The cells' density is summed between these offsets from each focus, in its scales, and two ends.
_PROBES, _FAR = np.sinh(np.linspace(-14.0, 14.0, 85)), np.array([-1e4, 1e4])
_IS_LEFT = _PROBES < 0


class Focus(NamedTuple):
    """Cells grow like sqrt(scale^2 + d^2) with the distance d from the interval (low, high)."""

    low: float
    high: float
    scale: float

    @classmethod
    def at(cls, x: float, scale: float) -> "Focus":
        return cls(x, x, scale)


class MeshDesign:
    """The meshes of all levels for one problem."""

    def __init__(self, problem: Problem, extra_foci: Sequence[Focus] = ()) -> None:
        contract = problem.contract
        # A free boundary caps the regularity, so low order on a finer mesh is the better buy.
        self.degree = 2 if contract.exercise_side else 4
        barriers = [
            math.log(level) for level in (contract.lower, contract.upper) if 0 < level < math.inf
        ]
        self.walls = (-math.inf, math.inf)
        if contract.continuous:
            lower = math.log(contract.lower) if contract.lower else -math.inf
            self.walls = (lower, math.log(contract.upper))
        kinks = [math.log(contract.kink)] if contract.type < OptionType.CASH else []
        kinks = [kink for kink in kinks if self.walls[0] <= kink <= self.walls[1]]

        self._gap = _LEAST_GAP * problem.deviation
        self._pinned = sorted(barriers * (not contract.continuous) + kinks)
        reads = math.log(problem.spots.min()), math.log(problem.spots.max())
        drift = _drift(problem)
        self._tail = _tail(problem)
        # Where the spot starts, and where its forward goes. Cash dividends take it lower still.
        drop = float(contract.cash.sum()) * (
            1 if problem.cash_factors is None else problem.cash_factors.max()
        )
        low = reads[0] + drift[0]
        floor = math.exp(low - min(2 * problem.deviation, 30.0))
        self._inner = (low + math.log(max(1 - drop / floor, 0.02)), reads[1] + drift[1])

        foci = [*_foci(problem, kinks, barriers, reads, drift, drop), *extra_foci]
        self._x, self._cells = _cumulative_cells(foci, _SPACING[self.degree])

    def ends(self, level: int) -> tuple[float, float]:
        tail = self._tail * (1 + _TAIL_GROWTH * level)
        low, high = self._inner[0] - tail, self._inner[1] + tail
        near = _BARRIER_TAILS * self._tail
        low = self.walls[0] if self.walls[0] > min(low, self._inner[0] - near) else low
        high = self.walls[1] if self.walls[1] < max(high, self._inner[1] + near) else high
        return low, high

    def lines(self, level: int) -> Array:
        low, high = self.ends(level)
        fixed = [low]
        for x in self._pinned:
            if fixed[-1] + self._gap < x < high - self._gap:
                fixed.append(x)
        fixed.append(high)

        # Each stretch between fixed lines gets at least one cell more on each level.
        marks = np.interp(fixed, self._x, self._cells).tolist()
        least = 1 + level + (len(fixed) == 2)
        places: list[float] = []
        starts = []
        for first, last in pairwise(marks):
            count = max(math.ceil((last - first) * REFINEMENT**level), least)
            starts.append(len(places))
            places += [first + (last - first) * cell / count for cell in range(count)]
        lines = np.interp([*places, marks[-1]], self._cells, self._x)
        lines[[*starts, -1]] = fixed
        return np.asarray(lines)


def _drift(problem: Problem) -> tuple[float, float]:
    """The least and the greatest growth of the log-forward, from today to any time."""
    line = problem.contract.timeline
    growth = list(accumulate(((line.rates - line.yields) * line.lengths).tolist()))
    return min(0.0, *growth), max(0.0, *growth)


def _tail(problem: Problem) -> float:
    variance = problem.deviation**2 * (1 + problem.fat_tail / 2)
    return min(_TAIL_DEVIATIONS * math.sqrt(variance) + problem.deviation**2 / 2, _LONGEST_TAIL)


def _foci(
    problem: Problem,
    kinks: list[float],
    barriers: list[float],
    reads: tuple[float, float],
    drift: tuple[float, float],
    drop: float,
) -> list[Focus]:
    contract, heston, deviation = problem.contract, problem.heston, problem.deviation
    line, narrowest = contract.timeline, float(problem.deviations.min())
    # Vol-of-vol leaves much of the probability near v = 0, where a kink stays sharp.
    spike = (heston.v0 + heston.kappa * heston.theta * problem.shortest) / max(heston.sigma, 1e-9)
    sharpness = min(narrowest, max(2 * spike, narrowest / 10))
    foci = [Focus.at(kink, _KINK_SCALE * sharpness) for kink in kinks]

    # A fat tail also means much time near v = 0, where the barrier's corner is singular.
    barrier_scale = _BARRIER_SCALE * sharpness / (1 + problem.fat_tail / _SINGULAR_TAIL)
    if not contract.continuous:
        between_dates = math.sqrt(1 / max(int(line.monitored.sum()), 1))
        barrier_scale = _KINK_SCALE * sharpness * between_dates
    foci += [Focus.at(barrier, barrier_scale) for barrier in barriers]

    # Going back in time, the carry and the dividends move each feature across the mesh.
    for x in kinks + barriers:
        low, high = x - drift[1], math.log(math.exp(x) + drop) - drift[0]
        if high - low > deviation / 2:
            foci.append(Focus(low, high, max(deviation, (high - low) / 30)))

    if side := contract.exercise_side:
        edge = _balance(problem)
        span = sorted([edge, edge + side * deviation])
        foci.append(Focus(span[0], span[1], _EXERCISE_SCALE * deviation))
    if len(line) > 1 and (line.exercisable[0] or line.monitored[0]):
        # The first event leaves a kink that has little time to smooth out before it is read.
        first_deviation = math.sqrt(total_variance(heston, line.ends[0]))
        foci.append(
            Focus(*reads, max(2 * first_deviation, deviation / 10, (reads[1] - reads[0]) / 30))
        )
    return foci or [Focus(*reads, deviation)]


def _balance(problem: Problem) -> float:
    """The log-spot from which exercise can pay: the strike, or where the two yields balance."""
    line, side = problem.contract.timeline, problem.contract.exercise_side
    rate, dividend = float(line.rates[0]), float(line.yields[0])
    if rate <= 0 or dividend <= 0:
        return 0.0
    return side * max(side * math.log(rate / dividend), 0.0)


def _cumulative_cells(foci: list[Focus], spacing: float) -> tuple[Array, Array]:
    """Points x, and how many cells of level 0 lie to the left of each."""
    low, high, scale = np.array(foci).T[:, :, None]
    x = np.concatenate([np.where(_IS_LEFT, low, high) + scale * _PROBES, low, _FAR], axis=None)
    x.sort()
    middle = (x[1:] + x[:-1]) / 2
    distance = np.maximum(np.maximum(low - middle, middle - high), 0.0)
    length = spacing * np.minimum(np.hypot(scale, distance).min(axis=0), _LONGEST_CELL)
    cells = np.zeros(len(x))
    np.add.accumulate((x[1:] - x[:-1]) / length, out=cells[1:])
    return x, cells
