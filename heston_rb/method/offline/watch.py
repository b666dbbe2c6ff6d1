"""What `reduce` looks out for: round-off, and a stability constant that is wrong."""

import math
import sys
import time
from collections.abc import Sequence

from heston_rb.base.arrays import Array
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.offline.greedy import Case, Monitor, Stability, system_inputs
from heston_rb.method.online.system import Solution
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.spacetime import trial_norm

# The allowance in a bound is about this many times the rounding that a residual shows.
_ALLOWANCE_OVER_NOISE = 8.0
# A constant can be exact, and the basis is orthonormal only up to rounding.
_SLACK = 1 + 1e-4
# A snapshot is futile if its own case keeps this share of its error. In exact arithmetic, and
# without compression, that case would keep none.
_FUTILE_SHARE = 0.5
# One or two in a row can be the compression's fault, which the space then tightens by itself.
_MOST_FUTILE = 3


class Watch(Monitor):
    """Shows progress, and stops at round-off.

    `floor` is the level of rounding that it saw last: the bound's allowance, or the error at which
    snapshots stopped helping.
    """

    def __init__(
        self,
        space: EvolutionSpace,
        stability: Stability | None,
        *,
        subject: str,
        shows_progress: bool,
        has_floor: bool,
        is_strong: bool,
    ) -> None:
        """`subject` is what messages call the greedy."""
        self._space, self._stability = space, stability
        self.subject, self._shows_progress = subject, shows_progress
        self._has_floor, self._is_strong = has_floor, is_strong
        self._started = time.monotonic()
        self.floor = 0.0
        self._last_snapshot: tuple[Case, Array] | None = None
        self._error_before_snapshot = 0.0
        self._futile_in_a_row = 0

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
        # The allowance belongs to the residual: a true error can fall far below it.
        self.floor = 0.0 if self._is_strong else self._allowance(worst)
        self._futile_in_a_row = self._futile_in_a_row + 1 if self._was_futile() else 0
        if self._futile_in_a_row >= _MOST_FUTILE and error >= tolerance:
            self.floor = max(self.floor, error)
            return True
        return self.hides(max(error, tolerance))

    def hides(self, error: float) -> bool:
        """Whether an error of this size is lost in the rounding that was seen last."""
        return error < self.floor / _ALLOWANCE_OVER_NOISE

    def _allowance(self, case: Case) -> float:
        """What the bound of this case adds for rounding."""
        found = self._solve(case)
        allowance = math.sqrt(max(float(found.ceiling[0] ** 2 - found.residual[0] ** 2), 0.0))
        return allowance / (self._stability(case.mu) if self._stability else 1.0)

    def _was_futile(self) -> bool:
        """Whether the last snapshot left the error of its own case about as it was."""
        if self._last_snapshot is None:
            return False
        snapshot, self._last_snapshot = self._last_snapshot, None
        return self._error(*snapshot) > _FUTILE_SHARE * self._error_before_snapshot

    def _error(self, case: Case, trajectory: Array) -> float:
        """The true error in X for a strong greedy, and the residual's dual norm for a weak one."""
        found = self._solve(case)
        if not self._is_strong:
            return float(found.residual[0])
        truth, reduced = self._space.truth, self._space.reconstruct(found.coefficients[0])
        return trial_norm(truth, trajectory[:, truth.natural] - reduced)

    def observe(self, case: Case, trajectory: Array) -> None:
        if self._has_floor:
            self._last_snapshot = (case, trajectory)
            self._error_before_snapshot = self._error(case, trajectory)


def disproof(space: EvolutionSpace, stability: Stability, points: Sequence[Point]) -> str:
    """Why a stated constant cannot be right, or "" if the reduced space shows no reason.

    The basis is orthonormal in X, so the least eigenvalue of the reduced matrix is at least beta^2.
    """
    system = space.system()
    for mu in points if space.size else ():
        most = math.sqrt(system.least_eigenvalue(space.truth.problem.thetas(mu)))
        if (stated := stability(mu)) > _SLACK * most:
            return (
                f"at {dict(mu)} it is {stated:.3g}, but the inf-sup constant is at most {most:.3g}"
            )
    return ""
