"""The montecarlo engine against other methods."""

import tracemalloc

import numpy as np
import pytest
from helpers import EQUITY, GREEKS, MARKET, black_scholes, heston, on
from path_cases import KINDS, case_of, judged_price

import heston_rb as hr
from heston_rb.engines.montecarlo import engine, refinement

MONTHS = np.arange(1, 13) / 12
ASIAN = {"type": "call", "strike": 100, "maturity": 1, **MARKET}
ASIAN |= {"average": "arithmetic", "fixing_times": MONTHS}
by_paths = on("montecarlo", tolerance=1e-3)


@pytest.fixture
def low_cap(monkeypatch):
    monkeypatch.setattr(engine, "MOST_WORK", 2**22)


def test_the_estimate_covers_the_error_and_is_sharp(low_cap):
    errors, estimates = [], []
    for kind in KINDS:
        for number in range(1000, 1006):
            case = case_of(kind, number)
            exact, doubt = judged_price(case, tolerance=3e-5)
            found = by_paths(case.parameters, **case.terms)
            errors.append(max(abs(found.price - exact) - doubt, 0) / case.scale)
            estimates.append(found.error_estimate / case.scale)
    assert np.count_nonzero(np.greater(errors, estimates)) <= 1
    assert np.median(estimates) < 10 * np.median(errors)


def test_the_estimate_sees_the_bias_of_steps_that_cannot_be_shortened(monkeypatch):
    monkeypatch.setattr(refinement, "coarsest_step", lambda *_: 0.5)
    monkeypatch.setattr(refinement, "_BIAS_SHARE", 1e9)
    monkeypatch.setattr(engine, "MOST_WORK", 2**21)
    terms = {"type": "call", "strike": 100, "maturity": 1, "upper": 125, **MARKET}
    found, exact = by_paths(EQUITY, **terms, tolerance=1e-5), hr.price(EQUITY, **terms).price
    assert 0.05 < abs(found.price - exact) < found.error_estimate


def test_a_tighter_tolerance_shortens_the_steps_and_is_met():
    terms = {"type": "call", "strike": 100, "maturity": 0.25, "upper": 110, **MARKET}
    found = by_paths(EQUITY, **terms | {"tolerance": 2e-4})
    assert abs(found.price - hr.price(EQUITY, **terms).price) < found.error_estimate < 0.02


@pytest.mark.parametrize("kind", ["call", "digital-call"])
def test_an_event_that_no_path_meets_is_in_the_estimate(kind):
    terms = {"type": kind, "strike": 175, "maturity": 0.5, **MARKET}
    found = by_paths(EQUITY, **terms | {"tolerance": 0.1})
    exact = hr.price(EQUITY, engine="fourier", **terms).price
    assert found.price < exact < found.error_estimate


@pytest.mark.parametrize("terms", [{"strike": 130}, {"strike": 1.4, "start_time": 5}])
def test_a_spot_without_a_second_moment_is_covered(low_cap, terms):
    wild, terms = heston(0.275, 0.2, 0.06, 2.7, 0.25), terms | {"type": "call", "maturity": 7}
    found, exact = by_paths(wild, **terms, **MARKET), hr.price(wild, **terms, **MARKET)
    assert abs(found.price - exact.price) < found.error_estimate
    assert "start_time" in terms or found.error_estimate < 1


def test_a_price_is_the_same_alone_in_company_and_on_any_threads():
    strikes, others = [80, 100, 125, 100, 100], [MONTHS, MONTHS, MONTHS, MONTHS[5:], None]
    book = ASIAN | {"strike": strikes, "fixing_times": others, "tolerance": 3e-5}
    book |= {"average": ["arithmetic"] * 4 + [None], "maturity": [1, 1, 1, 1, 0.01]}
    try:
        hr.set_threads(3)
        together = by_paths(EQUITY, **book).price
        hr.set_threads(1)
        alone = [by_paths(EQUITY, **ASIAN | {"strike": k, "tolerance": 3e-5}) for k in strikes[:3]]
        assert (by_paths(EQUITY, **book).price == together).all()
    finally:
        hr.set_threads(None)
    assert [result.price for result in alone] == together[:3].tolist()


def test_rows_share_their_paths(monkeypatch):
    from heston_rb.engines.montecarlo import sampler

    walks = []
    monkeypatch.setattr(sampler, "walk", lambda *a, walk=sampler.walk: walks.append(1) or walk(*a))
    rows = {"type": [["call"], ["put"]], "spot": np.linspace(90, 110, 30), "past_average": 100}
    by_paths(EQUITY, **ASIAN | rows | {"fixing_times": MONTHS - 0.2})
    assert len(walks) == 2


def test_memory_does_not_grow_with_the_paths(monkeypatch):
    digital, peaks = {"type": "digital-put", "strike": 100, "maturity": 1, **MARKET}, []
    monkeypatch.setattr(refinement, "_BIAS_SHARE", 1e9)
    hr.set_threads(1)
    try:
        by_paths(EQUITY, **digital | {"tolerance": 0.1})
        for cap in (2**21, 2**25):
            monkeypatch.setattr(engine, "MOST_WORK", cap)
            tracemalloc.start()
            by_paths(EQUITY, **digital | {"tolerance": 1e-8})
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    finally:
        hr.set_threads(None)
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    ("terms", "judge", "share"),
    [
        ({"cash_dividends": {1e-9: 1, 0.5: 4}}, "spectral", 0.03),
        ({"lower": 99.9, "type": "call", "maturity": 0.1}, "spectral", 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:Greeks may be mostly error")
def test_greeks_use_the_same_random_numbers(terms, judge, share):
    terms = {"type": "put", "strike": 100, "maturity": 1, "greeks": True, **MARKET} | terms
    found, exact = by_paths(EQUITY, **terms), hr.price(EQUITY, engine=judge, **terms)
    for name in ("delta",) if "lower" in terms else set(GREEKS) - {"d_rho", "d_kappa"}:
        assert getattr(found, name) == pytest.approx(getattr(exact, name), rel=share), name


def test_every_greek_of_a_geometric_asian_at_the_default_tolerance():
    """Long steps miss a third of d_rho. It is so small that its standard error is 8% of it."""
    terms = ASIAN | {"type": "put", "average": "geometric", "fixing_times": MONTHS[2::3]}
    found, exact = (
        hr.price(EQUITY, engine=engine, greeks=True, **terms)
        for engine in ("montecarlo", "fourier")
    )
    for name in set(GREEKS) - {"d_rho"}:
        assert getattr(found, name) == pytest.approx(getattr(exact, name), rel=0.03), name
    assert found.d_rho == pytest.approx(exact.d_rho, rel=0.15)


def test_without_variance_there_is_no_noise():
    found = by_paths(black_scholes(0), greeks=True, **ASIAN | {"strike": 95})
    forwards = np.exp((MARKET["rate"] - MARKET["dividend"]) * MONTHS).mean() * np.exp(-0.03)
    assert found.price == pytest.approx(100 * forwards - 95 * np.exp(-0.03), abs=1e-4)
    assert (found.delta, found.gamma) == pytest.approx((forwards, 0), abs=1e-3)


def test_an_asian_with_barriers_or_a_payoff_keeps_its_parities():
    both = by_paths(EQUITY, lower=85, knock=["in", "out"], **ASIAN | {"tolerance": 5e-4})
    whole = hr.price(EQUITY, **ASIAN)
    assert 0.05 < both.price[0] < whole.price / 2
    assert abs(both.price.sum() - whole.price) < both.error_estimate.sum()
    terms = {name: value for name, value in ASIAN.items() if name not in ("type", "strike")}
    call_and_more = hr.price(EQUITY, payoff=hr.Payoff([0, 100, 200], [1, 101, 301]), **terms)
    forward = 100 * np.exp((MARKET["rate"] - MARKET["dividend"]) * MONTHS).mean()
    expected = whole.price + np.exp(-0.03) * (1 + forward)
    assert call_and_more.price == pytest.approx(expected, abs=0.02)


def test_auto_leaves_it_only_what_no_other_engine_prices():
    rows = {"average": ["arithmetic", "geometric", None], "fixing_times": [MONTHS, MONTHS, None]}
    found = hr.price(EQUITY, **ASIAN | rows | {"upper": [150, np.inf, 150]}, tolerance=1e-3)
    assert found.engine.tolist() == ["montecarlo", "fourier", "spectral"]
    with pytest.raises(hr.CoverageError, match="exercise must be european for the montecarlo"):
        by_paths(EQUITY, type="put", exercise="american", strike=100, maturity=1, **MARKET)
    with pytest.raises(hr.InputError, match="too noisy for a fit"):
        hr.calibrate("docs/examples/quotes.csv", engine="montecarlo")


def test_parity_in_a_heavy_tail_knows_what_the_dividends_paid(low_cap):
    """The second dividend takes many paths to 0, which then pay less than its amount."""
    wild = heston(0.09, 1.0, 0.09, 1.0, 0.3)
    terms = {"type": "call", "strike": 30, "maturity": 2, "cash_dividends": {0.5: 5, 1: 70}}
    found, exact = by_paths(wild, **terms, **MARKET), hr.price(wild, **terms, **MARKET)
    assert abs(found.price - exact.price) < found.error_estimate < 0.1
