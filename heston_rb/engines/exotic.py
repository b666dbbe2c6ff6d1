"""Rules for barriers and early exercise that hold whichever engine solves the equation."""

from collections.abc import Callable

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import AMERICAN, ASSET, CALL, IN, Contracts
from heston_rb.finance.valuation import Jet

Pricer = Callable[[Contracts, bool], Jet]


def currency_unit(contracts: Contracts, reference: Array) -> Array:
    """What turns a price in units of `reference` into currency. Digitals and cash pay 1."""
    return np.where((contracts.type > CALL) & (contracts.type < ASSET), 1.0, reference)


def by_style(
    contracts: Contracts, greeks: bool, european: Pricer, knock_out: Pricer, early: Pricer
) -> Jet:
    """Send each row to its pricer. A knock-in is the vanilla less the knock-out."""
    if not contracts.exotic:
        return european(contracts, greeks)
    barred, exercised = contracts.barred, contracts.early
    result = Jet.zeros(len(contracts), greeks)
    knock_in = contracts.knock == IN
    vanilla = knock_in | ~(barred | exercised)
    if vanilla.any():
        result.put(vanilla, european(contracts.take(vanilla).vanilla(), greeks))
    if barred.any():
        out = knock_out(contracts.take(barred), greeks).times(1.0 - 2 * knock_in[barred])
        result.data[:, barred] += out.data
    if exercised.any():
        chosen = contracts.take(exercised)
        result.put(exercised, _at_least_intrinsic(chosen, early(chosen, greeks)))
    np.maximum(result.data[jet.VALUE], 0.0, out=result.data[jet.VALUE])
    return result


def _at_least_intrinsic(contracts: Contracts, result: Jet) -> Jet:
    sign = np.where(contracts.type == CALL, 1.0, -1.0)
    intrinsic = sign * (contracts.spot - contracts.strike)
    below = (
        (contracts.exercise == AMERICAN) & (result.data[jet.VALUE] < intrinsic) & (intrinsic > 0)
    )
    result.data[jet.VALUE, below] = intrinsic[below]
    if result.greeks:
        result.data[jet.SLOPES, below] = 0.0
        result.data[jet.X : jet.XX + 1, below] = (sign * contracts.spot)[below]
    return result
