import subprocess
import sys

import numpy as np
import pytest
from helpers import EQUITY, MARKET
from hypothesis import assume, given
from hypothesis import strategies as st

import heston_rb as hr
from heston_rb.base.files import replacing
from heston_rb.finance import black
from heston_rb.method.spaces import bezier
from heston_rb.method.spaces.hierarchical import expand
from heston_rb.method.spaces.interpolation import Axis
from heston_rb.method.spaces.mesh_lines import TensorMesh


def test_importing_and_pricing_load_no_heavy_library():
    code = (
        "import sys, heston_rb as hr;"
        "p = hr.HestonParameters(v0=.04, kappa=2, theta=.04, sigma=.5, rho=-.7);"
        "hr.price(p, type='put', spot=1, strike=1, maturity=[1, 9], rate=0);"
        "print(*{'dolfinx', 'ufl', 'petsc4py', 'mpi4py', 'matplotlib', 'forms'} & set(sys.modules))"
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


def test_interpolation_is_exact_for_quintics():
    nodes, at = np.sinh(np.linspace(-2, 2, 15)), np.linspace(-3.6, 3.6, 50)
    quintic = np.polynomial.Polynomial([1, -2, 3, 0.5, -1, 0.2])
    for derivative in range(4):
        found = Axis(nodes, 6).matrix(at, derivative) @ quintic(nodes)
        np.testing.assert_allclose(found, quintic.deriv(derivative)(at), atol=1e-8)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_nodal_constants_are_the_sharp_inverse_estimate(degree):
    mesh = TensorMesh(np.array([0.0, 0.25]), np.array([0.0, 1.0]), degree)
    points, weights = np.polynomial.legendre.leggauss(degree + 1)
    values = Axis(mesh.x, degree + 1).matrix((points + 1) / 8)
    sharp = np.sqrt(np.diag(np.linalg.inv(values.T * weights / 8 @ values)))
    np.testing.assert_allclose(mesh.nodal_constants(mesh.x_lines, np.ones(1)), sharp)


@given(st.integers(1, 9))
def test_bezier_basis_is_a_partition_of_unity_that_preserves_convexity(degree):
    basis, at = bezier.BezierBasis([0, 1, 2.5, 4], degree), np.linspace(0, 4, 101)
    np.testing.assert_allclose(basis(at).sum(axis=0), 1)
    np.testing.assert_allclose(
        basis.coefficients(lambda s: 3 * s - 1) @ basis(at), 3 * at - 1, atol=1e-13
    )
    square = basis.coefficients(np.square) @ basis(at)
    assert (np.diff(square, 2) > -1e-12).all()
    assert (square - at**2).max() == pytest.approx(1.5**2 / 4 / degree, rel=1e-2)


def test_hierarchical_expansion_refines_where_it_must():
    def function(s):
        return np.sqrt(np.abs(s - 0.3))

    expansion, at = expand(function, 0.0, 1.0, 1e-3), np.linspace(0, 1, 20001)
    assert np.abs(expansion(at) - function(at)).max() < 1.5e-3
    assert np.mean(np.abs(expansion.centres - 0.3) < 0.05) > 0.5
    assert len(expansion.centres) < 120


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


def test_a_failed_write_loses_nothing(tmp_path):
    target = tmp_path / "kept.txt"
    target.write_text("old")
    with pytest.raises(RuntimeError), replacing(target) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
