"""Asians, forward starts and autocallables under scenarios, against prices of the later day."""

import numpy as np
import pytest
from helpers import EQUITY, MARKET, heston

import heston_rb as hr
from heston_rb.finance.ageing import aged
from heston_rb.finance.scenarios import Shocks
from heston_rb.pricing.book import order_of
from heston_rb.pricing.risk.spot_tables import spot_tables

DAY = 1 / 365
TIMES = np.array([5 * DAY, 0.25, 0.5])
ASIAN = {"type": "call", "strike": 100, "maturity": 0.5, "fixing_times": TIMES, **MARKET}
NOTE = {"type": "autocallable", "strike": 100, "observation_times": TIMES, "lower": 70, **MARKET}
NOTE |= {"autocall_level": 105, "coupon": 0.03, "coupon_level": 90, "memory": True}
NOTE |= {"monitoring_times": TIMES, "missed_coupons": 1}


def pnl(terms, **shocks):
    return hr.Book(**terms).revalue(EQUITY, scenarios=hr.Scenarios(**shocks)).pnl[:, 0]


def change(terms, **later):
    return hr.price(EQUITY, **terms | later).price - hr.price(EQUITY, **terms).price


@pytest.mark.parametrize("mean", ["arithmetic", "geometric"])
@pytest.mark.parametrize("days", [10, 400])
def test_a_fixing_on_the_way_takes_the_scenarios_spot(mean, days):
    terms, spots = ASIAN | {"average": mean}, np.array([90.0, 112.0])
    later = {"spot": spots, "past_average": spots, "fixing_times": TIMES - days * DAY}
    expected = change(terms, maturity=max(0.5 - days * DAY, 0), **later)
    assert pnl(terms, spot=spots / 100 - 1, days=days) == pytest.approx(expected, abs=0.005)


def test_a_forward_start_on_the_way_gets_its_strike():
    terms = {"type": "put", "strike": 0.9, "maturity": 0.5, "start_time": 5 * DAY, **MARKET}
    later = {"spot": 120, "strike": 108, "start_time": None, "maturity": 0.5 - 10 * DAY}
    assert pnl(terms, spot=0.2, days=10) == pytest.approx(change(terms, **later), abs=0.005)
    # One that starts today has its strike already.
    fixed = terms | {"start_time": None, "strike": 90}
    assert pnl(terms | {"start_time": 0}, spot=-0.1) == pnl(fixed, spot=-0.1)


def test_an_observation_on_the_way_pays_calls_misses_or_knocks_in():
    left = TIMES[1:] - 10 * DAY
    later = {"observation_times": left, "monitoring_times": left, "spot": [65, 80, 95]}
    state = {"missed_coupons": [2, 2, 0], "knocked_in": [True, False, False]}
    expected = change(NOTE, **later, **state) + np.array([0, 0, 0.06])
    expected = [*expected, 1.06 - hr.price(EQUITY, **NOTE).price]
    assert pnl(NOTE, spot=[-0.35, -0.2, -0.05, 0.1], days=10) == pytest.approx(expected, abs=1e-4)


def test_a_note_that_matures_on_the_way_pays_every_coupon():
    paid = pnl(NOTE, spot=[-0.35, -0.2, -0.05, 0.1], days=400) + hr.price(EQUITY, **NOTE).price
    assert paid == pytest.approx([0.65, 1, 1.12, 1.06], abs=1e-4)


@pytest.mark.parametrize("terms", [NOTE, ASIAN | {"average": "arithmetic"}], ids=["note", "Asian"])
def test_many_scenarios_are_interpolated_within_their_estimates(terms):
    random, book = np.random.default_rng(0), hr.Book(**terms)
    spot, vol = random.uniform(-0.35, 0.15, 600), random.uniform(-0.02, 0.05, 600)
    risk = book.revalue(EQUITY, scenarios=hr.Scenarios(spot=spot, vol=vol, days=10))
    for case in range(8):
        one = hr.Scenarios(spot=spot[case], vol=vol[case], days=10)
        alone = book.revalue(EQUITY, scenarios=one)
        allowed = min(risk.error_estimate[case, 0], 5e-4 * (1 if terms is NOTE else 100))
        assert abs(risk.pnl[case, 0] - alone.pnl[0, 0]) < allowed


@pytest.mark.parametrize("dividends", [None, {0.3: 2}])
def test_a_basis_point_is_simulated_with_todays_numbers(dividends):
    """The price's own noise is a hundred times these P&Ls."""
    terms = ASIAN | {"average": "arithmetic", "cash_dividends": dividends}
    greeks = hr.price(EQUITY, greeks=True, **terms)
    found = pnl(terms, spot=[1e-4, 0, 0], rate=[0, 1e-4, 0], days=[0, 0, 0.1])
    expected = [0.01 * greeks.delta, 1e-4 * greeks.d_rate, 0.1 * DAY * greeks.time_decay]
    assert found == pytest.approx(expected, rel=0.03)


def test_a_large_vol_shock_is_another_model():
    terms = ASIAN | {"average": "arithmetic"}
    shocked = hr.price(heston(0.09, 2.0, 0.09, 0.4, -0.5), **terms).price
    assert pnl(terms, vol=0.1) == pytest.approx(
        shocked - hr.price(EQUITY, **terms).price, abs=0.005
    )


def test_a_table_of_spots_is_cut_where_a_note_jumps():
    later = aged(order_of(hr.Book(**NOTE), EQUITY).batch, 10 * DAY)
    moves = np.linspace(-0.395, 0.195, 60)
    tables = spot_tables(later, np.arange(1), Shocks.none(60)._replace(spot=moves), 1.0)
    assert [table.spots[0] for table in tables] == pytest.approx([60.5, 70.5, 90.5, 105.5])
