"""Rounds of four solves, refined in the direction that errs until they meet the tolerance."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Rows
from heston_rb.base.threads import thread_map
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.engines.spectral.error_estimate import error_weights_of, weigh_changes
from heston_rb.engines.spectral.problem import Levels, Problem
from heston_rb.engines.spectral.solver import BaseSolver

DIRECTIONS = Levels._fields
# A direction is refined if it has this share of the largest part of the estimate. Near 1 each round
# refines one direction alone, and near 0 all three.
_LEADING_SHARE = 0.5
# The variance starts one level finer for each of these that its spread over its mean exceeds. Two
# coarse solves can agree by accident there.
_FAT_TAILS = (4.0, 30.0)
# From this tolerance on it starts one level lower: such an accident then costs little.
_LOOSE = 5e-4
# Most of that error cancels in a premium, whose tail may be so many times as fat.
_PREMIUM_TAIL = 7.5
# With this many periods of a leverage, or columns, each solve is worth a thread.
_MANY_PERIODS, _MANY_COLUMNS = 8, 16
# Up to this level four solves are short enough to run without a look for Ctrl-C between them.
_SHORT_SOLVES = 1


class Round(NamedTuple):
    """Prices and estimates from four solves around the levels `base`, as in `WeighedChanges`."""

    base: Levels
    values: Array
    parts: Array
    totals: Array
    worst: float

    def take(self, rows: Rows) -> "Round":
        totals = self.totals[rows]
        worst = float(np.nan_to_num(totals, nan=np.inf, posinf=np.inf).max(initial=0.0))
        return Round(self.base, self.values[rows], self.parts[:, rows], totals, worst)


def _is_affordable(solver: BaseSolver, base: Levels, most_work: float = 1.0) -> bool:
    return all(solver.work(base.finer(name)) <= most_work for name in DIRECTIONS)


def next_levels(solver: BaseSolver, base: Levels, parts: Array, most_work: float = 1.0) -> Levels:
    """Finer levels in the directions that err most, as far as the cap on work allows.

    `parts` are those of the estimate by direction, as multiples of what it aims at.
    """
    for direction in np.argsort(-parts):
        finer, leads = base.finer(DIRECTIONS[direction]), _LEADING_SHARE * min(parts.max(), 1.0)
        if parts[direction] >= leads and _is_affordable(solver, finer, most_work):
            base = finer
    return base


def first_round(solver: BaseSolver, start: Levels) -> Round:
    return round_at(solver, start if not any(start) or _is_affordable(solver, start) else Levels())


def is_left_to_the_caller(problem: Problem, found: Round, tolerance: float) -> bool:
    """Whether so few columns miss the tolerance that they are better solved again apart."""
    return problem.chain is not None and problem.chain.are_few(~(found.totals <= tolerance))


def refine(solver: BaseSolver, tolerance: float, first: Round, rows: Rows = slice(None)) -> Round:
    """Refines until these `rows` meet the tolerance, or the work would pass its cap."""
    if first.worst <= tolerance:
        return first

    def worst_of(found: Round) -> float:
        return found.take(rows).worst

    best = latest = first
    while worst_of(best) > tolerance and not is_left_to_the_caller(solver.problem, best, tolerance):
        estimates = np.nan_to_num(latest.parts[:, rows], nan=np.inf)
        parts = estimates[:, estimates.sum(axis=0) > tolerance].max(axis=1, initial=0.0)
        base = next_levels(solver, latest.base, parts / tolerance)
        if base == latest.base:
            break
        latest = round_at(solver, base)
        best = min(latest, best, key=worst_of)
    return best


def are_worth_threads(solver: BaseSolver, base: Levels) -> bool:
    """Whether the four solves of a round are long enough to run on threads."""
    contract = solver.problem.contract
    has_many_periods = contract.leverage is not None and len(contract.periods) >= _MANY_PERIODS
    return has_many_periods or solver.column_count(base.spot) >= _MANY_COLUMNS


def round_at(solver: BaseSolver, base: Levels) -> Round:
    spot, variance, time = base
    # The longest go first.
    levels = [
        Levels(spot, variance, time + 1),
        Levels(spot, variance + 1, time),
        Levels(spot + 1, variance, time),
        base,
    ]
    if are_worth_threads(solver, base):
        thread_map(solver.values, levels)
    elif max(base) <= _SHORT_SOLVES:
        solver.solve_together(levels)
    *finer, coarse = map(solver.values, levels)
    convergence = error_weights_of(solver.problem, solver.merges_periods and not time)
    spacing = solver.on_variances(variance).spacing
    return Round(
        base,
        *weigh_changes(coarse, finer[::-1], convergence, spacing, solver.exercise_values(base)),
    )


def first_levels(problem: Problem, tolerance: float) -> Levels:
    """The levels to start on. Level 0 suits the default tolerance, and each gains about 5 times."""
    level = min(max(round(math.log(DEFAULT_TOLERANCE / tolerance, 5)), 0), 2)
    fat_tail = problem.fat_tail / (_PREMIUM_TAIL if problem.of_premiums else 1.0)
    variance = level + bisect_left(_FAT_TAILS, fat_tail) - (tolerance >= _LOOSE)
    return Levels(level, max(variance, 0), level)
