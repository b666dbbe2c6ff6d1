"""P&Ls against each scenario priced by itself, and against QuantLib and the Greeks."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from helpers import DATA, EQUITY, MARKET, quantlib_model, quantlib_price

import heston_rb as hr
from heston_rb.engines.spectral import refinement
from heston_rb.pricing.risk import positions, result, sums

LEVERAGE = hr.Leverage([0.25, 1], [70, 100, 130], [[1.3, 1, 0.9], [1.2, 1, 0.9]])
PUT = {"type": "put", "strike": 100.0, "maturity": 0.5, **MARKET}
KINDS = {
    "european": {},
    "digital": {"type": "digital-call"},
    "american": {"exercise": "american", "dividend": 0.0},
    "dividends": {"type": "call", "exercise": "american", "cash_dividends": {0.3: 2.0}},
    "bermudan": {"dates": 3},
    "knock-out": {"type": "call", "upper": 115.0, "rebate": 0.5},
    "knock-in": {"lower": 88.0, "knock": "in"},
    "monitored": {"lower": 88.0, "monitoring_times": [0.25, 0.5]},
    "payoff": {"type": None, "strike": None, "payoff": hr.Payoff([90, 100, 110], [0, 10, 0])},
}


def moved(parameters, vol=0.0, **new):
    if isinstance(parameters, hr.HestonSLV):
        return replace(parameters, heston=moved(parameters.heston, vol, **new))
    p = replace(parameters, **new)
    return replace(p, v0=(p.v0**0.5 + vol) ** 2, theta=(p.theta**0.5 + vol) ** 2)


def alone(parameters, terms, spot=0.0, rate=0.0, **shocks):
    terms = terms | {"spot": terms["spot"] * (1 + spot), "rate": terms["rate"] + rate}
    return hr.price(moved(parameters, **shocks), tolerance=2e-5, engine="spectral", **terms).price


def random_shocks(count, seed=0, **ranges):
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends, count) for name, ends in ranges.items()}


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


def pnl(terms, parameters=EQUITY, many=False, **shocks):
    """With `many`, the scenario stands among enough others to be interpolated."""
    shocks = {"spot": 0.0, "vol": 0.0} | shocks
    if many:
        others = random_shocks(900, spot=(-0.25, 0.25), vol=(-0.02, 0.02))
        shocks |= {name: np.append(shocks[name], values) for name, values in others.items()}
    return hr.Book(**terms).revalue(parameters, scenarios=hr.Scenarios(**shocks)).pnl[0, 0]


def value(terms, parameters=EQUITY, **changes):
    return hr.price(parameters, **terms | changes).price


BOTH_ROADS = pytest.mark.parametrize("many", [False, True])


@BOTH_ROADS
def test_a_shock_crosses_a_barrier(many):
    out, into = PUT | KINDS["knock-out"], PUT | KINDS["knock-in"]
    assert pnl(out, many=many, spot=0.16) == pytest.approx(0.5 - value(out), abs=0.01)
    assert pnl(into, many=many, spot=-0.13) == pytest.approx(
        value(PUT, spot=87) - value(into), abs=0.01
    )


@BOTH_ROADS
def test_a_barrier_that_is_hit_today_stays_hit(many):
    out, into = PUT | KINDS["knock-out"] | {"spot": 116}, PUT | KINDS["knock-in"] | {"spot": 80}
    assert pnl(out, many=many, spot=-0.1) == 0
    assert pnl(into, many=many, spot=0.2) == pytest.approx(
        value(PUT, spot=96) - value(PUT, spot=80), abs=0.005
    )


@BOTH_ROADS
def test_days_pass_a_monitoring_date(many):
    terms = PUT | {"lower": 88.0, "rebate": 1.0, "monitoring_times": [10 / 365, 0.5]}
    later = {"spot": 85, "maturity": 0.5 - 9 / 365, "monitoring_times": [1 / 365, 0.5 - 9 / 365]}
    assert pnl(terms, many=many, spot=-0.15, days=9) == pytest.approx(
        value(terms, **later) - value(terms), abs=0.01
    )
    assert pnl(terms, many=many, spot=-0.15, days=10) == pytest.approx(1 - value(terms), abs=0.01)
    into = terms | {"knock": "in"}
    vanilla = value(PUT, spot=85, maturity=0.5 - 10 / 365)
    assert pnl(into, many=many, spot=-0.15, days=10) == pytest.approx(
        vanilla - value(into), abs=0.01
    )


@BOTH_ROADS
@pytest.mark.parametrize(
    ("kind", "spot", "paid"),
    [
        ("european", -0.07, 7),
        ("american", 0.01, 0),
        ("bermudan", -0.07, 7),
        ("digital", 0.001, 1),
        ("knock-out", 0.1, 10),
        ("knock-in", -0.07, 0),
        ("monitored", -0.15, 0),
    ],
)
def test_days_pass_the_expiry(many, kind, spot, paid):
    terms = PUT | KINDS[kind]
    assert pnl(terms, many=many, spot=spot, days=200) == pytest.approx(
        paid - value(terms), abs=0.01
    )


def test_a_monitoring_date_after_the_expiry_does_not_count():
    terms = PUT | {"lower": 88.0, "monitoring_times": [0.6]}
    assert pnl(terms, spot=-0.15, days=300) == pytest.approx(15 - value(PUT), abs=0.01)


def test_days_pass_an_exercise_date_and_the_others_stay():
    terms, days = PUT | {"dates": 2, "rate": 0.08}, 100
    left = 0.5 - days / 365
    assert pnl(terms, days=days) == pytest.approx(
        value(PUT, rate=0.08, maturity=left) - value(terms), abs=0.005
    )
    assert pnl(terms, spot=-0.25, days=days) == pytest.approx(25 - value(terms), abs=0.005)
    sooner = {
        "dates": None,
        "exercise_times": [0.25 - 30 / 365, 0.5 - 30 / 365],
        "maturity": 0.5 - 30 / 365,
    }
    assert pnl(terms, spot=-0.25, days=30) == pytest.approx(
        value(terms, spot=75, **sooner) - value(terms), abs=0.005
    )


def test_days_pass_a_dividend_which_a_stock_is_paid():
    terms = PUT | {"type": ["stock", "call"], "cash_dividends": {10 / 365: 2.0, 0.3: 1.0}}
    with pytest.warns(UserWarning, match="pass an ex-date"):
        risk = hr.Book(**terms).revalue(EQUITY, scenarios=hr.Scenarios(spot=-0.02, days=[9, 10]))
    later = {"spot": 98, "maturity": 0.5 - 10 / 365, "cash_dividends": {0.3 - 10 / 365: 1.0}}
    assert risk.pnl[:, 0] == pytest.approx([-2, 0])
    assert risk.pnl[1, 1] == pytest.approx((value(terms, **later) - value(terms))[1], abs=0.005)


def test_curves_shift_in_parallel_and_keep_their_forward_rates():
    terms = PUT | {"maturity": 2.0, "rate": hr.Curve([1, 2], [0.01, 0.04])}
    exact = {"engine": "fourier"}
    today = value(terms, **exact)
    assert pnl(terms, rate=0.01) == pytest.approx(
        value(terms, rate=0.05, **exact) - today, abs=1e-7
    )
    second_year = value(terms, rate=0.07, maturity=1.0, **exact)
    assert pnl(terms, days=365) == pytest.approx(second_year - today, abs=1e-7)


def test_a_leverage_keeps_its_dates():
    model = hr.HestonSLV(heston=EQUITY, leverage=hr.Leverage([0.2, 1], [100], [[2.0], [1.0]]))
    expected = value(PUT, maturity=0.3) - value(PUT, model)
    assert pnl(PUT, model, days=73) == pytest.approx(expected, abs=0.005)


def test_early_exercise_that_pays_only_after_the_shock():
    terms = PUT | {"exercise": "american", "rate": 0.0, "dividend": 0.0}
    expected = value(terms, rate=0.08) - value(terms)
    assert pnl(terms, rate=0.08) == pytest.approx(expected, abs=0.005)
    assert expected > value(PUT, rate=0.08, dividend=0.0) - value(terms) + 0.2


def test_rows_of_one_underlying_replace_those_of_everyone():
    book = hr.Book(type="stock", spot=[100, 50, 10], underlying=["AAA", "BRK.B", "CCC"])
    book.quantity = np.array([1, -2, 3])
    scenarios = hr.Scenarios(
        scenario=["a", "a", "b"], underlying=["", "BRK/B", "AAA"], spot=[0.1, -0.2, 0.01]
    )
    risk = book.revalue(EQUITY, scenarios=scenarios)
    assert risk.scenarios == ["a", "b"]
    assert risk.pnl == pytest.approx(np.array([[10, 20, 3], [1, 0, 0]]))
    assert risk.by_underlying()["BRK.B", ""].pnl == pytest.approx([20, 0])
    with pytest.raises(hr.InputError, match="move DDD, but the book holds AAA"):
        book.revalue(EQUITY, scenarios=hr.Scenarios(underlying="DDD", spot=0.1))
    with pytest.warns(UserWarning, match="no scenario moves BRK.B, CCC"):
        book.revalue(EQUITY, scenarios=hr.Scenarios(underlying="AAA", spot=0.1))


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"spot": -1.0}, "spot = -1 is invalid"),
        ({"spot": [0.1, np.nan]}, "row 2: spot = nan"),
        ({"vol": 5}, "0.01 is one vol point"),
        ({"vol": [0, -0.21]}, r"'2' is invalid for row 1: vol = -0.21 would take sqrt\(v0\)"),
        ({"vol": -0.15, "theta": 0.01}, r"sqrt\(theta\) = 0.1 below 0"),
        ({"days": -1}, "days = -1"),
        ({"rho": 1.2}, "rho = 1.2"),
        ({"spot": [0.1, 0.2], "scenario": "same"}, "given twice"),
        ({"spot": [0.1, 0.2], "vol": [0, 0, 0]}, "do not broadcast"),
        ({"spot": []}, "no scenario"),
    ],
)
def test_bad_shocks_are_refused(shocks, message):
    with pytest.raises(hr.InputError, match=message):
        hr.Book(**PUT).revalue(EQUITY, scenarios=hr.Scenarios(**shocks))


def test_the_default_ladder_keeps_to_vols_that_exist():
    assert len(hr.Book(**PUT).revalue(EQUITY).scenarios) == 36
    with pytest.warns(UserWarning, match="no fall of the vol"):
        assert len(hr.Book(**PUT).revalue(replace(EQUITY, theta=1e-4)).scenarios) == 27


def test_a_row_without_a_price_is_not_left_out_in_silence():
    book, up = hr.Book(**PUT | {"strike": [100, -1]}), hr.Scenarios(spot=0.1)
    with pytest.raises(hr.InputError, match="row 2: strike = -1"):
        book.revalue(EQUITY, scenarios=up)
    marked = book.revalue(EQUITY, scenarios=up, errors="mark")
    assert np.isnan(
        [
            marked.pnl[0, 1],
            marked.total().pnl[0],
            marked.value_at_risk(),
            marked.expected_shortfall(),
        ]
    ).all()
    assert "strike" in marked.message[1]
    with pytest.warns(UserWarning, match="leave out 1 of 2 rows"):
        skipped = book.revalue(EQUITY, scenarios=up, errors="skip")
    assert skipped.total().pnl[0] == marked.pnl[0, 0] < 0
    with pytest.raises(hr.CoverageError, match="exercise must be european"):
        hr.Book(**PUT | KINDS["american"]).revalue(EQUITY, engine="fourier")


def test_a_model_serves_the_scenarios_that_it_covers_with_its_bound():
    model = hr.load_model(DATA / "model-v2.hrb")
    centre = hr.HestonParameters(**{n: np.mean(model.info()["coverage"][n]) for n in vars(EQUITY)})
    terms = PUT | {"maturity": np.mean(model.info()["coverage"]["maturity"])}
    book, scenarios = hr.Book(**terms), hr.Scenarios(spot=[0.02, 0.02], vol=[0.0, 0.5])
    risk = book.revalue(centre, scenarios=scenarios, model=model, tolerance=1e-3)
    priced = model.price(centre, **terms | {"spot": [100, 102]})
    assert risk.engine[:, 0].tolist() == ["rb", "fourier"]
    assert risk.pnl[0, 0] == pytest.approx(np.diff(priced.price)[0], abs=1e-12)
    assert risk.error_bound[0, 0] == pytest.approx(priced.error_bound.sum(), rel=1e-3)
    assert np.isnan(risk.error_bound[1, 0])
    assert risk.pnl[1, 0] == pytest.approx(book.revalue(centre, scenarios=scenarios).pnl[1, 0])

    alone = book.revalue(centre, scenarios=scenarios, model=model, engine="rb", errors="mark")
    assert alone.engine[:, 0].tolist() == ["rb", ""]
    assert "in scenario '2': v0" in alone.message[0]


def test_a_barrier_model_serves_its_barriers(stored_model):
    terms = {"type": "call", "strike": 100, "maturity": 0.75, "upper": 130, **MARKET}
    scenarios = hr.Scenarios(spot=[0.01, 0.4])
    risk = hr.Book(**terms).revalue(EQUITY, scenarios=scenarios, model=stored_model, tolerance=0.01)
    assert risk.engine[0, 0] == "rb"
    assert risk.pnl[:, 0] == pytest.approx(value(terms, spot=[101, 140]) - value(terms), abs=0.05)


def test_value_at_risk_and_shortfall_follow_their_conventions():
    moves = -np.random.default_rng(0).permutation(np.arange(1, 251)) / 1000
    risk = hr.Book(type="stock", spot=1000).revalue(EQUITY, scenarios=hr.Scenarios(spot=moves))
    assert [risk.value_at_risk(level) for level in (0.99, 0.98, 0.9999)] == pytest.approx(
        [248, 246, 250]
    )
    assert risk.expected_shortfall(0.99) == pytest.approx((250 + 249 + 248 / 2) / 2.5)
    with pytest.raises(hr.InputError, match=r"as in 0\.99"):
        risk.value_at_risk(99)


def test_currencies_are_never_added():
    frame = pd.DataFrame(
        {"type": "stock", "spot": [10, 20], "quantity": 1, "currency": ["USD", "EUR"]}
    )
    risk = hr.read_book(frame).revalue(
        scenarios=hr.Scenarios(spot=pd.Series([-0.1, 0.1], ["fall", "rise"]))
    )
    with pytest.raises(hr.InputError, match="'USD', 'EUR'"):
        risk.value_at_risk()
    assert risk.value_at_risk(currency="EUR") == pytest.approx(2)
    frame = risk.to_frame().set_index(["scenario", "currency"])
    assert (len(frame), frame.pnl["rise", "USD"]) == (4, pytest.approx(1))


def mixed_book(rows):
    random = np.random.default_rng(1)
    book = hr.Book(
        **PUT
        | {"strike": random.uniform(90, 110, rows), "type": random.choice(["put", "call"], rows)},
        exercise=np.where(np.arange(rows) % 4, "european", "american"),
        underlying=[f"U{row % 3}" for row in range(rows)],
    )
    book.quantity = random.integers(-9, 9, rows)
    return book


def test_totals_and_drivers_are_those_of_the_table_however_it_is_made(monkeypatch):
    book = mixed_book(100)
    scenarios = hr.Scenarios(**random_shocks(400, spot=(-0.05, 0.05), vol=(-0.01, 0.01)))
    kept = book.revalue(EQUITY, scenarios=scenarios)
    monkeypatch.setattr(result, "_SMALL_TABLE", 0)
    monkeypatch.setenv("HESTON_RB_THREADS", "1")
    done = []
    lazy = book.revalue(EQUITY, scenarios=scenarios, progress=done.append)
    assert sum(done) == 100
    assert np.array_equal(lazy.total().pnl, kept.total().pnl)
    assert lazy.by_underlying()["U1", ""].pnl == pytest.approx(kept.pnl[:, 1::3].sum(axis=1))
    assert np.array_equal(lazy.pnl, kept.pnl)
    assert kept.total().pnl == pytest.approx(kept.pnl.sum(axis=1))
    assert kept.total().error_estimate == pytest.approx(kept.error_estimate.sum(axis=1))
    assert list(lazy.drivers(7)) == np.argsort(kept.pnl[7])[:5].tolist()


def test_memory_does_not_grow_with_rows_times_scenarios(monkeypatch):
    monkeypatch.setenv("HESTON_RB_THREADS", "1")
    monkeypatch.setattr(positions, "_MOST_CELLS", 50_000)
    monkeypatch.setattr(sums, "_SUMS_AT_ONCE", 40_000)
    scenarios = hr.Scenarios(**random_shocks(5000, spot=(-0.1, 0.1)))

    def peak(rows):
        tracemalloc.start()
        try:
            hr.Book(type="stock", spot=np.linspace(50, 150, rows)).revalue(
                EQUITY, scenarios=scenarios
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(500) < 1.2 * peak(250) < 8 * 500 * 5000
