"""Knock-out prices from the reduced modes of a payoff family."""

import numpy as np

from heston_rb.base.archive import Archive
from heston_rb.base.arrays import Array, distinct_columns
from heston_rb.base.errors import warn_user
from heston_rb.engines.rb.barrier_family import BarrierFamily
from heston_rb.engines.rb.certificate import Certificate
from heston_rb.engines.rb.european import pieces
from heston_rb.engines.rb.patch import Patch
from heston_rb.engines.rb.query import Query
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.valuation import Valuation

NO_BOUND = (
    "a barrier price has a bound only for a call or put struck on one of the model's knots: other "
    "payoffs are interpolated, and have their estimate alone"
)


def barrier_unit(contracts: Contracts) -> Array:
    """Prices are homogeneous, so one model serves every level of its upper (else lower) barrier."""
    return np.where(np.isfinite(contracts.upper), contracts.upper, contracts.lower)


def in_currency(contracts: Contracts, values: Valuation) -> Valuation:
    """From units of the barrier. Digitals and cash pay 1 whatever the unit."""
    pays_one = contracts.digital | (contracts.type == OptionType.CASH)
    return values.times(np.where(pays_one, 1.0, barrier_unit(contracts)))


def operators_of(batch: Batch) -> Array:
    """A row of `affine.NAMES` for each contract."""
    heston, c = batch.dynamics.by_row, batch.contracts
    return np.column_stack(
        [heston.kappa, heston.theta, heston.sigma, heston.rho, c.rate, c.dividend]
    )


def knock_out(archive: Archive, batch: Batch, with_derivatives: bool) -> Valuation:
    """The sum over the payoff's modes, each solved in its own space.

    The errors add up: that of each mode times its weight, and that of the payoff's misfit R_0.
    A payoff outside the family has no bound: docs/errors.md says why.
    """
    family: BarrierFamily = archive["barrier/family"]
    certificate = Certificate(archive, "barrier")
    c, unit = batch.contracts, barrier_unit(batch.contracts)
    strikes = np.where(c.struck, c.strike / unit, 1.0)
    distinct, payoff_of = distinct_columns(np.array([c.type, strikes]))
    payoffs = [(int(kind), strike) for kind, strike in distinct.T]
    weights, rough_weights = np.array([family.weights(*payoff) for payoff in payoffs]).swapaxes(
        0, 1
    )
    misfits = np.array([family.misfit(*p, w) for p, w in zip(payoffs, weights, strict=True)])

    x = np.log(c.spot / unit)
    parameters = np.vstack([batch.dynamics.by_row.v0, operators_of(batch).T])
    result = Valuation.zeros(len(c), with_derivatives, HESTON_NAMES)
    rough_value, misfit_gains = np.zeros(len(c)), np.zeros((len(result.bounds), len(c)))
    in_use = (weights != 0) | (rough_weights != 0)
    for mode in np.flatnonzero(in_use.any(axis=0)):
        patch: Patch = archive[f"barrier/{mode}"]
        users = np.flatnonzero(in_use[payoff_of, mode])
        sets, index = distinct_columns(parameters[:, users])
        v0, operators = sets[0], sets[1:].T
        betas = certificate.stability.at(operators)
        for chosen, among_users, place in pieces(index, np.zeros(len(betas), dtype=np.intp)):
            rows = users[among_users]
            where = (c.maturity[rows], x[rows], np.zeros(len(rows), dtype=bool))
            query = Query(
                operators[chosen], v0[chosen], betas[chosen], place, *where, with_derivatives
            )
            reading = certificate.evaluate(patch, query, query.operators, with_misfit=True)
            result.add(rows, reading.values.times(weights[payoff_of[rows], mode]))
            rough_value[rows] += rough_weights[payoff_of[rows], mode] * reading.values.value
            misfit_gains[:, rows] = reading.misfit_gains

    # Interpolating between knots with a lower order shows what the interpolation may miss.
    result.estimate += 2 * np.abs(result.value - rough_value)
    result.indicator += misfit_gains[0] * misfits[payoff_of]
    result.bounds += misfit_gains * misfits[payoff_of]
    interpolated = ~np.array([family.holds(*payoff) for payoff in payoffs])[payoff_of]
    if certificate.stability.kind == "rigorous" and interpolated.any():
        result.indicator_and_bounds[:, interpolated] = np.nan
        warn_user(NO_BOUND)
    return in_currency(c, result)
