"""From a problem to its prices, estimates and Greeks."""

import math

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.spectral.fixing_solvers import solver_for
from heston_rb.engines.spectral.foci import Focus
from heston_rb.engines.spectral.greeks import add_greeks
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.problem import Problem
from heston_rb.engines.spectral.reused_mesh import BaselineMesh, as_today, keep
from heston_rb.engines.spectral.rounds import (
    Round,
    first_levels,
    first_round,
    is_left_to_the_caller,
    refine,
)
from heston_rb.engines.spectral.solver import BackwardSolver, BaseSolver
from heston_rb.engines.spectral.surface import Surface, SurfaceSolver
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.valuation import Valuation

# scripts/bench/accuracy.py judges these: with less margin the estimate covers too few errors near
# the exercise boundary, and with more it refines in vain.
#
# Rounding in a solve, relative to the price.
_ROUND_OFF = 1e-10
# Solves that still differ by this much do not converge at their usual rate, and earn less trust.
_UNCONVERGED, _UNCONVERGED_SAFETY = 1e-4, 4.0
# With early exercise, a row is hard if its parts in the spot and in time exceed this share of the
# tolerance. Up to this many places among such rows get a focus of this many standard deviations.
_HARD_SHARE, _MOST_FOCI, _FOCUS_SCALE = 0.6, 20, 0.1
# Their errors from the long steps and from the short ones can cancel in a change. So an estimate
# that comes out below the tolerance is raised by this share of the gap; for the rows in their
# company, at most to its double.
_UNSEEN_SHARE = 0.35
# With such a correlation and such a `fat_tail`, the value wiggles near v = 0, and exercise keeps
# the crests. Only a solve that is finer in the spot and the variance together shows that, so the
# same share of the gap is added, up to this multiple of the estimate.
_STRONG_RHO, _FELLER_FAILS, _UNSEEN_WIGGLES = 0.8, 1.0, 1.5
# Steps that miss the tolerance by this factor are too long for any focus.
_FAR_BEHIND = 4.0
# Hard rows of up to this many maturities are cheaper to solve apart.
FEW_MATURITIES = 8


def solve(
    problem: Problem, request: Request, earlier: Round | None = None
) -> tuple[Valuation, Round]:
    """The rows in units of their scale, within the tolerance if the cap on work allows.

    Also the round that gave them. An `earlier` one, of these rows among others, spares the first.
    """
    tolerance, baseline = request.tolerance, request.baseline
    reused = baseline and as_today(baseline, problem, tolerance)
    solver, best = reused or refine_and_focus(problem, tolerance, earlier)
    if baseline:
        keep(baseline, BaselineMesh(solver, best))
    if _wiggles_meet_exercise(problem):
        best = _with_margin(best, tolerance - solver.cut_off, _UNSEEN_WIGGLES * best.totals)
    return _valuation(solver, best, request), best


def _wiggles_meet_exercise(problem: Problem) -> bool:
    is_degenerate = abs(problem.heston.rho) > _STRONG_RHO and problem.fat_tail > _FELLER_FAILS
    return is_degenerate and problem.contract.has_free_boundary


def solve_surface(surface: Surface, request: Request) -> Valuation:
    """The rows of one transposed march in units of their scale, within the tolerance."""
    solver = SurfaceSolver(surface, request.tolerance)
    first = first_round(solver, first_levels(solver.problem, request.tolerance))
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
    if request.derivatives == Derivatives.FIRST:
        result.derivatives = solver.derivatives(best.base)
    elif request.derivatives:
        add_greeks(result, solver, best.base, request.tolerance)
    return result


def refine_and_focus(
    problem: Problem, tolerance: float, earlier: Round | None = None
) -> tuple[BackwardSolver, Round]:
    """Refines a problem, and solves again with a focus at rows next to the exercise boundary.

    They need a fine mesh just there, and short steps just today.

    Where rows are read on the way, no step is the last. Those hard rows are left to the caller, as
    are a few columns among many.
    """
    solver = solver_for(problem, MeshDesign(problem, tolerance))
    target = tolerance - solver.cut_off
    first = earlier or first_round(solver, first_levels(problem, tolerance))
    if first.worst <= target or not problem.contract.has_free_boundary:
        return solver, refine(solver, target, first)
    if is_left_to_the_caller(problem, first, target):
        return solver, first
    in_spot, in_variance, in_time = first.parts
    is_hard = ~(first.totals <= target) & ~(in_spot + in_time <= _HARD_SHARE * target)
    if not is_hard.any():
        return solver, refine(solver, target, first)
    settles = not problem.reads_on_the_way
    if not settles and len(np.unique(problem.maturities[is_hard])) <= FEW_MATURITIES:
        return solver, _with_hard_margin(refine(solver, target, first, ~is_hard), target, is_hard)

    scale = _FOCUS_SCALE * problem.least_deviation
    places = np.unique(np.round(np.log(problem.spots[is_hard]) / scale))[:_MOST_FOCI] * scale
    foci = [Focus.at(x, scale) for x in places.tolist()]
    focused = BackwardSolver(problem, MeshDesign(problem, tolerance, foci), settles)
    start = first.base
    if in_variance.max() > target:
        start = start.finer("variance")
    if in_time.max() > _FAR_BEHIND * target:
        start = start.finer("time")
    again = refine(focused, target, first_round(focused, start))
    if not again.worst < first.worst:
        return solver, first
    return focused, _with_hard_margin(again, target, is_hard)


def _with_hard_margin(found: Round, tolerance: float, is_hard: Mask) -> Round:
    return _with_margin(found, tolerance, np.where(is_hard, np.inf, found.totals))


def _with_margin(found: Round, tolerance: float, most: Array) -> Round:
    """Raises each estimate by `_UNSEEN_SHARE` of its gap to the tolerance, or by `most`."""
    gaps = np.maximum(tolerance - found.totals, 0.0)
    return found._replace(totals=found.totals + np.minimum(_UNSEEN_SHARE * gaps, most))
