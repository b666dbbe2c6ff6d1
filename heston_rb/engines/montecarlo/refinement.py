"""More paths and shorter steps, until each row meets its tolerance or the cap on work."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask
from heston_rb.engines.montecarlo.claims import Known
from heston_rb.engines.montecarlo.estimates import Estimates
from heston_rb.engines.montecarlo.sampler import FIRST_POINTS, Sampler
from heston_rb.engines.montecarlo.sharing import Group
from heston_rb.engines.montecarlo.step_sizes import coarsest_step
from heston_rb.engines.montecarlo.words import REPLICATES
from heston_rb.finance.contracts import Contracts

# Work counts fine steps of single paths, and for each path so many more.
_WORK_PER_PATH = 4
# Steps are halved for a bias above this share of the tolerance, or of the noise at the cap.
_BIAS_SHARE, _SHARE_AT_THE_CAP = 0.5, 0.8
# Shorter steps start afresh, unless more than this share of the cap would be lost.
_MOST_DISCARDED = 0.25


class Aim(NamedTuple):
    """The `tolerance`, as a share of each row's scale, and the cap on `work`."""

    tolerance: float
    work: float


class Effort(NamedTuple):
    """How a row was priced: the coarse steps in each period, and the points of each replicate."""

    counts: tuple[int, ...]
    points: int


class Found(NamedTuple):
    """For each row, in units of its scale. `slope` is that of its control."""

    value: Array
    estimate: Array
    slope: Array
    efforts: list[Effort]

    @classmethod
    def empty(cls, count: int) -> "Found":
        value, estimate, slope = np.full((3, count), np.nan)
        return cls(value, estimate, slope, [Effort((), 0)] * count)

    def put(self, rows: Indices, other: "Found") -> None:
        self.value[rows], self.estimate[rows], self.slope[rows] = other[:3]
        for row, effort in zip(rows.tolist(), other.efforts, strict=True):
            self.efforts[row] = effort


def work(counts: Indices | Sequence[int], points: int) -> int:
    return REPLICATES * points * (2 * int(sum(counts)) + _WORK_PER_PATH)


class Refinement:
    """Each row decides for itself when to stop, unless rows with one label go on `together`."""

    def __init__(self, c: Contracts, group: Group, aim: Aim, together: Indices) -> None:
        self._group, self._course, self._claims = group, group.course, group.claims(c)
        self._aim, self._together = aim, together
        self._known = np.concatenate([claim.known for claim in self._claims], axis=1)
        self.found = Found.empty(len(together))

    def run(self, waiting: Mask) -> None:
        step = coarsest_step(self._course, self._group.is_first_order)
        while waiting.any():
            waiting = self._on_steps(self._course.counts(step), waiting)
            step /= 2

    def repeat(self, effort: Effort, rows: Mask) -> None:
        sampler = Sampler(self._course, self._claims, np.array(effort.counts))
        self._enter(sampler.sums(0, effort.points, rows), rows, effort)

    def _enter(self, sums: Array, rows: Mask, effort: Effort) -> Estimates:
        known = Known(*self._known[:, rows])
        estimates = Estimates.of(sums, effort.points, known, self._group.is_first_order)
        efforts = [effort] * len(estimates.value)
        part = Found(estimates.value, estimates.total, estimates.slope, efforts)
        self.found.put(np.flatnonzero(rows), part)
        return estimates

    def _on_steps(self, counts: Indices, rows: Mask) -> Mask:
        """Doubles the points of these rows. Returns those that need shorter steps."""
        sampler, points = Sampler(self._course, self._claims, counts), FIRST_POINTS
        sums, active, needs_shorter = sampler.sums(0, points, rows), rows.copy(), rows & False
        can_shorten = work(2 * counts, 4 * FIRST_POINTS) <= self._aim.work
        while True:
            estimates = self._enter(sums, active, Effort(tuple(counts.tolist()), points))
            share_of_cap = work(counts, points) / self._aim.work
            aim = np.maximum(self._aim.tolerance, 2 * estimates.floor)
            noise_at_cap = estimates.noise * np.sqrt(share_of_cap)
            allowed = np.maximum(_BIAS_SHARE * aim, _SHARE_AT_THE_CAP * noise_at_cap)
            is_open = estimates.total > aim
            is_biased = self._any(is_open & (estimates.sure_bias > allowed), active)
            is_biased &= can_shorten and share_of_cap <= _MOST_DISCARDED
            goes_on = self._any(is_open, active) & ~is_biased & (2 * share_of_cap <= 1)
            needs_shorter[active] = is_biased
            if not goes_on.any():
                return needs_shorter
            active[active] = goes_on
            sums = sums[:, :, goes_on] + sampler.sums(points, 2 * points, active)
            points *= 2

    def _any(self, holds: Mask, rows: Mask) -> Mask:
        """For each of these rows, whether it holds for one that goes together with it."""
        labels = self._together[rows]
        return np.asarray(np.bincount(labels, holds)[labels] > 0)
