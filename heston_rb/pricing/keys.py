"""A key by which the terms of a small call are known again."""

import datetime as dt
from typing import Any

import numpy as np

from heston_rb.finance.curves import Curve

# Values of these types never change, and are equal only if they mean the same.
_SIMPLE = frozenset([float, int, str, type(None), np.float64, dt.date, Curve])
# With more entries, preparing is a small part of a call, and not worth the memory.
MOST_ENTRIES = 2048


def key_of(terms: dict[str, Any]) -> tuple[Any, ...] | None:
    """A copy of what the terms say now. None if they are large, or not of plain types."""
    key = []
    for name, value in terms.items():
        kind = type(value)
        if kind in _SIMPLE:
            key.append((name, kind, value))
        elif kind is np.ndarray and value.size <= MOST_ENTRIES and value.dtype.kind in "fiU":
            key.append((name, kind, (value.dtype, value.shape, value.tobytes())))
        elif kind in (list, tuple, dict) and len(value) <= MOST_ENTRIES:
            entries = (*value, *value.values()) if kind is dict else tuple(value)
            kinds = tuple(map(type, entries))
            if not _SIMPLE.issuperset(kinds):
                return None
            key.append((name, kind, (kinds, entries)))
        else:
            return None
    return tuple(key)
