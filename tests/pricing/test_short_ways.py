"""`plain` and `single` give the results of `dispatch`, and leave it all that is unusual."""

import pickle

import numpy as np
import pytest
from helpers import DATA, EQUITY, EXAMPLES, MARKET

import heston_rb as hr
from heston_rb.pricing.choice import engines
from heston_rb.pricing.dispatch import Options, price_order
from heston_rb.pricing.plain import plain_terms
from heston_rb.pricing.prepared import Prepared
from heston_rb.pricing.single import price_single

SURFACE = {"strike": np.linspace(60, 160, 11), "maturity": [[0.05], [1.5]], **MARKET}


def assert_as_dispatched(result, terms, engine, model=None):
    order = Prepared.of_terms(terms).with_parameters(EQUITY)
    expected = price_order(engines(engine, model), order, Options(pass_on=engine == "auto"))
    for name, column in vars(expected).items():
        found = getattr(result, name)
        assert (type(found), np.shape(found)) == (type(column), np.shape(column)), name
        if np.asarray(column).dtype == float:
            np.testing.assert_allclose(found, column, rtol=1e-9, atol=1e-12, err_msg=name)
        else:
            np.testing.assert_array_equal(found, column, err_msg=name)


@pytest.mark.parametrize("engine", ["auto", "rb", "fourier"])
@pytest.mark.parametrize("kind", ["put", "call"])
def test_europeans(engine, kind):
    for terms in (SURFACE | {"type": kind}, {"type": kind, "strike": 99, "maturity": 1, **MARKET}):
        assert plain_terms(terms) is not None
        assert_as_dispatched(hr.price(EQUITY, engine=engine, **terms), terms, engine)
        assert_as_dispatched(hr.Book(**terms).price(EQUITY, engine=engine), terms, engine)


def test_a_certified_model():
    model = hr.load_model(DATA / "model-v2.hrb")
    terms = {"type": "put", "strike": [95, 105], "maturity": 0.8, **MARKET}
    assert_as_dispatched(model.price(EQUITY, **terms), terms, "rb", model)


@pytest.mark.parametrize("kind", ["put", "call"])
@pytest.mark.parametrize("strike", [50, 100.0, 190])
@pytest.mark.parametrize(
    "style",
    [{"exercise": "american"}, {"upper": 125}, {"lower": 1e-3}, {"lower": 80, "upper": 130}],
)
def test_single_contracts(kind, strike, style):
    terms = {"type": kind, "strike": strike, "maturity": 0.5, **MARKET, **style}
    assert_as_dispatched(price_single(EQUITY, terms, None), terms, "auto")


@pytest.mark.parametrize(
    "change",
    [
        {"strike": -1.0},
        {"strike": [90, np.nan]},
        {"rate": 3},
        {"rate": None},
        {"spot": 10**400},
        {"spot": [1, 2], "strike": [1, 2, 3]},
        {"maturity": np.datetime64("2027-01-01")},
        {"upper": "130x"},
        {"lower": 120, "upper": 110},
        {"exercise": "american", "upper": 130},
    ],
)
def test_bad_input_is_still_refused(change):
    with pytest.raises(hr.InputError):
        hr.price(EQUITY, **{"type": "put", "strike": 100, "maturity": 1, **MARKET, **change})


def test_used_models_books_fits_and_results_survive_pickling():
    terms = SURFACE | {"type": "put"}
    model, book = hr.load_model(), hr.Book(**terms)
    results = model.price(EQUITY, **terms), book.price(EQUITY)
    fit = hr.calibrate(EXAMPLES / "quotes.csv")
    copies = pickle.loads(pickle.dumps((model, book, results, fit)))
    np.testing.assert_array_equal(copies[0].price(EQUITY, **terms).price, results[0].price)
    np.testing.assert_array_equal(copies[1].price(EQUITY).price, copies[2][1].price)
    assert copies[3].to_json() == fit.to_json()
