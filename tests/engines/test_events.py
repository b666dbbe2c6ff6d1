"""What happens on a date: the spot drops, the holder exercises, a barrier counts."""

import numpy as np
import pytest
import QuantLib as ql
from helpers import (
    EQUITY,
    MARKET,
    TODAY,
    black_scholes,
    on,
    quantlib_model,
)

import heston_rb as hr

BOTH = pytest.mark.parametrize("engine", ["spectral", "fem"])


@BOTH
@pytest.mark.parametrize(
    ("side", "level", "kind"), [("lower", 85.0, "call"), ("upper", 125.0, "put")]
)
def test_barriers_with_cash_dividends_match_refined_quantlib(engine, side, level, kind):
    days, barrier = [73, 219], ql.Barrier.DownOut if side == "lower" else ql.Barrier.UpOut
    dividends = ql.DividendSchedule([ql.FixedDividend(2.0, TODAY + day) for day in days])
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, 100.0)

    def on_grid(n):
        option = ql.BarrierOption(barrier, level, 0.0, payoff, ql.EuropeanExercise(TODAY + 365))
        model = quantlib_model(EQUITY, **MARKET)
        option.setPricingEngine(
            ql.FdHestonBarrierEngine(model, dividends, 50 * n, 200 * n, 30 * n, 5)
        )
        return option.NPV()

    cash = {day / 365: 2.0 for day in days}
    result = on(engine)(
        EQUITY, type=kind, strike=100, maturity=1, cash_dividends=cash, **{side: level}, **MARKET
    )
    assert result.price == pytest.approx(2 * on_grid(2) - on_grid(1), abs=5e-3)


@BOTH
def test_a_drop_at_maturity_moves_the_strike_and_zero_absorbs(engine):
    terms = {"maturity": 0.5, **MARKET}
    exact = on("fourier")(
        EQUITY, type=["call", "digital-put", "put", "put"], strike=[104, 104, 190, 90], **terms
    ).price
    small = on(engine)(
        EQUITY, type=["call", "digital-put"], strike=100, cash_dividends={0.5: 4}, **terms
    )
    assert (np.abs(small.price - exact[:2]) <= small.error_estimate).all()
    wiped_out = on(engine)(EQUITY, type="put", strike=100, cash_dividends={0.2: 1e4}, **terms)
    assert wiped_out.price == pytest.approx(100 * np.exp(-0.015), abs=1e-4)


@BOTH
def test_exercise_around_a_drop(engine):
    """A call is exercised just before a drop to zero, an American put after, a Bermudan later."""
    terms = {"strike": 100, "maturity": 1, "cash_dividends": {0.4: 1e4}, **MARKET}
    call = on("fourier")(EQUITY, type="call", strike=100, maturity=0.4, **MARKET).price
    bermudan = on(engine)(EQUITY, type=["call", "put"], exercise_times=[0.4, 1], **terms).price
    american = on(engine)(EQUITY, type="put", exercise="american", **terms).price
    assert bermudan == pytest.approx([call, 100 * np.exp(-0.03)], abs=1e-2)
    assert american == pytest.approx(100 * np.exp(-0.03 * 0.4), abs=1e-2)


@BOTH
def test_barriers_count_only_on_their_dates(engine):
    """Today's spot is beyond the barrier, and the only date is maturity."""
    terms = {**MARKET, "maturity": 0.5}
    result = on(engine)(
        EQUITY,
        type="call",
        strike=80,
        upper=95,
        monitoring_times=[-1, 0, 0.5, 2],
        rebate=1,
        **terms,
    )
    legs = on("fourier")(
        EQUITY, type=["call", "call", "digital-call"], strike=[80, 95, 95], **terms
    ).price
    assert abs(result.price - legs @ [1, -1, 1 - 15]) <= result.error_estimate


@pytest.mark.parametrize("engine", ["rb", "fourier"])
def test_european_engines_refuse_cash_dividends_that_count(engine):
    contract = {
        "type": "put",
        "strike": 100,
        "maturity": [0.5, 1],
        "cash_dividends": {-0.1: 9, 0.7: 1},
        **MARKET,
    }
    result = on(engine)(EQUITY, errors="mark", **contract)
    assert (
        result.price[0] == on(engine)(EQUITY, type="put", strike=100, maturity=0.5, **MARKET).price
    )
    assert "cash_dividends" in result.message[1]


def test_daily_events_for_thirty_years():
    """Daily monitoring is close to a continuous barrier moved out by 0.5826 daily deviations."""
    terms = {
        "type": "call",
        "spot": 100,
        "strike": 100,
        "maturity": 30,
        "rate": 0.02,
        "tolerance": 1e-3,
    }
    daily = hr.price(
        black_scholes(0.2), lower=70, monitoring_times=np.arange(1, 10951) / 365, **terms
    )
    moved = hr.price(black_scholes(0.2), lower=70 * np.exp(-0.5826 * 0.2 / 365**0.5), **terms)
    assert daily.price == pytest.approx(moved.price, abs=0.1)
