"""The vols that a book's own prices give its calls and puts."""

from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array, groups
from heston_rb.base.text import counted
from heston_rb.pricing.black_greeks import MARK_ROUNDING
from heston_rb.pricing.implied import implied_vols
from heston_rb.pricing.risk.positions import MarkedOptions, Positions

_NO_MODEL = "a mark gives a vol to a call or a put alone: this contract needs a fit, by --market"


def at_their_marks(positions: Positions, marks: Array, warnings: list[str]) -> Positions:
    """The positions with each call and put at its own price, and at the vol which that gives.

    One whose mark gives no vol takes the model's. Without a model it takes that of the nearest
    option on its underlying, and without any it is a fault.
    """
    c, rows = positions.batch.contracts, np.flatnonzero(positions.is_listed)
    vols, reasons = np.full(len(c), np.nan), np.full(len(c), "", dtype=object)
    errors = MARK_ROUNDING * c.strike[rows]
    vols[rows], reasons[rows] = implied_vols(positions.batch_of(rows), marks[rows], errors, False)
    reasons[np.isnan(marks)] = "it has none"
    lacking = rows[np.isnan(vols[rows])]
    if not positions.has_model:
        for alike in groups(positions.keys.index[rows]):
            known = rows[alike][~np.isin(rows[alike], lacking)]
            for row in np.intersect1d(rows[alike], lacking).tolist() if len(known) else ():
                ratios = (
                    c.strike[known] / c.strike[row],
                    (c.maturity[known] / c.maturity[row]) ** 0.25,
                )
                vols[row] = vols[known[np.abs(np.log(ratios)).sum(axis=0).argmin()]]

    has_vol = positions.has_model | ~np.isnan(vols[lacking])
    if len(lent := lacking[has_vol]):
        whose = "the model's" if positions.has_model else "the nearest option's"
        warnings.append(
            f"{counted(len(lent), 'option')} took {whose} vol, as the mark gives none; "
            f"{positions.title(lent[0])}: {reasons[lent[0]]}"
        )
    faults = {
        row: f"its mark gives no vol ({reasons[row]}): give a fit by --market"
        for row in lacking[~has_vol].tolist()
    }
    if not positions.has_model:
        faults |= dict.fromkeys(np.flatnonzero(positions.is_exotic).tolist(), _NO_MODEL)
    marked = MarkedOptions(np.where(positions.is_listed, marks, np.nan), vols)
    return replace(positions, marked=marked, faults={**faults, **positions.faults})
