"""A user's function of the parameters, in a form that a reduced problem can keep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.online.formula import Formula
from heston_rb.method.online.points import Points
from heston_rb.method.online.tracing import COORDINATES, traced
from heston_rb.method.spaces.box import Point, field_at, value_at

# Of the parameters, or for a field of the coordinates and the parameters.
Function = Callable[..., Any]
# numpy's functions may differ from Python's in their last digits.
_SAME = 1e-13


@dataclass(frozen=True)
class Coefficient:
    """A `formula` if the function could be traced, else the `function`, which no file can hold.

    `name` is its place in the problem, such as "terms[1]". `samples` are its values at the
    reduced problem's probes, by which the function is recognised when it is given again.
    """

    name: str
    samples: Array
    formula: Formula | None = None
    function: Function | None = None

    @classmethod
    def of(
        cls, name: str, function: Function, probes: Sequence[Point], numbers: Points
    ) -> "Coefficient":
        """Traces a user's function, and keeps its formula if that gives its values at `probes`.

        `numbers` are the probes' numeric part.
        """
        samples = np.array([value_at(function, probe, name) for probe in probes])
        return cls(name, samples, function=function)._traced(numbers, is_field=False)

    def _traced(self, numbers: Points, *, is_field: bool) -> Self:
        """A copy with a formula in place of the function, if one gives the samples."""
        assert self.function
        trace = traced(self.function, list(numbers.columns), is_field=is_field)
        candidate = replace(self, formula=trace.formula, function=None)
        # A formula has no defaults, so it would ignore or demand a parameter that is optional.
        is_faithful = trace.formula and not trace.has_defaults and candidate._gives_samples(numbers)
        return candidate if is_faithful else self

    def with_function(self, function: Function, probes: Points) -> Self:
        candidate = replace(self, formula=None, function=function)
        if not (callable(function) and candidate._gives_samples(probes)):
            raise InputError(f"{self.name} is not the function that the problem was reduced with")
        return candidate

    def _gives_samples(self, probes: Points) -> bool:
        gaps = np.abs(self._values(probes) - self.samples)
        return bool((gaps <= _SAME * np.abs(self.samples).max()).all())

    def _values(self, points: Points) -> Array:
        if self.function:
            return np.array([value_at(self.function, point, self.name) for point in points])
        assert self.formula
        with np.errstate(all="ignore"):
            return self.formula(points.columns) + np.zeros(len(points))

    def __call__(self, points: Points) -> Array:
        values = self._values(points)
        if not np.isfinite(values).all():
            where = points.at(int(np.argwhere(~np.isfinite(values))[0, 0]))
            raise InputError(f"{self.name} is not finite at {where}")
        return values


@dataclass(frozen=True, kw_only=True)
class FieldCoefficient(Coefficient):
    """A function of the coordinates too. Its values are a row for the columns of `x`."""

    x: Array

    @classmethod
    def at(
        cls, x: Array, name: str, function: Function, probes: Sequence[Point], numbers: Points
    ) -> "FieldCoefficient":
        """Traces a user's field, as `Coefficient.of` does a coefficient."""
        samples = np.array([field_at(function, x, probe, name) for probe in probes])
        return cls(name, samples, function=function, x=x)._traced(numbers, is_field=True)

    def _values(self, points: Points) -> Array:
        shape = (len(points), self.x.shape[1])
        if self.function:
            rows = [field_at(self.function, self.x, point, self.name) for point in points]
            return np.reshape(rows, shape)
        assert self.formula
        columns = points.as_columns_beside(dict(zip(COORDINATES, self.x, strict=True)))
        with np.errstate(all="ignore"):
            return self.formula(columns) + np.zeros(shape)
