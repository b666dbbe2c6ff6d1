"""The correction of an output by its reduced dual solutions, and the correction's slopes."""

from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.online.minimise import minimise, spread
from heston_rb.method.reduced.records import ReducedDual, ReducedOutput


class Start(NamedTuple):
    """Initial values: their coordinates among the `modes`, and the H-norm of what those have
    `missed`. They were given by their `weights` in the family, or else were projected, and then
    `gaps` holds what was missed at the nodes."""

    modes: Array
    missed: Array
    weights: Array | None = None
    gaps: Array | None = None


class Correction(NamedTuple):
    """`value` is added to the output. It accounts for the parts of the residual that it takes, up
    to `dual_residual` times the norm in L2(V) of the error that those parts cause. A residual that
    is known by its norm alone adds at most `dual_norm` times that."""

    value: Array
    dual_residual: Array
    dual_norm: Array
    takes_initial: bool
    takes_evolution: bool


def correction(output: ReducedOutput, thetas: Array, y: Array, start: Start) -> Correction | None:
    """Tests the residual of the reduced solution `y` with the duals, or None if there are none."""
    if not _has_correction(output, start):
        return None
    shape = y.shape[:-1]
    value, residual, norm = np.zeros((3, *shape, output.gain.size))
    for dual in output.duals:
        found = minimise(dual.system, thetas, np.ones((*thetas.shape[:-1], 1)))
        loads = _evolution_loads(dual, thetas, y) + _initial_loads(dual, start)
        value[..., dual.entries] += np.vecdot(loads, found.coefficients[..., None, :])
        residual[..., dual.entries] += found.ceiling[..., None] * dual.shares
        if dual.gram is not None:
            square = np.abs(np.vecdot(found.coefficients @ dual.gram, found.coefficients))
            norm[..., dual.entries] += np.sqrt(square)[..., None] * dual.shares
    first, whole = output.duals[0], (*shape, *output.gain.shape)
    return Correction(
        value.reshape(whole),
        residual.reshape(whole),
        norm.reshape(whole),
        takes_initial=_takes_initial(first, start),
        takes_evolution=first.pairings is not None,
    )


def correction_slopes(
    output: ReducedOutput,
    thetas: Array,
    y: Array,
    start: Start,
    theta_slopes: Array,
    y_slopes: Array,
) -> Array:
    """The derivatives of the correction, by the product rule, as [..., direction, entry]."""
    slopes = np.zeros((*y_slopes.shape[:-1], output.gain.size))
    shape, directions = thetas.shape[:-1], theta_slopes.shape[-2]
    data = (np.ones((*shape, 1)), theta_slopes, spread(np.zeros((directions, 1)), shape, 2))
    for dual in output.duals if _has_correction(output, start) else ():
        found = minimise(dual.system, thetas, *data)
        assert found.slopes is not None
        loads = _evolution_loads(dual, thetas, y) + _initial_loads(dual, start)
        moved = _evolution_loads(dual, theta_slopes, y[..., None, :])
        moved = moved + _evolution_loads(dual, thetas[..., None, :], y_slopes)
        slopes[..., dual.entries] += np.vecdot(moved, found.coefficients[..., None, None, :])
        slopes[..., dual.entries] += np.vecdot(loads[..., None, :, :], found.slopes[..., None, :])
    return slopes


def _has_correction(output: ReducedOutput, start: Start) -> bool:
    return any(dual.pairings is not None or _takes_initial(dual, start) for dual in output.duals)


def _takes_initial(dual: ReducedDual, start: Start) -> bool:
    return (dual.family if start.gaps is None else dual.tests) is not None


def _evolution_loads(dual: ReducedDual, thetas: Array, y: Array) -> Array:
    """The residual of `y` against each of the dual's functions, as [..., entry, function]."""
    if dual.pairings is None:
        return np.zeros((len(dual.entries), dual.system.width))
    by_term = np.tensordot(y, dual.pairings, (-1, -1))
    return np.asarray((thetas[..., None, None, :] @ by_term)[..., 0, :])


def _initial_loads(dual: ReducedDual, start: Start) -> Array | float:
    """The error in the initial value against each of the dual's functions."""
    given, table = (start.weights, dual.family) if start.gaps is None else (start.gaps, dual.tests)
    return 0.0 if given is None or table is None else np.tensordot(given, table, (-1, -1))
