"""Early exercise is dropped only where it is worth nothing."""

import pytest
from helpers import EQUITY, on

import heston_rb as hr

DEEP_PUT = {"type": "put", "spot": 60, "strike": 100, "maturity": 1}
DEEP_CALL = {"type": "call", "spot": 160, "strike": 100, "maturity": 1}


@pytest.mark.parametrize(
    "terms",
    [
        DEEP_PUT | {"rate": -0.01, "dividend": 0.02},
        DEEP_CALL | {"rate": 0.03, "dividend": 0.0},
    ],
)
def test_an_american_that_is_never_exercised_is_its_european(terms):
    american = on("fourier")(EQUITY, exercise="american", **terms)
    assert american.price == on("fourier")(EQUITY, **terms).price


@pytest.mark.parametrize(
    "terms",
    [
        DEEP_PUT | {"rate": -0.01, "dividend": -0.1},
        DEEP_CALL | {"rate": -0.1, "dividend": -0.01},
        # The rate to maturity is negative, but not that of the second half year.
        DEEP_PUT | {"rate_curve": hr.Curve([0.5, 1], [-0.1, -0.01])},
        DEEP_CALL | {"rate": 0.03, "cash_dividends": [(0.5, 10)]},
    ],
)
def test_exercise_that_pays_is_kept(terms):
    american, european = (hr.price(EQUITY, exercise=e, **terms) for e in ("american", "european"))
    assert american.price > european.price + 0.5


def test_a_custom_payoff_is_never_exercised_early():
    terms = {"payoff": hr.Payoff([0, 100, 200], [100, 0, 0]), "spot": 60, "maturity": 1}
    with pytest.raises(hr.InputError, match="exercise must be european for a custom payoff"):
        hr.price(EQUITY, exercise="american", rate=0.05, **terms)
