"""The transposed march on one discretisation. It carries the discounted density forwards in time.

A backward solve gives one price as w^T M_1 ... M_k f, from a payoff f and the weights w that read
the result at (spot, v0). Multiplying from the left instead gives the prices of all payoffs at once.
"""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.equation.nodal import stencils
from heston_rb.engines.equation.projection import quadrature
from heston_rb.engines.spectral.march import Discretisation, ExerciseOnMesh, MarchJob, march
from heston_rb.engines.spectral.mesh import Remaps, Scaling, SpotMesh, kink_quadrature
from heston_rb.engines.spectral.program import CARRY, RATE, RECORD, ROW
from heston_rb.engines.spectral.variance import FIRST, SECOND, ZEROTH, VarianceGrid
from heston_rb.method.spaces.interpolation import SPACE_POINTS

# The fields that follow the value's tangents. Each only starts from other weights.
STARTS = ("slope", "bend", "v0", "maturity")


class DensityMesh:
    """A mesh in units of today's spot, with its bands and its cash `drops` transposed."""

    def __init__(self, mesh: SpotMesh, drops: Array) -> None:
        self.mesh, count = mesh, len(mesh.nodes)
        self.bands = _transposed(mesh.bands)
        self.no_exercise = ExerciseOnMesh(
            np.full((1, count), -np.inf), mesh.share_above, kink_quadrature(mesh.degree)
        )
        self.remaps = _banded([_dropped(mesh, drop) for drop in drops.tolist()], count)
        stencil = stencils(mesh.nodes[1:-1], np.ones(1), SPACE_POINTS, 3)
        # They read the value at the spot, and its first two derivatives.
        self.at_spot = np.zeros((3, count))
        self.at_spot[:, stencil.nodes[0] + 1] = stencil.weights[:, 0]


class DensityMarch:
    """The march forwards. `state[field, node, point]` is the weight of a value in today's price."""

    def __init__(self, spots: DensityMesh, grid: VarianceGrid) -> None:
        self._spots, self._grid = spots, grid
        couplings, greeks = grid.couplings.swapaxes(2, 3), len(grid.couplings) > 1
        unloaded = np.zeros((len(STARTS) * greeks, *couplings.shape[1:]))
        self._couplings = np.ascontiguousarray(np.concatenate([couplings, unloaded]))
        self._sums = np.ones((2, grid.count))

    def start(self) -> Array:
        """Today's state, without the fields of `STARTS`."""
        at_spot, at_v0 = self._spots.at_spot[0], self._grid.readout[0]
        state = np.zeros((len(self._couplings), len(at_spot), len(at_v0)))
        state[0] = np.outer(at_spot, at_v0)
        return state

    def starts_of_greeks(self, in_spot: Array, first_step: Array, leverage: Scaling) -> Array:
        """The weights of `STARTS`. `in_spot` reads the value and its first two derivatives."""
        (at_spot, slope, bend), (at_v0, by_v0) = in_spot, self._grid.readout
        row = leverage.values[int(first_step[ROW])]
        by_time = self._rate_of_change(np.outer(at_spot, at_v0), first_step, row)
        return np.array(
            [np.outer(slope, at_v0), np.outer(bend, at_v0), np.outer(at_spot, by_v0), by_time]
        )

    def advance(self, state: Array, steps: Array, leverage: Scaling) -> Array:
        """Marches the state in place. Returns its sums over v: shape (record, field, node)."""
        return self.advance_columns(state[None], steps, leverage)[:, 0]

    def advance_columns(self, states: Array, steps: Array, leverage: Scaling) -> Array:
        """Marches several states in place, to sums of shape (record, state, field, node)."""
        spots, no_exercise = self._spots, self._spots.no_exercise
        no_exercise = no_exercise._replace(obstacle=no_exercise.obstacle.repeat(len(states), 0))
        system = Discretisation(
            is_transposed=True,
            bands=spots.bands,
            couplings=self._couplings,
            steps=steps,
            leverage=leverage,
            exercise=no_exercise,
            remaps=spots.remaps,
            readout=self._sums,
        )
        return march(MarchJob(system, states, int(steps[:, RECORD].sum())))[0]

    def _rate_of_change(self, weights: Array, step: Array, leverage: Array) -> Array:
        """The transposed operator of a step, applied to these weights."""
        diffusion, mixed, _, variance = self._couplings[0]
        scaled = leverage[:, None] * weights
        by_order = {
            SECOND: leverage[:, None] * scaled @ diffusion,
            FIRST: scaled @ mixed + step[CARRY] * weights,
            ZEROTH: weights @ variance - step[RATE] * weights,
        }
        bands = self._spots.bands
        near = _neighbours(bands).clip(0, len(weights) - 1)
        images = [
            np.einsum("ik,ikp->ip", bands[order], by_order[order][near]) for order in by_order
        ]
        return np.asarray(sum(images))


def _neighbours(bands: Array) -> Array:
    """The column of each entry of a band. Some lie beyond the matrix."""
    _, count, width = bands.shape
    return np.asarray(np.arange(count)[:, None] + np.arange(width) - width // 2)


def _transposed(bands: Array) -> Array:
    columns = _neighbours(bands)
    inside = columns.clip(0, len(columns) - 1)
    mirrored = np.arange(bands.shape[2])[::-1]
    return np.ascontiguousarray(bands[:, inside, mirrored] * (columns == inside))


def _dropped(mesh: SpotMesh, drop: float) -> Array:
    """The matrix that moves the weights when the spot drops: shape (new node, old node).

    The density inside the mesh is moved whole, and integrated exactly. Transposing the backward
    march's interpolation would leave it rough. The ends hold point masses, as in `payoffs.py`.
    """
    count = len(mesh.nodes)
    rule = quadrature(mesh.lines, mesh.degree, np.append(mesh.lines, 0.0) + drop)
    first, shares = mesh.interpolation(np.maximum(rule.points - drop, 0.0))
    new = first[:, None, None] + np.arange(mesh.degree + 1)[:, None]
    moved = shares[:, :, None] * (rule.weights / mesh.mass[rule.nodes])[:, None]
    entries = new * count + rule.nodes[:, None] + 1
    matrix = np.bincount(entries.ravel(), moved.ravel(), count**2).reshape(count, count)

    ends = np.array([0, 1, -2, -1])
    first, shares = mesh.interpolation(np.maximum(mesh.nodes[ends] - drop, 0.0))
    matrix[:, ends] = 0.0
    matrix[first[:, None] + np.arange(mesh.degree + 1), ends[:, None]] = shares
    return matrix


def _banded(matrices: list[Array], count: int) -> Remaps:
    """The matrices as maps, in which each row keeps the stretch that holds its entries."""
    table = np.reshape(matrices, (-1, count, count))
    first, after = (table != 0).argmax(axis=2), count - (table[..., ::-1] != 0).argmax(axis=2)
    width = int(((after - first) * table.any(axis=2)).max(initial=1))
    first = np.minimum(first, count - width)
    weights = np.take_along_axis(table, first[..., None] + np.arange(width), axis=2)
    return Remaps.unmixed(first, weights)
