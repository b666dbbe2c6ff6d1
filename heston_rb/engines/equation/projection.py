"""Integrals against a mesh's nodal polynomials, of functions that bend between its lines."""

from functools import cache
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.method.spaces.interpolation import Axis
from heston_rb.method.spaces.mesh_lines import lobatto_points


class Quadrature(NamedTuple):
    """The integral of f times the polynomial of `nodes[i, j]` gains f(points[i]) weights[i, j]."""

    points: Array
    nodes: Indices
    weights: Array


@cache
def nodal_polynomials(degree: int) -> Array:
    """The Lagrange polynomials of the Gauss-Lobatto points of [0, 1]: shape (power, node)."""
    return np.asarray(Axis(lobatto_points(degree), degree + 1).polynomials[0, 0])


@cache
def nodal_integrals(degree: int) -> Array:
    """Integrals from 0 to t of each nodal polynomial p and of t p: shape (2, power, node)."""
    table, powers = np.zeros((2, degree + 3, degree + 1)), np.arange(degree + 1)[:, None]
    table[0, 1:-1] = nodal_polynomials(degree) / (powers + 1)
    table[1, 2:] = nodal_polynomials(degree) / (powers + 2)
    return table


@cache
def _gauss_rule(count: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def quadrature(lines: Array, degree: int, cuts: Array) -> Quadrature:
    """A rule that is exact for polynomials of this degree between the lines and the cuts."""
    ends = np.sort(np.concatenate([lines, cuts[(lines[0] < cuts) & (cuts < lines[-1])]]))
    starts, lengths = ends[:-1, None], (ends[1:] - ends[:-1])[:, None]
    offsets, shares = _gauss_rule(degree + 1)
    points, sizes = (starts + lengths * offsets).ravel(), (lengths * shares).reshape(-1, 1)
    cell = lines[1:-1].searchsorted(ends[:-1], side="right").repeat(degree + 1)
    local = (points - lines[cell]) / (lines[cell + 1] - lines[cell])
    weights = sizes * (np.vander(local, degree + 1, increasing=True) @ nodal_polynomials(degree))
    return Quadrature(points, degree * cell[:, None] + np.arange(degree + 1), weights)


def from_knots(rule: Quadrature, log_spots: Array, knots: Array) -> Array:
    """Takes the values of a broken line at its knots to a mesh's nodes: shape (knot, node).

    `log_spots` are the rule's points, which must be cut at the knots. Each node gets the mean that
    its own polynomial weighs. Sampled instead, a bend between nodes would make the error depend
    erratically on the mesh.
    """
    count = int(rule.nodes[-1, -1]) + 1
    place = np.interp(log_spots, knots, np.arange(len(knots)))[:, None]
    below = place.astype(np.intp)
    entries, upper = (below * count + rule.nodes).ravel(), (place - below) * rule.weights
    size = (len(knots) + 1) * count
    moments = np.bincount(entries, (rule.weights - upper).ravel(), size)
    moments += np.bincount(entries + count, upper.ravel(), size)
    table = moments.reshape(-1, count)[:-1]
    return np.asarray(table / table.sum(axis=0))
