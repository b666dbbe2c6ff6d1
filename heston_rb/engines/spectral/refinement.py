"""From a problem to its prices, estimates and Greeks."""

import math

import numpy as np

from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.spectral.hard_rows import refine_and_focus
from heston_rb.engines.spectral.kept import Kept, as_today, keep
from heston_rb.engines.spectral.problem import Levels, Problem
from heston_rb.engines.spectral.rounds import (
    DIRECTIONS,
    Round,
    first_levels,
    first_round,
    refine,
)
from heston_rb.engines.spectral.solver import BaseSolver
from heston_rb.engines.spectral.surface import Surface, SurfaceSolver
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.valuation import Valuation

# Rounding in a solve, relative to the price.
_ROUND_OFF = 1e-10
# Solves that still differ by this much do not converge at their usual rate, and earn less trust.
_UNCONVERGED, _UNCONVERGED_SAFETY = 1e-4, 4.0
# The share of the tolerance that is kept for interpolating a chain.
_CHAIN_SHARE = 0.25
# Below this deviation a price meets its tolerance on few variances. Its gamma needs more, if the
# `fat_tail` is above this and lets the variance near 0.
_SMALL_DEVIATION, _REACHES_ZERO = 0.1, 0.1


def solve(problem: Problem, request: Request) -> Valuation:
    """The rows in units of their scale, within the tolerance if the cap on work allows."""
    is_chain = problem.cash_factors is not None
    tolerance, memory = request.tolerance * (1 - _CHAIN_SHARE * is_chain), request.memory
    solver, best = (memory and as_today(memory, problem, tolerance)) or refine_and_focus(
        problem, tolerance
    )
    if memory:
        keep(memory, Kept(solver, best.base, best.totals))
    if is_chain:
        change, error = solver.beyond_parabola(best.base)
        best = best._replace(values=best.values + change, totals=best.totals + error)
    return _valuation(solver, best, request)


def solve_surface(surface: Surface, request: Request) -> Valuation:
    """The same for the rows of one transposed march."""
    solver = SurfaceSolver(surface, request.tolerance)
    first = first_round(solver, first_levels(surface.problem, request.tolerance))
    return _valuation(solver, refine(solver, request.tolerance - solver.cut_off, first), request)


def _valuation(solver: BaseSolver, best: Round, request: Request) -> Valuation:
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


def _for_greeks(solver: BaseSolver, base: Levels) -> Levels:
    """Gamma needs a finer mesh than the price does."""
    problem, finer = solver.problem, base.finer(*DIRECTIONS)
    choices = [finer.finer("spot"), finer]
    if problem.least_deviation < _SMALL_DEVIATION and problem.fat_tail > _REACHES_ZERO:
        choices.insert(0, finer.finer("spot", "variance"))
    return next(filter(solver.affordable, choices), base)
