"""Splits rows into marches, runs those on threads, and solves again the rows that miss."""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, groups
from heston_rb.base.ranks import shared_map
from heston_rb.engines.protocol import Request
from heston_rb.engines.spectral.fixings import add_parity, fixing_groups, fixing_problem
from heston_rb.engines.spectral.premiums import CallLimits, premium_groups
from heston_rb.engines.spectral.refinement import FEW_MATURITIES, solve, solve_surface
from heston_rb.engines.spectral.rounds import Round
from heston_rb.engines.spectral.sharing import (
    Group,
    halves,
    problem_of,
    shared_groups,
    surface_groups,
)
from heston_rb.engines.spectral.surface import Surface
from heston_rb.finance.contracts import Batch
from heston_rb.finance.features import FIXINGS
from heston_rb.finance.valuation import Valuation

# A tolerance is out of reach if the easiest row that misses it also does so alone: by this factor,
# or at all if more rows than this would have to be solved again. Giving up later costs a solve at
# the cap for each row.
_HOPELESS, _FEW_ROWS = 10.0, 32
# A premium whose limit is below this share of the tolerance joins the estimate, unsolved.
_NEGLIGIBLE_PREMIUM = 0.1


def exercise_premiums(batch: Batch, request: Request) -> Valuation:
    """What early exercise adds to the Europeans of these Americans, in currency."""
    marches = _premium_marches(batch, request, np.zeros(len(batch)))
    premiums = _sum_of(marches, batch, request)
    premiums.clip_value(0.0, np.inf)
    return premiums


def solve_rows(batch: Batch, request: Request) -> Valuation:
    """The rows' values in currency."""
    c = batch.contracts
    if len(c) == 1 and FIXINGS.isdisjoint(c.features):
        return _solve_group(batch, request, Group(np.zeros(1, dtype=np.intp))).times(c.scale)
    return _sum_of(_marches(batch, request), batch, request)


class _PlannedMarch(NamedTuple):
    """Rows that share their solves, and the job that gives their values or a part of them."""

    rows: Indices
    solve: Callable[[], Valuation]


def _sum_of(marches: list[_PlannedMarch], batch: Batch, request: Request) -> Valuation:
    """The rows' values in currency, from these marches."""
    result, jobs = request.zeros(batch), [march.solve for march in marches]
    for (rows, _), part in zip(marches, shared_map(operator.call, jobs), strict=True):
        result.add(rows, part)
    return result.times(batch.contracts.scale)


def _marches(batch: Batch, request: Request) -> list[_PlannedMarch]:
    """The marches whose values add up to those of the rows."""
    found: list[_PlannedMarch] = []
    left, rest = np.arange(len(batch)), batch
    for marches_of in (_of_fixings, _of_premiums, _of_surfaces):
        if taken := marches_of(rest, request):
            found += [_PlannedMarch(left[rows], solve) for rows, solve in taken]
            left = np.delete(left, np.concatenate([march.rows for march in taken]))
            if not len(left):
                return found
            rest = batch.take(left)
    for group in shared_groups(rest):
        found.append(_PlannedMarch(left[group.rows], partial(_solve_group, rest, request, group)))
    return found


def _of_fixings(batch: Batch, request: Request) -> list[_PlannedMarch]:
    found = fixing_groups(batch)
    return [_PlannedMarch(rows, partial(_solve_fixings, batch, request, rows)) for rows in found]


def _of_surfaces(batch: Batch, request: Request) -> list[_PlannedMarch]:
    """The transposed marches. They keep no mesh, so with a `baseline` only a leverage gets one."""
    found = surface_groups(batch, with_cash=request.baseline is None)
    return [_PlannedMarch(rows, partial(_solve_surface, batch, request, rows)) for rows in found]


def _of_premiums(batch: Batch, request: Request) -> list[_PlannedMarch]:
    """Americans as Europeans and premiums. Not on today's meshes: a surface keeps none."""
    found = []
    for rows in [] if request.baseline else premium_groups(batch):
        parts = _in_two_parts(batch.take(rows), request)
        found += [_PlannedMarch(rows[own], solve) for own, solve in parts]
    return found


def _in_two_parts(americans: Batch, request: Request) -> list[_PlannedMarch]:
    """The Europeans, which are priced at once, and the marches for the premiums that matter."""
    c, calls = americans.contracts, CallLimits.of(americans)
    priced = solve_rows(calls.with_europeans(americans), request.tightened(2))
    europeans = priced.take(slice(len(c))).times(1 / c.scale)
    limits = calls.limits(c, (priced.value + priced.estimate)[len(c) :])
    is_negligible = limits < _NEGLIGIBLE_PREMIUM * request.tolerance
    europeans.estimate[is_negligible] += limits[is_negligible]
    found = [_PlannedMarch(np.arange(len(c)), lambda: europeans)]
    if len(rows := np.flatnonzero(~is_negligible)):
        premiums = _premium_marches(americans.take(rows), request, europeans.estimate[rows])
        found += [_PlannedMarch(rows[own], solve) for own, solve in premiums]
    return found


def _premium_marches(batch: Batch, request: Request, errors: Array) -> list[_PlannedMarch]:
    """The marches for premiums. They leave up to half the tolerance to the rows' `errors`."""
    found = []
    for group in shared_groups(batch):
        left = request.tolerance - min(request.tolerance / 2, errors[group.rows].max())
        own = request._replace(tolerance=left)
        job = partial(_solve_group, batch, own, group._replace(of_premiums=True))
        found.append(_PlannedMarch(group.rows, job))
    return found


def _solve_fixings(batch: Batch, request: Request, rows: Indices) -> Valuation:
    own = batch.take(rows)
    result, _ = solve(fixing_problem(own), request)
    add_parity(own, result)
    return result


def _solve_surface(batch: Batch, request: Request, rows: Indices) -> Valuation:
    """Prices Europeans by one march forwards. A few that miss are solved again alone."""
    result = solve_surface(Surface.of(batch.take(rows)), request)
    (missed,) = (result.estimate > request.tolerance).nonzero()
    for place in missed[:, None] if len(missed) <= _FEW_ROWS else ():
        _solve_again(batch, request, Group(rows), result, place)
    return result


def _solve_group(
    batch: Batch, request: Request, group: Group, earlier: Round | None = None
) -> Valuation:
    """Prices rows together. Those that miss are solved again in smaller groups, at last alone."""
    rows, problem = group.rows, problem_of(batch, *group)
    result, last_round = solve(problem, request, earlier)
    if len(rows) == 1:
        return result
    is_missed = result.estimate > request.tolerance
    (missed,) = is_missed.nonzero()
    if not len(missed):
        return result

    solve_again = partial(_solve_again, batch, request, group, result)
    if problem.chain and problem.chain.are_few(is_missed):
        solve_again(missed, last_round.take(missed))
        return result
    maturities = batch.contracts.maturity[rows]
    by_maturity = groups(maturities[missed])
    if np.ptp(maturities) > 0 and len(by_maturity) <= FEW_MATURITIES:
        parts = by_maturity
    else:
        if len(missed) > 2:
            easiest = result.estimate[missed].argmin()
            slack = _HOPELESS if len(missed) <= _FEW_ROWS else 1.0
            if solve_again(missed[[easiest]]).estimate[0] > slack * request.tolerance:
                return result
            missed = np.delete(missed, easiest)
        parts = halves(batch, rows[missed])
    for part in parts:
        solve_again(missed[part])
    return result


def _solve_again(
    batch: Batch,
    request: Request,
    group: Group,
    result: Valuation,
    places: Indices,
    earlier: Round | None = None,
) -> Valuation:
    """Solves these `places` of the group apart, and puts what is better into their `result`."""
    again = _solve_group(batch, request, group._replace(rows=group.rows[places]), earlier)
    better = again.estimate < result.estimate[places]
    result.put(places[better], again.take(better))
    return again
