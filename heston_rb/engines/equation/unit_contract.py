"""A contract in units of its strike: the problem that an engine which steps through time solves."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices
from heston_rb.engines.equation.unit_leverage import UnitLeverage
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.contracts import Batch
from heston_rb.finance.leverage import highest_leverage, leverage_at
from heston_rb.finance.payoffs import unit_payoff
from heston_rb.finance.timeline import Timeline, timeline_of

# Barriers that agree to this many digits, in units of the strike, share a solve.
_DIGITS = 13


@dataclass(frozen=True, kw_only=True)
class UnitContract:
    """Spots, barriers and `cash` dividends are in units of the strike, and payments in units of
    `Contracts.scale`.

    It is always a knock-out: at a hit it pays `rebate`, and at maturity its payoff less `forgone`.
    The barriers count at all times if `continuous`, else where the timeline says. A `leverage` is
    part of it, because it depends on the strike and on the periods.
    """

    type: OptionType
    timeline: Timeline
    cash: Array
    american: bool = False
    lower: float = 0.0
    upper: float = math.inf
    continuous: bool = True
    rebate: float = 0.0
    forgone: float = 0.0
    leverage: UnitLeverage | None = None

    @classmethod
    def plain(
        cls,
        kind: OptionType,
        maturity: float,
        rate: float = 0.0,
        dividend: float = 0.0,
        american: bool = False,
    ) -> Self:
        """A contract without barriers or dates."""
        timeline = Timeline.without_events(maturity, rate, dividend, american)
        return cls(type=kind, timeline=timeline, cash=timeline.cash, american=american)

    @classmethod
    def of_row(cls, batch: Batch, row: int) -> Self:
        c, law = batch.contracts, leverage_at(batch.dynamics, row)
        strike, timeline = float(c.strike[row]), timeline_of(c, row, law.switches if law else ())
        rebate = float(c.rebate[row] / c.scale[row])
        return cls(
            type=OptionType(c.type[row]),
            timeline=timeline,
            cash=timeline.cash / strike,
            american=bool(c.exercise[row] == Exercise.AMERICAN),
            lower=float(c.lower[row]) / strike,
            upper=float(c.upper[row]) / strike,
            continuous=c.schedules[c.schedule[row]].monitoring_times is None,
            rebate=0.0 if c.knock_in[row] else rebate,
            forgone=rebate if c.knock_in[row] else 0.0,
            leverage=UnitLeverage.of(law, timeline.ends, strike) if law else None,
        )

    @property
    def leverage_rows(self) -> Indices:
        return self.leverage.rows if self.leverage else np.zeros(len(self.timeline), dtype=np.intp)

    @property
    def barred(self) -> bool:
        return self.lower > 0 or self.upper < math.inf

    @cached_property
    def exercise_side(self) -> int:
        """The sign of the log-spot where early exercise can happen, or 0."""
        if not self.timeline.exercisable.any():
            return 0
        return 1 if self.type == OptionType.CALL else -1

    @property
    def kink(self) -> float:
        """The spot, before any drop at maturity, at which the payoff bends or jumps."""
        is_exercised_first = self.exercise_side > 0 and self.timeline.exercisable[-1]
        return 1.0 if is_exercised_first else 1.0 + float(self.cash[-1])

    def exercise_value(self, spots: Array) -> Array:
        return unit_payoff(self.type, spots, 1.0)

    def final_value(self, spots: Array, share_above: Array | None = None) -> Array:
        """The value just before the events at maturity, away from continuous barriers.

        The value may jump at a node. `share_above` is then the weight of the limit from above.
        """
        if share_above is not None:
            below, above = (self.final_value(spots * nudge) for nudge in (1 - 1e-13, 1 + 1e-13))
            return below + share_above * (above - below)
        dropped = np.maximum(spots - self.cash[-1], 0.0)
        values = unit_payoff(self.type, dropped, 1.0) - self.forgone
        if self.barred and (self.continuous or self.timeline.monitored[-1]):
            values[self.is_hit(dropped)] = self.rebate
        if self.timeline.exercisable[-1]:
            values = np.maximum(values, self.exercise_value(spots))
        return values

    def is_hit(self, spots: Array) -> AnyArray:
        return ((spots <= self.lower) & (self.lower > 0)) | (spots >= self.upper)

    def share_alive(self, spots: Array, share_above: Array, drop: Array | float = 0.0) -> Array:
        """What a monitoring date after a `drop` leaves at each node: a part, on a barrier."""
        below, above = (~self.is_hit(spots * nudge - drop) for nudge in (1 - 1e-13, 1 + 1e-13))
        return np.asarray((1 - share_above) * below + share_above * above)

    def exercise_may_pay(self, period: int) -> bool:
        """Whether exercise inside this period can earn more interest than it forgoes."""
        rate, dividend = self.timeline.rates[period], self.timeline.yields[period]
        earned, forgone = (dividend, rate) if self.type == OptionType.CALL else (rate, dividend)
        return self.american and bool(earned > 0 or forgone < earned)


def has_no_dates(batch: Batch) -> AnyArray:
    """The rows whose equation is the same at all times, so that one solve gives every maturity."""
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    timeless: AnyArray = c.exercise != Exercise.BERMUDAN
    if leverage is not None:
        timeless &= leverage == 0
    return timeless & ~(c.pays_cash | c.curved | c.discrete) if c.scheduled else timeless


def contract_keys(batch: Batch) -> list[AnyArray]:
    """Rows that agree in these, their maturity and their cash over the strike are one problem."""
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    barriers = np.round([c.lower / c.strike, c.upper / c.strike], _DIGITS)
    styles: list[AnyArray] = [c.type, c.exercise, c.knock, c.dates, c.schedule]
    # A leverage breaks the scaling of a price with its strike.
    strikes = [] if leverage is None else [np.where(leverage > 0, c.strike, 0.0)]
    return [c.rate, c.dividend, *barriers, c.rebate / c.scale, *styles, *strikes]
