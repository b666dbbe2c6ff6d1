"""The independent jobs that a config asks for."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from heston_rb.base.errors import SolverError
from heston_rb.building import estimates, regions
from heston_rb.building.config import Config
from heston_rb.building.context import Context, Job, Outcome
from heston_rb.building.patches import Target, build_patch
from heston_rb.building.premium import build_premium
from heston_rb.building.probe import Probe
from heston_rb.building.regions import Region
from heston_rb.engines import affine
from heston_rb.engines.fem.design import Resolution, design
from heston_rb.engines.fem.heston import Setup, heston_problem
from heston_rb.engines.fem.march import initial_value
from heston_rb.engines.rb.barrier_family import BarrierFamily, family_modes
from heston_rb.engines.rb.patch import Patch, Query
from heston_rb.engines.surface import read_nodal
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import PUT
from heston_rb.method.offline.stability import rigorous_stability, sampled_stability
from heston_rb.method.spaces.mesh_lines import TensorMesh
from heston_rb.method.truth import stepping
from heston_rb.method.truth.discretisation import Truth

_REFINED_SAMPLES = 5


def resolution(config: Config) -> Resolution:
    truth = config.truth
    return Resolution(degree=truth.degree, fineness=truth.fineness, steps=truth.steps)


def premium_resolution(config: Config) -> Resolution:
    """Coarse, because most of the discretisation error cancels in American less European."""
    truth = config.truth
    steps = max(truth.steps // 2, 2)
    return Resolution(degree=2, fineness=0.8 * truth.fineness, steps=steps, reach=0.7)


def plan(config: Config) -> list[Job]:
    """The jobs, longest first. Their names are the parts of the model file."""
    jobs = []

    def add(name: str, run: partial[Outcome], setup: Setup, work: float, vectors: float) -> None:
        cost = work * setup.mesh.size * len(setup.time)
        jobs.append(Job(name, run, cost, _bytes(setup.mesh, len(setup.time), vectors)))

    def add_stability(name: str, region: Region, setup: Setup) -> None:
        # Lanczos keeps whole trajectories; a sampled constant needs only a few.
        kept = 16 if config.stability.method == "sampled" else 44
        run = partial(_stability, config, region, setup)
        add(f"{name}/stability", run, setup, kept, kept * len(setup.time))

    size = config.reduction.max_size
    basis = 7 * min(200 + 6 * size, 1500)
    for index, region in enumerate(regions.european_regions(config)):
        setup = design(region.demand, resolution(config))
        run = partial(_european, config, Target(region, setup, PUT, 0.0))
        add(f"european/{index}", run, setup, size, basis)
        add_stability(f"european/{index}", region, setup)
    if config.barrier:
        region = regions.barrier_region(config)
        setup = design(region.demand, resolution(config))
        for index, (kind, strike) in enumerate(family_modes(np.exp(region.demand.kinks))):
            run = partial(_barrier_mode, config, Target(region, setup, kind, math.log(strike)))
            add(f"barrier/{index}", run, setup, size, basis)
        add("barrier/family", partial(_family, region, setup), setup, 0, len(setup.mesh.x))
        add_stability("barrier", region, setup)
    if config.american:
        count = config.american.snapshots
        for name in config.premium_types:
            region = regions.spot_region(config, 1 if name == "call" else -1)
            setup = design(region.demand, premium_resolution(config))
            run = partial(build_premium, region, premium_resolution(config), count)
            add(f"premium/{name}", run, setup, 3 * count, 12 * count)
    return sorted(jobs, key=lambda job: -job.cost)


def _bytes(mesh: TensorMesh, steps: int, vectors: float) -> float:
    """Ten matrices, a dozen LU factors with nested dissection's fill, trajectories and vectors."""
    row = (mesh.degree + 2) ** 2
    fill = row + 3 * math.log2(mesh.size)
    return 3e8 + mesh.size * (12 * (10 * row + 12 * fill) + 8 * (8 * steps + vectors))


def _european(config: Config, target: Target, context: Context) -> Outcome:
    patch, report = build_patch(target, config.reduction, context)
    return Outcome(estimates.with_fourier_errors(patch, target.region), report)


def _barrier_mode(config: Config, target: Target, context: Context) -> Outcome:
    """No closed form exists, so the estimate is calibrated against a finer discretisation."""
    patch: Patch
    patch, report = build_patch(target, config.reduction, context)
    region, coarse = target.region, resolution(config)
    finer = replace(coarse, fineness=1.3 * coarse.fineness, steps=2 * coarse.steps, reach=1.2)
    setup = design(region.demand, finer)
    probe, random = Probe(region, setup), np.random.default_rng(3)
    samples = []
    with Truth(heston_problem(setup, context.team.group)) as truth:
        payoff = initial_value(truth, setup, region.demand, target.kind, target.kink)
        for point in region.sample(_REFINED_SAMPLES, seed=2):
            whole = truth.gather(stepping.solve(truth, region.box.point(point), payoff))
            v, t, x = estimates.spread_points(region, point, random, (20, 10, 16))
            exact = read_nodal(probe.grid, probe.crop(whole[probe.t])[None], t, x, v).data[
                jet.VALUE
            ]
            variances, place = np.unique(v, return_inverse=True)
            query = Query(np.tile(point, (len(variances), 1)), variances, place, t, x)
            reduced, _ = patch.evaluate(query, np.ones(len(variances)), affine.SPOT_TERMS)
            samples.append([t, x, v, np.abs(reduced.data[jet.VALUE] - exact)])
    t, x, v, error = np.concatenate(samples, axis=1)
    margin = report["price_error"] / 4
    table = estimates.tabulate(patch.readout.grid, t, x, v, error, lambda e: 1.3 * e.max() + margin)
    return Outcome(replace(patch, errors=(table,)), report)


def _family(region: Region, setup: Setup, context: Context) -> Outcome:
    x, (lower, upper) = setup.mesh.x, region.demand.barriers
    inside = np.flatnonzero((x > lower) & (x < upper))
    with Truth(heston_problem(setup, context.team.group)) as truth:
        strips = 1.0 * (truth.natural // len(setup.mesh.v) == inside[:, None])
        mass = truth.inner(strips, truth.mass.apply(strips))
    return Outcome(BarrierFamily(np.exp(region.demand.kinks), np.exp(x[inside]), mass), {})


def _stability(config: Config, region: Region, setup: Setup, context: Context) -> Outcome:
    options, box, team = config.stability, region.box, context.team
    with Truth(heston_problem(setup, team.group)) as truth:
        found = None
        if options.method != "sampled":
            found = rigorous_stability(truth, box, budget=options.budget, team=team)
            shortfall = (
                f"no rigorous bound within stability.budget = {options.budget} eigenproblems"
            )
            if found is None and options.method == "rigorous":
                raise SolverError(f"{shortfall}: raise it, or narrow the box")
            if found is None:
                context.say(f"{shortfall}; using sampled constants, which prove nothing")
        if found is None:
            # Stability is poorest where the drift of the variance outweighs its diffusion.
            points = region.sample(max(64, options.samples), seed=4)
            kappa, theta, sigma = region.operators(points).T[:3]
            order = np.argsort(-kappa * theta / sigma**2)
            picks = order[np.linspace(0, len(order) - 1, options.samples).astype(int)]
            found = sampled_stability(truth, box, points[picks], team=team)
    return Outcome(found, {"stability": found.kind, "inf_sup": found.least})
