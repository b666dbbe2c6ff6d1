"""The online stability constant: proved over a box, or merely sampled."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import CoverageError
from heston_rb.method.spaces.bezier import bernstein
from heston_rb.method.spaces.box import Box, Point, nearest_box

Kind = Literal["rigorous", "sampled"]


@dataclass(frozen=True)
class Cell:
    """On `box`, beta(mu) >= sum_a B_a(mu) control[a], with B_a the tensor Bernstein polynomials.

    `anchor` is the bound on beta at the centre of the box, which is a factor of each control value.
    """

    box: Box
    control: Array
    anchor: float = math.nan

    def __call__(self, points: Array) -> Array:
        unit = np.clip(self.box.to_unit(points), 0.0, 1.0)
        values = np.broadcast_to(self.control.ravel(), (len(points), self.control.size))
        for axis, count in enumerate(self.control.shape):
            weights = bernstein(count - 1, unit[:, axis])[:, None]
            values = (weights @ values.reshape(len(points), count, -1))[:, 0]
        return values[:, 0]


@dataclass(frozen=True)
class StabilityConstant:
    """Rigorous if `cells` tile the box. Otherwise half the least of the `sampled` constants."""

    box: Box
    cells: tuple[Cell, ...]
    sampled: tuple[float, ...]

    @property
    def kind(self) -> Kind:
        return "rigorous" if self.cells else "sampled"

    @cached_property
    def least(self) -> float:
        if self.cells:
            return min(float(cell.control.min()) for cell in self.cells)
        return min(self.sampled) / 2

    def cell_of(self, points: Array) -> Indices:
        return nearest_box(
            np.array([(cell.box.lower, cell.box.upper) for cell in self.cells]), points
        )

    def at(self, points: Array) -> Array:
        """The constant for each row of `points`, which must lie in the box."""
        if not self.cells:
            return np.array([self.least] * len(points))
        owners = self.cell_of(points)
        values = np.empty(len(points))
        for owner in set(owners.tolist()):
            values[owners == owner] = self.cells[owner](points[owners == owner])
        return values

    def __call__(self, mu: Point) -> float:
        for name, (low, high) in self.box.ranges().items():
            if not low - 1e-12 <= mu[name] <= high + 1e-12:
                raise CoverageError(f"{name} = {mu[name]} must be in [{low}, {high}]")
        return float(self.at(np.array([[mu[name] for name in self.box.names]]))[0])
