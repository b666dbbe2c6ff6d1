"""The online stability constant: proved over a box, or merely sampled."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.consistency import is_number, require, require_array
from heston_rb.base.errors import CoverageError, InputError, warn_user
from heston_rb.method.online.points import Points
from heston_rb.method.online.signature import Signature, check_signature
from heston_rb.method.spaces.bezier import bernstein
from heston_rb.method.spaces.box import Box, Point, check_box, nearest_box

Kind = Literal["rigorous", "sampled"]
# A point may lie outside the box by this share of its size, as sums of floats do.
_ROUNDING = 1e-14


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


@dataclass(frozen=True, kw_only=True)
class ProvedFor:
    """The problem of a proof. It `reads_any_name` if a coefficient looks at which parameters there
    are, as `mu.get` does. One that the box lacks could then change the operator."""

    signature: Signature
    reads_any_name: bool


@dataclass(frozen=True)
class StabilityConstant:
    """The result of `rigorous_stability` and `coercive_stability`.

    Called with mu, it gives a lower bound of `inf_sup`. Outside its box it raises `CoverageError`.
    It serves only problems with the operator, the norms and the time grid that it was proved for.
    Their sources may differ.

    Attributes:
        box: The parameters that it covers.
        cells: The parts of the box, each with a proof of its own. A coercive constant needs none.
        least: A lower bound over the whole box, or 0 if it is proved point by point.
        kind: "rigorous". Only a pricing model can hold a "sampled" one, which has no cells and is
            half the least of the `sampled` constants.
    """

    box: Box
    cells: tuple[Cell, ...]
    sampled: tuple[float, ...]
    proved_for: ProvedFor | None = None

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
        """The cell of each row of `points`. Without cells the box counts as one."""
        return nearest_box(self._ends, points) if self.cells else np.zeros(len(points), np.intp)

    def at(self, points: Array) -> Array:
        """The constant for each row of `points`, which must lie in the box."""
        if not self.cells:
            return np.array([self.least] * len(points))
        owners = self.cell_of(points)
        values = np.empty(len(points))
        for owner in set(owners.tolist()):
            values[owners == owner] = self.cells[owner](points[owners == owner])
        return values

    def require_proof_of(self, signature: Signature | None) -> None:
        """Refuse a problem other than the one that was proved."""
        if signature is None or self.proved_for is None:
            warn_user(
                "the reduced problem or the proof is from version 0.2 or earlier, and cannot be "
                "checked against the other: the bounds hold if both are of the same problem"
            )
        elif part := self.proved_for.signature.difference(signature):
            raise InputError(
                f"the stability constant was proved for a problem with another {part}: prove "
                "one for this problem"
            )

    def at_points(self, given: Points, thetas: Array | None = None) -> Array:
        """The constant at each of a user's points. `thetas` are their coefficients, if known."""
        return self.at(self.covered(given))

    def covered(self, given: Points) -> Array:
        """A user's points as rows of coordinates, unless one lies outside the box."""
        box = self.box
        unproved = {*given.columns, *given.others} - set(box.names)
        if unproved and self.proved_for and self.proved_for.reads_any_name:
            raise CoverageError(
                f"the stability constant is not proved for {min(map(str, unproved))}, which a "
                "coefficient may read: add it to the box"
            )
        points = given.table(box.names)
        rounding = _ROUNDING * np.maximum(np.abs(box.lower), np.abs(box.upper))
        outside = (points < box.lower - rounding) | (points > box.upper + rounding)
        if outside.any():
            row, axis = np.argwhere(outside)[0]
            raise CoverageError(
                f"{box.names[axis]} = {points[row, axis]} must be in [{box.lower[axis]}, "
                f"{box.upper[axis]}], where the stability constant is proved"
            )
        return points

    def __call__(self, mu: Point) -> float:
        return float(self.at_points(Points.one(mu, self.box.names))[0])

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name} in {list(ends)}" for name, ends in self.box.ranges().items())
        least = f"at least {self.least:.3g}" if self.least else "point by point"
        return f"<StabilityConstant, {self.kind}: {least} for {ranges}>"


def check_stability(stability: StabilityConstant, dimension: int) -> None:
    """Raises ValueError unless a constant that was read from a file is consistent."""
    check_box(stability.box, dimension)
    for cell in stability.cells:
        check_box(cell.box, dimension)
        require(isinstance(cell.anchor, float))
        require_array(cell.control, *[None] * dimension)
    require(all(map(is_number, stability.sampled)) and stability.least > 0)
    check_proved_for(stability)


def check_proved_for(stability: StabilityConstant) -> None:
    if (proved_for := stability.proved_for) is not None:
        require(type(proved_for.reads_any_name) is bool and proved_for.signature)
        check_signature(proved_for.signature)


@dataclass(frozen=True)
class OutputBound:
    """The result of `output_bound`. Called with mu and a `residual` R, it bounds each output:

        |l_i(truth - reduced)| <= gains[cell, i] R / beta(mu), for mu in a cell of `stability`.

    With the cell's anchor a and z_i = B(a)^-T l_i, the gain is |z_i|_Y beta(a). That takes the
    place of the output's own norm, which is far larger.
    """

    stability: StabilityConstant
    gains: Array

    def __call__(self, mu: Point, residual: float) -> Array:
        """The bound on each output at `mu`, given the `residual` of a reduced solution."""
        beta = self.stability(mu)
        point = np.array([[mu[name] for name in self.stability.box.names]])
        return np.asarray(self.gains[self.stability.cell_of(point)[0]] * residual / beta)
