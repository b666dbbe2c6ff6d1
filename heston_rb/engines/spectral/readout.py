"""Reading values between the nodes, by local Lagrange interpolation."""

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.engines import compiled


def lagrange_weights(nodes: Array, at: Array, first: Indices, points: int, orders: int) -> Array:
    """weights[d, i, j] is the share of node first[i] + j in the d-th derivative at at[i]."""
    weights = np.zeros((orders, len(at), points))
    if compiled.kernels is not None:
        compiled.kernels.lagrange_weights(nodes, at, first, weights)
        return weights
    stencils = nodes[first[:, None] + np.arange(points)]
    weights[0] = 1.0
    order = np.arange(1, orders)[:, None, None]
    for k in range(points):
        # Multiply every other node's polynomial by the linear factor that vanishes at node k.
        others = np.arange(points) != k
        gaps = stencils[:, others] - stencils[:, k : k + 1]
        before = weights[:, :, others]
        after = before * (at - stencils[:, k])[:, None]
        after[1:] += order * before[:-1]
        weights[:, :, others] = after / gaps
    return weights


def stencils(nodes: Array, at: Array, points: int, orders: int = 1) -> tuple[Indices, Array]:
    """The `points` nodes around each point, one-sided at the ends, and their weights."""
    points = min(points, len(nodes))
    first = nodes[points // 2 : len(nodes) - (points + 1) // 2].searchsorted(at)
    return first[:, None] + np.arange(points), lagrange_weights(nodes, at, first, points, orders)
