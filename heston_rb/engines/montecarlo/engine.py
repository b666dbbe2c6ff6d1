"""The Monte Carlo engine, for whatever has no early exercise; and paths for `simulate`."""

import math
from functools import partial

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.ranks import shared_map
from heston_rb.base.threads import thread_map
from heston_rb.engines import compiled
from heston_rb.engines.montecarlo.brownian import Bridge
from heston_rb.engines.montecarlo.greeks import add_greeks
from heston_rb.engines.montecarlo.random_bits import random_bits
from heston_rb.engines.montecarlo.refinement import Aim, RefinedPrices, Refinement
from heston_rb.engines.montecarlo.reused_effort import refine_as_today
from heston_rb.engines.montecarlo.sharing import PathGroup, shared_groups
from heston_rb.engines.montecarlo.steps import PathModel, Steps, step_for_paths
from heston_rb.engines.montecarlo.walk import walk
from heston_rb.engines.protocol import Engine, Policy, Request
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.features import EARLY_EXERCISE, KNOWN
from heston_rb.finance.leverage import LeveragedLaw
from heston_rb.finance.parameters import HestonLaw
from heston_rb.finance.valuation import Valuation

# The cap on a price's work with its last steps. It takes some seconds, and twice as much would
# lower the noise by only 30%.
MOST_WORK = 2**29
# A block has about so many steps of single paths, and a multiple of so many paths.
_SIMULATED_STEPS, _VECTOR = 2**17, 16


class MonteCarloEngine(Engine):
    name = "montecarlo"
    laws = (HestonLaw, LeveragedLaw)
    features = KNOWN - EARLY_EXERCISE
    policy = Policy(discretises=True, final_estimate=math.inf)

    def leaves(self, batch: Batch, request: Request) -> Mask:
        """Without fixings, the other engines are the faster."""
        return ~batch.contracts.has_fixings

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        groups, c = shared_groups(batch), batch.contracts
        found = RefinedPrices.empty(len(batch))
        aim = Aim(request.tolerance, request.share_of_work * MOST_WORK)
        if request.baseline:
            parts = refine_as_today(request.baseline, c, groups, aim)
        else:
            parts = shared_map(partial(_refine, c, aim), groups)
        for group, part in zip(groups, parts, strict=True):
            found.put(group.rows, part)

        result = Valuation.unproved(len(batch), request.with_derivatives, batch.dynamics.names)
        result.value = np.maximum(found.value, 0.0) * c.scale
        result.estimate = found.estimate * c.scale
        if request.with_derivatives:
            add_greeks(result, batch, found, aim)
        return result


def _refine(c: Contracts, aim: Aim, group: PathGroup) -> RefinedPrices:
    count = len(group.rows)
    refinement = Refinement(c, group, aim, np.arange(count))
    refinement.run(np.ones(count, dtype=bool))
    return refinement.found


def simulate_paths(model: PathModel, times: Array, count: int, seed: int) -> tuple[Array, Array]:
    """The spots and the variances, by time and then by path. Each time must be 0 or end a period.

    The blocks do not depend on `count`, so more paths only add to fewer.
    """
    steps = Steps(model, model.counts(step_for_paths(model)))
    bridge = Bridge.over(steps.times)
    wanted = np.where(times > 0, steps.ends[model.timeline.periods_of(times)], 0)
    forwards = model.spot * np.exp(steps.growth[wanted])
    block = _VECTOR * max(_SIMULATED_STEPS // (_VECTOR * len(steps)), 4)
    spots, variances = np.empty((len(times), count)), np.empty((len(times), count))

    def fill(first: int) -> None:
        bits = random_bits([seed, first], len(steps), block)
        found = walk(steps, bridge.motion(bits[:0], bits))
        if compiled.kernels is not None:
            block_of = first, wanted, forwards, found.logs, found.variances
            compiled.kernels.record_paths(*block_of, spots, variances)
            return
        own, kept = slice(first, first + block), slice(count - first)
        spots[:, own] = forwards[:, None] * np.exp(found.logs[wanted, kept])
        variances[:, own] = found.variances[wanted, kept]

    thread_map(fill, range(0, count, block))
    variances[times == 0] = model.heston.v0
    return spots, variances
