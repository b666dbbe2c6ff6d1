"""From a base solve and one finer solve in each direction to four Greeks and their estimates.

As for a price, the three changes are added to the base, and their sizes are the estimate. A wide
window smooths away more of the solves' errors, but also some of the truth: its distance from the
next narrower one joins the estimate. Each Greek takes the window for which that sum is least.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.spectral.error_estimate import ByDirection
from heston_rb.engines.spectral.problem import Problem
from heston_rb.engines.spectral.windows import LEAST_HELD, GreekReadings, T
from heston_rb.finance.valuation import DELTA, GAMMA


class _GreekWeights(NamedTuple):
    """Multiples of each direction's change: what further levels would add, and the error left.

    A window's bias is `per_gap` times its distance from the next. For a smooth solution that is 1.
    """

    remainder: ByDirection
    error: ByDirection
    per_gap: float = 1.5


# scripts/bench/greeks.py judges these: lower ones cover less than 98% of the errors, and higher ones
# refine in vain. Early exercise leaves kinks in the variance, where convergence is erratic.
_LINEAR = _GreekWeights((0.0, 0.0, 0.0), T.get("lin", (1.1, 1.1, 0.08)))
_EXERCISE_DATES = _GreekWeights((0.0, 0.0, 0.0), T.get("dates", (2.0, 2.5, 0.2)))
_FREE_BOUNDARY = _GreekWeights((0.0, 0.0, 0.35), T.get("free", (2.0, 2.5, 1.5)))
# A chain's strikes and a leverage's knots lie between the mesh lines.
_OFF_THE_LINES = _GreekWeights((0.0, 0.0, 0.0), T.get("off", (1.8, 1.4, 0.12)))
# A leverage leaves gamma with kinks, where a window's bias falls only with its width.
_PER_KINKED_GAP = 3.0
# A row may be held if this share of its widest window may be. At the boundary itself it is a half.
_NEAR_THE_BOUNDARY = T.get("near", 0.4)


class WeighedGreeks(NamedTuple):
    """By (Greek, row): the Greeks of `GreekReadings`, their estimates and their sizes nearby.

    `parts[direction]` are those of the estimates that finer levels would lower.
    """

    greeks: Array
    estimates: Array
    sizes: Array
    nearby: Array
    parts: Array

    def where(self, rows: Mask, other: "WeighedGreeks") -> "WeighedGreeks":
        return WeighedGreeks(*(np.where(rows, a, b) for a, b in zip(self, other, strict=True)))


def weigh_greeks(problem: Problem, solves: Sequence[GreekReadings]) -> WeighedGreeks:
    """The Greeks from the readings of the base solve, and of those that are finer."""
    readings = np.array([solve.greeks for solve in solves])
    weights = _weights_of(problem)
    if problem.contract.has_free_boundary:
        return _with_exercise(problem, readings, solves, weights)
    return _best_window(readings, weights)


def _weights_of(problem: Problem) -> _GreekWeights:
    contract, weights = problem.contract, _LINEAR
    if contract.exercise_side:
        weights = _FREE_BOUNDARY if contract.has_free_boundary else _EXERCISE_DATES
    elif problem.chain or contract.leverage:
        weights = _OFF_THE_LINES
    return weights._replace(per_gap=_PER_KINKED_GAP) if contract.leverage else weights


def _best_window(readings: Array, weights: _GreekWeights, has_fit: Mask | bool = True) -> WeighedGreeks:
    coarse, changes = readings[0], readings[1:] - readings[0]
    combined = coarse + (changes.T @ np.add(1, weights.remainder)).T
    parts = (np.abs(changes).max(axis=3).T * weights.error).T
    at_rows = combined[:, :, 0]
    of_solves = parts.sum(axis=0)
    totals = of_solves + weights.per_gap * _gaps(at_rows, np.where(has_fit, of_solves, np.inf))
    best = np.where(has_fit, totals, np.inf).argmin(axis=1)
    greek, row = np.indices(best.shape, sparse=True)
    sizes = np.abs(combined[:, 0]).max(axis=1)
    chosen = greek, best, row
    # Where the bias leads, it is the next window that needs finer levels.
    is_biased = totals[chosen] > 2 * of_solves[chosen]
    to_refine = greek, np.minimum(best + is_biased, totals.shape[1] - 1), row
    return WeighedGreeks(at_rows[chosen], totals[chosen], sizes, combined[:, 0, 1], parts[:, *to_refine])


def _gaps(greeks: Array, errors: Array) -> Array:
    """By (Greek, window, row): the distance from the next window, which is the last's from its own.

    Two can agree by accident. So the distance from any narrower one counts too, less its `errors`.
    """
    gaps = np.abs(greeks[:, 1:] - greeks[:, :-1])
    gaps = np.concatenate([gaps, gaps[:, -1:]], axis=1)
    for window in range(greeks.shape[1] - 2):
        narrower = np.s_[:, window + 2 :]
        beyond = np.abs(greeks[narrower] - greeks[:, window, None]) - errors[narrower]
        gaps[:, window] = np.maximum(gaps[:, window], beyond.max(axis=1))
    return gaps


def _with_exercise(problem: Problem, readings: Array, solves: Sequence[GreekReadings], weights: _GreekWeights) -> WeighedGreeks:
    """A row has the Greeks of the side that is held, or else those of its payoff.

    The two deltas meet at the boundary, so their difference tells on which side a row lies. Where
    that is in doubt, the estimates span both sides.
    """
    shares = np.array([solve.held for solve in solves])
    has_fit = shares.min(axis=0) >= LEAST_HELD
    whole = if_held = _best_window(readings, weights, has_fit)
    of_payoff = np.zeros_like(whole.greeks)
    of_payoff[DELTA] = problem.contract.exercise_side * problem.spots / problem.row_strikes
    if_exercised = WeighedGreeks(of_payoff, 0 * of_payoff, np.abs(of_payoff), of_payoff, 0 * whole.parts)
    if problem.of_premiums:
        europeans = np.array([solve.europeans for solve in solves])
        whole = _best_window(readings + europeans, weights, has_fit)
        if_held = if_held._replace(sizes=whole.sizes)
        lost = _best_window(europeans, weights)
        if_exercised = lost._replace(greeks=of_payoff - lost.greeks, sizes=lost.sizes + np.abs(of_payoff))

    widest = shares[:, 0]
    # How far the boundary may be off, as a share of the window.
    doubt = np.abs(widest[1:] - widest[0]).sum(axis=0)
    may_be_held = widest.max(axis=0) + doubt > _NEAR_THE_BOUNDARY
    side = np.sign(np.sum([solve.side for solve in solves], axis=0)[0])
    lead = side * (whole.greeks - of_payoff)[DELTA]
    is_held = may_be_held & (lead >= 0) & (widest.max(axis=0) > T.get("sure", 0.44))
    found = if_held.where(is_held, if_exercised)
    # Gamma jumps at the boundary. The others grow from the payoff's with the distance from it.
    on_the_other_side = np.abs(whole.nearby - of_payoff)
    jumps = on_the_other_side * np.minimum(T.get("reach", 2) * doubt + T.get("r0", 0.2), 1.0)
    jumps[GAMMA] = T.get("gj", 1.5) * on_the_other_side[GAMMA]
    is_unsure = may_be_held & (side != 0) & ~(is_held & (lead > whole.estimates[DELTA]))
    unsure = if_held._replace(greeks=found.greeks, estimates=found.estimates + jumps, parts=found.parts)
    return unsure.where(is_unsure, found)
