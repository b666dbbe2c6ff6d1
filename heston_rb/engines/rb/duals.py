"""The sharp bound: the norms of the dual solutions of a price and its delta, from a table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, in_pieces
from heston_rb.engines.equation.nodal import Grid
from heston_rb.engines.rb.query import Query

# Each row gathers about a thousand numbers.
_ROWS_AT_ONCE = 1000
# Allowance for rounding in a quadratic form, relative to the square of its weights' magnitudes.
_ROUND_OFF = 1e-10


class Gains(NamedTuple):
    """|error| <= residual R / beta + defect D, for a compression error of at most D at each node.

    Each has a row for the value, and with derivatives one for `d_x`.
    """

    residual: Array
    defect: Array


@dataclass(frozen=True)
class DualTable:
    """`bands[cell, t, v, x, k]` is beta(a)^2 (z_x, z_(x + k))_Y for the duals z of nodal values.

    So the dual norm of a stencil along x is exact. Those along t and v are summed by the triangle
    inequality.
    """

    bands: Array

    def gains(self, grid: Grid, query: Query, cells: Indices) -> Gains:
        """`cells` holds the stability cell of each parameter set."""
        at = grid.stencils(query.t, query.x, query.with_derivatives, query.digital)
        v_nodes, (v_weights,) = grid.v.locate(query.v0)
        across = np.abs(at.t_weights[0][:, :, None] * v_weights[query.place, None])
        along = np.array(at.x_weights[: 1 + query.with_derivatives])

        points = along.shape[2]
        first, second = np.triu_indices(points)
        products = along[..., first] * along[..., second] * np.where(first == second, 1.0, 2.0)
        magnitude = np.abs(along).sum(axis=2)
        residual = np.empty(along.shape[:2])
        for rows in in_pieces(np.arange(len(query.t)), _ROWS_AT_ONCE):
            sets = query.place[rows]
            grams = self.bands[
                cells[sets, None, None, None],
                at.t_nodes[rows, :, None, None],
                v_nodes[sets, None, :, None],
                at.x_nodes[rows][:, None, None, first],
                second - first,
            ]
            squares = np.einsum("rtvp,orp->ortv", grams, products[:, rows])
            allowance = _ROUND_OFF * grams.max(axis=3) * magnitude[:, rows, None, None] ** 2
            residual[:, rows] = (np.sqrt(np.maximum(squares, 0) + allowance) * across[rows]).sum(
                axis=(2, 3)
            )
        return Gains(residual, magnitude * across.sum(axis=(1, 2)))
