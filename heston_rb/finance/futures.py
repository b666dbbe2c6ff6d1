"""Options on futures. A future costs nothing to hold, so its yield is the interest rate."""

from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Mask
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.schedules import Schedule


def on_futures(c: Contracts, rows: Mask, keeps_forwards: Mask) -> Contracts:
    """A copy in which the spot of these `rows` is the price of a future.

    A fit to options on several futures has one spot, and its dividend curve leads from there to
    each future. The rows that take that spot are marked in `keeps_forwards`, and keep that curve.
    """
    if not rows.any():
        return c
    flat = rows & ~keeps_forwards
    c = c.rescheduled(rows, lambda schedule: replace(schedule, on_future=True))
    c = c.rescheduled(flat, without_carry)
    return c.changed(dividend=np.where(flat, c.rate, c.dividend))


def without_carry(schedule: Schedule) -> Schedule:
    return replace(schedule, dividend_curve=schedule.rate_curve, cash_dividends=())
