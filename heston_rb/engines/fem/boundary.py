"""The early-exercise boundary of American options."""

import numpy as np
from mpi4py import MPI

from heston_rb.base.arrays import Array, distinct_columns, members
from heston_rb.base.blas import one_thread
from heston_rb.engines.fem.engine import EARLY, Task, solve_task
from heston_rb.engines.surface import read_nodal
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import AMERICAN, CALL, Contracts

_LEVELS = np.array([2e-5, 8e-5])


def critical_spots(contracts: Contracts) -> Array:
    """The time value vanishes quadratically at the boundary, so its root is extrapolated to zero
    from two small levels. That is accurate to a fraction of a cell."""
    c, spots = contracts, np.full(len(contracts), np.nan)
    for rows in members(distinct_columns(np.vstack([c.operator, c.type]))[1]):
        kind, operator = int(c.type[rows[0]]), c.operator[:, rows[0]]
        side, (rate, dividend) = 1.0 if kind == CALL else -1.0, operator[4:]
        earned, forgone = (dividend, rate) if kind == CALL else (rate, dividend)
        if earned <= 0:
            continue
        # Exercise cannot pay before the spot where the two yields balance.
        nearest = np.log(max(forgone / earned, 1.0))
        x = np.full(len(rows), side * nearest)
        task = Task(
            operator=operator,
            v0=c.v0[rows],
            maturity=c.maturity[rows],
            x=x,
            kind=kind,
            exercise=AMERICAN,
        )
        with one_thread:
            grid, fields = solve_task(task, EARLY, False, MPI.COMM_WORLD)
        depth = np.linspace(0.0, 0.8 * (grid.x.nodes[-1] if side > 0 else -grid.x.nodes[0]), 4000)
        for row in rows:
            fixed = np.ones(len(depth))
            line = read_nodal(
                grid, fields, c.maturity[row] * fixed, side * depth, c.v0[row] * fixed
            )
            value = line.data[jet.VALUE] - side * np.expm1(side * depth)
            falling = np.minimum.accumulate(value)
            levels = _LEVELS * np.sqrt(c.maturity[row])
            if falling[-1] < levels[0]:
                near, far = np.interp(-levels, -falling, depth)
                spots[row] = c.strike[row] * np.exp(side * max(2 * near - far, nearest))
    return spots
