"""Which rows share their solves, and the problem that such a group makes."""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, distinct_columns, groups, members
from heston_rb.engines.equation.unit_contract import UnitContract, contract_keys, has_no_dates
from heston_rb.engines.spectral.problem import ContractChain, Problem
from heston_rb.finance.choices import Exercise
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.leverage import highest_leverage

# Americans without dates share a solve while their maturities are within this ratio. Beyond it, the
# fine mesh of the shortest and the wide one of the longest cost more together than apart.
_MATURITY_RATIO = 16.0
# A maturity with this many columns marches by itself. Longer ones would have to take its short
# steps on its fine mesh, which costs more than a march's own set-up.
_COLUMNS_ALONE = 10
# A march has at most so many columns, and so many maturities. More would gain nothing and take
# memory; each maturity adds steps for the longer ones.
_MOST_COLUMNS, _MOST_MATURITIES = 128, 8
# A transposed march costs as much as this many columns of a backward one.
_COLUMNS_PER_SURFACE = 4
# A timeline merges times within `SAME_TIME`, which would move the price of a shorter European.
SHORTEST_SHARED = 1e-3


class Group(NamedTuple):
    """Rows that share a backward march: as the columns of a chain, or as spots of one column."""

    rows: Indices
    is_chain: bool = False
    of_premiums: bool = False


def shared_groups(batch: Batch) -> list[Group]:
    """The marches for these rows. Strikes share one column where a price scales with its strike."""
    c = batch.contracts
    on_the_way = has_no_dates(batch) & (c.exercise == Exercise.AMERICAN)
    maturities = np.where(on_the_way, 0, c.maturity)
    keys = [batch.dynamics.index, *contract_keys(batch), maturities, c.strike * c.pays_cash]
    _, column = distinct_columns(np.array(keys, dtype=float))
    # A column with several strikes serves them all by scaling, and so is better left as it is.
    some_strike = np.zeros(len(c))
    some_strike[column] = c.strike
    is_scaled = np.bincount(column, c.strike != some_strike[column])[column] > 0
    chained = c.call_or_put & (c.maturity > SHORTEST_SHARED) & ~(on_the_way | is_scaled)

    alone = np.flatnonzero(~chained)
    found = [Group(near) for same in members(column[alone]) for near in _near(c, alone[same])]
    if len(rows := np.flatnonzero(chained)):
        keys = [*market_keys(batch), c.type, c.exercise, c.knock, c.lower, c.upper, c.rebate]
        # A Bermudan's dates, and a dividend on its last one, go with its maturity.
        keys += [c.dates, c.maturity * (c.exercise == Exercise.BERMUDAN)]
        for alike in groups(*(key[rows] for key in keys)):
            found += [
                Group(own, True) for near in _near(c, rows[alike]) for own in _chains(c, near)
            ]
    return found


def market_keys(batch: Batch) -> list[AnyArray]:
    """What rows must agree in to have one equation."""
    c = batch.contracts
    # Beside a curve, the column holds its zero rate to each maturity.
    rate = c.rate * c.of_schedule(lambda schedule: schedule.rate_curve is None)
    dividend = c.dividend * c.of_schedule(lambda schedule: schedule.dividend_curve is None)
    return [batch.dynamics.index, c.schedule, rate, dividend]


def _near(c: Contracts, rows: Indices) -> list[Indices]:
    """The rows in groups whose maturities are near enough to share a mesh."""
    return [rows[near] for near in _within(np.log(c.maturity[rows]), math.log(_MATURITY_RATIO))]


def _chains(c: Contracts, rows: Indices) -> list[Indices]:
    """Splits rows of one market into marches. Maturities with few strikes go together."""
    found: list[Indices] = []
    joined: list[Indices] = []
    count = 0
    for places in groups(c.maturity[rows]):
        own = rows[places]
        strikes, place = np.unique(c.strike[own], return_inverse=True)
        if len(strikes) >= _COLUMNS_ALONE:
            pieces = math.ceil(len(strikes) / _MOST_COLUMNS)
            found += [own[piece] for piece in members(place * pieces // len(strikes))]
            continue
        if len(joined) == _MOST_MATURITIES or count + len(strikes) > _MOST_COLUMNS:
            found.append(np.concatenate(joined))
            joined, count = [], 0
        joined.append(own)
        count += len(strikes)
    return [*found, np.concatenate(joined)] if joined else found


def surface_groups(batch: Batch, with_cash: bool) -> list[Indices]:
    """The Europeans under a leverage, or `with_cash` dividends, that share a transposed march.

    There are none if marching backwards takes no more solves, as for the spots of one contract.
    """
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    lacks_scaling = (c.pays_cash & with_cash) | (leverage is not None and leverage > 0)
    is_european = ~(c.early | c.barred | c.rows_with("note"))
    rows = np.flatnonzero(lacks_scaling & is_european & (c.maturity > SHORTEST_SHARED))
    if not len(rows):
        return []
    c, market = c.take(rows), [key[rows] for key in market_keys(batch)]
    forwards = groups(*market, c.spot)
    marches = len(groups(*market, c.type, c.maturity))
    columns = len(groups(*market, c.type, c.strike, c.maturity))
    if marches + (columns - marches) / _COLUMNS_PER_SURFACE <= len(forwards):
        return []
    return [rows[group] for group in forwards]


def halves(batch: Batch, rows: Indices) -> list[Indices]:
    """Places in `rows` that split them into two groups or more, each of close neighbours."""
    c = batch.contracts
    order = np.lexsort([c.spot[rows] / c.strike[rows], c.maturity[rows]])
    return np.array_split(order, min(len(rows), 2))


def problem_of(
    batch: Batch, rows: Indices, is_chain: bool = False, of_premiums: bool = False
) -> Problem:
    """The problem of a `Group`, in units of the strike of its longest row."""
    c = batch.contracts
    strikes, maturities = c.strike[rows], c.maturity[rows]
    longest = rows.item(maturities.argmax() if len(rows) > 1 else 0)
    heston = batch.dynamics.at(longest)
    if not (is_chain and len(rows) > 1 and (np.ptp(strikes) or np.ptp(maturities))):
        contract = UnitContract.of_row(batch, longest)
        return Problem(
            contract, heston, c.spot[rows] / strikes, maturities, of_premiums=of_premiums
        )
    unit = c.strike[longest]
    # Complex numbers sort by their real part first.
    columns, of_row = np.unique(-maturities + 1j * strikes, return_inverse=True)
    chain = ContractChain(columns.imag / unit, -columns.real, of_row)
    contract = UnitContract.of_row(batch, longest, tuple(sorted(set(chain.maturities.tolist()))))
    return Problem(
        contract, heston, c.spot[rows] / unit, maturities, chain, chain.strikes.min(), of_premiums
    )


def _within(values: Array, width: float) -> list[Indices]:
    """Split the places of `values` into the fewest equal ranges that are no wider than `width`."""
    if len(values) == 1 or (span := float(np.ptp(values))) <= width:
        return [np.arange(len(values))]
    if width * len(values) < span:
        return groups(values)
    count = math.ceil(span / width)
    return members(np.minimum((values - values.min()) / span * count, count - 1).astype(np.intp))
