"""The columns that heston-rb price writes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, groups, members
from heston_rb.files.books.reader import BookFile
from heston_rb.finance.coded import Coded
from heston_rb.finance.results import GREEKS, PriceResult, columns_of
from heston_rb.finance.schedules import TIME_TERMS, split_entries
from heston_rb.finance.underlyings import underlying_key

# A table shows these of a position's Greeks. Files have all of them.
_MAIN_GREEKS = ("delta", "gamma", "vega", "time_decay")
# These count units of the underlying, so those of two underlyings cannot be added.
_IN_UNITS = ("position_delta", "position_gamma")
# Spots that differ by more than this factor belong to different underlyings.
_SPOT_RANGE = 1.25
# A table spells out a schedule of up to this many.
_MOST_TIMES = 6


class Holdings(NamedTuple):
    """What the values and totals of positions need. `size` is quantity times multiplier."""

    size: Array
    underlying: Coded
    currency: Coded
    spot: Array

    @classmethod
    def of(cls, book: BookFile) -> "Holdings | None":
        sizes = book.sizes
        return sizes and cls(sizes.total, book.underlying, book.currency, book.contracts.spot)


def output_columns(
    inputs: dict[str, Any], result: PriceResult, holdings: Holdings | None, style: str
) -> dict[str, Any]:
    """The book's columns, then the results. One that has a result's name is kept, as input_NAME."""
    results = columns_of(result)
    messages = results.pop("message")
    if holdings is not None:
        results["position_value"] = holdings.size * result.price
        results |= {
            f"position_{name}": holdings.size * results[name] for name in GREEKS if name in results
        }
    results["message"] = messages
    for name in results.keys() & {"engine", "stability", "message", "implied_vol_reason"}:
        results[name] = _Blanked(results[name])

    columns = {}
    for name, column in inputs.items():
        key = name
        while key in results or (key != name and key in inputs):
            key = f"input_{key}"
        columns[key] = column
    if style != "table":
        return columns | results
    columns |= {name: _shortened(columns[name]) for name in TIME_TERMS if name in columns}
    hidden = {
        "error_indicator",
        "stability",
        "implied_vol_reason",
        *(f"position_{name}" for name in GREEKS if name not in _MAIN_GREEKS),
    }
    hidden |= {
        name for name in ("error_bound", "delta_bound") if np.isnan(results.get(name, 0)).all()
    }
    hidden |= {"message"} if (messages == "").all() else set()
    columns |= {name: column for name, column in results.items() if name not in hidden}
    summed = [name for name in results if name.startswith("position_") and name not in hidden]
    return columns if holdings is None else _with_totals(columns, summed, holdings)


def _shortened(schedules: Any) -> list[Any]:
    """A daily schedule would be thousands of characters wide."""

    def short(cell: Any) -> Any:
        times = split_entries(cell) if isinstance(cell, str) else []
        return f"{len(times)} from {times[0]} to {times[-1]}" if len(times) > _MOST_TIMES else cell

    return list(map(short, schedules[:]))


class _Blanked:
    """A column of texts in which an empty one reads as missing."""

    def __init__(self, texts: Any) -> None:
        self._texts = texts

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, rows: slice) -> list[str | None]:
        return [text or None for text in self._texts[rows]]


def _with_totals(columns: dict[str, Any], summed: list[str], holdings: Holdings) -> dict[str, Any]:
    """A total stays empty if a position is missing from it."""
    totals = []
    for label, rows, is_one_underlying in _subtotals(holdings):
        names = [name for name in summed if is_one_underlying or name not in _IN_UNITS]
        sums = {name: float(columns[name][rows].sum()) for name in names}
        totals.append({next(iter(columns)): label, **sums})
    return {
        name: [*column[:], *(total.get(name) for total in totals)]
        for name, column in columns.items()
    }


def _subtotals(holdings: Holdings) -> Iterator[tuple[str, Indices, bool]]:
    """For each currency: the totals of its underlyings, if it has several; then its own."""
    names, currency = holdings.underlying, holdings.currency
    keys = names.map(underlying_key).index
    by_currency = members(currency.index)
    for rows in by_currency:
        code = currency.values[currency.index[rows[0]]] or "(no currency)"
        in_currency = f" {code}" if len(by_currency) > 1 else ""
        parts = [rows[part] for part in groups(keys[rows])]
        for part in parts if len(parts) > 1 or in_currency else ():
            name = names.values[names.index[part[0]]] or "(no name)" * (len(parts) > 1)
            label = f"total {name}".strip() + in_currency
            yield label, part, _has_one_spot(holdings.spot[part])
        if len(parts) > 1 or not in_currency:
            yield (
                f"total{in_currency}",
                rows,
                len(parts) == 1 and _has_one_spot(holdings.spot[rows]),
            )


def _has_one_spot(spots: Array) -> bool:
    return not spots.max() > _SPOT_RANGE * spots.min()
