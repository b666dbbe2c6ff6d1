"""The arguments that describe contracts, and the one place that turns them into `Contracts`."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import AnyArray, Mask
from heston_rb.base.errors import InputError
from heston_rb.finance.choices import DELTA_ONE, Choice, Exercise, Knock, OptionType
from heston_rb.finance.coded import Coded
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.curves import Curve
from heston_rb.finance.dates import as_years
from heston_rb.finance.faults import NUMBER_TERMS
from heston_rb.finance.labels import BARE_TYPES, Labels, shared_labels
from heston_rb.finance.levels import LEVEL_TERMS, as_levels, scaled
from heston_rb.finance.limits import as_numbers
from heston_rb.finance.path_terms import PATH_TERMS
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.schedules import SCHEDULE_TERMS, TIME_TERMS, Schedule, is_one_schedule
from heston_rb.finance.term_schedules import LISTED_TERMS, Listed, coded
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
    average: Any = None
    fixing_times: Any = None
    past_average: Any = None
    start_time: Any = None
    observation_times: Any = None
    autocall_level: Any = None
    coupon: Any = None
    coupon_level: Any = None
    memory: Any = None
    knocked_in: Any = None
    missed_coupons: Any = None
    date: Any = None


TERM_NAMES = tuple(field.name for field in fields(Terms))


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
            if not (name in (*SCHEDULE_TERMS, *TIME_TERMS) and is_one_schedule(name, value))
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
    if type(terms.type) is str and choice_of("type", terms.type) in DELTA_ONE:
        terms.strike = terms.maturity = terms.rate = 0.0
    if terms.maturity is None and terms.observation_times is not None:
        terms.maturity = math.nan
    if missing := [name for name in _REQUIRED if getattr(terms, name) is None]:
        raise InputError(f"{' and '.join(missing)} {'is' if len(missing) == 1 else 'are'} missing")

    shares: dict[str, Mask] = {}
    values = {name: _numbers(name, terms, shares) for name in NUMBER_TERMS}
    values |= {name: _codes(name, getattr(terms, name)) for name in CHOICES}
    others = {
        name: coded(name, value)
        for name in LISTED_TERMS
        if (value := getattr(terms, name)) is not None
    }
    shape = common_shape(values | {name: column.index for name, column in others.items()})
    columns = {
        name: _filled(value, shape, np.int8 if name in CHOICES else float)
        for name, value in values.items()
    }
    listed = Listed(others, shape, columns)
    if not others.keys().isdisjoint(PATH_TERMS):
        listed.confine_paths()
    for name, is_share in shares.items():
        _settle_shares(name, columns, listed, np.broadcast_to(is_share, shape).ravel())
    _settle_styles(columns, listed, shared_rebate=np.ndim(values["rebate"]) == 0)
    schedules, schedule, faults = listed.schedules()
    contracts = Contracts(**columns, schedule=schedule, schedules=schedules)
    if (delta_one := contracts.is_delta_one).any():
        contracts = _without_option_terms(contracts, delta_one)
        faults = {row: fault for row, fault in faults.items() if not delta_one[row]}
    return Built(contracts.with_zero_rates(), shape, faults)


_REQUIRED = ("type", "spot", "strike", "maturity", "rate")


def _without_option_terms(c: Contracts, rows: Mask) -> Contracts:
    """Make these rows stocks or futures. Of the options' terms, a stock keeps the cash it pays."""
    plain: dict[str, Any] = {**ABSENT, "strike": c.spot, "maturity": 0.0, "rate": 0.0}
    plain |= {"exercise": Exercise.EUROPEAN, "knock": Knock.OUT}
    if c.scheduled:
        is_future = c.type == OptionType.FUTURE
        c = c.rescheduled(rows & ~is_future, lambda s: Schedule(cash_dividends=s.cash_dividends))
        c = c.rescheduled(is_future, lambda _: Schedule())
    return c.changed(**{n: np.where(rows, value, getattr(c, n)) for n, value in plain.items()})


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


def _numbers(name: str, terms: Terms, shares: dict[str, Mask]) -> Any:
    """`shares` gains the entries of a level that are written as in "60%"."""
    value = getattr(terms, name)
    if value is None:
        return ABSENT[name]
    if type(value) is float:
        return value
    if name in LEVEL_TERMS and _has_text(value):
        numbers, shares[name] = as_levels(name, value)
        return numbers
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


def _has_text(value: Any) -> bool:
    try:
        cells = np.asarray(value)
    except ValueError:
        return False
    return cells.dtype.kind in "UO" and any(str(cell).endswith("%") for cell in cells.flat)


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


def _settle_shares(name: str, columns: dict[str, Any], listed: Listed, is_share: Mask) -> None:
    """A level is a share of the spot, or on a note of the strike. A forward start's stays one."""
    if name == "strike":
        whole = np.where(listed.gives("start_time"), 1.0, columns["spot"])
    else:
        whole = np.where(listed.is_note, columns["strike"], columns["spot"])
    columns[name][is_share] = scaled(whole[is_share], columns[name][is_share])


def _settle_styles(columns: dict[str, Any], listed: Listed, shared_rebate: bool) -> None:
    """Exercise dates make a Bermudan, and a note's barrier and maturity follow from its kind."""
    exercise, dated = columns["exercise"], (columns["dates"] > 0) | listed.gives("exercise_times")
    unstated = exercise == UNSTATED
    exercise[unstated] = Exercise.EUROPEAN
    exercise[unstated & dated] = Exercise.BERMUDAN
    barred = (columns["lower"] > 0) | (columns["upper"] < math.inf)
    if shared_rebate and (barred & ~listed.is_note).any() and columns["rebate"].any():
        columns["rebate"][~barred | listed.is_note] = 0.0
    listed.confine_styles(barred)
    if (is_note := listed.is_note).any():
        columns["knock"][is_note] = np.where(barred[is_note], Knock.IN, Knock.OUT)
        undated = is_note & np.isnan(columns["maturity"])
        columns["maturity"][undated] = listed.last_observations()[undated]
