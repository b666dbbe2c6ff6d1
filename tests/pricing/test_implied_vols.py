"""Implied vols of every contract that has one, and the reasons of the others."""

import numpy as np
import pytest
import QuantLib as ql
from helpers import EQUITY, TODAY, curves, flags, quantlib_price

import heston_rb as hr


def black_scholes(vol, rate, dividend):
    rates, dividends, spot = curves(100.0, rate, dividend)
    flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    return ql.BlackScholesMertonProcess(
        spot, dividends, rates, ql.BlackVolTermStructureHandle(flat)
    )


def test_quantlib_gives_an_american_its_price_at_its_implied_vol():
    random = np.random.default_rng(3)
    for kind in ["put", "call"] * 10:
        days, strike = int(random.integers(20, 700)), random.uniform(88, 112)
        rate, dividend = random.uniform(0.01, 0.08, 2)
        terms = {"strike": strike, "maturity": days / 365, "rate": rate, "dividend": dividend}
        result = hr.price(
            EQUITY, type=kind, exercise="american", spot=100, implied_vol=True, **terms
        )
        engine = ql.QdFpAmericanEngine(black_scholes(result.implied_vol, rate, dividend))
        price = quantlib_price(engine, kind, strike, days, american=True)
        assert price == pytest.approx(result.price, abs=2e-5 * strike)


def test_cash_dividends_count_in_the_vol():
    terms = {"type": "call", "spot": 100, "strike": 95, "maturity": 1, "rate": 0.04}
    styles = ["european", "american"]
    result = hr.price(EQUITY, exercise=styles, cash_dividends={0.8: 4}, implied_vol=True, **terms)
    for style, price, vol in zip(styles, result.price, result.implied_vol, strict=True):
        dividends = ql.DividendVector([TODAY + 292], [4.0])
        engine = ql.FdBlackScholesVanillaEngine(black_scholes(vol, 0.04, 0), dividends, 400, 800)
        exact = quantlib_price(engine, "call", 95, 365, american=style == "american")
        assert exact == pytest.approx(price, abs=3e-3)


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"type": "digital-put"}, "digital"),
        ({"lower": 70}, "barrier"),
        ({"type": "stock"}, "stock"),
        ({"maturity": 0}, "expired"),
        ({"exercise": "american", "strike": 170}, "exercise value"),
        ({"exercise": "american", "strike": 30, "maturity": 0.02}, "time value"),
        ({"strike": 30, "maturity": 0.02}, "time value"),
    ],
)
def test_an_empty_vol_has_a_reason_and_is_no_failure(cli, changes, word):
    terms = {"type": "put", "spot": 100, "strike": 100, "maturity": 1, "rate": 0.05, **changes}
    outcome = cli("price", "--implied-vol", *flags(**terms, **vars(EQUITY), format="json"))
    (row,) = outcome.json
    assert (outcome.status, row["implied_vol"], row["message"]) == (0, None, None)
    assert word in row["implied_vol_reason"]
    assert word in outcome.err
