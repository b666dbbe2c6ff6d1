"""The arguments that describe contracts, and the one place that turns them into `Contracts`."""

import datetime as dt
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import AnyArray, Indices, Mask, distinct_columns
from heston_rb.base.errors import InputError
from heston_rb.finance.choices import Choice, Exercise, Knock, OptionType
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.curves import Curve
from heston_rb.finance.dates import as_years, require_date
from heston_rb.finance.faults import NUMBER_TERMS
from heston_rb.finance.labels import BARE_TYPES, Labels, shared_labels
from heston_rb.finance.limits import as_numbers
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.schedules import (
    NO_SCHEDULE,
    SCHEDULE_TERMS,
    Schedule,
    is_one_schedule,
    parse_term,
    resolve_term,
)
from heston_rb.method.spaces.hierarchical import Function

CHOICES: dict[str, dict[str, Choice]] = {
    "type": {kind.word: kind for kind in OptionType if kind != OptionType.CASH},
    "exercise": {style.word: style for style in Exercise},
    "knock": {knock.word: knock for knock in Knock},
}
# What a term is where nothing is said about it.
ABSENT = {"dividend": 0.0, "lower": 0.0, "upper": math.inf, "rebate": 0.0, "dates": 0.0}
# The code of an exercise style that follows from the other terms.
UNSTATED = -1
_SHORT = {"p": "put", "c": "call", "puts": "put", "calls": "call"}


@dataclass(kw_only=True)
class Terms:
    """What a user says about contracts. `pricing.book.Book` documents each field."""

    spot: ArrayLike | None = None
    maturity: Any = None
    rate: ArrayLike | Curve | None = None
    dividend: ArrayLike | Curve | None = 0.0
    type: ArrayLike | None = None
    strike: ArrayLike | None = None
    payoff: Payoff | Function | None = None
    exercise: ArrayLike | None = "european"
    dates: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    knock: ArrayLike | None = "out"
    rebate: ArrayLike | None = None
    cash_dividends: Any = None
    rate_curve: Any = None
    dividend_curve: Any = None
    monitoring_times: Any = None
    exercise_times: Any = None
    date: Any = None


TERM_NAMES = tuple(field.name for field in fields(Terms))


@dataclass(frozen=True)
class Coded:
    """A column that is already read: row i has `values[index[i]]`."""

    values: list[Any]
    index: Indices

    @classmethod
    def of(cls, items: list[Any], shape: tuple[int, ...] = (-1,)) -> "Coded":
        places: dict[Any, int] = {}
        index = [places.setdefault(item, len(places)) for item in items]
        return cls(list(places), np.array(index, dtype=np.intp).reshape(shape))

    def where(self, test: Callable[[Any], Any]) -> Mask:
        return np.array([bool(test(value)) for value in self.values], dtype=bool)[self.index]

    def map(self, function: Callable[[Any], Any]) -> "Coded":
        """`function` of each row's value. Equal results become one value."""
        distinct = Coded.of(list(map(function, self.values)))
        return Coded(distinct.values, distinct.index[self.index])

    def in_use(self) -> "Coded":
        """With each value once, and only those that some row has."""
        used = np.bincount(self.index.ravel(), minlength=len(self.values)) > 0
        kept = [value for value, is_used in zip(self.values, used, strict=True) if is_used]
        return Coded(kept, (np.cumsum(used) - 1)[self.index]).map(lambda value: value)

    def filled(self, other: "Coded") -> "Coded":
        """With the values of `other` in the rows that have None."""
        lacks = self.where(lambda value: value is None)
        if lacks.all() and lacks.shape == other.index.shape:
            return other
        index = np.where(lacks, len(self.values) + other.index, self.index)
        return Coded([*self.values, *other.values], index)


class Built(NamedTuple):
    """Flat contracts, the shape to which their terms broadcast, and the faults of schedules."""

    contracts: Contracts
    shape: tuple[int, ...]
    faults: dict[int, str]


def choice_of(name: str, text: object) -> Choice:
    """The choice of the term `name` that `text` spells, in any letter case."""
    choices = CHOICES[name]
    if type(text) is str and text in choices:
        return choices[text]
    word = str(text).strip().lower().replace("_", "-").replace(" ", "-")
    try:
        return choices[_SHORT.get(word, word)]
    except KeyError:
        raise InputError(
            f"{name} = {str(text)!r:.60} is invalid: it must be one of {', '.join(choices)}"
        ) from None


def labels_of(given: dict[str, Any]) -> Labels:
    """Refuses masked values, and Series whose rows do not belong together."""
    if BARE_TYPES.issuperset(map(type, given.values())):
        return {}
    return shared_labels(
        {
            name: value
            for name, value in given.items()
            if not (name in SCHEDULE_TERMS and is_one_schedule(name, value))
        }
    )


def build_contracts(given: dict[str, Any]) -> Built:
    """Broadcast the fields of `Terms` together. `faults.find_faults` checks their values."""
    terms = Terms(**given)
    if terms.payoff is not None:
        if terms.type is not None or terms.strike is not None or not callable(terms.payoff):
            raise InputError("payoff must be a Payoff or a function, in place of type and strike")
        terms.type, terms.strike = OptionType.CALL.word, terms.spot
    if "exercise" not in given:
        terms.exercise = None
    _move_curves(terms)
    if type(terms.type) is str and choice_of("type", terms.type) == OptionType.ASSET:
        terms.strike = terms.maturity = terms.rate = 0.0
    if missing := [name for name in _REQUIRED if getattr(terms, name) is None]:
        raise InputError(f"{' and '.join(missing)} {'is' if len(missing) == 1 else 'are'} missing")

    values = {name: _numbers(name, terms) for name in NUMBER_TERMS}
    values |= {name: _codes(name, getattr(terms, name)) for name in CHOICES}
    listed = {
        name: _coded(name, value)
        for name in (*SCHEDULE_TERMS, "date")
        if (value := getattr(terms, name)) is not None
    }
    shape = common_shape(values | {name: column.index for name, column in listed.items()})
    columns = {
        name: _filled(value, shape, np.int8 if name in CHOICES else float)
        for name, value in values.items()
    }
    places = {name: _filled(column.index, shape, np.intp) for name, column in listed.items()}
    _settle_styles(columns, listed, places, shared_rebate=np.ndim(values["rebate"]) == 0)
    schedules, schedule, faults = _schedules(listed, places, math.prod(shape))
    contracts = Contracts(**columns, schedule=schedule, schedules=schedules)
    if (stock := contracts.type == OptionType.ASSET).any():
        contracts = _with_stocks(contracts, stock)
        faults = {row: fault for row, fault in faults.items() if not stock[row]}
    return Built(contracts.with_zero_rates(), shape, faults)


_REQUIRED = ("type", "spot", "strike", "maturity", "rate")


def _with_stocks(c: Contracts, stock: Mask) -> Contracts:
    """A stock is worth its spot. Of the options' terms it keeps the cash that it will pay."""
    plain: dict[str, Any] = {**ABSENT, "strike": c.spot, "maturity": 0.0, "rate": 0.0}
    plain |= {"exercise": Exercise.EUROPEAN, "knock": Knock.OUT}
    if c.scheduled:
        used, place = np.unique(
            np.where(stock, c.schedule, c.schedule[stock][0]), return_inverse=True
        )
        paying = Coded.of([Schedule(cash_dividends=c.schedules[n].cash_dividends) for n in used])
        plain["schedule"] = len(c.schedules) + paying.index[place]
        c = replace(c, schedules=(*c.schedules, *paying.values))
    return c.changed(**{n: np.where(stock, value, getattr(c, n)) for n, value in plain.items()})


def _move_curves(terms: Terms) -> None:
    """A Curve given as `rate` or `dividend` is that term's curve, which replaces the constant."""
    for name in ("rate", "dividend"):
        constant, curve = getattr(terms, name), getattr(terms, f"{name}_curve")
        first = constant[0] if isinstance(constant, list | tuple) and constant else constant
        if isinstance(first, Curve):
            if curve is not None:
                raise InputError(f"{name} and {name}_curve are both curves: give only one")
            setattr(terms, f"{name}_curve", constant)
        if isinstance(first, Curve) or (constant is None and curve is not None):
            setattr(terms, name, ABSENT.get(name, math.nan))


def _numbers(name: str, terms: Terms) -> Any:
    value = getattr(terms, name)
    if value is None:
        return ABSENT[name]
    if type(value) is float:
        return value
    if name != "maturity":
        return as_numbers(name, value)
    try:
        return as_years(name, value, None if isinstance(terms.date, Coded) else terms.date)
    except InputError:
        raise
    except ValueError:
        raise InputError("the shapes of maturity and date do not broadcast together") from None


def _codes(name: str, value: Any) -> Any:
    if value is None:
        return UNSTATED if name == "exercise" else Knock.OUT.value
    if isinstance(value, str):
        return choice_of(name, value).value
    if isinstance(value, Coded):
        return np.array(value.values, dtype=np.int8)[value.index]
    words = np.asarray(value, dtype=str)
    codes = np.full(words.shape, UNSTATED, dtype=np.int8)
    while (left := codes == UNSTATED).any():
        word = words.flat[left.argmax()]
        codes[words == word] = choice_of(name, word)
    return codes


def _coded(name: str, value: Any) -> Coded:
    """The distinct schedules or dates of an argument, and each contract's place among them."""
    if isinstance(value, Coded):
        return value
    if name == "date":
        cells = np.asarray(value)
        parsed: list[Any] = [require_date(name, cell) for cell in cells.flat]
        shape = cells.shape
    elif is_one_schedule(name, value):
        parsed, shape = [parse_term(name, value)], ()
    else:
        parsed = [parse_term(name, item) for item in value]
        shape = (len(parsed),)
    return Coded.of(parsed, shape)


def common_shape(values: dict[str, Any]) -> tuple[int, ...]:
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    try:
        return np.broadcast(0.0, *arrays.values()).shape
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InputError(f"these shapes do not broadcast together: {shapes}") from None


def _filled(value: Any, shape: tuple[int, ...], dtype: Any) -> AnyArray:
    """Zeros that are never written take no memory, and most books have several such columns."""
    column = np.zeros(shape, dtype=dtype)
    if value.any() if isinstance(value, np.ndarray) else value:
        column[...] = value
    return column if len(shape) == 1 else column.reshape(-1)


def _settle_styles(
    columns: dict[str, Any], listed: dict[str, Coded], places: dict[str, Any], shared_rebate: bool
) -> None:
    """Exercise dates make a Bermudan, and a term shared by all rows goes to those it suits.

    A shared term that suits no row stays on all of them, and is then reported as a fault.
    """
    exercise, dated = columns["exercise"], columns["dates"] > 0
    if "exercise_times" in listed:
        given = np.array([times is not None for times in listed["exercise_times"].values])
        dated |= given[places["exercise_times"]]
    unstated = exercise == UNSTATED
    exercise[unstated] = Exercise.EUROPEAN
    exercise[unstated & dated] = Exercise.BERMUDAN
    if not listed and not columns["rebate"].any():
        return
    barred = (columns["lower"] > 0) | (columns["upper"] < math.inf)
    if shared_rebate and barred.any():
        columns["rebate"][~barred] = 0.0
    suits = {"monitoring_times": barred, "exercise_times": exercise == Exercise.BERMUDAN}
    for name, rows in suits.items():
        if name in listed and listed[name].index.ndim == 0 and rows.any():
            listed[name] = Coded([*listed[name].values, None], listed[name].index)
            places[name][~rows] = 1


def _schedules(
    listed: dict[str, Coded], places: dict[str, Any], count: int
) -> tuple[tuple[Schedule, ...], Indices, dict[int, str]]:
    """The distinct schedules, each row's place among them, and the rows whose schedule is wrong."""
    if not listed.keys() - {"date"}:
        return (NO_SCHEDULE,), np.zeros(count, dtype=np.intp), {}
    combinations, schedule = distinct_columns(np.array(list(places.values())))
    resolved: dict[tuple[str, int, dt.date | None], Any] = {}
    schedules, complaints = [], {}
    for number, combination in enumerate(combinations.T.tolist()):
        chosen = dict(zip(listed, combination, strict=True))
        today = listed["date"].values[chosen.pop("date")] if "date" in listed else None
        try:
            for name, place in chosen.items():
                if (name, place, today) not in resolved:
                    term = resolve_term(name, listed[name].values[place], today)
                    resolved[name, place, today] = term
            schedules.append(Schedule(**{n: resolved[n, p, today] for n, p in chosen.items()}))
        except InputError as error:
            complaints[number] = str(error)
            schedules.append(NO_SCHEDULE)
    wrong = np.flatnonzero(np.isin(schedule, list(complaints))).tolist()
    return tuple(schedules), schedule, {row: complaints[schedule[row]] for row in wrong}
