"""A reduced system, solved for arrays of inputs of any shape."""

import math

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import SolverError
from heston_rb.base.threads import one_thread
from heston_rb.method.online.quadratic import QuadraticSystem
from heston_rb.method.online.system import ReducedSystem, Solution

# So many entries of reduced matrices are made at once. They should stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**18


def minimise(
    system: ReducedSystem | QuadraticSystem, thetas: Array, data: Array, *slopes: Array
) -> Solution:
    """`system.solve` for each place along the leading axes, which all arguments share.

    `slopes` are those of `thetas` and `data`, with a further axis for the directions.
    """
    shape, width = thetas.shape[:-1], system.width
    count = math.prod(shape)
    inputs = [part.reshape(count, *part.shape[len(shape) :]) for part in (thetas, data, *slopes)]
    found, residuals, ceilings = np.empty((count, width)), np.empty(count), np.empty(count)
    directions = slopes[0].shape[-2] if slopes else 0
    derivatives = np.empty((count, directions, width))
    at_once = _ENTRIES_AT_ONCE // width**2 + 1
    with one_thread(), np.errstate(all="ignore"):
        for first in range(0, count, at_once):
            rows = slice(first, first + at_once)
            solved = system.solve(*(part[rows] for part in inputs))
            found[rows], residuals[rows] = solved.coefficients, solved.residual
            ceilings[rows] = solved.ceiling
            if slopes:
                derivatives[rows] = solved.slopes
    if not np.isfinite(ceilings).all():
        raise SolverError("the reduced solution is not finite: the inputs are too extreme")
    return Solution(
        found.reshape(*shape, width),
        residuals.reshape(shape),
        ceilings.reshape(shape),
        derivatives.reshape(*shape, directions, width),
    )


def spread(rows: Array, shape: tuple[int, ...], trailing: int = 1) -> Array:
    """`rows` with its leading axes broadcast to `shape`. The last `trailing` axes stay."""
    whole = (*shape, *rows.shape[rows.ndim - trailing :])
    return rows if rows.shape == whole else np.broadcast_to(rows, whole)
