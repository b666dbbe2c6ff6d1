"""The spectral engine: sorts rows into problems, and solves those on threads."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from heston_rb.base.arrays import Array, Indices, groups, members
from heston_rb.base.threads import thread_map
from heston_rb.engines.deterministic import with_deterministic_limit
from heston_rb.engines.protocol import Request, wide_strike_range
from heston_rb.engines.spectral.problem import Problem
from heston_rb.engines.spectral.refinement import solve
from heston_rb.engines.styles import by_style
from heston_rb.engines.unit_contract import UnitContract, contract_keys, has_no_dates
from heston_rb.finance.contracts import Batch, Contracts, Exercise
from heston_rb.finance.parameters import total_variance
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.valuation import Valuation

# Americans without dates share a solve while their maturities are within this ratio.
_MATURITY_RATIO = 16.0
# Strikes share their solves while their cash dividends, over the strike, differ by less than this
# share of the log-spot's standard deviation.
_CASH_SPREAD = 0.3


class SpectralEngine:
    """Prices every valid contract."""

    name = "spectral"
    rows_at_once = 1000
    strike_range = staticmethod(wide_strike_range)

    def refusals(self, batch: Batch) -> Refusals:
        return Refusals(len(batch))

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        pricer = partial(with_deterministic_limit, solve=_solve_rows)
        return by_style(batch, request, pricer, pricer)


def _solve_rows(batch: Batch, request: Request) -> Valuation:
    work = list(_problems(batch))
    result = Valuation.zeros(len(batch), request.with_derivatives)
    solved = thread_map(lambda item: solve(item[1], request), work)
    for (rows, _), part in zip(work, solved, strict=True):
        result.put(rows, part)
    return result.times(batch.contracts.scale)


def _shared_rows(c: Contracts, parameter_index: Indices) -> list[Indices]:
    """The rows that differ only in their spot and strike, and if free in their maturity."""
    if len(c) == 1:
        return [np.zeros(1, dtype=np.intp)]
    any_maturity = has_no_dates(c) & (c.exercise == Exercise.AMERICAN)
    return groups(parameter_index, *contract_keys(c), np.where(any_maturity, 0.0, c.maturity))


def _problems(batch: Batch) -> Iterator[tuple[Indices, Problem]]:
    c = batch.contracts
    for shared in _shared_rows(c, batch.parameters.index):
        heston = batch.parameters.at(shared[0])
        for rows in _within(shared, np.log(c.maturity[shared]), math.log(_MATURITY_RATIO)):
            maturities = c.maturity[rows]
            longest = int(rows[maturities.argmax()])
            problem = Problem(
                UnitContract.of_row(c, longest), heston, c.spot[rows] / c.strike[rows], maturities
            )
            if c.scheduled and problem.contract.cash.any():
                yield from _by_strike(problem, rows, c.strike[longest] / c.strike[rows])
            else:
                yield rows, problem


def _within(rows: Indices, values: Array, width: float) -> list[Indices]:
    """Split `rows` into the fewest equal ranges of `values` that are no wider than `width`."""
    if len(rows) == 1 or (span := float(np.ptp(values))) <= width:
        return [rows]
    if width * len(rows) < span:
        return [rows[part] for part in groups(values)]
    count = math.ceil(span / width)
    labels = np.minimum((values - values.min()) / span * count, count - 1).astype(np.intp)
    return [rows[part] for part in members(labels)]


def _by_strike(
    problem: Problem, rows: Indices, factors: Array
) -> Iterator[tuple[Indices, Problem]]:
    """Split rows whose cash dividends are the contract's times `factors`."""
    contract = problem.contract
    deviation = math.sqrt(total_variance(problem.heston, problem.horizon))
    # A drop at maturity moves the payoff's kink, and with it the mesh.
    width = 0.0 if contract.cash[-1] else _CASH_SPREAD * deviation / contract.cash.sum()
    for part in _within(np.arange(len(rows)), factors, width):
        low, high = factors[part].min(), factors[part].max()
        centre = (low + high) / 2
        shifted = replace(contract, cash=contract.cash * centre)
        own_factors = factors[part] / centre if high - low > 1e-12 * high else None
        where = (problem.spots[part], problem.maturities[part])
        yield rows[part], Problem(shifted, problem.heston, *where, own_factors)
