"""Books: contracts that are checked once and priced many times."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from heston_rb.base.errors import InputError, warn_user
from heston_rb.files.options import ReadOptions
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.labels import Labelled
from heston_rb.finance.leverage import HestonSLV
from heston_rb.finance.parameters import HESTON_NAMES, HestonParameters
from heston_rb.finance.results import PriceResult
from heston_rb.pricing.choice import (
    ENGINES,
    EngineName,
    Resources,
    every_engine,
    require_engine_name,
)
from heston_rb.pricing.dispatch import OnError, Options, price_order
from heston_rb.pricing.model import Model
from heston_rb.pricing.prepared import Order, Prepared, takes_terms

if TYPE_CHECKING:
    from heston_rb.files.books.reader import BookFile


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
        self._own_dynamics: Dynamics | None = None
        self._has_parameter_columns = False
        self.notes, self.quantity, self.underlying, self.currency = [], None, underlying, None
        if market is None:
            self._prepared = Prepared.of_terms(terms)
        else:
            from heston_rb.pricing.markets import prepare_in_market

            in_market = prepare_in_market(terms, market, underlying)
            self._prepared, self._own_dynamics, self.notes = in_market

    def __len__(self) -> int:
        return len(self._prepared.contracts)

    def price(
        self,
        parameters: HestonParameters | HestonSLV | None = None,
        *,
        greeks: bool = False,
        implied_vol: bool = False,
        errors: OnError = "raise",
        engine: EngineName = "auto",
        model: Model | None = None,
        tolerance: float | None = None,
        ranks_per_mesh: int = 1,
        progress: Callable[[int], None] | None = None,
    ) -> PriceResult:
        """Price the book.

        Args:
            parameters: The model's parameters. Arrays broadcast against the contracts. Without
                them, those in the book's own columns are used, or those of its `market`.
            greeks: Add the Greeks.
            implied_vol: Add the Black-Scholes vols of calls and puts. With early exercise or cash
                dividends, each takes a few more solves by the spectral engine.
            errors: With "mark", a row that cannot be priced gets NaN and a message, and nothing
                is raised for it.
            engine: "auto" tries "rb", "fourier", "spectral" and "fem" in turn, until one prices
                the row within the tolerance. Among many parameter sets, each starts
                with the faster of the first two, unless a `model` is given. Any other name uses
                that engine alone.
            model: The reduced model of the rb engine, in place of the shipped one.
            tolerance: The error to aim for, as a share of the strike (of the payout for a digital,
                of the spot for a custom payoff). The default is 1e-4, and for Fourier round-off.
                A row that misses it keeps its best price, with a larger `error_estimate`.
            ranks_per_mesh: Under MPI, how many ranks share each finite element solve.
            progress: Is called with the number of rows that have just been finished.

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
        given, is_auto = Resources(model, ranks_per_mesh), engine == "auto"
        by_cost = is_auto and model is None
        options = Options(greeks, implied_vol, errors, tolerance, is_auto, by_cost, progress)
        order = order_of(self, parameters)
        return price_order(
            every_engine(given) if is_auto else [ENGINES[engine](given)], order, options
        )


def order_of(book: Book, parameters: object = None) -> Order:
    """The book's contracts with these parameters, or else with its own."""
    if parameters is not None:
        if book._has_parameter_columns:
            warn_user("the given parameters replace the book's own columns")
        return book._prepared.with_parameters(parameters)
    if book._own_dynamics is None:
        raise InputError(
            "parameters are missing: give a HestonParameters, a market, or a book with all of "
            + ", ".join(HESTON_NAMES)
        )
    return book._prepared.with_dynamics(book._own_dynamics)


def book_of(prepared: Prepared, dynamics: Dynamics | None) -> Book:
    """A book of contracts that are built already."""
    book = Book.__new__(Book)
    book._prepared, book._own_dynamics, book._has_parameter_columns = prepared, dynamics, False
    book.notes, book.quantity, book.underlying, book.currency = [], None, None, None
    return book


def read_book(
    source: Any,
    *,
    market: Any = None,
    parameters: Any = None,
    read: ReadOptions | None = None,
    **terms: Any,
) -> Book:
    """Read a book as `heston-rb price` does. docs/books.md lists the columns and their spellings.

    Args:
        source: The path of a CSV, JSON, Parquet or xlsx file, "-" for standard input, or a
            DataFrame.
        market: As for `Book`. Each row takes the fit of its underlying.
        parameters: The model's parameters, a `Fit` or its file. They fill what the book lacks.
        read: Settles what the file leaves open.
        **terms: Single values for arguments of `Book`, for Heston parameters, or for `quantity`
            and `multiplier`. Each fills a column that the book lacks, and the empty cells of one
            that it has. A `payoff` may also be a file of spot,value points.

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
    book, file = read_book_and_file(source, terms, market, parameters, read or ReadOptions())
    for text in file.remarks.warnings:
        warn_user(text)
    return book


def read_book_and_file(
    source: Any,
    terms: dict[str, Any],
    market: Any,
    parameters: Any,
    options: ReadOptions,
    needs_parameters: bool = False,
) -> tuple[Book, "BookFile"]:
    """`read_book`, and the file as it was read, whose columns the command repeats."""
    from heston_rb.files.books.flags import parse_flags
    from heston_rb.files.books.reader import read_book_file
    from heston_rb.files.fits import as_parameters
    from heston_rb.files.markets import load_markets
    from heston_rb.files.points import read_payoff

    flags = parse_flags({name: terms[name] for name in terms if name != "payoff"}, options)
    fits, payoff = load_markets(market), terms.get("payoff")
    if isinstance(payoff, str | os.PathLike):
        payoff = read_payoff(os.fspath(payoff), options)
    file = read_book_file(
        source,
        flags,
        options,
        fits=fits,
        parameters=as_parameters(parameters),
        has_payoff=payoff is not None,
        needs_parameters=needs_parameters,
    )
    labels = None if file.labels is None else {0: Labelled("the book", file.labels)}
    prepared = Prepared(file.contracts, (len(file.contracts),), file.faults, payoff, labels)
    book = book_of(prepared, file.dynamics)
    book._has_parameter_columns = bool(file.table.places.keys() & HESTON_NAMES)
    book.notes = file.remarks.notes + file.remarks.warnings
    book.quantity = None if file.sizes is None else file.sizes.total
    book.underlying, book.currency = (
        np.array(names.values, dtype=object)[names.index] if any(names.values) else None
        for names in (file.underlying, file.currency)
    )
    return book, file
