"""The market data that a fit was made in."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.clock import (
    Moment,
    as_moment,
    beside,
    has_time,
    is_on_coin_clock,
    moment_after,
    on_coin_clock,
)
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.curves import Curve
from heston_rb.finance.dates import DAYS_PER_YEAR, Time
from heston_rb.finance.schedules import NO_SCHEDULE, Schedule
from heston_rb.finance.term_schedules import resolve_schedule


@dataclass(frozen=True, kw_only=True)
class Market:
    """A fit's market. Its fields are arguments of `price` and `Book`, under the same names.

    Attributes:
        spot: The price of the underlying.
        date: The day of the quotes, if the file or the user gave it. Where `moment` has their time
            of day, this date brings it along into `price`.
        rate_curve: Zero rates, with times in years.
        dividend_curve: The yields that, with the cash dividends, give each expiry's forward.
        cash_dividends: Pairs of a time in years and an amount.

    Example:
        >>> fit = hr.calibrate("docs/examples/quotes.csv")
        >>> hr.price(fit.parameters, type="put", strike=95, maturity=1, **vars(fit.market)).engine
        'rb'
    """

    spot: float
    date: dt.date | None = None
    rate_curve: Curve
    dividend_curve: Curve
    cash_dividends: tuple[tuple[float, float], ...] = ()

    @property
    def moment(self) -> Moment | None:
        """The day of the quotes, with their time if that is known."""
        return as_moment(self.date)

    def valued_at(self, today: Moment) -> Moment:
        """A valuation date on this market's clock. Its own bare day is the time of its quotes."""
        own = self.moment
        if not isinstance(own, dt.datetime):
            return today
        if not has_time(today):
            return own if today == own.date() else today
        return on_coin_clock(today) if is_on_coin_clock(own) else beside(today, own)

    def dated_dividends(self) -> tuple[tuple[Time, float], ...]:
        """The cash dividends by ex-date where that is known, so they come nearer as days pass."""
        if (today := self.moment) is None:
            return self.cash_dividends
        dates = [moment_after(today, time * DAYS_PER_YEAR) for time, _ in self.cash_dividends]
        if not has_time(today) and any(map(has_time, dates)):
            return self.cash_dividends
        return tuple(zip(dates, (amount for _, amount in self.cash_dividends), strict=True))


def market_schedule(market: Market, day: Moment | None) -> Schedule:
    """The market's curves and cash dividends as a contract that is valued on this day has them."""
    cash = market.dated_dividends() if day else market.cash_dividends
    curves = {"rate_curve": market.rate_curve, "dividend_curve": market.dividend_curve}
    return resolve_schedule({**curves, "cash_dividends": cash or None}, day)


def cash_ahead(c: Contracts) -> Array:
    """What each row's cash dividends until its maturity take from its spot."""
    total = np.zeros(len(c))
    for rows, schedule in c.by_schedule(c.pays_cash):
        total[rows] = present_value_of_cash(schedule, c.maturity[rows], (c.rate - c.dividend)[rows])
    return total


def escrowed(c: Contracts) -> Contracts:
    """Europeans without cash dividends, but with the rows' forwards and discount factors."""
    europeans = replace(c.vanilla(), spot=c.spot - cash_ahead(c), schedule=0 * c.schedule)
    return replace(europeans, schedules=(NO_SCHEDULE,))


def present_value_of_cash(schedule: Schedule, maturity: Array, carry: Array) -> Array:
    """What the cash dividends until each maturity take from the spot.

    They are discounted at the `carry` r - q, or by the curves where there are any.
    """
    total = np.zeros(len(maturity))
    for time, amount in schedule.cash_dividends:
        growth = carry * time
        for curve, sign in ((schedule.rate_curve, 1), (schedule.dividend_curve, -1)):
            if curve is not None:
                growth = growth + sign * time * (
                    curve.zero_rate(np.array(time)) - curve.zero_rate(maturity)
                )
        total += np.where(time <= maturity + 1e-9, amount * np.exp(-growth), 0.0)
    return total
