"""Algorithm 2, the evolution greedy: one loop, and three ways to find the worst case."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import optimize

from heston_rb.base.arrays import Array
from heston_rb.base.errors import SolverError
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.online.minimise import minimise
from heston_rb.method.online.points import Points
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.online.system import SINGULAR, ReducedSystem, Solution
from heston_rb.method.spaces.box import Box, Point
from heston_rb.method.truth import spacetime
from heston_rb.method.truth.parallel import MeshGroups
from heston_rb.method.truth.problem import ParabolicProblem

Stability = Callable[[Point], float]
# Fewer would spend the time on calls, and more on cases that are far from the worst.
_CASES_AT_ONCE = 32


@dataclass(frozen=True)
class Case:
    """Parameters, and the initial value's coordinates among the initial modes."""

    mu: Point
    initial: Array


def system_inputs(problem: ParabolicProblem, cases: Sequence[Case]) -> tuple[Array, Array]:
    """The arguments of `ReducedSystem.solve`."""
    # The cases of several initial values share their parameters.
    distinct = {id(case.mu): case.mu for case in cases}
    thetas = {key: problem.thetas(mu) for key, mu in distinct.items()}
    sources = {key: problem.source_thetas(mu) for key, mu in distinct.items()}
    data = np.hstack([[sources[id(c.mu)] for c in cases], [case.initial for case in cases]])
    return np.array([thetas[id(case.mu)] for case in cases]), data


def _stability_at(stability: Stability | None, cases: Sequence[Case], thetas: Array) -> Array:
    if isinstance(stability, StabilityConstant):
        return stability.at_points(Points.of([c.mu for c in cases], stability.box.names), thetas)
    return np.array([stability(case.mu) if stability else 1.0 for case in cases])


class Search(Protocol):
    def worst(self, space: EvolutionSpace, count: int) -> list[tuple[float, Case]]:
        """Up to `count` cases with the largest errors, largest first."""

    def suffices(self, space: EvolutionSpace, tolerance: float) -> bool:
        """Whether all errors are below the tolerance in a smaller space, once `worst` is done."""
        return self.worst(space, 1)[0][0] < tolerance


class EstimatorSearch(Search):
    """Maximises R_1 / beta(mu) over a training set, or R_1 alone if `stability` is None.

    A minimal residual cannot grow with the space, so an old value is an upper bound and only the
    leading cases need a fresh one.
    """

    def __init__(
        self, problem: ParabolicProblem, cases: Sequence[Case], stability: Stability | None
    ) -> None:
        self._cases = cases
        self._thetas, self._data = system_inputs(problem, cases)
        self._betas = _stability_at(stability, cases, self._thetas)
        self._values = np.full(len(cases), np.inf)

    def worst(self, space: EvolutionSpace, count: int) -> list[tuple[float, Case]]:
        system = space.system()
        fresh = np.zeros(len(self._cases), dtype=bool)
        while True:
            order = np.argsort(-self._values, kind="stable")
            if fresh[order[:count]].all():
                return [(float(self._values[i]), self._cases[i]) for i in order[:count]]
            stale = order[~fresh[order]][:_CASES_AT_ONCE]
            residual = system.solve(self._thetas[stale], self._data[stale]).residual
            self._values[stale] = np.nan_to_num(residual / self._betas[stale], nan=np.inf)
            fresh[stale] = True

    def suffices(self, space: EvolutionSpace, tolerance: float) -> bool:
        system, order = space.system(), np.argsort(-self._values, kind="stable")
        # The cases that were worst last time mostly settle it.
        for rows in (order[:_CASES_AT_ONCE], order[_CASES_AT_ONCE:]):
            residuals = minimise(system, self._thetas[rows], self._data[rows]).residual
            self._values[rows] = residuals / self._betas[rows]
            if not (self._values[rows] < tolerance).all():
                return False
        return True


class StrongSearch(Search):
    """Maximises the true error in X. It solves and keeps the truth for every training case."""

    def __init__(self, space: EvolutionSpace, cases: Sequence[Case]) -> None:
        self._cases = cases
        self._inputs = system_inputs(space.truth.problem, cases)
        self._truths = [space.snapshot(case.mu, case.initial) for case in cases]

    def worst(self, space: EvolutionSpace, count: int) -> list[tuple[float, Case]]:
        reduced = space.system().solve(*self._inputs).coefficients
        errors = [
            spacetime.trial_norm(space.truth, truth - space.reconstruct(coefficients))
            for truth, coefficients in zip(self._truths, reduced, strict=True)
        ]
        return [(errors[i], self._cases[i]) for i in np.argsort(errors)[::-1][:count]]


class OptimisingSearch(Search):
    """Maximises the estimator over a whole box, by L-BFGS-B from the best of random starts."""

    def __init__(
        self, box: Box, initials: Array, stability: Stability | None, *, starts: int = 64
    ) -> None:
        self._box, self._initials = box, initials
        self._stability, self._starts = stability, starts

    def worst(self, space: EvolutionSpace, count: int) -> list[tuple[float, Case]]:
        problem, system, box = space.truth.problem, space.system(), self._box
        points = box.sample(self._starts, space.size, on_faces=0.2)
        cases = [Case(box.point(p), initial) for p in points for initial in self._initials]
        starts = EstimatorSearch(problem, cases, self._stability).worst(space, count + 3)
        found = [max(start, self._climb(problem, system, start[1]), key=_error) for start in starts]
        return sorted(found, key=_error, reverse=True)[:count]

    def _climb(
        self, problem: ParabolicProblem, system: ReducedSystem, start: Case
    ) -> tuple[float, Case]:
        box = self._box

        def at(unit: Array) -> Case:
            return Case(box.point(box.lower + unit * (box.upper - box.lower)), start.initial)

        def descent(unit: Array) -> float:
            case = at(unit)
            residual = system.solve(*system_inputs(problem, [case])).residual[0]
            beta = self._stability(case.mu) if self._stability else 1.0
            return -math.log(max(residual, 1e-300) / beta)

        unit = box.to_unit(np.array([start.mu[name] for name in box.names]))
        options = {"eps": 1e-4, "maxiter": 20}
        best = optimize.minimize(descent, unit, bounds=[(0, 1)] * len(unit), options=options)
        return math.exp(-best.fun), at(best.x)


def _error(found: tuple[float, Case]) -> float:
    return found[0]


@dataclass(frozen=True)
class GreedyResult:
    """How a greedy went. `decay` pairs each size of the space with its worst training error.

    `at_round_off` says that it stopped because rounding, and not the space, had become the limit.
    """

    decay: list[tuple[int, float]]
    chosen: list[Case]
    converged: bool
    at_round_off: bool = False


class Monitor:
    """Watches a greedy, and may stop it by a criterion of its own."""

    def observe(self, case: Case, trajectory: Array) -> None:
        """See a truth solution, whole and in natural order, before the space has learnt it."""

    def satisfied(self, size: int, error: float) -> bool:
        return False

    def at_round_off(self, worst: Case, error: float, tolerance: float) -> bool:
        return False


def evolution_greedy(
    space: EvolutionSpace,
    search: Search,
    *,
    tolerance: float,
    max_size: int,
    ranks: MeshGroups | None = None,
    monitor: Monitor | None = None,
    shortcut: Callable[[Case], bool] = lambda _: False,
) -> GreedyResult:
    """Extend `space` by the worst cases, one for each group of the ranks at a time.

    `shortcut(case)` may extend the space without a truth solve, and says whether it did.
    """
    truth = space.truth
    ranks, monitor = ranks or MeshGroups(truth.comm), monitor or Monitor()
    decay: list[tuple[int, float]] = []
    chosen: list[Case] = []
    while True:
        size, found = ranks.agree((space.size, _worst_unless_singular(space, search, ranks.size)))
        if not found:
            if not decay:
                raise SolverError(SINGULAR)
            # The last snapshots differ from the space by rounding alone.
            del chosen[len(chosen) - (size - decay[-1][0]) :]
            space.truncate(decay[-1][0])
            return GreedyResult(decay, chosen, converged=False, at_round_off=True)
        error = found[0][0]
        if not math.isfinite(error):
            raise SolverError(f"the greedy's error is not finite at {dict(found[0][1].mu)}")
        decay.append((size, error))
        converged = ranks.agree(monitor.satisfied(size, error)) or error < tolerance
        if ranks.agree(monitor.at_round_off(found[0][1], error, tolerance)):
            return GreedyResult(decay, chosen, converged=False, at_round_off=True)
        if converged or size >= max_size:
            return GreedyResult(decay, chosen, converged)
        if shortcut(found[0][1]):
            chosen.append(found[0][1])
            continue
        cases = [case for value, case in found if value >= tolerance][: max_size - size]
        snapshots = ranks.map(lambda c: truth.gather(space.snapshot(c.mu, c.initial)), cases)
        for case, whole in zip(cases, snapshots, strict=True):
            monitor.observe(case, whole)
        grown = [space.extend(whole[:, truth.natural]) for whole in snapshots]
        if not ranks.agree(any(grown)):
            return GreedyResult(decay, chosen, converged=False, at_round_off=True)
        chosen += cases


def _worst_unless_singular(
    space: EvolutionSpace, search: Search, count: int
) -> list[tuple[float, Case]]:
    try:
        return search.worst(space, count)
    except SolverError as error:
        if str(error) != SINGULAR:
            raise
        return []


def reduced_solutions(space: EvolutionSpace, cases: Sequence[Case]) -> Solution:
    return minimise(space.system(), *system_inputs(space.truth.problem, cases))


def principal_directions(space: EvolutionSpace, cases: Sequence[Case]) -> Array:
    """The POD in X of the reduced solutions of `cases`, as rows for `EvolutionSpace.restrict`.

    Cut to the same size, it is more accurate than the greedy's own basis.
    """
    coefficients = reduced_solutions(space, cases).coefficients
    # With fewer cases than functions, the full factor still spans the whole space.
    return np.linalg.svd(coefficients[:, -space.size :], full_matrices=len(cases) < space.size)[2]
