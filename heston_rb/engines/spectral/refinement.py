"""Refines the direction that errs until the estimate meets the tolerance."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.threads import thread_map
from heston_rb.engines.protocol import DEFAULT_TOLERANCE, Derivatives, Request
from heston_rb.engines.spectral.changes import convergence_of, weigh_changes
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


class _Round(NamedTuple):
    """The result of four solves around the levels `base`. The other fields are as in `Weighed`."""

    base: Levels
    values: Array
    parts: Array
    totals: Array
    worst: float


def solve(problem: Problem, request: Request) -> Valuation:
    """The rows in units of their scale, within the tolerance if the cap on work allows."""
    is_chain = problem.cash_factors is not None
    solver, best = _refine_and_focus(problem, request.tolerance * (1 - _CHAIN_SHARE * is_chain))
    if is_chain:
        change, error = solver.beyond_parabola(best.base)
        best = best._replace(values=best.values + change, totals=best.totals + error)
    return _valuation(solver, best, request)


def solve_surface(surface: Surface, request: Request) -> Valuation:
    """The same for the rows of one transposed march."""
    solver = SurfaceSolver(surface, request.tolerance)
    start = _first_levels(surface.problem, request.tolerance)
    return _valuation(solver, _refine(solver, request.tolerance - solver.cut_off, start), request)


def _valuation(solver: BaseSolver, best: _Round, request: Request) -> Valuation:
    result = Valuation.unproved(len(best.values), request.with_derivatives, HESTON_NAMES)
    result.value = best.values
    estimate = best.totals + (solver.cut_off + _ROUND_OFF) + _ROUND_OFF * np.abs(best.values)
    is_converged = estimate <= max(request.tolerance, _UNCONVERGED)
    if np.count_nonzero(is_converged) < len(estimate):
        estimate[np.isnan(estimate)] = math.inf
        estimate[~is_converged] *= _UNCONVERGED_SAFETY
    result.estimate = estimate
    if request.with_derivatives:
        is_rough = request.derivatives == Derivatives.FIRST
        result.derivatives = solver.derivatives(
            best.base if is_rough else _for_greeks(solver, best.base)
        )
    return result


def _refine_and_focus(problem: Problem, tolerance: float) -> tuple[Solver, _Round]:
    """Rows next to the exercise boundary need a fine mesh just there, and not everywhere."""
    solver = Solver(problem, tolerance)
    most_spot_level = _FOCUS_LEVEL if problem.contract.has_free_boundary else math.inf
    target = tolerance - solver.cut_off
    best = _refine(solver, target, _first_levels(problem, tolerance), most_spot_level)
    if best.worst <= target or not problem.contract.has_free_boundary:
        return solver, best
    hard = np.log(problem.spots[~(best.parts[_DIRECTIONS.index("spot")] < tolerance / 4)])
    scale = _FOCUS_SCALE * problem.least_deviation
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


def _combine(solver: BaseSolver, base: Levels) -> _Round:
    spot, variance, time = base
    # The longest go first.
    levels = [
        Levels(spot, variance, time + 1),
        Levels(spot, variance + 1, time),
        Levels(spot + 1, variance, time),
        base,
    ]
    contract = solver.problem.contract
    is_long = contract.leverage and len(contract.periods) >= _MANY_PERIODS
    *finer, coarse = thread_map(solver.values, levels) if is_long else map(solver.values, levels)
    convergence = convergence_of(solver.problem, solver.merges_periods and not time)
    spacing = solver.on_variances(variance).spacing
    return _Round(base, *weigh_changes(coarse, finer[::-1], convergence, spacing, solver.payoffs))


def _first_levels(problem: Problem, tolerance: float) -> Levels:
    """Level 0 suits the default tolerance, and each level gains about a factor of 5."""
    level = min(max(round(math.log(DEFAULT_TOLERANCE / tolerance, 5)), 0), 2)
    return Levels(level, level + bisect_left(_FAT_TAILS, problem.fat_tail), level)


def _for_greeks(solver: BaseSolver, base: Levels) -> Levels:
    """Gamma needs a finer mesh than the price does."""
    problem, finer = solver.problem, base.finer(*_DIRECTIONS)
    choices = [finer.finer("spot"), finer]
    if problem.least_deviation < _SMALL_DEVIATION and problem.fat_tail > _REACHES_ZERO:
        choices.insert(0, finer.finer("spot", "variance"))
    return next(filter(solver.affordable, choices), base)
