"""A desk's view of priced calls and puts: their Black Greeks, and how far their marks lie."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.ageing import without_model
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.smiles import LEAST_VOL
from heston_rb.finance.valuation import BLACK_GREEKS
from heston_rb.pricing.implied import implied_vols
from heston_rb.pricing.prepared import Order
from heston_rb.pricing.smile.listed import ListedOptions, is_listed

_VOL_POINT = 0.01
# A mark is taken as exact, but for this share of the strike.
MARK_ROUNDING = 1e-9


def black_greeks(order: Order, price: Array, implied_vol: Array) -> dict[str, Array]:
    """The `BLACK_GREEKS` of each row at its implied vol. NaN for an exotic, which has none.

    An option without time value has those of a vol near 0.
    """
    c, is_priced = order.batch.contracts, np.isfinite(price)
    table = np.full((len(BLACK_GREEKS), len(c)), np.nan)
    table[:, is_priced & ((c.maturity == 0) | c.is_delta_one)] = 0.0
    table[0, is_priced & c.is_delta_one] = 1.0
    if len(rows := np.flatnonzero(is_priced & is_listed(c, order.payoff is not None))):
        vols = np.nan_to_num(implied_vol[rows], nan=LEAST_VOL * 2)
        found = ListedOptions(without_model(c.take(rows)), vols, 0 * vols).sensitivities()
        by_point, by_day = found.vega * _VOL_POINT, found.time_decay / DAYS_PER_YEAR
        table[:, rows] = found.delta, found.gamma, by_point, by_day
    return dict(zip(BLACK_GREEKS, table, strict=True))


@np.errstate(all="ignore")
def against_marks(order: Order, price: Array, error: Array, marks: Array) -> dict[str, Array]:
    """The marks and the prices less those, in currency and as implied vols."""
    has_payoff, rounding = order.payoff is not None, MARK_ROUNDING * order.batch.contracts.strike
    marks_of_priced = np.where(np.isnan(price), np.nan, marks)
    marked = implied_vols(order.batch, marks_of_priced, rounding, has_payoff).vol
    own = implied_vols(
        order.batch, np.where(np.isnan(marked), np.nan, price), error, has_payoff
    ).vol
    return {
        "marked_price": marks,
        "model_less_mark": price - marks,
        "marked_vol": marked,
        "model_less_marked_vol": own - marked,
    }
