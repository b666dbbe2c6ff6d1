"""Random contracts for the montecarlo engine, each with a price by another method."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.finance.leverage import Parameters
from heston_rb.finance.parameters import Heston, total_variance

Terms = dict[str, Any]
SPOT = 100.0
_JUDGE_TOLERANCE = 2e-6


class Case(NamedTuple):
    parameters: Parameters
    terms: Terms

    @property
    def scale(self) -> float:
        """What the tolerance is a share of."""
        if self.terms["type"] not in ("call", "put"):
            return 1.0
        return SPOT if "start_time" in self.terms else float(self.terms["strike"])


class Draw:
    """Every third set is hard: Feller's condition fails badly, and rho may be positive."""

    def __init__(self, kind: str, number: int) -> None:
        self.random = random = np.random.default_rng([number, *kind.encode()])
        is_hard = number % 3 == 2
        self.heston = Heston(
            v0=self.log_uniform(*((0.004, 0.5) if is_hard else (0.015, 0.12))),
            kappa=self.log_uniform(*((0.2, 16) if is_hard else (0.8, 5))),
            theta=self.log_uniform(*((0.01, 0.3) if is_hard else (0.02, 0.1))),
            sigma=self.log_uniform(*((0.7, 3.3) if is_hard else (0.15, 0.9))),
            rho=random.uniform(*((-0.97, 0.6) if is_hard else (-0.9, -0.2))),
        )
        self.maturity = self.log_uniform(*((0.02, 8) if is_hard else (0.1, 3)))
        self.deviation = float(np.sqrt(total_variance(self.heston, self.maturity)))
        self.terms: Terms = {"spot": SPOT, "maturity": self.maturity}
        self.terms |= {"rate": random.uniform(-0.01, 0.07), "dividend": random.uniform(0, 0.04)}
        self.terms |= {"type": str(random.choice(["call", "put"])), "strike": self.level(-1.2, 1.2)}

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def level(self, least: float, most: float) -> float:
        """So many standard deviations from the spot."""
        return SPOT * float(np.exp(min(self.deviation, 0.6) * self.random.uniform(least, most)))

    def dates(self, *counts: int) -> Array:
        count = int(self.random.choice(counts))
        return self.maturity * np.arange(1, count + 1) / count

    def case(self, leverage: hr.Leverage | None = None, **terms: Any) -> Case:
        heston = hr.HestonParameters(**self.heston._asdict())
        parameters = hr.HestonSLV(heston=heston, leverage=leverage) if leverage else heston
        return Case(parameters, self.terms | terms)

    def dividends(self) -> dict[float, float]:
        times = np.sort(self.random.uniform(0, self.maturity, self.random.integers(1, 5)))
        return {float(time): self.random.uniform(0.3, 3) for time in times}

    def leverage(self) -> hr.Leverage:
        x = np.linspace(-2.5, 2.5, 7)
        skew, smile = self.random.uniform([[-0.3], [0.0]], [[0.1], [0.08]], (2, 3))[:, :, None]
        times, spots = self.maturity * np.array([0.2, 0.5, 1]), SPOT * np.exp(self.deviation * x)
        return hr.Leverage(times, spots, np.exp(skew * x + smile * x**2))


def _digital(draw: Draw) -> Case:
    return draw.case(type=f"digital-{draw.terms['type']}")


def asian(mean: str, draw: Draw) -> Case:
    # The judge of an arithmetic mean needs a variance that reverts in the spot's own measure.
    _, kappa, _, sigma, rho = draw.heston
    if mean == "arithmetic" and kappa < 1.1 * rho * sigma:
        draw.heston = draw.heston._replace(rho=kappa / sigma / 1.1)
    times = draw.dates(2, 4, 12, 52)
    return draw.case(average=mean, fixing_times=times, strike=draw.level(-0.8, 0.8))


def forward_start(draw: Draw) -> Case:
    start = draw.maturity * draw.random.uniform(0.1, 0.9)
    return draw.case(start_time=start, strike=draw.level(-0.7, 0.7) / SPOT)


def _barrier(draw: Draw) -> Case:
    levels = {"lower": draw.level(-1.8, -0.3), "upper": draw.level(0.3, 1.8)}
    sides = [["lower"], ["upper"], ["lower", "upper"]][draw.random.choice(3, p=[0.4, 0.4, 0.2])]
    terms: Terms = {side: levels[side] for side in sides}
    terms |= {"knock": str(draw.random.choice(["in", "out"])), "strike": draw.level(-0.5, 0.5)}
    terms["rebate"] = draw.random.choice([0.0, 0.0, 2.0])
    if draw.random.random() < 0.5:
        terms["monitoring_times"] = draw.dates(4, 12, 52)
    return draw.case(**terms)


def _note(draw: Draw) -> Case:
    times = draw.dates(2, 4, 12)
    watched = [times[-1:], times, None, draw.dates(60)][draw.random.integers(4)]
    terms: Terms = {"type": "autocallable", "strike": draw.level(-0.3, 0.6)}
    terms |= {"observation_times": times, "coupon": draw.random.uniform(0.005, 0.04)}
    terms |= {"autocall_level": draw.level(-0.1, 0.5), "coupon_level": draw.level(-1.2, -0.1)}
    terms |= {"lower": draw.level(-1.8, -0.6), "monitoring_times": watched}
    terms["memory"] = bool(draw.random.integers(2))
    terms["missed_coupons"] = terms["memory"] * int(draw.random.integers(3))
    if draw.random.random() < 0.3:
        terms["cash_dividends"] = draw.dividends()
    return draw.case(draw.leverage() if draw.random.random() < 0.3 else None, **terms)


KINDS: dict[str, Callable[[Draw], Case]] = {
    "Europeans": lambda draw: draw.case(),
    "Digitals": _digital,
    "Arithmetic Asians": partial(asian, "arithmetic"),
    "Geometric Asians": partial(asian, "geometric"),
    "Forward starts": forward_start,
    "Cash dividends": lambda draw: draw.case(cash_dividends=draw.dividends()),
    "Leverage": lambda draw: draw.case(draw.leverage()),
    "Barriers": _barrier,
    "Autocallables": _note,
}


def case_of(kind: str, number: int) -> Case:
    return KINDS[kind](Draw(kind, number))


def judged_price(case: Case, tolerance: float = _JUDGE_TOLERANCE) -> tuple[float, float]:
    """By Fourier or by the spectral engine, with that one's own error."""
    if case.terms.get("average") == "arithmetic":
        assert isinstance(case.parameters, hr.HestonParameters)
        return arithmetic_asian(case.parameters, case.terms, tolerance)
    found = hr.price(case.parameters, engine="fourier", errors="mark", **case.terms)
    if not found.engine:
        found = hr.price(case.parameters, engine="spectral", tolerance=tolerance, **case.terms)
    return float(found.price), float(found.error_estimate)


def asian_as_a_call(
    parameters: hr.HestonParameters, terms: Terms
) -> tuple[hr.HestonParameters, Terms, float]:
    """Vecer's change of numeraire, for fixings that are all to come; and their mean's forward.

    Take what a put still lacks of its strike, in units of the spot. That is a martingale under
    another Heston model, and drops by a fixed amount at each fixing. So the undiscounted put is a
    call on a stock with cash dividends.
    """
    v0, kappa, theta, sigma, rho = (float(value) for value in vars(parameters).values())
    speed, times = kappa - rho * sigma, np.asarray(terms["fixing_times"])
    other = hr.HestonParameters(
        v0=v0, kappa=speed, theta=kappa * theta / speed, sigma=sigma, rho=-rho
    )
    forwards = terms["spot"] * np.exp((terms["rate"] - terms["dividend"]) * times) / len(times)
    call: Terms = {"type": "call", "spot": terms["strike"], "strike": forwards[-1], "rate": 0.0}
    call["maturity"] = times[-1]
    call["cash_dividends"] = list(zip(times[:-1], forwards[:-1], strict=True))
    return other, call, float(forwards.sum())


def arithmetic_asian(
    parameters: hr.HestonParameters, terms: Terms, tolerance: float = _JUDGE_TOLERANCE
) -> tuple[float, float]:
    """The price and its doubt, by the spectral engine on `asian_as_a_call`."""
    other, call, forward = asian_as_a_call(parameters, terms)
    tolerance *= len(terms["fixing_times"])
    put = hr.price(other, **call, engine="spectral", tolerance=tolerance)
    discount = np.exp(-terms["rate"] * terms["maturity"])
    parity = (forward - terms["strike"]) * (terms["type"] == "call")
    return float(discount * (put.price + parity)), float(discount * put.error_estimate)
