"""The choice of engine, the tolerance, and inputs that once gave wrong numbers in silence."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EQUITY, MARKET, black_scholes, flags, on
from scipy.stats import ncx2

import heston_rb as hr
from heston_rb.engines import compiled
from heston_rb.engines.spectral import jobs, solver

PUT = {"type": "put", "strike": 100, "maturity": 1, **MARKET}
BOTH = pytest.mark.parametrize("engine", ["spectral", "fem"])


@pytest.mark.parametrize("engine", ["auto", "spectral", "fem"])
@pytest.mark.parametrize(("years", "sigma", "rho"), [(12, 1.1, 0.85), (25, 1.8, 0.0)])
def test_long_barriers_in_heavy_tails(engine, years, sigma, rho):
    """Without carry, a call that dies at its own strike is a stopped martingale."""
    heavy = hr.HestonParameters(v0=0.05, kappa=0.25, theta=0.04, sigma=sigma, rho=rho)
    call = {"type": "call", "spot": 100, "strike": 75, "maturity": years}
    call |= {"rate": 0.02, "dividend": 0.02}
    vanilla, knock_out = on("fourier")(heavy, **call).price, 25 * np.exp(-0.02 * years)
    for terms, exact in (
        ({"lower": 75}, knock_out),
        ({"lower": 75, "knock": "in"}, vanilla - knock_out),
        ({"dates": 1}, vanilla),
    ):
        assert on(engine)(heavy, **call, **terms).price == pytest.approx(exact, abs=0.01), terms


@pytest.mark.parametrize("engine", ["auto", "spectral", "fem"])
def test_a_barrier_of_eighty_years_by_the_method_of_images(engine):
    vol, rate, dividend, barrier = 0.28, 0.045, 0.012, 65
    call = {"type": "call", "strike": 100, "maturity": 80, "rate": rate, "dividend": dividend}
    own, image = on("fourier")(black_scholes(vol), spot=[100, barrier**2 / 100], **call).price
    exact = own - (barrier / 100) ** (2 * (rate - dividend) / vol**2 - 1) * image
    found = on(engine)(black_scholes(vol), spot=100, lower=barrier, **call).price
    assert found == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("engine", ["auto", "spectral", "fem"])
@pytest.mark.parametrize("vol", [0, 1e-4])
def test_next_to_no_vol_follows_the_forward(engine, vol):
    terms = {"strike": 100, "maturity": 1, "rate": 0.04}
    put = on(engine)(black_scholes(vol), type="put", spot=88, exercise="american", **terms)
    call = on(engine)(black_scholes(vol), type="call", spot=100, upper=108, **terms)
    assert (put.price, call.price) == pytest.approx((12, 100 - 100 * np.exp(-0.04)), abs=1e-3)


def test_a_wings_implied_vol_is_fouriers():
    fast = hr.HestonParameters(v0=0.075, kappa=1.9, theta=0.014, sigma=0.45, rho=-0.7)
    call = {"type": "call", "spot": 100, "strike": 122, "maturity": 0.065, "rate": 0}
    auto, exact = (on(engine)(fast, implied_vol=True, **call) for engine in ("auto", "fourier"))
    assert auto.implied_vol == pytest.approx(exact.implied_vol, abs=0.005)


@BOTH
def test_a_call_with_a_yield_and_a_fat_right_tail(engine):
    """Struck on its barrier, with r = q, it is worth the discounted distance from it."""
    fat = hr.HestonParameters(v0=0.05, kappa=0.4, theta=0.05, sigma=1.1, rho=0.85)
    result = on(engine)(
        fat, type="call", spot=100, strike=75, lower=75, maturity=8, rate=0.04, dividend=0.04
    )
    assert result.price == pytest.approx(25 * np.exp(-0.32), abs=2e-3)


@pytest.mark.parametrize("kernels", [compiled.kernels, None])
def test_fourier_at_perfect_correlation(monkeypatch, kernels):
    """With rho = 1 and kappa = sigma / 2 the log-spot is linear in the final variance."""
    monkeypatch.setattr(compiled, "kernels", kernels)
    v0, kappa, theta, sigma, rate = 0.06, 0.3, 0.05, 0.6, 0.04
    scale = sigma**2 * -np.expm1(-kappa) / (4 * kappa)
    final = ncx2(4 * kappa * theta / sigma**2, v0 * np.exp(-kappa) / scale, scale=scale)
    at_strike = v0 + kappa * theta - sigma * rate
    heston = hr.HestonParameters(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=1)
    result = on("fourier")(
        heston,
        type=["digital-call", "call"],
        spot=100,
        strike=100,
        maturity=1,
        rate=rate,
        greeks=True,
    )
    assert result.price[0] == pytest.approx(np.exp(-rate) * final.sf(at_strike), abs=1e-10)
    assert result.gamma[1] == pytest.approx(
        np.exp(-rate) * final.pdf(at_strike) * sigma / 100, rel=1e-6
    )


def test_greeks_that_do_not_converge_say_so():
    """Without variance, gamma at the forward is infinite."""
    still = hr.HestonParameters(v0=0, kappa=1, theta=0, sigma=0, rho=0)
    contract = {
        "type": "call",
        "spot": 100,
        "strike": 100,
        "maturity": 1,
        "rate": 0,
        "greeks": True,
    }
    with pytest.raises(hr.SolverError, match="not converged"):
        on("fourier")(still, **contract)
    marked = on("fourier")(still, errors="mark", **contract)
    assert (marked.price == pytest.approx(0, abs=1e-10), np.isnan(marked.gamma)) == (True, True)


def test_auto_leaves_rb_for_wings_and_tight_tolerances():
    wings = hr.price(
        EQUITY, **{**PUT, "strike": [100, 60, 140], "maturity": 0.1}, greeks=True, implied_vol=True
    )
    assert wings.engine.tolist() == ["rb", "fourier", "fourier"]
    assert np.isfinite(wings.implied_vol[:2]).all()
    assert hr.price(EQUITY, tolerance=1e-8, **PUT).engine == "fourier"
    assert on("rb")(EQUITY, tolerance=1e-8, **PUT).engine == "rb"


def test_among_many_sets_each_starts_with_the_cheaper_engine():
    """Twenty sets have one option each, and one has five hundred."""
    v0 = np.append(np.linspace(0.05, 0.07, 20), np.full(500, 0.04))
    many, terms = replace(EQUITY, v0=v0), PUT | {"strike": np.linspace(95, 105, 520)}
    result = hr.price(many, **terms)
    assert result.engine.tolist() == ["fourier"] * 20 + ["rb"] * 500
    assert (abs(result.price - on("fourier")(many, **terms).price) <= result.error_estimate).all()
    assert set(hr.price(many, model=hr.load_model(), **terms).engine) == {"rb"}
    assert set(hr.price(replace(EQUITY, v0=v0[:3]), **PUT).engine) == {"rb"}


def test_rb_keeps_delta_and_gamma_within_their_limits():
    strikes = np.linspace(60, 160, 400)
    result = on("rb")(
        EQUITY, type="call", spot=100, strike=strikes, maturity=0.04, rate=0, greeks=True
    )
    assert result.gamma.min() >= 0
    assert 0 <= result.delta.min() <= result.delta.max() <= 1 + 1e-15


def test_a_row_that_spectral_misses_goes_to_fem_and_keeps_the_better_price(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_WORK", 0)
    contract = {**PUT, "type": "call", "upper": 120, "tolerance": 3e-6}
    rough, best = on("spectral")(EQUITY, **contract), hr.price(EQUITY, **contract)
    assert best.engine == "fem"
    assert best.error_estimate < rough.error_estimate


def test_the_command_counts_the_rows_that_miss_the_tolerance(cli):
    outcome = cli("price", DATA / "europeans.csv", *flags(engine="rb", tolerance=1e-9))
    assert outcome.status == 0
    assert "6 of 6 rows missed the tolerance of 1e-09" in outcome.err


@BOTH
def test_an_american_is_never_below_its_european(engine):
    contract = {
        "type": "call",
        "spot": 100,
        "strike": np.linspace(60, 180, 13),
        "maturity": 1,
        "rate": 0.05,
        "dividend": 0.002,
    }
    american, european = (
        on(engine)(EQUITY, exercise="american", **contract),
        on("fourier")(EQUITY, **contract),
    )
    assert (american.price >= european.price - 1e-11).all()


@pytest.mark.parametrize("engine", ["rb", "fourier", "spectral", "fem"])
def test_at_maturity_a_contract_is_worth_its_payoff(engine):
    result = on(engine)(
        EQUITY,
        type=["put", "call", "digital-put", "put", "put", "put"],
        exercise=["american", *["european"] * 5],
        lower=[0, 0, 0, 95, 50, 50],
        knock=["out"] * 5 + ["in"],
        rebate=[0, 0, 0, 2, 2, 3],
        **{**MARKET, "spot": 90, "strike": 100, "maturity": 0, "greeks": True},
    )
    assert result.price.tolist() == [10, 0, 1, 2, 10, 3]
    assert result.delta.tolist() == [-1, 0, 0, 0, -1, 0]


def test_a_solve_that_fails_in_one_row_costs_that_row_only(monkeypatch):
    solve = jobs.solve
    monkeypatch.setattr(jobs, "solve", lambda p, *r: 1 / 0 if 0.7 in p.maturities else solve(p, *r))
    result = on("spectral")(EQUITY, **{**PUT, "maturity": [0.5, 0.7, 0.9]}, lower=70, errors="mark")
    assert np.isnan(result.price).tolist() == [False, True, False]
    assert result.message[1] == "the spectral engine failed: division by zero"


def test_a_missing_cache_directory_costs_only_the_rows_that_need_it(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    result = on("fem")(EQUITY, **{**PUT, "maturity": [0, 1], "strike": 110}, errors="mark")
    assert result.price[0] == 10
    assert "XDG_CACHE_HOME" in result.message[1]


@pytest.mark.parametrize(
    ("kind", "rate", "dividend", "vol"),
    [
        ("call", -0.04, 0.0, 0.15),
        ("put", 0.0, -0.04, 0.2),
        ("put", 0.01, 0.06, 0.25),
        ("put", -0.01, -0.05, 0.1),
    ],
)
def test_exercise_boundary_under_any_rates_is_where_the_time_value_ends(kind, rate, dividend, vol):
    flat = hr.HestonParameters(v0=vol**2, kappa=1, theta=vol**2, sigma=0, rho=0)
    terms, side = (
        {"type": kind, "strike": 100, "maturity": 1, "rate": rate, "dividend": dividend},
        1 if kind == "call" else -1,
    )
    spots = hr.exercise_boundary(flat, **terms) * (1 + side * np.array([-0.015, 0.01]))
    held, exercised = on("spectral")(
        flat, spot=spots, exercise="american", tolerance=1e-6, **terms
    ).price - side * (spots - 100)
    assert held > 1e-5 > exercised


def test_a_book_equals_the_call_and_keeps_its_own_copy():
    strikes = np.array([[90.0], [110.0]])
    terms = {
        "type": ["put", "call"],
        "exercise": "american",
        "strike": strikes,
        "maturity": 0.5,
        **MARKET,
    }
    book, direct = hr.Book(**terms), hr.price(EQUITY, greeks=True, **terms)
    strikes[:] = 1
    frame = book.price(EQUITY, greeks=True).to_frame()
    assert isinstance(frame, pd.DataFrame)
    assert frame.price.tolist() == direct.price.ravel().tolist()
    assert frame.delta.tolist() == direct.delta.ravel().tolist()


def test_a_result_is_the_callers_to_change():
    book = hr.Book(**{**PUT, "strike": [95, 100]})
    first = book.price(EQUITY)
    expected = {name: column.copy() for name, column in vars(first).items() if column is not None}
    for name in expected:
        getattr(first, name)[:] = 7
    for name, column in expected.items():
        np.testing.assert_array_equal(getattr(book.price(EQUITY), name), column)


def test_models_books_fits_and_results_go_through_pickle(stored_model):
    book = hr.Book(
        **{**PUT, "maturity": [0.75, 3]}, rate_curve={1: 0.03}, exercise=["european", "american"]
    )
    expected = book.price(EQUITY, model=stored_model)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result = pool.submit(book.price, EQUITY, model=stored_model).result()
    assert result.price.tolist() == expected.price.tolist()
    assert pickle.loads(pickle.dumps(hr.load_model())) is hr.load_model()
    fit = hr.load_fit(DATA / "fit-v2.json")
    assert pickle.loads(pickle.dumps(fit)) == fit
