"""Array types, and grouping of equal entries."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
AnyArray = NDArray[Any]
Rows = Indices | Mask | slice


def distinct_columns(table: Array) -> tuple[Array, Indices]:
    """Return the distinct columns of `table`, and for each column its place among them."""
    count = table.shape[1]
    varying = table[(table != table[:, :1]).any(axis=1)]
    if not len(varying):
        return table[:, :1], np.zeros(count, dtype=np.intp)
    order = np.lexsort(varying)
    starts_run = np.zeros(count, dtype=bool)
    starts_run[0] = True
    for row in varying:
        ordered = row[order]
        starts_run[1:] |= ordered[1:] != ordered[:-1]
    place = np.empty(count, dtype=np.intp)
    place[order] = np.cumsum(starts_run) - 1
    return table[:, order[starts_run]], place


def members(labels: Indices) -> list[Indices]:
    """Return the positions that hold each label, in order of the labels."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    starts = (ordered[1:] != ordered[:-1]).nonzero()[0] + 1
    return [order[a:b] for a, b in pairwise([0, *starts.tolist(), len(order)]) if a < b]


def groups(*keys: AnyArray) -> list[Indices]:
    """Return the positions of each distinct combination of the equally long `keys`."""
    if len(keys[0]) <= 1:
        return [np.zeros(1, dtype=np.intp)] * len(keys[0])
    return members(distinct_columns(np.array(keys, dtype=float))[1])


def evenly_picked(count: int, most: int) -> Indices:
    """Return at most `most` of `count` positions, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def in_pieces(rows: Indices, size: int) -> Sequence[Indices]:
    """Return `rows` in consecutive pieces of at most `size`."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]
