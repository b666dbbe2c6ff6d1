"""The job that proves a region: its stability constant, and the dual norms of its prices."""

from contextlib import closing
from itertools import islice

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import SolverError
from heston_rb.base.text import counted
from heston_rb.building.config import StabilityOptions
from heston_rb.building.context import Context, Outcome
from heston_rb.building.probe import Probe
from heston_rb.building.regions import Region
from heston_rb.engines.equation import affine
from heston_rb.engines.fem.heston import Setup, heston_problem
from heston_rb.engines.rb.duals import DualTable
from heston_rb.method.offline.output import SAFETY, anchor_of, nodal_dual_grams
from heston_rb.method.offline.stability import proved_stability, sampled_stability
from heston_rb.method.online.stability import Cell, StabilityConstant
from heston_rb.method.spaces.interpolation import SPACE_POINTS
from heston_rb.method.truth.discretisation import Truth

# The dual norms need dense matrices over the unknowns: up to 3 GB and 15 s for each time step.
MOST_DENSE_UNKNOWNS = 7000
DENSE_MATRICES = 8


class NoProofError(SolverError):
    """The box needs more eigenproblems than its budget."""


def prove(options: StabilityOptions, region: Region, setup: Setup, context: Context) -> Outcome:
    with Truth(heston_problem(setup, context.ranks.group)) as truth:
        found = _rigorous(options, truth, region, context) or _sampled(
            options, truth, region, context
        )
        outcome = Outcome(found, {"stability": found.kind, "inf_sup": found.least}, {})
        if found.cells and truth.size > MOST_DENSE_UNKNOWNS:
            context.say(
                f"over {MOST_DENSE_UNKNOWNS} unknowns: coarse price bounds, and none for delta"
            )
        elif found.cells:
            context.say(f"proved on {counted(len(found.cells), 'cell')}; tabulating the dual norms")
            probe = Probe(region, setup)
            bands = context.ranks.map(
                lambda cell: dual_bands(truth, setup, probe, cell), found.cells
            )
            outcome.companions["duals"] = DualTable(np.array(bands))
    return outcome


def _rigorous(
    options: StabilityOptions, truth: Truth, region: Region, context: Context
) -> StabilityConstant | None:
    if options.method == "sampled":
        return None
    found = proved_stability(truth, region.box, options.budget, context.ranks)
    if found is None:
        shortfall = f"no rigorous bound within stability.budget = {options.budget} eigenproblems"
        if options.method == "rigorous":
            raise NoProofError(f"{shortfall}: raise it, or narrow the box")
        context.say(f"{shortfall}; using sampled constants, which prove nothing")
    return found


def _sampled(
    options: StabilityOptions, truth: Truth, region: Region, context: Context
) -> StabilityConstant:
    """Stability is poorest where the drift of the variance outweighs its diffusion."""
    points = region.sample(max(64, options.samples), seed=4)
    mu = affine.named(region.operators(points))
    order = np.argsort(-mu.kappa * mu.theta / mu.sigma**2)
    picks = order[np.linspace(0, len(order) - 1, options.samples).astype(int)]
    return sampled_stability(truth, region.box, points[picks], team=context.ranks)


def dual_bands(truth: Truth, setup: Setup, probe: Probe, cell: Cell) -> Array:
    """One cell of a `DualTable`. Partners beyond the last node of the mesh are never read."""
    nodes = np.arange(setup.mesh.size).reshape(len(setup.mesh.x), -1)
    along_x = np.arange(len(nodes))[probe.x]
    partners = np.minimum(along_x[:, None] + np.arange(SPACE_POINTS), len(nodes) - 1)
    rows, columns = (
        nodes[along_x, probe.v].T[:, :, None],
        nodes[partners, probe.v].transpose(2, 0, 1),
    )
    with closing(anchor_of(truth, cell)) as anchor:
        grams = islice(nodal_dual_grams(anchor, probe.t.stop - 1), probe.t.start, None)
        return np.array([(SAFETY * cell.anchor) ** 2 * gram[rows, columns] for gram in grams])
