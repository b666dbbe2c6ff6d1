"""Runs a program of steps, in compiled code or with scipy's banded solver."""

from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.threads import one_thread, stop_if_abandoned
from heston_rb.engines import compiled
from heston_rb.engines.spectral.mesh import Remaps, Scaling
from heston_rb.engines.spectral.program import (
    ACTION,
    CARRY,
    LENGTH,
    MAP,
    OF_CURRENT,
    OF_SAVED,
    RATE,
    RECORD,
    ROW,
    SAVE,
    WAITING,
    Action,
)
from heston_rb.engines.spectral.variance import DIFFUSION, DRIFT, FIRST, SECOND, VARIANCE, ZEROTH

# A gain from exercise below this is rounding.
_LEAST_GAIN = 1e-12
# Steps whose lengths differ by this share, through rounding alone, share a factorisation.
_SAME_LENGTH = 1e-9
_OF_THE_MATRIX = [LENGTH, CARRY, RATE, ROW]


class ExerciseOnMesh(NamedTuple):
    """Early exercise at the nodes. `obstacle[column, node]` is -inf where it never binds."""

    obstacle: Array
    share_above: Array
    kink_quadrature: Array


class Discretisation(NamedTuple):
    """All that a march needs of an equation, in the order that compiled/march.c reads.

    The leverage scales the rows of the bands, or their columns if the operator `is_transposed`.
    """

    is_transposed: bool
    bands: Array
    couplings: Array
    steps: Array
    leverage: Scaling
    exercise: ExerciseOnMesh
    remaps: Remaps
    readout: Array


class MarchJob(NamedTuple):
    """A march of `state[column, field, node, point]`, in place, with so many steps that record.

    A column is one function of the spot and the variance, such as one contract's value. Its first
    field is that function, and the others are its tangents. All columns share the factors.
    If it `reads_time`, the records have the value's derivative by the time to maturity.
    """

    system: Discretisation
    state: Array
    records: int
    reads_time: bool = False


def march(*jobs: MarchJob) -> list[Array]:
    """What each of up to four jobs reads at the steps that record.

    The shape is (record, column, line, node). There is a line for each field. Backwards, the
    value's derivative by v0 follows, and perhaps that by the time to maturity. Jobs come
    together because it takes a thread as long to get the interpreter's lock back as to run a small
    one.
    """
    stop_if_abandoned()
    if compiled.kernels is None:
        compiled.warn_of_fallback()
        return [_by_scipy(job) for job in jobs]
    histories, arguments = [], list[Any]()
    for system, state, records, reads_time in jobs:
        is_transposed, bands, couplings, steps, leverage, exercise, remaps, readout = system
        columns, fields, nodes, _ = state.shape
        lines = fields if is_transposed else fields + 1 + reads_time
        history = np.empty((records, columns, lines, nodes))
        histories.append(history)
        arguments += (_LEAST_GAIN, _SAME_LENGTH, reads_time, is_transposed, bands, couplings, steps)
        arguments += (*leverage, *exercise, *remaps, readout, state, history)
    compiled.kernels.march(*arguments)
    return histories


def _by_scipy(job: MarchJob) -> Array:
    with one_thread():
        return _ScipyMarch(job.system, job.state, job.reads_time).run()


class _ScipyMarch:
    """The march without compiled code, of `state[column, field, node, point]` in place."""

    def __init__(self, system: Discretisation, state: Array, reads_time: bool) -> None:
        self._system, self._state, self._reads_time = system, state, reads_time
        self._saved, self._multiplier = np.zeros((2, *state.shape))
        self._rate_of_change = np.zeros_like(state[:, 0])
        _, _, nodes, points = state.shape
        half_band = system.bands.shape[2] // 2
        self._offsets = np.arange(-half_band, half_band + 1)
        self._neighbours = np.clip(np.arange(nodes)[:, None] + self._offsets, 0, nodes - 1)
        self._scaling_nodes = (
            self._neighbours if system.is_transposed else np.arange(nodes)[:, None]
        )
        self._diagonals = (half_band + 1) * points - 1
        self._factorised = np.full(len(_OF_THE_MATRIX), np.nan)

    def run(self) -> Array:
        history = []
        for step in self._system.steps:
            stop_if_abandoned()
            active = len(self._state) - int(step[WAITING])
            if step[ACTION] == Action.EXERCISE:
                for column in range(active):
                    self._exercise(column)
            elif step[ACTION] == Action.REMAP:
                self._remap(int(step[MAP]), active)
            else:
                self._step(step, active)
            if step[RECORD]:
                history.append(self._lines())
        return np.array(history).reshape(-1, *self._lines().shape)

    def _lift_to_obstacle(self, columns: slice) -> None:
        state, obstacle = self._state[columns], self._system.exercise.obstacle[columns, :, None]
        state[:, 1:] *= (state[:, 0] >= obstacle)[:, None]
        state[:, 0] = np.maximum(state[:, 0], obstacle)

    def _exercise(self, column: int) -> None:
        """Add the gain from exercise, where it is positive.

        In a cell where it changes sign, its projection is added in place of its nodal values. A
        kink between nodes would make the error depend erratically on the mesh.
        """
        obstacles, share_above, (samples, projection) = self._system.exercise
        state, obstacle, degree = self._state[column], obstacles[column], samples.shape[1] - 1
        cells = np.arange(1, len(obstacle) - 2, degree)[:, None] + np.arange(degree + 1)
        cells = cells[np.isfinite(obstacle[cells]).all(axis=1)]
        gains = -state[:, cells]
        gains[0] += obstacle[cells, None]
        has_kink = (gains[0].max(axis=1) > _LEAST_GAIN) & (gains[0].min(axis=1) < 0)
        sampled = samples @ gains
        changes = projection.T @ (sampled * (sampled[0] > 0)) - gains * (gains[0] > 0)
        changes *= has_kink[:, None]
        changes[:, :, 0] *= share_above[cells[:, :1]]
        changes[:, :, -1] *= 1 - share_above[cells[:, -1:]]
        self._lift_to_obstacle(slice(column, column + 1))
        for node in range(degree + 1):
            state[:, cells[:, node]] += changes[:, :, node]

    def _remap(self, number: int, active: int) -> None:
        first, weights, sources, mixing, offsets = (table[number] for table in self._system.remaps)
        state, stencils = self._state[:active], first[:, None] + np.arange(weights.shape[1])
        moved = np.einsum("ik,cfikp->cifp", weights, state[:, :, stencils])
        groups = moved.reshape(-1, len(sources), *moved.shape[1:])
        mixed = np.zeros_like(groups)
        for term in range(mixing.shape[2]):
            taken = groups[:, sources + term, np.arange(len(first))]
            mixed += mixing[:, :, term, None, None] * taken
        mixed[:, :, :, 0] += offsets[:, :, None]
        state[:] = mixed.reshape(moved.shape).swapaxes(1, 2)
        self._multiplier[:] = 0.0

    def _step(self, step: Array, active: int) -> None:
        length, constrained = step[LENGTH], step[ACTION] == Action.SOLVE_ABOVE_OBSTACLE
        state, saved, multiplier = (
            a[:active] for a in (self._state, self._saved, self._multiplier)
        )
        right: Array = step[OF_CURRENT] * state + step[OF_SAVED] * saved
        if step[SAVE]:
            saved[:] = state
        loads = right + length * multiplier * constrained
        if not np.allclose(step[_OF_THE_MATRIX], self._factorised, rtol=_SAME_LENGTH, atol=0):
            self._factorise(step)
        state[:, 0] = self._solve(loads[:, 0])
        for fields, own_loads in zip(state, loads, strict=True) if state.shape[1] > 1 else ():
            fields[1:] = self._solve(own_loads[1:] + length * self._operator_slopes(fields[0]))
        if constrained:
            # Ikonen and Toivanen: take the old multiplier out again, and let exercise give the new.
            state[:] = held = state - length * multiplier
            self._lift_to_obstacle(slice(active))
            multiplier[:] = (state - held) / length
        self._rate_of_change[:active] = (state[:, 0] - right[:, 0]) / length

    def _operator_slopes(self, value: Array) -> Array:
        system, near = self._system, value[self._neighbours]
        images = np.einsum("oik,ikp->oip", self._bands, near)
        by_couplings = (images @ system.couplings[1:]).sum(axis=1)
        slopes = system.leverage.log_slopes[self._scaling_nodes]
        # The diffusion has L^2, and the mixed derivative L.
        scaled = np.array([2, 1])[:, None, None] * self._bands[DIFFUSION:DRIFT]
        entries = np.einsum("oik,ikq,oqp->ikp", scaled, near, system.couplings[0, DIFFUSION:DRIFT])
        by_leverage = (slopes[..., None] * entries[:, :, None]).sum(axis=1).swapaxes(0, 1)
        return np.concatenate([by_couplings, by_leverage])

    def _factorise(self, step: Array) -> None:
        from scipy.linalg import lapack

        _, _, nodes, points = self._state.shape
        leverage = self._system.leverage.values[int(step[ROW]), self._scaling_nodes]
        second, first, zeroth = self._system.bands[[SECOND, FIRST, ZEROTH]]
        self._bands = np.array([leverage**2 * second, leverage * first, first, zeroth])
        couplings = self._system.couplings[0].copy()
        couplings[DRIFT] *= step[CARRY]
        couplings[VARIANCE] -= step[RATE] * np.eye(points)
        # Entry (i, p; i + k, q) of the matrix, into LAPACK's band storage.
        entries = -step[LENGTH] * np.einsum("oik,oqp->ikpq", self._bands, couplings)
        i, k, p, q = np.ix_(np.arange(nodes), self._offsets, np.arange(points), np.arange(points))
        rows, columns = np.broadcast_arrays(i * points + p, (i + k) * points + q)
        inside = (columns >= 0) & (columns < nodes * points)
        matrix = np.zeros((3 * self._diagonals + 1, nodes * points), order="F")
        matrix[(2 * self._diagonals + rows - columns)[inside], columns[inside]] = entries[inside]
        matrix[2 * self._diagonals] += 1.0
        self._factors, self._pivots, _ = lapack.dgbtrf(matrix, self._diagonals, self._diagonals)
        self._factorised = step[_OF_THE_MATRIX]

    def _solve(self, loads: Array) -> Array:
        from scipy.linalg import lapack

        columns = loads.reshape(len(loads), -1).T
        solved, _ = lapack.dgbtrs(
            self._factors, self._diagonals, self._diagonals, columns, self._pivots
        )
        return np.asarray(solved.T.reshape(loads.shape))

    def _lines(self) -> Array:
        at_v0, slope_at_v0 = self._system.readout
        lines = [self._state @ at_v0]
        if not self._system.is_transposed:
            lines.append(self._state[:, :1] @ slope_at_v0)
            if self._reads_time:
                lines.append(self._rate_of_change[:, None] @ at_v0)
        return np.concatenate(lines, axis=1)
