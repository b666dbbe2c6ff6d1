"""Reads option quotes in the layouts that users download or keep."""

import datetime as dt
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.files import cells, layouts
from heston_rb.files.layouts import Listing
from heston_rb.files.sources import Cell, read_sheet
from heston_rb.files.tables import ReadOptions
from heston_rb.finance.contracts import CALL, PUT, choice_code
from heston_rb.finance.parameters import require_allowed

QUOTES_LIMIT = 50 * 10**6
_DAYS_PER_YEAR = 365.0


@dataclass(frozen=True, kw_only=True)
class Market:
    """What the user says about the market. It overrides the file."""

    spot: float | None = None
    date: dt.date | str | None = None
    rate: float | None = None
    dividend: float | None = None


@dataclass(frozen=True, kw_only=True)
class Quotes:
    """One entry per quote, NaN where the file has nothing. `type` is PUT, CALL or NaN."""

    type: Array
    strike: Array
    maturity: Array
    bid: Array
    ask: Array
    price: Array
    vol: Array
    spot: Array
    rate: Array
    dividend: Array
    forward: Array
    notes: list[str] = field(default_factory=list)


def read_quotes(source: Any, market: Market, options: ReadOptions) -> Quotes:
    for name in ("spot", "rate", "dividend"):
        if getattr(market, name) is not None:
            require_allowed(name, getattr(market, name))
    sheet = read_sheet(source, QUOTES_LIMIT, options.encoding)
    listing = layouts.find_listing(sheet, market.spot, options)
    notes, name = sheet.notes, sheet.name
    if not listing.count:
        raise InputError(f"{name} has a header but no rows")
    # A row without a strike or maturity, such as a total, says nothing about the market.
    no_quote = np.array([cells.is_blank(cell) for cell in listing.texts["maturity"]])
    no_quote |= np.isnan(listing.numbers["strike"])

    def numbers(key: str) -> Array:
        if (given := getattr(market, key, None)) is not None:
            return np.full(listing.count, float(given))
        found = listing.numbers.get(key, np.full(listing.count, np.nan))
        return np.where(np.isinf(found) | no_quote, np.nan, found)

    values = {key: numbers(key) for key in layouts.NUMERIC}
    for key in ("spot", "rate", "dividend"):
        # Spreadsheets often state a constant once, at the top of its column.
        stated = np.unique(values[key][~np.isnan(values[key])])
        values[key] = np.full(listing.count, stated[0]) if len(stated) == 1 else values[key]
    if np.isnan(values["spot"]).all() and np.isnan(values["forward"]).all():
        raise InputError(f"{name} has no spot: set --spot")
    if np.isnan(values["rate"]).all():
        raise InputError(f"{name} has no interest rate: set --rate (0.04 is 4%)")
    for key in ("rate", "dividend"):
        if (large := np.abs(values[key]) > 0.5).any() and getattr(market, key) is None:
            raise InputError(
                f"{name}: {key} = {values[key][large][0]:g} looks like a percentage; "
                f"write it with a percent sign, or set --{key}"
            )
    if np.isnan([values[key] for key in ("bid", "ask", "price")]).all() or listing.prefers_vols:
        values["vol"] = _fractions(values["vol"], listing, options, notes)
        values["price"] = np.full(listing.count, np.nan)
    else:
        values["vol"] = np.full(listing.count, np.nan)
    kinds = {cell: _kind(cell) for cell in set(listing.texts.get("type", [""]))}
    types = np.array([kinds[cell] for cell in listing.texts.get("type", [""] * listing.count)])
    if np.isnan(types).all() and np.isnan(values["vol"]).all():
        raise InputError(
            f"{name} does not say which prices are calls and which puts: set --column type=HEADER"
        )
    maturity = _maturities(listing, market, options, notes)
    return Quotes(type=types, maturity=maturity, notes=notes, **values)


def _kind(cell: Cell) -> float:
    try:
        code = choice_code("type", cell)
    except InputError:
        return np.nan
    return code if code in (PUT, CALL) else np.nan


def _fractions(vols: Array, listing: Listing, options: ReadOptions, notes: list[str]) -> Array:
    if listing.vols_marked or not (vols > 0).any():
        return vols
    typical, unit = float(np.median(vols[vols > 0])), options.vol_unit
    if unit is None and 1.5 < typical < 5:
        raise InputError(
            f"{listing.name}: vols around {typical:.3g} could be fractions or percentages; "
            "set --vol-unit fraction or --vol-unit percent"
        )
    if unit is None and typical >= 5:
        notes.append(f"vols around {typical:.3g} were read as percentages: set --vol-unit if not")
        unit = "percent"
    return vols / 100 if unit == "percent" else vols


def _maturities(listing: Listing, market: Market, options: ReadOptions, notes: list[str]) -> Array:
    """Years, by Actual/365, from dates, tenors or numbers."""
    column, name = listing.texts["maturity"], listing.name
    distinct = set(column)
    stamps = listing.texts.get("date", []) if market.date is None else [market.date] * listing.count
    trades = listing.texts.get("traded", [])
    years = {cell: cells.tenor(cell) for cell in distinct}
    plain = {cell: cells.number(cell, listing.mark) for cell in distinct if years[cell] is None}
    counts = {
        cell: value for cell, value in plain.items() if value is not None and abs(value) < 25000
    }
    unit = options.maturity_unit or listing.maturity_unit
    if counts and unit is None:
        longest, whole = (
            max(counts.values()),
            all(value == round(value) for value in counts.values()),
        )
        if whole == (longest <= 30):
            raise InputError(
                f"{name}: maturities up to {longest:g} could be days or years; "
                "set --maturity-unit days or --maturity-unit years"
            )
        unit = "days" if whole else "years"
    years.update(
        {c: value / (_DAYS_PER_YEAR if unit == "days" else 1.0) for c, value in counts.items()}
    )
    dated = [cell for cell in distinct if years[cell] is None and not cells.is_blank(cell)]

    def order() -> bool:
        if options.date_order or listing.month_first:
            return options.date_order == "dmy"
        return cells.day_first([*dated, *set(stamps), *set(trades)], name)

    expiries = {
        cell: day for cell in dated if (day := cells.date(cell, False) or cells.date(cell, True))
    }
    if expiries:
        day_first = order()
        today = _quote_date(name, stamps, trades, day_first, notes, given=market.date is not None)
        for cell in expiries:
            years[cell] = (
                (cells.date(cell, day_first) or expiries[cell]) - today
            ).days / _DAYS_PER_YEAR
    elif len({str(stamp)[:10] for stamp in set(stamps) if _looks_dated(stamp)}) > 1:
        raise InputError(f"{name} holds quotes of several dates: keep one date per file")
    return np.array([years[cell] for cell in column], dtype=float)


def _looks_dated(cell: Cell) -> bool:
    return bool(re.match(r"\d{4}-\d\d-\d\d|\d\d[/.]\d\d[/.]\d{4}", str(cell)))


def _quote_date(
    name: str,
    stamps: list[Cell],
    trades: list[Cell],
    day_first: bool,
    notes: list[str],
    given: bool,
) -> dt.date:
    days = {day for cell in set(stamps) if (day := cells.date(cell, day_first))}
    if given and not days:
        raise InputError(f"--date {stamps[0]} is invalid: it must be a date such as 2026-03-13")
    if len(days) > 1:
        raise InputError(f"{name} holds quotes of several dates: keep one date per file")
    if not days:
        days = {day for cell in set(trades) if (day := cells.date(cell, day_first))}
        if not days:
            raise InputError(f"{name} has expiry dates but no quote date: set --date")
        notes.append(
            f"the quote date was taken from the latest trade, {max(days)}: set --date if not"
        )
    today = max(days)
    if today.weekday() > 4 and not given:
        today -= dt.timedelta(today.weekday() - 4)
        notes.append(f"the file is stamped on a weekend, so the quote date is Friday {today}")
    return today
