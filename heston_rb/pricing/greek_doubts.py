"""The warning for Greeks that are mostly error."""

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.digits import rounded_up, significant
from heston_rb.base.errors import warn_user
from heston_rb.base.text import counted, listed
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.engines.rules.greek_aims import units_of
from heston_rb.finance.contracts import Batch
from heston_rb.finance.results import PriceResult
from heston_rb.finance.valuation import GREEK_ESTIMATES, MAIN_GREEKS, SPOT_POWERS


def is_mostly_error(greeks: Array, estimates: Array) -> Mask:
    return estimates > np.abs(greeks) / 2


def warn_of_doubtful_greeks(batch: Batch, result: PriceResult) -> None:
    """Warns unless the error is too small to matter, as that of a worthless option is.

    It matters if a move by one standard deviation would make it the default tolerance of the price.
    """
    greeks, estimates = (
        np.reshape([getattr(result, name) for name in names], (len(names), -1))
        for names in (MAIN_GREEKS, GREEK_ESTIMATES)
    )
    if not (is_doubtful := is_mostly_error(greeks, estimates)).any():
        return
    c = batch.contracts
    with np.errstate(all="ignore"):
        least = DEFAULT_TOLERANCE * c.scale * units_of(batch) / c.spot**SPOT_POWERS
    is_doubtful &= estimates > least
    if not len(rows := np.flatnonzero(is_doubtful.any(axis=0))):
        return
    names = [name for name, own in zip(MAIN_GREEKS, is_doubtful, strict=True) if own.any()]
    greek, row = int(is_doubtful[:, rows[0]].argmax()), int(rows[0])
    where = f" in {counted(len(rows), 'row')}, first in row {row + 1}" * (len(c) > 1)
    warn_user(
        f"Greeks may be mostly error ({listed(names)}){where}: {MAIN_GREEKS[greek]} is "
        f"{significant(greeks[greek, row])} with an estimate of {rounded_up(estimates[greek, row])}"
    )
