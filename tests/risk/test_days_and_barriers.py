"""What a shock or the days pass on the way: barriers, dates, dividends and expiries."""

import numpy as np
import pytest
from helpers import EQUITY
from revalued import KINDS, PUT, random_shocks, value

import heston_rb as hr


def pnl(terms, parameters=EQUITY, many=False, **shocks):
    """With `many`, the scenario stands among enough others to be interpolated."""
    shocks = {"spot": 0.0, "vol": 0.0} | shocks
    if many:
        others = random_shocks(900, spot=(-0.25, 0.25), vol=(-0.02, 0.02))
        shocks |= {name: np.append(shocks[name], values) for name, values in others.items()}
    return hr.Book(**terms).revalue(parameters, scenarios=hr.Scenarios(**shocks)).pnl[0, 0]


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
