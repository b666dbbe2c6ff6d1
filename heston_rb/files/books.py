"""Books of contracts, and payoff files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.files import cells
from heston_rb.files.sources import Cell, read_sheet
from heston_rb.files.tables import ReadOptions, Table, header_row, plain
from heston_rb.finance.contracts import CHOICES, DEFAULTS, FIELDS, ROW, Contracts, choice_code
from heston_rb.finance.parameters import ALLOWED, require_allowed
from heston_rb.finance.payoffs import Payoff

BOOK_LIMIT = 10**9
_PAYOFF_LIMIT = 10**6
_OPTIONAL: dict[str, Any] = {**DEFAULTS, "dividend": 0.0}
_ALSO = {
    "type": ("optiontype", "callput", "putcall", "cp"),
    "spot": ("spotprice", "underlyingprice", "s0"),
    "strike": ("strikeprice", "k"),
    "maturity": ("timetomaturity", "ttm", "tenor", "years", "t"),
    "rate": ("interestrate", "riskfreerate", "zerorate", "r"),
    "dividend": ("dividendyield", "divyield", "div", "q"),
    "sigma": ("volofvol",),
    "rho": ("correlation",),
    "exercise": ("exercisestyle",),
    "lower": ("lowerbarrier",),
    "upper": ("upperbarrier",),
}
_BOOK_COLUMNS = {name: (name, *_ALSO.get(name, ())) for name in FIELDS}
_PAYOFF_COLUMNS = {
    "spot": ("spot", "s", "x", "underlying", "price", "strike"),
    "value": ("value", "payoff", "y", "payout"),
}
_FLAG_ORDER = ("type", "spot", "strike", "maturity", "rate", "dividend")


@dataclass
class Book:
    """`columns` is the input as it will be echoed, and `unreadable` holds messages by row."""

    contracts: Contracts
    columns: dict[str, Sequence[Cell] | Array]
    unreadable: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_book(
    source: Any, flags: Mapping[str, Any], options: ReadOptions, has_payoff: bool
) -> Book:
    """The flags fill what the book lacks. Without a `source` they describe one contract."""
    for name, value in flags.items():
        if name in CHOICES:
            choice_code(name, value)
        else:
            require_allowed(name, value)
    table, notes = None, []
    if source is not None:
        sheet = read_sheet(source, BOOK_LIMIT, options.encoding)
        start = header_row(sheet, _BOOK_COLUMNS, options)
        if start is None:
            raise InputError(
                f"{sheet.name} has no header row: it needs columns such as type, spot, strike"
            )
        table, notes = Table(sheet, start, _BOOK_COLUMNS, options), sheet.notes
        if not table.count:
            raise InputError(f"{sheet.name} has a header but no rows")
    places, count = (table.places, table.count) if table else ({}, 1)
    defaults = {**_OPTIONAL, **flags}
    if has_payoff:
        if {"type", "strike"} & {*places, *flags}:
            raise InputError("--payoff replaces type and strike: leave those out")
        defaults.update(type="call", strike=1.0)
    if missing := [name for name in FIELDS if name not in places and name not in defaults]:
        wanted = ", ".join(missing)
        if table:
            raise InputError(
                f"{table.name} lacks {wanted}: add the column, or pass --{missing[0]} or --column"
            )
        raise InputError(
            f"missing {wanted}: give a book file, or each as a flag such as --{missing[0]}"
        )

    book = Book(Contracts(np.empty((len(FIELDS), count))), {}, notes=notes)
    for name in FIELDS:
        if table and name in places:
            book.contracts.table[ROW[name]] = _column(
                table, name, defaults.get(name), book.unreadable
            )
            if name in flags:
                notes.append(
                    f"the book has a {name} column, so the option fills only its empty cells"
                )
        else:
            value = defaults[name]
            book.contracts.table[ROW[name]] = choice_code(name, value) if name in CHOICES else value
    if table:
        _echo(table, book)
    for name in dict.fromkeys((*_FLAG_ORDER, *FIELDS)):
        if name in flags and name not in places:
            book.columns[name] = [flags[name]] * count
    book.contracts.table[ROW["spot"], list(book.unreadable)] = np.nan
    return book


def _column(table: Table, name: str, default: Any, unreadable: dict[int, str]) -> Array:
    place = table.single(name)
    column = table.columns[place]
    problems: dict[Cell, str] = {}
    if name in CHOICES:
        codes = {}
        for cell in set(column):
            try:
                codes[cell] = choice_code(
                    name, default if default and cells.is_blank(cell) else cell
                )
            except InputError as error:
                codes[cell], problems[cell] = 0, str(error)
        values = np.array([codes[cell] for cell in column], dtype=float)
    else:
        values, unread = table.numbers(place)
        if name == "maturity" and "day" in table.headers[place].lower():
            values /= 365
        for row, cell in unread.items():
            if name == "maturity" and (years := cells.tenor(cell)) is not None:
                values[row] = years
            else:
                problems[cell] = (
                    f"{name} = {cell!r:.60} is invalid: it must be a number, "
                    f"{ALLOWED[name].wording}"
                )
        for row in np.flatnonzero(np.isnan(values)).tolist():
            if row not in unread and default is None:
                unreadable.setdefault(row, f"{name} is empty: it must be {ALLOWED[name].wording}")
            elif row not in unread:
                values[row] = default
    if problems:
        for row, cell in enumerate(column):
            if cell in problems:
                unreadable.setdefault(row, problems[cell])
    return values


def _echo(table: Table, book: Book) -> None:
    """Our columns under our names and as read; the others as they came."""
    names = {places[0]: name for name, places in table.places.items()}
    for place, (header, column) in enumerate(zip(table.headers, table.columns, strict=True)):
        name = names.get(place)
        if name is None:
            if header or any(cell != "" for cell in column):
                key = header or f"column_{place + 1}"
                while key in book.columns or key in table.places:
                    key += "_"
                book.columns[key] = column
            continue
        values = book.contracts.table[ROW[name]]
        echoed: Any = values.copy()
        if name in CHOICES:
            echoed = np.array(CHOICES[name], dtype=object)[values.astype(int)]
        elif name in DEFAULTS:
            echoed[values == DEFAULTS[name]] = np.nan
        if book.unreadable:
            echoed = echoed.astype(object)
            for row, message in book.unreadable.items():
                if message.startswith(f"{name} ") or np.isnan(values[row]):
                    echoed[row] = column[row]
        book.columns[name] = echoed


def read_payoff(source: Any, options: ReadOptions) -> Payoff:
    """Two columns, spot and value, with or without a header."""
    sheet = read_sheet(source, _PAYOFF_LIMIT, options.encoding)
    options = ReadOptions(decimal=options.decimal)
    start = header_row(sheet, _PAYOFF_COLUMNS, options)
    if start is None and len(sheet.rows[0]) == 2:
        headless = any(character.isdigit() for character in plain(sheet.rows[0][0])[:1])
        sheet.rows[: 0 if headless else 1], start = [list(_PAYOFF_COLUMNS)], 0
    table = None if start is None else Table(sheet, start, _PAYOFF_COLUMNS, options)
    if table is None or len(table.places) < 2:
        raise InputError(f"{sheet.name} needs two columns, spot and value")
    points = []
    for name in _PAYOFF_COLUMNS:
        values, _ = table.numbers(table.single(name))
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            cell = table.columns[table.single(name)][row]
            raise InputError(f"{sheet.name}, row {row + 1}: {name} = {cell!r} must be a number")
        points.append(values)
    return Payoff(*points)
