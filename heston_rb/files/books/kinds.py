"""Tells the rows of a book apart by their cells: options, stocks, cash, totals and mere text."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Mask
from heston_rb.files import cells
from heston_rb.files.books.names import Names
from heston_rb.files.columns import Cell
from heston_rb.files.descriptions import asset_class, describe
from heston_rb.files.tables import Table
from heston_rb.finance.underlyings import is_ticker, underlying_key

_TOTAL = re.compile(
    r"\W*((grand|sub|net)\W*)?(totals?|sum)\b.{0,30}|.{1,30}\btotals?\W*", re.IGNORECASE
)
_CASH = re.compile(r"money market|\bsweep\b|pending activity", re.IGNORECASE)
_CASH_NAME = re.compile(r"\W*(cash\b.*|[a-z]{3} cash|usd|eur|gbp|jpy|chf|cad|aud)", re.IGNORECASE)
_NEEDED = ("type", "spot", "strike", "maturity")


def quantities(table: Table) -> Array:
    """NaN where a row has none. An amount of money is none, and neither is infinity."""
    if "quantity" not in table.places:
        return np.full(table.count, np.nan)
    place = table.places["quantity"][0]
    numbers = table.numbers(place)
    return np.where(table.columns[place].where(_is_money) | np.isinf(numbers), np.nan, numbers)


def _is_money(cell: Cell) -> bool:
    return isinstance(cell, str) and "$" in cell


def _says_total(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell))


class Kinds:
    """Each property marks the rows of one kind. All but options and totals are `bare` rows."""

    def __init__(
        self, table: Table, names: Names, quantity: Array, flags: Mapping[str, Any]
    ) -> None:
        self._table, self._names, self._quantity, self._flags = table, names, quantity, flags

    def _places(self, *names: str) -> list[int]:
        return [place for name in names for place in self._table.places.get(name, ())]

    def _any_cell(
        self, among: Mask, test: Callable[[Cell], Any], places: Iterable[int] | None = None
    ) -> Mask:
        """Which of the rows `among` have a cell that passes the test, in these columns or any."""
        table, found = self._table, np.zeros(self._table.count, dtype=bool)
        if among.any():
            for place in range(len(table.columns)) if places is None else places:
                found[among] |= table.columns[place].take(among).where(test)
        return found

    @cached_property
    def bare(self) -> Mask:
        """No symbol, strike, right or maturity. A stock may have a 0 for those."""

        def is_stated(cell: Cell) -> bool:
            return not cells.is_blank(cell) and cells.number(cell, self._table.mark) != 0

        def has_right(cell: Cell) -> bool:
            return "right" in (describe(cell, "type") or {})

        # With a strike or payoff among the flags, an option needs no terms of its own.
        has_flags = self._flags.keys() & {"strike", "payoff"} and self._flags.get("type") != "stock"
        bare = ~self._names.listed & (not has_flags)
        for place in self._places("strike"):
            bare &= ~(self._table.numbers(place) > 0)
        bare &= ~self._any_cell(bare, is_stated, self._places("strike"))
        bare &= ~self._any_cell(bare, has_right, self._places("type", "product"))
        # A future has a maturity, and some systems give a stock one.
        is_no_option = self._any_cell(bare, asset_class, self._places("type"))
        is_no_option |= self._any_cell(
            bare, lambda cell: asset_class(cell) == "other", self._places("asset_class", "product")
        )
        return bare & ~self._any_cell(bare & ~is_no_option, is_stated, self._places("maturity"))

    @cached_property
    def _classes(self) -> AnyArray:
        """What each bare row's class of asset is said to be, or ""."""
        table, bare = self._table, self.bare
        classes = np.full(table.count, "", dtype=object)
        for place in self._places("product", "asset_class", "type") if bare.any() else ():
            column = table.columns[place].take(bare)
            said = column.map(asset_class)
            if bare.all() and "type" not in table.headers[place].words:
                # "Equity" is also the class of options, whose headers we may not know.
                said[column.where(lambda cell: "equit" in str(cell).lower())] = ""
            classes[bare] = np.where(said != "", said, classes[bare])
        return classes

    @cached_property
    def _says_cash(self) -> Mask:
        in_words = self._any_cell(self.bare, lambda cell: _CASH.search(str(cell)))
        by_name = self._names.label.where(lambda label: label and _CASH_NAME.fullmatch(label))
        return np.asarray(self.bare & (in_words | by_name | (self._classes == "cash")))

    @cached_property
    def stock(self) -> Mask:
        """Rows that say so. Beside options, also those with just a ticker and a quantity."""
        names, bare = self._names, self.bare
        if not bare.any() or self._flags.get("type") == "stock":
            return bare
        optioned = (names.underlying.values[i] for i in np.unique(names.underlying.index[~bare]))
        keys = {underlying_key(name) for name in optioned if name}
        is_named = names.underlying.filled(names.label).where(
            lambda name: (
                name
                and (underlying_key(name) in keys or (is_ticker(name) and not _says_total(name)))
            )
        )
        has_quantity = ~np.isnan(self._quantity)
        # A total gives its class too, and a fund may have "Total" in its name.
        is_total = self._any_cell(bare, _says_total) & ~(is_named & has_quantity)
        implied = (self._classes == "") & is_named & has_quantity & ~self._says_cash
        return np.asarray(
            bare & (((self._classes == "stock") & ~is_total) | (implied & (not bare.all())))
        )

    @cached_property
    def cash(self) -> Mask:
        return self._says_cash & ~self.stock if self.bare.any() else self.bare

    @cached_property
    def total(self) -> Mask:
        """It has a label such as Total and lacks a term, or has no term and adds up other rows."""
        table, unlisted = self._table, ~self._names.listed
        needed = [table.places[name][0] for name in _NEEDED if name in table.places]
        totals = self._any_cell(
            self.bare | self._any_cell(unlisted, cells.is_blank, needed), _says_total
        )
        in_terms = [*self._places("type", "exercise"), *(place for place in needed if place == 0)]
        totals |= self._any_cell(unlisted, _says_total, in_terms)
        # A label in another language is a word, and an unknown contract's is not.
        is_coded = self._names.label.where(lambda label: label and re.search(r"[\d/]", label))
        totals |= self._sums(self.bare | totals) & ~is_coded
        return totals & ~self.stock & ~self.cash

    @cached_property
    def stock_or_total(self) -> Mask:
        """Rows that were taken for stocks by their ticker alone, and could be subtotals."""
        if not self.stock.any():
            return self.stock
        return np.asarray(self.stock & (self._classes == "") & self._sums(self.bare, least=2))

    def _sums(self, candidates: Mask, least: int = 1) -> Mask:
        """Those whose quantity is the sum of the options above them, or of all."""
        counts = np.where(candidates, 0.0, np.nan_to_num(self._quantity))
        above = np.concatenate([[0.0], np.cumsum(counts)])
        gross = np.concatenate([[0.0], np.cumsum(np.abs(counts))])
        found, start = np.zeros(len(counts), dtype=bool), 0
        for row in np.flatnonzero(candidates & ~np.isnan(self._quantity)).tolist():
            sums = [above[row] - above[start]] if row - start >= least else []
            if least == 1:
                sums += [above[-1], *([gross[row], gross[row] - gross[start]] if row > 1 else [])]
            found[row] = self._quantity[row] in np.round(sums, 9)
            start = row + 1
        return found

    @cached_property
    def text(self) -> Mask:
        """Bare rows without a quantity; in a book without those, rows with a single cell."""
        table, rest = self._table, self.bare & ~(self.stock | self.cash | self.total)
        if "quantity" in table.places:
            is_written = self._any_cell(
                rest,
                lambda cell: re.search(r"\d", str(cell)) and not _is_money(cell),
                self._places("quantity"),
            )
            return rest & ~is_written
        filled = sum(
            self._any_cell(rest, lambda cell: not cells.is_blank(cell), [place]).astype(int)
            for place in range(len(table.columns))
        )
        return rest & (filled == 1) & (len(table.columns) > 2)
