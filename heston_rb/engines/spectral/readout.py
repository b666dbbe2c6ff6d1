"""Reading values between the nodes, by local Lagrange interpolation."""

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.engines import compiled
from heston_rb.method.spaces.interpolation import lagrange_weights


def weights_from(nodes: Array, at: Array, first: Indices, points: int, orders: int) -> Array:
    """`lagrange_weights` of the stencils that start at the nodes `first`."""
    if compiled.kernels is None:
        return lagrange_weights(nodes[first[:, None] + np.arange(points)], at, orders)
    weights = np.zeros((orders, len(at), points))
    compiled.kernels.lagrange_weights(nodes, at, first, weights)
    return weights


def stencils(nodes: Array, at: Array, points: int, orders: int = 1) -> tuple[Indices, Array]:
    """The `points` nodes around each point, one-sided at the ends, and their weights."""
    points = min(points, len(nodes))
    first = nodes[points // 2 : len(nodes) - (points + 1) // 2].searchsorted(at)
    return first[:, None] + np.arange(points), weights_from(nodes, at, first, points, orders)
