"""The coefficients of all affine terms as one function of the parameters, and its slopes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.online.coefficient import Coefficient
from heston_rb.method.online.empirical import Interpolation
from heston_rb.method.online.points import Points

# A central difference over this share of a parameter keeps about ten digits.
_STEP = 1e-5
# Near 0 the step is taken for this share of the parameter's usual size instead.
_NEAR_ZERO = 1e-2


class Thetas(NamedTuple):
    """Along a last axis: 1 and the operator's coefficients, and those of the sources."""

    operator: Array
    sources: Array


@dataclass(frozen=True, kw_only=True)
class AffineCoefficients:
    """The factors theta_q(mu) of a problem's affine terms and sources.

    Where a term stands for one function of an interpolated field, its factor is the user's
    coefficient times that function's weight.
    """

    terms: tuple[Coefficient, ...]
    sources: tuple[Coefficient, ...]
    interpolations: tuple[Interpolation, ...]

    def __iter__(self) -> Iterator[Coefficient]:
        yield from (*self.terms, *self.sources, *(each.field for each in self.interpolations))

    def at_place(self, place: int) -> Coefficient:
        return (*self.terms, *self.sources)[place - 1]

    def changed(self, change: Callable[..., Coefficient]) -> "AffineCoefficients":
        """A copy with `change` applied to each coefficient and each field."""
        return AffineCoefficients(
            terms=tuple(map(change, self.terms)),
            sources=tuple(map(change, self.sources)),
            interpolations=tuple(replace(i, field=change(i.field)) for i in self.interpolations),  # type: ignore[arg-type]
        )

    def __call__(self, points: Points) -> Thetas:
        return self._split(self._table(points).reshape(*points.shape, self._width))

    @property
    def _width(self) -> int:
        return 1 + len(self.terms) + len(self.sources)

    def _split(self, table: Array) -> Thetas:
        return Thetas(table[..., : 1 + len(self.terms)], table[..., 1 + len(self.terms) :])

    def _table(self, points: Points) -> Array:
        table = np.ones((len(points), self._width))
        for place, coefficient in enumerate((*self.terms, *self.sources), 1):
            table[:, place] = coefficient(points)
        for interpolation in self.interpolations:
            table[:, interpolation.places] *= interpolation.weights(points)
        return table

    def slopes(self, points: Points, probes: Points) -> Thetas:
        """The derivatives by each of the points' columns, along the last axis but one.

        They are central differences. The `probes` show each parameter's usual size.
        """
        table = np.empty((len(points), len(points.columns), self._width))
        for direction, (name, column) in enumerate(points.columns.items()):
            step = _STEP * np.maximum(
                np.abs(column), _NEAR_ZERO * _usual_size(probes.columns[name])
            )
            above, below = (points.with_column(name, column + side * step) for side in (1, -1))
            table[:, direction] = (self._table(above) - self._table(below)) / (2 * step[:, None])
        return self._split(table.reshape(*points.shape, *table.shape[1:]))


def _usual_size(values: Array) -> float:
    """The least size of values of one sign, which may span decades; else the largest, or 1."""
    has_one_sign = values.min() > 0 or values.max() < 0
    return float(np.abs(values).min() if has_one_sign else np.abs(values).max()) or 1.0
