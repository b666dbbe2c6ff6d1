import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heston_rb.method.spaces import bezier
from heston_rb.method.spaces.hierarchical import expand
from heston_rb.method.spaces.interpolation import Axis
from heston_rb.method.spaces.mesh_lines import TensorMesh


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
