"""From a base solve and one finer solve in each direction to a price and its estimate.

The sum of the three changes, added to the base, is nearly as good as a solve that is finer in all
directions, and their sizes are the estimate.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines import compiled
from heston_rb.engines.spectral import probes
from heston_rb.engines.spectral.problem import Problem

ByDirection = tuple[float, float, float]
# Less time value than this counts as exercised.
_NO_TIME_VALUE = 1e-5


class Convergence(NamedTuple):
    """For each direction, as multiples of its change: what further levels would add, and the
    error that is left. scripts/bench/spectral.py measures how well they hold.

    Next to the exercise boundary convergence is slower and erratic, so changes count
    `near_exercise` times. That of the slope in the variance counts over `slope_share` of the
    points' spacing.
    """

    remainder: ByDirection
    error: ByDirection
    near_exercise: ByDirection
    slope_share: float


_LINEAR = Convergence((0.0, 0.0, 0.0), (1.3, 1.3, 0.2), (1.0, 1.0, 1.0), slope_share=0.15)
# An exercise date leaves a kink in the variance too, where convergence is then only algebraic.
_EXERCISE_DATES = _LINEAR._replace(error=(1.3, 2.2, 0.2))
# v0 is one of the points here, and the wiggles between them do not reach the price.
_FREE_BOUNDARY = Convergence((0.0, 0.0, 0.35), (1.2, 1.3, 0.6), (2.0, 1.5, 2.5), slope_share=0.0)
# On merged periods the changes in space are less sure. That in time is mostly the merging itself,
# which the finer solve undoes whole.
_MERGED = (1.3, 1.3, 0.2)


def convergence_of(problem: Problem, is_merged: bool) -> Convergence:
    if problem.contract.has_free_boundary:
        return _FREE_BOUNDARY
    usual = _EXERCISE_DATES if problem.contract.exercise_side else _LINEAR
    if not is_merged:
        return usual
    spot, variance, time = (a * b for a, b in zip(usual.error, _MERGED, strict=True))
    return usual._replace(error=(spot, variance, time))


class Weighed(NamedTuple):
    """`parts[direction, row]` add up to the `totals`, whose largest is `worst`."""

    values: Array
    parts: Array
    totals: Array
    worst: float


@cache
def _as_table(convergence: Convergence) -> Array:
    return np.array([convergence.remainder, convergence.error, convergence.near_exercise])


def weigh_changes(
    coarse: Array, finer: Sequence[Array], convergence: Convergence, spacing: float, payoffs: Array
) -> Weighed:
    """From readings as `probes` describes them. `payoffs` are those of exercise at the probes.

    A row is near exercise if it is exercised today, or has a neighbour that is.
    """
    table, slope_weight = _as_table(convergence), convergence.slope_share * spacing
    if compiled.kernels is not None:
        rows = coarse.shape[1]
        found = np.empty(rows), np.empty((len(finer), rows)), np.empty(rows)
        given = (slope_weight, _NO_TIME_VALUE, table, payoffs, coarse, *finer)
        return Weighed(*found, compiled.kernels.weigh_changes(*given, *found))

    remainder, error, near_exercise = table
    changes = np.array(finer) - coarse
    values = coarse[probes.SPOT] + (1 + remainder) @ changes[:, probes.SPOT]
    sizes = np.abs(changes)
    sizes[:, probes.SLOPE] *= slope_weight
    if payoffs.size:
        is_exercised = (payoffs > 0) & (coarse[probes.ALL_SPOTS] < payoffs + _NO_TIME_VALUE)
        sizes[:, probes.NEAR] *= np.where(is_exercised.any(axis=0), near_exercise[:, None, None], 1)
    parts = error[:, None] * sizes.max(axis=1)
    totals = parts.sum(axis=0)
    worst = float(totals.max())
    return Weighed(values, parts, totals, math.inf if math.isnan(worst) else worst)
