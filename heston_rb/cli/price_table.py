"""The columns that heston-rb price writes as data."""

from typing import Any

from heston_rb.base.arrays import Array
from heston_rb.finance.results import PriceResult, columns_of
from heston_rb.finance.valuation import GREEKS


def output_columns(
    inputs: dict[str, Any], result: PriceResult, size: Array | None
) -> dict[str, Any]:
    """The book's columns, then the results. One that has a result's name is kept, as input_NAME.

    `size` is quantity times multiplier.
    """
    results = columns_of(result)
    messages = results.pop("message")
    if size is not None:
        results["position_value"] = size * result.price
        results |= {f"position_{name}": size * results[name] for name in GREEKS if name in results}
    results["message"] = messages
    for name in results.keys() & {"engine", "stability", "message", "implied_vol_reason"}:
        results[name] = _Blanked(results[name])

    columns = {}
    for name, column in inputs.items():
        key = name
        while key in results or (key != name and key in inputs):
            key = f"input_{key}"
        columns[key] = column
    return columns | results


class _Blanked:
    """A column of texts in which an empty one reads as missing."""

    def __init__(self, texts: Any) -> None:
        self._texts = texts

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, rows: slice) -> list[str | None]:
        return [text or None for text in self._texts[rows]]
