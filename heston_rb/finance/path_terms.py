"""A user's terms of Asians, forward starts and autocallables: one value, and one contract's set."""

import datetime as dt
import math
from collections.abc import Mapping
from typing import Any, NoReturn

from heston_rb.base.errors import InputError
from heston_rb.base.text import listed
from heston_rb.finance.averages import Average
from heston_rb.finance.choices import Mean
from heston_rb.finance.curves import require_increasing
from heston_rb.finance.dates import as_time, years_until
from heston_rb.finance.labels import is_missing
from heston_rb.finance.levels import Share, as_level
from heston_rb.finance.limits import require_allowed
from heston_rb.finance.notes import Note
from heston_rb.finance.schedules import SAME_TIME

AVERAGE_TERMS = ("average", "fixing_times", "past_average")
NOTE_LEVELS = ("autocall_level", "coupon_level")
NOTE_ANSWERS = ("memory", "knocked_in")
NOTE_TERMS = ("observation_times", *NOTE_LEVELS, "coupon", *NOTE_ANSWERS, "missed_coupons")
PATH_TERMS = (*AVERAGE_TERMS, "start_time", *NOTE_TERMS)
# The others are lists of times.
SINGLE_PATH_TERMS = tuple(name for name in PATH_TERMS if not name.endswith("_times"))

_MEANS = {"arithmetic": Mean.ARITHMETIC, "geometric": Mean.GEOMETRIC}
_MEANS |= {"arith": Mean.ARITHMETIC, "geo": Mean.GEOMETRIC, "geom": Mean.GEOMETRIC}
_YES, _NO = ("true", "yes", "y", "t", "1", "1.0", "x"), ("false", "no", "n", "f", "0", "0.0")
_ANSWERS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)


def answer_of(cell: object) -> bool | None:
    return _ANSWERS.get(str(cell).strip().lower())


def parse_value(name: str, value: Any) -> Any:
    """One contract's value of one of `SINGLE_PATH_TERMS`. None where it is not given."""
    if is_missing(value) or (name == "average" and str(value).strip().lower() == "none"):
        return None
    if name == "start_time":
        return as_time(name, value)
    if name == "average":
        mean = value if isinstance(value, Mean) else _MEANS.get(str(value).strip().lower())
        return mean or _refuse(name, value, "arithmetic or geometric")
    if name in NOTE_ANSWERS:
        answer = answer_of(value)
        return _refuse(name, value, "true or false") if answer is None else answer
    number = as_level(name, value)
    if isinstance(number, Share) and name not in (*NOTE_LEVELS, "coupon"):
        _refuse(name, number, "an amount, not a percentage")
    return float(number) if name == "coupon" else number


def _refuse(name: str, value: object, wanted: str) -> NoReturn:
    raise InputError(f"{name} = {str(value)!r:.60} is invalid: it must be {wanted}")


def resolve_paths(given: Mapping[str, Any], today: dt.date | None) -> dict[str, Any]:
    """The fields of a `Schedule`, from parsed terms whose levels are prices.

    The `monitoring_times` of a note count here too, as its knock-in may have begun.
    """
    fields: dict[str, Any] = {}
    if any(given.get(name) is not None for name in AVERAGE_TERMS):
        fields["average"] = _average(given, today)
    if (start := given.get("start_time")) is not None:
        fields["start_time"] = _start_time(start, today)
    if stated := [name for name in NOTE_TERMS if given.get(name)] or given["is_note"]:
        if not given["is_note"]:
            raise InputError(f"{stated[0]} needs type = autocallable")
        fields |= _note_fields(given, today)
    return fields


def snapped(years: float) -> float:
    """Rounding must not decide whether a time is today."""
    return 0.0 if abs(years) <= SAME_TIME else years


def _years(name: str, given: Mapping[str, Any], today: dt.date | None) -> list[float]:
    return list(map(snapped, require_increasing(name, given.get(name) or (), today)))


def _number(given: Mapping[str, Any], name: str) -> float:
    require_allowed(name, number := float(given[name]))
    return number


def _average(given: Mapping[str, Any], today: dt.date | None) -> Average:
    if given.get("fixing_times") is None:
        stated = "average" if given.get("average") is not None else "past_average"
        raise InputError(f"{stated} needs fixing_times")
    if given.get("average") is None:
        raise InputError("fixing_times needs average = arithmetic or geometric")
    times = _years("fixing_times", given, today)
    ahead = tuple(time for time in times if time > 0)
    past, has_mean = len(times) - len(ahead), given.get("past_average") is not None
    if past and not has_mean:
        raise InputError(
            f"past_average is missing: {past} of the fixing_times are at or before today"
        )
    if has_mean and not past:
        raise InputError(
            "past_average needs fixings at or before today: list those in fixing_times too, "
            "since their number is their weight"
        )
    past_mean = _number(given, "past_average") if past else 1.0
    return Average(mean=given["average"], times=ahead, past=past, past_mean=past_mean)


def _start_time(start: Any, today: dt.date | None) -> float:
    years = snapped(years_until("start_time", start, today))
    if years < 0:
        raise InputError(
            f"start_time = {start} has passed: leave it empty, and give the strike that was fixed"
        )
    if not math.isfinite(years):
        raise InputError(f"start_time = {start} is invalid: it must be finite")
    return years


def _note_fields(given: Mapping[str, Any], today: dt.date | None) -> dict[str, Any]:
    needed = ["observation_times", "autocall_level", "coupon"]
    needed += ["coupon_level"] * (given.get("coupon") != 0)
    if missing := [name for name in needed if given.get(name) is None]:
        raise InputError(f"an autocallable needs {listed(missing)}")
    times = _years("observation_times", given, today)
    watched = _years("monitoring_times", given, today)
    ahead, is_expiring = tuple(time for time in times if time > 0), times[-1] == 0
    passed = len(times) - len(ahead) - is_expiring
    fields: dict[str, Any] = {}
    has_begun = watched[0] <= 0 if watched else passed > 0
    if is_expiring and 0 in watched:
        # That date counts at today's spot, as the last observation does.
        fields["monitoring_times"], has_begun = None, watched[0] < 0
    if has_begun and given["has_barrier"] and given.get("knocked_in") is None:
        raise InputError("knocked_in is missing: the note's monitoring has begun")
    note = Note(
        times=ahead,
        autocall_level=_number(given, "autocall_level"),
        coupon=_number(given, "coupon"),
        coupon_level=_number(given, "coupon_level") if given["coupon"] else 0.0,
        memory=bool(given.get("memory")),
        knocked_in=bool(given.get("knocked_in")),
        missed_coupons=_missed_coupons(given, passed),
        due=int(is_expiring),
    )
    return {**fields, "note": note}


def _missed_coupons(given: Mapping[str, Any], passed: int) -> int:
    """Those that can still be paid. Without memory they are gone."""
    if given.get("missed_coupons") is None:
        if passed and given.get("memory") and given["coupon"]:
            raise InputError("missed_coupons is missing: the note's observations have begun")
        return 0
    missed = _number(given, "missed_coupons")
    if missed % 1:
        raise InputError(f"missed_coupons = {missed:g} is invalid: it must be a whole number")
    if missed and given.get("memory") is None:
        raise InputError("missed_coupons needs memory = true or false")
    if missed > passed > 0:
        raise InputError(
            f"missed_coupons = {missed:g} is invalid: only {passed} of the observations have passed"
        )
    return int(missed) if given.get("memory") else 0
