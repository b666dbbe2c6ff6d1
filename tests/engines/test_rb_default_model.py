import numpy as np
import pytest
from helpers import EQUITY, EXAMPLES, MARKET, assert_greeks, bumped_greeks, first_derivatives
from threadpoolctl import threadpool_info

import heston_rb as hr
from heston_rb.building.accuracy import CORE_BOX, MARKET_REGION, european_accuracy, european_cases
from heston_rb.building.config import read_config
from heston_rb.building.validation import exotic_cases
from heston_rb.engines import compiled
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.pricing.model import DEFAULT_MODEL, engine_of


@pytest.fixture(scope="module")
def model():
    return hr.load_model()


def test_it_was_built_from_the_committed_config(model):
    config = read_config(EXAMPLES / "default.toml").model_dump(mode="json", exclude_none=True)
    assert model.info()["config"] == config
    assert DEFAULT_MODEL.stat().st_size <= 20e6


@pytest.mark.parametrize(
    ("ranges", "rms", "worst"), [(CORE_BOX, 1e-5, 1e-4), (MARKET_REGION, 2e-5, 2e-4)]
)
def test_accuracy_on_5000_unseen_cases(model, ranges, rms, worst):
    found = european_accuracy(model, 5000, seed=77, ranges=ranges)
    assert found["rms"] <= rms
    assert found["worst"] <= worst
    assert found["worst_delta"] <= 1e-3
    assert found["estimate_covers"] >= 0.99
    assert found["estimate_to_error"] <= 30


def test_prices_respect_the_no_arbitrage_limits(model):
    cases = european_cases(model.info()["coverage"], 2000, seed=78)
    c, prices = cases.contracts, engine_of(model).evaluate(cases, Request()).value
    asset, cash = c.spot * np.exp(-c.dividend * c.maturity), np.exp(-c.rate * c.maturity)
    receive, pay = np.where(c.type == 1, [asset, cash], [cash, asset])
    assert (prices >= 0).all()
    assert (prices >= receive - pay - 1e-15).all()
    assert (prices <= receive).all()


@pytest.mark.parametrize(("kind", "share"), [("call", 2e-2), ("put", 2e-2), ("digital-call", 3e-2)])
def test_greeks_match_fourier_and_the_models_own_differences(model, kind, share):
    contract = {"type": kind, "strike": np.array([83.0, 102.2, 118]), "maturity": 0.7, **MARKET}
    result = model.price(EQUITY, greeks=True, **contract)
    assert_greeks(result, hr.price(EQUITY, greeks=True, engine="fourier", **contract), share)
    # Second derivatives of the put are read on a wider stencil than the price; see the next test.
    wide = ["gamma", "delta", "d_rate", "time_decay"] if kind.startswith("digital") else ["gamma"]
    assert_greeks(result, bumped_greeks(model.price, EQUITY, contract, 1e-5), 1e-4, wide)
    narrow = first_derivatives(model, EQUITY, **contract)
    assert_greeks(narrow, bumped_greeks(model.price, EQUITY, contract, 4e-6), 1e-4)


@pytest.mark.parametrize("maturity", [0.05, 0.3, 1.9])
@pytest.mark.parametrize(("kind", "share"), [("call", 3e-3), ("digital-put", 2e-2)])
def test_gamma_is_steady_on_the_finest_cells_at_the_forward(model, kind, share, maturity):
    forward = 100 * np.exp((MARKET["rate"] - MARKET["dividend"]) * maturity)
    strikes = forward * np.exp(0.3 * np.sqrt(maturity) * np.linspace(-1, 1, 81) ** 3)
    contract = {"type": kind, "strike": strikes, "maturity": maturity, "greeks": True, **MARKET}
    ours, exact = model.price(EQUITY, **contract), hr.price(EQUITY, engine="fourier", **contract)
    assert np.abs(ours.gamma - exact.gamma).max() <= share * np.abs(exact.gamma).max()
    assert np.abs(ours.delta - exact.delta).max() <= 3e-3 * np.abs(exact.delta).max()


def test_arrays_broadcast_and_a_batch_equals_single_calls(model):
    kappas, strikes = np.geomspace(0.4, 15, 70), np.array([90.0, 100, 110])
    many = hr.HestonParameters(**{**vars(EQUITY), "kappa": kappas[:, None]})
    batch = model.price(
        many, type=["put", "call", "digital-put"], strike=strikes, maturity=1, greeks=True, **MARKET
    )
    assert batch.price.shape == batch.engine.shape == batch.d_rho.shape == (70, 3)
    for row in (0, 33, 69):
        one = hr.HestonParameters(**{**vars(EQUITY), "kappa": kappas[row]})
        single = model.price(one, type="call", strike=100, maturity=1, greeks=True, **MARKET)
        assert (single.price, single.d_kappa) == pytest.approx(
            (batch.price[row, 1], batch.d_kappa[row, 1]), rel=1e-6
        )
        assert (single.engine, single.stability) == ("rb", "sampled")
        assert np.isnan(single.error_bound)
    assert model.price(EQUITY, type="call", strike=[], maturity=1, **MARKET).price.shape == (0,)


def test_it_never_extrapolates_and_auto_names_its_fallback(model):
    contract = {"type": "put", "strike": 100, "maturity": [1.0, 5.0], **MARKET}
    with pytest.raises(hr.CoverageError, match=r"maturity = 5 .*\[0.035, 2.01\]"):
        model.price(EQUITY, **contract)
    marked = model.price(EQUITY, errors="mark", **contract)
    assert np.isnan(marked.price).tolist() == [False, True]
    assert "maturity" in marked.message[1]
    chosen = hr.price(
        EQUITY,
        **{**contract, "maturity": [1, 5, 0.3]},
        exercise=["european", "european", "american"],
    )
    assert chosen.engine.tolist() == ["rb", "fourier", "spectral"]


@pytest.mark.parametrize("greeks", [False, True])
def test_compiled_kernel_agrees_with_numpy(model, stored_model, monkeypatch, greeks):
    assert model.info()["compiled_kernel"]
    europeans = european_cases(model.info()["coverage"], 300, seed=79)
    europeans = europeans.changed(type=np.arange(300) % 4)
    barriers = exotic_cases(stored_model.info()["coverage"], "barrier", 4, seed=79)
    for engine, cases in ((engine_of(model), europeans), (engine_of(stored_model), barriers)):
        request = Request(Derivatives.ALL if greeks else Derivatives.NONE)
        fast = engine.evaluate(cases, request)
        with monkeypatch.context() as patch:
            patch.setattr(compiled, "kernels", None)
            reference = engine.evaluate(cases, request)
        # The error rows contain the residual, which keeps only its leading digits.
        np.testing.assert_allclose(fast.errors, reference.errors, rtol=1e-2)
        np.testing.assert_allclose(fast.value, reference.value, rtol=0, atol=1e-8)
        np.testing.assert_allclose(fast.derivatives, reference.derivatives, rtol=1e-5, atol=1e-5)


def test_thread_settings_are_left_as_they_were(model):
    before = threadpool_info()
    model.price(EQUITY, type="put", strike=100, maturity=1, **MARKET)
    assert threadpool_info() == before


def test_piecewise_linear_payoffs_are_their_portfolios(model):
    terms = {"maturity": np.array([0.5, 1.0]), **MARKET}

    def leg(kind, strike):
        return hr.price(EQUITY, type=kind, strike=strike, engine="fourier", **terms).price

    cash = np.exp(-MARKET["rate"] * terms["maturity"])
    cases = [
        (
            hr.Payoff([0, 90, 100, 110, 900], [0, 0, 10, 0, 0]),
            leg("call", 90) - 2 * leg("call", 100) + leg("call", 110),
        ),
        (hr.Payoff([50, 100, 150], [50, 0, 50]), leg("call", 100) + leg("put", 100)),
        (
            hr.Payoff([0, 90, 115, 200], [90, 90, 115, 115]),
            90 * cash + leg("call", 90) - leg("call", 115),
        ),
        (hr.Payoff([0, 105, 105, 200], [0, 0, 3, 3]), 3 * leg("digital-call", 105)),
        (hr.Payoff([0, 1], [2, 2]), 2 * cash),
    ]
    for payoff, exact in cases:
        result = model.price(EQUITY, payoff=payoff, **terms)
        assert (np.abs(result.price - exact) <= result.error_estimate + 1e-12).all()
        assert result.error_estimate.max() < 0.01
    with pytest.raises(hr.CoverageError, match="knot"):
        model.price(EQUITY, payoff=hr.Payoff([0, 500, 600], [0, 0, 1]), **terms)


@pytest.mark.parametrize("engine", ["rb", "fourier"])
def test_a_function_is_priced_within_its_estimate(engine):
    """The log contract has a closed form, and the others are a call and a digital in disguise."""
    terms = {"maturity": 0.5, "engine": engine, **MARKET}
    call, digital = hr.price(
        EQUITY, type=["call", "digital-call"], strike=103.7, **{**terms, "engine": "fourier"}
    ).price
    log_contract = np.exp(-0.015) * (0.005 - 0.04 / 2) * 0.5
    cases = [
        (lambda s: np.log(s / 100), log_contract),
        (lambda s: max(s - 103.7, 0), call),
        (lambda s: 1.0 * (s > 103.7), digital),
    ]
    for function, exact in cases:
        result = hr.price(EQUITY, payoff=function, **terms)
        assert abs(result.price - exact) <= result.error_estimate < 5e-3
        assert result.stability == ""
