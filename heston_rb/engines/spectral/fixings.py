"""The problems that Asians and forward starts make. `fixing_solvers.py` has their marches."""

from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, Mask, groups
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.spectral.problem import OpenStrikes, Problem
from heston_rb.engines.spectral.sharing import market_keys
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.features import FIXINGS
from heston_rb.finance.leverage import highest_leverage
from heston_rb.finance.valuation import Valuation

# One column serves strikes down to this share of the spot. The past fixings can take a strike to 0
# and below, where the spot over the strike has no meaning.
_LEAST_SCALED = 0.02
# The grid's mesh is laid out as if its strikes ended here. Below, the value is linear in them.
_LEAST_ON_GRID = 0.01


def open_strikes(c: Contracts) -> tuple[Array, Array]:
    """Each row's strike on what is not yet fixed, and how many such options it holds."""
    strikes, shares = c.strike.copy(), np.ones(len(c))
    for rows, schedule in c.by_schedule(c.rows_with("average")):
        assert schedule.average
        share = schedule.average.open_share or 1.0
        strikes[rows] = (c.strike[rows] - schedule.average.fixed_part(c.spot[rows])) / share
        shares[rows] = np.where(c.call_or_put[rows], share, 1.0)
    return strikes, shares


def scale_with_strike(batch: Batch) -> Mask:
    """The Asians that need only one column."""
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    scales = c.rows_with("average") & ~c.pays_cash & (leverage is None or leverage == 0)
    return np.asarray(scales & (c.derived(open_strikes)[0] > _LEAST_SCALED * c.spot))


def _marched_types(batch: Batch) -> AnyArray:
    """Each row's type in its march. A call that needs only one column is marched as its put.

    Beyond the mesh, the call would need a difference of huge numbers at every fixing.
    """
    c = batch.contracts
    return np.where(scale_with_strike(batch) & c.call_or_put, OptionType.PUT, c.type)


def add_parity(batch: Batch, result: Valuation) -> None:
    """Adds to each call that was marched as a put what it has over that put, over its strike."""
    c = batch.contracts
    if not (calls := c.type != _marched_types(batch)).any():
        return
    contract, (strikes, shares) = UnitContract.of_row(batch, 0), c.derived(open_strikes)
    line = contract.timeline
    fixings = line.periods_of(contract.fixing_times)
    sizes = calls * shares * np.exp(-line.rates @ line.lengths) / c.strike
    growth = np.exp(line.growth[fixings])
    forward = sizes * c.spot * growth.mean()
    value = forward - sizes * strikes
    result.value += value
    if result.with_derivatives:
        mean_time = np.average(line.ends[fixings], weights=growth)
        result.by_x += forward
        result.d_rate += mean_time * forward - line.maturity * value
        result.d_maturity += (line.rates[0] - line.yields[0]) * forward - line.rates[0] * value


def fixing_groups(batch: Batch) -> list[Indices]:
    """The rows with fixings, in groups that differ only in spot and strike, and share a march."""
    c = batch.contracts
    if FIXINGS.isdisjoint(c.features):
        return []
    rows = np.flatnonzero(c.has_fixings)
    keys = [*market_keys(batch), _marched_types(batch), c.maturity, scale_with_strike(batch)]
    return [rows[alike] for alike in groups(*(key[rows] for key in keys))]


def fixing_problem(batch: Batch) -> Problem:
    """The problem of one of the `fixing_groups`, whose values are in units of the rows' scales."""
    c, heston = batch.contracts, batch.dynamics.at(0)
    strikes, sizes = c.derived(open_strikes)
    if scale_with_strike(batch)[0]:
        rows = OpenStrikes(sizes * np.where(c.call_or_put, strikes / c.scale, 1.0))
        contract = replace(UnitContract.of_row(batch, 0), type=OptionType(_marched_types(batch)[0]))
        return Problem(contract, heston, c.spot / strikes, c.maturity, open_strikes=rows)
    unit = float(c.spot[0])
    contract = UnitContract.of_row(batch.changed(strike=unit), 0)
    rows = OpenStrikes(sizes * unit / c.scale, strikes if contract.start_time else strikes / unit)
    spots = c.spot / unit
    return Problem(
        contract, heston, spots, c.maturity, least_strike=_LEAST_ON_GRID, open_strikes=rows
    )
