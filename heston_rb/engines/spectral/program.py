"""The steps that take a contract's value from maturity back to today, as rows of a table.

A solve sets u to the w in (I - LENGTH L) w = OF_CURRENT u + OF_SAVED saved, after copying u to
`saved` if SAVE is set. Both time-stepping schemes are sequences of such solves.
"""

import math
from enum import IntEnum
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.spectral.problem import Problem

ACTION, LENGTH, CARRY, RATE, OF_CURRENT, OF_SAVED, SAVE, RECORD, MAP = range(9)
_COLUMNS = 9


class Action(IntEnum):
    SOLVE = 0
    SOLVE_ABOVE_OBSTACLE = 1
    EXERCISE = 2
    REMAP = 3


# A linear step of length h applies a polynomial of degree 5 in Z = (I - pole h L)^-1. With this
# pole it matches exp(h L) to order 5, and is L-stable (Hairer and Wanner II, table IV.6.4).
_STAGES, _POLE = 5, 0.2780538411364523
# Steps on level 0 for a contract without events. Each level doubles them.
_LINEAR_STEPS = 3
# A strong carry needs this many for each width that it moves a kink by, up to a limit.
_STEPS_PER_WIDTH, _MOST_STEPS = 1.5, 50
# Early exercise takes BDF2 steps in blocks that share a factorisation. The blocks grow, because
# the exercise boundary starts like the square root of time.
_STEPS_PER_BLOCK, _BLOCKS, _BLOCK_GROWTH = 12, 2, 2.0
# The steps of a later period with early exercise, if it were the whole life.
_LATER_STEPS = 16


class Program(NamedTuple):
    """`times` are the times to maturity of the steps that record, and each map has one of `drops`
    and of `monitored`."""

    steps: Array
    times: Array
    drops: Array
    monitored: Mask
    solves: int
    factorisations: int


@cache
def _linear_step() -> Array:
    """Horner's scheme for the polynomial, whose coefficients match the series of exp."""
    series = [
        [math.comb(power + order - 1, order) * _POLE**order for power in range(1, _STAGES + 1)]
        for order in range(_STAGES)
    ]
    coefficients = np.linalg.solve(series, [1 / math.factorial(order) for order in range(_STAGES)])
    steps = np.zeros((_STAGES, _COLUMNS))
    steps[:, LENGTH] = _POLE
    steps[0, OF_CURRENT], steps[0, SAVE] = coefficients[-1], 1.0
    steps[1:, OF_CURRENT], steps[1:, OF_SAVED] = 1.0, coefficients[-2::-1]
    return steps


@lru_cache(maxsize=64)
def _linear_period(count: int) -> tuple[Array, Array]:
    """`count` linear steps over a period of length 1, and the time reached by the last solve."""
    steps = np.tile(_linear_step(), (count, 1))
    steps[:, LENGTH] /= count
    return steps, np.ones(1)


@lru_cache(maxsize=256)
def _exercise_period(per_block: int, blocks: int) -> tuple[Array, Array]:
    """BDF2 steps over a period of length 1, and the time reached by each.

    A step h after a step g has the matrix of length 1 / (1 / h + 1 / (h + g)). Choosing h to keep
    that constant lets the starting Euler step and each change of size share a factorisation.
    """
    steps = np.zeros((per_block * blocks, _COLUMNS))
    steps[:, ACTION], steps[:, SAVE] = Action.SOLVE_ABOVE_OBSTACLE, 1.0
    steps[:, LENGTH] = np.repeat(_BLOCK_GROWTH ** np.arange(blocks), per_block)
    steps[0, OF_CURRENT] = 1.0
    sizes = [1.0]
    for step in steps[1:]:
        half_gap = step[LENGTH] - sizes[-1] / 2
        sizes.append(half_gap + math.sqrt(half_gap**2 + step[LENGTH] * sizes[-1]))
        ratio = sizes[-1] / sizes[-2]
        step[OF_SAVED] = -(ratio**2) / (1 + 2 * ratio)
        step[OF_CURRENT] = 1 - step[OF_SAVED]
    steps[:, LENGTH] /= sum(sizes)
    return steps, np.cumsum(sizes) / sum(sizes)


def _event(action: Action, map_number: int = 0) -> Array:
    step = np.zeros((1, _COLUMNS))
    step[0, ACTION], step[0, MAP] = action, map_number
    return step


_EXERCISE = _event(Action.EXERCISE)


def _widths_moved(problem: Problem, period: int) -> float:
    """How far the carry moves a kink in this period, over the width to which the kink spreads."""
    line = problem.contract.timeline
    carry = abs(line.rates[period] - line.yields[period])
    return float(carry * math.sqrt(line.lengths[period] / problem.mean_variance))


def build_program(problem: Problem, level: int) -> Program:
    contract, line = problem.contract, problem.contract.timeline
    cash, monitored = contract.cash.tolist(), line.monitored.tolist()
    maps: dict[tuple[float, bool], int] = {}
    several_maturities = problem.shortest < problem.horizon
    pieces, solves, factorisations = [], 0, 0

    for period, length in reversed(list(enumerate(line.lengths.tolist()))):
        is_last = period == len(line) - 1
        if not is_last:
            if cash[period] and contract.american:
                pieces.append(_EXERCISE)
            if any(event := (cash[period], monitored[period])):
                pieces.append(_event(Action.REMAP, maps.setdefault(event, len(maps))))
            if line.exercisable[period]:
                pieces.append(_EXERCISE)

        share, blocks = math.sqrt(length / problem.horizon), 1
        if not (contract.exercise_may_pay(period) or several_maturities):
            # The first period is read at its end, where the kinks of its event must have smoothed.
            count = _LINEAR_STEPS * (share if period else 1.0)
            count = max(count, min(_STEPS_PER_WIDTH * _widths_moved(problem, period), _MOST_STEPS))
            template, times = _linear_period(math.ceil(count) * 2**level)
        elif is_last:
            blocks = _BLOCKS + round(math.log(problem.horizon / problem.shortest, _BLOCK_GROWTH))
            template, times = _exercise_period(
                math.ceil(_STEPS_PER_BLOCK * share) * 2**level, blocks
            )
        else:
            template, times = _exercise_period(math.ceil(_LATER_STEPS * share) * 2**level, blocks)
        steps = template.copy()
        steps[:, LENGTH] *= length
        steps[:, CARRY] = line.rates[period] - line.yields[period]
        steps[:, RATE] = line.rates[period]
        pieces.append(steps)
        solves, factorisations = solves + len(steps), factorisations + blocks

    times = problem.horizon * (times if several_maturities else times[-1:])
    pieces[-1][-len(times) :, RECORD] = 1.0
    drops, flags = np.array(list(maps)).reshape(-1, 2).T
    return Program(np.concatenate(pieces), times, drops, flags > 0, solves, factorisations)
