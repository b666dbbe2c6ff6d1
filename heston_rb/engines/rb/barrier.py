"""Knock-out prices from the reduced modes of a payoff family."""

import numpy as np

from heston_rb.base.arrays import Array, distinct_columns
from heston_rb.engines import affine
from heston_rb.engines.exotic import currency_unit
from heston_rb.engines.rb.barrier_family import BarrierFamily
from heston_rb.engines.rb.european import batches
from heston_rb.engines.rb.model_file import Archive
from heston_rb.engines.rb.patch import Patch, Query
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import CASH, Contracts
from heston_rb.finance.valuation import Jet
from heston_rb.method.online.stability import StabilityConstant


def barrier_unit(contracts: Contracts) -> Array:
    """Prices are homogeneous, so one model serves every level of its upper (else lower) barrier."""
    return np.where(np.isfinite(contracts.upper), contracts.upper, contracts.lower)


def knock_out(archive: Archive, contracts: Contracts, greeks: bool) -> Jet:
    """The sum over the payoff's modes, each solved in its own space.

    With R_0 the payoff's misfit, |e|_X <= (R_0 + sum |weight| R_1) / beta, and |e(0)|_H = R_0.
    """
    family: BarrierFamily = archive["barrier/family"]
    stability: StabilityConstant = archive["barrier/stability"]
    unit = barrier_unit(contracts)
    strikes = np.where(contracts.type < CASH, contracts.strike / unit, 1.0)
    payoffs, payoff_of = distinct_columns(np.array([contracts.type, strikes]))
    kinds = [(int(kind), strike) for kind, strike in payoffs.T]
    weights = np.array([family.weights(*payoff) for payoff in kinds])
    misfits = np.array([family.misfit(*p, w[0]) for p, w in zip(kinds, weights, strict=True)])

    x = np.log(contracts.spot / unit)
    result = Jet.zeros(len(contracts), greeks)
    lower_order, misfit_share = np.zeros((2, len(contracts)))
    for mode in np.flatnonzero(weights.any(axis=(0, 1))):
        patch: Patch = archive[f"barrier/{mode}"]
        users = np.flatnonzero(weights[payoff_of, :, mode].any(axis=1))
        sets, place = distinct_columns(contracts.table[:7, users])
        betas = stability.at(sets[1:].T)
        for chosen, part, among in batches(place, np.zeros(len(betas), dtype=np.intp)):
            rows = users[part]
            query = Query(
                sets[1:, chosen].T,
                sets[0, chosen],
                among,
                contracts.maturity[rows],
                x[rows],
                greeks,
            )
            values, constant = patch.evaluate(query, betas[chosen], affine.SPOT_TERMS)
            main, rough = weights[payoff_of[rows], :, mode].T
            result.data[:, rows] += values.times(main).data
            lower_order[rows] += rough * values.data[jet.VALUE]
            misfit_share[rows] = constant * np.hypot(1.0, 1 / betas[chosen][among])
    data = result.data
    data[jet.ESTIMATE] += 2 * np.abs(data[jet.VALUE] - lower_order)
    data[jet.INDICATOR_AND_BOUND] += misfit_share * misfits[payoff_of]
    if stability.kind != "rigorous":
        data[jet.BOUND] = np.nan
    return result.times(currency_unit(contracts, unit))
