"""The discrete space-time inf-sup constant, matrix-free, in the norms of `spacetime`."""

from contextlib import closing

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth import spacetime
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.eigen import Operator, largest_eigenvalue
from heston_rb.method.truth.stepping import Propagator

_SHIFT = 3.0


def inf_sup(truth: Truth, mu: Point, *, tolerance: float = 1e-3, basis: int = 20) -> float:
    """beta(mu) = inf |B u|_Y' / |u|_X, rounded down.

    1 / beta^2 is the largest eigenvalue of B^-T X B^-1 Y. One application is a forward and an
    adjoint sweep, so memory is linear in the number of unknowns.

    Args:
        truth: The assembled problem.
        mu: The parameters by name.
        tolerance: The eigensolver's relative residual.
        basis: How many trajectories the eigensolver keeps.

    Raises:
        SolverError: If the eigensolver does not converge.

    Example:
        >>> print(f"{method.inf_sup(truth, mu):.1f}")
        0.5
    """
    with (
        truth.at(mu) as affine,
        closing(Propagator(affine, truth.problem.thetas(mu), keep=True)) as propagator,
    ):

        def operator(tests: Array) -> Array:
            trajectory = propagator.solve(spacetime.dual_gram_inverse(truth, tests))
            return propagator.solve_transposed(spacetime.trial_gram(truth, trajectory))

        return float(_top(truth, operator, tolerance, basis) ** -0.5)


def relative_stability(anchor: Propagator, thetas: Array) -> float:
    """inf (B(thetas) u, B_anchor u)_Y' / |B_anchor u|_Y'^2, rounded down.

    It is concave in `thetas`, and beta(thetas) >= beta(anchor) times it.
    """
    truth = anchor.truth
    with closing(Propagator(truth, thetas, keep=True)) as other:

        def operator(tests: Array) -> Array:
            trajectory = anchor.solve(spacetime.dual_gram_inverse(truth, tests))
            forward = spacetime.dual_gram(truth, other.apply(trajectory))
            backward = anchor.solve_transposed(other.apply_transposed(tests))
            # The shift turns SLEPc's relative tolerance into an absolute one.
            return np.asarray(_SHIFT * tests * truth.free - (forward + backward) / 2)

        return _SHIFT - _top(truth, operator, tolerance=0.01, basis=32)


def _top(truth: Truth, operator: Operator, tolerance: float, basis: int) -> float:
    truth.require_norms()
    diagonal = np.vstack(
        [truth.mass.diagonal(), np.outer(1 / truth.time.measure, truth.energy.diagonal())]
    )
    top = largest_eigenvalue(
        truth,
        operator,
        lambda tests: spacetime.dual_gram_inverse(truth, tests * truth.free),
        diagonal**-0.5,
        tolerance,
        basis,
    )
    return top.value + top.radius
