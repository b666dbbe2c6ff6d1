"""The constants of Proposition 3.1, and the analytic lower bounds of the inf-sup constant."""

import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.eigen import Operator, largest_in_energy
from heston_rb.method.truth.stepping import Propagator


@dataclass(frozen=True, kw_only=True)
class AnalyticBounds:
    """The result of `analytic_bounds`. For all u, z of the space, rounded to the safe side:

        a(u, z) <= continuity |u|_V |z|_V,          |u|_H <= embedding |u|_V,
        a(u, u) + shift |u|_H^2 >= coercivity |u|_V^2,
        sup_z a(z, u) / |z|_V >= adjoint_inf_sup |u|_V.

    `coercive_bound` holds for any steps. `time_bound` needs shift * dt < 1. Each is 0 where it
    says nothing.
    """

    continuity: float
    embedding: float
    shift: float
    coercivity: float
    adjoint_inf_sup: float
    coercive_bound: float
    time_bound: float


def coercive_bound(alpha: float, continuity: float, adjoint_inf_sup: float) -> float:
    """The paper's beta_coer, with alpha the coercivity net of the shift.

    Its proof carries over to Crank-Nicolson steps in the natural norm, where M_e <= 1.
    """
    numerator = min(min(1.0, continuity**-2) * alpha, 1.0)
    return max(numerator, 0.0) / math.sqrt(2 * max(1.0, adjoint_inf_sup**-2) + 1)


def time_bound(
    steps: Array, alpha: float, shift: float, continuity: float, embedding: float
) -> float:
    """The paper's beta_time, capped by a bound that is proved for the discrete problem.

    Testing step k with ubar gives |u^K|_H^2 + alpha |ubar|^2 <= G max(1, 1/alpha) |B u|^2, with
    G = prod (1 + shift dt) / (1 - shift dt); the equation gives
    |du/dt|^2 <= 2 |B u|^2 + 2 continuity^2 |ubar|^2.
    """
    if alpha <= 0 or shift * steps.max() >= 1:
        return 0.0
    shifted = coercive_bound(alpha, continuity + shift * embedding**2, alpha)
    denominator = math.sqrt(max(2, 1 + 2 * shift**2 * embedding**4))
    paper = shifted * math.exp(-2 * shift * steps.sum()) / denominator
    damping = float(np.prod((1 - shift * steps) / (1 + shift * steps)))
    growth = max(1.0, (1 + 2 * continuity**2) / alpha) * max(1.0, 1 / alpha)
    return min(paper, math.sqrt(damping / (2 * damping + growth)))


def analytic_bounds(truth: Truth, mu: Point) -> AnalyticBounds:
    """The paper's lower bounds of the inf-sup constant, from continuity and a Garding inequality.

    Among a range of Garding shifts, the one with the best bound is reported.

    Args:
        truth: The assembled problem.
        mu: The parameters by name.

    Returns:
        The constants of the operator, and the bounds that follow from them.

    Example:
        >>> bounds = method.analytic_bounds(truth, mu)
        >>> bool(0 < bounds.coercive_bound <= method.inf_sup(truth, mu))
        True
    """
    time = truth.time
    constant = not any(term.profile for term in truth.problem.terms)
    if not (constant and (time.implicitness == 0.5).all() and (time.weights == 1).all()):
        raise InputError(
            "the analytic bounds need unweighted Crank-Nicolson steps and a constant operator"
        )

    if truth.problem.mass_terms:
        raise InputError("the analytic bounds need a problem without mass_terms")
    truth.require_norms()

    def top(action: Operator) -> float:
        """The largest eigenvalue of the symmetric `action` relative to V."""
        found = largest_in_energy(truth, action, tolerance=1e-3, basis=40)
        return found.value + found.radius

    with (
        closing(Propagator(truth, truth.problem.thetas(mu))) as propagator,
        closing(truth.solver("riesz_")) as inverse,
    ):
        a, free = propagator.operator(0), truth.free
        inverse.factorise([1.0], [a], truth.fixed)

        def inverse_square(u: Array) -> Array:
            solved = inverse.solve(truth.energy.apply(u) * free)
            back = inverse.solve(truth.energy.apply(solved) * free, transposed=True)
            return truth.energy.apply(back * free)

        continuity = math.sqrt(top(lambda u: a.apply_transposed(truth.riesz(a.apply(u)))))
        embedding = math.sqrt(top(truth.mass.apply))
        adjoint = top(inverse_square) ** -0.5

        def coercivity(shift: float) -> float:
            ceiling = 2 * (continuity + shift * embedding**2)

            def reversed_form(u: Array) -> Array:
                symmetric = (a.apply(u) + a.apply_transposed(u)) / 2
                return ceiling * truth.energy.apply(u) - symmetric - shift * truth.mass.apply(u)

            return ceiling - top(reversed_form)

        shifts = [0.0, *(2.0**k / time.nodes[-1] for k in range(-2, 5))]
        alphas = [coercivity(shift) for shift in shifts]
    pairs = list(zip(alphas, shifts, strict=True))
    bounds = [time_bound(time.steps, alpha, shift, continuity, embedding) for alpha, shift in pairs]
    best = int(np.argmax(bounds)) if max(bounds) else len(shifts) - 1
    return AnalyticBounds(
        continuity=continuity,
        embedding=embedding,
        shift=shifts[best],
        coercivity=alphas[best],
        adjoint_inf_sup=adjoint,
        coercive_bound=coercive_bound(alphas[0], continuity, adjoint),
        time_bound=bounds[best],
    )
