"""The amounts of a risk report, rounded for a screen."""

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.digits import aligned, supported_decimals
from heston_rb.base.screen import LazyCells
from heston_rb.files.writers import Columns

_DIGITS = 5
_NO_MONEY = ("level", "size", "row", "error_estimate", "error_bound")
# The amounts to which a table's estimates belong.
_ESTIMATED = ("value", "pnl", "loss", "time", "spot", "vol", "rates")


def for_reading(columns: dict[str, AnyArray]) -> Columns:
    """Without the columns of texts and of bounds that are empty."""
    errors = np.asarray(columns.get("error_estimate", 0.0), dtype=float)
    # A row that is more exact than most does not get more digits.
    errors = np.fmax(errors, _typical(errors))
    shown: dict[str, AnyArray | LazyCells] = {}
    for name, cells in columns.items():
        if isinstance(cells[0], str):
            shown |= {name: cells} if any(cells) else {}
        elif name not in _NO_MONEY:
            shown[name] = as_money(cells.astype(float), errors if name in _ESTIMATED else 0.0)
        elif name != "error_bound" or not np.isnan(cells.astype(float)).all():
            shown[name] = cells
    return shown


def _typical(errors: Array) -> float:
    known = errors[errors > 0]
    return float(np.median(known)) if len(known) else 0.0


def as_money(amounts: Array, errors: Array | float) -> LazyCells:
    """With the decimals that suit the largest, as far as each one's error allows."""
    largest = np.abs(amounts[np.isfinite(amounts)]).max(initial=0.0)
    decimals = supported_decimals(np.full(len(amounts), largest), np.asarray(errors), _DIGITS)
    return aligned(amounts, decimals, ",")
