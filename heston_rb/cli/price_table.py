"""The columns that heston-rb price writes."""

from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.results import GREEKS, PriceResult

# A table shows these of a position's Greeks. Files have all of them.
_MAIN_GREEKS = ("delta", "gamma", "vega", "time_decay")


def output_columns(
    inputs: dict[str, Any], result: PriceResult, quantity: Array | None, style: str
) -> dict[str, Any]:
    """The book's columns, then the results. One that has a result's name is kept, as input_NAME."""
    results = {name: column for name, column in vars(result).items() if column is not None}
    messages = results.pop("message")
    if quantity is not None:
        results["position_value"] = quantity * result.price
        results |= {
            f"position_{name}": quantity * results[name] for name in GREEKS if name in results
        }
    results["message"] = messages
    for name in ("engine", "stability", "message"):
        results[name] = _Blanked(results[name])

    columns = {}
    for name, column in inputs.items():
        key = name
        while key in results or (key != name and key in inputs):
            key = f"input_{key}"
        columns[key] = column
    if style != "table":
        return columns | results
    hidden = {
        "error_indicator",
        "stability",
        *(f"position_{name}" for name in GREEKS if name not in _MAIN_GREEKS),
    }
    hidden |= {
        name for name in ("error_bound", "delta_bound") if np.isnan(results.get(name, 0)).all()
    }
    hidden |= {"message"} if (messages == "").all() else set()
    columns |= {name: column for name, column in results.items() if name not in hidden}
    return (
        columns
        if quantity is None
        else _with_totals(columns, [n for n in results if n.startswith("position_")])
    )


class _Blanked:
    """A column of texts in which an empty one reads as missing."""

    def __init__(self, texts: Any) -> None:
        self._texts = texts

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, rows: slice) -> list[str | None]:
        return [text or None for text in self._texts[rows]]


def _with_totals(columns: dict[str, Any], summed: list[str]) -> dict[str, Any]:
    """A total stays empty if a position is missing from it."""
    totals = {name: float(columns[name].sum()) for name in summed if name in columns}
    last: dict[str, Any] = {next(iter(columns)): "total", **totals}
    return {name: [*column[:], last.get(name)] for name, column in columns.items()}
