"""Decides what each row of a book is: an option, a stock, or no position at all."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.text import counted, listed
from heston_rb.files import cells
from heston_rb.files.books.lots import repeated_lots
from heston_rb.files.books.names import Names, under_headings
from heston_rb.files.books.remarks import Remarks
from heston_rb.files.columns import Cell
from heston_rb.files.descriptions import asset_class, describe
from heston_rb.files.sources import Sheet
from heston_rb.files.tables import Table
from heston_rb.files.titles import row_text
from heston_rb.finance.underlyings import is_ticker, underlying_key

_TOTAL = re.compile(
    r"\W*((grand|sub|net)\W*)?(totals?|sum)\b.{0,30}|.{1,30}\btotals?\W*", re.IGNORECASE
)
_CASH = re.compile(r"money market|\bsweep\b|pending activity", re.IGNORECASE)
_CASH_NAME = re.compile(r"\W*(cash\b.*|[a-z]{3} cash|usd|eur|gbp|jpy|chf|cad|aud)", re.IGNORECASE)
_SIDE_HEADING = re.compile(
    r"(long|short|written)( (open|positions?|options?|calls|puts|stocks?|equities))*:?",
    re.IGNORECASE,
)
_NEEDED = ("type", "spot", "strike", "maturity")
_MOST_NAMED = 20


@dataclass(frozen=True)
class Positions:
    """The rows that remain. `heading_side` is -1 under a heading such as "Short positions"."""

    names: Names
    stock: Mask
    heading_side: Array
    faults: dict[int, str]
    # The texts of the rows that were left out. A footer may give the date.
    left_out: list[str]


def sort_rows(
    table: Table, sheet: Sheet, names: Names, flags: Mapping[str, Any], remarks: Remarks
) -> Positions:
    """Leave only positions in the table, and name all other rows in notes."""
    quantity = _quantities(table)
    names, is_heading = under_headings(names, ~np.isnan(quantity))
    # With a strike or payoff among the flags, a row needs no terms of its own to be an option.
    bare = _without_terms(table, names) & (not flags.keys() & {"strike", "payoff"})
    classes = _classes(table, bare)
    stock = _stocks(table, names, bare, classes, quantity, flags) & ~is_heading

    cash = bare & ~stock & ((classes == "cash") | _says_cash(table, names, bare))
    total = _totals(table, names, bare & ~cash, quantity) & ~stock & ~cash
    other = bare & ~(stock | cash | total) & (is_heading | _hold_nothing(table, bare, quantity))
    faults = _cut_row(table, sheet, cash | total, remarks)
    other[list(faults)] = False
    unknown = bare & ~(stock | cash | total | other) & ("quantity" in table.places)
    for row in np.flatnonzero(unknown).tolist():
        label = names.label.values[names.label.index[row]] or row_text(table.row(row))
        faults.setdefault(row, f"{label!r:.60} is not known as an option or a stock")

    left_out = []
    keep = ~(cash | total | other)
    lots = repeated_lots(table, keep, quantity, remarks)
    for noun, rows in (("total row", total), ("cash row", cash), ("line", other), ("lot", lots)):
        if texts := [row_text(table.row(row)) for row in np.flatnonzero(rows).tolist()]:
            why = {"line": " without a position", "lot": " that a summary row counts"}.get(noun, "")
            shown = listed((repr(_shortened(text)) for text in texts), _MOST_NAMED)
            remarks.notes.append(f"skipped {counted(len(texts), noun)}{why}: {shown}")
            left_out += texts
    keep &= ~lots
    heading_side, place = _heading_sides(table, other), np.cumsum(keep) - 1
    table.keep(keep)
    faults = {int(place[row]): text for row, text in faults.items() if keep[row]}
    return Positions(names.take(keep), stock[keep], heading_side[keep], faults, left_out)


def _shortened(text: str, length: int = 50) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def _quantities(table: Table) -> Array:
    """NaN where a row has none. An amount of money is none."""
    if "quantity" not in table.places:
        return np.full(table.count, np.nan)
    place = table.places["quantity"][0]
    is_money = table.columns[place].where(lambda cell: isinstance(cell, str) and "$" in cell)
    return np.where(is_money, np.nan, table.numbers(place))


def _any_cell(table: Table, places: Any, among: Mask, test: Any) -> Mask:
    """Which of the rows `among` have a cell that passes the test."""
    found = np.zeros(table.count, dtype=bool)
    for place in places if among.any() else ():
        found[among] |= table.columns[place].take(among).where(test)
    return found


def _places(table: Table, *names: str) -> list[int]:
    return [place for name in names for place in table.places.get(name, ())]


def _without_terms(table: Table, names: Names) -> Mask:
    """Rows with no symbol, strike, right or maturity. Stocks may have a 0 in those columns."""

    def is_stated(cell: Cell) -> bool:
        return not cells.is_blank(cell) and cells.number(cell, table.mark) != 0

    bare = ~names.listed
    for place in _places(table, "strike"):
        bare &= ~(table.numbers(place) > 0)
    bare &= ~_any_cell(table, _places(table, "strike"), bare, is_stated)
    bare &= ~_any_cell(
        table,
        _places(table, "type", "product"),
        bare,
        lambda cell: "right" in (describe(cell, "type") or {}),
    )
    says_stock = _any_cell(table, _places(table, "type"), bare, lambda c: asset_class(c) == "stock")
    return bare & ~_any_cell(table, _places(table, "maturity"), bare & ~says_stock, is_stated)


def _classes(table: Table, bare: Mask) -> Any:
    """What each bare row's class of asset is said to be, or ""."""
    classes = np.full(table.count, "", dtype=object)
    for place in _places(table, "product", "asset_class", "type") if bare.any() else ():
        said = table.columns[place].take(bare).map(asset_class)
        classes[bare] = np.where(said != "", said, classes[bare])
    return classes


def _says_cash(table: Table, names: Names, bare: Mask) -> Mask:
    in_words = _any_cell(table, range(len(table.columns)), bare, lambda c: _CASH.search(str(c)))
    if not bare.any():
        return in_words
    return in_words | names.label.where(lambda label: label and _CASH_NAME.fullmatch(label))


def _stocks(
    table: Table, names: Names, bare: Mask, classes: Any, quantity: Array, flags: Mapping[str, Any]
) -> Mask:
    """Rows that say so. Beside options, also those with just a ticker and a quantity."""
    if not bare.any() or flags.get("type") == "stock":
        return bare
    places = _places(table, "type", "product", "asset_class")
    if bare.all():
        # The options' terms may stand under unknown headers, beside "Equity" as their class.
        places = [
            p for p in places if "type" in table.headers[p].words or "quantity" in table.places
        ]
        said = _any_cell(table, places, bare, lambda cell: asset_class(cell) == "stock")
        return said & ~_is_total_label(table, bare) & _has_no_other_numbers(table)
    optioned = {names.underlying.values[i] for i in np.unique(names.underlying.index[~bare])}
    keys = {underlying_key(name) for name in optioned if name}
    name = names.underlying.filled(names.label)
    is_underlying = name.where(lambda text: text and underlying_key(text) in keys)
    has_ticker = name.where(lambda text: text and is_ticker(text) and not _TOTAL.fullmatch(text))
    unmarked = (classes == "") & ~np.isnan(quantity) & ~_says_cash(table, names, bare)
    # A total names its class too, but no stock.
    is_named = name.where(lambda text: text and not re.fullmatch(r"(?i)\W*(sub)?totals?\W*", text))
    by_class = (classes == "stock") & (
        ~_is_total_label(table, bare) | (is_named & ~np.isnan(quantity))
    )
    return np.asarray(bare & (by_class | (unmarked & (is_underlying | has_ticker))))


def _has_no_other_numbers(table: Table) -> bool:
    """Whether no unread column holds dates, as that of an expiry under an unknown header would."""
    columns = (table.columns[place].sample(20) for place in table.unassigned())
    return not any(
        sample and all(cells.number(c, table.mark) is None and cells.date(c, False) for c in sample)
        for sample in columns
    )


def _is_total_label(table: Table, among: Mask, places: Any = None) -> Mask:
    return _any_cell(
        table,
        range(len(table.columns)) if places is None else places,
        among,
        lambda cell: isinstance(cell, str) and _TOTAL.fullmatch(cell),
    )


def _totals(table: Table, names: Names, bare: Mask, quantity: Array) -> Mask:
    """A total has a label such as Total and lacks a term, or has no term and adds up the others."""
    needed = [table.places[name][0] for name in _NEEDED if name in table.places]
    lacking = bare | _any_cell(table, needed, ~names.listed, cells.is_blank)
    totals = _is_total_label(table, lacking)
    in_terms = [*_places(table, "type", "exercise"), *(place for place in needed if place == 0)]
    totals |= _is_total_label(table, ~names.listed, in_terms)

    counts = np.where(bare | totals, 0.0, np.nan_to_num(quantity))
    start = 0
    for row in np.flatnonzero(bare | totals).tolist():
        parts = (counts[start:row], counts)
        sums = [float(total) for part in parts for total in (part.sum(), np.abs(part).sum())]
        totals[row] |= bool(np.isclose(quantity[row], sums).any())
        start = row if totals[row] else start
    return totals


def _hold_nothing(table: Table, bare: Mask, quantity: Array) -> Mask:
    """Rows without a quantity; in a book without those, rows with a single cell."""
    if "quantity" in table.places:
        is_written = _any_cell(
            table,
            _places(table, "quantity"),
            bare,
            lambda cell: re.search(r"\d", str(cell)) and "$" not in str(cell),
        )
        return np.isnan(quantity) & ~is_written
    filled = sum(
        _any_cell(table, [place], bare, lambda cell: not cells.is_blank(cell)).astype(int)
        for place in range(len(table.columns))
    )
    return np.asarray((filled == 1) & (len(table.columns) > 2))


def _cut_row(table: Table, sheet: Sheet, skipped: Mask, remarks: Remarks) -> dict[int, str]:
    """A last row that is shorter than all others. Its last cell may have lost digits."""
    last = table.count - 1
    if sheet.widths is None or table.rows[last] != len(sheet.widths) - 1 or skipped[last]:
        return {}
    widths = sheet.widths[table.rows]
    full = len(table.columns) - len(table.derived)
    # Titles and footers are short too.
    usual = widths[:last][widths[:last] > 1].min(initial=full)
    is_sentence = len(re.findall(r"[^\W\d]{2,}\b", str(table.row(last)[0]))) > 2
    if widths[last] >= usual or (widths[last] == 1 and (is_sentence or not sheet.ends_in_a_row)):
        return {}
    text = (
        f"the last row has {counted(widths[last], 'cell')} of {usual}, so the file may be cut off"
    )
    lacks_terms = any(table.name_of(place) for place in range(widths[last], full))
    if sheet.ends_in_a_row and lacks_terms and last > 0:
        return {last: f"{text}: if it is whole, end it with a line break"}
    remarks.warnings.append(text)
    return {}


def _heading_sides(table: Table, headings: Mask) -> Array:
    """A heading counts until the next one. The title above the header is the first."""
    sides = np.zeros(table.count)
    starts = [(0, row) for row in table.titles[-1:]]
    starts += [(row, table.row(row)) for row in np.flatnonzero(headings).tolist()]
    for start, row in starts:
        said = _SIDE_HEADING.fullmatch(row_text(row))
        sides[start:] = -1.0 if said and said[1].lower() != "long" else 0.0
    return sides
