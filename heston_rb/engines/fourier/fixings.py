"""Geometric Asians and forward starts, from the puts of equation/fixed_logs.py."""

from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, groups
from heston_rb.engines.equation.fixed_logs import FixedLogs, forward_start, geometric_mean
from heston_rb.engines.protocol import Request
from heston_rb.engines.rules.differences import Bumps
from heston_rb.engines.rules.parity import MULTIPLES
from heston_rb.finance.contracts import Batch
from heston_rb.finance.timeline import timeline_of
from heston_rb.finance.valuation import Valuation

# An integral that is this close to a coarser one is left with round-off.
_TOLERANCE = 1e-9
_BUMPS = Bumps(1e-3)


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
        _BUMPS.fill(result, batch, lambda moved: _prices(moved)[0])
        has_settled = result.estimate <= 10 * _TOLERANCE * np.maximum(
            batch.contracts.scale, result.value
        )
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
