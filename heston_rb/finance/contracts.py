"""A table of contracts with their market data and parameters: what every engine takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, Mask
from heston_rb.base.errors import InputError
from heston_rb.finance.parameters import ALLOWED, as_numbers

# CASH pays 1 and ASSET the spot. They arise only as legs of a piecewise linear payoff.
PUT, CALL, DIGITAL_PUT, DIGITAL_CALL, CASH, ASSET = range(6)
EUROPEAN, AMERICAN, BERMUDAN = range(3)
OUT, IN = range(2)

CHOICES = {
    "type": ("put", "call", "digital-put", "digital-call"),
    "exercise": ("european", "american", "bermudan"),
    "knock": ("out", "in"),
}
NUMBERS = tuple(ALLOWED)
FIELDS = (*NUMBERS, *CHOICES)
DEFAULTS = {"exercise": "european", "knock": "out", "lower": 0.0, "upper": np.inf, "dates": 0.0}
ROW = {name: index for index, name in enumerate(FIELDS)}

_VANILLA = {
    "exercise": (EUROPEAN,) * 2,
    "knock": (OUT, OUT),
    "lower": (0, 0),
    "upper": (np.inf,) * 2,
}
_SHORT = {"p": "put", "c": "call", "puts": "put", "calls": "call"}


class Refusals:
    """Why rows cannot be priced. A row keeps the first reason given."""

    def __init__(self, count: int) -> None:
        self.mask = np.zeros(count, dtype=bool)
        self._reasons: list[tuple[Indices, Callable[[int], str]]] = []

    def add(self, rows: Mask, reason: str | Callable[[int], str]) -> None:
        """Refuse `rows`. A function of the row is called only if the message is wanted."""
        if np.count_nonzero(rows):
            explain = (lambda _: reason) if isinstance(reason, str) else reason
            self._reasons.append((np.flatnonzero(rows & ~self.mask), explain))
            self.mask |= rows

    def outside(
        self, name: str, values: Array, ends: Sequence[float], among: Mask | bool = True
    ) -> None:
        """Refuse the rows whose value lies outside a model's interval."""
        low, high = ends[0], ends[-1]
        slack = 1e-12 * max(abs(low), abs(high))
        self.add(
            ((values < low - slack) | (values > high + slack)) & among,
            lambda row: (
                f"{name} = {values[row]:.10g} is outside the model: "
                f"it must be in [{low:.6g}, {high:.6g}]"
            ),
        )

    def __bool__(self) -> bool:
        return bool(self._reasons)

    def messages(self) -> dict[int, str]:
        return {row: explain(row) for rows, explain in self._reasons for row in rows.tolist()}


class _Field:
    def __set_name__(self, _: type, name: str) -> None:
        self._row = ROW[name]

    def __get__(self, contracts: "Contracts", _: type) -> Array:
        values: Array = contracts.table[self._row]
        return values


@dataclass(frozen=True)
class Contracts:
    """One row of `table` per name in FIELDS, one column per contract. Choices are indices.

    Derived columns are cached, so use `changed` rather than writing to a table that is in use.
    """

    table: Array

    rate = _Field()
    dividend = _Field()
    spot = _Field()
    strike = _Field()
    maturity = _Field()
    v0 = _Field()
    lower = _Field()
    upper = _Field()
    dates = _Field()
    type = _Field()
    exercise = _Field()
    knock = _Field()

    @classmethod
    def broadcast(cls, fields: Mapping[str, Any]) -> tuple["Contracts", tuple[int, ...]]:
        """Flatten values that broadcast together. Returns their common shape too."""
        values: list[Any] = []
        for name in FIELDS:
            value: Any = fields.get(name)
            value = DEFAULTS.get(name) if value is None else value
            if value is None:
                raise InputError(f"{name} is missing")
            if name in CHOICES:
                value = _codes(name, value)
            values.append(value if isinstance(value, float | int) else as_numbers(name, value))
        arrays = {i: v for i, v in enumerate(values) if isinstance(v, np.ndarray)}
        try:
            shape = np.broadcast(0.0, *arrays.values()).shape
        except ValueError:
            shapes = ", ".join(f"{FIELDS[i]} {v.shape}" for i, v in arrays.items() if v.ndim)
            raise InputError(f"these shapes do not broadcast together: {shapes}") from None
        table = np.empty((len(FIELDS), *shape))
        table.T[...] = [0.0 if row in arrays else value for row, value in enumerate(values)]
        for row, array in arrays.items():
            table[row] = array
        return cls(table.reshape(len(FIELDS), -1)), shape

    def __len__(self) -> int:
        return int(self.table.shape[1])

    def take(self, rows: Indices | Mask | slice) -> "Contracts":
        return Contracts(self.table[:, rows])

    def changed(self, **fields: AnyArray | float) -> "Contracts":
        table = self.table.copy()
        for name, value in fields.items():
            table[ROW[name]] = value
        return Contracts(table)

    def vanilla(self) -> "Contracts":
        """The same payoffs, European and without barriers."""
        return self.changed(exercise=EUROPEAN, lower=0.0, upper=np.inf, knock=OUT, dates=0.0)

    @property
    def heston(self) -> Array:
        """Rows v0, kappa, theta, sigma, rho."""
        return self.table[:5]

    @property
    def operator(self) -> Array:
        """Rows kappa, theta, sigma, rho, rate, dividend."""
        return self.table[1:7]

    @cached_property
    def moneyness(self) -> Array:
        """ln(F / K)."""
        return np.log(self.spot / self.strike) + (self.rate - self.dividend) * self.maturity

    @cached_property
    def early(self) -> Mask:
        return np.not_equal(self.exercise, EUROPEAN)

    @cached_property
    def barred(self) -> Mask:
        return (self.lower > 0) | (self.upper < np.inf)

    @cached_property
    def knocked(self) -> Mask:
        return (self.spot <= self.lower) | (self.spot >= self.upper)

    @cached_property
    def digital(self) -> Mask:
        return np.equal(self.type // 2, DIGITAL_PUT // 2)

    @cached_property
    def extent(self) -> dict[str, tuple[float, float]]:
        """Each field's least and greatest value. For small tables, checking these two numbers is
        several times cheaper than checking the columns."""
        least = np.minimum.reduce(self.table, axis=1, initial=np.inf).tolist()
        most = np.maximum.reduce(self.table, axis=1, initial=-np.inf).tolist()
        return dict(zip(FIELDS, zip(least, most, strict=True), strict=True))

    def beyond(self, limits: Mapping[str, Sequence[Any]]) -> list[str]:
        """The fields that somewhere leave their (lowest, highest), or are NaN."""
        extent = self.extent
        return [
            n
            for n, ends in limits.items()
            if not (ends[0] <= extent[n][0] and extent[n][1] <= ends[1])
        ]

    @cached_property
    def exotic(self) -> bool:
        """Whether any row has a barrier or early exercise."""
        return bool(self.beyond(_VANILLA))

    def faults(self) -> Refusals:
        """The rows that are invalid whatever the engine."""
        faults = Refusals(len(self))
        for name in self.beyond(ALLOWED):
            values, (low, high, _) = self.table[ROW[name]], ALLOWED[name]
            faults.add(~((values >= low) & (values <= high)), _complaint(name, values))
        if self.exotic:
            early, barred = self.early, self.barred
            faults.add(
                self.lower >= self.upper,
                lambda row: (
                    f"lower = {self.lower[row]:g} is invalid: it must be below "
                    f"upper = {self.upper[row]:g}"
                ),
            )
            whole = (self.dates >= 1) & (self.dates == np.round(self.dates))
            faults.add((self.exercise == BERMUDAN) & ~whole, _complaint("dates", self.dates))
            faults.add((self.knock == IN) & ~barred, "knock = in needs a lower or upper barrier")
            faults.add(early & barred, "exercise must be european for a barrier option")
            faults.add(early & (self.type > CALL), "type must be call or put for early exercise")
        return faults


def contract_fields(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's arguments that describe a contract."""
    return {name: arguments[name] for name in FIELDS if name in arguments}


def _complaint(name: str, values: Array) -> Callable[[int], str]:
    return lambda row: ALLOWED[name].complaint(name, values[row])


def choice_code(name: str, text: object) -> int:
    """The index of `text` among the choices of `name`, in any letter case."""
    if type(text) is str and text in CHOICES[name]:
        return CHOICES[name].index(text)
    word = str(text).strip().lower().replace("_", "-").replace(" ", "-")
    try:
        return CHOICES[name].index(_SHORT.get(word, word))
    except ValueError:
        options = ", ".join(CHOICES[name])
        raise InputError(
            f"{name} = {str(text)!r:.60} is invalid: it must be one of {options}"
        ) from None


def _codes(name: str, value: Any) -> int | AnyArray:
    if isinstance(value, str):
        return choice_code(name, value)
    words = np.asarray(value, dtype=str)
    codes = np.full(words.shape, -1.0)
    while (left := codes < 0).any():
        word = words.flat[left.argmax()]
        codes[words == word] = choice_code(name, word)
    return codes
