"""The truth solution of a linear or quadratic problem."""

from heston_rb.base.arrays import Array
from heston_rb.method.spaces.box import Point
from heston_rb.method.spaces.nodal import Field
from heston_rb.method.truth import stepping
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.quadratic import QuadraticTerm, Trilinear


def solve(
    truth: Truth,
    mu: Point,
    initial: Field,
    *,
    quadratic: Trilinear | None = None,
) -> Array:
    """The truth solution: finite elements in space, and the theta scheme in time.

    Args:
        truth: The assembled problem.
        mu: The parameters by name.
        initial: A function of the coordinates x[0], x[1], x[2], a DOLFINx Function, or the values
            at the nodes that this rank owns.
        quadratic: `quadratic(w, u, z)` adds a trilinear UFL form to the equation.

    Returns:
        The nodal values, one row for each time node.

    Raises:
        InputError: If a parameter is missing, or `initial` has another shape.
        SolverError: If a step cannot be solved.

    Example:
        >>> method.solve(truth, mu, family[0]).shape
        (9, 25)
    """
    initial = truth.nodal(initial, "initial")
    if quadratic is None:
        return stepping.solve(truth, mu, initial)
    return QuadraticTerm(truth, quadratic).solve(mu, initial)
