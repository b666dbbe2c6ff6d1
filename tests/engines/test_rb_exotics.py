"""Barriers and early exercise: the reduced model against finite elements, and their properties."""

from functools import partial

import numpy as np
import pytest
from helpers import DATA, EQUITY, MARKET, assert_greeks, bumped_greeks, first_derivatives
from hypothesis import given, settings
from hypothesis import strategies as st

import heston_rb as hr
from heston_rb.pricing.book import order_of
from heston_rb.pricing.model import engine_of

fem = partial(hr.price, engine="fem")
parameters = st.builds(
    hr.HestonParameters,
    v0=st.floats(0.02, 0.2),
    kappa=st.floats(0.5, 5),
    theta=st.floats(0.02, 0.15),
    sigma=st.floats(0.2, 1.0),
    rho=st.floats(-0.8, 0.3),
)
kinds = st.sampled_from(["call", "put"])
SPOTS = np.array([88.0, 100, 112, 129])


@pytest.mark.parametrize(
    "payoff",
    [
        {"type": "call", "strike": 100},
        {"type": "put", "strike": 96},
        {"type": "call", "strike": 101.3},
        {"type": "call", "strike": 104, "knock": "in"},
        {"type": "digital-call", "strike": 99},
        {"type": "digital-put", "strike": 100},
        {"payoff": hr.Payoff([0, 92, 100, 108, 130], [1, 1, 9, 1, 1])},
    ],
)
def test_reduced_barrier_prices_are_within_their_estimates(stored_model, payoff):
    contract = {**MARKET, "spot": SPOTS, "maturity": 0.8, "upper": 130, **payoff}
    reduced, exact = stored_model.price(EQUITY, **contract), fem(EQUITY, **contract)
    assert (
        np.abs(reduced.price - exact.price) <= reduced.error_estimate + exact.error_estimate
    ).all()
    assert reduced.error_estimate.max() < 0.1
    assert set(reduced.stability) == {"sampled"}


def test_one_barrier_model_serves_every_level(stored_model):
    def at(scale):
        return stored_model.price(
            EQUITY,
            type="call",
            maturity=1,
            **{**MARKET, "spot": 100 * scale},
            strike=100 * scale,
            upper=130 * scale,
        )

    assert at(45).price == pytest.approx(45 * at(1).price, rel=1e-9)


@pytest.mark.parametrize(
    "style",
    [
        {"type": "call", "upper": 130.0},
        {"type": "put", "upper": 130.0, "knock": "in"},
        {"type": "put", "exercise": "american"},
        {"type": "call", "exercise": "american"},
    ],
)
def test_reduced_greeks_are_the_derivatives_of_the_reduced_price(stored_model, style):
    # Off the mesh nodes, where the interpolation changes its stencil and differences would see it.
    contract = {
        **MARKET,
        "spot": 100.7,
        "strike": np.array([96.0, 103.3]),
        "maturity": 0.8,
        **style,
    }
    result = stored_model.price(EQUITY, greeks=True, **contract)
    expected = bumped_greeks(stored_model.price, EQUITY, contract, 1e-5)
    narrow = first_derivatives(stored_model, EQUITY, **contract)
    assert_greeks(narrow, expected, 1e-3)
    if "knock" in style:
        # The vanilla's gamma is read on a wider stencil than its price, so it is not differenced.
        out = bumped_greeks(stored_model.price, EQUITY, {**contract, "knock": "out"}, 1e-5)
        unbarred = {**contract, "upper": np.inf, "knock": "out"}
        vanilla = stored_model.price(EQUITY, greeks=True, **unbarred)
        expected["gamma"] = vanilla.gamma - out["gamma"]
    assert_greeks(result, expected, 1e-3)


@pytest.mark.parametrize("kind", ["put", "call"])
def test_reduced_american_chain_is_within_its_estimates(stored_model, kind):
    chain = {
        "type": kind,
        "strike": np.linspace(76, 133, 12),
        "maturity": [[0.5], [0.75], [1.0]],
        **MARKET,
    }
    reduced, exact = (
        stored_model.price(EQUITY, exercise="american", **chain),
        fem(EQUITY, exercise="american", **chain),
    )
    assert (np.abs(reduced.price - exact.price) <= reduced.error_estimate).all()
    assert (reduced.price - stored_model.price(EQUITY, **chain).price).max() > 5 * np.abs(
        reduced.price - exact.price
    ).max()
    assert set(reduced.stability.ravel()) == {""}


def test_americans_of_many_parameter_sets_are_priced_as_each_alone(stored_model):
    """More sets than go into one piece, each with two rows, and both types."""
    random, ranges = np.random.default_rng(0), stored_model.info()["coverage"]
    sets = {name: random.uniform(*ranges[name], (110, 1)) for name in vars(EQUITY)}
    terms = {"strike": [95.0, 108.0], "maturity": [0.6, 0.9], "exercise": "american", **MARKET}
    kinds = random.choice(["put", "call"], (110, 1))
    together = stored_model.price(hr.HestonParameters(**sets), type=kinds, greeks=True, **terms)
    for row in range(0, 110, 9):
        one = hr.HestonParameters(**{name: values[row, 0] for name, values in sets.items()})
        alone = stored_model.price(one, type=kinds[row, 0], greeks=True, **terms)
        for field in ("price", "delta", "gamma", "vega", "time_decay"):
            np.testing.assert_allclose(getattr(together, field)[row], getattr(alone, field), 1e-6)
        np.testing.assert_allclose(together.error_estimate[row], alone.error_estimate, 1e-2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"upper": 130, "strike": 120}, "strike/upper"),
        ({"upper": 130, "lower": 60}, "upper alone"),
        ({"upper": 130, "rate": 0.1}, "rate = 0.1"),
        ({"upper": 130, "dividend": 0.1}, "dividend = 0.1"),
        ({"upper": 130, "rate": None, "rate_curve": {0.5: 0.02, 1: 0.03}}, "curves"),
        ({"exercise": "american", "rate": None, "rate_curve": {0.5: 0.02, 1: 0.03}}, "curves"),
        ({"exercise": "bermudan", "dates": 4}, "exercise"),
        ({"exercise": "american", "strike": 70}, "spot/strike"),
    ],
)
def test_rows_outside_an_exotic_model_are_refused(stored_model, changes, words):
    with pytest.raises(hr.CoverageError, match=words):
        stored_model.price(
            EQUITY, **{"type": "put", "strike": 100, "maturity": 1, **MARKET, **changes}
        )


def test_a_model_of_puts_with_few_knots_prices_nothing_else():
    engine = engine_of(hr.load_model(DATA / "model-v1.hrb"))
    engine.coverage["american"]["types"] = ["put"]
    del engine.coverage["barrier"]["knots"][1::2]

    def refused(**terms):
        order = order_of(hr.Book(maturity=1, **MARKET, **terms), EQUITY)
        return engine.refusals(order.batch).mask.tolist()

    assert refused(type=["put", "call"], strike=100, exercise="american") == [False, True]
    kinds = ["call", "call", "digital-call"]
    assert refused(type=kinds, strike=[100, 98, 100], upper=130) == [False, True, True]


@pytest.mark.parametrize("engine", ["rb", "fem"])
def test_a_spot_on_or_beyond_a_barrier_gives_the_knocked_value(stored_model, engine):
    contract = {
        "type": "put",
        "strike": 108,
        "maturity": 1,
        **MARKET,
        "spot": [130, 135],
        "engine": engine,
        "model": stored_model,
    }
    out = hr.price(EQUITY, upper=130, greeks=True, **contract)
    assert out.price.tolist() == out.delta.tolist() == [0, 0]
    knocked_in = hr.price(EQUITY, upper=130, knock="in", **contract)
    np.testing.assert_array_max_ulp(knocked_in.price, hr.price(EQUITY, **contract).price, 8)


@settings(max_examples=5)
@given(parameters, kinds, st.floats(60, 95), st.floats(105, 150))
def test_in_plus_out_is_the_vanilla_and_a_far_barrier_changes_nothing(heston, kind, lower, upper):
    contract = {"type": kind, "strike": 100, "maturity": 0.5, **MARKET}
    vanilla = hr.price(heston, engine="fourier", **contract).price
    pair = fem(heston, lower=lower, upper=upper, knock=["in", "out"], **contract)
    assert abs(pair.price.sum() - vanilla) <= pair.error_estimate.sum()
    far = fem(heston, lower=[0.1, 0], upper=[np.inf, 1e4], **contract)
    assert (np.abs(far.price - vanilla) <= far.error_estimate).all()


@settings(max_examples=4)
@given(parameters, kinds, st.integers(1, 12))
def test_european_below_bermudan_below_american_above_intrinsic(heston, kind, dates):
    spots = np.array([70.0, 90, 100, 110, 140])
    styles = [["european"], ["bermudan"], ["american"]]
    result = fem(
        heston,
        type=kind,
        spot=spots,
        strike=100,
        maturity=0.5,
        rate=0.05,
        dividend=0.04,
        exercise=styles,
        dates=dates,
    )
    assert (
        np.diff(result.price, axis=0) >= -result.error_estimate[1:] - result.error_estimate[:-1]
    ).all()
    assert (result.price[2] >= np.maximum((spots - 100) * (1 if kind == "call" else -1), 0)).all()
