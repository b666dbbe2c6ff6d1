"""Boxes of named parameters."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.consistency import require, require_array
from heston_rb.base.errors import InputError
from heston_rb.method.spaces.nodal import finite_array

Point = Mapping[str, float]
# Where a box stands for a training set. Several times the size of a usual basis.
_TRAINING_POINTS = 256


def missing_parameter(name: str, given: Iterable[str]) -> InputError:
    return InputError(f"the parameter {name} is missing; given are {', '.join(given) or 'none'}")


def _called(function: Callable[[Point], Any], mu: Point) -> Any:
    if not hasattr(mu, "keys"):
        raise InputError("mu must give the parameters by name, as box.point(values) does")
    try:
        return function(mu)
    except KeyError as error:
        if error.args and isinstance(error.args[0], str) and error.args[0] not in mu:
            raise missing_parameter(error.args[0], mu) from error
        raise


def field_at(field: Callable[[Array, Point], Array], x: Array, mu: Point, name: str) -> Array:
    """A user's function of the coordinates and the parameters, at each column of `x`."""
    values = finite_array(_called(lambda mu: field(x.copy(), mu), mu), name)
    if values.shape not in {(), x.shape[1:]}:
        raise InputError(f"{name} must give one value for each point, not {values.shape}")
    return np.broadcast_to(values, x.shape[1:])


def value_at(function: Callable[[Point], float], mu: Point, name: str) -> float:
    """A user's function of the parameters, whose faults get a message that names it."""
    value = _called(function, mu)
    if not (isinstance(value, float) or _is_one_real(value)):
        raise InputError(f"{name} must be one real number at {dict(mu)}")
    if not math.isfinite(value):
        raise InputError(f"{name} is not finite at {dict(mu)}")
    return float(value)


def _is_one_real(value: Any) -> bool:
    return np.ndim(value) == 0 and hasattr(value, "__float__") and not np.iscomplexobj(value)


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
        for name, given in ranges.items():
            if np.shape(given) != (2,):
                raise InputError(f"{name} = {given} must be a pair: (lowest, highest)")
            low, high = given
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
        """The points' coordinates in the unit cube; 0 for a fixed parameter."""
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

        Example:
            >>> box.sample(100, seed=0, on_faces=0.2).shape
            (100, 2)
        """
        from scipy.stats import qmc

        unit = qmc.Halton(len(self.names), rng=np.random.default_rng(seed)).random(count)
        unit = np.clip(0.5 + (unit - 0.5) / (1 - on_faces), 0.0, 1.0)
        points: Array = np.clip(self.lower + unit * (self.upper - self.lower), None, self.upper)
        return points


def training_points(training: Sequence[Point] | Box) -> Sequence[Point]:
    """A user's list of parameters, checked, or a sample of a box."""
    if isinstance(training, Box):
        return [training.point(p) for p in training.sample(_TRAINING_POINTS, seed=0, on_faces=0.2)]
    is_listed = isinstance(training, Sequence | np.ndarray) and len(training) > 0
    if not (is_listed and all(hasattr(mu, "keys") for mu in training)):
        raise InputError(
            "training must be a Box, or a list of at least one dict of parameters, such as "
            "[box.point(p) for p in box.sample(100, seed=0)]"
        )
    return training


def check_box(box: Box, dimension: int) -> None:
    """Raises ValueError unless a box that was read from a file is consistent."""
    require_array(box.lower, dimension)
    require_array(box.upper, dimension)
    require(all(isinstance(name, str) for name in box.names))
    require(len(box.names) == dimension and (box.lower <= box.upper).all())


def nearest_box(ends: Array, points: Array) -> Indices:
    """For each point, the box that holds it up to rounding. `ends[box]` is (lower, upper)."""
    outside = np.maximum(ends[:, 0] - points[:, None], points[:, None] - ends[:, 1])
    return np.asarray(np.maximum.reduce(outside, axis=2).argmin(axis=1))
