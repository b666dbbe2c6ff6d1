"""The spots that an option fixes along each path."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.engines.montecarlo.normal import Singles
from heston_rb.engines.montecarlo.steps import Course
from heston_rb.engines.montecarlo.walk import Walk


@dataclass(frozen=True)
class Fixings:
    """The spots at the ends of these `periods` of a course. One alone is its own mean."""

    course: Course
    periods: Indices

    @cached_property
    def _forwards(self) -> Array:
        return np.exp(self.course.growth[self.periods]) / len(self.periods)

    @cached_property
    def _after_drops(self) -> Singles:
        """For each cash dividend, the forwards of the fixings that it lowers."""
        paying = np.flatnonzero(self.course.timeline.cash > 0)
        later = np.append(self._forwards[::-1].cumsum()[::-1], 0.0)
        return later[self.periods.searchsorted(paying), None].astype(np.float32)

    def arithmetic_mean(self, walk: Walk, logs: Singles) -> tuple[Singles, Singles]:
        """From their `logs`, in units of today's spot; and a control whose mean is 0.

        That is the mean with the dividends reinvested, less its forward. It is exact at any step
        size, and also where a dividend takes a spot to 0.
        """
        arithmetic: Singles = np.exp(logs).sum(axis=0) / len(logs)
        control = np.subtract(arithmetic, self._forwards.sum(), dtype=np.float32)
        if len(walk.before_drops):
            paid = np.exp(walk.before_drops) - np.exp(walk.logs[walk.steps.dropping])
            control += (self._after_drops * paid).sum(axis=0)
        return arithmetic, control
