"""One set of parameters or many, as a user gives them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.spaces.box import Point, missing_parameter
from heston_rb.method.spaces.nodal import finite_array

Parameters = Mapping[str, ArrayLike] | Sequence[Point]


class _Columns(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise missing_parameter(name, self)


@dataclass(frozen=True)
class Points:
    """Sets of parameters. The `columns` are flat, with an entry for each place in `shape`.

    `others` holds whatever else was given, for functions that want it.
    """

    shape: tuple[int, ...]
    columns: Mapping[str, Array]
    others: Mapping[str, Any]

    @classmethod
    def of(cls, mu: Parameters, names: Sequence[str]) -> "Points":
        """A user's parameters as points. The values of `names` may be arrays that broadcast."""
        given = _by_name(mu, names)
        arrays = {n: finite_array(given[n], f"the parameter {n}") for n in names if n in given}
        shape = common_shape({name: array.shape for name, array in arrays.items()})
        columns = _Columns({name: _flat(array, shape) for name, array in arrays.items()})
        return cls(shape, columns, {key: given[key] for key in given if key not in arrays})

    @classmethod
    def one(cls, mu: Point, names: Sequence[str]) -> "Points":
        points = cls.of(mu, names)
        if points.shape:
            raise InputError("this takes one set of parameters, with a number for each")
        return points

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.at, range(len(self)))

    def at(self, place: int) -> dict[str, Any]:
        return {**self.others, **{name: float(c[place]) for name, c in self.columns.items()}}

    def part(self, rows: slice) -> "Points":
        """Some of the points, in one axis."""
        columns = _Columns({name: column[rows] for name, column in self.columns.items()})
        return Points((len(range(len(self))[rows]),), columns, self.others)

    def with_column(self, name: str, column: Array) -> "Points":
        return Points(self.shape, _Columns({**self.columns, name: column}), self.others)

    def as_columns_beside(self, rows: Mapping[str, Array]) -> Mapping[str, Array]:
        """The parameters along a first axis, to broadcast against `rows` along a second."""
        return _Columns({**{name: c[:, None] for name, c in self.columns.items()}, **rows})

    def table(self, names: Sequence[str]) -> Array:
        """The values of these names, with a row for each point."""
        return np.reshape([self.columns[name] for name in names], (len(names), len(self))).T


def numeric_names(mu: Point) -> tuple[str, ...]:
    return tuple(name for name, value in mu.items() if isinstance(value, Real))


def common_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values()) if any(shapes.values()) else ()
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast together: {listed}") from None


def _flat(array: Array, shape: tuple[int, ...]) -> Array:
    """The array broadcast to a flat copy, which the caller's later changes do not reach."""
    return (array if array.shape == shape else np.broadcast_to(array, shape)).flatten()


def _by_name(mu: Any, names: Sequence[str]) -> Mapping[str, Any]:
    if hasattr(mu, "keys"):
        return dict(mu)
    if not (isinstance(mu, Sequence) and all(hasattr(point, "keys") for point in mu)):
        raise InputError(
            f"mu must give the parameters by name ({', '.join(names)}): a dict of numbers or "
            "arrays, or a list of dicts"
        )
    keys = list(mu[0].keys()) if mu else names
    if any(set(point.keys()) != set(keys) for point in mu):
        raise InputError("the dicts in mu must all have the same names")
    return {key: [point[key] for point in mu] for key in keys}
