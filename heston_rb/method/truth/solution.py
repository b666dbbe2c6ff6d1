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
    """The truth solution: finite elements in space, and the theta scheme in time.

    Args:
        truth: The assembled problem.
        mu: The parameters by name.
        initial: The initial value at the nodes that this rank owns.
        quadratic: `quadratic(w, u, z)` adds a trilinear UFL form to the equation.

    Returns:
        The nodal values, one row for each time node.

    Raises:
        SolverError: If a step cannot be solved.

    Example:
        >>> method.solve(truth, mu, family[0]).shape
        (9, 25)
    """
    if quadratic is None:
        return stepping.solve(truth, mu, initial)
    return QuadraticTerm(truth, quadratic).solve(mu, initial)
