"""A contract in units of its strike: the problem that an engine which steps through time solves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, starmap
from typing import NamedTuple, Self

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices
from heston_rb.base.caches import Recent
from heston_rb.engines.equation.unit_leverage import UnitLeverage
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.features import (
    AMERICAN,
    CASH_DIVIDENDS,
    CONTINUOUS_BARRIERS,
    CURVES,
    EUROPEAN,
)
from heston_rb.finance.leverage import LeveragedLaw, highest_leverage, leverage_at
from heston_rb.finance.notes import Note, Observation
from heston_rb.finance.payoffs import unit_payoff
from heston_rb.finance.timeline import Timeline, timeline_of

# Barriers that agree to this many digits, in units of the strike, share a solve.
_DIGITS = 13
# Just below and just above a spot.
_NUDGES = np.array([[1 - 1e-13], [1 + 1e-13]])
_WITHOUT_DATES = (EUROPEAN - CURVES) | AMERICAN | CONTINUOUS_BARRIERS | CASH_DIVIDENDS
_RECENT: "Recent[UnitContract]" = Recent(64)


class Period(NamedTuple):
    """A period of the timeline in plain numbers. `row` is the leverage's row that holds in it.

    A note's `observation` takes place at its end. The first one's coupon includes the arrears.
    An Asian's `fixing` there is this share of the fixings that are left, so the last one is 1.
    A forward start's strike is set there if it `starts`.
    """

    end: float
    length: float
    rate: float
    dividend: float
    cash: float
    monitored: bool
    exercisable: bool
    row: int
    observation: Observation | None
    fixing: float = 0.0
    starts: bool = False


class Jump(NamedTuple):
    level: float
    dates: list[float]


@dataclass(frozen=True, kw_only=True)
class UnitContract:
    """Spots, barriers and `cash` dividends are in units of the strike, and payments in units of
    `Contracts.scale`.

    It is always a knock-out: at a hit it pays `rebate`, and at maturity its payoff less `forgone`.
    The barriers count at all times if `continuous`, else where the timeline says. A `leverage` is
    part of it, because it depends on the strike and on the periods. A `note` ends when it is
    called. Its redemption counts where the last spot is at most `knock_in`. With `fixing_times` it
    pays on their arithmetic mean, and with a `start_time` its strike is a multiple of that spot.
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
    note: Note | None = None
    knock_in: float = 0.0
    fixing_times: tuple[float, ...] = ()
    start_time: float = 0.0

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
    def of_row(cls, batch: Batch, row: int, breaks: tuple[float, ...] = ()) -> "UnitContract":
        """A row's contract, whose periods also end at the `breaks`.

        Recent ones are kept, for its other spots and parameters.
        """
        c, law = batch.contracts, leverage_at(batch.dynamics, row)
        return _RECENT.get((c.terms_of(row), law, breaks), partial(cls._made, c, row, law, breaks))

    @classmethod
    def _made(
        cls, c: Contracts, row: int, law: LeveragedLaw | None, breaks: tuple[float, ...]
    ) -> "UnitContract":
        strike = float(c.strike[row])
        timeline = timeline_of(c, row, np.append(law.switches, breaks) if law else breaks)
        rebate, schedule = float(c.rebate[row] / c.scale[row]), c.schedule_of(row)
        lower, note = float(c.lower[row]), schedule.note
        knock_in = math.inf if note and note.knocked_in else 0.0
        if note and c.knock_in[row]:
            # `rules.notes` has left only a knock-in that counts at maturity, or not at all.
            lower, knock_in = 0.0, float(lower / strike * timeline.monitored[-1])
        return cls(
            type=OptionType(c.type[row]),
            timeline=timeline,
            cash=timeline.cash / strike,
            american=bool(c.exercise[row] == Exercise.AMERICAN),
            lower=lower / strike,
            upper=float(c.upper[row]) / strike,
            continuous=schedule.monitoring_times is None,
            rebate=0.0 if c.knock_in[row] else rebate,
            forgone=rebate if c.knock_in[row] else 0.0,
            leverage=UnitLeverage.of(law, timeline.ends, strike) if law else None,
            note=note and note.with_levels(lambda level: level / strike),
            knock_in=knock_in,
            fixing_times=schedule.average.times if schedule.average else (),
            start_time=schedule.start_time or 0.0,
        )

    def european(self) -> Self:
        """A copy of the contract without early exercise."""
        timeline = replace(self.timeline, exercisable=np.zeros(len(self.timeline), dtype=bool))
        return replace(self, timeline=timeline, american=False)

    @property
    def leverage_rows(self) -> Indices:
        return self.leverage.rows if self.leverage else np.zeros(len(self.timeline), dtype=np.intp)

    @cached_property
    def periods(self) -> tuple[Period, ...]:
        line = self.timeline
        columns = (line.ends, line.lengths, line.rates, line.yields, self.cash)
        events = (line.monitored, line.exercisable, self.leverage_rows)
        observed = line.observations(self.note) if self.note else {}
        if self.note:
            first = min(observed)
            coupon = observed[first].coupon + self.note.arrears
            observed[first] = observed[first]._replace(coupon=coupon)
        lists = [column.tolist() for column in (*columns, *events)]
        periods = list(map(Period, *lists, map(observed.get, range(len(line)))))
        if self.fixing_times:
            counts = np.bincount(line.periods_of(self.fixing_times))
            shares = counts / counts[::-1].cumsum()[::-1]
            for number in np.flatnonzero(counts).tolist():
                periods[number] = periods[number]._replace(fixing=shares.item(number))
        if self.start_time:
            number = line.periods_of((self.start_time,)).item()
            periods[number] = periods[number]._replace(starts=True)
        return tuple(periods)

    @cached_property
    def parts(self) -> int:
        """How many columns of a march it takes: two if a note can fall into arrears."""
        return 1 + bool(self.note and self.note.can_fall_behind)

    @cached_property
    def barred(self) -> bool:
        return self.lower > 0 or self.upper < math.inf

    @cached_property
    def may_jump(self) -> bool:
        """Whether the value at maturity may have a jump."""
        is_digital = self.type in (OptionType.DIGITAL_PUT, OptionType.DIGITAL_CALL)
        return self.barred or is_digital or self.note is not None

    @cached_property
    def barriers(self) -> list[float]:
        return [level for level in (self.lower, self.upper) if 0 < level < math.inf]

    @cached_property
    def jumps(self) -> list[Jump]:
        """The levels at which barriers and notes leave a jump, each with its dates."""
        found = []
        if self.barred and not self.continuous:
            dates = [period.end for period in self.periods if period.monitored]
            found += [Jump(level, dates) for level in self.barriers]
        dates_by_level: dict[float, list[float]] = {}
        for period in self.periods if self.note else ():
            own = period.observation
            for level in {own.autocall_level, own.coupon_level} - {0, math.inf} if own else ():
                dates_by_level.setdefault(level, []).append(period.end)
        found += starmap(Jump, dates_by_level.items())
        if 0 < self.knock_in < 1:
            found.append(Jump(self.knock_in, [self.timeline.maturity]))
        return found

    @cached_property
    def has_kink(self) -> bool:
        """Whether the final value bends or jumps at the strike."""
        return self.type < OptionType.CASH or self.knock_in >= 1

    @cached_property
    def drift(self) -> tuple[float, float]:
        """The least and the greatest growth of the log-forward, from today to any time."""
        growth = list(accumulate((p.rate - p.dividend) * p.length for p in self.periods))
        return min(0.0, *growth), max(0.0, *growth)

    @cached_property
    def strongest_carry(self) -> float:
        return max(abs(period.rate - period.dividend) for period in self.periods)

    @cached_property
    def total_cash(self) -> float:
        return math.fsum(period.cash for period in self.periods)

    @cached_property
    def exercise_side(self) -> int:
        """The sign of the log-spot where early exercise can happen, or 0."""
        if not any(period.exercisable for period in self.periods):
            return 0
        return 1 if self.type == OptionType.CALL else -1

    @cached_property
    def exercise_edge(self) -> float:
        """The log-spot from which exercise can pay: the strike, or where the two yields balance."""
        return _exercise_edge(self.periods[0], self.exercise_side)

    @cached_property
    def nearest_exercise(self) -> float:
        """The spot nearest to the strike at which exercise can pay in any period, but for drops."""
        side = self.exercise_side
        paying = [p for number, p in enumerate(self.periods) if self.exercise_may_pay(number)]
        edges = [side * _exercise_edge(period, side) for period in paying]
        return math.exp(side * min(edges, default=0.0))

    @cached_property
    def has_free_boundary(self) -> bool:
        return self.american and any(map(self.exercise_may_pay, range(len(self.periods))))

    @cached_property
    def kink(self) -> float:
        """The spot, before any drop at maturity, at which the payoff bends or jumps."""
        return 1.0 + self.kink_shift(self.periods[-1])

    def kink_shift(self, last: Period) -> float:
        """How far above its strike the kink lies, for a contract that ends with this period."""
        return 0.0 if self.exercise_side > 0 and last.exercisable else last.cash

    def exercise_value(self, spots: AnyArray, strike: Array | float = 1.0) -> AnyArray:
        return unit_payoff(self.type, spots, strike)

    def payoff(self, spots: AnyArray, strike: Array | float = 1.0) -> AnyArray:
        """What is paid at maturity, but for barriers and a note's last observation."""
        if self.note is None:
            return self.exercise_value(spots, strike)
        return self.note.principal(spots, (spots.real <= self.knock_in) & (self.knock_in > 0))

    def final_value(
        self,
        spots: Array,
        share_above: Array | None = None,
        part: int = 0,
        strike: Array | float = 1.0,
        period: int = -1,
    ) -> Array:
        """The value just before the events at maturity, away from continuous barriers.

        The value may jump at a node. `share_above` is then the weight of the limit from above.
        The same contract with another `strike`, or a column of them, may end with another `period`.
        """
        if share_above is not None:
            nudged = spots * (_NUDGES if np.isscalar(strike) else _NUDGES[:, None])
            limits = self.final_value(nudged, None, part, strike, period)
            return np.asarray(limits[0] + share_above * (limits[1] - limits[0]))
        last = self.periods[period]
        dropped = np.maximum(spots - last.cash, 0.0) if last.cash else spots
        values = self.payoff(dropped, strike)
        if self.forgone:
            values -= self.forgone
        if self.barred and (self.continuous or last.monitored):
            np.copyto(values, self.rebate, where=self.is_hit(dropped))
        if last.exercisable and last.cash:
            values = np.maximum(values, self.exercise_value(spots, strike))
        if last.observation:
            mixing, offsets = self._backwards(last.observation, dropped)
            values = mixing[..., part, 0] * values + offsets[..., part]
        return values

    def is_hit(self, spots: Array) -> AnyArray:
        is_above: AnyArray = spots >= self.upper
        return is_above | (spots <= self.lower) if self.lower else is_above

    def share_alive(self, spots: Array, share_above: Array, drop: Array | float = 0.0) -> Array:
        """The share of each node's value that a monitoring date after a `drop` leaves."""
        below, above = (~self.is_hit(spots * nudge - drop) for nudge in _NUDGES)
        return np.asarray((1 - share_above) * below + share_above * above)

    def _backwards(self, observation: Observation, spots: Array) -> tuple[Array, Array]:
        """An observation as a map: the parts before it are `mixing @ parts after it + offsets`.

        A note's value is affine in its arrears. So the parts are the value A without any, and the
        value B of each unit of them. With arrears of a before it, an observation gives
            A + a B <- amount(a) + lives (A + arrears(a) B).
        """
        assert self.note
        clear = self.note.observe(observation, spots, 0.0)
        mixing = np.zeros((*spots.shape, self.parts, self.parts))
        offsets = np.zeros((*spots.shape, self.parts))
        mixing[..., 0, 0], offsets[..., 0] = clear.lives, clear.amount
        if self.parts > 1:
            behind = self.note.observe(observation, spots, 1.0)
            mixing[..., 0, 1] = clear.lives * clear.arrears
            mixing[..., 1, 1] = clear.lives * (behind.arrears - clear.arrears)
            offsets[..., 1] = behind.amount - clear.amount
        return mixing, offsets

    def observed(
        self,
        observation: Observation,
        spots: Array,
        share_above: Array,
        drop: float,
        is_monitored: bool,
    ) -> tuple[Array, Array]:
        """The mixing and the offsets of an observation after a `drop`, at each node of a mesh.

        A node on a level has `share_above` of the limit from above. A hit pays nothing.
        """
        limits = np.maximum(spots * _NUDGES - drop, 0.0)
        mixing, offsets = self._backwards(observation, limits)
        if is_monitored and self.barred:
            mixing[self.is_hit(limits)] = 0.0
        shares = np.array([1 - share_above, share_above])[:, :, None]
        return (shares[..., None] * mixing).sum(axis=0), (shares * offsets).sum(axis=0)

    def exercise_may_pay(self, period: int) -> bool:
        """Whether exercise inside this period can earn more interest than it forgoes."""
        rate, dividend = self.periods[period].rate, self.periods[period].dividend
        earned, forgone = (dividend, rate) if self.type == OptionType.CALL else (rate, dividend)
        return self.american and (earned > 0 or forgone < earned)


def _exercise_edge(period: Period, side: int) -> float:
    if period.rate <= 0 or period.dividend <= 0:
        return 0.0
    return side * max(side * math.log(period.rate / period.dividend), 0.0)


def has_no_dates(batch: Batch) -> AnyArray:
    """The rows whose equation is the same at all times, so that one solve gives every maturity."""
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    timeless: AnyArray = c.exercise != Exercise.BERMUDAN
    if leverage is not None:
        timeless &= leverage == 0
    return timeless & ~(c.pays_cash | c.curved | c.discrete) if c.scheduled else timeless


def contract_keys(batch: Batch) -> list[AnyArray]:
    """Columns in which rows must agree to be one problem, besides maturity and cash."""
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    barriers = np.round([c.lower / c.strike, c.upper / c.strike], _DIGITS)
    # Dividends after the maturity do not tell contracts apart.
    has_dates = c.rows_beyond(_WITHOUT_DATES) | c.pays_cash
    schedule = np.where(has_dates, c.schedule, -1)
    styles: list[AnyArray] = [c.type, c.exercise, c.knock, c.dates, schedule]
    # A leverage and a note's levels break the scaling of a price with its strike.
    strikes = [] if leverage is None else [np.where(leverage > 0, c.strike, 0.0)]
    if "note" in c.features:
        strikes.append(c.strike * c.rows_with("note"))
    return [c.rate, c.dividend, *barriers, c.rebate / c.scale, *styles, *strikes]
