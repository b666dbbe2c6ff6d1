"""Asians and forward starts against published prices, closed forms and other methods."""

import numpy as np
import pytest
from fixings_accuracy import REGIONS, judged
from helpers import EQUITY, GREEKS, MARKET, black_scholes, heston, on
from path_cases import arithmetic_asian, case_of
from scipy.integrate import solve_ivp
from scipy.stats import norm

import heston_rb as hr
from heston_rb.engines.equation.transform import log_transform
from heston_rb.finance.parameters import Heston

MONTHS = np.arange(1, 13) / 12
CALL = {"type": "call", "strike": 100, "maturity": 1, **MARKET}
CARRY = MARKET["rate"] - MARKET["dividend"]


def black(forward, strike, variance):
    d = (np.log(forward / strike) + variance / 2) / np.sqrt(variance)
    return forward * norm.cdf(d) - strike * norm.cdf(d - np.sqrt(variance))


def test_kim_kim_kim_and_wee():
    """Their weekly geometric Asian (2016), as quoted in QuantLib's tests."""
    weeks = {"average": "geometric", "fixing_times": np.arange(1, 53) / 52}
    terms = CALL | weeks | {"rate": 0.05, "dividend": 0}
    found = hr.price(heston(0.09, 1.15, 0.0348, 0.39, -0.64), **terms)
    assert (found.engine, found.price) == ("fourier", pytest.approx(7.2243, abs=5e-5))


@pytest.mark.parametrize("kernels", ["compiled", None])
@pytest.mark.parametrize(
    "model", [(0.04, 0.5, 0.04, 1.0, -0.9), (0.1, 0.2, 0.05, 2.0, 0.6), (0.04, 0, 0, 0, 0)]
)
def test_the_transform_solves_its_riccati_equations(use_kernels, kernels, model):
    v0, kappa, theta, sigma, rho = model
    lengths, weights = np.array([0.7, 2.0, 0.1, 1.5]), np.array([0.0, 0.9, 0.5, 0.2])
    tilts, z = np.array([[1.0, 0, 0, 0], [0.3, 0.1, 0.4, 0.5]]), np.array([0, 0.5 + 3j, 8 + 30j])
    state = np.zeros(12, dtype=complex)
    for length, weight, tilt in zip(lengths[::-1], weights[::-1], tilts.T[::-1], strict=True):
        p = (tilt[:, None] + weight * z).ravel()

        def rates(_, state, p=p):
            b = state[:6]
            slopes = p * (p - 1) / 2 + (rho * sigma * p - kappa) * b + sigma**2 * b**2 / 2
            return np.append(slopes, kappa * theta * b)

        state = solve_ivp(rates, (0, length), state, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    if kernels is None:
        use_kernels(None)
    found = log_transform(Heston(*model), lengths, weights, tilts, z)
    np.testing.assert_allclose(found.ravel(), v0 * state[:6] + state[6:], atol=1e-8)


def test_a_running_geometric_asian_at_constant_vol():
    times, vol, past = MONTHS - 0.25, 0.3, 108.0
    ahead, terms = times[3:], CALL | {"average": "geometric", "fixing_times": times}
    variance = vol**2 * np.minimum.outer(ahead, ahead).sum() / 12**2
    mean = (3 * np.log(past) + (np.log(100) + (CARRY - vol**2 / 2) * ahead).sum()) / 12
    exact = np.exp(-0.03) * black(np.exp(mean + variance / 2), 100, variance)
    assert hr.price(black_scholes(vol), past_average=past, **terms).price == pytest.approx(exact)
    found = on("montecarlo")(black_scholes(vol), past_average=past, **terms)
    assert abs(found.price - exact) < found.error_estimate


def test_a_forward_start_at_constant_vol_on_a_curve():
    curve = hr.Curve([0.4, 1], [0.01, 0.04])
    terms = CALL | {"strike": "105%", "start_time": 0.4, "rate": curve, "dividend": 0}
    found = hr.price(black_scholes(0.2), greeks=True, **terms)
    exact = 100 * np.exp(0.004 - 0.04) * black(np.exp(0.036), 1.05, 0.04 * 0.6)
    assert (found.price, found.delta) == pytest.approx((exact, exact / 100))
    assert found.gamma == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("kind", ["call", "put", "digital-call", "digital-put"])
def test_one_fixing_or_an_early_start_makes_a_european_with_its_greeks(kind):
    terms = CALL | {"type": kind, "strike": 105, "greeks": True}
    european = hr.price(EQUITY, engine="fourier", **terms)
    asian = hr.price(EQUITY, average="geometric", fixing_times=[1], **terms)
    for name in ("price", *GREEKS):
        assert getattr(asian, name) == pytest.approx(getattr(european, name), rel=1e-4), name
    today = on("fourier")(EQUITY, **terms | {"strike": 1.05, "start_time": 0})
    assert (today.price, today.delta) == pytest.approx((european.price, european.delta))
    soon = hr.price(EQUITY, **terms | {"strike": 1.05, "start_time": 1e-5})
    assert soon.price == pytest.approx(european.price, rel=1e-4)


@pytest.mark.parametrize("number", range(2000, 2008))
def test_arithmetic_asians_by_a_change_of_numeraire(number):
    case = case_of("Arithmetic Asians", number)
    exact, doubt = arithmetic_asian(*case, tolerance=1e-5)
    found = hr.price(case.parameters, **case.terms)
    assert abs(found.price - exact) - doubt < found.error_estimate < 1e-4 * case.scale


@pytest.mark.parametrize("past", [60, 110, 900])
@pytest.mark.parametrize("kind", ["call", "put"])
def test_past_fixings_count_with_their_weight(kind, past):
    """A quarter of the mean is fixed, which leaves three quarters of an option on the rest."""
    terms = CALL | {"type": kind, "average": "arithmetic", "fixing_times": MONTHS - 0.25}
    found = hr.price(EQUITY, past_average=past, **terms)
    strike = (100 - past / 4) / 0.75
    forward = 100 * np.exp(CARRY * MONTHS[:9]).mean()
    rest = np.exp(-0.03) * (forward - strike) * (kind == "call")
    if strike > 0:
        rest, _ = arithmetic_asian(EQUITY, terms | {"strike": strike, "fixing_times": MONTHS[:9]})
    assert abs(found.price - 0.75 * rest) < found.error_estimate < 0.01


def test_a_mean_that_is_fixed_only_waits_for_its_payment():
    terms = {"average": "arithmetic", "fixing_times": [-0.5, 0], "past_average": 104}
    found = hr.price(EQUITY, greeks=True, **CALL | terms | {"maturity": [0.1, 0]})
    value = 4 * np.exp(-0.003)
    assert found.price == pytest.approx([value, 4])
    assert found.delta.tolist() == [0, 0]
    assert (found.d_rate[0], found.time_decay[0]) == pytest.approx((-0.1 * value, 0.03 * value))


def test_a_constant_leverage_is_another_heston_model():
    leveraged = hr.HestonSLV(heston=EQUITY, leverage=hr.Leverage([1], [100], [[1.5]]))
    plain = heston(0.09, 2.0, 0.09, 0.6, -0.5)
    for engine, terms in (
        ("spectral", {"strike": 1, "start_time": 0.5}),
        ("montecarlo", {"strike": 1, "start_time": 0.5}),
        ("montecarlo", {"average": "geometric", "fixing_times": MONTHS}),
    ):
        found = hr.price(leveraged, engine=engine, tolerance=1e-3, **CALL | terms)
        assert abs(found.price - hr.price(plain, **CALL | terms).price) < found.error_estimate


def test_a_fixing_on_an_ex_date_comes_after_the_drop():
    terms = CALL | {"strike": 50, "rate": 0, "dividend": 0, "cash_dividends": {0.5: 10}}
    terms |= {"fixing_times": [0.25, 0.5]}
    found = hr.price(black_scholes(0), average=["arithmetic", "geometric"], **terms)
    assert found.price == pytest.approx([45, np.sqrt(9000) - 50], abs=1e-4)


spectral = on("spectral")
ASIAN = CALL | {"average": "arithmetic", "fixing_times": MONTHS}
STARTING = {"average": None, "fixing_times": None, "start_time": 0.5, "strike": 1.0}
# The same as EQUITY, by way of the grid of strikes.
FLAT = hr.HestonSLV(heston=EQUITY, leverage=hr.Leverage([1], [100], [[1.0]]))


@pytest.mark.parametrize(
    "name", [name for name, r in REGIONS.items() if "montecarlo" not in r.judge]
)
def test_the_spectral_estimate_covers_exact_prices(name):
    distance, estimate, doubt = np.transpose([judged(name, n) for n in range(1000, 1005)])
    is_priced = ~np.isnan(distance)
    assert is_priced.sum() >= 4
    assert (distance <= estimate + doubt)[is_priced].all()


@pytest.mark.parametrize(
    "terms",
    [
        {"maturity": 1.25},
        {"type": "put", "cash_dividends": {0.25: 2, 0.6: 2, 1: 2}},
        {
            "fixing_times": MONTHS - 0.5,
            "maturity": 0.5,
            "past_average": 105,
            "strike": [40, 53, 100],
        },
        {"type": "digital-call", "rate": None, "rate_curve": {0.2: 0.01, 1: 0.08}},
        STARTING
        | {
            "strike": [0.9, 1.1],
            "cash_dividends": {0.5: 3},
        },
    ],
)
def test_spectral_agrees_with_a_simulation(terms):
    found = spectral(EQUITY, **ASIAN | terms)
    paths = hr.price(EQUITY, engine="montecarlo", tolerance=5e-4, **ASIAN | terms)
    assert np.all(np.abs(found.price - paths.price) <= found.error_estimate + paths.error_estimate)


@pytest.mark.parametrize("terms", [{}, {"type": "put", "maturity": 1.1}])
def test_one_column_and_the_grid_of_strikes_give_the_same_greeks(terms):
    terms = ASIAN | terms | {"strike": [90, 100, 110], "greeks": True}
    scaled, on_grid = spectral(EQUITY, **terms), spectral(FLAT, **terms)
    for name in ("price", *GREEKS):
        exact = getattr(scaled, name)
        assert getattr(on_grid, name) == pytest.approx(exact, abs=0.01 * np.abs(exact).max()), name


def test_a_forward_start_on_the_grid_has_fouriers_greeks():
    terms = CALL | {"start_time": 0.5, "strike": [0.9, 1, 1.1], "greeks": True}
    found, exact = spectral(EQUITY, **terms), hr.price(EQUITY, engine="fourier", **terms)
    for name in GREEKS:
        own = getattr(exact, name)
        assert getattr(found, name) == pytest.approx(own, abs=0.01 * np.abs(own).max() + 1e-4), name


def test_numpy_mixes_the_columns_alike(use_kernels):
    terms = ASIAN | {"fixing_times": [0.3, 0.6, 0.9], "cash_dividends": {0.3: 1}, "tolerance": 1e-3}
    compiled = spectral(EQUITY, **terms)
    use_kernels(None)
    assert spectral(EQUITY, **terms).price == pytest.approx(compiled.price, rel=1e-9)


def test_a_mesh_that_reaches_very_far_does_not_amplify_rounding():
    wild, terms = heston(2, 1, 2, 2, 0.3), ASIAN | {"fixing_times": 5 * MONTHS, "maturity": 5}
    exact, doubt = arithmetic_asian(wild, terms, 1e-5)
    found = spectral(wild, **terms)
    assert abs(found.price - exact) <= found.error_estimate + doubt < 0.02


def test_a_forward_start_in_a_tail_that_no_mesh_holds_is_refused():
    terms = CALL | {"strike": 1, "start_time": 5, "maturity": 10}
    with pytest.raises(hr.HestonRBError, match="upper tail is too heavy"):
        spectral(heston(0.2, 0.5, 0.2, 1.5, 0.3), **terms)


@pytest.mark.parametrize(
    ("parameters", "terms", "reason"),
    [
        (EQUITY, {"average": "geometric"}, "average must not be geometric"),
        (EQUITY, {"upper": 150}, "lower and upper must be empty"),
        (EQUITY, STARTING | {"type": "digital-put"}, "type must be call or put"),
        (black_scholes(0), {}, "the variance must not vanish"),
    ],
)
def test_spectral_refuses_the_fixings_that_it_cannot_price(parameters, terms, reason):
    with pytest.raises(hr.CoverageError, match=reason):
        spectral(parameters, **ASIAN | terms)


@pytest.mark.parametrize(
    ("parameters", "terms", "engine"),
    [
        (EQUITY, {}, "spectral"),
        (FLAT, {}, "spectral"),
        (EQUITY, {"cash_dividends": {0.5: 1}}, "montecarlo"),
        (EQUITY, {"cash_dividends": {0.5: 1}, "greeks": True}, "spectral"),
    ],
)
def test_auto_gives_an_asian_to_the_faster_engine(parameters, terms, engine):
    assert hr.price(parameters, **ASIAN | terms).engine == engine


@pytest.mark.parametrize("parameters", [EQUITY, FLAT])
def test_a_basis_point_moves_an_asian_by_its_greek(parameters):
    risk = hr.Book(**ASIAN).revalue(parameters, scenarios=hr.Scenarios(rate=[1e-4]))
    assert risk.pnl[0] == pytest.approx(1e-4 * spectral(EQUITY, greeks=True, **ASIAN).d_rate, 0.01)
