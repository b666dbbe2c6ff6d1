"""Rows next to the exercise boundary, where the usual refinement is slow to converge."""

import numpy as np

from heston_rb.base.arrays import Mask
from heston_rb.engines.spectral.foci import Focus
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.problem import Problem
from heston_rb.engines.spectral.rounds import Round, first_levels, first_round, refine
from heston_rb.engines.spectral.solver import Solver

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


def refine_and_focus(problem: Problem, tolerance: float) -> tuple[Solver, Round]:
    """Rows next to the exercise boundary need a fine mesh just there, and short steps just today.

    In a solve for several maturities no step is the last. Its hard rows are left to the caller.
    """
    solver = Solver(problem, MeshDesign(problem, tolerance))
    target = tolerance - solver.cut_off
    first = first_round(solver, first_levels(problem, tolerance))
    if first.worst <= target or not problem.contract.has_free_boundary:
        return solver, refine(solver, target, first)
    in_spot, in_variance, in_time = first.parts
    is_hard = ~(first.totals <= target) & ~(in_spot + in_time <= _HARD_SHARE * target)
    if not is_hard.any():
        return solver, refine(solver, target, first)
    is_one_maturity = problem.shortest == problem.horizon
    if not is_one_maturity and len(np.unique(problem.maturities[is_hard])) <= FEW_MATURITIES:
        return solver, _with_margin(refine(solver, target, first, ~is_hard), target, is_hard)

    scale = _FOCUS_SCALE * problem.least_deviation
    places = np.unique(np.round(np.log(problem.spots[is_hard]) / scale))[:_MOST_FOCI] * scale
    foci = [Focus.at(x, scale) for x in places.tolist()]
    focused = Solver(problem, MeshDesign(problem, tolerance, foci), settles=is_one_maturity)
    start = first.base
    if in_variance.max() > target:
        start = start.finer("variance")
    if in_time.max() > _FAR_BEHIND * target:
        start = start.finer("time")
    again = refine(focused, target, first_round(focused, start))
    if not again.worst < first.worst:
        return solver, first
    return focused, _with_margin(again, target, is_hard)


def _with_margin(found: Round, tolerance: float, is_hard: Mask) -> Round:
    gaps = np.maximum(tolerance - found.totals, 0.0)
    margins = np.minimum(_UNSEEN_SHARE * gaps, np.where(is_hard, np.inf, found.totals))
    return found._replace(totals=found.totals + margins)
