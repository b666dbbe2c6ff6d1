"""What a user gets back."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.errors import InputError, MissingDependencyError
from heston_rb.base.text import sized
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.labels import Labels, row_index
from heston_rb.finance.listing import DeferredListing, Listing
from heston_rb.finance.valuation import GREEK_ESTIMATES, GREEKS, MAIN_GREEKS, SPOT_POWERS, Valuation


class _KnowsItsContracts:
    """Keeps a result's contracts in a slot, where `vars` and `asdict` do not see them."""

    __slots__ = ("_stated",)


@dataclass(frozen=True, kw_only=True, repr=False)
class PriceResult(_KnowsItsContracts):
    """Prices with their errors: arrays in the broadcast shape of the inputs, or scalars.

    Amounts are in the currency of the spot. A field that was not asked for is None.

    Attributes:
        price: NaN for a row that was not priced.
        engine: The engine that priced the row: "rb", "fourier", "spectral", "montecarlo" or "fem".
            A stock or a future needs none, and has "spot".
        error_estimate: Estimates the distance from the model's true price.
        error_bound: Proved, against the model's own finite element solution; else NaN.
        error_indicator: The same formula with a sampled stability constant. It proves nothing,
            and can exceed the price. Judge a price by its estimate.
        stability: Which of those two a row has: "rigorous", "sampled" or "".
        message: Why a row has no price or no Greeks; else "".
        implied_vol: The vol at which Black and Scholes give a call or put this price, with the
            same exercise and dividends; 0.2 is 20%.
        implied_vol_reason: Why a row has no implied vol; else "".
        delta: The derivative by the spot.
        gamma: The second derivative by the spot.
        vega: The derivative by sqrt(v0) alone. A desk's vega is `black_vega`.
        time_decay: The change per year that passes, with all dates and forward rates fixed.
        d_v0, d_kappa, d_theta, d_sigma, d_rho: The derivatives by the Heston parameters.
        d_rate: The derivative by a parallel shift of the interest rate.
        delta_estimate, gamma_estimate, vega_estimate, time_decay_estimate: Each estimates that
            Greek's distance from the model's true one.
        delta_bound: Proved for `delta`, as `error_bound` is for the price; else NaN.
        black_delta, black_gamma, black_vega, black_theta: Those of a call or put at its implied
            vol, as brokers show them: the vega for a vol point, and the theta for a calendar day.
        by_underlying: For baskets, the `delta`, `gamma` and `vega` of each underlying with their
            estimates, as in `by_underlying["AAA"]["delta"]`. NaN in other rows. The row's own delta
            and gamma are by the basket's level, when all its underlyings move in proportion.
        d_correlation, d_correlation_estimate: A basket's derivative by a shift of every pair's
            correlation, and its estimate.
        issuer_call_excess: A simulated issuer calls by a regression, and not at best. So the price
            errs upwards, by about this much. It is part of `error_estimate`.
        index: The pandas index of the contracts, if they came with one; else None.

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
    implied_vol_reason: AnyArray | None = None
    black_delta: Array | None = None
    black_gamma: Array | None = None
    black_vega: Array | None = None
    black_theta: Array | None = None
    index: Any = None
    delta_estimate: Array | None = None
    gamma_estimate: Array | None = None
    vega_estimate: Array | None = None
    time_decay_estimate: Array | None = None
    by_underlying: dict[str, dict[str, Array]] | None = None
    d_correlation: Array | None = None
    d_correlation_estimate: Array | None = None
    issuer_call_excess: Array | None = None

    def _repr_html_(self) -> str:
        from heston_rb.base.screen import html_summary

        return html_summary(self)

    def __repr__(self) -> str:
        from heston_rb.finance.display import summary

        lines = summary(listing_of(self), _flat_columns(self), self.index)
        return "\n".join([f"PriceResult: {sized(np.shape(self.price), 'price')}", *lines])

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (vars(self), getattr(self, "_stated", None))

    def to_frame(self, *, contracts: bool = False) -> Any:
        """The result as a pandas DataFrame: a row for each contract, in flattened order.

        It has the index of the DataFrame or Series that the contracts came from.

        Args:
            contracts: Begin with each row's terms, market and parameters, under the names of a
                book's columns. Times are in years, and `quantity` includes the multiplier.

        Raises:
            MissingDependencyError: If pandas is not installed.

        Example:
            >>> puts = hr.price(params, type="put", spot=100, strike=[90, 95], maturity=1, rate=0)
            >>> puts.to_frame(contracts=True)[["type", "strike", "engine"]]
              type  strike engine
            0  put    90.0     rb
            1  put    95.0     rb
        """
        terms: dict[str, AnyArray] = {}
        if contracts:
            if (listing := listing_of(self)) is None:
                raise InputError("this result was not made by a call of price: it has no contracts")
            terms = listing.columns()
        return as_frame(terms | _flat_columns(self), self.index)


def with_contracts(result: PriceResult, stated: DeferredListing | None) -> PriceResult:
    object.__setattr__(result, "_stated", stated)
    return result


def _restored(columns: dict[str, Any], stated: DeferredListing | None) -> PriceResult:
    return with_contracts(PriceResult(**columns), stated)


def listing_of(result: PriceResult) -> Listing | None:
    stated: DeferredListing | None = getattr(result, "_stated", None)
    return stated and stated.listing(np.shape(result.price))


def _flat_columns(result: PriceResult) -> dict[str, AnyArray]:
    return {name: np.ravel(column) for name, column in columns_of(result).items()}


def as_frame(columns: dict[Any, Any], index: Any = None) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise MissingDependencyError("to_frame needs pandas: pip install pandas") from error
    return pandas.DataFrame(columns, index=index)


def columns_of(result: PriceResult) -> dict[str, Any]:
    """The fields that have an entry for each contract. An underlying's are named as delta[AAA]."""
    columns = {name: column for name, column in vars(result).items() if column is not None}
    columns.pop("index", None)
    for whose, greeks in columns.pop("by_underlying", {}).items():
        columns |= {f"{name}[{whose}]": column for name, column in greeks.items()}
    return columns


_NOT_ASKED_FOR = dict.fromkeys(field.name for field in fields(PriceResult))


def result_of(
    columns: dict[str, Any], shape: tuple[int, ...], labels: Labels | None
) -> PriceResult:
    """A result from flat columns. With an entry for each labelled row, it keeps those labels."""
    if not shape or len(shape) > 1:
        columns = _in_shape(columns, shape)
    elif labels:
        columns["index"] = row_index(labels, shape)
    # The constructor of a frozen class takes a sixth of the time of one price.
    result = object.__new__(PriceResult)
    vars(result).update(_NOT_ASKED_FOR, **columns)
    return result


def _in_shape(columns: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    def shaped(column: Any) -> Any:
        if type(column) is dict:
            return _in_shape(column, shape)
        return column.reshape(shape) if shape else column[0]

    return {name: shaped(column) for name, column in columns.items()}


def detail_columns(c: Contracts, details: AnyArray, columns: dict[str, Any]) -> dict[str, Any]:
    """The fields of `PriceResult` that the rows' `RowDetails` give, beside its other `columns`."""
    found: dict[str, Any] = {}

    def column(owner: dict[str, Any], name: str) -> Any:
        return owner.setdefault(name, np.full(len(c), np.nan))

    for row, own in enumerate(details.tolist()):
        greeks, basket = own and own.greeks, c.schedule_of(row).basket
        if own and not np.isnan(own.excess):
            column(found, "issuer_call_excess")[row] = own.excess
        if not (greeks and basket):
            continue
        found.setdefault("vega", columns["vega"])[row] = greeks.vegas[0, -1]
        for name, number in zip(("", "_estimate"), greeks.d_correlation, strict=True):
            column(found, f"d_correlation{name}")[row] = number
        for place, (whose, market) in enumerate(zip(basket.names, basket.markets, strict=True)):
            table = np.array([own[:, place] for own in greeks[:3]]) / market.spot ** SPOT_POWERS[:3]
            of_one = found.setdefault("by_underlying", {}).setdefault(whose, {})
            for name, number in zip(
                (*MAIN_GREEKS[:3], *GREEK_ESTIMATES[:3]), table.T.flat, strict=True
            ):
                column(of_one, name)[row] = number
    return found


def greek_columns(batch: Batch, values: Valuation) -> dict[str, Array]:
    """The Greeks of `PriceResult`. It shows a parameter's derivative if it has a field for that."""
    spot = batch.contracts.spot
    by_name = {f"d_{name}": values.by(name) for name in (*values.parameters, "rate")}
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        estimates = np.where(
            np.isnan(values.d_x), np.nan, values.greek_estimates / spot**SPOT_POWERS
        )
        return {
            "delta": values.d_x / spot,
            "gamma": (values.d_xx - values.d_x) / spot / spot,
            "vega": batch.dynamics.vega(values),
            "time_decay": 0.0 - values.d_maturity,
            **{name: column for name, column in by_name.items() if name in GREEKS},
            "delta_bound": values.d_x_bound / spot,
            **dict(zip(GREEK_ESTIMATES, estimates, strict=True)),
        }
