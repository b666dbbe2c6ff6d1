"""Reading values and derivatives between the nodes, by local Lagrange interpolation."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask, groups
from heston_rb.engines import compiled
from heston_rb.engines.equation.affine import DIRECTION_NAMES
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.interpolation import (
    SPACE_POINTS,
    TIME_POINTS,
    Axis,
    lagrange_weights,
    stencil_starts,
)


class Stencils(NamedTuple):
    """`weights[d, i, j]` is the share of node first[i] + j in the d-th derivative at point i."""

    first: Indices
    weights: Array

    @property
    def nodes(self) -> Indices:
        return self.first[:, None] + np.arange(self.weights.shape[2])


# In time, for a march that records only its end.
ONLY_RECORD = Stencils(np.zeros(1, dtype=np.intp), np.ones((1, 1, 1)))


def stencils(nodes: Array, at: Array, points: int, orders: int = 1, stride: int = 1) -> Stencils:
    """The `points` nodes around each point, one-sided at the ends.

    With a `stride` above 1, they are those of the point's cell, which has that degree.
    """
    points = min(points, len(nodes))
    if compiled.kernels is not None:
        found = Stencils(np.empty(len(at), np.intp), np.empty((orders, len(at), points)))
        compiled.kernels.find_stencils(stride, nodes, at, *found)
        return found
    interval = nodes[1:-1].searchsorted(at)
    first = (
        interval // stride * stride if stride > 1 else stencil_starts(interval, points, len(nodes))
    )
    return Stencils(first, lagrange_weights(nodes[first[:, None] + np.arange(points)], at, orders))


def read(lines: Array, in_space: Stencils, in_time: Stencils) -> Array:
    """Each of `lines[record, line, node]` at each spot: shape (order, line, spot).

    The stencils in space leave out the ghosts. Those in time are repeated across the spots.
    """
    orders, count, _ = in_space.weights.shape
    if compiled.kernels is not None:
        values = np.empty((orders, lines.shape[1], count))
        compiled.kernels.read_lines(lines, *in_space, *in_time, values)
        return values
    rows = np.arange(count) % len(in_time.first)
    near = lines[in_time.nodes[rows, :, None], :, 1 + in_space.nodes[:, None]]
    at_maturities = np.einsum("ikjl,ik->ijl", near, in_time.weights[0, rows])
    return np.asarray(np.einsum("ijl,dij->dli", at_maturities, in_space.weights))


@dataclass(frozen=True)
class GridStencils:
    """The nodes around each point. `*_weights[d]` gives the d-th derivative."""

    t_nodes: Indices
    t_weights: list[Array]
    x_nodes: Indices
    x_weights: list[Array]


class Grid:
    """The nodes in time, log-spot and variance on which a solution is known."""

    def __init__(self, t: Array, x: Array, v: Array) -> None:
        self.t = Axis(t, TIME_POINTS)
        self.x = Axis(x, SPACE_POINTS)
        self.v = Axis(v, SPACE_POINTS)

    def stencils(
        self, t: Array, x: Array, derivatives: bool, digital: Mask | None = None
    ) -> GridStencils:
        """The stencils at these points. A `digital` reads u - u_x, a put's slope in its strike."""
        shift = digital is not None and bool(digital.any())
        x_nodes, weights = self.x.locate(x, 2 * derivatives + shift)
        if digital is not None and shift:
            pairs = pairwise(weights)
            weights = [weight - digital[:, None] * slope for weight, slope in pairs]
        return GridStencils(*self.t.locate(t, int(derivatives)), x_nodes, weights)


def read_tables(tables: Array, place: Indices, at: GridStencils) -> Valuation:
    """Interpolate `tables[field, place, t, x]`.

    One field gives values. Seven give Greeks: the value, and its derivatives by v0, kappa, theta,
    sigma, rho and the rate. The first two give the four main ones.
    """
    fields, _, times, width = tables.shape
    rows = (at.t_nodes + place[:, None] * times) * width
    local = tables.reshape(fields, -1).take(rows[:, :, None] + at.x_nodes[:, None], axis=1)
    result = Valuation.unproved(len(place), fields > 1, HESTON_NAMES)
    along_x = np.einsum("fntx,nt->fnx", local, at.t_weights[0])
    values = np.einsum("fnx,nx->fn", along_x, at.x_weights[0])
    result.value = values[0]
    if fields > 1:
        result.set_by(("v0", *DIRECTION_NAMES)[: fields - 1], values[1:])
        result.d_x = np.vecdot(along_x[0], at.x_weights[1])
        result.d_xx = np.vecdot(along_x[0], at.x_weights[2])
        ageing = np.einsum("ntx,nt->nx", local[0], at.t_weights[1])
        result.d_maturity = np.vecdot(ageing, at.x_weights[0])
    return result


def read_nodal(
    grid: Grid,
    fields: Array,
    t: Array,
    x: Array,
    v: Array,
    digital: Mask | None = None,
    derivatives: bool = False,
) -> Valuation:
    """Interpolate `fields[field, t, x, v]`: the value, and perhaps its five tangents.

    Without those, `derivatives` are only the four main Greeks.
    """
    derivatives |= len(fields) > 1
    result = Valuation.unproved(len(x), derivatives, HESTON_NAMES)
    for rows in groups(v):
        nodes, weights = grid.v.locate(v[rows[:1]], int(derivatives))
        near = fields[..., nodes[0]]
        tables = near @ weights[0][0]
        if derivatives:
            tables = np.insert(tables, 1, near[0] @ weights[1][0], axis=0)
        stencils = grid.stencils(
            t[rows], x[rows], derivatives, None if digital is None else digital[rows]
        )
        result.put(rows, read_tables(tables[:, None], np.zeros(len(rows), dtype=np.intp), stencils))
    return result
