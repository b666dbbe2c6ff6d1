"""One greedy of `reduce`: what it trains on, its final POD, and its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, SolverError, warn_user
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.offline.greedy import (
    Case,
    EstimatorSearch,
    OptimisingSearch,
    Search,
    Stability,
    StrongSearch,
    evolution_greedy,
    principal_directions,
    reduced_solutions,
)
from heston_rb.method.offline.watch import Watch
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.reduced.records import Convergence
from heston_rb.method.spaces.box import Box, Point, training_points, value_at
from heston_rb.method.truth.parallel import MeshGroups

# The coefficients' formulas are checked at up to this many training points.
_PROBES = 32
# Snapshots are compressed to this share of the tolerance.
_COMPRESSION = 1e-2
# The greedy goes on to this share of the tolerance, so that the POD has something to choose from.
# That makes the basis a tenth smaller. Going further gains nothing.
_AIM_BEFORE_POD = 0.5
# A projected snapshot must bring its case to this share of the aim. A looser test takes as many
# truth solves, and fills the space with functions that the POD throws out again.
_PROJECTED_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Training:
    """The options of `reduce` that its greedies share."""

    points: Sequence[Point] | Box
    stability: Stability | None
    max_size: int
    is_strong: bool
    ends_with_pod: bool
    shows_progress: bool

    def __post_init__(self) -> None:
        training_points(self.points)
        # A proved constant is positive wherever it has a value.
        for mu in self.probes[: 1 if isinstance(self.stability, StabilityConstant) else None]:
            if self.stability and not value_at(self.stability, mu, "the stability constant") > 0:
                raise InputError(f"the stability constant is not positive at {dict(mu)}")

    @cached_property
    def probes(self) -> list[Point]:
        """The training points at which coefficients are checked: some, from the first on."""
        points = self.points
        if isinstance(points, Box):
            drawn = points.sample(_PROBES - 1, seed=0, on_faces=0.2)
            return [points.point(point) for point in (points.centre, *drawn)]
        return list(points[:: (len(points) - 1) // _PROBES + 1])

    @property
    def measure(self) -> str:
        """The name of the error that the greedy drives down."""
        if self.is_strong:
            return "true error"
        return "residual / stability" if self.stability else "residual"

    def compression(self, tolerance: float) -> float:
        beta = self.stability(self.probes[0]) if self.stability else 1.0
        return _COMPRESSION * tolerance * min(beta, 1.0)

    def run(
        self, space: EvolutionSpace, initials: Array, tolerance: float, watch: Watch
    ) -> Convergence:
        """Extend `space`. `initials` are rows of coordinates among its modes."""
        search = self._search(space, initials)
        aim = _AIM_BEFORE_POD * tolerance if self.ends_with_pod else tolerance
        result = evolution_greedy(
            space,
            search,
            tolerance=aim,
            max_size=self.max_size,
            ranks=MeshGroups(space.truth.comm),
            monitor=watch,
            shortcut=partial(self._extend_without_truth, space, aim),
        )
        space.release_solver()
        sizes, errors = zip(*result.decay, strict=True)
        converged = result.converged or (errors[-1] < tolerance and not watch.hides(tolerance))
        if not converged:
            reason = "raise max_size, or narrow the parameters or the family"
            if result.at_round_off:
                level = f", about {watch.floor:.0e}" if watch.floor else ""
                reason = f"it has reached the round-off floor of this mesh{level}"
            warn_user(
                f"{watch.subject} stopped at size {sizes[-1]} short of its tolerance, "
                f"{tolerance:g}, with a {self.measure} of {errors[-1]:.2g}: {reason}"
            )
        elif self.ends_with_pod and space.size:
            self._cut(space, initials, search, tolerance)
        return Convergence(
            sizes=sizes,
            errors=np.array(errors),
            measure=self.measure,
            tolerance=float(tolerance),
            converged=bool(converged),
            chosen=tuple(case.mu for case in result.chosen),
        )

    def run_dual(self, space: EvolutionSpace, tolerance: float, subject: str) -> None:
        """The weak greedy for a dual problem, which starts from its one mode or its source."""
        watch = Watch(
            space,
            self.stability,
            subject=subject,
            shows_progress=self.shows_progress,
            has_floor=True,
            is_strong=False,
        )
        starts = np.ones((1, space.spatial.mode_count))
        replace(self, is_strong=False).run(space, starts, tolerance, watch)

    def _extend_without_truth(self, space: EvolutionSpace, aim: float, case: Case) -> bool:
        """Adds the case's projected snapshot if that serves it well, as it mostly does."""
        if self.is_strong or not self.ends_with_pod or len(space.spatial) == len(space.modes):
            return False
        ranks, size = MeshGroups(space.truth.comm), space.size
        with np.errstate(all="ignore"):
            evolution = space.projected_snapshot(case.mu, case.initial)
        if not ranks.agree(np.isfinite(evolution).all()) or not space.add(evolution):
            return False
        try:
            residual = reduced_solutions(space, [case]).ceiling[0]
        except SolverError:
            residual = np.inf
        beta = self.stability(case.mu) if self.stability else 1.0
        if ranks.agree(residual / beta < _PROJECTED_SHARE * aim):
            return True
        space.truncate(size)
        return False

    def _cut(
        self, space: EvolutionSpace, initials: Array, search: Search, tolerance: float
    ) -> None:
        """Turn the basis into the POD of the training solutions, and keep as little as suffices."""
        ranks, cases = MeshGroups(space.truth.comm), self._cases(initials)
        space.restrict(ranks.agree(principal_directions(space, cases)))
        too_small, sufficient = 0, space.size
        while sufficient - too_small > 1:
            size = (too_small + sufficient) // 2
            if ranks.agree(search.suffices(space.first(size), tolerance)):
                sufficient = size
            else:
                too_small = size
        space.truncate(sufficient)

    def _cases(self, initials: Array) -> list[Case]:
        points = training_points(self.points)
        return [Case(mu, start) for start in initials for mu in points]

    def _search(self, space: EvolutionSpace, initials: Array) -> Search:
        if isinstance(self.points, Box):
            return OptimisingSearch(self.points, initials, self.stability)
        cases = self._cases(initials)
        if self.is_strong:
            return StrongSearch(space, cases)
        return EstimatorSearch(space.truth.problem, cases, self.stability)
