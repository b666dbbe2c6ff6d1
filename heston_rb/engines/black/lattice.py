"""Calls and puts at a constant vol, with exercise and cash dividends, on a trinomial lattice.

The nodes are evenly spaced in ln(F / K), for the forward F without cash dividends. F is a
martingale, so rates and curves move the exercise value and never the weights. With a gap of
sqrt(3) times a step's deviation, a European is of fourth order in the gap. Exercise at the steps
alone errs by the length of a step, which two lattices extrapolate away.
"""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, distinct_columns
from heston_rb.engines import compiled
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.timeline import timeline_of

# The first lattice that counts has this many steps, which meet 1e-4 of the strike for most options
# of up to a year. Each level has `_FINER` times as many, and takes eight times as long.
_FIRST_STEPS, _MOST_STEPS, _FINER = 256, 16_384, 4
# The nodes reach this many deviations beyond the spots, and below them by the dividends, but to no
# less than this share. At a vol near 0 the cap on their number widens the gap.
_REACH, _DEEPEST_DROP, _MOST_NODES = 5.0, 0.02, 4000
# The error is within this share of the change from the coarser lattice.
_ERROR_SHARE = 0.5
# Exercise on a date leaves a kink between the nodes, whose error two lattices may share. It is up
# to this share of the deviation over the steps.
_KINK_ERROR = 0.02
# Two lattices may agree at one spot by accident, so they are also compared at these deviations
# from it.
_PROBES = np.array([-0.25, -0.1, 0.1, 0.25])


class LatticeSolves(NamedTuple):
    """The solves to make: each has a row of the contracts, a vol, and shifts of its two rates."""

    row: Indices
    vol: Array
    rate: Array
    dividend: Array


class Lattices:
    """Live calls and puts without barriers, to be priced at any spots and vols."""

    def __init__(self, contracts: Contracts, tolerance: float) -> None:
        c = self._contracts = contracts
        self._tolerance = tolerance
        keys = [c.schedule, c.maturity, c.rate, c.dividend, c.exercise, c.dates]
        _, line_of = distinct_columns(np.array(keys, dtype=float))
        lines = [timeline_of(c, row) for row in np.unique(line_of, return_index=True)[1].tolist()]
        tables = [np.array([t.lengths, t.rates, t.yields, t.cash, t.exercisable]).T for t in lines]
        self._periods = np.ascontiguousarray(np.concatenate(tables))
        starts = np.cumsum([0, *map(len, lines)])
        self._first, self._end = starts[line_of], starts[line_of + 1]

    def prices(self, rows: Indices, spots: Array, markets: LatticeSolves) -> tuple[Array, Array]:
        """The prices by (solve, spot) in currency, and an estimate for each solve.

        `spots[i]` are those of the contract `rows[i]`, and `markets.row` counts these i. All solves
        of one i end on one level, so that their errors cancel in a difference.
        """
        c, own = self._contracts, rows[markets.row]
        logs, least_vol = np.log(spots / c.strike[rows, None]), np.full(len(rows), np.inf)
        np.minimum.at(least_vol, markets.row, markets.vol)
        deviations = least_vol * np.sqrt(c.maturity[rows])
        logs = np.hstack([logs, logs[:, :1] + np.outer(deviations, _PROBES)])
        side = np.where(c.type[own] == OptionType.CALL, 1.0, -1.0)
        is_american = c.exercise[own] == Exercise.AMERICAN
        solves = np.column_stack([*markets[1:], c.strike[own], side, is_american])
        places = np.column_stack([self._first[own], self._end[own], markets.row])

        has_kinks = (c.bermudan | (c.early & c.pays_cash))[own]
        kinks = has_kinks * _KINK_ERROR * markets.vol * np.sqrt(c.maturity[own])

        prices, estimates = np.empty((len(own), logs.shape[1])), np.empty(len(own))
        waiting, steps = np.arange(len(own)), _FIRST_STEPS
        coarse = _walk_all(steps // _FINER, self._periods, solves, places, logs)
        while len(waiting) and steps <= _MOST_STEPS:
            fine = _walk_all(steps, self._periods, solves[waiting], places[waiting], logs)
            change = fine - coarse
            prices[waiting] = fine + change / (_FINER - 1)
            estimates[waiting] = _ERROR_SHARE * np.abs(change).max(axis=1) + kinks[waiting] / steps
            goes_on = np.isin(markets.row[waiting], markets.row[estimates > self._tolerance])
            waiting, coarse, steps = waiting[goes_on], fine[goes_on], _FINER * steps
        return c.strike[own, None] * prices[:, : spots.shape[1]], c.strike[own] * estimates


def _walk_all(steps: int, periods: Array, solves: Array, places: Indices, logs: Array) -> Array:
    """Each solve's prices at the `logs` of its spots over the strike, in units of the strike."""
    prices = np.empty((len(solves), logs.shape[1]))
    if compiled.kernels is not None:
        limits = _REACH, _DEEPEST_DROP, _MOST_NODES, steps
        compiled.kernels.walk_lattices(*limits, periods, solves, places, logs, prices)
        return prices
    for number, (first, end, row) in enumerate(places.tolist()):
        prices[number] = _walk(steps, periods[first:end], solves[number], logs[row])
    return prices


def _walk(steps: int, periods: Array, solve: Array, logs: Array) -> Array:
    vol, rate_shift, yield_shift, strike, side, is_american = solve.tolist()
    lengths, rates, yields, cash, exercisable = periods.T
    rates, cash = rates + rate_shift, cash / strike
    carries, maturity = rates - yields - yield_shift, lengths.sum()
    growth, deviation = np.cumsum(carries * lengths), vol * math.sqrt(maturity)
    margin = deviation * (_REACH + deviation / 2)
    dropped = max(1 - cash @ np.exp(-growth - logs.min()), _DEEPEST_DROP)
    low = growth[-1] + logs.min() - margin + math.log(dropped)
    high = growth[-1] + logs.max() + margin
    gap = max(deviation * math.sqrt(3 / steps), (high - low) / _MOST_NODES)
    if not (gap > 0 and abs(low) + abs(high) < 1e12 * gap):
        return np.full(len(logs), np.nan)
    nodes = np.arange(math.floor(low / gap) - 2, math.ceil(high / gap) + 3)
    forwards, rise, to_spot = np.exp(nodes * gap), math.expm1(gap), 1.0
    # A sum over the nodes misses this much of the integral across the kink.
    values = np.where(nodes == 0, gap / 12, np.maximum(side * (forwards - 1), 0.0))

    for period in reversed(range(len(periods))):
        if cash[period] > 0:
            after = np.maximum(forwards - cash[period] / to_spot, 0.0)
            slope = (values[1] - values[0]) / (forwards[1] - forwards[0])
            inside = _cubic(values, np.log(np.maximum(after, forwards[0])) / gap - nodes[0])
            values = inside + slope * np.minimum(after - forwards[0], 0.0)
        if exercisable[period]:
            values = np.maximum(values, side * (forwards * to_spot - 1))
        count = max(math.ceil(steps * lengths[period] / maturity - 1e-9), 1)
        length = lengths[period] / count
        # These weights give F its mean and its variance.
        up = math.expm1(vol**2 * length) * (1 + rise) / (rise**2 * (2 + rise))
        weights = [up, 1 - up * (2 + rise), up * (1 + rise)]
        for _ in range(count):
            to_spot *= math.exp(-carries[period] * length)
            values[1:-1] = np.convolve(values, weights, "valid")
            values *= math.exp(-rates[period] * length)
            if is_american:
                values = np.maximum(values, side * (forwards * to_spot - 1))
    return _cubic(values, (logs + growth[-1]) / gap - nodes[0])


def _cubic(values: Array, places: Array) -> Array:
    """The cubics through the four nodes around these places, which count nodes from the first."""
    first = (places.astype(np.intp) - 1).clip(0, len(values) - 4)
    slope, bend, twist = (np.diff(values, order)[first] for order in (1, 2, 3))
    t = places - first
    return np.asarray(values[first] + t * (slope + (t - 1) * (bend / 2 + (t - 2) * twist / 6)))
