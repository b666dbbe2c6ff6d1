"""The spectral engine's estimate for Asians and forward starts, judged by other methods."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from common import Table
from path_cases import SPOT, Case, Draw, asian, forward_start, judged_price
from spectral import FIGURES, figures

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.engines.equation.transform import with_constant_leverage
from heston_rb.engines.protocol import DEFAULT_TOLERANCE

# The cases below 1,000 are for tuning, and the next for the tests.
FIRST_CASE = 5000
# A simulation is asked for this tolerance, and may end at its cap on work before it gets there.
SIMULATED = 2e-5


class Judged(NamedTuple):
    """A contract, and its price and doubt by another method."""

    case: Case
    price: float
    doubt: float


def _exactly(case: Case) -> Judged:
    return Judged(case, *judged_price(case))


def _simulated(case: Case) -> Judged:
    found = hr.price(case.parameters, engine="montecarlo", tolerance=SIMULATED, **case.terms)
    return Judged(case, float(found.price), float(found.error_estimate))


def _mean(draw: Draw) -> Case:
    return asian("arithmetic", draw)


def _running(draw: Draw) -> Judged:
    """A share of a new Asian, with the strike that the past leaves. That may be 0 or less."""
    parameters, terms = _mean(draw)
    ahead, past_average = terms["fixing_times"], draw.level(-0.5, 1.5)
    past = -np.arange(draw.random.integers(1, 3 * len(ahead)))[::-1] / 52
    share = len(ahead) / (len(ahead) + len(past))
    strike = (terms["strike"] - (1 - share) * past_average) / share
    # Below this strike the put is worth nothing, and the call gains what the strike loses.
    least = max(strike, 1e-6)
    price, doubt = judged_price(Case(parameters, terms | {"strike": least}))
    price += (terms["type"] == "call") * (least - strike) * np.exp(-terms["rate"] * draw.maturity)
    running = {"fixing_times": np.append(past, ahead), "past_average": past_average}
    return Judged(Case(parameters, terms | running), share * price, share * doubt)


def _with_dividends(draw: Draw) -> Case:
    parameters, terms = _mean(draw)
    return Case(parameters, terms | {"cash_dividends": draw.dividends()})


def _digital(draw: Draw) -> Case:
    parameters, terms = _mean(draw)
    return Case(parameters, terms | {"type": f"digital-{terms['type']}"})


def _leveraged(make: Callable[[Draw], Case], draw: Draw) -> Case:
    terms = make(draw).terms
    return draw.case(draw.leverage(), **terms)


def _under_a_constant_leverage(draw: Draw) -> Judged:
    """That is another Heston model, but the engine takes its grid of strikes."""
    level = draw.random.uniform(0.7, 1.3)
    plain = _exactly(_mean(draw))
    heston = hr.HestonParameters(**with_constant_leverage(draw.heston, 1 / level)._asdict())
    leverage = hr.Leverage([draw.maturity], [SPOT / 2, 2 * SPOT], [[level, level]])
    return plain._replace(
        case=Case(hr.HestonSLV(heston=heston, leverage=leverage), plain.case.terms)
    )


class Region(NamedTuple):
    judge: str
    cases: int
    draw: Callable[[Draw], Judged]


_NUMERAIRE, _PATHS = "numeraire", "`montecarlo`"
REGIONS = {
    "Asian": Region(_NUMERAIRE, 150, lambda d: _exactly(_mean(d))),
    "Asian, constant leverage": Region(_NUMERAIRE, 60, _under_a_constant_leverage),
    "Running Asian": Region(_NUMERAIRE, 60, _running),
    "Asian, cash dividends": Region(_PATHS, 30, lambda d: _simulated(_with_dividends(d))),
    "Asian, leverage": Region(_PATHS, 21, lambda d: _simulated(_leveraged(_mean, d))),
    "Digital Asian": Region(_PATHS, 12, lambda d: _simulated(_digital(d))),
    "Forward start": Region("Fourier", 150, lambda d: _exactly(forward_start(d))),
    "Forward start, leverage": Region(
        _PATHS, 12, lambda d: _simulated(_leveraged(forward_start, d))
    ),
}


def judged(name: str, number: int) -> Array:
    """The distance from the judge, the estimate, and the judge's own doubt. NaN if refused."""
    case, price, doubt = REGIONS[name].draw(Draw(name, number))
    found = hr.price(case.parameters, engine="spectral", errors="mark", **case.terms)
    return np.asarray(
        np.array([abs(found.price - price), found.error_estimate, doubt]) / case.scale
    )


def tables() -> Iterator[Table]:
    table = Table("fixings-accuracy", ["Region", "Judge", *FIGURES, "Judge is sharp", "Refused"])
    samples = []

    def add(name: str, judge: str, sample: Array) -> None:
        is_refused = np.isnan(sample[0])
        _, estimate, doubt = sample = sample[:, ~is_refused]
        sharp = f"{np.mean(doubt < estimate / 3):.0%}"
        table.add(name, judge, *figures(sample, DEFAULT_TOLERANCE), sharp, int(is_refused.sum()))

    with ProcessPoolExecutor(None, get_context("spawn"), hr.set_threads, (1,)) as pool:
        for name, region in REGIONS.items():
            cases = range(FIRST_CASE, FIRST_CASE + region.cases)
            samples.append(np.transpose(list(pool.map(partial(judged, name), cases))))
            add(name, region.judge, samples[-1])
    add("All", "", np.hstack(samples))
    yield table
