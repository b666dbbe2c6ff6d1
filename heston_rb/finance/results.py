"""What every engine returns."""

from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.valuation import Jet

GREEKS = (
    *("delta", "gamma", "vega", "time_decay"),
    *("d_v0", "d_kappa", "d_theta", "d_sigma", "d_rho", "d_rate"),
)


@dataclass(frozen=True, kw_only=True)
class PriceResult:
    """Arrays in the broadcast shape of the inputs, or scalars. Amounts are in currency.

    `error_estimate` estimates the distance from the true Heston price.
    `error_bound` is proved, but only against the model's own finite element solution.
    `error_indicator` is the same formula with a sampled stability constant, and proves nothing.
    `stability` says which of the two a row has: "rigorous", "sampled" or "". The other is NaN.
    A row that was not priced has a NaN `price` and a `message`.
    `vega` is per unit of sqrt(v0), and `time_decay` per year that passes.
    """

    price: Array
    engine: AnyArray
    error_estimate: Array
    error_bound: Array
    error_indicator: Array
    stability: AnyArray
    message: AnyArray
    implied_vol: Array | None = None
    delta: Array | None = None
    gamma: Array | None = None
    vega: Array | None = None
    time_decay: Array | None = None
    d_v0: Array | None = None
    d_kappa: Array | None = None
    d_theta: Array | None = None
    d_sigma: Array | None = None
    d_rho: Array | None = None
    d_rate: Array | None = None


def greek_columns(contracts: Contracts, values: Jet) -> dict[str, Array]:
    data, spot = values.data, contracts.spot
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = [
            data[jet.X] / spot,
            (data[jet.XX] - data[jet.X]) / spot / spot,
            2 * np.sqrt(contracts.v0) * data[jet.V0],
            -data[jet.MATURITY],
            *data[jet.V0 : jet.RATE + 1],
        ]
    return dict(zip(GREEKS, columns, strict=True))
