"""European prices in currency, from the undiscounted put of strike 1."""

from collections.abc import Callable

import numpy as np

from heston_rb.core import jet
from heston_rb.core.arrays import Array, Mask
from heston_rb.core.contracts import ASSET, CALL, CASH, Contracts
from heston_rb.core.jet import Jet

# (heston, maturity, ln(F/K), digital, greeks) -> the put P, or the digital put P - P_x.
UnitPut = Callable[[Array, Array, Array, Mask, bool], Jet]

# By type: the multiples of the unit put, of 1 and of F / K in the undiscounted price.
_PARITY = np.array([[1, 1, 1, -1, 0, 0], [0, -1, 0, 1, 1, 0], [0, 1, 0, 0, 0, 1]], dtype=float)
_ROUND_OFF = 4 * float(np.finfo(float).eps)


def european_jet(contracts: Contracts, greeks: bool, unit_put: UnitPut) -> Jet:
    """Apply homogeneity, parity and discounting, and clip to the no-arbitrage limits."""
    x, digital, maturity = contracts.moneyness, contracts.digital, contracts.maturity
    kind = contracts.type.astype(np.intp)
    optional = kind < CASH
    if optional.all():
        result = unit_put(contracts.heston, maturity, x, digital, greeks)
    else:
        result = Jet.zeros(len(x), greeks)
        if optional.any():
            chosen = (contracts.heston[:, optional], maturity[optional], x[optional])
            result.put(optional, unit_put(*chosen, digital[optional], greeks))
    data, forward = result.data, np.exp(x)
    floor = np.where(digital, 0.0, np.maximum(1 - forward, 0.0))
    np.minimum(np.maximum(data[jet.VALUE], floor), 1.0, out=data[jet.VALUE])

    puts, cash, asset = _PARITY.take(kind, axis=1)
    asset *= forward
    data[jet.VALUE] = np.maximum(puts * data[jet.VALUE] + cash + asset, 0.0)
    # Rounding in the parity must not lift a call above the forward.
    np.minimum(data[jet.VALUE], asset, out=data[jet.VALUE], where=kind == CALL)
    data[jet.ESTIMATE] += _ROUND_OFF * data[jet.VALUE]
    if greeks:
        data[jet.SLOPES] *= puts
        data[jet.X : jet.XX + 1] += asset
        data[jet.RATE] = maturity * (data[jet.X] - data[jet.VALUE])
        carry = contracts.rate - contracts.dividend
        data[jet.MATURITY] += carry * data[jet.X] - contracts.rate * data[jet.VALUE]
    pays_one = (kind > CALL) & (kind < ASSET)
    data *= np.where(pays_one, 1.0, contracts.strike) * np.exp(-contracts.rate * maturity)
    return result
