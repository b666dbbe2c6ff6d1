"""The curves of real index chains, and the move of real earnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import QUOTES, Table

import heston_rb as hr
from heston_rb.base.arrays import Array

JANUARY = "ivolatility_spx_2011-01.csv.gz"
INDEX_CHAINS: list[tuple[str, dict[str, Any]]] = [
    *((JANUARY, {"date": f"2011-01-0{day}"}) for day in (3, 4, 5)),
    ("cboe_spx_2011-01-24.csv", {}),
    ("cboe_spx_2026-03-13.csv", {}),
    ("yfinance_spx_2026-03-16.csv", {"rate": 0.037}),
]
HALF_YEAR = 0.5


def _integrals(curve: hr.Curve) -> tuple[Array, Array]:
    times = np.array([0, *curve.times], dtype=float)
    return times, times * np.array([0, *curve.rates])


def _span(curve: hr.Curve) -> str:
    times, integrals = _integrals(curve)
    return f"{100 * np.ptp(np.diff(integrals) / np.diff(times)):.1f}"


def _zero_rate(curve: hr.Curve) -> float:
    return float(np.interp(HALF_YEAR, *_integrals(curve))) / HALF_YEAR


def _curves() -> Table:
    header = ["Day", "Spot", "Rates span", "Yields span", "Inside", "Decay", "With flat rates"]
    table = Table("smooth-curves", [*header, "Plain Heston's"])
    call: dict[str, Any] = {"type": "call", "strike": "90%", "maturity": HALF_YEAR, "greeks": True}
    for name, facts in INDEX_CHAINS:
        fit, plain = (hr.calibrate(QUOTES / name, leverage=has, **facts) for has in (True, False))
        market = fit.market
        assert market
        flat: dict[str, Any] = {
            "rate": _zero_rate(market.rate_curve),
            "dividend": _zero_rate(market.dividend_curve),
        }
        priced = [hr.price(market=fit, **call), hr.price(market=fit, **call | flat)]
        decays = [f"{one.time_decay:.0f}" for one in (*priced, hr.price(market=plain, **call))]
        spans = _span(market.rate_curve), _span(market.dividend_curve)
        table.add(
            str(market.date), f"{market.spot:.1f}", *spans, f"{fit.inside_spread:.1%}", *decays
        )
    return table


def _events() -> Table:
    table = Table(
        "events", ["Day", "Move", "Standard error", "Mixing", "Inside", "Without the event"]
    )
    source = QUOTES / "optionsdx_aapl_2016-04.txt.gz"
    without = hr.calibrate_each(source, rate=0.004, exercise="american", leverage=True)
    fits = hr.calibrate_each(source, rate=0.004, exercise="american", events=["2016-04-27"])
    for fit, other in zip(fits, without, strict=True):
        assert fit.market
        move = f"{fit.events[0][1]:.2%}", f"{fit.event_errors[0]:.2%}"
        shares = f"{fit.inside_spread:.1%}", f"{other.inside_spread:.1%}"
        table.add(str(fit.market.date), *move, fit.mixing, *shares)
    return table


def tables() -> Iterator[Table]:
    if QUOTES.is_dir():
        yield from (_curves(), _events())
