"""The terms of a contract that are lists over time: dividends, curves and dates."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.finance.averages import Average
from heston_rb.finance.curves import Curve, ZeroRates, require_increasing
from heston_rb.finance.dates import Time, as_time
from heston_rb.finance.labels import require_unmasked
from heston_rb.finance.notes import Note

CURVE_TERMS = ("rate_curve", "dividend_curve")
_PAIR_TERMS = ("cash_dividends", *CURVE_TERMS)
# Each of these is a field of `Schedule`.
SCHEDULE_TERMS = (*_PAIR_TERMS, "monitoring_times", "exercise_times")
TIME_TERMS = ("monitoring_times", "exercise_times", "fixing_times", "observation_times")
# Times closer than this, in years (half a minute), are one moment written with other digits.
SAME_TIME = 1e-6
# A term as parsed: a curve, times, (time, amount) pairs, or None where it is not given.
Parsed = Curve | tuple[Time, ...] | tuple[tuple[Time, float], ...] | None

_ENTRY_SEPARATOR = re.compile(r"[\s;|,]+")


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Times are years from today. Past events are left out, and those after maturity are not.

    `monitoring_times` is None for barriers that count at all times, and `exercise_times` is None
    unless it gives a Bermudan's dates. A forward start fixes its strike at `start_time`. For
    an option `on_future`, the yield moves with the interest rate.
    """

    cash_dividends: tuple[tuple[float, float], ...] = ()
    rate_curve: ZeroRates | None = None
    dividend_curve: ZeroRates | None = None
    monitoring_times: tuple[float, ...] | None = None
    exercise_times: tuple[float, ...] | None = None
    average: Average | None = None
    start_time: float | None = None
    note: Note | None = None
    on_future: bool = False

    @cached_property
    def terms(self) -> list[str]:
        """The names of the fields that are given."""
        return [f.name for f in fields(self) if getattr(self, f.name) != f.default]

    def knocked_in(self) -> "Schedule":
        """That of a note, once its barrier is hit."""
        note = self.note and replace(self.note, knocked_in=True)
        return replace(self, note=note, monitoring_times=None)

    @property
    def first_dividend(self) -> float:
        return self.cash_dividends[0][0] if self.cash_dividends else math.inf

    @property
    def first_fixing(self) -> float:
        """The first time at which an Asian, a forward start or a note takes the spot."""
        dated = self.average or self.note
        return self.start_time or (dated.times[0] if dated and dated.times else math.inf)

    @property
    def first_rough_time(self) -> float:
        lists = (self.monitoring_times, self.exercise_times, self.note and self.note.times)
        return min((times[0] for times in lists if times), default=math.inf)


NO_SCHEDULE = Schedule()


def _plain_number(value: Any) -> float:
    if isinstance(value, str) and value.endswith("%"):
        return float(value[:-1]) / 100
    return float(value)


def split_entries(text: str) -> list[str]:
    """The entries of text such as "0.2:0.8 0.7:0.8"."""
    tight = re.sub(r"\s*:\s*", ":", text.strip())
    return [entry for entry in _ENTRY_SEPARATOR.split(tight) if entry]


def entries_as_text(entries: Iterable[Any]) -> str:
    """Times, or pairs of a time and a number, as `parse_term` reads them: "0.25:1.5 0.75:1.5"."""
    parts = (entry if isinstance(entry, tuple) else (entry,) for entry in entries)
    return " ".join(":".join(map(str, entry)) for entry in parts)


def parse_term(
    name: str,
    value: Any,
    read_time: Callable[[str, Any], Time] = as_time,
    read_number: Callable[[Any], float] = _plain_number,
) -> Parsed:
    """One contract's schedule, from text, a mapping, a sequence of times or pairs, or a Curve."""
    require_unmasked(name, value)
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, Curve) and name in CURVE_TERMS:
        return value
    if isinstance(value, str):
        entries: list[Any] = split_entries(value)
    elif name in _PAIR_TERMS and hasattr(value, "items"):
        entries = list(value.items())
    else:
        entries = list(value) if np.iterable(value) else [value]
    if not entries:
        return None
    if name not in _PAIR_TERMS:
        return tuple(read_time(name, entry) for entry in entries)
    pairs = [_parse_pair(name, entry, read_time, read_number) for entry in entries]
    if name not in CURVE_TERMS:
        return tuple(pairs)
    try:
        return Curve(*zip(*pairs, strict=True))
    except InputError as error:
        raise InputError(f"{name} is invalid: {error}") from None


def _parse_pair(
    name: str,
    entry: Any,
    read_time: Callable[[str, Any], Time],
    read_number: Callable[[Any], float],
) -> tuple[Time, float]:
    try:
        time, amount = entry.split(":") if isinstance(entry, str) else entry
        if name == "cash_dividends" and "%" in str(amount):
            raise ValueError("a share of the spot is no cash")
        number = read_number(amount)
    except (TypeError, ValueError, OverflowError):
        example = (
            "time:rate, as in 0.5:0.04" if name in CURVE_TERMS else "time:amount, as in 0.2:0.8"
        )
        raise InputError(f"{name} has the entry {entry!r:.60}: each must be {example}") from None
    return read_time(name, time), number


def resolve_term(name: str, parsed: Any, today: dt.date | None) -> Any:
    """The field `name` of a `Schedule`, as seen from `today`."""
    if parsed is None:
        return getattr(NO_SCHEDULE, name)
    if name in CURVE_TERMS:
        return ZeroRates.of(name, parsed, today)
    if name in TIME_TERMS:
        return tuple(time for time in require_increasing(name, parsed, today) if time > 0)
    times, amounts = zip(*parsed, strict=True)
    for amount in amounts:
        if not 0 <= amount < math.inf:
            raise InputError(f"{name} has the amount {amount:g}: it must be finite and at least 0")
    pairs = zip(require_increasing(name, times, today), amounts, strict=True)
    return tuple((time, amount) for time, amount in pairs if time > 0 and amount > 0)


def has_dates(parsed: Parsed | Time) -> bool:
    """Whether a parsed term or a time needs the valuation date."""
    if isinstance(parsed, Curve):
        return has_dates(parsed.times)
    return any(map(has_dates, parsed)) if isinstance(parsed, tuple) else isinstance(parsed, dt.date)


def is_one_schedule(name: str, value: Any) -> bool:
    """Whether `value` is one schedule for all contracts, and not a list with one for each."""
    if isinstance(value, str | Mapping | Curve) or not np.iterable(value):
        return True
    items = list(value)
    if name in TIME_TERMS:
        return all(map(_is_one_time, items))
    if hasattr(value, "items"):
        # A pandas Series: amounts by date, or a column of cells.
        return getattr(value, "dtype", np.dtype(object)).kind in "fi"
    return all(_is_pair(item) for item in items)


def _is_one_time(item: Any) -> bool:
    if isinstance(item, str):
        return len(split_entries(item)) == 1
    return item is not None and not np.iterable(item) and item == item


def _is_pair(item: Any) -> bool:
    is_sequence = isinstance(item, tuple | list | np.ndarray)
    return is_sequence and len(item) == 2 and all(map(_is_one_time, item))
