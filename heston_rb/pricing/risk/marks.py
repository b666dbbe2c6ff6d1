"""The vols that a book's own prices give its calls and puts."""

from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.text import counted
from heston_rb.pricing.black_greeks import MARK_ROUNDING
from heston_rb.pricing.implied import implied_vols
from heston_rb.pricing.risk.positions import MarkedOptions, Positions

# By whether the row is a call or a put.
_NEEDS_A_FIT = {
    True: "it has no mark that gives a vol: add one, or give a fit by --market",
    False: "a mark gives a vol to a call or a put alone: this contract needs a fit, by --market",
}
# A mark without a vol is too high if it exceeds the payoff by this share of the spot or the strike.
_MUCH = 0.5
# In finding the nearest option, a ratio of maturities counts by this share of one of strikes.
_MATURITY_WEIGHT = 0.25


@np.errstate(all="ignore")
def at_their_marks(positions: Positions, marks: Array, warnings: list[str]) -> Positions:
    """The positions with each call and put at its own price, and at the vol which that gives.

    One whose mark has no time value takes the model's vol, or without a model that of the nearest
    option on its underlying. One without a mark needs the model.
    """
    c, rows = positions.batch.contracts, np.flatnonzero(positions.is_listed)
    vols, errors = np.full(len(c), np.nan), MARK_ROUNDING * c.strike[rows]
    vols[rows] = implied_vols(positions.batch_of(rows), marks[rows], errors, has_payoff=False).vol
    lacks_vol = positions.is_listed & np.isnan(vols)
    is_too_high = lacks_vol & (
        marks > np.maximum(c.exercise_gain(c.spot), 0) + _MUCH * np.minimum(c.spot, c.strike)
    )
    faults = {
        row: f"no vol gives its mark of {marks[row]:g}: check its unit, and the spot"
        for row in np.flatnonzero(is_too_high).tolist()
    }
    if not positions.has_model:
        _lend_vols(positions, vols, lacks_vol & ~is_too_high & ~np.isnan(marks))
        unknown = np.flatnonzero(positions.has_vega & np.isnan(vols)).tolist()
        faults = {row: _NEEDS_A_FIT[bool(positions.is_listed[row])] for row in unknown} | faults
    if len(lent := np.setdiff1d(np.flatnonzero(lacks_vol), list(faults))):
        whose = "the model's" if positions.has_model else "the nearest option's"
        warnings.append(
            f"{counted(len(lent), 'option')} took {whose} vol, for lack of a mark with time value; "
            f"the first is {positions.title(lent[0])}"
        )
    marked = MarkedOptions(np.where(positions.is_listed, marks, np.nan), vols)
    return replace(positions, marked=marked, faults=faults | dict(positions.faults))


def _lend_vols(positions: Positions, vols: Array, lacking: Mask) -> None:
    """Gives each `lacking` row the vol of the nearest on its underlying, if there is any."""
    c, keys, is_known = positions.batch.contracts, positions.keys.index, ~np.isnan(vols)
    for row in np.flatnonzero(lacking).tolist():
        if len(known := np.flatnonzero(is_known & (keys == keys[row]))):
            by_strike = np.abs(np.log(c.strike[known] / c.strike[row]))
            by_maturity = np.abs(np.log(c.maturity[known] / c.maturity[row]))
            vols[row] = vols[known[(by_strike + _MATURITY_WEIGHT * by_maturity).argmin()]]
