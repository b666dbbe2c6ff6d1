"""Initial values from a space H^M other than the spatial one, with the modified first step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from heston_rb.base.errors import InputError
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.assembly import assemble_scalar
from heston_rb.method.truth.problem import ParabolicProblem, Term


def with_initial_space(problem: ParabolicProblem, basis: Sequence[Any]) -> ParabolicProblem:
    """Start from sum_m mu["initial_m"] basis[m], for UFL expressions in V on the same mesh.

    The first step becomes (M + dt/2 A) u^1 = (M_is - dt/2 A_is)^T u^0 + dt g. Its right-hand side
    is affine, so it enters as sources on that step alone: solve the returned problem from zero.
    Row 0 of a trajectory is then zero, and stands for the initial value.

    Args:
        problem: A problem whose initial value is to come from another space than the truth's.
        basis: The functions that span that space.

    Returns:
        The problem with the further parameters `initial_0`, `initial_1` and so on.

    Example:
        >>> import ufl
        >>> x = ufl.SpatialCoordinate(truth.problem.space.mesh)[0]
        >>> with method.Truth(method.with_initial_space(truth.problem, [x * (1 - x)])) as other:
        ...     trajectory = method.solve(other, mu | {"initial_0": 1.0}, 0 * family[0])
        >>> bool(0 < trajectory[1].max() < 0.25)
        True
    """
    time = problem.time
    if time.implicitness[0] != 0.5:
        raise InputError("a separate initial space needs a Crank-Nicolson first step")
    dt = float(time.steps[0])
    first_profiles = problem.term_profiles()[0, : len(problem.terms)]

    def source(term: Term, function: Any, index: int, factor: float) -> Term:
        _, trial = term.form.arguments()
        scale: Callable[[Point], float] = term.coefficient or (lambda _: 1.0)
        # The trapezoidal rule halves a profile that lives on the node t = 0.
        return Term(
            ufl.replace(term.form, {trial: function}),
            lambda mu: factor * mu[f"initial_{index}"] * scale(mu),
            lambda t: 2.0 * (t == 0),
            term.field,
        )

    parts = [(term, 1 / dt) for term in problem.mass_terms or [Term(problem.mass)]]
    parts += zip(problem.terms, -first_profiles / 2, strict=True)
    sources = [source(term, f, i, factor) for i, f in enumerate(basis) for term, factor in parts]
    return replace(problem, sources=[*problem.sources, *sources])


def project_initial(
    problem: ParabolicProblem, basis: Sequence[Any], value: Any
) -> dict[str, float]:
    """The parameters `initial_m` of the H-projection of the UFL expression `value`.

    Args:
        problem: The problem as it was before `with_initial_space`.
        basis: The UFL expressions that were given to it.
        value: The initial value.

    Returns:
        The coefficients by name, to be added to the other parameters.

    Example:
        >>> import ufl
        >>> x = ufl.SpatialCoordinate(truth.problem.space.mesh)[0]
        >>> found = method.project_initial(truth.problem, [x * (1 - x)], 2 * x * (1 - x))
        >>> print(f"{found['initial_0']:.3f}")
        2.000
    """
    test, trial = problem.mass.arguments()

    def inner(left: Any, right: Any) -> float:
        return assemble_scalar(ufl.replace(problem.mass, {trial: left, test: right}))

    gram = np.array([[inner(left, right) for left in basis] for right in basis])
    solved = np.linalg.solve(gram, [inner(value, right) for right in basis])
    return {f"initial_{index}": float(weight) for index, weight in enumerate(solved)}
