"""Random contracts of strike 1, each near one feature that could mislead an estimate."""

import math
from typing import Any

import numpy as np

import heston_rb as hr
from blind_spots.judges import DAYS_A_YEAR, Terms
from heston_rb.building.accuracy import draw
from heston_rb.finance.parameters import Heston, total_variance

BROAD = {
    "v0": (0.01, 0.5),
    "kappa": (0.3, 20.0),
    "theta": (0.02, 0.3),
    "sigma": (0.1, 3.5),
    "rho": (-0.95, 0.3),
}
_DAYS = (2, 3 * DAYS_A_YEAR)
_VANILLAS = ("put", "call")
_ALL_TYPES = (*_VANILLAS, *_VANILLAS, "digital-put", "digital-call")


class Draw:
    """One random market, to which a region adds its contract."""

    def __init__(self, random: np.random.Generator, spots: int) -> None:
        self.random, self.count = random, spots
        self.heston = {name: self.between(*ends) for name, ends in BROAD.items()}
        self.terms: Terms = {
            "type": self.one_of(*_VANILLAS),
            "strike": 1.0,
            "maturity": round(self.between(*_DAYS)) / DAYS_A_YEAR,
            "rate": random.uniform(0, 0.1),
            "dividend": random.uniform(0, 0.06) * self.one_of(0, 1),
        }

    @property
    def parameters(self) -> hr.HestonParameters:
        return hr.HestonParameters(**self.heston)

    @property
    def maturity(self) -> float:
        return float(self.terms["maturity"])

    def between(self, low: float, high: float) -> float:
        return float(draw((low, high), 1, self.random)[0])

    def one_of(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def deviation(self, time: float | None = None) -> float:
        """Of the log-spot at this time or at maturity, but no more than 0.6."""
        return min(math.sqrt(total_variance(Heston(**self.heston), time or self.maturity)), 0.6)

    def level(self, low: float, high: float) -> float:
        """So many standard deviations above the strike."""
        return math.exp(self.random.uniform(low, high) * self.deviation())

    def place_spots(
        self, low: float, high: float, centre: float = 1.0, time: float | None = None
    ) -> None:
        deviations = self.random.uniform(min(low, high), max(low, high), self.count)
        self.terms["spot"] = centre * np.exp(deviations * self.deviation(time))

    def place_barrier(self, nearest: float, farthest: float) -> tuple[int, float]:
        """Returns the side on which the contract is alive, and the barrier."""
        inside = self.one_of(-1, 1)
        barrier = self.level(nearest, farthest) ** -inside
        self.terms["lower" if inside > 0 else "upper"] = barrier
        return inside, barrier

    def place_spots_inside(self, inside: int, barrier: float) -> None:
        distances = draw((0.005, 1.0), self.count, self.random) * self.deviation()
        self.terms["spot"] = barrier * np.exp(inside * distances)

    def soon(self) -> float:
        """From a day to ten, within the first half of the life."""
        return min(self.between(1, 10) / DAYS_A_YEAR, self.maturity / 2)

    def even_dates(self) -> list[float]:
        count = self.one_of(2, 3, 4, 6, 12, 24)
        return list(self.maturity * np.arange(1, count + 1) / count)

    def quarterly_dividends(self) -> dict[float, float]:
        first = self.random.uniform(0.02, 1) * min(0.25, self.maturity)
        times = np.arange(first, self.maturity, 0.25).tolist()
        return dict.fromkeys(times, self.between(0.002, 0.025))

    def without_vol_of_vol(self) -> None:
        self.heston.update(sigma=0.0, theta=self.heston["v0"])


def _far_strike(d: Draw) -> None:
    side = d.one_of(1, 1, -1)
    d.place_spots(2.5 * side, 6 * side)
    d.terms["type"] = d.one_of(*_ALL_TYPES)


def far_strike_at_maturity(d: Draw) -> None:
    _far_strike(d)
    d.terms["cash_dividends"] = {d.maturity: d.between(0.001, 0.02)}


def far_strike_with_a_path(d: Draw) -> None:
    _far_strike(d)
    spots, style = d.terms["spot"], d.one_of("barrier", "dividends", "early")
    if style == "barrier" and spots[0] > 1:
        d.terms["upper"] = spots.max() * d.level(0.2, 2)
    elif style == "barrier":
        d.terms["lower"] = spots.min() / d.level(0.2, 2)
    else:
        d.terms["cash_dividends"] = d.quarterly_dividends()
    if style == "early":
        d.terms.update(type="put" if spots[0] > 1 else "call", exercise="american")


def far_barrier_on_one_date(d: Draw) -> None:
    d.place_barrier(2.5, 6)
    d.place_spots(-0.5, 0.5)
    d.terms.update(
        type=d.one_of(*_ALL_TYPES), knock=d.one_of("in", "out"), monitoring_times=[d.maturity]
    )


def far_barrier(d: Draw) -> None:
    inside, _ = d.place_barrier(2.5, 6)
    d.place_spots(-0.5, 0.5)
    d.terms["type"] = "put" if inside > 0 else "call"
    if d.one_of(True, True, False):
        d.terms["monitoring_times"] = d.even_dates()


def near_barrier(d: Draw) -> None:
    d.place_spots_inside(*d.place_barrier(-0.5, 2))
    d.terms["type"] = d.one_of(*_ALL_TYPES)


def near_barrier_by_reflection(d: Draw) -> None:
    near_barrier(d)
    d.heston["rho"], d.terms["dividend"] = 0.0, d.terms["rate"]


def near_barrier_with_rebate(d: Draw) -> None:
    near_barrier(d)
    d.terms["rebate"] = d.one_of(0.0, d.between(0.005, 0.1))


def short_near_barrier(d: Draw) -> None:
    d.terms["maturity"] = d.between(0.5, 14) / DAYS_A_YEAR
    d.heston["sigma"] = d.between(0.03, 1.5)
    d.place_spots_inside(*d.place_barrier(0.2, 3))


def barrier_on_an_early_date(d: Draw) -> None:
    date = d.one_of(d.soon(), d.random.uniform(0.1, 0.9) * d.maturity)
    _, barrier = d.place_barrier(0, 1)
    d.place_spots(-3, 3, barrier, date)
    del d.terms["type"], d.terms["strike"]
    cash = d.one_of(0.0, 1.0)
    d.terms.update(payoff=hr.Payoff([0, 1], [cash, 1]), monitoring_times=[date])


def barrier_on_an_ex_date(d: Draw) -> None:
    barrier_on_an_early_date(d)
    d.terms["cash_dividends"] = {d.terms["monitoring_times"][0]: d.between(0.002, 0.05)}


def barrier_before_a_date(d: Draw) -> None:
    dates = d.even_dates()
    dates[0] = min(d.soon(), dates[0])
    _, barrier = d.place_barrier(0.2, 2)
    d.place_spots(-2.5, 2.5, barrier, dates[0])
    d.terms["monitoring_times"] = dates


def dividend_ahead_of_barrier(d: Draw) -> None:
    date, drop = d.soon(), d.between(0.005, 0.05)
    inside, barrier = d.place_barrier(0, 2)
    d.place_spots(0.02 * inside, 3 * inside, barrier + drop * (inside > 0) * d.one_of(0, 1), date)
    d.terms["cash_dividends"] = {date: drop}


def carry_over_vol(d: Draw) -> None:
    """The forward ends near the barrier, after a way of up to twenty standard deviations."""
    variance = d.between(0.02, 0.1) ** 2
    d.heston.update(v0=variance, theta=variance * d.between(0.7, 1.4))
    d.heston["sigma"] = d.between(0.2, 3) * math.sqrt(variance)
    d.terms["maturity"] = round(d.between(30, 550)) / DAYS_A_YEAR
    inside, barrier = d.place_barrier(0.3, 3)
    carry = -inside * d.between(0.05, 0.35) * d.one_of(1, 1, 1, -1)
    d.terms.update(rate=0.02 + max(carry, 0), dividend=0.02 + max(-carry, 0))
    if carry * inside > 0:
        # The carry leads away from the barrier, and leaves a thin layer there.
        d.terms["type"] = "call" if inside > 0 else "put"
        d.place_spots_inside(inside, barrier)
    else:
        d.terms["type"] = "put" if inside > 0 else "call"
        way = abs(carry) * d.maturity / d.deviation()
        d.place_spots(inside * max(way - 2, 0.05), inside * (way + 2), barrier)


def carry_over_constant_vol(d: Draw) -> None:
    carry_over_vol(d)
    d.without_vol_of_vol()


def next_to_exercise(d: Draw) -> None:
    earned, forgone = d.between(0.01, 0.1), d.one_of(0.0, d.between(0.005, 0.06))
    side = d.one_of(1, 1, -1)
    d.terms["type"] = "put" if side > 0 else "call"
    d.terms["rate"], d.terms["dividend"] = (earned, forgone)[::side]
    boundary = float(hr.exercise_boundary(d.parameters, **d.terms))
    # Rounded, so that a small change in the engine leaves the sample as it is.
    step = d.deviation() / 10
    depth = 0.0 if math.isnan(boundary) else step * round(math.log(boundary) / step)
    d.place_spots(-0.15 * side, 0.5 * side, math.exp(depth))
    d.terms["exercise"] = "american"


def next_to_exercise_at_constant_vol(d: Draw) -> None:
    d.without_vol_of_vol()
    next_to_exercise(d)


def bermudan_next_to_exercise(d: Draw) -> None:
    next_to_exercise(d)
    dates = d.even_dates()
    dates[0] = d.one_of(dates[0], min(d.soon(), dates[0]))
    d.terms["spot"] **= d.random.uniform(0.6, 1)
    d.terms.update(exercise="bermudan", exercise_times=dates)


def dividend_at_maturity(d: Draw) -> None:
    d.place_spots(-2, 2)
    d.terms["cash_dividends"] = {d.maturity: d.between(0.002, 0.1)}
    if d.one_of(True, False):
        d.terms.update(type="call", exercise="american", dividend=0.0)


def dividend_near_an_end(d: Draw) -> None:
    d.place_spots(-2, 2)
    date = d.one_of(d.soon(), d.maturity - d.soon(), d.maturity - d.soon())
    d.terms.update(cash_dividends={date: d.between(0.002, 0.05)}, exercise="american")
    d.terms["type"] = d.one_of("call", "call", "put")
    d.terms["dividend"] = 0.0


def dividend_near_an_end_at_constant_vol(d: Draw) -> None:
    d.without_vol_of_vol()
    dividend_near_an_end(d)
    d.terms["exercise"] = "american" if d.terms["type"] == "call" else "european"


def large_dividend(d: Draw) -> None:
    d.heston["sigma"], d.terms["dividend"] = 0.0, 0.0
    d.place_spots(0, 0, d.between(1, 4))
    drop = float(d.terms["spot"][0]) * d.random.uniform(0.3, 1.2)
    d.terms["cash_dividends"] = {d.random.uniform(0.05, 0.95) * d.maturity: drop}


def chain_with_dividends(d: Draw) -> None:
    d.place_spots(-2, 2.5)
    d.terms.update(cash_dividends=d.quarterly_dividends(), exercise="american", dividend=0.0)
    d.terms["type"] = d.one_of("call", "call", "put")


def anywhere(d: Draw) -> None:
    d.place_spots(-2, 2)
    style = d.one_of("american", "bermudan", "barrier", "barriers")
    if style == "american":
        d.terms["exercise"] = style
    elif style == "bermudan":
        d.terms["exercise_times"] = d.even_dates()
    else:
        d.terms["lower"] = d.terms["spot"].min() / d.level(0.05, 1)
        d.terms["upper"] = d.terms["spot"].max() * d.level(0.05, 1)
        if style == "barrier":
            del d.terms[d.one_of("lower", "upper")]
    if d.one_of(True, False, False):
        d.terms["rate_curve"] = {d.maturity / 3: d.between(0.005, 0.1), 5: d.terms.pop("rate")}
