"""Shocks as people write them. One that could be a fraction or a percentage is refused."""

import re

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import InputError
from heston_rb.files import cells
from heston_rb.files.columns import Cell
from heston_rb.files.options import ReadOptions
from heston_rb.files.shock_headers import is_logarithmic, unit_of
from heston_rb.files.tables import DIVISORS, Table
from heston_rb.finance.dates import DAYS_PER_YEAR, YEARS_PER, tenor
from heston_rb.finance.scenarios import ALLOWED_SHOCKS, MOVES

# From this size on, a number without a unit could be a percentage.
_COULD_BE_PERCENT = {"spot": 1.0, "vol": 0.5, "rate": 0.1, "dividend": 0.1}
# If most shocks are larger than this, they may be small percentages, or levels.
_UNUSUAL = {"spot": 0.35, "vol": 0.15, "rate": 0.025, "dividend": 0.025}
_POINTS = re.compile(r"\s*(vol )?(points?|pts?|pp)$", re.IGNORECASE)
_MOST_STEPS = 10_001


def read_shock(table: Table, place: int, name: str, warnings: list[str]) -> Array:
    """NaN for an empty cell."""
    column, header = table.columns[place], table.headers[place]
    where, unit = f"{table.name}: {header.text!r:.60}", unit_of(header)

    def read(cell: Cell) -> float:
        value = (
            _days(cell, table.mark, unit)
            if name == "days"
            else cells.number(_in_percent(cell, name), table.mark)
        )
        return np.nan if value is None else value

    values = column.map(read, float)
    has_unit = column.where(lambda cell: cells.has_unit(_in_percent(cell, name)))
    is_wrong = ~np.isfinite(values) | (has_unit & (name == "days"))
    for row in np.flatnonzero(is_wrong & ~column.where(is_empty)).tolist():
        wanted = ALLOWED_SHOCKS[name].wording
        raise InputError(
            f"{where}, row {row + 1}: {str(column[row])!r:.60} must be a number, {wanted}"
        )
    if unit in DIVISORS and name != "days":
        values[~has_unit] /= DIVISORS[unit]
        has_unit[:] = True
    elif unit and name != "days":
        raise InputError(f"{where} is in {unit}, which {name} cannot be")
    if name in MOVES:
        values = as_fractions(where, name, values, has_unit, table.options, warnings)
    return np.asarray(np.expm1(values) if name == "spot" and is_logarithmic(header) else values)


def is_empty(cell: Cell) -> bool:
    return cells.is_blank(cell) or str(cell).strip().lower() == "nan"


def _in_percent(cell: Cell, name: str) -> Cell:
    """Points of a vol or a rate are per cent. Those of a spot are not."""
    return _POINTS.sub("%", cell) if type(cell) is str and name in MOVES[1:] else cell


def _days(cell: Cell, mark: str, unit: str | None) -> float | None:
    if (count := cells.number(cell, mark)) is not None:
        return round(count * YEARS_PER.get(unit or "", YEARS_PER["days"]) * DAYS_PER_YEAR, 9)
    years = tenor(str(cell).lstrip("+"))
    return None if years is None else round(years * DAYS_PER_YEAR, 9)


def as_fractions(
    where: str, name: str, values: Array, has_unit: Mask, options: ReadOptions, warnings: list[str]
) -> Array:
    """Those that have a unit are fractions already."""
    is_bare, size = ~has_unit & (np.abs(values) > 0), np.abs(values)
    if options.shock_unit:
        return np.where(is_bare & (options.shock_unit == "percent"), values / 100, values)
    is_mixed = (has_unit & (size > 0)).any()
    for place in np.flatnonzero(is_bare & (is_mixed | (size >= _COULD_BE_PERCENT[name]))):
        raise InputError(
            f"{where} has {values[place]:g}, which could be a fraction or a percentage: write its "
            "unit, as in 5%, or set --shock-unit. A shock is a move, and not a level"
        )
    moved = values[size > 0]
    looks_like_levels = len(moved) > 2 and (moved > 0).all()
    if (
        len(moved)
        and (is_bare.any() or looks_like_levels)
        and np.median(np.abs(moved)) > _UNUSUAL[name]
    ):
        warnings.append(
            f"{where} was read as moves of about {np.median(np.abs(moved)):.1%}: if they are "
            "percentages set --shock-unit percent, and if they are levels give their changes"
        )
    return values


def parse_steps(name: str, text: str, options: ReadOptions, warnings: list[str]) -> Array:
    """A side of a ladder: FIRST:LAST:COUNT, or a list. The result is in order."""
    flag, is_range = f"--{name}-shocks", ":" in text
    entries = text.split(":") if is_range else re.split(r"[\s;,]+", text.strip())
    count = entries.pop().strip() if is_range else "2"
    numbers = [cells.number(entry, ".") for entry in entries]
    is_count = count.isdecimal() and 2 <= int(count) <= _MOST_STEPS
    if (
        None in numbers
        or not np.isfinite(np.array(numbers, float)).all()
        or not is_count
        or (is_range and len(entries) != 2)
    ):
        raise InputError(
            f"{flag} {text!r:.60} is invalid: it must be FIRST:LAST:COUNT with a count from 2 to "
            f"{_MOST_STEPS}, as in -20%:20%:9, or a list, as in -5%,0,5%"
        )
    has_unit = np.array(list(map(cells.has_unit, entries)))
    values = as_fractions(flag, name, np.array(numbers, float), has_unit, options, warnings)
    for value in values[ALLOWED_SHOCKS[name].excludes(values)]:
        raise InputError(f"{flag}: {ALLOWED_SHOCKS[name].complaint(name, value)}")
    # Rounding makes the middle of a range exactly 0.
    steps = np.linspace(values[0], values[1], int(count)) if is_range else values
    return np.unique(steps.round(12)) + 0.0
