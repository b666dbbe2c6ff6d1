"""A note of notional 1: its terms, its state, and the one rule of what it pays."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.errors import InputError
from heston_rb.finance.dates import DAYS_PER_YEAR, SAME_TIME, years_until
from heston_rb.finance.levels import LEAST_SHARE, MOST_SHARE
from heston_rb.finance.observations import Observation, observation_cells, observations_of
from heston_rb.finance.parts import (
    GivenTerms,
    ScheduledRows,
    SchedulePart,
    times_after,
    times_as_text,
)
from heston_rb.finance.redemption import Redemption
from heston_rb.finance.refusals import Refusals

_LEVELS = ("autocall_level", "coupon_level")
_CAPITAL_AT_RISK = Redemption()


class Payout(NamedTuple):
    """At each spot: the `amount` paid, whether the note `lives` on, and the coupons then owed.

    With the issuer's best call on the way, the note would have paid the `ceiling` in all.
    """

    amount: AnyArray
    lives: AnyArray
    arrears: AnyArray
    ceiling: AnyArray | float = math.inf


@dataclass(frozen=True, kw_only=True)
class Note(SchedulePart):
    """A table of `observations` at `times`, and a `redemption`. Levels are prices.

    The knock-in is the contract's lower barrier. With `memory`, missed coupons are `arrears`, which
    come with the next coupon. Each payment comes `payment_delay` years after its observation, and
    is discounted at the rate plus the `funding_spread`.

    Observations that are `due` take place now, at the row's spot: at maturity, or when days pass in
    a scenario. Their payments are `due_waits` years away.
    """

    name = "note"

    times: tuple[float, ...]
    observations: tuple[Observation, ...]
    due: tuple[Observation, ...] = ()
    due_waits: tuple[float, ...] = ()
    redemption: Redemption = _CAPITAL_AT_RISK
    memory: bool = False
    knocked_in: bool = False
    arrears: float = 0.0
    # The coupons that the arrears were given as.
    missed_coupons: tuple[float, ...] = ()
    funding_spread: float = 0.0
    payment_delay: float = 0.0

    def observe(self, observation: Observation, spots: AnyArray, arrears: Any) -> Payout:
        """What one observation does at these spots, if these `arrears` are owed before it."""
        is_paid, is_called = spots >= observation.coupon_level, spots >= observation.autocall_level
        owed = arrears + observation.coupon
        coupons = owed * is_paid * observation.discount
        call_payment = observation.call_payment * observation.discount
        # In the precision of the spots: paths come as singles.
        amount = coupons + np.multiply(is_called, call_payment, dtype=coupons.dtype)
        ceiling = coupons + call_payment if observation.is_callable else math.inf
        return Payout(amount, ~is_called, owed * (~is_paid & self.memory), ceiling)

    def along(
        self, observations: Sequence[Observation], spots: AnyArray, discounts: Iterable[Any]
    ) -> Payout:
        """The discounted sum over several observations, for `spots[observation, path]`."""
        total, least = np.zeros_like(spots[0]), np.full_like(spots[0], np.inf)
        is_alive, arrears = np.ones(len(total), dtype=bool), total + self.arrears
        for observation, own, discount in zip(observations, spots, discounts, strict=True):
            amount, lives, arrears, ceiling = self.observe(observation, own, arrears)
            if observation.is_callable:
                np.minimum(least, total + discount * ceiling, out=least, where=is_alive)
            total += discount * is_alive * amount
            is_alive &= lives
        return Payout(total, is_alive, arrears, least)

    @property
    def is_callable(self) -> bool:
        """Whether the issuer may call the note at an observation to come."""
        return any(own.is_callable for own in self.observations)

    @property
    def most_arrears(self) -> float:
        """The most that can be owed after an observation to come, but the last."""
        can_be_missed = self.memory and any(own.coupon_level > 0 for own in self.observations[:-1])
        return can_be_missed * (self.arrears + sum(own.coupon for own in self.observations[:-1]))

    def with_levels(self, convert: Callable[[float], float]) -> Self:
        """With the levels to come in another unit, which `convert` gives for a price."""
        table = [
            own._replace(
                autocall_level=convert(own.autocall_level), coupon_level=convert(own.coupon_level)
            )
            for own in self.observations
        ]
        return replace(self, observations=tuple(table))

    def protection(self) -> Self:
        """The note that pays only what a knock-in would take away."""
        calls = [Observation(own.autocall_level, 0.0, 0.0, 0.0) for own in self.observations]
        return type(self)(
            times=self.times,
            observations=tuple(calls),
            redemption=self.redemption.shortfall(),
            knocked_in=True,
            funding_spread=self.funding_spread,
            payment_delay=self.payment_delay,
        )

    @classmethod
    def resolve(cls, name: str, given: GivenTerms) -> Self | None:
        if not given.is_note:
            for term in (term for term in given.own_terms if given[term]):
                raise InputError(f"{term} needs type = autocallable")
            return None
        if given["observation_times"] is None:
            raise InputError("an autocallable needs observation_times")
        if (start := given["start_date"]) and years_until("start_date", start, given.today) > 0:
            raise InputError(
                f"start_date = {start} is after today: a note whose strike is not yet fixed is "
                "not priced here"
            )
        times = given.years("observation_times")
        table = observations_of(given, times)
        ahead, due = tuple(time for time in times if time > 0), int(times[-1] == 0)
        passed = len(times) - len(ahead) - due
        _require_knock_in_state(given, passed, is_expiring=bool(due))
        missed = _missed_coupons(given, table, passed)
        spread, days = (
            given.number(term) if given[term] else 0.0
            for term in ("funding_spread", "payment_delay")
        )
        return cls(
            times=ahead,
            observations=tuple(table[passed + due :]),
            due=tuple(table[passed : passed + due]),
            due_waits=(days / DAYS_PER_YEAR,) * due,
            redemption=Redemption.resolve(given),
            memory=bool(given["memory"]),
            knocked_in=bool(given["knocked_in"]),
            arrears=math.fsum(missed),
            missed_coupons=missed,
            funding_spread=spread,
            payment_delay=days / DAYS_PER_YEAR,
        )

    def aged(self, years: float) -> Self:
        times, table = times_after(self.times, years), self.observations
        passed = len(table) - len(times)
        waits = (*self.due_waits, *(time + self.payment_delay for time in self.times[:passed]))
        return replace(
            self,
            times=times,
            observations=table[passed:],
            due=self.due + table[:passed],
            due_waits=tuple(max(wait - years, 0.0) for wait in waits),
        )

    def cells(self, name: str) -> dict[str, Any]:
        times, table = self.times, self.due + self.observations
        if not table:
            return {"observation_times": times_as_text(times)}
        if missed := self.missed_coupons * (
            len({*self.missed_coupons, *(o.coupon for o in table)}) > 1
        ):
            # Unequal coupons are known by their observations, for which past days stand.
            past = (np.arange(-len(missed), 0) / DAYS_PER_YEAR).tolist()
            times = (*past, *(times or [0.0]))
            table = (*(table[0]._replace(coupon=coupon) for coupon in missed), *table)
        cells = {"observation_times": times_as_text(times), **observation_cells(table)}
        cells |= {"memory": self.memory, "knocked_in": self.knocked_in}
        cells["missed_coupons"] = len(self.missed_coupons)
        if self.is_callable:
            cells["issuer_call"] = True
            first = next(n for n, own in enumerate(self.observations) if own.is_callable)
            cells |= {"first_call": self.times[first]} if first else {}
        days = round(self.payment_delay * DAYS_PER_YEAR, 9)
        discounting = {"funding_spread": self.funding_spread, "payment_delay": days}
        return cells | self.redemption.cells() | {n: own for n, own in discounting.items() if own}

    def in_words(self, name: str) -> str:
        table = self.due + self.observations
        coupons = dict.fromkeys(
            f"{100 * pick(o.coupon for o in table):.4g}%" for pick in (min, max)
        )
        shares = self.redemption.cells().items()
        words = [f"{term} {100 * share:.4g}%" for term, share in shares if term != "redemption"]
        if (premium := max(own.call_payment for own in table) - 1) > 0:
            words.insert(0, f"premium up to {100 * premium:.4g}%")
        if any(own.coupon for own in table) or not words:
            words.insert(0, f"coupon {' to '.join(coupons)}")
        if self.is_callable:
            words.append("issuer's call")
        elif all(own.autocall_level == math.inf for own in table):
            words.append("never called")
        return ", ".join(words)

    def check(self, rows: ScheduledRows, faults: Refusals) -> None:
        faults.add(rows.early, "exercise must be european for an autocallable")
        foreign = {"upper": rows.upper != np.inf, "rebate": rows.rebate != 0}
        for name in ("upper", "rebate", "average", "start_time"):
            has_it = foreign.get(name, name in rows.parts)
            faults.add(has_it, f"{name} must be empty for an autocallable")
        last, table = self.times[-1] if self.times else 0.0, self.due + self.observations
        ends_apart = (np.abs(last - rows.maturity) > SAME_TIME) | (not table)
        faults.add(ends_apart, rows.about_maturity("observation_times must end at"))
        levels = [("lower", rows.lower)]
        for own in dict.fromkeys(table):
            levels += [(name, np.full(len(rows.lower), getattr(own, name))) for name in _LEVELS]
        for name, level in levels:
            is_tiny = (level > 0) & (level < LEAST_SHARE * rows.strike)
            faults.add(is_tiny, partial(_not_a_price, name, level))
            is_a_price = (level > MOST_SHARE) & (level < np.inf) & ("basket" in rows.parts)
            faults.add(is_a_price, f"{name} is invalid: on a basket it is a share, as 70%")


def _not_a_price(name: str, levels: Array, row: int) -> str:
    return (
        f"{name} = {levels[row]:g} is invalid: it must be a price, or a share of the strike "
        f"such as {levels[row]:.0%}"
    )


def _require_knock_in_state(given: GivenTerms, passed: int, is_expiring: bool) -> None:
    """On the last day, today's monitoring is still to come, as the last observation is."""
    watched = given.years("monitoring_times")
    has_begun = (watched[0] < 0 or (watched[0] == 0 and not is_expiring)) if watched else passed > 0
    if has_begun and given.has_lower_barrier and given["knocked_in"] is None:
        raise InputError("knocked_in is missing: the note's monitoring has begun")


def _missed_coupons(given: GivenTerms, table: list[Observation], passed: int) -> tuple[float, ...]:
    """The missed coupons that can still be paid. Without memory they are gone."""
    coupons = [own.coupon for own in table]
    if given["missed_coupons"] is None:
        if given["memory"] and any(coupons[:passed]):
            raise InputError("missed_coupons is missing: the note's observations have begun")
        return ()
    missed = given.number("missed_coupons")
    if missed % 1:
        raise InputError(f"missed_coupons = {missed:g} is invalid: it must be a whole number")
    if missed and given["memory"] is None:
        raise InputError("missed_coupons needs memory = true or false")
    if missed > passed > 0:
        raise InputError(
            f"missed_coupons = {missed:g} is invalid: only {passed} of the observations have passed"
        )
    if missed > passed and given["memory"] and len(set(coupons)) > 1:
        raise InputError("missed_coupons needs the past observations too, as the coupons differ")
    earlier = coupons[:passed] or coupons[:1] * int(missed)
    return tuple(earlier[len(earlier) - int(missed) :]) if given["memory"] else ()
