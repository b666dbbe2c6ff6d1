import subprocess
import sys

import numpy as np
import pytest
from helpers import EQUITY, MARKET
from hypothesis import assume, given
from hypothesis import strategies as st

import heston_rb as hr
from heston_rb.finance import black


def test_importing_and_pricing_load_no_heavy_library():
    code = (
        "import sys, heston_rb as hr;"
        "p = hr.HestonParameters(v0=.04, kappa=2, theta=.04, sigma=.5, rho=-.7);"
        "hr.price(p, type='put', spot=1, strike=1, maturity=[1, 9], rate=0);"
        "heavy = {'dolfinx', 'ufl', 'petsc4py', 'mpi4py', 'matplotlib', 'forms'};"
        "print(*(heavy | {'heston_rb.files.tables'}) & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
        == "\n"
    )


def test_every_public_name_resolves():
    assert all(callable(getattr(hr, name)) for name in hr.__all__)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"v0": -0.1}, "v0 = -0.1.*at least 0"),
        ({"rho": 1.5}, r"rho.*\[-1, 1\]"),
        ({"kappa": np.nan}, "kappa = nan"),
        ({"sigma": "high"}, "sigma.*number"),
    ],
)
def test_invalid_parameters_are_named(changes, words):
    with pytest.raises(hr.InputError, match=words):
        hr.HestonParameters(**{**vars(EQUITY), **changes})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"type": "straddle"}, "type.*one of put, call"),
        ({"strike": [1, 2], "maturity": [1, 2, 3]}, "broadcast"),
        ({"maturity": -1}, "maturity = -1"),
        ({"strike": None}, "strike is missing"),
        ({"lower": 120, "upper": 110}, "below upper"),
        ({"exercise": "bermudan"}, "dates"),
        ({"knock": "in"}, "needs a lower or upper"),
        ({"engine": "magic"}, "one of auto"),
    ],
)
def test_invalid_contracts_are_named(changes, words):
    with pytest.raises(hr.InputError, match=words):
        hr.price(EQUITY, **{"type": "put", "strike": 100, "maturity": 1, **MARKET, **changes})


@given(st.floats(-3, 3), st.floats(0.005, 4))
def test_implied_deviation_inverts_black(x, deviation):
    assume(abs(x) < 25 * deviation)
    value = black.time_value(np.array([x]), np.array([deviation]))
    assert black.implied_deviation(np.array([x]), value)[0] == pytest.approx(deviation, rel=1e-9)


def test_no_implied_vol_outside_the_price_range():
    assert np.isnan(black.implied_deviation(np.zeros(3), np.array([-1.0, 0.0, 1.0]))).all()


@given(
    st.lists(
        st.tuples(st.integers(0, 200), st.floats(-50, 50)),
        min_size=2,
        max_size=8,
        unique_by=lambda p: p[0],
    )
)
def test_a_payoffs_legs_replicate_it(points):
    spots, values = np.array(sorted(points)).T
    at = np.linspace(spots[0], spots[-1], 50)
    np.testing.assert_allclose(
        hr.Payoff(spots, values)(at), np.interp(at, spots, values), atol=1e-8
    )
