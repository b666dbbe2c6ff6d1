"""Before a certified build: whether its proof is within reach, and how long it will take."""

import math
import time
import timeit
from typing import NamedTuple

import numpy as np

from heston_rb.base.blas import one_thread
from heston_rb.building import proof, regions
from heston_rb.building.config import Config
from heston_rb.building.stored_truth import resolution
from heston_rb.engines.fem.design import design
from heston_rb.engines.fem.heston import heston_problem
from heston_rb.method.offline.stability import LEAST_CONTROL, control_points, least_control
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.parallel import MeshGroups, require_one_world, require_same_inputs

# Each cut halves one of this many parameters.
_PARAMETERS = 4
# Only the farthest control points are tried, so a suggested width keeps this margin.
_SAMPLES, _MARGIN = 2, 0.85
# A cell's own inf-sup constant, its failed parents and its share of the greedy, in eigenproblems.
_OVERHEAD = 8
# The dual norms take this many products of dense matrices for each step.
_PRODUCTS_PER_STEP = 3.5
_PROBE_SIZE = 1000


class Survey(NamedTuple):
    """`share` is how much of the box's width one cell could cover."""

    unknowns: int
    cells: int
    within_budget: bool
    share: float
    seconds: float

    def narrower(self, width: float) -> float:
        """A width that one cell covers, to two digits."""
        return float(f"{_MARGIN * min(self.share, 1.0) * width:.2g}")


def survey(config: Config) -> Survey:
    """Collective. Relative stability is concave and 1 at the centre, so it falls at most in
    proportion to the width."""
    require_one_world()
    require_same_inputs(config=config.model_dump())
    (region,) = regions.european_regions(config)
    setup, ranks = design(region.scope, resolution(config)), MeshGroups.of_world(1)
    with one_thread(), Truth(heston_problem(setup, ranks.group)) as truth:
        started = time.perf_counter()
        least = least_control(truth, region.box, _SAMPLES, ranks)
        each = (time.perf_counter() - started) / math.ceil(_SAMPLES / ranks.size)
        per_cell = control_points(truth.problem, region.box)[..., 0].size + 1
        dense = _product_seconds(truth.size) * _PRODUCTS_PER_STEP * len(setup.time)
    share = (1 - LEAST_CONTROL) / max(1 - least, 1e-9)
    cells = 2 ** max(math.ceil(-_PARAMETERS * math.log2(share)), 0)
    seconds = cells * (per_cell / ranks.size + _OVERHEAD) * each
    if setup.mesh.size <= proof.MOST_DENSE_UNKNOWNS:
        seconds += math.ceil(cells / ranks.size) * dense
    affordable = cells * per_cell <= config.stability.budget
    found: Survey = ranks.agree(Survey(setup.mesh.size, cells, affordable, share, seconds))
    ranks.free()
    return found


def _product_seconds(size: int) -> float:
    matrix = np.ones((_PROBE_SIZE, _PROBE_SIZE))
    fastest = min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=3))
    return fastest * (size / _PROBE_SIZE) ** 3
