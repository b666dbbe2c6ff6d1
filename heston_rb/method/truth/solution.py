"""The truth solution of a linear or quadratic problem."""

from heston_rb.base.arrays import Array
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth import stepping
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.quadratic import QuadraticTerm, Trilinear


def solve(
    truth: Truth,
    mu: Point,
    initial: Array,
    *,
    quadratic: Trilinear | None = None,
) -> Array:
    """The truth solution from the nodal values `initial`, one row per time node."""
    if quadratic is None:
        return stepping.solve(truth, mu, initial)
    return QuadraticTerm(truth, quadratic).solve(mu, initial)
