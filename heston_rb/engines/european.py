"""European prices in currency, from the undiscounted put of strike 1."""

from collections.abc import Callable

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import CASH, Contracts
from heston_rb.finance.valuation import Jet

# (heston, maturity, ln(F/K), digital, greeks) -> the put P, or the digital put P - P_x.
UnitPut = Callable[[Array, Array, Array, Mask, bool], Jet]

# By type: the multiples of the unit put, of 1 and of F / K in the undiscounted price, and whether
# that is in units of the strike.
_PARITY = np.array(
    [[1, 1, 1, -1, 0, 0], [0, -1, 0, 1, 1, 0], [0, 1, 0, 0, 0, 1], [1, 1, 0, 0, 0, 1]], dtype=float
)
_ROUND_OFF = 4 * float(np.finfo(float).eps)


def european_jet(contracts: Contracts, greeks: bool, unit_put: UnitPut) -> Jet:
    """Apply homogeneity, parity and discounting, and clip to the no-arbitrage limits."""
    x, digital, maturity = contracts.moneyness, contracts.digital, contracts.maturity
    kind = contracts.type.astype(np.intp)
    if contracts.extent["type"][1] < CASH:
        result = unit_put(contracts.heston, maturity, x, digital, greeks)
    else:
        result = Jet.zeros(len(x), greeks)
        if (optional := kind < CASH).any():
            chosen = (contracts.heston[:, optional], maturity[optional], x[optional])
            result.put(optional, unit_put(*chosen, digital[optional], greeks))
    data, forward = result.data, np.exp(x)
    puts, cash, asset, struck = _PARITY.take(kind, axis=1)
    asset *= forward
    value = np.minimum(np.maximum(data[jet.VALUE], struck - struck * forward), 1.0)
    # In this order, rounding cannot lift a call above the forward.
    value = np.maximum((puts * np.maximum(value, 0.0) + cash) + asset, 0.0, out=data[jet.VALUE])
    data[jet.ESTIMATE] += _ROUND_OFF * value
    if greeks:
        data[jet.SLOPES] *= puts
        data[jet.X : jet.XX + 1] += asset
        data[jet.RATE] = maturity * (data[jet.X] - data[jet.VALUE])
        carry = contracts.rate - contracts.dividend
        data[jet.MATURITY] += carry * data[jet.X] - contracts.rate * data[jet.VALUE]
    data *= np.where(struck, contracts.strike, 1.0) * np.exp(-contracts.rate * maturity)
    return result
