"""The few quoted options, and the stock, that best cancel the risk of each underlying.

The stock takes the delta. The options lower the standard deviation of a day's P&L by gamma and
vega, under an assumed covariance of the vols' moves: a least-squares problem, whose few columns are
chosen greedily and then exchanged.
"""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, members
from heston_rb.base.errors import InputError
from heston_rb.files.markets import NO_FIT, Origin
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.clock import days_between, moment_after, moment_in_words
from heston_rb.finance.contracts import Batch
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.market import market_schedule
from heston_rb.finance.wording import contract_name
from heston_rb.pricing.risk.exposure import AMOUNTS, PERCENT, in_money
from heston_rb.pricing.risk.positions import Positions
from heston_rb.pricing.risk.pricer import RiskEngines
from heston_rb.pricing.risk.sticky import listed_options
from heston_rb.pricing.risk.tables import of_records
from heston_rb.pricing.risk.vegas import bucket_vegas
from heston_rb.pricing.risk.vol_risks import QUARTER, VolRisks, best_few
from heston_rb.pricing.smile.buckets import STRIKES
from heston_rb.pricing.smile.model_smiles import european_puts

# A delta below this share of the book's needs no stock.
_NO_DELTA = 1e-5
# Options with a smaller delta than this are too far out to hedge with.
_LEAST_DELTA = 0.05
_GREEKS, _WHEN = ("delta", "gamma", "vega"), ("before", "after")
_KINDS = {"put": OptionType.PUT, "call": OptionType.CALL}


class Hedge(NamedTuple):
    """What `Book.hedge` returns: two dicts of columns, as `pandas.DataFrame` takes them.

    Attributes:
        trades: For each `underlying`: the `contract`, its `expiry` and `days`, the `size` to buy in
            units of the underlying, and its quoted `price`.
        remaining: For each `underlying`, before and after its trades: `delta`, `gamma` and `vega`
            in money, and the `daily_risk` that the options lower.
    """

    trades: dict[str, AnyArray]
    remaining: dict[str, AnyArray]


@np.errstate(all="ignore")
def hedge_of(
    positions: Positions,
    origin: Origin | None,
    method: RiskEngines,
    amounts: Array,
    most: int,
    warnings: list[str],
) -> Hedge:
    """Each underlying's hedge by at `most` so many options, from the rows' `AMOUNTS`."""
    if origin is None and positions.has_vega.any():
        raise InputError("a hedge is made of a fit's quoted options: give the fits by --market")
    greeks = amounts[[AMOUNTS.index(name) for name in _GREEKS]]
    trades, remaining, holdings = [], [], positions.holdings
    for (name, code), rows in sorted(
        zip(holdings.values, members(holdings.index), strict=True), key=itemgetter(0)
    ):
        own, about = _Holding(positions, rows, greeks), {"underlying": name, "currency": code}
        if np.isfinite(own.after).all() and own.after.any():
            if origin and positions.has_vega[rows].any():
                own.trade_options(origin, method, most, warnings)
            own.trade_underlying()
        trades += [about | trade for trade in own.trades]
        remaining += [about | line for line in own.before_and_after()]
    return Hedge(
        of_records(trades, "underlying", "currency", "contract", "expiry", "days", "size", "price"),
        of_records(remaining, "underlying", "currency", "hedge", *_GREEKS, "daily_risk"),
    )


class _Holding:
    """The rows of one underlying, with their Greeks in money `before` and `after` the `trades`."""

    def __init__(self, positions: Positions, rows: Indices, greeks: Array) -> None:
        self._positions, self._rows, self._greeks = positions, rows, greeks
        self.before = self.after = greeks[:, rows].sum(axis=1)
        self.risks = [0.0 * float(self.before.sum())] * 2
        self.trades: list[dict[str, Any]] = []

    def before_and_after(self) -> Iterator[dict[str, Any]]:
        for when, sums, risk in zip(_WHEN, (self.before, self.after), self.risks, strict=True):
            greeks = dict(zip(_GREEKS, sums.tolist(), strict=True))
            yield {"hedge": when, **greeks, "daily_risk": risk}

    def trade_underlying(self) -> None:
        if abs(self.after[0]) <= _NO_DELTA * abs(self.before[0]):
            return
        c = self._positions.batch.contracts.take(np.intersect1d(self._rows, self._positions.valid))
        is_future = (c.rows_with("on_future") | c.rows_with("type = future")).all()
        size, spot = float(-self.after[0] / (PERCENT * c.spot[0])), float(c.spot[0])
        trade = {"contract": "future" if is_future else "stock", "expiry": "", "days": np.nan}
        self.trades.append(trade | {"size": size, "price": spot})
        self.after = np.array([0.0, *self.after[1:]])

    def trade_options(
        self, origin: Origin, method: RiskEngines, most: int, warnings: list[str]
    ) -> None:
        positions = self._positions
        row = int(self._rows[positions.has_vega[self._rows]][0])
        quoted, prices = _quoted_options(positions, origin, row)
        if not len(quoted):
            warnings.append(f"the fit of {positions.title(row)} has no live quotes to hedge with")
            self.risks = [np.nan] * 2
            return
        c, options = quoted.contracts, listed_options(quoted, method)
        greeks = in_money(options.sensitivities(), c.spot)[: len(_GREEKS)]
        distances = np.abs(c.moneyness) + np.abs(c.maturity - QUARTER)
        vol = float(options.vol[np.where(np.isnan(options.vol), np.inf, distances).argmin()])
        usable = np.flatnonzero(np.abs(greeks[0]) >= _LEAST_DELTA * PERCENT * c.spot)
        candidates = VolRisks(c.maturity, c.strike, greeks[2], greeks[1]).take(usable)
        held = self._vol_risks(method)
        variance = float(held.with_total(held, vol).sum())
        among = candidates.covariance(candidates, vol)
        chosen, sizes, left = best_few(among, candidates.with_total(held, vol), variance, most)

        self.after = self.after + greeks[:, usable[chosen]] @ sizes
        self.risks = [max(variance, 0.0) ** 0.5, max(left, 0.0) ** 0.5]
        today = origin.day.values[origin.day.index[row]]
        for place, size in sorted(zip(usable[chosen].tolist(), sizes.tolist(), strict=True)):
            days = float(c.maturity[place]) * DAYS_PER_YEAR
            expiry = moment_in_words(moment_after(today, days)) if today else ""
            trade = {"contract": contract_name(c, place), "expiry": expiry, "days": round(days, 6)}
            self.trades.append(trade | {"size": size, "price": float(prices[place])})

    def _vol_risks(self, method: RiskEngines) -> VolRisks:
        """Each call and put at its own strike and maturity, and the exotics in their buckets."""
        positions, c = self._positions, self._positions.batch.contracts
        listed, exotic = (
            self._rows[kind[self._rows]] for kind in (positions.is_listed, positions.is_exotic)
        )
        points = [np.array([c.maturity[listed], c.strike[listed], self._greeks[2, listed]])]
        for own in bucket_vegas(positions, exotic, method, by_strike=True)[0]:
            grid = np.meshgrid(own.expiries, STRIKES * c.spot[exotic[0]], indexing="ij")
            points.append(np.reshape([*grid, own.vegas], (3, -1)))
        maturity, strike, vega = np.hstack(points)
        # The spot's move is the same for all, so any one may hold the whole gamma.
        return VolRisks(maturity, strike, vega, self.before[1] * (np.arange(len(vega)) == 0))


def _quoted_options(positions: Positions, origin: Origin, row: int) -> tuple[Batch, Array]:
    """The live options of a row's fit, at that row's spot and on its day; and their prices."""
    number, today = origin.assignment.index[row], origin.day.values[origin.day.index[row]]
    fit, own = origin.assignment.fits[number], positions.batch_of(np.array([row]))
    if number == NO_FIT or not fit.quotes:
        return own.take(slice(0)), np.zeros(0)
    schedule = market_schedule(fit.market, today)
    puts = replace(european_puts(own.contracts).changed(schedule=0), schedules=(schedule,))
    template, names = Batch(puts, own.dynamics), ("strike", "maturity", "market_price")
    try:
        strike, maturity, price = np.array([fit.quotes[name] for name in names], dtype=float)
        kind = np.array([_KINDS[word] for word in fit.quotes["type"]]).reshape(strike.shape)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"the fit of {positions.title(row)} has damaged quotes") from None
    if today and fit.market.moment:
        maturity -= days_between(fit.market.moment, today) / DAYS_PER_YEAR
    live = np.flatnonzero((strike > 0) & (price > 0) & (maturity >= 1 / DAYS_PER_YEAR))
    live = live[np.lexsort([strike[live], maturity[live]])]
    exercise = Exercise.AMERICAN if fit.exercise == "american" else Exercise.EUROPEAN
    terms = {"type": kind[live], "strike": strike[live], "maturity": maturity[live]}
    return template.take(0 * live).changed(**terms, exercise=exercise), price[live]
