"""Graded tensor meshes, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from heston_rb.base.arrays import Array


def graded_lines(
    low: float,
    high: float,
    foci: Sequence[tuple[float, float]],
    spacing: float,
    through: Sequence[float] = (),
    core: tuple[float, float] | None = None,
) -> Array:
    """Mesh lines with cell size about spacing * sqrt(scale^2 + (x - focus)^2) near each focus.

    `foci` holds (focus, scale) pairs; one alone gives the usual sinh mesh. Each point of
    `through` becomes a line. Far outside the interval `core`, cells are twice that size.
    """
    probes = [np.linspace(low, high, 2001)]
    probes += [at + scale * np.sinh(np.linspace(-16, 16, 3201)) for at, scale in foci]
    x = np.unique(np.clip(np.concatenate(probes), low, high))
    density = 1 / (spacing * np.min([np.hypot(scale, x - at) for at, scale in foci], axis=0))
    if core is not None:
        beyond = np.abs(x - np.clip(x, *core)) / (core[1] - core[0])
        density /= 1 + np.tanh(beyond)
    cells = np.concatenate([[0.0], np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2)])
    inside = [point for point in sorted(set(through)) if low < point < high]
    lines = [np.array([low])]
    for start, end in zip([low, *inside], [*inside, high], strict=True):
        first, last = np.interp([start, end], x, cells)
        count = max(int(np.ceil(last - first - 0.2)), 1)
        lines += [np.interp(np.linspace(first, last, count + 1)[1:-1], cells, x), np.array([end])]
    return np.concatenate(lines)


def lobatto_points(degree: int) -> Array:
    """The Gauss-Lobatto points of [0, 1]."""
    inner = legendre.Legendre.basis(degree).deriv().roots().real
    return np.concatenate([[0.0], (inner + 1) / 2, [1.0]])


@dataclass(frozen=True)
class TensorMesh:
    """Lagrange elements of `degree` on the rectangles between the lines in x and in v."""

    x_lines: Array
    v_lines: Array
    degree: int

    def _nodes(self, lines: Array) -> Array:
        inner = lines[:-1, None] + np.diff(lines)[:, None] * lobatto_points(self.degree)[:-1]
        return np.append(inner, lines[-1])

    @cached_property
    def x(self) -> Array:
        return self._nodes(self.x_lines)

    @cached_property
    def v(self) -> Array:
        return self._nodes(self.v_lines)

    @property
    def size(self) -> int:
        return len(self.x) * len(self.v)

    def x_interpolation(self, at: Array) -> Array:
        """The matrix that takes nodal values along x to the elements' polynomials at the points."""
        cell = self.x_lines[1:-1].searchsorted(at)
        local = (at - self.x_lines[cell]) / np.diff(self.x_lines)[cell]
        to_powers = np.linalg.inv(np.vander(lobatto_points(self.degree)))
        matrix = np.zeros((len(at), len(self.x)))
        columns = cell[:, None] * self.degree + np.arange(self.degree + 1)
        np.put_along_axis(matrix, columns, np.vander(local, self.degree + 1) @ to_powers, axis=1)
        return matrix

    def nodal_constants(self, lines: Array, least_weight: Array) -> Array:
        """C_i with |p(node i)| <= C_i |p| in the weighted L2 norm along one direction.

        On a cell of length h, the sharp constant for polynomials is the square root of
        sum (2 n + 1) P_n(node)^2 / h. `least_weight` is the weight's minimum on each cell.
        """
        values = legendre.legvander(2 * lobatto_points(self.degree) - 1, self.degree)
        reference = values**2 @ (2 * np.arange(self.degree + 1) + 1)
        squares = reference / (np.diff(lines) * least_weight)[:, None]
        return np.sqrt(np.append(squares[:, :-1], squares[-1, -1]))
