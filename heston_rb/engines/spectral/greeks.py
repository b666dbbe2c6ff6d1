"""The derivatives of a problem's rows. The four main Greeks are refined in rounds of their own."""

import math
from functools import cache

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.threads import thread_map
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.engines.rules.greek_aims import greek_aims, greek_units
from heston_rb.engines.spectral.greek_estimate import weigh_greeks
from heston_rb.engines.spectral.problem import Levels
from heston_rb.engines.spectral.rounds import DIRECTIONS, are_worth_threads, next_levels
from heston_rb.engines.spectral.solver import BaseSolver
from heston_rb.finance.valuation import DELTA, GAMMA, VEGA, Valuation

# At the default tolerance a solve may take this share of the cap on work, or this multiple of the
# price's base solve. Next to a free boundary the aim is often out of reach, and more buys little.
_SHARE_OF_WORK, _SHARE_IF_FREE, _OVER_THE_PRICE = 0.15, 0.05, 8
# Finer levels cannot help a Greek whose changes are below this share of its aim.
_NOT_THE_SOLVES = 0.25
# Solves that miss their aim do not converge at their usual rate, and earn up to this much less
# trust. The weights for early exercise allow for that already.
_UNCONVERGED = 3.0
# A march can be unstable. A row keeps the round before, or has no Greeks, if its estimate grows by
# the first factor, or is that of a bump of the second times its spot or strike.
_DIVERGED, _BLOWN_UP = 5.0, 10.0
# What the ends of the domain and rounding do to the Greeks, as bumps. The price's allowance for the
# ends is a bound, of which this share is left far from them.
_FAR_FROM_THE_ENDS, _ROUND_OFF = 0.1, 1e-10
# The mesh smooths the kinks that a leverage's knots leave in gamma, by about this share of it.
_AT_THE_KNOTS = 0.003


def add_greeks(result: Valuation, solver: BaseSolver, base: Levels, tolerance: float) -> None:
    """Writes all derivatives, and the estimates. The prices came from a round at `base`."""
    problem, finer = solver.problem, base.finer(*DIRECTIONS)
    units = greek_units(problem.mean_variance, problem.horizon)
    (slope, convexity, by_v0, by_maturity), estimates = _refined(solver, base, units, tolerance)
    result.derivatives = solver.derivatives(finer if solver.affordable(finer) else base)
    if not (np.abs(result.d_x - slope) <= np.abs(slope) + units[DELTA]).all():
        result.derivatives = solver.derivatives(base)
    result.d_x, result.d_xx = slope, slope + convexity
    result.set_by(("v0", "maturity"), (by_v0, by_maturity))
    if problem.contract.leverage:
        estimates[GAMMA] += _AT_THE_KNOTS * np.abs(convexity)
    # A row that is surely exercised has the payoff's own Greeks, and no estimate so far.
    of_the_ends = _of_the_ends(solver) * estimates.any(axis=0)
    result.greek_estimates = estimates + (of_the_ends + _ROUND_OFF) * units


def _refined(
    solver: BaseSolver, base: Levels, units: Array, tolerance: float
) -> tuple[Array, Array]:
    """The Greeks of `GreekReadings` and their estimates, of which the third is vega's."""
    problem, read = solver.problem, cache(solver.greeks)
    is_free = problem.contract.has_free_boundary
    usual_work = (_SHARE_IF_FREE if is_free else _SHARE_OF_WORK) * DEFAULT_TOLERANCE / tolerance
    most_work = min(max(usual_work, _OVER_THE_PRICE * solver.work(base)), 1.0)
    least_aims = greek_aims(0 * units, units, tolerance)
    to_vega = np.ones((len(units), 1))
    to_vega[VEGA] = 2 * math.sqrt(problem.heston.v0)
    greeks, estimates = np.full((2, len(units), len(problem.spots)), np.inf)
    while True:
        levels = [base, *map(base.finer, DIRECTIONS)]
        if are_worth_threads(solver, base):
            thread_map(read, levels[::-1])
        found = weigh_greeks(problem, list(map(read, levels)))
        aims = greek_aims(to_vega * found.sizes, units, tolerance)
        latest, parts = to_vega * found.estimates, to_vega * found.parts / aims
        is_open = (latest > aims) & (parts.sum(axis=0) > _NOT_THE_SOLVES)
        is_sound = (latest < _BLOWN_UP * units * np.maximum(problem.spots, 1.0)).all(axis=0)
        if not is_free:
            latest *= np.clip(latest / aims, 1.0, _UNCONVERGED)
            is_sound &= (latest < _DIVERGED * (estimates + least_aims)).all(axis=0)
        greeks, estimates = np.where(is_sound, [found.greeks, latest], [greeks, estimates])
        worst_parts = parts[:, is_open & is_sound].max(axis=1, initial=0.0)
        if (
            not worst_parts.any()
            or (finer := next_levels(solver, base, worst_parts, most_work)) == base
        ):
            return np.where(np.isfinite(estimates), greeks, np.nan), estimates
        base = finer


def _of_the_ends(solver: BaseSolver) -> Array:
    """The height of the bump that the ends of the domain may leave at each row."""
    domain, x = solver.design.domain, np.log(solver.problem.spots)
    low = -math.inf if domain.low_is_wall else domain.low
    high = math.inf if domain.high_is_wall else domain.high
    deviations = np.minimum(x - low, high - x) / min(solver.problem.deviation, 1.0)
    return np.asarray(domain.cut_off * (_FAR_FROM_THE_ENDS + np.exp(-deviations)))
