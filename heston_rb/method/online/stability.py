"""The online stability constant: proved over a box, or merely sampled."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.consistency import is_number, require, require_array
from heston_rb.base.errors import CoverageError
from heston_rb.method.online.points import Points
from heston_rb.method.spaces.bezier import bernstein
from heston_rb.method.spaces.box import Box, Point, check_box, nearest_box

Kind = Literal["rigorous", "sampled"]
_ROUNDING = 1e-12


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
    """The result of `rigorous_stability`. Called with mu, it gives a lower bound of `inf_sup`.

    Outside its box it raises `CoverageError`.

    Attributes:
        box: The parameters that it covers.
        cells: The parts of the box, each with a proof of its own.
        least: Its least value.
        kind: "rigorous". Only a pricing model can hold a "sampled" one, which has no cells and is
            half the least of the `sampled` constants.
    """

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

    @cached_property
    def _ends(self) -> Array:
        return np.array([(cell.box.lower, cell.box.upper) for cell in self.cells])

    def cell_of(self, points: Array) -> Indices:
        return nearest_box(self._ends, points)

    def at(self, points: Array) -> Array:
        """The constant for each row of `points`, which must lie in the box."""
        if not self.cells:
            return np.array([self.least] * len(points))
        owners = self.cell_of(points)
        values = np.empty(len(points))
        for owner in set(owners.tolist()):
            values[owners == owner] = self.cells[owner](points[owners == owner])
        return values

    def within_box(self, points: Array) -> Array:
        """Like `at`, for points that may lie anywhere."""
        box = self.box
        outside = (points < box.lower - _ROUNDING) | (points > box.upper + _ROUNDING)
        if outside.any():
            row, axis = np.argwhere(outside)[0]
            raise CoverageError(
                f"{box.names[axis]} = {points[row, axis]} must be in [{box.lower[axis]}, "
                f"{box.upper[axis]}], where the stability constant is proved"
            )
        return self.at(points)

    def __call__(self, mu: Point) -> float:
        names = self.box.names
        return float(self.within_box(Points.one(mu, names).table(names))[0])

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name} in {list(ends)}" for name, ends in self.box.ranges().items())
        return f"<StabilityConstant, {self.kind}: at least {self.least:.3g} for {ranges}>"


def check_stability(stability: StabilityConstant, dimension: int) -> None:
    """For one that was read from a file."""
    check_box(stability.box, dimension)
    for cell in stability.cells:
        check_box(cell.box, dimension)
        require(isinstance(cell.anchor, float))
        require_array(cell.control, *[None] * dimension)
    require(all(map(is_number, stability.sampled)) and stability.least > 0)
