"""European prices in currency, from the undiscounted put of strike 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask, Rows
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.finance.contracts import Batch, Contracts, OptionType
from heston_rb.finance.parameters import ParameterSets
from heston_rb.finance.valuation import Valuation

_ROUND_OFF = 4 * float(np.finfo(float).eps)
# The undiscounted price of each type, as multiples of the unit put, of 1 and of F / K.
_PARITY = {
    OptionType.PUT: (1.0, 0.0, 0.0),
    OptionType.CALL: (1.0, -1.0, 1.0),
    OptionType.DIGITAL_PUT: (1.0, 0.0, 0.0),
    OptionType.DIGITAL_CALL: (-1.0, 1.0, 0.0),
    OptionType.CASH: (0.0, 1.0, 0.0),
    OptionType.ASSET: (0.0, 0.0, 1.0),
}
_MULTIPLES = np.array([_PARITY[kind] for kind in OptionType]).T


class Forwards(NamedTuple):
    """All that a European price needs besides the model. x is ln(F / K)."""

    maturity: Array
    x: Array
    digital: Mask

    def take(self, rows: Rows) -> "Forwards":
        return Forwards(self.maturity[rows], self.x[rows], self.digital[rows])


# Gives the put P of strike 1, or for a digital the digital put P - P_x.
UnitPut = Callable[[ParameterSets, Forwards, Request], Valuation]


class Parity:
    """What does not depend on the model: price = unit (puts P + cash + asset)."""

    def __init__(self, c: Contracts) -> None:
        self.forwards = Forwards(np.ascontiguousarray(c.maturity), c.moneyness, c.digital)
        self.all_struck = bool(c.struck.all())
        self.forward = np.exp(c.moneyness)
        self.puts, self.cash, asset = _MULTIPLES.take(c.type, axis=1)
        self.asset = asset * self.forward
        self.least_put = np.where(c.call_or_put, np.maximum(1 - self.forward, 0.0), 0.0)
        self.unit = c.scale * np.exp(-c.rate * c.maturity)


def european_valuation(
    batch: Batch, request: Request, unit_put: UnitPut, *, clip: bool = True
) -> Valuation:
    """Apply homogeneity, parity and discounting, and `clip` to the no-arbitrage limits."""
    c = batch.contracts
    parity = c.derived(Parity)
    if parity.all_struck:
        result = unit_put(batch.parameters, parity.forwards, request)
    else:
        result = Valuation.zeros(len(c), request.with_derivatives)
        if c.struck.any():
            options = (batch.parameters.take(c.struck), parity.forwards.take(c.struck))
            result.put(c.struck, unit_put(*options, request))

    if clip:
        result.clip_value(parity.least_put, 1.0)
    value = result.value
    # In this order, rounding cannot lift a call above the forward.
    value *= parity.puts
    value += parity.cash
    value += parity.asset
    if clip:
        np.maximum(value, 0.0, out=value)
    result.estimate += _ROUND_OFF * value

    if clip and request.derivatives == Derivatives.ALL:
        _clip_spot_derivatives(result, parity.forward, c.call_or_put)
    if request.with_derivatives:
        result.derivatives *= parity.puts
        result.by_x += parity.asset
        result.d_rate = c.maturity * (result.d_x - value)
        rate, dividend = c.short_rates
        result.d_maturity += (rate - dividend) * result.d_x - rate * value
    result.table *= parity.unit
    return result


def _clip_spot_derivatives(put: Valuation, forward: Array, vanilla: Mask) -> None:
    """A put's delta lies between -1 and 0, and its gamma is not negative."""
    convexity = np.maximum(put.d_xx - put.d_x, 0.0)
    slope = np.minimum(np.maximum(put.d_x, -forward), 0.0)
    put.d_x_bound += vanilla * np.abs(slope - put.d_x)
    put.d_x = np.where(vanilla, slope, put.d_x)
    put.d_xx = np.where(vanilla, slope + convexity, put.d_xx)
