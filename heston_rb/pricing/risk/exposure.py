"""A book's value and Greeks in money: under the frozen model, or under a sticky smile."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, in_pieces
from heston_rb.base.text import listed
from heston_rb.finance.ageing import Aged
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.parameters import reversion_time
from heston_rb.finance.valuation import GREEK_ESTIMATES, MAIN_GREEKS, VEGA
from heston_rb.pricing.greek_doubts import is_mostly_error
from heston_rb.pricing.risk.positions import Positions
from heston_rb.pricing.risk.pricer import RiskEngines
from heston_rb.pricing.risk.sticky import StickyRows
from heston_rb.pricing.smile.listed import Sensitivities

AMOUNTS = ("value", "error_estimate", *Sensitivities._fields, *GREEK_ESTIMATES)
_GREEKS, _ESTIMATES = slice(2, -len(GREEK_ESTIMATES)), slice(-len(GREEK_ESTIMATES), None)
PERCENT, _BASIS_POINT = 0.01, 1e-4
_ROWS_AT_ONCE = 1000
# A hedged total is near 0 by design. It is doubtful only if its estimate is also this share of the
# positions' Greeks without their signs.
_OF_THE_GROSS = 0.03


class Exposure(NamedTuple):
    """`amounts[name, row]` in the order of `AMOUNTS`, and why rows lack some."""

    amounts: Array
    failures: dict[int, str]


def in_money(greeks: Sensitivities | Array, spot: Array) -> Array:
    """The P&Ls of 1% of the spot, a vol point, a day and a basis point: shape (Greek, row).

    It takes the Greeks, or the estimates of the first four.
    """
    move = PERCENT * spot
    units = np.broadcast_arrays(move, move**2, PERCENT, 1 / DAYS_PER_YEAR, _BASIS_POINT)
    return np.asarray(np.multiply(greeks, units[: len(greeks)]))


@np.errstate(all="ignore")
def exposure_of(
    positions: Positions,
    method: RiskEngines,
    greeks: bool,
    progress: Callable[[int], None] | None = None,
) -> Exposure:
    """Each row's amounts in money. Without `greeks`, only the values and their estimates."""
    found = Exposure(np.full((len(AMOUNTS), len(positions)), np.nan), dict(positions.faults))
    is_sticky = positions.has_vega & (method.smile != "model")
    in_order = np.concatenate([positions.valid[:0], *positions.lots(1)])
    for rows in in_pieces(in_order, _ROWS_AT_ONCE):
        _enter_the_models(found, positions, rows[~is_sticky[rows]], method, greeks)
        _enter_sticky(found, positions, rows[is_sticky[rows]], method, greeks)
        if progress:
            progress(len(rows))
    amounts = found.amounts * positions.size
    amounts[1], amounts[_ESTIMATES] = np.abs(amounts[1]), np.abs(amounts[_ESTIMATES])
    return Exposure(amounts if greeks else amounts[:2], found.failures)


def _enter_the_models(
    found: Exposure, positions: Positions, rows: Indices, method: RiskEngines, greeks: bool
) -> None:
    if not len(rows):
        return
    batch = positions.batch_of(rows)
    priced = method.pricer(Aged.today(batch), positions.payoff, {}).price(batch, greeks)
    found.amounts[:2, rows] = priced.price, priced.error_estimate
    if greeks:
        own = Sensitivities(*(getattr(priced, name) for name in Sensitivities._fields))
        heston, c = batch.dynamics.by_row, batch.contracts
        of_theta = 2 * np.sqrt(heston.theta) * priced.d_theta
        found.amounts[_GREEKS, rows] = in_money(own._replace(vega=own.vega + of_theta), c.spot)
        estimates = np.array([getattr(priced, name) for name in GREEK_ESTIMATES])
        # d_theta has no estimate. It gets vega's, in the ratio of their shares of the variance.
        of_v0 = reversion_time(heston.kappa, c.maturity)
        ratio = np.sqrt(heston.theta / heston.v0) * (c.maturity / of_v0 - 1)
        estimates[VEGA] *= 1 + np.nan_to_num(ratio, posinf=0.0)
        found.amounts[_ESTIMATES, rows] = in_money(estimates, c.spot)
    for place in np.flatnonzero(priced.message != ""):
        found.failures[int(rows[place])] = priced.message[place]


def _enter_sticky(
    found: Exposure, positions: Positions, rows: Indices, method: RiskEngines, greeks: bool
) -> None:
    marks = positions.marked.price[rows] if positions.marked else np.full(len(rows), np.nan)
    found.amounts[:2, rows] = marks, 0 * marks
    unmarked, sticky = rows[np.isnan(marks)], StickyRows(positions, rows, method)
    if positions.has_model:
        _enter_the_models(found, positions, unmarked, method, greeks=False)
    elif len(unmarked):
        found.amounts[:2, unmarked] = StickyRows(positions, unmarked, method).values_today()
    if greeks and len(rows):
        spots = positions.batch.contracts.spot[rows]
        found.amounts[2:, rows] = np.vstack(
            [in_money(own, spots) for own in sticky.sensitivities()]
        )
    for place, text in sticky.failures.items():
        found.failures.setdefault(int(rows[place]), text)


def by_underlying(
    positions: Positions, amounts: Array, names: tuple[str, ...]
) -> dict[str, AnyArray]:
    """The amounts added up by underlying and currency. A sum is NaN if one of its rows is."""
    holdings = positions.holdings
    underlying, currency = np.array(holdings.values, dtype=object).reshape(-1, 2).T
    sums = (np.bincount(holdings.index, row, len(underlying)).astype(float) for row in amounts)
    return {"underlying": underlying, "currency": currency, **dict(zip(names, sums, strict=True))}


def doubtful_totals(positions: Positions, amounts: Array) -> list[str]:
    """A warning, if some underlyings' Greeks are mostly error."""
    net, gross = (by_underlying(positions, own, AMOUNTS) for own in (amounts, np.abs(amounts)))
    found = []
    for name, of_name in zip(MAIN_GREEKS, GREEK_ESTIMATES, strict=True):
        is_doubtful = is_mostly_error(net[name], net[of_name])
        is_doubtful &= net[of_name] > _OF_THE_GROSS * gross[name] + net["error_estimate"] * PERCENT
        found += [f"{name} of {own or 'the book'}" for own in net["underlying"][is_doubtful]]
    return [f"the total {listed(found)} may be mostly error: see the estimates"] if found else []
