"""Risk under a sticky smile: calls and puts at their own vols, and exotics that follow them."""

from functools import cache

import numpy as np
import pytest
import QuantLib as ql
from dated_chain import STOCK, dated_chain, day
from helpers import EQUITY, EXAMPLES, MARKET, TODAY, black_scholes, curves, quantlib_price
from revalued import KINDS, PUT, moved, random_shocks
from scipy.stats import norm
from smile_accuracy import black_scholes as by_quantlib

import heston_rb as hr
from heston_rb.engines import compiled
from heston_rb.pricing.smile.period_fit import PeriodFit

pytestmark = pytest.mark.filterwarnings("ignore:the days pass an ex-date")
SKEWED = hr.HestonParameters(v0=0.03, kappa=3, theta=0.06, sigma=0.9, rho=-0.7)
STICKY = ["sticky-strike", "sticky-moneyness"]
EXOTICS = {
    **{name: KINDS[name] for name in ("digital", "knock-out", "knock-in", "monitored", "payoff")},
    "asian": {"average": "arithmetic", "fixing_times": [0.1, 0.25, 0.5]},
    "forward start": {"strike": 1.0, "start_time": 0.25},
    "note": {
        "type": "autocallable",
        "observation_times": [0.25, 0.5],
        "autocall_level": "100%",
        "coupon": 0.02,
        "coupon_level": "80%",
        "lower": "70%",
    },
    "barrier, dividend": {"lower": 80.0, "cash_dividends": {0.2: 2.0}},
}


@cache
def leveraged():
    return hr.calibrate(EXAMPLES / "skewed.csv", leverage=True)


def black(side, spot, strike, maturity, vol, rate=MARKET["rate"], dividend=MARKET["dividend"]):
    forward, deviation = spot * np.exp((rate - dividend) * maturity), vol * np.sqrt(maturity)
    d = np.log(forward / strike) / deviation + deviation / 2
    in_money = forward * norm.cdf(side * d) - strike * norm.cdf(side * (d - deviation))
    return np.exp(-rate * maturity) * side * in_money


def vols_of(parameters, **terms):
    return hr.price(parameters, **terms, implied_vol=True, engine="fourier").implied_vol


@pytest.mark.parametrize("smile", STICKY)
def test_europeans_are_blacks_at_the_shocked_vol(smile):
    strikes, maturities = np.array([80.0, 95, 100, 112]), np.array([0.6, 0.1, 2, 0.4])
    terms, sides = (
        {"type": ["put", "call"] * 2, "maturity": maturities, **MARKET},
        np.array([-1, 1] * 2),
    )
    ranges = {"spot": (-0.15, 0.15), "vol": (-0.03, 0.1), "vol_factor": (0.8, 1.5)}
    shocks = random_shocks(30, **ranges, rate=(-0.01, 0.01)) | {"days": np.arange(30) % 3 * 5}
    risk = hr.Book(strike=strikes, **terms).revalue(
        SKEWED, scenarios=hr.Scenarios(**shocks), smile=smile
    )

    move, shift, factor, rate, days = (column[:, None] for column in shocks.values())
    left, carry = maturities - days / 365, MARKET["rate"] - MARKET["dividend"]
    growth = (1 + move) * np.exp((carry + rate) * left - carry * maturities)
    vols = vols_of(SKEWED, strike=strikes / (growth if smile == "sticky-moneyness" else 1), **terms)
    later = black(sides, 100 * (1 + move), strikes, left, factor * vols + shift, 0.03 + rate)
    today = black(sides, 100, strikes, maturities, vols_of(SKEWED, strike=strikes, **terms))
    assert risk.pnl == pytest.approx(later - today, abs=2e-4)
    assert (risk.smile, set(risk.engine.flat)) == (smile, {"black"})


@pytest.mark.parametrize(
    "terms",
    [
        {"type": "put", "strike": 110.0},
        {"type": "put", "strike": 75.0},
        {"type": "call", "strike": 95.0, "cash_dividends": {30 / 365: 1.5, 212 / 365: 1.5}},
        {"type": "put", "strike": 105.0, "cash_dividends": {30 / 365: 1.5}},
    ],
)
def test_americans_are_quantlibs_at_the_shocked_vol(terms):
    terms = {"maturity": 250 / 365, "rate": 0.05, "dividend": 0.0, "exercise": "american", **terms}
    book = hr.Book(spot=100, **terms)
    vol = float(book.price(SKEWED, implied_vol=True, tolerance=1e-5).implied_vol)
    shocks = random_shocks(100, spot=(-0.15, 0.15), vol=(-0.05, 0.1))
    risk = book.revalue(SKEWED, scenarios=hr.Scenarios(**shocks, days=2), smile="sticky-strike")
    today = by_quantlib(terms, 100.0, vol)
    for k in range(3):
        later = by_quantlib(terms, 100 * (1 + shocks["spot"][k]), vol + shocks["vol"][k], 2)
        assert risk.pnl[k, 0] == pytest.approx(later - today, abs=1e-4 * terms["strike"])


@pytest.mark.parametrize("name", ["american", "dividends", "bermudan"])
def test_many_scenarios_are_those_priced_one_by_one(name):
    shocks = random_shocks(400, spot=(-0.2, 0.2), vol=(-0.1, 0.1), rate=(-0.005, 0.005))
    book, some = hr.Book(**PUT | KINDS[name]), {key: column[:8] for key, column in shocks.items()}
    many = book.revalue(EQUITY, scenarios=hr.Scenarios(**shocks), smile="sticky-moneyness")
    few = book.revalue(EQUITY, scenarios=hr.Scenarios(**some), smile="sticky-moneyness")
    assert (np.abs(many.pnl[:8] - few.pnl) <= np.minimum(many.error_estimate[:8], 5e-3)).all()


@pytest.mark.parametrize("name", ["american", "dividends", "bermudan"])
def test_the_compiled_lattice_is_numpys(name, monkeypatch):
    def vols():
        return book.price(EQUITY, implied_vol=True).implied_vol

    book = hr.Book(**PUT | KINDS[name] | {"rate": hr.Curve([0.2, 1], [0.02, 0.04])})
    fast = vols()
    monkeypatch.setattr(compiled, "kernels", None)
    assert vols() == pytest.approx(fast, abs=1e-8)


@pytest.mark.parametrize("smile", STICKY)
@pytest.mark.parametrize("barrier", [{"lower": 2.0}, {"upper": 2000.0}])
def test_a_put_behind_a_barrier_that_is_never_reached_is_the_put(smile, barrier):
    terms = {"market": leveraged(), "type": "put", "strike": [92, 103], "maturity": [0.2, 0.7]}
    scenarios = hr.Scenarios(
        spot=[-0.15, -0.05, 0.01, 0.15, 0, 0, 0, 0],
        vol=[0, 0, 0, 0, -0.05, 0.15, 0, 0],
        vol_factor=[1, 1, 1, 1, 1, 1, 1.5, 1],
        days=[0, 0, 0, 0, 0, 0, 0, 20],
    )
    put, barred = (
        hr.Book(**terms, **extra).revalue(scenarios=scenarios, smile=smile)
        for extra in ({}, barrier)
    )
    assert barred.pnl == pytest.approx(put.pnl, rel=0.03)
    assert (np.abs(barred.pnl - put.pnl) <= barred.error_estimate).all()


def test_a_barrier_on_a_flat_surface_is_quantlibs_formula():
    def formula(spot, vol):
        rates, yields, quote = curves(spot, MARKET["rate"], MARKET["dividend"])
        vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
        process = ql.BlackScholesMertonProcess(
            quote, yields, rates, ql.BlackVolTermStructureHandle(vols)
        )
        return quantlib_price(
            ql.AnalyticBarrierEngine(process), "call", 100, 365, barrier=(ql.Barrier.UpOut, 125)
        )

    shocks = random_shocks(150, spot=(-0.1, 0.3), vol_factor=(0.7, 1.5))
    book = hr.Book(type="call", strike=100, maturity=1, upper=125, **MARKET)
    risk = book.revalue(black_scholes(0.2), scenarios=hr.Scenarios(**shocks), smile="sticky-strike")
    spots, vols = 100 * (1 + shocks["spot"]), 0.2 * shocks["vol_factor"]
    later = [formula(*pair) if pair[0] < 125 else 0.0 for pair in zip(spots, vols, strict=True)]
    errors = np.abs(risk.pnl[:, 0] - later + formula(100.0, 0.2))
    assert (errors <= risk.error_estimate[:, 0]).all()
    assert errors.max() < 0.03


@pytest.mark.parametrize("name", EXOTICS)
def test_on_a_flat_surface_every_exotic_is_the_frozen_models(name):
    book = hr.Book(**{key: term for key, term in (PUT | EXOTICS[name]).items() if term is not None})
    scenarios = hr.Scenarios(
        spot=[-0.1, 0.04, -0.05], vol=[0.05, -0.03, 0], days=[0, 0, 100], rate=0.005
    )
    sticky, frozen = (
        book.revalue(black_scholes(0.2), scenarios=scenarios, smile=s)
        for s in ("sticky-strike", "model")
    )
    assert (np.abs(sticky.pnl - frozen.pnl) <= sticky.error_estimate + frozen.error_estimate).all()
    assert sticky.pnl == pytest.approx(
        frozen.pnl, abs=1e-4 * (1 if name in ("digital", "note") else 100)
    )


def test_a_digital_follows_the_slope_of_the_held_smile():
    """It is a narrow call spread, whose legs are Black's."""
    scenarios, terms = hr.Scenarios(spot=[-0.1, 0.05]), {"maturity": 0.5, **MARKET}
    digital = hr.Book(type="digital-call", strike=100, **terms)
    spread = hr.Book(type="call", strike=[99.9, 100.1], **terms)
    pnl = [
        book.revalue(SKEWED, scenarios=scenarios, smile="sticky-strike").pnl
        for book in (digital, spread)
    ]
    assert pnl[0][:, 0] == pytest.approx(pnl[1] @ [5, -5], rel=0.02)


@pytest.mark.parametrize("smile", STICKY)
@pytest.mark.parametrize("name", ["european", "american", "dividends", "knock-in", "monitored"])
def test_no_shock_gives_zero_and_a_basis_point_the_greek(name, smile):
    book = hr.Book(**PUT | KINDS[name])
    steps = dict(
        zip(("spot", "vol", "days", "rate"), np.diag([1e-4, 1e-4, 0.01, 1e-4]), strict=True)
    )
    scenarios = hr.Scenarios(**{key: np.append(step, 0) for key, step in steps.items()})
    pnl, greeks = (
        book.revalue(SKEWED, scenarios=scenarios, smile=smile).pnl[:, 0],
        book.exposure(SKEWED, smile=smile),
    )
    wanted = [greeks[key][0] for key in ("delta", "vega", "time_decay", "d_rate")]
    assert pnl[-1] == 0
    assert pnl[:-1] * [100, 100, 100, 1] == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("lower", [70.0, 99.95])
def test_a_barriers_delta_and_gamma_on_a_flat_surface_even_next_to_it(lower):
    book, flat = (
        hr.Book(**PUT | {"type": "call", "lower": lower, "dividend": 0.0}),
        black_scholes(0.2),
    )
    sticky, frozen = book.exposure(flat, smile="sticky-strike"), book.exposure(flat)
    for name in ("delta", "gamma"):
        assert sticky[name] == pytest.approx(frozen[name], rel=0.02)


@pytest.mark.parametrize("smile", STICKY)
@pytest.mark.parametrize("move", [0, -0.06, 0.08])
def test_the_day_after_earnings(smile, move):
    """The market is Heston's with a normal move overnight, and so afterwards plain Heston's."""
    strikes, days = 100 * (1 + move) * np.array([[0.95], [1], [1.05]]), np.array([11, 32, 120])
    terms = {"type": "put", "strike": strikes}
    book = hr.Book(market=before_earnings(), maturity=days / 365, **terms)
    pnl = book.revalue(scenarios=hr.Scenarios(spot=move, days=1), smile=smile).pnl.reshape(3, 3)
    true = hr.price(
        STOCK,
        spot=100 * (1 + move),
        maturity=(days - 1) / 365,
        rate=0.03,
        black_greeks=True,
        **terms,
    )
    assert (np.abs(book.price().price + pnl - true.price) < true.black_vega).all()


@cache
def before_earnings(days=1):
    return hr.calibrate(dated_chain({days: 0.06}), rate=0.03, events=[day(days)])


def test_an_events_variance_stays_whole_until_its_day(tmp_path):
    before_earnings(8).save(tmp_path / "fit.json")
    book = hr.Book(market=tmp_path / "fit.json", type="call", strike=100, maturity=18 / 365)
    vol = float(book.price(implied_vol=True, tolerance=1e-5).implied_vol)
    later = np.sqrt(vol**2 - 0.06**2 * 365 / 18 + 0.06**2 * 365 / 11)
    prices = [
        black(1, 100, 100, days / 365, own, 0.03, 0.0) for days, own in ((11, later), (18, vol))
    ]
    pnl = book.revalue(scenarios=hr.Scenarios(days=7), smile="sticky-strike").pnl
    assert pnl == pytest.approx(prices[0] - prices[1], abs=2e-3)


def test_a_surface_with_an_arbitrage_is_missed_aloud():
    """Twenty points off every vol leave the calls' wing none, and the puts' much."""
    terms, crash = (
        {"market": leveraged(), "type": "put", "strike": 97, "maturity": 0.1},
        hr.Scenarios(vol=-0.14, spot=0.04),
    )
    with pytest.warns(UserWarning, match="no leverage matches"):
        barred = hr.Book(**terms, lower=2.0).revalue(scenarios=crash, smile="sticky-strike")
    put = hr.Book(**terms).revalue(scenarios=crash, smile="sticky-strike")
    assert abs(barred.pnl - put.pnl) <= barred.error_estimate


def test_the_frozen_model_warns_where_sticky_strike_loses_more(cli, tmp_path):
    leveraged().save(tmp_path / "fit.json")
    line = (
        "risk",
        "--market",
        tmp_path / "fit.json",
        "--type",
        "put",
        "--strike",
        90,
        "--maturity",
        0.5,
    )
    short = (*line, "--spot-shocks", "-10%", "--vol-shocks", 0, "--format", "json", "--quantity")
    frozen, sticky = cli(*short, -1000), cli(*short, -1000, "--smile", "sticky-strike")
    loss = -sticky.json["ladder"][0]["pnl"]
    assert loss > -1.1 * frozen.json["ladder"][0]["pnl"]
    assert f"sticky strike would lose about {round(loss, -1):,.0f}" in frozen.err
    assert "sticky" not in cli(*short, 1000).err + sticky.err
    assert frozen.json["ladder"][0]["smile"] == "model"
    assert sticky.json["conventions"]["smile"].startswith("Smile sticky-strike")
    assert frozen.json["greeks"][0]["vega_per"] != sticky.json["greeks"][0]["vega_per"]


def test_a_vol_factor_scales_the_frozen_models_vols(tmp_path):
    (tmp_path / "moves.csv").write_text("vol factor,vol\n1.5,1%\n")
    book = hr.Book(**PUT)
    later = book.price(moved(EQUITY, 0.11), engine="fourier").price
    pnl = book.revalue(EQUITY, scenarios=tmp_path / "moves.csv").pnl
    assert pnl == pytest.approx(later - book.price(EQUITY, engine="fourier").price)


def test_what_a_sticky_smile_cannot_mean_is_refused():
    book = hr.Book(**PUT)
    with pytest.raises(hr.InputError, match="a new rho needs --smile model"):
        book.revalue(EQUITY, scenarios=hr.Scenarios(rho=-0.9), smile="sticky-strike")
    with pytest.raises(hr.InputError, match="one of model, sticky-strike, sticky-moneyness"):
        book.exposure(EQUITY, smile="sticky-delta")
    for extra in ({}, {"lower": 80}):
        with pytest.raises(hr.CoverageError, match="no implied vol"):
            hr.Book(**PUT | extra).revalue(black_scholes(0.0), smile="sticky-strike")


def test_a_scenario_whose_fit_breaks_down_costs_only_its_own_cells(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(PeriodFit, "fit", singular)
    book, scenarios = hr.Book(**PUT, lower=[0, 80]), hr.Scenarios(spot=[-0.1, -0.3])
    risk = book.revalue(EQUITY, scenarios=scenarios, smile="sticky-strike", errors="mark")
    assert np.isnan(risk.pnl).tolist() == [[False, True], [False, False]]
    assert "in scenario '1': the fit of a leverage" in risk.message[1]
