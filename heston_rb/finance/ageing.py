"""Contracts some days later. Every date and every forward rate stays where it is."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from heston_rb.base.arrays import Array, Mask, distinct_columns
from heston_rb.finance.averages import Average
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.curves import ZeroRates
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.leverage import LeveragedLaw, aged_leverage
from heston_rb.finance.notes import Note
from heston_rb.finance.schedules import SAME_TIME, Schedule

Dated = TypeVar("Dated", Average, Note)


@dataclass(frozen=True)
class Aged:
    """The rows on the later day, and what has passed on the way.

    The spot is taken to stand at its new level all that time. So a row that `was_monitored` is
    knocked if that level is beyond a barrier, and one that `could_exercise` is worth its payoff at
    least. Fixings and observations on the way are due at that level. `paid` are the cash
    dividends of a stock.
    """

    batch: Batch
    was_monitored: Mask
    could_exercise: Mask
    paid: Array

    @classmethod
    def today(cls, batch: Batch) -> "Aged":
        nothing = np.zeros(len(batch), dtype=bool)
        return cls(batch, nothing, nothing, np.zeros(len(batch)))

    def with_payments(self, values: Array, spots: Array) -> Array:
        """`values[row, scenario]` at these spots, with what the days have paid."""
        c, rows = self.batch.contracts, np.flatnonzero(self.could_exercise)
        values = values + self.paid[:, None]
        side = np.where(c.type[rows] == OptionType.CALL, 1.0, -1.0)[:, None]
        values[rows] = np.maximum(values[rows], side * (spots[rows] - c.strike[rows, None]))
        return values


class _Passed(NamedTuple):
    """A schedule later on, and the first of each kind of date that it has lost."""

    schedule: Schedule
    first_monitoring: float
    first_exercise: float
    cash: float


def aged(batch: Batch, years: Array | float) -> Aged:
    """Each row so many years later. One that expires on the way has a maturity of 0."""
    c, years = batch.contracts, np.broadcast_to(years, len(batch))
    if not years.any():
        return Aged.today(batch)
    dates = np.where(c.exercise == Exercise.BERMUDAN, c.dates, 0.0)
    keys, place = distinct_columns(np.array([c.schedule, years, dates, c.maturity * (dates > 0)]))
    passed = [
        _passed(_with_dates(c.schedules[int(number)], int(count), maturity), time)
        for number, time, count, maturity in keys.T.tolist()
    ]
    schedules, *columns = zip(*passed, strict=True)
    first_monitoring, first_exercise, cash = np.array(columns)[:, place]
    left = np.where(c.maturity - years > SAME_TIME * (years > 0), c.maturity - years, 0.0)
    later = replace(c, maturity=left, dates=c.dates - dates, schedule=place, schedules=schedules)
    return Aged(
        Batch(later.with_zero_rates(), _aged_dynamics(batch.dynamics, years)),
        was_monitored=c.barred & (first_monitoring <= c.maturity + SAME_TIME),
        could_exercise=c.early & (first_exercise <= c.maturity + SAME_TIME),
        paid=np.where(c.is_delta_one, cash, 0.0),
    )


def _with_dates(schedule: Schedule, count: int, maturity: float) -> Schedule:
    """A Bermudan's equally spaced dates must not be spaced anew."""
    times = tuple(maturity * date / count for date in range(1, count + 1))
    return replace(schedule, exercise_times=times) if count else schedule


def _passed(schedule: Schedule, years: float) -> _Passed:
    end = years + SAME_TIME * (years > 0)

    def ahead(times: tuple[float, ...] | None) -> tuple[float, ...] | None:
        return times and tuple(time - years for time in times if time > end)

    def dated(terms: Dated | None) -> Dated | None:
        return terms and terms.with_times(ahead(terms.times) or ())

    def first_lost(times: tuple[float, ...] | None) -> float:
        return times[0] if times and times[0] <= end else np.inf

    dividends, start = schedule.cash_dividends, schedule.start_time
    later = replace(
        schedule,
        cash_dividends=tuple((time - years, cash) for time, cash in dividends if time > end),
        rate_curve=_rolled(schedule.rate_curve, years),
        dividend_curve=_rolled(schedule.dividend_curve, years),
        monitoring_times=ahead(schedule.monitoring_times),
        exercise_times=ahead(schedule.exercise_times),
        average=dated(schedule.average),
        start_time=start and (start - years if start > end else 0.0),
        note=dated(schedule.note),
    )
    paid = sum(cash for time, cash in dividends if time <= end)
    lost = first_lost(schedule.monitoring_times), first_lost(schedule.exercise_times)
    return _Passed(later, *lost, paid)


def _rolled(curve: ZeroRates | None, years: float) -> ZeroRates | None:
    """Its zero rates from the later day on. Beyond its nodes the last forward rate continues."""
    if curve is None or not years:
        return curve
    ends = np.array([time for time in curve.times if time > years + SAME_TIME] or [years + 1])
    integrals = curve.zero_rate(ends) * ends - curve.zero_rate(np.array(years)) * years
    return ZeroRates(tuple((ends - years).tolist()), tuple((integrals / (ends - years)).tolist()))


def _aged_dynamics(dynamics: Dynamics, years: Array) -> Dynamics:
    if not any(isinstance(law, LeveragedLaw) for law in dynamics.laws):
        return dynamics
    pairs, index = distinct_columns(np.array([dynamics.index, years]))
    sets = pairs[0].astype(np.intp)
    laws = [dynamics.laws[number % len(dynamics.laws)] for number in sets.tolist()]
    keys = list(zip(laws, pairs[1].tolist(), strict=True))
    later = {
        (law, time): LeveragedLaw(aged_leverage(law.leverage, time))
        for law, time in set(keys)
        if isinstance(law, LeveragedLaw)
    }
    return Dynamics(dynamics.table[sets], index, tuple(later.get(key, key[0]) for key in keys))


def with_knocks(c: Contracts, was_monitored: Mask) -> Contracts:
    """Where a date that has passed found the spot beyond a barrier, that barrier counts today."""
    hit = was_monitored & ((c.spot <= c.lower) | (c.spot >= c.upper))
    if not hit.any():
        return c
    return c.rescheduled(hit, lambda schedule: replace(schedule, monitoring_times=None))


def with_observations(c: Contracts) -> tuple[Contracts, Array | float]:
    """The notes after the observations that are due, and the coupons that those have paid.

    A note that ends then matures today, and is settled with its last coupon.
    """
    if "note" not in c.features or not (is_due := c.of_note("due") > 0).any():
        return c, 0.0
    ends = is_due & ((c.spot >= c.of_note("autocall_level")) | (c.maturity == 0))
    goes_on, paid = is_due & ~ends, np.zeros(len(c))
    for rows, schedule in c.by_schedule(goes_on):
        assert schedule.note
        paid[rows] = schedule.note.coupons_due(c.spot[rows])
    is_paid = c.spot >= c.of_note("coupon_level")
    for outcome in (True, False):
        c = c.rescheduled(goes_on & (is_paid == outcome), partial(_after_due, outcome))
    return c.changed(maturity=np.where(ends, 0.0, c.maturity)), paid


def _after_due(is_paid: bool, schedule: Schedule) -> Schedule:
    return replace(schedule, note=schedule.note and schedule.note.after_due(is_paid))
