"""The paper's two-step method for any affine parabolic problem."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.blas import one_thread
from heston_rb.base.errors import InputError
from heston_rb.method.offline.evolution_space import EvolutionSpace, Extension
from heston_rb.method.offline.greedy import (
    Case,
    EstimatorSearch,
    Monitor,
    OptimisingSearch,
    Search,
    Stability,
    StrongSearch,
    evolution_greedy,
    system_inputs,
)
from heston_rb.method.offline.initial import InitialSpace
from heston_rb.method.offline.quadratic import QuadraticSpace
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.spaces.box import Box, Point
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.parallel import MeshGroups
from heston_rb.method.truth.quadratic import Trilinear


@dataclass(frozen=True)
class ReducedSolution:
    """`initial_residual` is R_0 and `evolution_residual` is R_1, with its round-off allowance."""

    mu: Point
    coefficients: Array
    initial_residual: float
    evolution_residual: float
    _space: EvolutionSpace

    @property
    def residual(self) -> float:
        """The dual norm of the whole residual: sqrt(R_0^2 + R_1^2)."""
        return math.hypot(self.initial_residual, self.evolution_residual)

    def error_bound(self, stability: StabilityConstant) -> float:
        """|truth - reduced|_X <= residual / beta(mu), for a linear problem and a rigorous beta."""
        if isinstance(self._space, QuadraticSpace):
            raise InputError("the residual of a nonlinear problem is an indicator, not a bound")
        if stability.kind != "rigorous":
            raise InputError("a sampled stability constant gives no bound: divide `residual` by it")
        return self.residual / stability(self.mu)

    def trajectory(self) -> Array:
        """Nodal values on the full mesh, one row per time node."""
        return self._space.reconstruct(self.coefficients)


class ReducedProblem:
    """Made by `reduce`. `decay` pairs each size with the greedy's worst training error, and
    `chosen` lists the parameters of the snapshots."""

    def __init__(
        self,
        space: EvolutionSpace,
        initial: InitialSpace,
        decay: list[tuple[int, float]],
        chosen: list[Point],
        converged: bool,
    ) -> None:
        self._space, self._initial, self._system = space, initial, space.system()
        self.size, self.decay, self.chosen, self.converged = space.size, decay, chosen, converged

    def solve(
        self, mu: Point, coefficients: ArrayLike = (), *, misfit: float = 0.0
    ) -> ReducedSolution:
        """For the initial value with these `coefficients` in the family.

        `misfit` is the H-distance of the true initial value from that combination, if any.
        """
        weights = np.asarray(coefficients, dtype=float)
        case = Case(mu, self._initial.project(weights))
        with one_thread():
            found = self._system.solve(*system_inputs(self._space.truth.problem, [case]))
        missed = self._initial.residual(weights) + misfit
        return ReducedSolution(
            mu, found.coefficients[0], missed, float(found.ceiling[0]), self._space
        )


class _RoundOffWatch(Monitor):
    """Stops a weak greedy whose residuals have sunk into rounding, above the tolerance."""

    # The allowance in a bound is about this many times the rounding that a residual shows.
    _ALLOWANCE_OVER_NOISE = 8.0

    def __init__(self, space: EvolutionSpace, stability: Stability | None) -> None:
        self._space, self._stability = space, stability
        self.floor = 0.0

    def at_round_off(self, worst: Case, error: float, tolerance: float) -> bool:
        found = self._space.system().solve(*system_inputs(self._space.truth.problem, [worst]))
        allowance = math.sqrt(max(float(found.ceiling[0] ** 2 - found.residual[0] ** 2), 0.0))
        self.floor = allowance / (self._stability(worst.mu) if self._stability else 1.0)
        return max(error, tolerance) < self.floor / self._ALLOWANCE_OVER_NOISE


def reduce(
    truth: Truth,
    initial: InitialSpace,
    training: Sequence[Point] | Box,
    *,
    tolerance: float,
    max_size: int = 200,
    training_initials: Array | None = None,
    stability: Stability | None = None,
    greedy: Literal["weak", "strong"] = "weak",
    extension: Extension = "constant",
    quadratic: Trilinear | None = None,
) -> ReducedProblem:
    """The paper's Algorithm 2: a reduced space for the evolution, chosen greedily.

    Args:
        truth: The assembled problem.
        initial: A result of `initial_pod` or `initial_greedy`.
        training: Parameters by name. A `Box` is searched by optimisation instead.
        tolerance: The greedy drives R_1 / stability(mu) below this, for the residual's dual norm
            R_1. It stops with a `UserWarning` if round-off hides the residual first.
        max_size: The most basis functions to keep.
        training_initials: Rows of coefficients in the family. The default is the modes themselves.
        stability: The inf-sup constant as a function of mu. Without it R_1 alone is driven down.
        greedy: "strong" drives down the true error, at a truth solve for each training case.
        extension: How an initial mode continues in time.
        quadratic: `quadratic(w, u, z)` adds a trilinear UFL form to the equation.

    Returns:
        The reduced problem. Its `solve(mu, coefficients)` costs the same on any mesh.

    Raises:
        InputError: If the training set is empty, or the options do not go together.
        SolverError: If a truth solve fails.

    Example:
        >>> small = method.reduce(truth, method.initial_pod(truth, family), [mu], tolerance=1e-4)
        >>> small.size, bool(small.solve(mu, [1.0]).residual < 1e-4)
        (1, True)
    """
    # A source has a response of its own, which no combination of the modes' cases contains.
    initials = np.eye(len(initial.modes) + bool(len(truth.sources)), len(initial.modes))
    if training_initials is not None:
        initials = initial.project(training_initials)
    if greedy not in ("weak", "strong") or (greedy == "strong" and isinstance(training, Box)):
        raise InputError('greedy must be "weak", or "strong" with a list of training parameters')
    with one_thread():
        first = training.point(training.centre) if isinstance(training, Box) else training[0]
        compression = 1e-3 * tolerance * min(stability(first) if stability else 1.0, 1.0)
        if quadratic is None:
            space = EvolutionSpace(truth, initial.modes, compression, extension)
        else:
            space = QuadraticSpace(truth, initial.modes, compression, extension, quadratic)
        search: Search
        if isinstance(training, Box):
            search = OptimisingSearch(training, initials, stability)
        else:
            cases = [Case(mu, start) for start in initials for mu in training]
            strong = greedy == "strong"
            search = (
                StrongSearch(space, cases)
                if strong
                else EstimatorSearch(truth.problem, cases, stability)
            )
        watch = _RoundOffWatch(space, stability) if greedy == "weak" and quadratic is None else None
        result = evolution_greedy(
            space,
            search,
            tolerance=tolerance,
            max_size=max_size,
            ranks=MeshGroups(truth.comm),
            monitor=watch,
        )
    if result.at_round_off:
        level = f", about {watch.floor:.0e}" if watch else ""
        warnings.warn(
            f"the greedy stopped at size {space.size} short of its tolerance, {tolerance:g}: it "
            f"has reached the round-off floor of this mesh{level}",
            stacklevel=2,
        )
    return ReducedProblem(
        space, initial, result.decay, [case.mu for case in result.chosen], result.converged
    )
