"""A function of the parameters as data: a list of numpy operations, which can be stored."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from heston_rb.base.arrays import Array

TRUTH_VALUED = (
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
)
UFUNCS = (
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.negative, np.positive),
    *(np.absolute, np.fabs, np.sign, np.copysign, np.heaviside),
    *(np.minimum, np.maximum, np.fmin, np.fmax),
    *(np.floor, np.ceil, np.trunc, np.rint, np.floor_divide, np.remainder, np.fmod),
    *(np.sqrt, np.cbrt, np.square, np.reciprocal, np.hypot, np.float_power),
    *(np.radians, np.deg2rad, np.degrees, np.rad2deg),
    *(np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p, np.logaddexp),
    *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.arctan2),
    *(np.sinh, np.cosh, np.tanh, np.arcsinh, np.arccosh, np.arctanh),
    *(special.erf, special.erfc, special.gamma, special.gammaln, special.ndtr, special.expit),
    *TRUTH_VALUED,
)
# Each operation, with its number of operands. The names are part of the file format.
_OPERATIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{ufunc.__name__: (ufunc, ufunc.nin) for ufunc in UFUNCS},
    "where": (np.where, 3),
}

Step = tuple[Any, ...]


@dataclass(frozen=True)
class Formula:
    """A step is ("parameter", name), ("constant", value), or an operation and earlier steps'
    numbers. The last step is the value."""

    steps: tuple[Step, ...]

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        values: list[Any] = []
        for kind, *operands in self.steps:
            if kind == "parameter":
                value = columns[operands[0]]
            elif kind == "constant":
                value = operands[0]
            else:
                value = _OPERATIONS[kind][0](*(values[number] for number in operands))
            # As in Python, a comparison counts as 0 or 1.
            values.append(np.asarray(value, dtype=float))
        return np.asarray(values[-1])

    def is_well_formed(self, names: Sequence[str]) -> bool:
        def is_valid(place: int, kind: str, *operands: Any) -> bool:
            if kind == "parameter":
                return len(operands) == 1 and operands[0] in names
            if kind == "constant":
                return len(operands) == 1 and isinstance(operands[0], float)
            are_earlier = all(type(number) is int and 0 <= number < place for number in operands)
            return kind in _OPERATIONS and len(operands) == _OPERATIONS[kind][1] and are_earlier

        return bool(self.steps) and all(is_valid(i, *step) for i, step in enumerate(self.steps))

    def reads(self, name: str) -> bool:
        """Whether some operation takes this parameter, or it is the value."""
        operations = (step for step in self.steps if step[0] not in ("parameter", "constant"))
        used = {len(self.steps) - 1, *(number for step in operations for number in step[1:])}
        return any(self.steps[number] == ("parameter", name) for number in used)

    def digest(self) -> str:
        """A text that is equal for formulas that do the same operations for their value."""
        digests: list[str] = []
        for kind, *operands in self.steps:
            is_leaf = kind in ("parameter", "constant")
            parts = operands if is_leaf else [digests[number] for number in operands]
            digests.append(hashlib.sha256(repr((kind, parts)).encode()).hexdigest())
        return digests[-1]

    def degrees(self, names: Sequence[str]) -> list[int] | None:
        """A bound on the degree in each of `names`, or None unless it is a polynomial in them.

        Other parameters count as constants. A step that is no polynomial has infinite degrees.
        """
        found: list[Array] = []
        for kind, *operands in self.steps:
            if kind in ("parameter", "constant"):
                found.append(np.array([name == operands[0] for name in names], dtype=float))
            else:
                parts = [found[number] for number in operands]
                found.append(self._degrees_of(kind, parts, operands[-1]))
        return [int(degree) for degree in found[-1]] if np.isfinite(found[-1]).all() else None

    def _degrees_of(self, kind: str, parts: list[Array], last: int) -> Array:
        """The degrees of an operation, from those of its operands. `last` numbers the last one."""
        first, others_vary = parts[0], np.any(parts[1:])
        if not (first.any() or others_vary):
            return first
        if kind in ("add", "subtract", "negative", "positive"):
            return np.asarray(np.max(parts, axis=0))
        if kind == "where" and not first.any():
            return np.maximum(parts[1], parts[2])
        if kind in ("multiply", "square"):
            return first + parts[-1]
        if kind == "divide" and not others_vary:
            return first
        if kind in ("power", "float_power") and self.steps[last][0] == "constant":
            exponent = self.steps[last][1]
            if exponent >= 0 and exponent.is_integer():
                return np.asarray(first * exponent if exponent else np.zeros(len(first)))
        return np.full(len(first), np.inf)
