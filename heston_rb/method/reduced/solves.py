"""The small solves behind a reduced solution, for arrays of parameters of any shape."""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.blas import one_thread
from heston_rb.base.errors import SolverError
from heston_rb.method.online.quadratic import QuadraticSystem
from heston_rb.method.online.system import ReducedSystem
from heston_rb.method.reduced.records import ReducedOutput

# So many entries of reduced matrices are made at once. They should stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**18


class Start(NamedTuple):
    """Initial values: their coordinates among the `modes`, and the H-norm of what those have
    `missed`. For values that were projected, `gaps` holds the latter at the nodes."""

    modes: Array
    missed: Array
    gaps: Array | None


class Correction(NamedTuple):
    """The gaps' share of an output is within `residual` / beta(mu) of `value`.

    `misfit_left` is the part of R_0 that this does not account for.
    """

    value: Array
    residual: Array
    misfit_left: Array


def minimise(
    system: ReducedSystem | QuadraticSystem, thetas: Array, data: Array
) -> tuple[Array, Array]:
    """The coefficients and R_1, for each place along the leading axes."""
    shape, width = thetas.shape[:-1], system.width
    count = math.prod(shape)
    thetas, data = thetas.reshape(count, thetas.shape[-1]), data.reshape(count, system.fixed)
    found, ceilings = np.empty((count, width)), np.empty(count)
    at_once = _ENTRIES_AT_ONCE // width**2 + 1
    with one_thread(), np.errstate(all="ignore"):
        for first in range(0, count, at_once):
            rows = slice(first, first + at_once)
            solved = system.solve(thetas[rows], data[rows])
            found[rows], ceilings[rows] = solved.coefficients, solved.ceiling
    if not np.isfinite(ceilings).all():
        raise SolverError("the reduced solution is not finite: the inputs are too extreme")
    return found.reshape(*shape, width), ceilings.reshape(shape)


def correction(output: ReducedOutput, thetas: Array, start: Start, stated: Array) -> Correction:
    """Tests the gaps against the output's reduced dual solutions."""
    assert start.gaps is not None
    values, residuals = [], []
    for dual in output.duals:
        found, ceiling = minimise(dual.system, thetas, np.ones(thetas.shape[:-1]))
        values.append(np.vecdot(found, start.gaps @ dual.tests.T))
        residuals.append(ceiling * start.missed)
    shape = (*np.shape(values[0]), *output.gain.shape)
    value, residual = (np.stack(parts, axis=-1).reshape(shape) for parts in (values, residuals))
    return Correction(value, residual, stated)


def per_entry(figures: Array, output: ReducedOutput) -> Array:
    """With further axes, so that they broadcast against the output's entries."""
    return np.reshape(figures, (*np.shape(figures), *[1] * output.gain.ndim))
