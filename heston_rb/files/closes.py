"""Reads daily closing prices, as Yahoo, Stooq, FRED and spreadsheets give them."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.base.text import listed
from heston_rb.files import cells
from heston_rb.files.columns import Cell
from heston_rb.files.headers import Synonyms
from heston_rb.files.options import ReadOptions
from heston_rb.files.sources import Sheet, read_sheet
from heston_rb.files.tables import Table

_LIMIT = 10**9
# The words for a close, the best first. An adjusted one holds neither splits nor dividends.
_CLOSES = [
    re.compile(rf"(?<![a-z])({words})(?![a-z])", re.IGNORECASE)
    for words in (
        r"adj(usted)?[ ._]*close",
        r"close/last|clos(e|ing)([ _]?price)?|zamkni[eę]cie",
        r"(px_)?last([ _]?price)?",
        r"price",
    )
]
_DATE = re.compile(r"date|data|datum|day|timestamp", re.IGNORECASE)
_TICKER = re.compile(r"\W*(ticker|symbol|underlying|name|series)\W*", re.IGNORECASE)
# yfinance writes a row of fields and a row of tickers, in either order, above a row for the date.
_LEVELS = {"price", "ticker", "attributes", "symbols", ""}
# What vendors add to a ticker in a file's name.
_OF_A_FILE = re.compile(r"([_.]us)?(_d|_history|\.txt|\.csv| \(\d+\))*$", re.IGNORECASE)


class Closes(NamedTuple):
    """One series by day. Its `name` is only its file's, unless it `is_named` in the file."""

    name: str
    is_named: bool
    prices: dict[dt.date, float]
    file: str
    column: str

    @property
    def origin(self) -> str:
        return f"{self.file}: {self.column}"


def read_closes(source: Any, options: ReadOptions, warnings: list[str]) -> list[Closes]:
    """The series of a file: one, a column for each, or a row for each day and ticker."""
    sheet = read_sheet(source, _LIMIT, options.encoding)
    first, date_place = _first_day(sheet)
    table = Table(sheet, first - 1, Synonyms({}), replace(options, columns={}, ignore=()))
    warnings += sheet.notes
    titles = dict(enumerate(_titles(sheet, first)[: len(table.columns)]))
    del titles[date_place]
    tickers = np.full(table.count, "", dtype=object)
    for place in [place for place, title in titles.items() if _TICKER.fullmatch(title)][:1]:
        tickers, _ = table.columns[place].map(cells.as_name), titles.pop(place)
    names = _series_names(table, titles)
    if sheet.ends_in_a_row and sheet.widths is not None and sheet.widths[-1] < sheet.widths[-2]:
        warnings.append(f"the last row of {table.name} is short: check that the file is whole")

    days, found = _days(table, date_place, list(names)), dict[str, Closes]()
    stem = _OF_A_FILE.sub("", unquote(Path(table.name).stem), count=1)
    for place, title in names.items():
        for row, price in _prices(table, place, days):
            name = tickers[row] or title
            blank = Closes(name or stem, bool(name), {}, table.name, f"{titles[place]!r:.60}")
            series = found.setdefault(name, blank)
            if series.prices.setdefault(days[row], price) != price:
                raise InputError(
                    f"{blank.origin} has two prices for {days[row]}: give one close a day"
                )
    if empty := [
        titles[place] for place in titles if table.columns[place].where(_is_missing).all()
    ]:
        warnings += [f"{table.name} has no price under {listed(filter(None, empty))}"] * any(empty)
    if not found:
        raise InputError(f"{table.name} has no closing prices: {table.listing()}")
    return list(found.values())


def _is_a_day(cell: Cell, title: Cell) -> bool:
    # A price could pass for Excel's number of a day.
    is_number = any(cells.number(cell, mark) is not None for mark in ".,")
    may_be = bool(_DATE.search(str(title))) or not is_number
    return may_be and any(cells.date(cell, day_first) for day_first in (False, True))


def _first_day(sheet: Sheet) -> tuple[int, int]:
    """The row under the header, found by the first date beside a number; and the dates' column."""
    for row, (above, own) in enumerate(zip(sheet.head, sheet.head[1:], strict=False), 1):
        for place, (title, cell) in enumerate(zip(above, own, strict=False)):
            others = [*own[:place], *own[place + 1 :]]
            has_prices = any(_is_missing(c) or cells.number(c, m) for c in others for m in ".,")
            is_a_title = not any(str(cell).strip() for cell in others)
            if has_prices and not is_a_title and _is_a_day(cell, title):
                if _is_a_day(title, ""):
                    raise InputError(f"{sheet.name} has no header row, such as Date,Close")
                # A row of units may stand between the header and the first day.
                higher = [*sheet.head[max(row - 2, 0)], *[""] * place][place]
                return row - bool(_DATE.search(str(higher)) and not _DATE.search(str(title))), place
    raise InputError(f"{sheet.name} has no dates: a history needs columns such as Date and Close")


def _titles(sheet: Sheet, first: int) -> list[str]:
    """Each column's header. Where that has several rows, they are joined."""
    rows = [sheet.head[first - 1]]
    for above in reversed(sheet.head[max(first - 3, 0) : first - 1]):
        is_full = all(str(cell).strip() for cell in above[1:]) and len(above) > 1
        if not (is_full and str(above[0]).strip().lower() in _LEVELS):
            break
        rows.insert(0, above)
    return [
        " ".join(str(row[place]) for row in rows if place < len(row)).strip()
        for place in range(max(map(len, rows)))
    ]


def _series_names(table: Table, titles: dict[int, str]) -> dict[int, str]:
    """The columns of closes, with the names in their headers. Without such a word all are."""
    found: dict[str, int] = {}
    taken = set[int]()
    for words in _CLOSES:
        for place, title in titles.items():
            if place not in taken and words.search(title):
                taken.add(place)
                name = words.sub("", title, count=1).strip(" <>()'\",_.:*")
                # Beside a plain close, "Previous Close" is no series.
                if "" not in found:
                    found.setdefault(name, place)
    if "" in found:
        return {found[""]: ""}
    has_numbers = {
        place: title for place, title in titles.items() if np.isfinite(table.numbers(place)).any()
    }
    return {place: name for name, place in found.items()} or has_numbers


def _is_missing(cell: Cell) -> bool:
    """FRED marks a holiday by a point."""
    return cells.is_blank(cell) or str(cell).strip().lower() in (".", "nan")


def _days(table: Table, place: int, of_prices: list[int]) -> Any:
    """Each row's day, or None for a row without prices, such as a footer."""
    column, order = table.columns[place], table.options.date_order
    day_first = order == "dmy" if order else cells.day_first(column.values, table.name)
    days = column.map(lambda cell: cells.date(cell, day_first))
    has_price = np.isfinite([table.numbers(other) for other in of_prices]).any(axis=0)
    for row in np.flatnonzero(np.equal(days, np.array(None)) & has_price).tolist():
        raise InputError(f"{table.name}, row {row + 1}: {str(column[row])!r:.60} is no date")
    return days


def _prices(table: Table, place: int, days: Any) -> Iterator[tuple[int, float]]:
    """The rows of a column that have a day and a price, and that price."""
    column, prices = table.columns[place], table.numbers(place).tolist()
    for row in np.flatnonzero(days.astype(bool) & ~column.where(_is_missing)).tolist():
        if not np.isfinite(prices[row]):
            raise InputError(f"{table.name}, row {row + 1}: {str(column[row])!r:.60} is no price")
        yield row, prices[row]
