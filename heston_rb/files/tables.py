"""The one reader behind books, payoffs and quotes: a sheet with its header found."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.files import cells
from heston_rb.files.sources import Cell, Sheet

Synonyms = Mapping[str, Collection[str]]
HEADER_SEARCH = 40
_UNIT = re.compile(r"[(\[](.*?)[)\]]")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settles what a file leaves open. `columns` maps our names to the file's headers."""

    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    vol_unit: Literal["fraction", "percent"] | None = None
    maturity_unit: Literal["years", "days"] | None = None
    matrix_rows: Literal["strikes", "maturities"] | None = None


def plain(header: Cell) -> str:
    """A header without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", str(header)).lower())


def mark_of(sheet: Sheet, rows: Sequence[Sequence[Cell]], options: ReadOptions) -> str:
    if options.decimal:
        return "," if options.decimal == "comma" else "."
    sample = rows[:: len(rows) // 2000 + 1]
    return cells.decimal_mark(chain.from_iterable(sample), sheet.delimiter, sheet.name)


def header_row(sheet: Sheet, synonyms: Synonyms, options: ReadOptions) -> int | None:
    """The early row that names most columns we know."""
    known = {*chain.from_iterable(synonyms.values()), *map(plain, options.columns.values())}
    scores = [len(known & set(map(plain, row))) for row in sheet.rows[:HEADER_SEARCH]]
    return scores.index(max(scores)) if max(scores) else None


class Table:
    """`places[name]` lists the columns that hold one of our names: more than one if repeated."""

    def __init__(self, sheet: Sheet, start: int, synonyms: Synonyms, options: ReadOptions) -> None:
        self.name, self.titles = sheet.name, sheet.rows[:start]
        header = sheet.rows[start]
        self.headers = [str(cell).strip() for cell in header]
        width = len(header)
        rows = [row for row in sheet.rows[start + 1 :] if row != header and not _comment(row)]
        for index, row in enumerate(rows):
            if len(row) != width:
                if any(str(cell).strip() for cell in row[width:]):
                    raise InputError(
                        f"{self.name}: row {index + 1} has {len(row)} cells but the header has "
                        f"{width}; quote cells that contain the separator"
                    )
                rows[index] = row[:width] + [""] * (width - len(row))
        self.columns = [[row[place] for row in rows] for place in range(width)]
        self.count = len(rows)
        self.places = self._match(synonyms, options.columns)
        used = [self.columns[place] for place in chain.from_iterable(self.places.values())]
        step = self.count // 2000 + 1
        self.mark = mark_of(sheet, [column[::step] for column in used], options)

    def _match(self, synonyms: Synonyms, mapped: Mapping[str, str]) -> dict[str, list[int]]:
        keys = [plain(header) for header in self.headers]
        places: dict[str, list[int]] = {}
        for name, header in mapped.items():
            if name not in synonyms:
                raise InputError(
                    f"--column {name} is unknown: it must be one of {', '.join(synonyms)}"
                )
            exact = [i for i, text in enumerate(self.headers) if text == header.strip()]
            places[name] = exact or [i for i, key in enumerate(keys) if key == plain(header)]
            if not places[name]:
                raise InputError(f"{self.name} has no column {header!r}: {self.listing()}")
        taken = set(chain.from_iterable(places.values()))
        for name, words in synonyms.items():
            for word in () if name in places else words:
                if found := [i for i, key in enumerate(keys) if key == word and i not in taken]:
                    places[name] = found
                    break
        return places

    def listing(self) -> str:
        return f"its columns are {', '.join(map(repr, self.headers)):.300}"

    def single(self, name: str) -> int:
        if len(self.places[name]) > 1:
            raise InputError(
                f"{self.name} has more than one column for {name}: rename or delete one"
            )
        return self.places[name][0]

    def in_percent(self, place: int) -> bool:
        return bool(re.search(r"%|percent|pct", self.headers[place].lower()))

    def numbers(self, place: int) -> tuple[Array, dict[int, Cell]]:
        """A column's values, NaN where it has none; and by row, the cells that are no numbers."""
        column, scale = self.columns[place], 100.0 if self.in_percent(place) else 1.0
        if self.mark == ".":
            try:
                values = np.array(column, dtype=float)
                if not np.isnan(values).any():
                    return values / scale, {}
            except (TypeError, ValueError):
                pass
        parsed: dict[Cell, float] = {}
        for cell in set(column):
            value = cells.number(cell, self.mark)
            parsed[cell] = np.nan if value is None else value / (1.0 if "%" in str(cell) else scale)
        bad = {
            cell for cell, value in parsed.items() if value != value and not cells.is_blank(cell)
        }
        unread = {row: cell for row, cell in enumerate(column) if cell in bad} if bad else {}
        return np.array([parsed[cell] for cell in column]), unread


def _comment(row: list[Cell]) -> bool:
    return isinstance(row[0], str) and row[0].startswith(("#", "```")) and not any(row[1:])
