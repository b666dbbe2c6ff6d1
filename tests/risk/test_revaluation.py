"""P&Ls against each scenario priced by itself, and against QuantLib and the Greeks."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from helpers import EQUITY, MARKET, quantlib_model, quantlib_price
from revalued import KINDS, PUT, moved, random_shocks, value

import heston_rb as hr
from heston_rb.engines.spectral import jobs, refinement

LEVERAGE = hr.Leverage([0.25, 1], [70, 100, 130], [[1.3, 1, 0.9], [1.2, 1, 0.9]])


def alone(parameters, terms, spot=0.0, rate=0.0, **shocks):
    terms = terms | {"spot": terms["spot"] * (1 + spot), "rate": terms["rate"] + rate}
    return hr.price(moved(parameters, **shocks), tolerance=2e-5, engine="spectral", **terms).price


def assert_as_alone(parameters, terms, shocks, checked=6):
    risk = hr.Book(**terms).revalue(parameters, scenarios=hr.Scenarios(**shocks))
    today, scale = alone(parameters, terms), 1.0 if "digital" in str(terms["type"]) else 100.0
    for number in [*range(checked), shocks["spot"].argmin(), shocks["spot"].argmax()]:
        own = {name: values[number] for name, values in shocks.items()}
        error = abs(risk.pnl[number, 0] - (alone(parameters, terms, **own) - today))
        assert error <= min(1e-4 * scale, risk.error_estimate[number, 0] + 2e-6 * scale), own
    assert risk.error_estimate.max() < 6e-4 * scale


@pytest.mark.parametrize("kind", KINDS)
def test_many_scenarios_agree_with_each_priced_alone(kind):
    assert_as_alone(
        EQUITY, PUT | KINDS[kind], random_shocks(600, spot=(-0.2, 0.2), vol=(-0.05, 0.15))
    )


@pytest.mark.parametrize("terms", [{}, {"type": "call", "dividend": 0.09}])
def test_a_table_that_moves_with_the_exercise_boundary_needs_few_markets(terms, monkeypatch):
    terms, variances, solve = PUT | KINDS["american"] | terms, set(), jobs.solve
    shocks = random_shocks(600, spot=(-0.3, 0.35), vol=(-0.05, 0.15))
    assert_as_alone(EQUITY, terms, shocks)
    monkeypatch.setattr(jobs, "solve", lambda p, *r: variances.add(p.heston.v0) or solve(p, *r))
    hr.Book(**terms).revalue(EQUITY, scenarios=hr.Scenarios(**shocks))
    assert 3 <= len(variances) <= 8


@pytest.mark.parametrize(
    "ranges",
    [
        {"spot": (-0.3, 0.3), "vol": (-0.199, 0.1)},
        {"spot": (-0.95, 2), "vol": (-0.1, 0.2)},
        {"spot": (-0.3, 0.1), "v0": (0.01, 0.2), "theta": (0.01, 0.2)},
    ],
)
def test_an_american_under_shocks_that_would_stretch_its_table_far(ranges):
    terms = PUT | KINDS["american"] | {"maturity": 0.25}
    assert_as_alone(EQUITY, terms, random_shocks(600, **ranges), 4)


@pytest.mark.parametrize("kind", ["european", "american", "knock-out"])
def test_the_same_under_a_leverage(kind):
    shocks = random_shocks(600, spot=(-0.2, 0.2), vol=(-0.03, 0.08))
    assert_as_alone(hr.HestonSLV(heston=EQUITY, leverage=LEVERAGE), PUT | KINDS[kind], shocks, 2)


@pytest.mark.parametrize(
    ("count", "ranges"),
    [
        (400, {"vol": (-0.02, 0.05), "rate": (-0.01, 0.01)}),
        (400, {"v0": (0.02, 0.08), "rho": (-0.8, -0.3)}),
        (8, {"vol": (0, 0.1), "kappa": (1, 4), "theta": (0.02, 0.09), "sigma": (0.2, 0.6)}),
    ],
)
def test_several_shocks_at_once(count, ranges):
    shocks = random_shocks(count, spot=(-0.1, 0.1), **ranges)
    assert_as_alone(EQUITY, PUT | KINDS["knock-out"], shocks, 4)


def test_too_many_terms_give_way_to_pricing_each_scenario():
    """A digital close to expiry is far from any polynomial in so wide a range."""
    terms = PUT | {"type": "digital-call", "maturity": 0.05, "upper": 110.0}
    assert_as_alone(
        EQUITY, terms, random_shocks(22, spot=(-0.03, 0.03), vol=(-0.1, 0.4), rate=(-0.2, 0.2)), 2
    )


@pytest.mark.parametrize(
    ("sigma", "ranges"),
    [(0.4, {"vol": (-0.1, 0.3)}), (0.4, {"spot": (-0.3, 0.3)}), (2.5, {"spot": (-0.3, 0.3)})],
)
def test_the_estimate_covers_the_interpolation_where_the_prices_are_exact(sigma, ranges):
    """With much vol-of-vol a digital has a cliff, for which the first table is too coarse."""
    p, terms = replace(EQUITY, sigma=sigma, rho=-0.9), PUT | KINDS["digital"]
    shocks = {"spot": 0.0, "vol": 0.0} | random_shocks(2000, **ranges)
    risk = hr.Book(**terms).revalue(p, scenarios=hr.Scenarios(**shocks))
    exact = value(terms, moved(p, shocks["vol"]), spot=100 * (1 + shocks["spot"]), engine="fourier")
    errors = np.abs(risk.pnl[:, 0] - exact + value(terms, p, engine="fourier"))
    assert 1e-10 < errors.max() < 1e-4
    assert np.mean(errors <= risk.error_estimate[:, 0]) >= 0.99


def test_an_american_against_quantlib():
    terms = PUT | {"exercise": "american", "maturity": 182 / 365}
    stress = hr.Scenarios(spot=-0.1, vol=0.05, rate=0.01, dividend=-0.02, days=30)

    def quantlib(parameters, days, **market):
        engine = ql.FdHestonVanillaEngine(quantlib_model(parameters, **market), 100, 150, 30)
        return quantlib_price(engine, "put", 100.0, days, american=True)

    after = quantlib(moved(EQUITY, 0.05), 152, spot=90.0, rate=0.04, dividend=0.005)
    pnl = hr.Book(**terms).revalue(EQUITY, scenarios=stress).pnl[0, 0]
    assert pnl == pytest.approx(after - quantlib(EQUITY, 182, **MARKET), abs=0.01)


def test_a_thousand_scenarios_take_a_few_solves(monkeypatch):
    solves, solve = [], refinement.refine_and_focus
    monkeypatch.setattr(refinement, "refine_and_focus", lambda *a: solves.append(a) or solve(*a))
    shocks = random_shocks(1000, spot=(-0.2, 0.2), vol=(-0.05, 0.15))
    hr.Book(**PUT | KINDS["american"]).revalue(EQUITY, scenarios=hr.Scenarios(**shocks))
    assert 3 <= len(solves) <= 15


@pytest.mark.parametrize("kind", KINDS)
def test_a_basis_point_gives_the_greek(kind):
    book, tiny = hr.Book(**PUT | KINDS[kind]), 1e-4 * np.eye(4)
    shocks = hr.Scenarios(spot=tiny[0], vol=tiny[1], rate=tiny[2], days=1000 * tiny[3])
    greeks, slopes = book.exposure(EQUITY), book.revalue(EQUITY, scenarios=shocks).pnl[:, 0]
    expected = [greeks[name][0] for name in ("delta", "vega", "d_rate", "time_decay")]
    assert slopes * [100, 100, 1, 10] == pytest.approx(expected, rel=0.02)


def test_a_small_move_is_solved_as_today_is_even_where_the_price_jumps():
    """The search finds two close vols of which the engine refines one, as its estimate shows."""
    terms = PUT | {"type": "call", "upper": 120.0}

    def priced(shift):
        return hr.price(moved(EQUITY, shift, sigma=0.8), engine="spectral", **terms)

    low, high = -0.08, 0.08
    while high - low > 1e-6:
        shifts = np.linspace(low, high, 17)
        changes = np.abs(np.diff([priced(shift).error_estimate for shift in shifts]))
        low, high = shifts[changes.argmax() + np.arange(2)]

    today, book = moved(EQUITY, low, sigma=0.8), hr.Book(**terms)
    by_vega = 100 * book.exposure(today)["vega"][0] * (high - low)
    assert priced(high).price - priced(low).price != pytest.approx(by_vega, rel=1)
    # Another set of parameters has the same spots, and must not lend its mesh.
    both = replace(today, sigma=np.array([0.8, 0.3]))
    assert book.revalue(both, scenarios=hr.Scenarios(vol=high - low)).pnl[0, 0] == pytest.approx(
        by_vega, rel=0.03
    )


@pytest.mark.parametrize("others", [0, 700])
def test_a_scenario_that_changes_nothing_gives_exactly_0(others):
    book = hr.Book(
        **PUT | {"type": ["put", "put", "call", "stock"]},
        exercise=["american", "european", "european", "european"],
        upper=[np.inf, np.inf, 120, np.inf],
    )
    shocks = random_shocks(others, spot=(-0.1, 0.1), vol=(-0.02, 0.02))
    shocks = {name: np.append(0.0, values) for name, values in shocks.items()}
    for same in ({}, {"kappa": EQUITY.kappa}):
        risk = book.revalue(EQUITY, scenarios=hr.Scenarios(**shocks, **same))
        assert risk.pnl[0].tolist() == risk.error_estimate[0].tolist() == [0, 0, 0, 0]
