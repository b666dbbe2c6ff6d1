"""Autocallables against static replication, quadrature and simulation."""

import numpy as np
import pytest
from helpers import EQUITY, MARKET, assert_greeks, black_scholes, bumped_greeks, on
from scipy.stats import norm

import heston_rb as hr

QUARTERS = np.arange(1, 5) / 4
NOTE = {"type": "autocallable", "strike": 100, "observation_times": QUARTERS, **MARKET}
NOTE |= {"autocall_level": 105, "coupon": 0.03, "coupon_level": 90, "lower": 75, "memory": True}
LEVERAGE = hr.Leverage([0.3, 1], [70, 100, 130], [[1.4, 1, 0.9], [1.2, 1, 0.8]])


@pytest.mark.parametrize(
    ("changes", "loss_below"),
    [
        ({}, 75),
        ({"knocked_in": True}, 100),
        ({"knocked_in": True, "autocall_level": 95}, 95),
        ({"lower": 0}, 1e-9),
        ({"missed_coupons": 3}, 75),
    ],
)
def test_one_observation_is_a_portfolio_of_europeans(changes, loss_below):
    terms = NOTE | {"observation_times": [1], "monitoring_times": [1]} | changes
    if not terms["lower"]:
        del terms["monitoring_times"]
    kinds, strikes = ["digital-call", "put", "digital-put"], [90, loss_below, loss_below]
    legs = on("fourier")(EQUITY, type=kinds, strike=strikes, maturity=1, **MARKET).price
    coupons = 0.03 * (1 + terms.get("missed_coupons", 0))
    exact = np.exp(-0.03) + legs @ [coupons, -1 / 100, loss_below / 100 - 1]
    found = hr.price(EQUITY, **terms)
    assert found.engine == "spectral"
    assert abs(found.price - exact) < found.error_estimate < 1e-4


def by_quadrature(vol, memory, missed):
    """`NOTE`, knocked in on its observations, with a value for each state on a fine grid."""
    edges = np.log(np.unique([*np.geomspace(25, 300, 1200), 75, 90, 100, 105]))
    x, drift = (edges[1:] + edges[:-1]) / 2, (MARKET["rate"] - MARKET["dividend"] - vol**2 / 2) / 4
    starts, spots = np.append(x, np.log(100)), np.exp(x)
    moves = np.diff(norm.cdf((edges - starts[:, None] - drift) / (vol / 2))) * np.exp(-0.03 / 4)
    # By knocked in, by missed coupons and by spot.
    values = np.ones((2, missed + 6, len(x)))
    values[1] = np.minimum(spots / 100, 1)
    for _ in QUARTERS:
        values[0] = np.where(spots <= 75, values[1], values[0])
        values = np.where(spots >= 105, 1, values)
        owed = 0.03 * (1 + memory * np.arange(missed + 6))[:, None]
        values = np.where(spots >= 90, owed + values[:, :1], np.roll(values, -1, axis=1)) @ moves.T
        values, today = values[..., :-1], values[0, missed, -1]
    return today


@pytest.mark.parametrize(("memory", "missed"), [(False, 0), (True, 0), (True, 2)])
def test_the_states_of_a_note_at_constant_vol(memory, missed):
    terms = NOTE | {"monitoring_times": QUARTERS, "memory": memory, "missed_coupons": missed}
    found = hr.price(black_scholes(0.25), **terms)
    assert abs(found.price - by_quadrature(0.25, memory, missed)) < found.error_estimate + 3e-6


@pytest.mark.parametrize("monitoring", [None, np.arange(1, 13) / 12, [1]])
def test_simulation_agrees_under_a_leverage_with_dividends(monitoring):
    model = hr.HestonSLV(heston=EQUITY, leverage=LEVERAGE)
    terms = NOTE | {"monitoring_times": monitoring, "spot": [85, 102], "missed_coupons": 1}
    terms |= {"cash_dividends": {0.25: 3, 0.6: 3, 1: 3}, "rate": hr.Curve([0.5, 1], [0.01, 0.05])}
    found, other = hr.price(model, **terms), on("montecarlo")(model, tolerance=2e-3, **terms)
    assert (np.abs(found.price - other.price) < other.error_estimate).all()


def test_greeks_match_differences():
    def pricer(parameters, maturity, **terms):
        times = QUARTERS[1:] + maturity - 1
        dates = {"observation_times": times, "monitoring_times": times}
        return hr.price(parameters, tolerance=1e-5, **NOTE | terms | dates)

    terms = {"maturity": 1, **MARKET, "spot": 92.0}
    found = pricer(EQUITY, greeks=True, **terms)
    assert_greeks(found, bumped_greeks(pricer, EQUITY, terms, step=1e-3), 0.02)


def test_numpy_marches_both_parts_alike(use_kernels):
    terms = NOTE | {"missed_coupons": 2, "cash_dividends": {0.5: 2}, "tolerance": 1e-3}
    terms |= {"observation_times": [0.5, 1], "monitoring_times": [1]}
    fast = hr.price(EQUITY, greeks=True, **terms)
    use_kernels(None)
    slow = hr.price(EQUITY, greeks=True, **terms)
    assert fast.price == pytest.approx(slow.price, abs=1e-10)
    assert_greeks(fast, slow, 1e-6)


def test_working_days_and_weekends_keep_their_own_matrices(use_kernels):
    days = np.array([day for day in range(1, 23) if day % 7 < 5]) / 365
    terms = {"type": "put", "strike": 100, "lower": 93, "maturity": days[-1], **MARKET}
    fast = hr.price(EQUITY, monitoring_times=days, tolerance=1e-3, **terms).price
    use_kernels(None)
    slow = hr.price(EQUITY, monitoring_times=days, tolerance=1e-3, **terms).price
    assert fast == pytest.approx(slow, abs=1e-9)


@pytest.mark.parametrize("engine", ["spectral", "montecarlo"])
def test_without_variance_the_forward_decides(engine):
    """It rises through the coupon level by the third date, and is called at the fourth."""
    terms = NOTE | {"spot": 72, "rate": 0.4, "dividend": 0, "monitoring_times": [1]}
    found = hr.price(black_scholes(0), engine=engine, **terms)
    assert found.price == pytest.approx(0.09 * np.exp(-0.3) + 1.03 * np.exp(-0.4), abs=1e-6)
    falling = terms | {"rate": 0, "dividend": 0.1, "spot": 80, "monitoring_times": None}
    found = hr.price(black_scholes(0), engine=engine, **falling)
    assert found.price == pytest.approx(0.8 * np.exp(-0.1), abs=1e-6)


def test_a_running_note_is_the_new_one_in_its_state():
    running = NOTE | {"observation_times": np.arange(-2, 5) / 4, "spot": 88}
    for knocked_in in (False, True):
        state = {"knocked_in": knocked_in, "missed_coupons": 2}
        new = hr.price(EQUITY, **NOTE | state | {"spot": 88})
        assert hr.price(EQUITY, **running | state).price == new.price
    below = hr.price(EQUITY, **NOTE | {"spot": 74, "knocked_in": [False, True]}).price
    assert below[0] == below[1] < 0.8


def test_a_note_that_expires_today_pays_its_last_coupon():
    terms = NOTE | {"observation_times": [-0.25, 0], "monitoring_times": [0], "missed_coupons": 1}
    found = hr.price(EQUITY, greeks=True, **terms | {"spot": [70, 80, 95, 110]})
    assert found.price == pytest.approx([0.7, 1, 1.06, 1.06])
    assert found.delta == pytest.approx([0.01, 0, 0, 0])


def test_notes_of_other_strikes_do_not_share_their_levels():
    strikes = [95, 100, 110]
    alone = [hr.price(EQUITY, **NOTE | {"strike": strike}).price for strike in strikes]
    assert hr.price(EQUITY, **NOTE | {"strike": strikes}).price == pytest.approx(alone, abs=1e-12)
    shares = {"autocall_level": "105%", "coupon_level": "90%", "lower": "75%", "coupon": "3%"}
    scaled = hr.price(EQUITY, **NOTE | shares | {"strike": [100, 4000], "spot": [100, 4000]})
    assert scaled.price == pytest.approx(alone[1], abs=1e-9)


def test_a_leverages_merged_periods_keep_the_observations():
    weeks = np.arange(1, 53) / 52
    model = hr.HestonSLV(heston=EQUITY, leverage=hr.Leverage(weeks, [100], np.ones((52, 1))))
    terms = NOTE | {"monitoring_times": [1]}
    found, plain = hr.price(model, **terms), hr.price(EQUITY, **terms)
    assert abs(found.price - plain.price) < found.error_estimate + plain.error_estimate < 2e-4
