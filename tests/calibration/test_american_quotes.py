"""Fits to American quotes on a reduced model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import EQUITY
from index_chain import PRICES, SETTING

import heston_rb as hr

MARKET = {"spot": 100.0, "rate": 0.04, "dividend": 0.02}


def american_quotes(parameters, engine, days=(190, 270, 360)):
    grid = pd.MultiIndex.from_product(
        [days, range(80, 125, 5), ["call", "put"]], names=["days", "strike", "type"]
    ).to_frame(index=False)
    terms = {"type": grid.type, "strike": grid.strike, "maturity": grid.days / 365, **MARKET}
    return grid.assign(mid=hr.price(parameters, exercise="american", engine=engine, **terms).price)


def test_the_rb_engine_builds_a_local_american_model_once(tmp_path, monkeypatch):
    heard, quotes = [], PRICES.query("180 < days < 400")
    monkeypatch.setattr("heston_rb.calibration.local_model.cache_directory", lambda _: tmp_path)
    # The estimates must cover the errors of a smaller basis too, which builds in half the time.
    monkeypatch.setattr("heston_rb.calibration.local_model._SNAPSHOTS", 30)
    options = {"exercise": "american", "engine": "rb", "progress": heard.append, **SETTING}
    fit = hr.calibrate(quotes, fixed={"kappa": 2.0}, **options)
    assert (fit.engine, bool(heard), fit.rmse_vol < 0.005) == ("rb", True, True)
    terms = ("type", "spot", "strike", "maturity", "rate", "dividend")
    contracts = {name: fit.quotes[name] for name in terms}
    exact = hr.price(fit.parameters, exercise="american", engine="fem", **contracts).price
    assert (np.abs(exact - fit.quotes["model_price"]) <= fit.quotes["error_estimate"]).all()
    heard.clear()
    assert hr.calibrate(quotes, fixed={"kappa": 2.0}, **options).parameters == fit.parameters
    assert not heard


def test_american_quotes_recover_their_parameters(stored_model):
    quotes = american_quotes(EQUITY, "fem")
    american, european = (
        hr.calibrate(quotes, **MARKET, **options)
        for options in ({"exercise": "american", "model": stored_model}, {})
    )
    assert american.rmse_vol < min(2e-4, european.rmse_vol)
    assert vars(american.parameters) == pytest.approx(vars(EQUITY), rel=0.03)
    forwards = [
        (expiry["forward"], 100 * np.exp(0.02 * expiry["maturity"])) for expiry in american.expiries
    ]
    np.testing.assert_allclose(*np.transpose(forwards), rtol=1e-4)


@pytest.mark.parametrize(
    ("parameters", "days", "engine"),
    [
        (EQUITY, (190, 360), "rb"),
        (EQUITY, (60, 190, 360), "spectral"),
        (replace(EQUITY, rho=-0.8), (190, 360), "spectral"),
    ],
)
def test_auto_leaves_a_model_that_lacks_a_quote_or_the_best_fit(
    stored_model, parameters, days, engine
):
    quotes = american_quotes(parameters, "spectral", days)
    fit = hr.calibrate(quotes, exercise="american", model=stored_model, **MARKET)
    assert (fit.engine, fit.rmse_vol < 2e-4) == (engine, True)
    assert len(fit.expiries) == len(days)


@pytest.mark.parametrize(
    ("engine", "terms", "words"),
    [
        ("fourier", {"exercise": "american"}, "no early exercise"),
        ("fourier", {"cash_dividends": [(0.3, 10)]}, "no cash dividends"),
        ("rb", {"cash_dividends": [(0.3, 10)]}, "no cash dividends"),
    ],
)
def test_an_engine_does_not_fit_what_it_cannot_price(engine, terms, words):
    with pytest.raises(hr.InputError, match=words):
        hr.calibrate(PRICES, engine=engine, **terms, **SETTING)
