"""Cash dividends, curves, rebates and schedules, against outside figures and QuantLib."""

import datetime as dt

import numpy as np
import pytest
import QuantLib as ql
from helpers import (
    EQUITY,
    MARKET,
    TODAY,
    on,
    quantlib_model,
    shared,
    shared_rows,
)

import heston_rb as hr

BOTH = pytest.mark.parametrize("engine", ["spectral", "fem"])


def black_scholes(vol):
    return hr.HestonParameters(v0=vol**2, kappa=1, theta=vol**2, sigma=0, rho=0)


CLARKE_PARROTT = hr.HestonParameters(v0=0.0625, kappa=5, theta=0.16, sigma=0.9, rho=0.1)
HAUG = {
    "spot": 100,
    "strike": 100,
    "maturity": 0.5,
    "rate": 0.08,
    "dividend": 0.04,
    "lower": 95,
    "rebate": 3,
}
PUT_OF_TEN = {"type": "put", "spot": 11, "strike": 10, "maturity": 0.25, "rate": 0.1}
SEVEN_DIVIDENDS = "0.9:6 1.9:6.5 2.9:7 3.9:7.5 4.9:8 5.9:8 6.9:8"
# Parameters, contract, the published price, and how far that can be trusted.
PUBLISHED = {
    "American, Fang and Oosterlee 2011": (
        CLARKE_PARROTT,
        {**PUT_OF_TEN, "exercise": "american"},
        0.213677,
        1e-4,
    ),
    "Bermudan, Fang and Oosterlee 2011": (
        CLARKE_PARROTT,
        {**PUT_OF_TEN, "dates": 10},
        0.212367,
        2e-5,
    ),
    "knock-out with rebate, Haug 1998": (
        black_scholes(0.25),
        {**HAUG, "type": "call"},
        6.7924,
        1e-4,
    ),
    "knock-in with rebate, Haug 1998": (
        black_scholes(0.25),
        {**HAUG, "type": "put", "knock": "in"},
        6.5677,
        1e-4,
    ),
    "one dividend, Haug, Haug and Lewis via AQFED.jl": (
        black_scholes(0.3),
        {
            "type": "call",
            "spot": 100,
            "strike": 100,
            "maturity": 1,
            "rate": 0.06,
            "cash_dividends": {0.5: 7},
        },
        11.1062424628,
        5e-5,
    ),
    "seven dividends, Vellekoop and Nieuwenhuis via AQFED.jl": (
        black_scholes(0.25),
        {
            "type": "call",
            "spot": 100,
            "strike": 130,
            "maturity": 7,
            "rate": 0.06,
            "cash_dividends": SEVEN_DIVIDENDS,
        },
        14.13025908,
        1e-4,
    ),
}


@BOTH
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_figures(engine, name):
    parameters, contract, reference, trust = PUBLISHED[name]
    result = on(engine)(parameters, **contract)
    assert abs(result.price - reference) <= min(
        result.error_estimate + trust, 1e-4 * contract["strike"]
    )


@BOTH
def test_reference_events(cli, engine):
    results = cli(
        "price", shared("reference/events.csv"), "--engine", engine, "--format", "json"
    ).json
    for row, result in zip(shared_rows("reference/events.csv"), results, strict=True):
        error = abs(result["price"] - float(row["reference"]))
        assert error <= 1e-4 * float(row["strike"]), row["case"]
        assert error <= result["error_estimate"] + float(row["tolerance"]), row["case"]
        assert result["engine"] == engine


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


@pytest.mark.parametrize("engine", ["rb", "fourier", "spectral", "fem"])
def test_curves_give_europeans_their_forward_and_discount(engine):
    curve, contract = hr.Curve([0.5, 1], [0.05, 0.03]), {"type": "call", "spot": 100, "strike": 100}
    # Before the first node, between the nodes, and on the last forward rate of 1%.
    maturities, zero_rates = np.array([0.2, 0.8, 1.5]), [0.05, 0.028 / 0.8, 0.035 / 1.5]
    curved = on(engine)(
        EQUITY, maturity=maturities, rate=curve, dividend_curve={2: 0.01}, **contract
    )
    flat = on("fourier")(EQUITY, maturity=maturities, rate=zero_rates, dividend=0.01, **contract)
    assert (np.abs(curved.price - flat.price) <= curved.error_estimate + 1e-12).all()


@pytest.mark.parametrize("engine", ["fourier", "spectral"])
def test_d_rate_is_a_parallel_shift_and_time_decay_keeps_the_forwards(engine):
    def at(shift=0.0, later=0.0, **options):
        times = np.array([0.5, 1.0]) - later
        integrals = np.array([0.025, 0.03]) - 0.05 * later
        curve = hr.Curve(times, integrals / times + shift)
        return on(engine, tolerance=1e-7)(
            EQUITY, type="put", spot=100, strike=100, maturity=0.8 - later, rate=curve, **options
        )

    result = at(greeks=True)
    assert result.d_rate == pytest.approx((at(1e-3).price - at(-1e-3).price) / 2e-3, rel=1e-3)
    assert result.time_decay == pytest.approx(
        (at(later=1e-3).price - at(later=-1e-3).price) / 2e-3, rel=3e-3
    )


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


@pytest.mark.parametrize(
    "form", [str, dt.date.fromisoformat, dt.datetime.fromisoformat, np.datetime64]
)
def test_dates_count_as_actual_365(form):
    terms = {"type": "put", "spot": 100, "strike": 100, "tolerance": 1e-3}
    dated = hr.price(
        EQUITY,
        date=form("2026-01-05"),
        maturity=form("2027-01-05"),
        rate=hr.Curve([form("2026-03-19"), form("2027-01-05")], [0.04, 0.03]),
        cash_dividends={form("2025-12-01"): 5, form("2026-05-31"): 1},
        exercise_times=[form("2026-08-12"), form("2027-01-05")],
        **terms,
    )
    years = {
        "rate": hr.Curve([0.2, 1], [0.04, 0.03]),
        "cash_dividends": {0.4: 1},
        "exercise_times": [0.6, 1],
    }
    assert dated.price == pytest.approx(
        hr.price(EQUITY, maturity=1, **years, **terms).price, abs=1e-10
    )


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


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cash_dividends": "0.7:1 0.2:1"}, "not in order: 0.2 follows 0.7"),
        ({"cash_dividends": [(0.2, 1), (0.2, 2)]}, "0.2 twice"),
        ({"cash_dividends": {0.2: -1}}, "amount -1"),
        ({"cash_dividends": "0.2"}, "time:amount"),
        ({"cash_dividends": {"2026-05-01": 1}}, "valuation date"),
        ({"exercise_times": [0.3, 0.6]}, "end at maturity"),
        ({"exercise_times": [0.5, 1], "dates": 2}, "overlap"),
        ({"exercise_times": [0.5, 1], "exercise": "american"}, "needs exercise = bermudan"),
        ({"monitoring_times": [0.5]}, "needs a lower or upper"),
        ({"rebate": 1}, "needs a lower or upper"),
        ({"lower": 50, "monitoring_times": np.arange(1, 20_001) / 20_000}, "limit is 12000"),
        ({"rate_curve": "1:4"}, r"\[-1, 1\]"),
        ({"maturity": np.datetime64("2027-01-01")}, "valuation date"),
    ],
)
def test_contradictory_schedules_are_named(changes, words):
    with pytest.raises(hr.InputError, match=words):
        hr.price(EQUITY, **{"type": "put", "strike": 100, "maturity": 1, **MARKET, **changes})


def test_a_list_of_schedules_has_one_for_each_contract():
    terms = {"type": "call", "strike": 100, "maturity": 1, **MARKET}
    schedules = [{0.5: 2}, None, "0.2:1 0.7:1"]
    singles = [hr.price(EQUITY, cash_dividends=schedule, **terms).price for schedule in schedules]
    assert hr.price(EQUITY, cash_dividends=schedules, **terms).price == pytest.approx(
        singles, abs=1e-10
    )


@BOTH
@pytest.mark.parametrize(
    "style",
    [
        {
            "type": "put",
            "exercise": "american",
            "rate": 0.02,
            "dividend": 0.1,
            "strike": 300.0,
            "maturity": 30.0,
        },
        {"type": "call", "upper": 103.0, "rebate": 5.0, "rate": 0.08},
        {
            "type": "call",
            "exercise": "american",
            "strike": 90.0,
            "cash_dividends": {-1: 1},
            "dividend": 0.0,
        },
    ],
)
def test_greeks_without_variance_match_differences(engine, style):
    still = hr.HestonParameters(v0=0, kappa=1, theta=0, sigma=0, rho=0)
    contract = {**MARKET, "strike": 100.0, "maturity": 1.0, **style}
    result = on(engine)(still, greeks=True, **contract)
    for greek, name, sign in (
        ("delta", "spot", 1),
        ("d_rate", "rate", 1),
        ("time_decay", "maturity", -1),
    ):
        up, down = (
            on(engine)(still, **{**contract, name: contract[name] + h}).price for h in (1e-6, -1e-6)
        )
        assert getattr(result, greek) == pytest.approx(sign * (up - down) / 2e-6, abs=1e-5)
    up, down = (
        on(engine)(still, greeks=True, **{**contract, "spot": 100 + h}).delta for h in (1e-4, -1e-4)
    )
    assert result.gamma == pytest.approx((up - down) / 2e-4, abs=1e-7)
