"""The P&L of calls and puts between two days, split by their Black Greeks on the first."""

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.finance.ageing import without_model
from heston_rb.pricing.risk.attribution import Attribution
from heston_rb.pricing.risk.sticky import listed_options
from heston_rb.pricing.smile.listed import ListedOptions

EXPLAINED = ("delta", "gamma", "vega", "theta", "unexplained", "pnl", "error_estimate")


@np.errstate(all="ignore")
def by_greeks(attribution: Attribution) -> Array:
    """The `EXPLAINED` amounts of each row, in money. They are 0 for what is no call or put."""
    positions = attribution.positions
    amounts = np.zeros((len(EXPLAINED), len(positions)))
    for lot in attribution.lots:
        if len(rows := lot[positions.is_listed[lot]]):
            amounts[:, rows] = _of_one_unit(attribution, rows) * positions.size[rows]
    amounts[-1] = np.abs(amounts[-1])
    return amounts


def _of_one_unit(attribution: Attribution, rows: Indices) -> Array:
    method, spots = attribution.method, attribution.later_spots[rows]
    today, *_, later = attribution.states(rows)
    c, final = today.batch.contracts, later.batch.changed(spot=spots)
    vol = listed_options(today.batch, method).vol
    later_vol = vol.copy()
    if len(alive := np.flatnonzero(final.contracts.maturity > 0)):
        later_vol[alive] = listed_options(final.take(alive), method).vol
    greeks, move = ListedOptions(without_model(c), vol, 0 * vol).sensitivities(), spots - c.spot
    parts = [
        greeks.delta * move,
        greeks.gamma * move**2 / 2,
        greeks.vega * (later_vol - vol),
        greeks.time_decay * attribution.years[rows],
    ]
    (before, error), (after, later_error) = map(method.price_today, (today.batch, final))
    pnl = later.with_payments(after[:, None], spots[:, None])[:, 0] - before
    return np.array([*parts, pnl - sum(parts), pnl, error + later_error])
