"""Where the mesh lines in the log-spot x go: across the domain, graded towards the foci."""

import math
from collections.abc import Sequence
from copy import copy
from itertools import chain, pairwise

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines import compiled
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.engines.spectral.domain import Domain, choose_domain
from heston_rb.engines.spectral.foci import Focus, find_bends, find_foci
from heston_rb.engines.spectral.problem import Problem

# Level 0 is meant to meet the default tolerance in one round; scripts/bench/spectral.py shows how
# often it does. Finer wastes every solve, and coarser costs a second round.
#
# Each level has this many times the cells of the one before.
REFINEMENT = 1.5
# By degree: a cell's length on level 0, as a share of its distance from the nearest focus.
_SPACING = {2: 0.42, 4: 0.8}
# The cells of premiums are so many times as long. At 1.7, about half as many rows again miss the
# tolerance in the first round.
_PREMIUM_SPACING = 1.3
# No cell is longer than the spacing times this, because polynomials in S must follow ln S.
_LONGEST_CELL = 2.5
# A kink must be this share of a standard deviation from a barrier or an end to get its own line.
_LEAST_GAP = 1e-6
# The cells' density is summed between these offsets from each focus, in its scales.
_OFFSETS = np.sinh(np.linspace(-14.0, 14.0, 85))
# Meshes serve another problem whose deviation is within this share, and for which their ends cost
# up to this many times as much.
_LENT_RANGE, _LENT_CUT_OFF = 0.1, 3.0
_NO_KNOTS = np.zeros(0)


class MeshDesign:
    """The meshes of all levels for one problem."""

    def __init__(
        self,
        problem: Problem,
        tolerance: float = DEFAULT_TOLERANCE,
        extra_foci: Sequence[Focus] = (),
    ) -> None:
        self.degree, self._deviation = _degree(problem), problem.least_deviation
        self.domain = domain = choose_domain(problem, tolerance)
        foci = [*find_foci(problem), *extra_foci]
        table, bends = np.array([*chain(*foci)]).reshape(len(foci), -1), find_bends(problem)
        self._x = x = _sample_points(table, bends.knots if bends else _NO_KNOTS, domain)
        longest: Array | float = _LONGEST_CELL
        if bends:
            longest = np.minimum(bends.scale_at((x[1:] + x[:-1]) / 2), longest)
        spacing = _SPACING[self.degree] * (_PREMIUM_SPACING if problem.of_premiums else 1.0)
        self._cells = _count_cells(x, table, longest, spacing)
        self._foci = table

        self._fixed = np.array([domain.low, *_kinks(problem, foci, domain), domain.high])

    def for_strikes(self, spacing: float) -> "MeshDesign":
        """The meshes of a grid of strikes. A price does not follow the leverage's bends in them."""
        design = copy(self)
        design._cells = _count_cells(self._x, self._foci, _LONGEST_CELL, spacing)
        return design

    def suits(self, problem: Problem, tolerance: float) -> bool:
        """Whether the meshes reach far enough for another problem, and have lines at its kinks."""
        is_as_wide = abs(math.log(problem.least_deviation / self._deviation)) < _LENT_RANGE
        if not is_as_wide or self.degree != _degree(problem):
            return False
        own, needed = self.domain, choose_domain(problem, _LENT_CUT_OFF * tolerance)
        has_kinks = set(_kinks(problem, find_foci(problem), own)) <= set(self._fixed.tolist())
        return has_kinks and own.low <= needed.low and own.high >= needed.high

    def lines(self, level: int) -> Array:
        # Each stretch between fixed lines gets at least one cell more on each level.
        least = 1 + level + (len(self._fixed) == 2)
        return _place_lines(self._x, self._cells, self._fixed, REFINEMENT**level, least)


def _degree(problem: Problem) -> int:
    """The elements' degree. A free boundary caps the regularity, so low order suits it."""
    return 2 if problem.contract.has_free_boundary else 4


def _kinks(problem: Problem, foci: list[Focus], domain: Domain) -> list[float]:
    """The kinks that get a mesh line of their own, in order."""
    gap, lines = _LEAST_GAP * problem.deviation, [domain.low]
    for kink in sorted([focus.low for focus in foci if focus.pinned]):
        if lines[-1] + gap < kink < domain.high - gap:
            lines.append(kink)
    return lines[1:]


def _sample_points(foci: Array, knots: Array, domain: Domain) -> Array:
    """The points at which cells are counted: the ends, the `knots`, and around each focus."""
    if compiled.kernels is not None:
        x = np.empty(len(foci) * (len(_OFFSETS) + 1) + len(knots) + 2)
        return x[
            : compiled.kernels.sample_points(domain.low, domain.high, _OFFSETS, foci, knots, x)
        ]
    low, high, scale, _ = foci.T[:, :, None]
    around = np.where(_OFFSETS < 0, low, high) + scale * _OFFSETS
    x = np.concatenate([around, low, knots], axis=None)
    return np.sort(np.append(x[(domain.low < x) & (x < domain.high)], [domain.low, domain.high]))


def _count_cells(x: Array, foci: Array, longest: Array | float, spacing: float) -> Array:
    """How many cells of level 0 lie to the left of each x. `longest` caps the scale between two."""
    if compiled.kernels is not None:
        cells = np.empty(len(x))
        compiled.kernels.count_cells(spacing, x, foci, longest, cells)
        return cells
    low, high, scale, _ = foci.T[:, :, None]
    middle = (x[1:] + x[:-1]) / 2
    distance = np.maximum(np.maximum(low - middle, middle - high), 0.0)
    length = spacing * np.minimum(np.hypot(scale, distance).min(axis=0), longest)
    return np.append(0.0, (np.diff(x) / length).cumsum())


def _place_lines(x: Array, cells: Array, fixed: Array, factor: float, least: int) -> Array:
    """The `fixed` lines, and between each two `factor` times the cells, or `least` of them."""
    if compiled.kernels is not None:
        lines = np.empty(int(cells.item(-1) * factor) + (least + 1) * len(fixed))
        return lines[: compiled.kernels.place_lines(factor, least, x, cells, fixed, lines)]
    stretches = []
    for start, (first, last) in zip(fixed, pairwise(np.interp(fixed, x, cells)), strict=False):
        count = max(math.ceil((last - first) * factor), least)
        inner_cells = first + (last - first) * np.arange(1, count) / count
        stretches += [start, np.interp(inner_cells, cells, x)]
    return np.hstack([*stretches, fixed[-1]])
