"""A function of the parameters as data: a list of numpy operations, which can be stored.

`traced` calls the user's function on symbols, which write down what is done to them.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array

_UFUNCS = (
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.negative, np.positive),
    *(np.absolute, np.fabs, np.sign, np.minimum, np.maximum, np.floor, np.ceil),
    *(np.sqrt, np.cbrt, np.square, np.reciprocal, np.hypot, np.radians, np.deg2rad),
    *(np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p),
    *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.arctan2),
    *(np.sinh, np.cosh, np.tanh, np.less, np.less_equal, np.greater, np.greater_equal),
)
# Each operation, with its number of operands. The names are part of the file format.
_OPERATIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{ufunc.__name__: (ufunc, ufunc.nin) for ufunc in _UFUNCS},
    "where": (np.where, 3),
}
# What a function may raise when it is given symbols for numbers.
_REJECTIONS = (
    *(TypeError, ValueError, AttributeError, LookupError),
    *(ArithmeticError, AssertionError, RuntimeError),
)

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


class _Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """The result of the last of the `steps`, at the time it is made."""

    def __init__(self, steps: list[Step], step: Step) -> None:
        self.steps, self.number = steps, len(steps)
        steps.append(step)

    def __bool__(self) -> bool:
        raise TypeError("a formula has no branches")

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        # `x += 1` asks for a result in place, but Python then binds x to whatever is returned.
        is_plain = not options or (options.keys() == {"out"} and options["out"][0] is self)
        if method != "__call__" or ufunc not in _UFUNCS or not is_plain:
            return NotImplemented
        if any(isinstance(operand, np.ndarray) for operand in operands):
            boxed = (np.array(operand, dtype=object) for operand in operands)
            return np.frompyfunc(ufunc, ufunc.nin, 1)(*boxed)
        return self._apply(ufunc.__name__, operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if function is np.where and len(operands) == 3:
            return self._apply("where", operands)
        return NotImplemented

    def _apply(self, name: str, operands: Sequence[Any]) -> "_Symbol":
        numbers = [_symbol(self.steps, operand).number for operand in operands]
        return _Symbol(self.steps, (name, *numbers))


def _symbol(steps: list[Step], value: Any) -> _Symbol:
    if isinstance(value, _Symbol):
        return value
    if not isinstance(value, Real):
        raise TypeError("a formula holds only numbers")
    return _Symbol(steps, ("constant", float(value)))


class _Parameters(Mapping[str, _Symbol]):
    """A function that asks which parameters there are may answer differently later: no formula."""

    def __init__(self, steps: list[Step], names: Sequence[str]) -> None:
        self._steps, self._names = steps, names

    def __getitem__(self, name: str) -> _Symbol:
        if name not in self._names:
            raise TypeError("not a numeric parameter")
        return _Symbol(self._steps, ("parameter", name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        raise TypeError("a formula has no defaults")

    def get(self, name: str, default: Any = None) -> Any:
        raise TypeError("a formula has no defaults")


# These insist on floats, so numpy's functions of the same name stand in for them.
_MATH = SimpleNamespace(**{name: getattr(np, name, value) for name, value in vars(math).items()})
_BUILTINS = {
    "float": np.positive,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}


def _stand_in(value: Any) -> Any:
    if value is math:
        return _MATH
    is_from_math = getattr(value, "__self__", None) is math
    return getattr(_MATH, value.__name__) if is_from_math else value


def _using_numpy(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A copy of `function` that finds numpy under the names of `math` that it uses itself."""
    if not isinstance(function, FunctionType):
        return function
    code, known = function.__code__, function.__globals__
    used = {name: _stand_in(known[name]) for name in code.co_names if name in known}
    names = _BUILTINS | known | used
    copy = FunctionType(code, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def traced(function: Callable[[Any], Any], names: Sequence[str]) -> Formula | None:
    """What `function` does to the parameters `names`, or None if that is no formula."""
    steps: list[Step] = []
    try:
        result = _symbol(steps, _using_numpy(function)(_Parameters(steps, names)))
    except _REJECTIONS:
        return None
    return Formula(tuple(steps[: result.number + 1]))
