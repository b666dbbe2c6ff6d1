"""The basis functions on the part of the mesh where prices are read, as a Tucker tensor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.engines.equation.nodal import Grid


@dataclass(frozen=True)
class Readout:
    """Function n at the nodes is sum core[n, a, s] t_basis[t, a] phi_s(x, v), up to `defects[n]`,
    with phi_s = sum shapes[s, i, j] x_basis[x, i] v_basis[v, j]."""

    t: Array
    x: Array
    v: Array
    core: Array
    shapes: Array
    t_basis: Array
    x_basis: Array
    v_basis: Array
    defects: Array

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.t, self.x, self.v)

    @cached_property
    def layers(self) -> Array:
        """phi_s by variance node: shape (v, s * i)."""
        return self.v_basis @ self.shapes.reshape(-1, self.shapes.shape[2]).T

    def tables(self, coefficients: Array, v_nodes: Indices, v_weights: list[Array]) -> Array:
        """Nodal values over (t, x) for each of several sets, as `read_tables` takes them.

        `coefficients[field, set]` holds the solution, then its derivatives by the operator's
        parameters. A second entry in `v_weights` inserts the derivative by v.
        """
        fields, sets, count = coefficients.shape
        _, times, modes = self.core.shape
        cores = coefficients.reshape(-1, count) @ self.core.reshape(count, -1)
        cores = cores.reshape(fields, sets, times, modes)
        weights = np.array(v_weights)
        layers: Array = np.empty((len(weights), sets, self.layers.shape[1]))
        for index, first in enumerate(v_nodes[:, 0].tolist()):
            layers[:, index] = weights[:, index] @ self.layers[first : first + v_nodes.shape[1]]
        layers = layers.reshape(len(weights), sets, modes, -1)
        small = cores @ layers[0]
        if len(weights) > 1:
            small = np.concatenate([small[:1], cores[:1] @ layers[1], small[1:]])
        return np.asarray(self.t_basis @ (small @ self.x_basis.T))

    def nodal(self, coefficients: Array) -> Array:
        """One combination of the functions at every node: shape (t, x, v)."""
        core = np.tensordot(coefficients, self.core, 1)
        small = self.x_basis @ np.tensordot(core, self.shapes, 1) @ self.v_basis.T
        return np.tensordot(self.t_basis, small, 1)


@dataclass(frozen=True)
class PointConstants:
    """|e(t_k, x_i, v_j)| <= t[k] x[i] v[j] sqrt(|e|_X^2 + |e(0)|_H^2) for every discrete e."""

    t: Array
    x: Array
    v: Array


@dataclass(frozen=True)
class ErrorTable:
    """Errors measured offline, by region: `values[t_bins[k], x_bins[i], v_bins[j]]`."""

    values: Array
    t_bins: Indices
    x_bins: Indices
    v_bins: Indices

    def at(self, t: Indices, x: Indices, v: Indices) -> Array:
        return self.values[self.t_bins.take(t), self.x_bins.take(x), self.v_bins.take(v)]


def middle(nodes: Indices) -> Indices:
    return nodes[:, nodes.shape[1] // 2]
