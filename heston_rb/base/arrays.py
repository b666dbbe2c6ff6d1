"""Array types, and grouping of equal columns."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
AnyArray = NDArray[Any]


def distinct_columns(table: Array) -> tuple[Array, Indices]:
    """Return the distinct columns of `table`, and for each column its place among them."""
    count = table.shape[1]
    if not np.count_nonzero(table != table[:, :1]):
        return table[:, :1], np.zeros(count, dtype=np.intp)
    order = np.lexsort(table)
    ordered = table[:, order]
    fresh = np.ones(count, dtype=bool)
    fresh[1:] = (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)
    place = np.empty(count, dtype=np.intp)
    place[order] = np.cumsum(fresh) - 1
    return ordered[:, fresh], place


def members(labels: Indices) -> list[Indices]:
    """Return the positions that hold each label, in order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
