"""Refines the direction that errs until the estimate meets the tolerance."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask, Rows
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
# With early exercise, a row is hard if its parts in the spot and in time exceed this share of the
# tolerance. Up to this many places among such rows get a focus of this many standard deviations.
_HARD_SHARE, _MOST_FOCI, _FOCUS_SCALE = 0.6, 20, 0.1
# Their errors from the long steps and from the short ones can cancel in a change. So an estimate
# that comes out below the tolerance is raised by this share of the gap; for the rows in their
# company, at most to its double.
_UNSEEN_SHARE = 0.35
# Steps that miss the tolerance by this factor are too long for any focus.
_FAR_BEHIND = 4.0
# Hard rows of up to this many maturities are cheaper to solve apart.
FEW_MATURITIES = 8
# The share of the tolerance that is kept for interpolating a chain.
_CHAIN_SHARE = 0.25
# Below this deviation a price meets its tolerance on few variances. Its gamma needs more, if the
# `fat_tail` is above this and lets the variance near 0.
_SMALL_DEVIATION, _REACHES_ZERO = 0.1, 0.1
# With this many periods of a leverage, each solve is worth a thread.
_MANY_PERIODS = 8
# Up to this level four solves are short enough to run without a look for Ctrl-C between them.
_SHORT_SOLVES = 1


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
    first = _first_round(solver, _first_levels(surface.problem, request.tolerance))
    return _valuation(solver, _refine(solver, request.tolerance - solver.cut_off, first), request)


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
    """Rows next to the exercise boundary need a fine mesh just there, and short steps just today.

    In a solve for several maturities no step is the last. Its hard rows are left to the caller.
    """
    solver = Solver(problem, tolerance)
    target = tolerance - solver.cut_off
    first = _first_round(solver, _first_levels(problem, tolerance))
    if first.worst <= target or not problem.contract.has_free_boundary:
        return solver, _refine(solver, target, first)
    in_spot, in_variance, in_time = first.parts
    is_hard = ~(first.totals <= target) & ~(in_spot + in_time <= _HARD_SHARE * target)
    if not is_hard.any():
        return solver, _refine(solver, target, first)
    is_one_maturity = problem.shortest == problem.horizon
    if not is_one_maturity and len(np.unique(problem.maturities[is_hard])) <= FEW_MATURITIES:
        return solver, _with_margin(_refine(solver, target, first, ~is_hard), target, is_hard)

    scale = _FOCUS_SCALE * problem.least_deviation
    places = np.unique(np.round(np.log(problem.spots[is_hard]) / scale))[:_MOST_FOCI] * scale
    foci = [Focus.at(x, scale) for x in places.tolist()]
    focused = Solver(problem, tolerance, foci, settles=is_one_maturity)
    start = first.base
    if in_variance.max() > target:
        start = start.finer("variance")
    if in_time.max() > _FAR_BEHIND * target:
        start = start.finer("time")
    again = _refine(focused, target, _first_round(focused, start))
    if not again.worst < first.worst:
        return solver, first
    return focused, _with_margin(again, target, is_hard)


def _with_margin(found: _Round, tolerance: float, is_hard: Mask) -> _Round:
    gaps = np.maximum(tolerance - found.totals, 0.0)
    margins = np.minimum(_UNSEEN_SHARE * gaps, np.where(is_hard, np.inf, found.totals))
    return found._replace(totals=found.totals + margins)


def _is_affordable(solver: BaseSolver, base: Levels) -> bool:
    return all(solver.affordable(base.finer(name)) for name in _DIRECTIONS)


def _first_round(solver: BaseSolver, start: Levels) -> _Round:
    return _combine(solver, start if not any(start) or _is_affordable(solver, start) else Levels())


def _refine(
    solver: BaseSolver, tolerance: float, first: _Round, rows: Rows = slice(None)
) -> _Round:
    """Until these `rows` meet the tolerance, or the work would pass its cap."""
    if first.worst <= tolerance:
        return first

    def worst_of(found: _Round) -> float:
        return float(np.nan_to_num(found.totals[rows], nan=np.inf, posinf=np.inf).max(initial=0.0))

    best = latest = first
    while worst_of(best) > tolerance:
        estimates = np.nan_to_num(latest.parts[:, rows], nan=np.inf)
        parts = estimates[:, estimates.sum(axis=0) > tolerance].max(axis=1, initial=0.0)
        base = latest.base
        for direction in np.argsort(-parts):
            leads = parts[direction] >= _LEADING_SHARE * min(parts.max(), tolerance)
            if leads and _is_affordable(solver, base.finer(_DIRECTIONS[direction])):
                base = base.finer(_DIRECTIONS[direction])
        if base == latest.base:
            break
        latest = _combine(solver, base)
        best = min(latest, best, key=worst_of)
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
    if contract.leverage and len(contract.periods) >= _MANY_PERIODS:
        thread_map(solver.values, levels)
    elif max(base) <= _SHORT_SOLVES:
        solver.solve_together(levels)
    *finer, coarse = map(solver.values, levels)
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
