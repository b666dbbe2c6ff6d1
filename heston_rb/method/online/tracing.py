"""Finds a function's formula by calling it on symbols, which write down what is done to them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from numbers import Real
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from heston_rb.method.online.formula import TRUTH_VALUED, UFUNCS, Formula, Step

# The names under which a field's formula reads the point.
COORDINATES = ("x[0]", "x[1]", "x[2]")
# What a function may raise when it is given symbols for numbers.
_REJECTIONS = (
    *(TypeError, ValueError, AttributeError, LookupError),
    *(ArithmeticError, AssertionError, RuntimeError),
)
# `&`, `|` and `^` between comparisons. `~` is left out, since Python's ~True is -2.
_LOGICAL = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
}
_TRUTH_VALUED = {ufunc.__name__ for ufunc in TRUTH_VALUED}


class Trace(NamedTuple):
    """What a function does to the parameters: its `formula`, or None if that is no formula.

    It `has_defaults` if it asks whether there is some parameter, as `mu.get` does, and it
    `lists_names` if it goes through them all, as `**mu` does. With other names it may do otherwise.
    """

    formula: Formula | None
    has_defaults: bool
    lists_names: bool


class _TracedValue(np.lib.mixins.NDArrayOperatorsMixin):
    """The result of the last of the `steps`, at the time it is made."""

    def __init__(self, steps: list[Step], step: Step) -> None:
        self.steps, self.number = steps, len(steps)
        self.is_truth_value = step[0] in _TRUTH_VALUED
        steps.append(step)

    def __bool__(self) -> bool:
        # The function might catch the error and carry on.
        self.steps.append(("branch",))
        raise TypeError("a formula has no branches")

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        # `x += 1` asks for a result in place, but Python then binds x to whatever is returned.
        is_plain = not options or (options.keys() == {"out"} and options["out"][0] is self)
        if all(getattr(operand, "is_truth_value", False) for operand in operands):
            ufunc = _LOGICAL.get(ufunc, ufunc)
        if method != "__call__" or ufunc not in UFUNCS or not is_plain:
            return NotImplemented
        if any(isinstance(operand, np.ndarray) for operand in operands):
            boxed = (np.array(operand, dtype=object) for operand in operands)
            return np.frompyfunc(ufunc, ufunc.nin, 1)(*boxed)
        return self._apply(ufunc.__name__, operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if function is np.where and len(operands) == 3:
            return self._apply("where", operands)
        if function in _SPELLED_OUT:
            return _SPELLED_OUT[function](*operands, **options)
        return NotImplemented

    def _apply(self, name: str, operands: Sequence[Any]) -> "_TracedValue":
        numbers = [_symbol(self.steps, operand).number for operand in operands]
        return _TracedValue(self.steps, (name, *numbers))


def _symbol(steps: list[Step], value: Any) -> _TracedValue:
    if isinstance(value, _TracedValue):
        return value
    if not isinstance(value, Real):
        raise TypeError("a formula holds only numbers")
    return _TracedValue(steps, ("constant", float(value)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """`np.clip`, which has two names for each limit."""
    lowest, highest = min if a_min is None else a_min, max if a_max is None else a_max
    raised = a if lowest is None else np.maximum(a, lowest)
    return raised if highest is None else np.minimum(raised, highest)


_SPELLED_OUT: dict[Any, Callable[..., Any]] = {
    np.clip: _clip,
    np.polyval: lambda p, x: reduce(lambda total, factor: total * x + factor, p),
}


class _TracedParameters(Mapping[str, _TracedValue]):
    """Symbols by name. It notes whether a function looks at which names there are."""

    def __init__(self, steps: list[Step], names: Sequence[str]) -> None:
        self._steps, self._names = steps, names
        self.has_defaults = self.lists_names = False

    def __getitem__(self, name: str) -> _TracedValue:
        if name not in self._names:
            self.has_defaults = True
            raise KeyError(name)
        return _TracedValue(self._steps, ("parameter", name))

    def __iter__(self) -> Iterator[str]:
        self.lists_names = True
        return iter(self._names)

    def __len__(self) -> int:
        self.lists_names = True
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        self.has_defaults = True
        return name in self._names

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def _or_on_symbols(function: Any, stand_in: Callable[..., Any]) -> Any:
    """`function`, which insists on floats, with a `stand_in` that takes over for symbols."""

    def either(*values: Any, **options: Any) -> Any:
        has_symbol = any(isinstance(value, _TracedValue) for value in values)
        return (stand_in if has_symbol else function)(*values, **options)

    return either if callable(function) else function


class _FloatStandIn:
    """Takes the place of `float` in `float(x)`, `dtype=float` and `isinstance(x, float)`."""

    dtype = np.dtype(float)

    def __call__(self, value: Any) -> Any:
        return value if isinstance(value, _TracedValue) else float(value)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, float | _TracedValue)


_FOR_MATH: dict[str, Any] = {
    # numpy's `remainder` follows another rule.
    **{name: getattr(np, name, None) for name in vars(math).keys() - {"remainder"}},
    **{"erf": special.erf, "erfc": special.erfc, "gamma": special.gamma, "lgamma": special.gammaln},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
}
_MATH = SimpleNamespace(
    **{name: _or_on_symbols(own, _FOR_MATH.get(name) or own) for name, own in vars(math).items()}
)
_BUILTINS = {
    "float": _FloatStandIn(),
    "min": _or_on_symbols(min, lambda *values: reduce(np.minimum, values)),
    "max": _or_on_symbols(max, lambda *values: reduce(np.maximum, values)),
}


def _using_numpy(function: Any) -> Any:
    """A copy of `function` that finds numpy under the names of `math`, as its helpers then do."""
    if isinstance(function, partial):
        return partial(_using_numpy(function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(_using_numpy(function.__func__), function.__self__)
    if not isinstance(function, FunctionType):
        call = type(function).__call__ if callable(function) else None
        return MethodType(_using_numpy(call), function) if type(call) is FunctionType else function

    def stand_in(value: Any) -> Any:
        if value is math:
            return _MATH
        if type(value) is BuiltinFunctionType and value.__self__ is math:
            return getattr(_MATH, value.__name__)
        if type(value) is FunctionType and value.__globals__ is function.__globals__:
            return lambda *values, **named: _using_numpy(value)(*values, **named)
        return value

    names = _BUILTINS | {name: stand_in(value) for name, value in function.__globals__.items()}
    cells = tuple(CellType(stand_in(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = FunctionType(function.__code__, names, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def traced(function: Callable[..., Any], names: Sequence[str], *, is_field: bool = False) -> Trace:
    """What `function` does to the parameters `names`. A field takes the `COORDINATES` first."""
    steps: list[Step] = []
    mu = _TracedParameters(steps, names)
    x = [[_TracedValue(steps, ("parameter", name)) for name in COORDINATES]] if is_field else []
    try:
        result = _symbol(steps, _using_numpy(function)(*x, mu))
    except _REJECTIONS:
        return Trace(None, mu.has_defaults, mu.lists_names)
    formula = None if ("branch",) in steps else Formula(tuple(steps[: result.number + 1]))
    return Trace(formula, mu.has_defaults, mu.lists_names)
