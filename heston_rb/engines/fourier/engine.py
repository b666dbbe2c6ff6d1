"""The Fourier engine: Europeans, geometric Asians and forward starts, to round-off."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, groups, in_pieces
from heston_rb.base.ranks import shared_map
from heston_rb.engines.equation.fixed_logs import FixedLogs, forward_start, geometric_mean
from heston_rb.engines.fourier.contour import FULL_ACCURACY, integrate
from heston_rb.engines.protocol import BEYOND_FEM, Cost, Engine, Policy, Request
from heston_rb.engines.rules.differences import Bumps
from heston_rb.engines.rules.greek_aims import units_of
from heston_rb.engines.rules.parity import MULTIPLES, Forwards, european_valuation
from heston_rb.finance.contracts import Batch
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.features import EUROPEAN, FIXINGS
from heston_rb.finance.parameters import HESTON_NAMES, LEAST_KAPPA, HestonLaw
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.timeline import timeline_of
from heston_rb.finance.valuation import Valuation

# About a millisecond of work, which is worth handing to another thread.
_ROWS_PER_THREAD = 1000
_KAPPA = HESTON_NAMES.index("kappa")
# An integral that is this close to a coarser one is left with round-off.
_TOLERANCE = 1e-9
_BUMPS, _ROUND_OFF = Bumps(1e-3), 1e-15


class FourierEngine(Engine):
    name = "fourier"
    laws = (HestonLaw,)
    features = EUROPEAN | FIXINGS
    # Under `auto` it is there for the wings, which need far more digits than a usual tolerance.
    policy = Policy(
        aim=1e-10,
        final_estimate=BEYOND_FEM,
        is_exact=True,
        cost=Cost(per_set=0, per_expiry=4.2, per_row=1.3),
        cost_with_derivatives=Cost(per_set=0, per_expiry=7, per_row=2.3),
    )
    rows_at_once = 50_000

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        c = batch.contracts
        if c.all_plain:
            return european_valuation(batch, request, unit_put)
        result = request.zeros(batch)
        result.put(c.path_dependent, fixings_valuation(batch.take(c.path_dependent), request))
        if (plain := ~c.path_dependent).any():
            result.put(plain, european_valuation(batch.take(plain), request, unit_put))
        return result

    def refusals(self, batch: Batch) -> Refusals:
        c, refusals = batch.contracts, super().refusals(batch)
        if "average" in c.features:
            is_arithmetic = c.of_schedule(lambda s: bool(s.average and not s.average.is_geometric))
            refusals.add(is_arithmetic > 0, f"average must not be arithmetic for {self.title}")
        return refusals


def unit_put(dynamics: Dynamics, forwards: Forwards, request: Request) -> Valuation:
    """The undiscounted put, or digital put, of strike 1."""
    if len(forwards.x) <= _ROWS_PER_THREAD:
        return _on_the_better_contour(dynamics, forwards, request)

    def piece(rows: Indices) -> Valuation:
        return _on_the_better_contour(dynamics.take(rows), forwards.take(rows), request)

    pieces = in_pieces(np.lexsort([forwards.maturity, dynamics.index]), _ROWS_PER_THREAD)
    result = Valuation.zeros(len(forwards.x), request.with_derivatives, HESTON_NAMES)
    for rows, part in zip(pieces, shared_map(piece, pieces), strict=True):
        result.put(rows, part)
    return result


def with_normal_term(
    batch: Batch, request: Request, variance: Callable[[Array], Array]
) -> Valuation:
    """Europeans whose log-spot has an independent normal term, of this `variance` by maturity."""

    def put(dynamics: Dynamics, forwards: Forwards, request: Request) -> Valuation:
        tolerance, added = max(request.tolerance, FULL_ACCURACY), variance(forwards.maturity)
        return integrate(dynamics, forwards, request.derivatives, tolerance, False, added)[0]

    return european_valuation(batch, request, put)


def _on_the_better_contour(dynamics: Dynamics, forwards: Forwards, request: Request) -> Valuation:
    """The unit put. Rows that do not settle try the contour on the other side."""
    tolerance = max(request.tolerance * request.stated, FULL_ACCURACY)
    result, is_doubtful = integrate(dynamics, forwards, request.derivatives, tolerance)
    if is_doubtful and len(rows := _unsettled(result, tolerance)):
        unsettled = (dynamics.take(rows), forwards.take(rows))
        other, _ = integrate(*unsettled, request.derivatives, tolerance, other_side=True)
        better = other.estimate <= np.fmax(result.estimate[rows], tolerance)
        result.put(rows[better], other.take(better))
    if min(dynamics.table[:, _KAPPA].tolist(), default=1.0) < LEAST_KAPPA:
        # The floor on kappa adds a trace of variance, which shows where there is no other.
        p, maturity = dynamics.by_row, forwards.maturity
        added = (p.kappa < LEAST_KAPPA) * LEAST_KAPPA * p.theta * maturity**2 / 2
        result.estimate += np.sqrt(p.v0 * maturity + added) - np.sqrt(p.v0 * maturity)
    return result


def _unsettled(values: Valuation, tolerance: float) -> Indices:
    settled = values.estimate <= tolerance
    return np.flatnonzero(
        ~(settled & ~np.isnan(values.d_x) if values.with_derivatives else settled)
    )


class _UnitOptions(NamedTuple):
    """Each row is `unit` times an undiscounted option of strike 1 on e^(x + Y), under a `tilt`."""

    logs: FixedLogs
    tilt: Array
    x: Array
    unit: Array


def fixings_valuation(batch: Batch, request: Request) -> Valuation:
    result = Valuation.unproved(len(batch), request.with_derivatives, batch.dynamics.names)
    result.value, result.estimate = _prices(batch)
    if request.with_derivatives:
        found = _BUMPS.differences(batch, lambda moved: _prices(moved)[0])
        result.derivatives = found.derivatives
        # The integral's error is smooth in the inputs, and its rounding is not.
        smooth = result.estimate * units_of(batch)
        rounding = _ROUND_OFF * (batch.contracts.scale + result.value) * found.gains
        result.greek_estimates = np.abs(found.bump_errors) + smooth + rounding
        size = np.maximum(batch.contracts.scale, result.value)
        has_settled = result.estimate <= 10 * _TOLERANCE * size
        result.derivatives[:, ~has_settled] = np.nan
    return result


def _prices(batch: Batch) -> Array:
    """Two rows: the prices in currency, and their errors."""
    c, found = batch.contracts, np.empty((2, len(batch)))
    for rows in groups(batch.dynamics.index, c.schedule, c.maturity, c.rate, c.dividend, c.digital):
        logs, tilt, x, unit = _as_unit_options(batch, rows)
        put, errors = logs.puts(x, tilt, bool(c.digital[rows[0]]), _TOLERANCE)
        (mean,) = logs.means((tilt + logs.weights)[None])
        of_put, cash, of_forward, _ = MULTIPLES[c.type[rows]].T
        forward = np.exp(x) * mean
        least = np.where(c.call_or_put[rows], np.maximum(1 - forward, 0.0), 0.0)
        value = np.maximum(of_put * put.clip(least, 1.0) + cash + of_forward * forward, 0.0)
        found[:, rows] = unit * value, unit * (errors * np.abs(of_put) + 1e-15 * (1 + value))
    return found


def _as_unit_options(batch: Batch, rows: Indices) -> _UnitOptions:
    c, first = batch.contracts, int(rows[0])
    schedule, heston, line = c.schedule_of(first), batch.dynamics.at(first), timeline_of(c, first)
    spot, strike, growth = c.spot[rows], c.strike[rows], line.growth
    discount = np.exp(-c.rate[first] * c.maturity[first])
    if average := schedule.average:
        share = average.open_share
        log_forward = np.log(spot) + growth[line.periods_of(average.times)].mean()
        x = np.log(average.fixed_part(spot) / strike) + share * log_forward
        logs = geometric_mean(heston, np.array(average.times), share)
        return _UnitOptions(logs, np.zeros(len(logs.ends)), x, discount * c.scale[rows])

    assert schedule.start_time
    start = line.periods_of((schedule.start_time,))[0]
    in_spots = not c.digital[first]
    logs, tilt = forward_start(heston, schedule.start_time, line.maturity, in_spots)
    unit = strike * spot * np.exp(growth[start]) if in_spots else np.ones(len(rows))
    return _UnitOptions(logs, tilt, growth[-1] - growth[start] - np.log(strike), discount * unit)
