"""Columns of cells, stored so that a million rows stay small and each text is parsed once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Mask, Rows
from heston_rb.base.errors import InputError

# Text from a CSV file; numbers, dates and more from a workbook, JSON or a DataFrame.
Cell = Any

_ROWS_AT_ONCE = 20_000
_MOST_COLUMNS = 2000
# Beyond this many different texts, numpy's compact strings are worth their slower access.
_MANY_TEXTS = 50_000


def _objects(cells: Iterable[Cell]) -> AnyArray:
    return np.fromiter(cells, dtype=object)


@dataclass(frozen=True)
class Column:
    """Row i holds `values[index[i]]`. An empty cell is "". Values may repeat; all are in use."""

    values: AnyArray
    index: AnyArray

    @classmethod
    def of(cls, cells: Sequence[Cell]) -> "Column":
        try:
            places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        except TypeError:
            # Lists and dicts, as a DataFrame may hold for schedules, cannot be compared this way.
            return cls(_objects(cells), np.arange(len(cells), dtype=np.int32))
        return cls(
            _objects(places), np.fromiter(map(places.__getitem__, cells), np.int32, len(cells))
        )

    @classmethod
    def repeated(cls, cell: Cell, count: int) -> "Column":
        return cls(_objects([cell][:count]), np.zeros(count, dtype=np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Column"]) -> "Column":
        starts = np.cumsum([0, *(len(part.values) for part in parts)])
        index = [part.index + np.int32(start) for part, start in zip(parts, starts, strict=False)]
        return cls(np.concatenate([part.values for part in parts]), np.concatenate(index))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: int | slice) -> Any:
        return self.values[self.index[rows]]

    def take(self, rows: Rows) -> "Column":
        index = self.index[rows]
        used = np.bincount(index, minlength=len(self.values)) > 0
        return Column(self.values[used], (np.cumsum(used, dtype=np.int32) - 1)[index])

    def map(self, function: Callable[[Cell], Any], dtype: Any = object) -> AnyArray:
        """`function` of each row's cell, called once for each value."""
        return np.fromiter(map(function, self.values), dtype, len(self.values))[self.index]

    def where(self, test: Callable[[Cell], Any]) -> Mask:
        return self.map(lambda cell: bool(test(cell)), bool)

    def sample(self, count: int) -> list[Cell]:
        """Up to about `count` of the values, spread over the column."""
        return list(self.values[:: len(self.values) // count + 1])


def columns_of(name: str, rows: Iterable[Sequence[Cell]], only_text: bool = False) -> list[Column]:
    """Short rows are padded with empty cells."""
    pieces: list[list[Column]] = []
    remaining, count = iter(rows), 0
    while chunk := list(islice(remaining, _ROWS_AT_ONCE)):
        width = max(map(len, chunk))
        if width > _MOST_COLUMNS:
            raise InputError(f"{name} has a row of {width} cells: the limit is {_MOST_COLUMNS}")
        pieces += [[Column.repeated("", count)] for _ in range(width - len(pieces))]
        for parts, cells in zip_longest(pieces, zip_longest(*chunk, fillvalue="")):
            part = Column.repeated("", len(chunk)) if cells is None else Column.of(cells)
            if only_text and sum(len(earlier.values) for earlier in parts) > _MANY_TEXTS:
                parts[:] = map(_compact, parts)
                part = _compact(part)
            parts.append(part)
        count += len(chunk)
    return [Column.joined(pieces.pop(0)) for _ in range(len(pieces))]


def _compact(column: Column) -> Column:
    return Column(column.values.astype(np.dtypes.StringDType(), copy=False), column.index)
