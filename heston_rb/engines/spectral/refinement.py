"""Refines the direction that errs until the estimate meets the tolerance.

A base solve and one finer solve in each direction give three changes. Their sum, added to the base,
is nearly as good as a solve that is finer in all directions, and their sizes are the estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.threads import thread_map
from heston_rb.engines.protocol import DEFAULT_TOLERANCE, Derivatives, Request
from heston_rb.engines.spectral import probes
from heston_rb.engines.spectral.foci import Focus
from heston_rb.engines.spectral.problem import Levels, Problem
from heston_rb.engines.spectral.solver import BaseSolver, Solver
from heston_rb.engines.spectral.surface import Surface, SurfaceSolver
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.valuation import Valuation

_DIRECTIONS = Levels._fields
# Rounding in a solve, relative to the price.
_ROUND_OFF = 1e-10
# Solves that still differ by this much do not converge at their usual rate, and earn less trust.
_UNCONVERGED, _UNCONVERGED_SAFETY = 1e-4, 4.0
# A direction is refined if it has this share of the largest part of the estimate.
_LEADING_SHARE = 0.5
# The variance starts one level finer for each of these that its spread over its mean exceeds. Two
# coarse solves can agree by accident there.
_FAT_TAILS = (4.0, 30.0)
# Beyond this level in the spot, up to this many rows get a focus of this many standard deviations.
_FOCUS_LEVEL, _MOST_FOCI, _FOCUS_SCALE = 2, 20, 0.1
# The share of the tolerance that is kept for interpolating a chain.
_CHAIN_SHARE = 0.25
# Below this deviation a price meets its tolerance on few variances. Its gamma needs more, if the
# `fat_tail` is above this and lets the variance near 0.
_SMALL_DEVIATION, _REACHES_ZERO = 0.1, 0.1
# With this many periods of a leverage, each solve is worth a thread.
_MANY_PERIODS = 8


class _Convergence(NamedTuple):
    """For each direction, as multiples of its change: what further levels would add, and the
    error that is left. scripts/bench/spectral.py measures how well they hold.

    The change of the slope in the variance counts too, over `slope_share` of the points' spacing.
    """

    remainder: Array
    error: Array
    slope_share: float


_LINEAR = _Convergence(np.array([0.0, 0.0, 0.0]), np.array([1.3, 1.3, 0.2]), 0.15)
# An exercise date leaves a kink in the variance too, where convergence is then only algebraic.
_EXERCISE_DATES = _Convergence(np.array([0.0, 0.0, 0.0]), np.array([1.3, 2.2, 0.2]), 0.15)
# v0 is one of the points here, and the wiggles between them do not reach the price.
_FREE_BOUNDARY = _Convergence(np.array([0.0, 0.0, 0.35]), np.array([1.2, 1.3, 0.6]), 0.0)
# Next to the exercise boundary convergence is slower and erratic, so changes count this much more.
_NEAR_EXERCISE = np.array([2.0, 1.5, 2.5])[:, None, None]
# On merged periods the changes in space are less sure. That in time is mostly the merging itself,
# which the finer solve undoes whole.
_MERGED = np.array([1.3, 1.3, 0.2])[:, None]


class _Round(NamedTuple):
    """`parts[direction, row]` add up to the estimate, whose largest is `worst`."""

    base: Levels
    values: Array
    parts: Array
    worst: float


def solve(problem: Problem, request: Request) -> Valuation:
    """The rows in units of their scale, within the tolerance if the cap on work allows."""
    is_chain = problem.cash_factors is not None
    solver, best = _refine_and_focus(problem, request.tolerance * (1 - _CHAIN_SHARE * is_chain))
    if is_chain:
        change, error = solver.beyond_parabola(best.base)
        best = best._replace(values=best.values + change, parts=np.vstack([best.parts, error]))
    return _valuation(solver, best, request)


def solve_surface(surface: Surface, request: Request) -> Valuation:
    """The same for the rows of one transposed march."""
    solver = SurfaceSolver(surface, request.tolerance)
    start = _first_levels(surface.problem, request.tolerance)
    return _valuation(solver, _refine(solver, request.tolerance - solver.cut_off, start), request)


def _valuation(solver: BaseSolver, best: _Round, request: Request) -> Valuation:
    result = Valuation.unproved(len(best.values), request.with_derivatives, HESTON_NAMES)
    result.value = best.values
    round_off = _ROUND_OFF * (1 + np.abs(best.values))
    result.estimate = best.parts.sum(axis=0) + solver.cut_off + round_off
    result.estimate[np.isnan(result.estimate)] = math.inf
    result.estimate[result.estimate > max(request.tolerance, _UNCONVERGED)] *= _UNCONVERGED_SAFETY
    if request.with_derivatives:
        is_rough = request.derivatives == Derivatives.FIRST
        result.derivatives = solver.derivatives(
            best.base if is_rough else _for_greeks(solver, best.base)
        )
    return result


def _refine_and_focus(problem: Problem, tolerance: float) -> tuple[Solver, _Round]:
    """Rows next to the exercise boundary need a fine mesh just there, and not everywhere."""
    solver = Solver(problem, tolerance)
    most_spot_level = _FOCUS_LEVEL if problem.has_free_boundary else math.inf
    target = tolerance - solver.cut_off
    best = _refine(solver, target, _first_levels(problem, tolerance), most_spot_level)
    if best.worst <= target or not problem.has_free_boundary:
        return solver, best
    hard = np.log(problem.spots[~(best.parts[_DIRECTIONS.index("spot")] < tolerance / 4)])
    scale = _FOCUS_SCALE * float(problem.deviations.min())
    places = np.unique(np.round(hard / scale))[:_MOST_FOCI] * scale
    focused = Solver(problem, tolerance, [Focus.at(x, scale) for x in places.tolist()])
    again = _refine(focused, target, best.base)
    return (focused, again) if again.worst < best.worst else (solver, best)


def _refine(
    solver: BaseSolver, tolerance: float, start: Levels, most_spot_level: float = math.inf
) -> _Round:
    def affordable(base: Levels) -> bool:
        return all(solver.affordable(base.finer(name)) for name in _DIRECTIONS)

    best = latest = _combine(solver, start if start == Levels() or affordable(start) else Levels())
    while best.worst > tolerance:
        estimates = np.nan_to_num(latest.parts, nan=np.inf)
        parts = estimates[:, estimates.sum(axis=0) > tolerance].max(axis=1)
        base = latest.base
        for direction in np.argsort(-parts):
            leads = parts[direction] >= _LEADING_SHARE * min(parts.max(), tolerance)
            if leads and affordable(base.finer(_DIRECTIONS[direction])):
                base = base.finer(_DIRECTIONS[direction])
        if base == latest.base or base.spot > most_spot_level:
            break
        latest = _combine(solver, base)
        best = min(latest, best, key=lambda found: found.worst)
    return best


def _convergence(problem: Problem) -> _Convergence:
    if problem.has_free_boundary:
        return _FREE_BOUNDARY
    return _EXERCISE_DATES if problem.contract.exercise_side else _LINEAR


def _combine(solver: BaseSolver, base: Levels) -> _Round:
    convergence = _convergence(solver.problem)
    # The longest go first.
    levels = [base.finer("time"), base.finer("variance"), base.finer("spot"), base]
    contract = solver.problem.contract
    is_long = contract.leverage and len(contract.timeline) >= _MANY_PERIODS
    *finer, coarse = thread_map(solver.values, levels) if is_long else map(solver.values, levels)
    changes = np.array(finer[::-1]) - coarse
    values = coarse[probes.SPOT] + (1 + convergence.remainder) @ changes[:, probes.SPOT]

    sizes = np.abs(changes)
    sizes[:, probes.SLOPE] *= convergence.slope_share * solver.on_variances(base.variance).spacing
    if solver.problem.has_free_boundary:
        sizes[:, probes.NEAR] *= np.where(solver.is_near_exercise(base), _NEAR_EXERCISE, 1.0)
    parts = convergence.error[:, None] * sizes.max(axis=1)
    if solver.merges_periods and not base.time:
        parts *= _MERGED
    worst = float(parts.sum(axis=0).max())
    return _Round(base, values, parts, math.inf if math.isnan(worst) else worst)


def _first_levels(problem: Problem, tolerance: float) -> Levels:
    """Level 0 suits the default tolerance, and each level gains about a factor of 5."""
    level = min(max(round(math.log(DEFAULT_TOLERANCE / tolerance, 5)), 0), 2)
    return Levels(level, level + sum(problem.fat_tail > limit for limit in _FAT_TAILS), level)


def _for_greeks(solver: BaseSolver, base: Levels) -> Levels:
    """Gamma needs a finer mesh than the price does."""
    problem, finer = solver.problem, base.finer(*_DIRECTIONS)
    choices = [finer.finer("spot"), finer]
    if problem.deviations.min() < _SMALL_DEVIATION and problem.fat_tail > _REACHES_ZERO:
        choices.insert(0, finer.finer("spot", "variance"))
    return next(filter(solver.affordable, choices), base)
