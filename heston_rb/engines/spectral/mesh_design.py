"""Where the mesh lines in the log-spot x go: across the domain, graded towards the foci."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.spectral.bends import Bends, find_bends
from heston_rb.engines.spectral.domain import Domain, choose_domain
from heston_rb.engines.spectral.foci import Focus, find_foci
from heston_rb.engines.spectral.problem import Problem

# Each level has this many times the cells of the one before.
REFINEMENT = 1.5
# By degree: a cell's length on level 0, as a share of its distance from the nearest focus.
_SPACING = {2: 0.42, 4: 0.8}
# No cell is longer than the spacing times this, because polynomials in S must follow ln S.
_LONGEST_CELL = 2.5
# A kink must be this share of a standard deviation from a barrier or an end to get its own line.
_LEAST_GAP = 1e-6
# The cells' density is summed between these offsets from each focus, in its scales.
_PROBES = np.sinh(np.linspace(-14.0, 14.0, 85))
_IS_LEFT = _PROBES < 0


class MeshDesign:
    """The meshes of all levels for one problem."""

    def __init__(
        self, problem: Problem, tolerance: float, extra_foci: Sequence[Focus] = ()
    ) -> None:
        # A free boundary caps the regularity, so low order on a finer mesh is the better buy.
        self.degree = 2 if problem.has_free_boundary else 4
        self.domain = domain = choose_domain(problem, tolerance)
        foci = [*find_foci(problem), *extra_foci]
        self._x, self._cells = _cumulative_cells(
            foci, find_bends(problem), domain, _SPACING[self.degree]
        )

        gap, self._fixed = _LEAST_GAP * problem.deviation, [domain.low]
        for x in sorted(focus.low for focus in foci if focus.pinned):
            if self._fixed[-1] + gap < x < domain.high - gap:
                self._fixed.append(x)
        self._fixed.append(domain.high)
        self._marks: list[float] = np.interp(self._fixed, self._x, self._cells).tolist()

    def lines(self, level: int) -> Array:
        # Each stretch between fixed lines gets at least one cell more on each level.
        least = 1 + level + (len(self._fixed) == 2)
        places: list[float] = []
        starts = []
        for first, last in pairwise(self._marks):
            count = max(math.ceil((last - first) * REFINEMENT**level), least)
            starts.append(len(places))
            places += [first + (last - first) * cell / count for cell in range(count)]
        lines = np.interp([*places, self._marks[-1]], self._cells, self._x)
        lines[[*starts, -1]] = self._fixed
        return np.asarray(lines)


def _cumulative_cells(
    foci: list[Focus], bends: Bends | None, domain: Domain, spacing: float
) -> tuple[Array, Array]:
    """Points x, and how many cells of level 0 lie to the left of each."""
    low, high, scale, _ = np.array(foci).T[:, :, None]
    x = np.concatenate([np.where(_IS_LEFT, low, high) + scale * _PROBES, low], axis=None)
    if bends:
        x = np.append(x, bends.knots)
    x = np.append(x[(domain.low < x) & (x < domain.high)], [domain.low, domain.high])
    x.sort()
    middle = (x[1:] + x[:-1]) / 2
    distance = np.maximum(np.maximum(low - middle, middle - high), 0.0)
    length = spacing * np.minimum(np.hypot(scale, distance).min(axis=0), _LONGEST_CELL)
    if bends:
        length = np.minimum(length, spacing * bends.scale_at(middle))
    cells = np.zeros(len(x))
    np.add.accumulate((x[1:] - x[:-1]) / length, out=cells[1:])
    return x, cells
