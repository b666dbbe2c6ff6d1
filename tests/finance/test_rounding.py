"""Rounding decides no event: a share of a price is the level that decimals give."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import EQUITY
from hypothesis import given
from hypothesis import strategies as st

import heston_rb as hr
from heston_rb.finance.levels import scaled

PERCENTS = np.arange(1, 200)


@given(st.integers(1, 10**7), st.integers(-9900, 20_000))
def test_a_product_is_that_of_decimals(cents, basis_points):
    exact = Decimal(cents) / 100 * (1 + Decimal(basis_points) / 10_000)
    assert scaled(cents / 100, 1 + basis_points / 10_000) == float(exact)


@given(st.floats(1e-3, 1e6), st.floats(0.01, 3))
def test_other_products_hardly_move(price, factor):
    assert scaled(price, factor) == pytest.approx(price * factor, rel=5e-14, abs=0)
    assert scaled(price, 1.0) == price


def test_a_share_is_its_level():
    shares = [f"{percent}%" for percent in PERCENTS[2:]]
    terms = {"type": "put", "spot": 100, "maturity": 1, "rate": 0}
    from_file = hr.read_book(pd.DataFrame({**terms, "strike": shares}))
    for book in (hr.Book(**terms, strike=shares), from_file):
        listed = book.price(EQUITY, engine="fourier").to_frame(contracts=True)
        assert listed.strike.tolist() == PERCENTS[2:].tolist()


@pytest.mark.parametrize("filler", [0, 3000])
def test_a_shock_reaches_its_level(filler):
    """Among many scenarios the values are read from tables, which must break at the same spots."""
    book = hr.Book(type="digital-call", spot=100, strike=PERCENTS, maturity="1D", rate=0)
    spots = np.append(PERCENTS / 100 - 1, np.linspace(-0.3, 0.3, filler))
    pnl = book.revalue(EQUITY, scenarios=hr.Scenarios(spot=spots, days=2)).pnl
    assert np.diag(pnl) + book.price(EQUITY, engine="fourier").price == pytest.approx(1, abs=1e-6)


def test_a_fixed_mean_reaches_its_strike():
    levels = np.arange(80, 120, 0.5)
    terms = {"spot": 100, "maturity": 0, "rate": 0, "fixing_times": "-0.3 -0.2 -0.1"}
    for mean in ("arithmetic", "geometric"):
        digital = {"type": "digital-call", "strike": levels, "past_average": levels}
        assert (hr.price(EQUITY, **digital, **terms, average=mean).price == 1).all()
