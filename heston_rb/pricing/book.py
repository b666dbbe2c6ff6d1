"""Books: contracts that are checked once and priced many times."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.files.tables import ReadOptions
from heston_rb.finance.labels import Labelled
from heston_rb.finance.parameters import HESTON_NAMES, HestonParameters, ParameterSets
from heston_rb.finance.results import PriceResult
from heston_rb.pricing.choice import EngineName, engines, reduced_engine, require_engine_name
from heston_rb.pricing.dispatch import OnError, Options, price_order
from heston_rb.pricing.model import Model
from heston_rb.pricing.plain import PlainEuropeans, plain_contracts
from heston_rb.pricing.prepared import Order, Prepared, takes_terms


class Book:
    """Contracts with their market data. Arrays broadcast, and are copied.

    A time is years from today, a tenor such as "3M", or with `date` a date: ISO text, a `datetime`
    or a numpy date. A schedule applies to all contracts; a list of schedules has one for each.

    Args:
        type: "call", "put", "digital-call", "digital-put" or "stock". A digital pays 1. A stock is
            worth its spot, whatever the other terms.
        spot, strike: In currency.
        maturity: A time. At 0 a contract is worth its payoff.
        rate, dividend: The continuous interest rate and dividend yield (0.03 is 3%), or a `Curve`.
        payoff: A `Payoff` or a function of the spot, in place of `type` and `strike`.
        exercise: "european", "american" or "bermudan". Without it, dates make a Bermudan.
        dates: The number of a Bermudan's equally spaced dates, the last at maturity.
        exercise_times: Or its own times, ending at maturity.
        lower, upper: Barriers, in currency.
        knock: "out" or "in".
        rebate: What a knock-out pays at the hit, or a knock-in at maturity if never hit.
        monitoring_times: The only times at which the barriers count. Without them, always.
        cash_dividends: Amounts by time, as in `{0.2: 0.8, 0.7: 0.8}`. The spot drops by each.
        rate_curve, dividend_curve: A `Curve`, or rates by time. It replaces the constant.
        date: The valuation date.
        market: A `Fit`, its file, a folder of them, or a list of those; or a dict by underlying.
            It gives the parameters, and the spot, date, curves and dividends that are not given.
        underlying: Names, by which each contract finds its fit in the `market`.

    Attributes:
        notes: What had to be assumed, and the rows and columns of a file that were not read.
        quantity: The signed size of each position times its multiplier, if a file gave them.
        underlying, currency: Each contract's, if known; else None.

    Raises:
        InputError: If an argument is missing, unreadable or masked, if the shapes do not
            broadcast, or if pandas Series have different indexes. Invalid values are reported by
            `price`, which can mark their rows.

    Example:
        >>> book = hr.Book(
        ...     type="put", exercise="american", spot=100, strike=[95, 105], maturity=1,
        ...     rate=hr.Curve([0.5, 1], [0.04, 0.038]), cash_dividends={0.2: 0.8, 0.7: 0.8},
        ... )
        >>> book.price(params).price.round(1)
        array([4.7, 8.9])
    """

    notes: list[str]
    quantity: Any
    underlying: Any
    currency: Any

    @takes_terms()
    def __init__(self, *, market: Any = None, underlying: Any = None, **terms: Any) -> None:
        self._own_parameters: HestonParameters | ParameterSets | None = None
        self._has_parameter_columns = False
        self.notes, self.quantity, self.underlying, self.currency = [], None, underlying, None
        if market is None:
            self._prepared = Prepared.of_terms(terms)
        else:
            from heston_rb.pricing.markets import prepare_in_market

            in_market = prepare_in_market(terms, market, underlying)
            self._prepared, self._own_parameters, self.notes = in_market

    def __len__(self) -> int:
        return len(self._prepared.contracts)

    def price(
        self,
        parameters: HestonParameters | None = None,
        *,
        greeks: bool = False,
        implied_vol: bool = False,
        errors: OnError = "raise",
        engine: EngineName = "auto",
        model: Model | None = None,
        tolerance: float | None = None,
    ) -> PriceResult:
        """Price the book.

        Args:
            parameters: The Heston parameters. Arrays broadcast against the contracts. Without
                them, those in the book's own columns are used, or those of its `market`.
            greeks: Add the Greeks.
            implied_vol: Add the Black-Scholes vols of calls and puts. With early exercise or cash
                dividends, each takes a few more solves by the spectral engine.
            errors: With "mark", a row that cannot be priced gets NaN and a message, and nothing
                is raised for it.
            engine: "auto" tries "rb", "fourier", "spectral" and "fem" in turn, until one prices
                the row within the tolerance. Any other name uses that engine alone.
            model: The reduced model of the rb engine, in place of the shipped one.
            tolerance: The error to aim for, as a share of the strike (of the payout for a digital,
                of the spot for a custom payoff). The default is 1e-4, and for Fourier round-off.
                A row that misses it keeps its best price, with a larger `error_estimate`.

        Returns:
            Prices with their error estimates, in the broadcast shape. Each row names its engine.

        Raises:
            InputError: If a row is invalid.
            CoverageError: If the chosen engine cannot price a row.
            SolverError: If a row's solve fails, or its Greeks do not converge.

        Example:
            >>> book = hr.Book(type="call", spot=100, strike=100, maturity=[1, 5], rate=0.03)
            >>> book.price(params, greeks=True).engine.tolist()
            ['rb', 'fourier']
        """
        require_engine_name(engine)
        options = Options(greeks, implied_vol, errors, tolerance, pass_on=engine == "auto")
        plain = self._plain if options.prices_only else None
        if plain and (
            result := plain.price(parameters, engine, reduced_engine(engine, model), tolerance)
        ):
            return result
        return price_order(engines(engine, model), self._order(parameters), options)

    @cached_property
    def _plain(self) -> PlainEuropeans | None:
        prepared = self._prepared
        if prepared.faults or prepared.payoff is not None or self._has_parameter_columns:
            return None
        return plain_contracts(prepared.contracts, prepared.shape, prepared.labels)

    def _order(self, parameters: HestonParameters | None) -> Order:
        prepared = self._prepared
        if parameters is not None:
            if self._has_parameter_columns:
                warnings.warn("the given parameters replace the book's own columns", stacklevel=3)
            return prepared.with_parameters(parameters)
        if self._own_parameters is None:
            raise InputError(
                "parameters are missing: the book lacks some of v0, kappa, theta, sigma, rho"
            )
        if isinstance(self._own_parameters, HestonParameters):
            return prepared.with_parameters(self._own_parameters)
        return prepared.with_sets(self._own_parameters)


def read_book(
    source: Any, *, market: Any = None, read: ReadOptions | None = None, **terms: Any
) -> Book:
    """Read a book as `heston-rb price` does. docs/books.md lists the columns and their spellings.

    Args:
        source: The path of a CSV, JSON, Parquet or xlsx file, "-" for standard input, or a
            DataFrame.
        market: As for `Book`. Each row takes the fit of its underlying.
        read: Settles what the file leaves open.
        **terms: Single values for arguments of `Book`, for Heston parameters, or for `quantity`
            and `multiplier`. Each fills a column that the book lacks, and the empty cells of one
            that it has.

    Returns:
        A book with a contract for each position. Its `notes` name the other rows. Those that
        cast doubt on a price or a size are also issued as warnings.

    Raises:
        InputError: If the file is unreadable, lacks a term, or has a column that looks like a
            term but cannot be read.

    Example:
        >>> book = hr.read_book("docs/examples/book.csv")
        >>> sorted(set(book.price().engine))
        ['fourier', 'rb', 'spectral']
    """
    from heston_rb.files.books.flags import parse_flags
    from heston_rb.files.books.reader import read_book_file
    from heston_rb.files.markets import load_markets

    options, payoff = read or ReadOptions(), terms.pop("payoff", None)
    flags, fits = parse_flags(terms, options), load_markets(market)
    found = read_book_file(
        source, flags, options, fits=fits, has_payoff=payoff is not None, needs_parameters=False
    )
    for text in found.remarks.warnings:
        warnings.warn(text, stacklevel=2)
    book = Book.__new__(Book)
    labels = None if found.labels is None else {0: Labelled("the book", found.labels)}
    shape = (len(found.contracts),)
    book._prepared = Prepared(found.contracts, shape, found.faults, payoff, labels)
    book._own_parameters = found.parameters
    book._has_parameter_columns = bool(found.table.places.keys() & HESTON_NAMES)
    book.notes = found.remarks.notes + found.remarks.warnings
    book.quantity = None if found.sizes is None else found.sizes.total
    book.underlying, book.currency = (
        np.array(names.values, dtype=object)[names.index] if any(names.values) else None
        for names in (found.underlying, found.currency)
    )
    return book
