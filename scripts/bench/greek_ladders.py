"""Gamma over 200 spots for each kind of contract, where it is hardest to get smooth."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import heston_rb as hr
from heston_rb.finance.leverage import Parameters

SPOTS, DAY = 200, 1 / 365
STEEP = hr.HestonParameters(v0=0.068, kappa=9, theta=0.049, sigma=1.4, rho=-0.92)
_SKEW = hr.Leverage([0.1, 1], [70, 90, 100, 110, 130], [[1.5, 1.2, 1, 0.9, 1], [1.2, 1.1, 1, 1, 1]])
_QUARTERS, _MONTHS = DAY + np.arange(5) / 4, np.arange(1, 7) / 12
_NOTE = {"type": "autocallable", "observation_times": _QUARTERS, "maturity": _QUARTERS[-1]}
_NOTE |= {"autocall_level": 100, "coupon": 0.02, "coupon_level": 80, "memory": True}


class Ladder(NamedTuple):
    low: float
    high: float
    own_terms: dict[str, Any]
    parameters: Parameters = STEEP

    @property
    def terms(self) -> dict[str, Any]:
        usual = {"type": "call", "strike": 100, "maturity": 0.5, "rate": 0.04}
        return usual | {"spot": np.linspace(self.low, self.high, SPOTS)} | self.own_terms


LADDERS = {
    "Note, a day before a date": Ladder(
        95, 105, _NOTE | {"lower": 60, "monitoring_times": _QUARTERS[-1:]}
    ),
    "Three-day barrier": Ladder(94, 103.99, {"upper": 104, "maturity": 3 * DAY}),
    "Barrier, a day before a date": Ladder(
        109, 121, {"upper": 115, "monitoring_times": _QUARTERS[:3], "maturity": _QUARTERS[2]}
    ),
    "Knock-in put": Ladder(85.01, 120, {"type": "put", "lower": 85, "knock": "in"}),
    "Two-day digital": Ladder(94, 106, {"type": "digital-call", "maturity": 2 * DAY}),
    "American put": Ladder(75, 120, {"type": "put", "exercise": "american"}),
    "American call, dividend in 3 days": Ladder(
        90, 125, {"exercise": "american", "cash_dividends": {3 * DAY: 3}}
    ),
    "Bermudan, a day before a date": Ladder(
        80, 105, {"type": "put", "exercise_times": _QUARTERS, "maturity": _QUARTERS[-1]}
    ),
    "Asian": Ladder(80, 120, {"average": "arithmetic", "fixing_times": _MONTHS}),
    "Cash dividends": Ladder(75, 130, {"cash_dividends": {0.1: 2, 0.35: 2}}),
    "Call under a leverage": Ladder(75, 125, {}, hr.HestonSLV(heston=STEEP, leverage=_SKEW)),
    "Forward start under a leverage": Ladder(
        80, 120, {"start_time": 0.25, "strike": 1}, hr.HestonSLV(heston=STEEP, leverage=_SKEW)
    ),
}


def draw_ladders(path: Path) -> None:
    """Each ladder as one book with its estimates, and every fifth spot priced alone."""
    warnings.simplefilter("ignore")
    figure = Figure(figsize=(14, 9), layout="constrained")
    for axes, (title, ladder) in zip(figure.subplots(3, 4).flat, LADDERS.items(), strict=True):
        terms: dict[str, Any] = ladder.terms | {"engine": "spectral", "greeks": True}
        book, spots = hr.price(ladder.parameters, **terms), terms["spot"]
        assert book.gamma is not None and book.gamma_estimate is not None
        alone = [hr.price(ladder.parameters, **terms | {"spot": s}).gamma for s in spots[::5]]
        axes.plot(spots, book.gamma, label="as one book")
        axes.plot(spots[::5], alone, ".", markersize=3, label="alone")
        axes.set(title=title, ylim=axes.get_ylim())
        lowest, highest = book.gamma - book.gamma_estimate, book.gamma + book.gamma_estimate
        axes.fill_between(spots, lowest, highest, alpha=0.25, linewidth=0, label="estimate")
    figure.axes[0].legend()
    figure.supxlabel("spot")
    figure.supylabel("gamma")
    figure.savefig(path, dpi=80)
