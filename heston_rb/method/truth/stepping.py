"""Time stepping: the space-time operator B(mu), its inverse and its adjoint.

Row k of B u is M (u^k - u^(k-1)) / dt_k + A_k ubar^k, where M is the sum of the mass terms if there
are any. Row 0 is u^0 times the mass matrix of H.
"""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import SolverError
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.linear import LinearSolver, Matrix


class Propagator:
    """The space-time operator B for one vector of coefficients `thetas`.

    Consecutive equal steps share a factorisation. With `keep`, all are kept for repeated sweeps.
    """

    def __init__(self, truth: Truth, thetas: Array, *, keep: bool = False) -> None:
        truth.require_affine()
        self.truth, self._keep = truth, keep
        self._operators: dict[bytes, Matrix] = {}
        self._solvers: dict[tuple[bytes, str], LinearSolver] = {}
        self._mass = truth.mass.blank() if truth.problem.mass_terms else truth.mass
        self._terms = truth.terms[: len(truth.problem.terms)]
        self.move_to(thetas)

    def move_to(self, thetas: Array) -> None:
        """Become B for other coefficients. Without `keep`, the solver's ordering is reused."""
        truth, count = self.truth, len(self._terms)
        self._factors = truth.term_profiles * thetas[truth.problem.groups]
        if truth.problem.mass_terms:
            self._mass.assign(self._factors[0, count:], truth.terms[count:])

    def close(self) -> None:
        for owned in (self._operators, self._solvers):
            while owned:
                owned.popitem()[1].close()
        if self._mass is not self.truth.mass:
            self._mass.close()

    def operator(self, step: int) -> Matrix:
        """The spatial operator A_k of step k."""
        key = self._factors[step].tobytes()
        if key not in self._operators:
            reuse = self._operators and not self._keep
            matrix = self._operators.popitem()[1] if reuse else self.truth.mass.blank()
            factors = self._factors[step, : len(self._terms)]
            self._operators[key] = matrix.assign(factors, self._terms)
        return self._operators[key]

    def solver(self, step: int) -> LinearSolver:
        """The inverse of M + w_k dt_k A_k."""
        truth = self.truth
        length = truth.time.steps[step] * truth.time.implicitness[step]
        key = (self._factors[step].tobytes(), f"{length:.13e}")
        if key not in self._solvers:
            reuse = self._solvers and not self._keep
            solver = self._solvers.popitem()[1] if reuse else truth.solver("step_")
            matrices = [self._mass, self.operator(step)]
            self._solvers[key] = solver.factorise([1.0, length], matrices, truth.fixed)
        return self._solvers[key]

    def advance(
        self, step: int, state: Array, load: Array | float = 0.0, boundary_rate: Array | float = 0.0
    ) -> Array:
        """The state after one step. `boundary_rate` is du/dt on the boundary, and 0 elsewhere."""
        right = (load - self.operator(step).apply(state)) * self.truth.free + boundary_rate
        after: Array = state + self.truth.time.steps[step] * self.solver(step).solve(right)
        return after

    def states(self, initial: Array, loads: Array | None = None) -> Iterator[Array]:
        state = initial
        yield state
        for step in range(len(self.truth.time)):
            state = self.advance(step, state, 0.0 if loads is None else loads[step])
            yield state

    def apply(self, trajectory: Array) -> Array:
        """B u, for a trajectory u."""
        time = self.truth.time
        start = self.truth.mass.apply(trajectory[0])
        rows = np.vstack([start, self._mass.apply(time.slope(trajectory))])
        for step, mean in enumerate(time.mean(trajectory)):
            rows[step + 1] += self.operator(step).apply(mean)
        return np.asarray(rows * self.truth.free)

    def apply_transposed(self, tests: Array) -> Array:
        """B^T z, for test functions z with a row for each step."""
        time = self.truth.time
        masses = self._mass.apply_transposed(tests[1:])
        stiff = [self.operator(step).apply_transposed(z) for step, z in enumerate(tests[1:])]
        rows = time.slope_transposed(masses) + time.mean_transposed(np.array(stiff))
        rows[0] += self.truth.mass.apply(tests[0])
        return np.asarray(rows * self.truth.free)

    def solve(self, right: Array) -> Array:
        """B^-1 f, by a forward sweep."""
        return np.array(list(self.states(self.truth.mass_solve(right[0]), right[1:])))

    def solve_transposed(self, right: Array) -> Array:
        """B^-T f, by a backward sweep."""
        truth, time = self.truth, self.truth.time
        tests = np.empty_like(right)
        carried = np.zeros(truth.local_size)
        for step in reversed(range(len(time))):
            # With S = M + w dt A: S^T z_k = dt y_k, y_k = f_k + y_(k+1) - A^T z_(k+1).
            carried = (carried + right[step + 1]) * truth.free
            solved = self.solver(step).solve(carried, transposed=True)
            tests[step + 1] = time.steps[step] * solved * truth.free
            carried = carried - self.operator(step).apply_transposed(tests[step + 1])
        tests[0] = truth.mass_solve(carried + right[0])
        return tests


def loads(truth: Truth, mu: Point) -> Array:
    """The source on each step."""
    return (truth.source_profiles * truth.problem.source_thetas(mu)) @ truth.sources


class TruthSolver:
    """Solves an affine truth for one mu after another, with one symbolic factorisation."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._propagator: Propagator | None = None

    def trajectory(self, mu: Point, initial: Array) -> Array:
        """The truth trajectory from the nodal values `initial`, one row per time node."""
        truth, thetas = self._truth, self._truth.problem.thetas(mu)
        self._propagator = self._propagator or Propagator(truth, thetas)
        self._propagator.move_to(thetas)
        source = loads(truth, mu) if len(truth.sources) else None
        trajectory = np.array(list(self._propagator.states(initial, source)))
        if not np.isfinite(truth.total(trajectory[-1].sum())):
            raise SolverError(f"the truth solution is not finite at {dict(mu)}")
        return trajectory

    def close(self) -> None:
        if self._propagator:
            self._propagator.close()
        self._propagator = None


def solve(truth: Truth, mu: Point, initial: Array) -> Array:
    """One trajectory of an affine truth."""
    with closing(TruthSolver(truth)) as solver:
        return solver.trajectory(mu, initial)
