"""The few quoted options, and the stock, that best cancel the risk of each underlying.

The stock takes the delta. The options lower the standard deviation of a day's P&L by gamma and
vega, under an assumed covariance of the vols' moves: a least-squares problem, whose few columns are
chosen greedily and then exchanged.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, groups, in_pieces
from heston_rb.base.errors import InputError
from heston_rb.files.markets import NO_FIT, Origin
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.clock import days_between, moment_after, moment_in_words
from heston_rb.finance.contracts import Batch
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.wording import contract_name
from heston_rb.pricing.risk.exposure import AMOUNTS, PERCENT, in_money
from heston_rb.pricing.risk.positions import Positions
from heston_rb.pricing.risk.pricer import RiskEngines
from heston_rb.pricing.risk.sticky import listed_options
from heston_rb.pricing.risk.tables import of_records
from heston_rb.pricing.risk.vegas import bucket_vegas
from heston_rb.pricing.smile.buckets import STRIKES
from heston_rb.pricing.smile.model_smiles import european_puts

# A day moves the three-month vol by this share of itself. Other expiries move by this power of
# their time, which counts as at least a week.
_DAILY_SHARE, _QUARTER, _TERM_POWER, _WEEK = 0.04, 0.25, -0.4, 7 / DAYS_PER_YEAR
# Two vols are correlated by exp(-distance), in these units of ln(maturity) and of ln(strike).
_TERM_LENGTH, _STRIKE_LENGTH = 8.0, 1.5
_TRADING_DAYS = 252
# Each option counts as adding this share of its own risk, which keeps large offsetting trades out:
# the first while they are chosen, and the second for their sizes.
_OWN_RISK, _OWN_RISK_LEFT = 0.03, 0.002
# A delta below this share of the book's needs no stock.
_NO_DELTA = 1e-5
# Another option must lower the risk by this share of the book's.
_LEAST_GAIN = 0.02
# Options with a smaller delta than this are too far out to hedge with.
_LEAST_DELTA = 0.05
_GREEKS = ("delta", "gamma", "vega")
_POINTS_AT_ONCE = 1000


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


class _VolRisks(NamedTuple):
    """Vegas for a point of the vol at these maturities and strikes, and the gammas in money."""

    maturity: Array
    strike: Array
    vega: Array
    gamma: Array

    def take(self, places: Any) -> "_VolRisks":
        return _VolRisks(*(column[places] for column in self))

    def covariance(self, other: "_VolRisks", vol: float) -> Array:
        """Of the two's P&Ls in a day, on an underlying with this vol: shape (own, other)."""
        by_term, by_strike = (
            np.abs(np.subtract.outer(np.log(own), np.log(others)))
            for own, others in zip(self[:2], other[:2], strict=True)
        )
        correlation = np.exp(-by_term / _TERM_LENGTH - by_strike / _STRIKE_LENGTH)
        # For a normal move n, the variance of gamma n^2 / 2.
        of_gamma = (vol / PERCENT) ** 4 / _TRADING_DAYS**2 / 2
        of_vegas = np.outer(self._moves(vol), other._moves(vol)) * correlation
        return np.asarray(of_vegas + of_gamma * np.outer(self.gamma, other.gamma))

    def _moves(self, vol: float) -> Array:
        by_term = (np.maximum(self.maturity, _WEEK) / _QUARTER) ** _TERM_POWER
        return np.asarray(self.vega * _DAILY_SHARE * vol / PERCENT * by_term)

    def with_total(self, other: "_VolRisks", vol: float) -> Array:
        """The covariance of each with the sum of the `other`."""
        pieces = in_pieces(np.arange(len(other.vega)), _POINTS_AT_ONCE)
        return np.sum(
            [self.covariance(other.take(part), vol).sum(axis=1) for part in pieces], axis=0
        )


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
    for rows in sorted(
        groups(holdings.index), key=lambda rows: holdings.values[holdings.index[rows[0]]]
    ):
        name, code = holdings.values[holdings.index[rows[0]]]
        own, about = _Holding(positions, rows, greeks), {"underlying": name, "currency": code}
        if np.isfinite(own.after).all():
            if origin and positions.has_vega[rows].any():
                own.trade_options(origin, method, most, warnings)
            own.trade_stock()
        trades += [about | trade for trade in own.trades]
        for when, sums, risk in zip(
            ("before", "after"), (own.before, own.after), own.risks, strict=True
        ):
            remaining.append(
                about
                | {
                    "hedge": when,
                    **dict(zip(_GREEKS, sums.tolist(), strict=True)),
                    "daily_risk": risk,
                }
            )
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

    def trade_stock(self) -> None:
        spot = float(self._positions.batch.contracts.spot[self._rows[0]])
        if abs(self.after[0]) > _NO_DELTA * abs(self.before[0]):
            size = float(-self.after[0] / (PERCENT * spot))
            stock = {"contract": "stock", "expiry": "", "days": np.nan, "size": size, "price": spot}
            self.trades.append(stock)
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
        vol = float(
            options.vol[
                np.nanargmin(np.abs(c.moneyness) + np.abs(c.maturity - _QUARTER) + 0 * options.vol)
            ]
        )
        usable = np.flatnonzero(np.abs(greeks[0]) >= _LEAST_DELTA * PERCENT * c.spot)
        candidates = _VolRisks(c.maturity, c.strike, greeks[2], greeks[1]).take(usable)
        held = self._vol_risks(method)
        variance = float(held.with_total(held, vol).sum())
        among = candidates.covariance(candidates, vol)
        chosen, sizes, left = _best_few(among, candidates.with_total(held, vol), variance, most)

        self.after = self.after + greeks[:, usable[chosen]] @ sizes
        self.risks = [max(variance, 0.0) ** 0.5, max(left, 0.0) ** 0.5]
        today = origin.day.values[origin.day.index[row]]
        for place, size in sorted(zip(usable[chosen].tolist(), sizes.tolist(), strict=True)):
            days = float(c.maturity[place]) * DAYS_PER_YEAR
            expiry = moment_in_words(moment_after(today, days)) if today else ""
            trade = {"contract": contract_name(c, place), "expiry": expiry, "days": round(days, 6)}
            self.trades.append(trade | {"size": size, "price": float(prices[place])})

    def _vol_risks(self, method: RiskEngines) -> _VolRisks:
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
        return _VolRisks(maturity, strike, vega, self.before[1] * (np.arange(len(vega)) == 0))


def _quoted_options(positions: Positions, origin: Origin, row: int) -> tuple[Batch, Array]:
    """The live options of a row's fit, in that row's market and on its day; and their prices."""
    number, today = origin.assignment.index[row], origin.day.values[origin.day.index[row]]
    fit, template = origin.assignment.fits[number], positions.batch_of(np.array([row]))
    template = replace(template, contracts=european_puts(template.contracts))
    if number == NO_FIT or not fit.quotes:
        return template.take(slice(0)), np.zeros(0)
    try:
        strike, maturity, price = (
            np.array(fit.quotes[name], dtype=float)
            for name in ("strike", "maturity", "market_price")
        )
        kind = np.array(
            [{"put": OptionType.PUT, "call": OptionType.CALL}[word] for word in fit.quotes["type"]]
        )
        is_sound = (strike > 0) & (price > 0) & (kind >= 0)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"the fit of {positions.title(row)} has damaged quotes") from None
    if today and fit.market.moment:
        maturity -= days_between(fit.market.moment, today) / DAYS_PER_YEAR
    live = np.flatnonzero(is_sound & (maturity >= 1 / DAYS_PER_YEAR))
    live = live[np.lexsort([strike[live], maturity[live]])]
    exercise = Exercise.AMERICAN if fit.exercise == "american" else Exercise.EUROPEAN
    terms = {"type": kind[live], "strike": strike[live], "maturity": maturity[live]}
    return template.take(0 * live).changed(**terms, exercise=exercise), price[live]


def _best_few(
    among: Array, with_book: Array, variance: float, most: int
) -> tuple[Indices, Array, float]:
    """The options, their sizes x, and the least `variance` + 2 x `with_book` + x `among` x."""
    matrix = among + np.diag(_OWN_RISK**2 * np.diag(among))

    def best_to_add(kept: list[int]) -> tuple[int, float]:
        """The option that lowers the variance most beside these, and the variance then."""
        solved = np.linalg.solve(matrix[np.ix_(kept, kept)], matrix[kept])
        own = np.diag(matrix) - (matrix[kept] * solved).sum(axis=0)
        own[kept] = np.inf
        gains = (with_book - with_book[kept] @ solved) ** 2 / own
        so_far = with_book[kept] @ np.linalg.solve(matrix[np.ix_(kept, kept)], with_book[kept])
        return int(gains.argmax()), max(float(variance - so_far - gains.max()), 0.0)

    chosen, left = list[int](), variance
    while len(chosen) < min(most, len(with_book)):
        trial = [*chosen, best_to_add(chosen)[0]]
        # Each is exchanged twice for the best beside the others.
        for _ in range(2 * len(trial)):
            option, lowest = best_to_add(trial[1:])
            trial = [*trial[1:], option]
        if not left**0.5 - lowest**0.5 > _LEAST_GAIN * variance**0.5:
            break
        chosen, left = trial, lowest
    pairs = np.ix_(chosen, chosen)
    damped = among[pairs] * (1 + _OWN_RISK_LEFT**2 * np.eye(len(chosen)))
    sizes = -np.linalg.solve(damped, with_book[chosen])
    left = variance + float(sizes @ (2 * with_book[chosen] + among[pairs] @ sizes))
    return np.array(chosen, dtype=np.intp), sizes, left
