"""The truth solution of a linear or quadratic problem."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
import ufl
from dolfinx.fem import petsc

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, SolverError
from heston_rb.method.spaces.box import Point
from heston_rb.method.spaces.nodal import Field
from heston_rb.method.truth import stepping
from heston_rb.method.truth.assembly import assemble_matrix, compile_form
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.linear import Matrix, joint_pattern
from heston_rb.method.truth.stepping import Propagator, loads

Trilinear = Callable[[Any, Any, Any], Any]

_NEWTON_STEPS = 30


class QuadraticTerm:
    """Assembles C(w) = c(w, ., .) + c(., w, .), so that c(w, w, .) = C(w) w / 2."""

    def __init__(self, truth: Truth, form: Trilinear) -> None:
        if truth.problem.mass_terms:
            raise InputError("quadratic does not go with mass_terms")
        self._truth = truth
        self._state = truth.function(np.zeros(truth.local_size))
        u, z = ufl.TrialFunction(truth.problem.space), ufl.TestFunction(truth.problem.space)
        self._form = compile_form(form(self._state, u, z) + form(u, self._state, z))
        with (
            closing(assemble_matrix(self._form)) as own,
            closing(joint_pattern([truth.mass, own])) as pattern,
        ):
            self._matrix = truth.own(pattern.blank())

    def linearised(self, state: Array) -> Matrix:
        self._state.x.array[: len(state)] = state
        self._state.x.scatter_forward()
        self._matrix.handle.zeroEntries()
        petsc.assemble_matrix(self._matrix.handle, self._form)
        self._matrix.handle.assemble()
        return self._matrix

    def solve(self, mu: Point, initial: Array) -> Array:
        """Newton's method on each step.

        In the paper's split u = q + w, the terms c(q, w) + c(w, q) are C(q) w, and c(q, q) moves to
        the right-hand side: the same equations, since q is known before the first step.
        """
        truth, time, source = self._truth, self._truth.time, loads(self._truth, mu)
        states = [initial]
        with (
            closing(Propagator(truth, truth.problem.thetas(mu))) as propagator,
            closing(truth.solver("step_", self._matrix)) as solver,
        ):
            for step, dt in enumerate(time.steps):
                length, operator = dt * time.implicitness[step], propagator.operator(step)
                rate = np.zeros(truth.local_size)
                for _ in range(_NEWTON_STEPS):
                    mean = states[-1] + length * rate
                    jacobian = self.linearised(mean)
                    defect = (
                        truth.mass.apply(rate) + operator.apply(mean) + jacobian.apply(mean) / 2
                    )
                    solver.factorise(
                        [1.0, length, length], [truth.mass, operator, jacobian], truth.fixed
                    )
                    change = solver.solve((source[step] - defect) * truth.free)
                    rate += change
                    if dt**2 * truth.inner(change, change) <= 1e-18 * truth.inner(mean, mean):
                        break
                else:
                    raise SolverError(
                        f"Newton's method did not converge at step {step} for {dict(mu)}"
                    )
                states.append(states[-1] + dt * rate)
        return np.array(states)


def solve(truth: Truth, mu: Point, initial: Field, *, quadratic: Trilinear | None = None) -> Array:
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
    with truth.at(mu) as affine:
        if quadratic is None:
            return stepping.solve(affine, mu, initial)
        return QuadraticTerm(affine, quadratic).solve(mu, initial)
