"""Boxes of named parameters."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import InputError

Point = Mapping[str, float]


@dataclass(frozen=True)
class Box:
    """A closed interval for each parameter. Equal ends fix a parameter.

    Attributes:
        names: The parameters, in the order of a point's coordinates.
        lower: The least value of each.
        upper: The largest value of each.

    Example:
        >>> square = method.Box.of(diffusion=(0.2, 1.0), speed=(-1.0, 1.0))
        >>> square.point(square.centre)
        {'diffusion': 0.6, 'speed': 0.0}
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array

    @classmethod
    def of(cls, **ranges: tuple[float, float]) -> "Box":
        for name, (low, high) in ranges.items():
            if not (math.isfinite(low) and math.isfinite(high) and low <= high):
                raise InputError(f"{name} = [{low}, {high}] must be finite and in increasing order")
        ends = np.array(list(ranges.values()), dtype=float).reshape(-1, 2)
        return cls(tuple(ranges), ends[:, 0], ends[:, 1])

    def ranges(self) -> dict[str, tuple[float, float]]:
        ends = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    def point(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    def corners(self) -> Array:
        ends = [sorted(set(pair)) for pair in self.ranges().values()]
        return np.array(list(itertools.product(*ends)), dtype=float)

    def to_unit(self, points: Array) -> Array:
        """Coordinates in the unit cube; 0 for a fixed parameter."""
        width = self.upper - self.lower
        return (points - self.lower) / np.where(width > 0, width, 1.0)

    def halves(self, axis: int) -> tuple["Box", "Box"]:
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[axis] = lower[axis] = self.centre[axis]
        return Box(self.names, self.lower, upper), Box(self.names, lower, self.upper)

    def sample(self, count: int, seed: int, *, on_faces: float = 0.0) -> Array:
        """Scrambled Halton points, one per row.

        A share `on_faces` of each coordinate lies on an end of its interval, where reduced models
        are at their worst.
        """
        from scipy.stats import qmc

        unit = qmc.Halton(len(self.names), rng=np.random.default_rng(seed)).random(count)
        unit = np.clip(0.5 + (unit - 0.5) / (1 - on_faces), 0.0, 1.0)
        points: Array = np.clip(self.lower + unit * (self.upper - self.lower), None, self.upper)
        return points


def nearest_box(ends: Array, points: Array) -> Indices:
    """For each point, the box that holds it up to rounding. `ends[box]` is (lower, upper)."""
    outside = np.maximum(ends[:, 0] - points[:, None], points[:, None] - ends[:, 1])
    return np.asarray(np.maximum.reduce(outside, axis=2).argmin(axis=1))
