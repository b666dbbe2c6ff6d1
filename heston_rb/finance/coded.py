"""Columns with few distinct values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import Indices, Mask


@dataclass(frozen=True)
class Coded:
    """A column that is already read: row i has `values[index[i]]`."""

    values: list[Any]
    index: Indices

    @classmethod
    def of(cls, items: list[Any], shape: tuple[int, ...] = (-1,)) -> "Coded":
        places: dict[Any, int] = {}
        index = [places.setdefault(item, len(places)) for item in items]
        return cls(list(places), np.array(index, dtype=np.intp).reshape(shape))

    def where(self, test: Callable[[Any], Any]) -> Mask:
        return np.array([bool(test(value)) for value in self.values], dtype=bool)[self.index]

    def map(self, function: Callable[[Any], Any]) -> "Coded":
        """`function` of each row's value. Equal results become one value."""
        distinct = Coded.of(list(map(function, self.values)))
        return Coded(distinct.values, distinct.index[self.index])

    def in_use(self) -> "Coded":
        """With each value once, and only those that some row has."""
        used = np.bincount(self.index.ravel(), minlength=len(self.values)) > 0
        kept = [value for value, is_used in zip(self.values, used, strict=True) if is_used]
        return Coded(kept, (np.cumsum(used) - 1)[self.index]).map(lambda value: value)

    def only(self, rows: Mask) -> "Coded":
        """With None in all other rows."""
        return Coded([*self.values, None], np.where(rows, self.index, len(self.values)))

    def filled(self, other: "Coded") -> "Coded":
        """With the values of `other` in the rows that have None."""
        lacks = self.where(lambda value: value is None)
        if lacks.all() and lacks.shape == other.index.shape:
            return other
        index = np.where(lacks, len(self.values) + other.index, self.index)
        return Coded([*self.values, *other.values], index)
