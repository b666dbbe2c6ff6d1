"""What `reduce` looks out for while its greedy runs."""

import math
import sys
import time

from heston_rb.base.arrays import Array
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.offline.greedy import Case, Monitor, Stability, system_inputs
from heston_rb.method.online.system import Solution
from heston_rb.method.truth.spacetime import trial_norm

# The allowance in a bound is about this many times the rounding that a residual shows.
_ALLOWANCE_OVER_NOISE = 8.0
# A bound can be attained, so rounding may put the error just above it.
_SLACK = 1 + 1e-6


class Watch(Monitor):
    """Shows progress, stops at round-off, and holds a stated constant against each snapshot.

    `floor` is the last allowance for rounding that it saw. `disproof` says why the stability
    constant cannot be right, if a snapshot showed that.
    """

    def __init__(
        self,
        space: EvolutionSpace,
        stability: Stability | None,
        *,
        subject: str,
        shows_progress: bool,
        has_floor: bool,
        doubts_stability: bool,
    ) -> None:
        """`subject` is what messages call the greedy."""
        self._space, self._stability = space, stability
        self.subject, self._shows_progress = subject, shows_progress
        self._has_floor, self._doubts_stability = has_floor, doubts_stability
        self._started = time.monotonic()
        self.floor, self.disproof = 0.0, ""

    def _solve(self, case: Case) -> Solution:
        return self._space.system().solve(*system_inputs(self._space.truth.problem, [case]))

    def satisfied(self, size: int, error: float) -> bool:
        if self._shows_progress and self._space.truth.comm.rank == 0:
            seconds = time.monotonic() - self._started
            line = f"{self.subject}: N = {size:3}, worst case {error:.1e}, {seconds:.1f} s"
            print(line, file=sys.stderr, flush=True)
        return False

    def at_round_off(self, worst: Case, error: float, tolerance: float) -> bool:
        if not self._has_floor:
            return False
        found = self._solve(worst)
        allowance = math.sqrt(max(float(found.ceiling[0] ** 2 - found.residual[0] ** 2), 0.0))
        self.floor = allowance / (self._stability(worst.mu) if self._stability else 1.0)
        return max(error, tolerance) < self.floor / _ALLOWANCE_OVER_NOISE

    def observe(self, case: Case, trajectory: Array) -> None:
        if self.disproof or not (self._doubts_stability and self._stability):
            return
        truth, found, beta = self._space.truth, self._solve(case), self._stability(case.mu)
        reduced = self._space.reconstruct(found.coefficients[0])
        error = trial_norm(truth, trajectory[:, truth.natural] - reduced)
        if beta * error > _SLACK * found.ceiling[0]:
            self.disproof = (
                f"at {dict(case.mu)} it is {beta:.3g}, but the inf-sup constant is at most "
                f"{found.ceiling[0] / error:.3g}"
            )
