"""Refines the direction that errs until the estimate meets the tolerance.

A base solve and one finer solve in each direction give three changes. Their sum, added to the base,
is nearly as good as a solve that is finer in all directions, and their sizes are the estimate.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.protocol import DEFAULT_TOLERANCE, Derivatives, Request
from heston_rb.engines.spectral.mesh_design import Focus
from heston_rb.engines.spectral.problem import Levels, Problem
from heston_rb.engines.spectral.readout import stencils
from heston_rb.engines.spectral.solver import Solver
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
# Gauss-Lobatto points for the cash dividends of a chain: every other one gives a lower order.
_CASH_POINTS = np.array([-1.0, -math.sqrt(0.5), 0.0, math.sqrt(0.5), 1.0])


class _Convergence(NamedTuple):
    """For each direction, as multiples of its change: what further levels would add, and the
    error that is left. Measured against converged solves, see scripts/bench/spectral.py."""

    remainder: Array
    error: Array


_LINEAR = _Convergence(np.array([0.0, 0.0, 0.0]), np.array([1.3, 1.3, 0.2]))
_FREE_BOUNDARY = _Convergence(np.array([0.0, 0.0, 0.35]), np.array([1.2, 1.3, 0.6]))


class _Round(NamedTuple):
    """`parts[direction, row]` add up to the estimate, whose largest is `worst`."""

    base: Levels
    values: Array
    parts: Array
    worst: float


def solve(problem: Problem, request: Request) -> Valuation:
    """The rows in units of their scale, within the tolerance if the cap on work allows."""
    solver, best = _refine_and_focus(problem, request.tolerance)
    result = Valuation.unproved(len(problem.spots), request.with_derivatives)
    result.value = best.values
    result.estimate = best.parts.sum(axis=0) + _ROUND_OFF * (1 + np.abs(best.values))
    if best.worst == math.inf:
        result.estimate[np.isnan(result.estimate)] = math.inf
    result.estimate[result.estimate > max(request.tolerance, _UNCONVERGED)] *= _UNCONVERGED_SAFETY
    if problem.cash_factors is not None:
        levels = best.base.finer("spot")
        change, error = _for_each_strike(problem, lambda factor: solver.values(levels, factor)[0])
        result.value += change
        result.estimate += error
    if request.with_derivatives:
        levels = (
            best.base
            if request.derivatives == Derivatives.FIRST
            else _for_greeks(solver, best.base)
        )
        derivatives = cache(partial(solver.derivatives, levels))
        result.derivatives = derivatives(1.0)
        if problem.cash_factors is not None:
            result.derivatives += _for_each_strike(problem, derivatives, _CASH_POINTS[::2])[0]
    return result


def _refine_and_focus(problem: Problem, tolerance: float) -> tuple[Solver, _Round]:
    """Rows next to the exercise boundary need a fine mesh just there, and not everywhere."""
    solver = Solver(problem)
    most_spot_level = _FOCUS_LEVEL if problem.has_free_boundary else math.inf
    best = _refine(solver, tolerance, _first_levels(problem, tolerance), most_spot_level)
    if best.worst <= tolerance or not problem.has_free_boundary:
        return solver, best
    hard = np.log(problem.spots[~(best.parts[_DIRECTIONS.index("spot")] < tolerance / 4)])
    scale = _FOCUS_SCALE * float(problem.deviations.min())
    places = np.unique(np.round(hard / scale))[:_MOST_FOCI] * scale
    focused = Solver(problem, [Focus.at(x, scale) for x in places.tolist()])
    again = _refine(focused, tolerance, best.base)
    return (focused, again) if again.worst < best.worst else (solver, best)


def _refine(
    solver: Solver, tolerance: float, start: Levels, most_spot_level: float = math.inf
) -> _Round:
    convergence = _FREE_BOUNDARY if solver.problem.has_free_boundary else _LINEAR
    known: dict[Levels, Array] = {}

    def values(levels: Levels) -> Array:
        if levels not in known:
            known[levels] = solver.values(levels)
        return known[levels]

    def combine(base: Levels) -> _Round:
        changes = np.array([values(base.finer(name)) for name in _DIRECTIONS]) - values(base)
        combined = values(base)[0] + (1 + convergence.remainder) @ changes[:, 0]
        parts = convergence.error[:, None] * np.abs(changes).max(axis=1)
        worst = float(parts.sum(axis=0).max())
        return _Round(base, combined, parts, math.inf if math.isnan(worst) else worst)

    def affordable(base: Levels) -> bool:
        return all(solver.affordable(base.finer(name)) for name in _DIRECTIONS)

    best = latest = combine(start if start == Levels() or affordable(start) else Levels())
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
        latest = combine(base)
        best = min(latest, best, key=lambda found: found.worst)
    return best


def _first_levels(problem: Problem, tolerance: float) -> Levels:
    """Level 0 suits the default tolerance, and each level gains about a factor of 5."""
    level = min(max(round(math.log(DEFAULT_TOLERANCE / tolerance, 5)), 0), 2)
    return Levels(level, level + sum(problem.fat_tail > limit for limit in _FAT_TAILS), level)


def _for_greeks(solver: Solver, base: Levels) -> Levels:
    """Gamma needs a finer mesh than the price does."""
    finer = base.finer(*_DIRECTIONS)
    return next(
        (levels for levels in (finer.finer("spot"), finer) if solver.affordable(levels)), base
    )


def _for_each_strike(
    problem: Problem, solve_at: Callable[[float], Array], points: Array = _CASH_POINTS
) -> tuple[Array, Array]:
    """The change from the contract's cash dividends to each row's own, with an error estimate.

    The price over the strike is smooth in the dividends over the strike, so a few solves give a
    whole chain. The rows' factors lie evenly around 1.
    """
    assert problem.cash_factors is not None
    factors = 1 + points * (problem.cash_factors.max() - 1)
    solved = np.stack([solve_at(factor) for factor in factors.tolist()], axis=-1)
    solved -= solved[..., [len(points) // 2]]

    def interpolated(step: int) -> Array:
        assert problem.cash_factors is not None
        _, weights = stencils(factors[::step].copy(), problem.cash_factors, len(points))
        return np.asarray(np.vecdot(solved[..., ::step], weights[0]))

    return interpolated(1), np.abs(interpolated(1) - interpolated(2))
