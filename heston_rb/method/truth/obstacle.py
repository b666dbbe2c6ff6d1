"""One time step of the complementarity problem, by a primal-dual active set method on KSP."""

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import SolverError
from heston_rb.method.truth.stepping import Propagator

# Violations below this are rounding.
_SLACK = 1e-10
# Nodes may leave the active set during this many iterations; after that it only grows.
_FREE_ITERATIONS = 50
_MOST_ITERATIONS = 100


class ObstacleStepper:
    """Solves lambda = M (u - u_old) / dt + A ubar >= 0, u >= g, lambda (u - g) = 0, node by node.

    The obstacle g is -inf at unconstrained nodes. `active` marks the nodes where u = g.
    """

    def __init__(self, propagator: Propagator, obstacle: Array) -> None:
        self._propagator = propagator
        truth = propagator.truth
        self._obstacle = np.where(truth.fixed, -np.inf, obstacle)
        self._solver = truth.solver("step_")
        self._lumped = truth.mass.diagonal()
        self._factorised = np.nan
        self.active: Mask = np.zeros(truth.local_size, dtype=bool)

    def close(self) -> None:
        self._solver.close()

    def advance(self, step: int, state: Array, boundary_rate: Array | float = 0.0) -> Array:
        truth, operator = self._propagator.truth, self._propagator.operator(step)
        dt = truth.time.steps[step]
        length = dt * truth.time.implicitness[step]
        force = -operator.apply(state) * truth.free + boundary_rate
        for iteration in range(_MOST_ITERATIONS):
            if iteration or length != self._factorised:
                fixed = truth.fixed | self.active
                self._solver.factorise([1.0, length], [truth.mass, operator], fixed)
                self._factorised = length
            rate = self._solver.solve(np.where(self.active, (self._obstacle - state) / dt, force))
            after: Array = state + dt * rate
            multiplier = truth.mass.apply(rate) + length * operator.apply(rate) - force
            # High-order matrices are no M-matrices, and a few nodes at the free boundary can
            # cycle. They end up active, which keeps u >= g.
            stay = (dt * multiplier > -_SLACK * self._lumped) | (iteration >= _FREE_ITERATIONS)
            active = np.where(self.active, stay, after < self._obstacle - _SLACK)
            if not truth.total(int((active != self.active).sum())):
                return after
            self.active = active
        raise SolverError("the active set of the obstacle problem did not settle")

    def advance_tangent(
        self, step: int, tangent: Array, load: Array, boundary_rate: Array | float = 0.0
    ) -> Array:
        """The last step's derivative by a parameter; it vanishes on the active set."""
        truth = self._propagator.truth
        dt = truth.time.steps[step]
        force = (load - self._propagator.operator(step).apply(tangent)) * truth.free + boundary_rate
        after: Array = tangent + dt * self._solver.solve(
            np.where(self.active, -tangent / dt, force)
        )
        return after
