"""The space-time reduced basis method for your own affine parabolic problem. Needs FEniCSx.

docs/method.md has an example, and maps the paper to these names.
"""

from heston_rb.core.arrays import Array
from heston_rb.core.bezier import BezierBasis
from heston_rb.core.box import Box, Point
from heston_rb.core.hierarchical import expand
from heston_rb.core.timegrid import TimeGrid
from heston_rb.offline.initial import initial_greedy, initial_pod
from heston_rb.offline.reduction import reduce
from heston_rb.offline.stability import rigorous_stability
from heston_rb.truth import stepping
from heston_rb.truth.constants import analytic_bounds
from heston_rb.truth.discretisation import Truth
from heston_rb.truth.infsup import inf_sup
from heston_rb.truth.initial_space import project_initial, with_initial_space
from heston_rb.truth.problem import ParabolicProblem, Term
from heston_rb.truth.quadratic import QuadraticTerm, Trilinear
from heston_rb.truth.spacetime import trial_norm

__all__ = [
    "BezierBasis",
    "Box",
    "ParabolicProblem",
    "Term",
    "TimeGrid",
    "Truth",
    "analytic_bounds",
    "expand",
    "inf_sup",
    "initial_greedy",
    "initial_pod",
    "project_initial",
    "reduce",
    "rigorous_stability",
    "solve",
    "trial_norm",
    "with_initial_space",
]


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
