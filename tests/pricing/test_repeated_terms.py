"""Small calls keep their prepared contracts. No call may see another's terms or results."""

import numpy as np
import pytest
from helpers import EQUITY, MARKET

import heston_rb as hr
from heston_rb.pricing import prepared
from heston_rb.pricing.prepared import Prepared

PUT = {"type": "put", "strike": 100.0, "maturity": 1.0, **MARKET}


def afresh(terms):
    prepared._RECENT.clear()
    return hr.price(EQUITY, **terms).price


def test_equal_terms_are_prepared_once_unless_they_are_many():
    assert Prepared.of_terms(PUT | {"strike": [90]}) is Prepared.of_terms(PUT | {"strike": [90]})
    many = PUT | {"strike": np.linspace(80, 120, 100), "maturity": np.ones((100, 1))}
    assert Prepared.of_terms(many) is not Prepared.of_terms(many)


@pytest.mark.parametrize(
    ("name", "value", "place"),
    [
        ("strike", np.array([90.0, 100.0]), 1),
        ("strike", [90.0, 100.0], 0),
        ("cash_dividends", {0.5: 1.0}, 0.5),
        ("spot", np.array(100.0), ()),
    ],
)
def test_a_term_that_is_changed_in_place_counts(name, value, place):
    terms = PUT | {name: value, "exercise": "american"}
    original = terms | {name: value.copy()}
    before = hr.price(EQUITY, **terms).price
    value[place] += 2
    after = hr.price(EQUITY, **terms).price
    assert np.array_equal(hr.price(EQUITY, **original).price, before)
    assert np.array_equal(after, afresh(terms))
    assert not np.array_equal(after, before)


def test_the_same_bytes_in_another_shape_are_other_terms():
    strikes = np.array([90.0, 110.0])
    shapes = [hr.price(EQUITY, **PUT | {"strike": k}).price.shape for k in (strikes, strikes[None])]
    assert shapes == [(2,), (1, 2)]


@pytest.mark.parametrize(
    "other",
    [
        *({name: 0.9 * PUT[name]} for name in ("strike", "maturity", "rate", "dividend")),
        *({"upper": 135}, {"lower": 70}, {"rebate": 1}, {"knock": "in"}, {"type": "call"}),
        *({"monitoring_times": [0.5]}, {"cash_dividends": {0.5: 1}}),
    ],
    ids=str,
)
def test_each_term_tells_two_solved_contracts_apart(other):
    terms = PUT | {"upper": 130}
    assert hr.price(EQUITY, **terms).price != hr.price(EQUITY, **terms | other).price


def test_writing_to_a_result_changes_no_later_one():
    terms = PUT | {"strike": [90.0, 100.0], "maturity": [0.0, 1.0], "greeks": True}
    first = hr.price(EQUITY, **terms)
    expected = first.to_frame().copy()
    for column in vars(first).values():
        if isinstance(column, np.ndarray):
            column[...] = 7
    assert hr.price(EQUITY, **terms).to_frame().equals(expected)
