"""The early-exercise boundary of American options."""

import math
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.threads import thread_map
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.spectral.foci import Focus
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.problem import Levels, Problem
from heston_rb.engines.spectral.solver import BackwardSolver
from heston_rb.finance.contracts import Batch
from heston_rb.finance.parameters import Heston

# The search needs a fine mesh, but the boundary hardly moves beyond these levels.
_LEVELS = Levels(spot=2, variance=3, time=3)
# The boundary is sought up to this many standard deviations beyond where exercise starts to earn,
# and for a tiny rate up to this log-spot.
_DEPTH, _DEEPEST = 8.0, 20.0
# A smaller standard deviation moves the boundary by less than this share, and is raised to it.
_LEAST_DEVIATION = 1e-3
# The second solve puts cells of about this share of the standard deviation at the boundary. Smaller
# cells would miss a boundary that the first solve has misplaced.
_FOCUS_SCALE = 0.15


def critical_spots(batch: Batch) -> Array:
    """For each row, the spot nearest to the strike at which to exercise today; else NaN."""
    c = batch.contracts

    def of_row(row: int) -> float:
        return _critical_spot(UnitContract.of_row(batch, row), batch.dynamics.at(row))

    return np.asarray(c.strike * thread_map(of_row, range(len(c))))


def _critical_spot(contract: UnitContract, heston: Heston[float]) -> float:
    if not contract.exercise_may_pay(0):
        return math.nan
    line, side = contract.timeline, contract.exercise_side
    deviation = Problem(contract, heston, np.ones(1), line.ends[-1:]).deviation
    if deviation < _LEAST_DEVIATION:
        deviation, variance = _LEAST_DEVIATION, _LEAST_DEVIATION**2 / line.maturity
        heston = Heston(variance, 0.0, variance, 0.0, 0.0)
        contract = replace(contract, leverage=None)

    # Exercise cannot pay before the spot where the two yields balance.
    earned, forgone = (line.yields[0], line.rates[0])[::side]
    nearest = math.log(forgone / earned) if 0 < earned < forgone else 0.0
    farthest = min(nearest + _DEPTH * deviation + math.log1p(contract.cash.sum()), _DEEPEST)
    spots = np.exp(side * np.array([0.0, nearest, farthest]))
    problem = Problem(contract, heston, spots, np.full(len(spots), line.maturity))

    depth = _depth_of_boundary(BackwardSolver(problem, MeshDesign(problem)))
    if math.isnan(depth):
        return depth
    around = replace(problem, spots=np.append(spots[:-1], math.exp(side * depth)))
    focused = MeshDesign(around, extra_foci=[Focus.at(side * depth, _FOCUS_SCALE * deviation)])
    sharper = _depth_of_boundary(BackwardSolver(around, focused))
    return math.exp(side * max(depth if math.isnan(sharper) else sharper, nearest))


def _depth_of_boundary(solver: BackwardSolver) -> float:
    """The exercise boundary's distance from the strike, in the log-spot.

    The time value vanishes quadratically there, so its root is extrapolated to zero from two nodes
    that are clear of the boundary. That is accurate to a fraction of a cell.
    """
    side, spots = solver.problem.contract.exercise_side, solver.on_spots(_LEVELS.spot)
    (obstacle,) = spots.exercise.obstacle
    in_the_money = np.flatnonzero(obstacle[1:-1] > 0)[::side] + 1
    depths = side * np.log(spots.mesh.nodes[in_the_money])
    time_values = (solver.lines(_LEVELS)[0, 0, 0] - obstacle)[in_the_money]
    exercised = np.flatnonzero(time_values <= 1e-12 * np.exp(np.maximum(side * depths, 0)))
    if not len(exercised):
        return math.nan
    first = int(exercised[0])
    if first < 5:
        return float(depths[first])
    clear = [first - 3, first - 5]
    (near, far), (low, high) = depths[clear], np.sqrt(time_values[clear])
    root = near + (near - far) * low / (high - low) if high > low else depths[first]
    return float(np.clip(root, depths[first - 2], depths[min(first + 2, len(depths) - 1)]))
