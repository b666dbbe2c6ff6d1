"""What a user gets back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.errors import MissingDependencyError
from heston_rb.finance.contracts import Batch
from heston_rb.finance.valuation import Valuation

GREEKS = (
    *("delta", "gamma", "vega", "time_decay"),
    *("d_v0", "d_kappa", "d_theta", "d_sigma", "d_rho", "d_rate"),
)


@dataclass(frozen=True, kw_only=True)
class PriceResult:
    """Prices with their errors: arrays in the broadcast shape of the inputs, or scalars.

    Amounts are in the currency of the spot. A field that was not asked for is None.

    Attributes:
        price: NaN for a row that was not priced.
        engine: The engine that priced the row: "rb", "fourier", "spectral" or "fem".
        error_estimate: Estimates the distance from the true Heston price.
        error_bound: Proved, against the model's own finite element solution; else NaN.
        error_indicator: The same formula with a sampled stability constant. It proves nothing.
        stability: Which of those two a row has: "rigorous", "sampled" or "".
        message: Why a row has no price or no Greeks; else "".
        implied_vol: The Black-Scholes vol of a European call or put; 0.2 is 20%.
        delta: The derivative by the spot.
        gamma: The second derivative by the spot.
        vega: The derivative by sqrt(v0).
        time_decay: The change per year that passes, with all dates and forward rates fixed.
        d_v0, d_kappa, d_theta, d_sigma, d_rho: The derivatives by the Heston parameters.
        d_rate: The derivative by a parallel shift of the interest rate.
        delta_bound: Proved for `delta`, as `error_bound` is for the price; else NaN.

    Example:
        >>> result = hr.price(params, type="put", spot=100, strike=90, maturity=1, rate=0.03)
        >>> print(result.engine, f"{result.price:.2f}", result.error_estimate < 0.01)
        rb 3.11 True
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
    delta_bound: Array | None = None

    def to_frame(self) -> Any:
        """The result as a pandas DataFrame: a row for each contract, in flattened order.

        Raises:
            MissingDependencyError: If pandas is not installed.

        Example:
            >>> puts = hr.price(params, type="put", spot=100, strike=[90, 95], maturity=1, rate=0)
            >>> puts.to_frame().engine.tolist()
            ['rb', 'rb']
        """
        try:
            import pandas
        except ImportError as error:
            raise MissingDependencyError("to_frame needs pandas: pip install pandas") from error
        given = {name: column for name, column in vars(self).items() if column is not None}
        return pandas.DataFrame({name: np.ravel(column) for name, column in given.items()})


def greek_columns(batch: Batch, values: Valuation) -> dict[str, Array]:
    """The Greeks of `PriceResult`, from derivatives by the log-spot and the maturity."""
    spot = batch.contracts.spot
    v0 = batch.parameters.by_set.v0.take(batch.parameters.index)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        return {
            "delta": values.d_x / spot,
            "gamma": (values.d_xx - values.d_x) / spot / spot,
            "vega": 2 * np.sqrt(v0) * values.d_v0,
            "time_decay": 0.0 - values.d_maturity,
            "d_v0": values.d_v0,
            "d_kappa": values.d_kappa,
            "d_theta": values.d_theta,
            "d_sigma": values.d_sigma,
            "d_rho": values.d_rho,
            "d_rate": values.d_rate,
            "delta_bound": values.d_x_bound / spot,
        }
