"""Terms that are given once for a whole book: as flags, or as arguments in Python."""

import datetime as dt
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.files.books.remarks import Remarks
from heston_rb.files.books.styles import flag_description
from heston_rb.files.descriptions import asset_class
from heston_rb.files.options import ReadOptions
from heston_rb.files.points import UndatedCurve, read_schedule
from heston_rb.files.times import TimeReader
from heston_rb.finance.curves import Curve
from heston_rb.finance.dates import as_time, require_date
from heston_rb.finance.labels import require_unmasked
from heston_rb.finance.levels import LEVEL_TERMS, Share, as_level
from heston_rb.finance.limits import ALLOWED, as_numbers, require_allowed
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.path_terms import SINGLE_PATH_TERMS, parse_value
from heston_rb.finance.schedules import SCHEDULE_TERMS, TIME_TERMS, parse_term
from heston_rb.finance.terms import CHOICES, TERM_NAMES

FLAG_NAMES = (*TERM_NAMES, *HESTON_NAMES, "underlying", "quantity", "multiplier")


def parse_flags(given: Mapping[str, Any], options: ReadOptions) -> dict[str, Any]:
    """Checked numbers, words, dates and parsed schedules. None stands for a term not given."""
    flags = {}
    for name, value in given.items():
        if name not in FLAG_NAMES:
            raise TypeError(f"unexpected keyword argument {name!r}")
        require_unmasked(name, value)
        if isinstance(value, Curve) and name in ("rate", "dividend"):
            name = f"{name}_curve"
        if value is not None and (parsed := _parse(name, value, options)) is not None:
            flags[name] = parsed
    return flags


def with_dated_curves(
    flags: Mapping[str, Any], days: Collection[dt.date | None], remarks: Remarks
) -> dict[str, Any]:
    """The flags, with the curve of the one valuation date in place of a file that needs it."""
    dated = dict(flags)
    for name, value in flags.items():
        if isinstance(value, UndatedCurve):
            if len(days) > 1:
                raise InputError(f"{value.name} gives one day's curve, but the rows have several")
            dated[name] = value.on(next(iter(days)), remarks.notes, remarks.warnings)
    return dated


def _parse(name: str, value: Any, options: ReadOptions) -> Any:
    if name == "underlying":
        return str(value).strip()
    if name == "type" and asset_class(value) in ("stock", "future"):
        return asset_class(value)
    if name in CHOICES:
        flag_description(name, str(value))
        return str(value)
    if name in TIME_TERMS:
        return TimeReader(name, ".", [value], options).schedule(name, value)
    if name in SCHEDULE_TERMS:
        is_text = isinstance(value, str | os.PathLike)
        return read_schedule(name, str(value), options) if is_text else parse_term(name, value)
    if name == "date":
        return require_date(name, TimeReader(name, ".", [value], options).date(value) or value)
    if name in SINGLE_PATH_TERMS:
        return _path_value(name, value)
    if name in LEVEL_TERMS and isinstance(value, str):
        value = as_level(name, value)
    if isinstance(value, Share):
        return value
    if name == "maturity" and not isinstance(value := as_time(name, value), float):
        return value
    if as_numbers(name, value).ndim:
        raise InputError(f"{name} must be one value: a column gives one for each row")
    require_allowed(name, value)
    return float(value)


def _path_value(name: str, value: Any) -> Any:
    if np.ndim(value):
        raise InputError(f"{name} must be one value: a column gives one for each row")
    parsed = parse_value(name, value)
    if name in ALLOWED and parsed is not None:
        require_allowed(name, float(parsed))
    return parsed
