"""Implied vols: the constant vol at which Black and Scholes give a contract the same price."""

from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices
from heston_rb.engines.black.prices import BlackMarkets, black_prices
from heston_rb.finance import black
from heston_rb.finance.choices import Exercise
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.features import STANDARD

# The secant method takes about four. A row that needs more has next to no vega.
_MOST_STEPS = 12
# The solves aim for this share of the strike, and the search ends at a step of this share of a vol.
_TOLERANCE, _LAST_STEP = 2e-5, 2e-4
_NO_TIME_VALUE = "the time value is below the error estimate"


class ImpliedVols(NamedTuple):
    """Each row's vol. `reason` says why one is NaN, and is otherwise ""."""

    vol: Array
    reason: AnyArray


def implied_vols(batch: Batch, price: Array, error: Array, has_payoff: bool) -> ImpliedVols:
    """The vols of calls and puts without barriers, with their exercise and cash dividends."""
    c, reason = batch.contracts, np.full(len(batch), "", dtype=object)
    obstacles = {
        "the row has no price": np.isnan(price),
        "a custom payoff has no implied vol": np.full(len(c), has_payoff),
        "a future has no implied vol": c.rows_with("type = future"),
        "a stock has no implied vol": c.is_delta_one,
        "this kind of contract has no implied vol": c.rows_beyond(STANDARD),
        "a digital's price can belong to two vols": c.digital,
        "a barrier option's price can belong to two vols": c.barred,
        "the option has expired": c.maturity == 0,
    }
    for text, rows in reversed(obstacles.items()):
        reason[rows] = text
    sought = reason == ""
    vol = black.implied_vol(c, np.where(sought, price, np.nan), error)

    payoff = c.exercise_gain(c.spot)
    is_at_payoff = (payoff > 0) & (price <= payoff + error)
    exercised = sought & (c.exercise == Exercise.AMERICAN) & is_at_payoff
    reason[exercised] = "the option is worth its exercise value, as it is at any lower vol"
    if len(rows := np.flatnonzero(sought & c.path_dependent & ~exercised & (price > error))):
        vol[rows], reason[rows] = _by_solves(batch.take(rows), price[rows], error[rows])
    reason[np.isnan(vol) & (reason == "")] = _NO_TIME_VALUE
    return ImpliedVols(vol, reason)


def _black_scholes(c: Contracts, vol: Array) -> tuple[Array, Array]:
    markets = BlackMarkets.unshifted(c.spot[:, None], vol[:, None])
    value, estimate = black_prices(c, markets, _TOLERANCE)
    return value[:, 0], estimate[:, 0]


def _first_guess(batch: Batch, price: Array) -> Array:
    """The vol of a European at this price; failing that, the model's own."""
    c = batch.contracts
    value = price / c.strike * np.exp(c.rate * c.maturity) - black.intrinsic(c)
    vol = black.implied_deviation(c.moneyness, value) / np.sqrt(c.maturity)
    return np.where(vol > 0, vol, np.sqrt(batch.dynamics.typical_variance()) + 0.01)


def _by_solves(batch: Batch, price: Array, error: Array) -> ImpliedVols:
    """Implied vols by the secant method, from a first step by the European's vega.

    It stays between the vols that are known to be too low and too high.
    """
    c, count = batch.contracts, len(batch)
    found = ImpliedVols(np.full(count, np.nan), np.full(count, "its search failed", dtype=object))
    vol, low, high = _first_guess(batch, price), np.zeros(count), np.full(count, np.inf)
    last_vol, last_gap = np.full(count, np.nan), np.full(count, np.nan)
    rows: Indices = np.arange(count)
    for _ in range(_MOST_STEPS):
        now, contracts = vol[rows], c.take(rows)
        value, estimate = _black_scholes(contracts, now)
        gap = value - price[rows]
        low[rows] = np.where(gap < 0, now, low[rows])
        high[rows] = np.where(gap > 0, now, high[rows])
        secant = (gap - last_gap[rows]) / (now - last_vol[rows])
        vega = np.where(np.isnan(last_vol[rows]), black.vega(contracts, now), secant)
        step = np.where(vega > 0, gap / vega, np.copysign(np.inf, gap))

        noise = error[rows] + estimate
        settled = (np.abs(step) < _LAST_STEP * now) | (np.abs(gap) < estimate / 10)
        # If half the vol moves the price by less than its error, the price does not give the vol.
        flat = (np.abs(gap) < noise) & (vega * now / 2 < noise)
        found.vol[rows[settled & ~flat]] = (now - step)[settled & ~flat]
        found.reason[rows[settled]] = ""
        found.reason[rows[flat]] = _NO_TIME_VALUE

        last_vol[rows], last_gap[rows] = now, gap
        proposed = np.clip(now - step, now / 2, now * 2)
        inside = (proposed > low[rows]) & (proposed < high[rows])
        vol[rows] = np.where(inside, proposed, (low[rows] + high[rows]) / 2)
        rows = rows[~(settled | flat | np.isnan(gap))]
        if not len(rows):
            break
    return found
