"""Contracts with their market data, one entry per row: what every engine takes."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from heston_rb.base.arrays import Array, Indices, Mask, Rows, members
from heston_rb.finance.parameters import ParameterSets
from heston_rb.finance.schedules import NO_SCHEDULE, SAME_TIME, Schedule

Codes = NDArray[np.int8]
Derived = TypeVar("Derived")


class Choice(IntEnum):
    """A term with a few possible values. Columns hold their codes."""

    @property
    def word(self) -> str:
        """As users write it."""
        return self.name.lower().replace("_", "-")


class OptionType(Choice):
    """A digital pays 1. CASH pays 1 and ASSET the spot: they are the legs of a payoff.

    A stock is an ASSET that matures today.
    """

    PUT = 0
    CALL = 1
    DIGITAL_PUT = 2
    DIGITAL_CALL = 3
    CASH = 4
    ASSET = 5

    @property
    def word(self) -> str:
        return "stock" if self == OptionType.ASSET else super().word


class Exercise(Choice):
    EUROPEAN = 0
    AMERICAN = 1
    BERMUDAN = 2


class Knock(Choice):
    OUT = 0
    IN = 1


@dataclass(frozen=True, kw_only=True)
class Contracts:
    """Equally long columns. Made by `terms.build_contracts`, and never written to afterwards.

    Row i has the schedule `schedules[schedule[i]]`. Where that has a curve, `rate` or `dividend`
    is its zero rate to the row's maturity. No barrier is a `lower` of 0 or an `upper` of infinity.
    """

    type: Codes
    exercise: Codes
    knock: Codes
    spot: Array
    strike: Array
    maturity: Array
    rate: Array
    dividend: Array
    lower: Array
    upper: Array
    rebate: Array
    dates: Array
    schedule: Indices
    schedules: tuple[Schedule, ...] = (NO_SCHEDULE,)

    def __len__(self) -> int:
        return len(self.spot)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, rows: Rows) -> Self:
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        return type(self)(**columns, schedules=self.schedules)

    def changed(self, **values: Any) -> Self:
        """A copy with other columns. A single value stands for a whole column."""
        columns: dict[str, Any] = {
            name: np.full(len(self), value, dtype=getattr(self, name).dtype)
            for name, value in values.items()
        }
        copy = replace(self, **columns)
        return copy.with_zero_rates() if "maturity" in values else copy

    def with_zero_rates(self) -> Self:
        """Set `rate` and `dividend` from the curves, where there are any."""
        if not self.scheduled:
            return self
        rate, dividend = self.rate.copy(), self.dividend.copy()
        for rows in members(self.schedule):
            schedule = self.schedules[self.schedule[rows[0]]]
            for column, curve in ((rate, schedule.rate_curve), (dividend, schedule.dividend_curve)):
                if curve is not None:
                    column[rows] = curve.zero_rate(self.maturity[rows])
        return replace(self, rate=rate, dividend=dividend)

    def vanilla(self) -> Self:
        """The same payoffs, European and without barriers. Dividends and curves remain."""
        plain = {"lower": 0.0, "upper": np.inf, "rebate": 0.0, "dates": 0.0}
        return self.changed(exercise=Exercise.EUROPEAN, knock=Knock.OUT, **plain)

    def derived(self, function: Callable[[Self], Derived]) -> Derived:
        """`function(self)`, computed once. This is how a book is prepared once for many prices."""
        known = self.__dict__.setdefault("_derived", {})
        if function not in known:
            known[function] = function(self)
        result: Derived = known[function]
        return result

    def of_schedule(self, function: Callable[[Schedule], float]) -> Array:
        """`function` of each row's schedule."""
        if not self.scheduled:
            return np.full(len(self), function(NO_SCHEDULE), dtype=float)
        used, place = np.unique(self.schedule, return_inverse=True)
        return np.array([function(self.schedules[index]) for index in used], dtype=float)[place]

    @property
    def scheduled(self) -> bool:
        """Whether any row may have a curve or dated events."""
        return self.schedules != (NO_SCHEDULE,)

    @cached_property
    def moneyness(self) -> Array:
        """ln(F / K), without cash dividends."""
        return np.log(self.spot / self.strike) + (self.rate - self.dividend) * self.maturity

    @cached_property
    def short_rates(self) -> tuple[Array, Array]:
        """The interest rate and the dividend yield that hold today."""
        if not self.scheduled:
            return self.rate, self.dividend
        rate = self.of_schedule(lambda s: s.rate_curve.rates[0] if s.rate_curve else np.nan)
        carry = self.of_schedule(
            lambda s: s.dividend_curve.rates[0] if s.dividend_curve else np.nan
        )
        return np.where(np.isnan(rate), self.rate, rate), np.where(
            np.isnan(carry), self.dividend, carry
        )

    @cached_property
    def early(self) -> Mask:
        return np.not_equal(self.exercise, Exercise.EUROPEAN)

    @cached_property
    def barred(self) -> Mask:
        return (self.lower > 0) | (self.upper < np.inf)

    @cached_property
    def knock_in(self) -> Mask:
        return np.equal(self.knock, Knock.IN)

    @cached_property
    def discrete(self) -> Mask:
        """The barriers count on listed dates only."""
        return self.of_schedule(lambda schedule: schedule.monitoring_times is not None) > 0

    @cached_property
    def curved(self) -> Mask:
        return self.of_schedule(lambda s: bool(s.rate_curve or s.dividend_curve)) > 0

    @cached_property
    def pays_cash(self) -> Mask:
        """A cash dividend falls due by maturity."""
        first = self.of_schedule(lambda schedule: schedule.first_dividend)
        return (first <= self.maturity + SAME_TIME) & (self.maturity > 0)

    @cached_property
    def knocked(self) -> Mask:
        """The spot is on or beyond a barrier that counts today."""
        return ((self.spot <= self.lower) | (self.spot >= self.upper)) & ~self.discrete

    @cached_property
    def digital(self) -> Mask:
        return self.struck & ~self.call_or_put

    @cached_property
    def struck(self) -> Mask:
        """The payoff has a strike: it is neither cash nor the asset."""
        return np.less(self.type, OptionType.CASH)

    @cached_property
    def call_or_put(self) -> Mask:
        return np.less_equal(self.type, OptionType.CALL)

    @cached_property
    def scale(self) -> Array:
        """What a price is measured against: the strike, or the 1 that a digital or cash pays."""
        return np.where(self.call_or_put | (self.type == OptionType.ASSET), self.strike, 1.0)

    @cached_property
    def path_dependent(self) -> Mask:
        """The price depends on more than the forward at maturity."""
        styled = self.early | self.barred
        return styled | self.pays_cash if self.scheduled else styled

    @cached_property
    def all_plain(self) -> bool:
        return not self.path_dependent.any()


_COLUMNS = tuple(field.name for field in fields(Contracts) if field.name != "schedules")


@dataclass(frozen=True)
class Batch:
    """Rows to price: each has a contract and Heston parameters."""

    contracts: Contracts
    parameters: ParameterSets

    def __len__(self) -> int:
        return len(self.contracts)

    def take(self, rows: Rows) -> "Batch":
        return Batch(self.contracts.take(rows), self.parameters.take(rows))

    def changed(self, **values: Any) -> "Batch":
        return Batch(self.contracts.changed(**values), self.parameters)

    def vanilla(self) -> "Batch":
        return Batch(self.contracts.vanilla(), self.parameters)
