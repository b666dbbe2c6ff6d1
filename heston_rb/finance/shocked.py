"""Contracts in a market that has moved."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, distinct_columns
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.parameters import HESTON_NAMES, Heston
from heston_rb.finance.scenarios import Shocks

# One solve holds every spot. Each value of these shocks changes the equation, and needs another.
EQUATION_SHOCKS = ("vol", "vol_factor", "rate", "dividend", *HESTON_NAMES)


class ShockedRows(NamedTuple):
    """Entry i is the row `rows[i]` at `spots[i]`, in the market that `markets[i]` numbers."""

    rows: Indices
    spots: Array
    markets: Indices

    def take(self, places: Indices | slice) -> "ShockedRows":
        return ShockedRows(self.rows[places], self.spots[places], self.markets[places])


def shocked(batch: Batch, cells: ShockedRows, shocks: Shocks) -> Batch:
    """The rows at their spots and in their markets. `shocks` has an entry for each market.

    Of those, only the shocks of the equation count here.
    """
    contracts = replace(batch.contracts.take(cells.rows), spot=cells.spots)
    if shocks.rate.any() or shocks.dividend.any():
        contracts = _with_shifted_rates(contracts, cells.markets, shocks)
    dynamics, count = batch.dynamics, len(shocks.vol)
    pairs, index = np.unique(
        dynamics.index[cells.rows] * count + cells.markets, return_inverse=True
    )
    sets, markets = np.divmod(pairs, count)
    table = shocked_parameters(Heston(*dynamics.table[sets].T), shocks.take(markets))
    laws = dynamics.laws
    if len(laws) > 1:
        laws = tuple(laws[number] for number in sets.tolist())
    return Batch(contracts, Dynamics(np.column_stack(table), index, laws))


def replaced_parameters(heston: Heston[Array], shocks: Shocks) -> Heston[Array]:
    new = (getattr(shocks, name) for name in HESTON_NAMES)
    return Heston(*(np.where(np.isnan(b), a, b) for a, b in zip(heston, new, strict=True)))


def shocked_parameters(heston: Heston[Array], shocks: Shocks) -> Heston[Array]:
    """The parameters after the shocks. A vol that would fall below 0 stops there."""
    heston = replaced_parameters(heston, shocks)
    stays = (shocks.vol == 0) & (shocks.vol_factor == 1)
    v0, theta = (
        np.where(stays, variance, np.maximum(shocks.shocked_vols(np.sqrt(variance)), 0.0) ** 2)
        for variance in (heston.v0, heston.theta)
    )
    return heston._replace(v0=v0, theta=theta)


def _with_shifted_rates(c: Contracts, markets: Indices, shocks: Shocks) -> Contracts:
    """The contracts with their rates, yields and curves shifted in parallel.

    The yield of a future is the interest rate, and moves with that alone.
    """
    rate, dividend = shocks.rate[markets], shocks.dividend[markets]
    dividend = np.where(c.rows_with("on_future"), rate, dividend)
    moved = replace(c, rate=c.rate + rate, dividend=c.dividend + dividend)
    if not c.curved.any():
        return moved
    shifts, shift_of = distinct_columns(np.array([shocks.rate, shocks.dividend]))
    count = shifts.shape[1]
    pairs, schedule = np.unique(c.schedule * count + shift_of[markets], return_inverse=True)
    schedules = []
    for number, shift in zip(*np.divmod(pairs, count), strict=True):
        own, (rate, dividend) = c.schedules[number], shifts[:, shift].tolist()
        dividend = rate if own.on_future else dividend
        rates = own.rate_curve and own.rate_curve.shifted(rate)
        yields = own.dividend_curve and own.dividend_curve.shifted(dividend)
        schedules.append(own.changed(rate_curve=rates, dividend_curve=yields))
    return replace(moved, schedule=schedule, schedules=tuple(schedules))
