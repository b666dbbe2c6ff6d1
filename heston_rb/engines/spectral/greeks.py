"""The derivatives of a problem's rows. The four main Greeks are refined in rounds of their own."""

import math
from functools import cache

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.threads import thread_map
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.engines.rules.greek_aims import greek_aims, greek_units
from heston_rb.engines.spectral.greek_estimate import WeighedGreeks, weigh_greeks
from heston_rb.engines.spectral.problem import Levels
from heston_rb.engines.spectral.rounds import DIRECTIONS, next_levels
from heston_rb.engines.spectral.solver import BaseSolver
from heston_rb.engines.spectral.windows import T
from heston_rb.finance.valuation import VEGA, Valuation

# At the default tolerance a solve may take this share of the cap on work, or this multiple of the
# price's base solve. Next to exercise the aim is often out of reach, and more would buy little.
_SHARE_OF_WORK, _OVER_THE_PRICE = T.get("cap", 0.05), T.get("over", 8)
# Finer levels cannot help a Greek whose changes are below this share of its aim.
_NOT_THE_SOLVES = 0.25
# What the ends of the domain and rounding do to the Greeks, as bumps. The price's allowance for the
# ends is a bound, which their true effect is far below.
_FAR_FROM_THE_ENDS, _ROUND_OFF = T.get("cut", 0.1), 1e-10
# Solves that miss their aim do not converge at their usual rate. They earn less trust, by up to this.
_UNCONVERGED = 3.0
LOG = []


def add_greeks(result: Valuation, solver: BaseSolver, base: Levels, tolerance: float) -> None:
    """Writes all derivatives, and the estimates. The prices came from a round at `base`."""
    problem, finer = solver.problem, base.finer(*DIRECTIONS)
    units = greek_units(problem.mean_variance, problem.horizon)
    greeks, estimates = _refined(solver, base, units, tolerance)
    result.derivatives = solver.derivatives(finer if solver.affordable(finer) else base)
    slope, convexity, by_v0, by_maturity = greeks
    result.d_x, result.d_xx = slope, slope + convexity
    result.set_by(("v0", "maturity"), (by_v0, by_maturity))
    result.greek_estimates = estimates + (_of_the_ends(solver) + _ROUND_OFF) * units
    LOG[-1] += (((_of_the_ends(solver) + _ROUND_OFF) * units)[:, 0], result.greek_estimates[:, 0].copy())


def _of_the_ends(solver: BaseSolver) -> Array:
    """The height of the bump that the ends of the domain may leave at each row."""
    domain, x = solver.design.domain, np.log(solver.problem.spots)
    to_low = math.inf if domain.low_is_wall else x - domain.low
    to_high = math.inf if domain.high_is_wall else domain.high - x
    deviations = np.minimum(to_low, to_high) / min(solver.problem.deviation, 1.0) + 0 * x
    return np.asarray(domain.cut_off * (_FAR_FROM_THE_ENDS + np.exp(-deviations)))


def _refined(solver: BaseSolver, base: Levels, units: Array, tolerance: float) -> tuple[Array, Array]:
    """The Greeks of `GreekReadings` and their estimates, of which the third is vega's."""
    problem, read, start = solver.problem, cache(solver.greeks), base
    most_work = max(_SHARE_OF_WORK * DEFAULT_TOLERANCE / tolerance, _OVER_THE_PRICE * solver.work(base))
    to_vega = np.ones((len(units), 1))
    to_vega[VEGA] = 2 * math.sqrt(problem.heston.v0)
    last: WeighedGreeks | None = None
    while True:
        found = weigh_greeks(problem, [read(levels) for levels in (base, *map(base.finer, DIRECTIONS))])
        aims = greek_aims(to_vega * found.sizes, units, tolerance)
        parts = to_vega * found.parts / aims
        is_open = (to_vega * found.estimates > aims) & (parts.sum(axis=0) > _NOT_THE_SOLVES)
        levels = next_levels(solver, base, parts[:, is_open].max(axis=1), min(most_work, 1.0)) if is_open.any() else base
        if levels == base:
            break
        base, last = levels, found
    estimates = to_vega * found.estimates
    LOG.append((start, base, (to_vega * found.parts)[..., 0], estimates[:, 0].copy(), aims[:, 0], problem.contract.has_free_boundary, problem.contract.exercise_side, problem.chain is not None))
    if not problem.contract.has_free_boundary:
        estimates *= np.clip(estimates / aims, 1.0, _UNCONVERGED)
    return found.greeks, estimates
