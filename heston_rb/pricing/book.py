"""Books: contracts that are checked once and priced many times."""

import warnings
from functools import cached_property
from typing import Any

from heston_rb.base.errors import InputError
from heston_rb.files.tables import ReadOptions
from heston_rb.finance.contracts import Batch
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
        type: "call", "put", "digital-call" or "digital-put". A digital pays 1.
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

    Attributes:
        notes: What `read_book` had to assume, and the columns that it did not read.
        quantity: The signed size of each position, if a file gave them; else None.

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

    @takes_terms()
    def __init__(self, **terms: Any) -> None:
        self._prepared = Prepared.of_terms(terms)
        self._own_parameters: ParameterSets | None = None
        self._has_parameter_columns = False
        self.notes, self.quantity = [], None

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
                them, those in the book's own columns are used.
            greeks: Add the Greeks.
            implied_vol: Add the Black-Scholes vols of European calls and puts.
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
        return plain_contracts(prepared.contracts, prepared.shape)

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
        batch = Batch(prepared.contracts, self._own_parameters)
        return Order(batch, prepared.shape, prepared.faults, prepared.payoff)


def read_book(source: Any, *, read: ReadOptions | None = None, **terms: Any) -> Book:
    """Read a book as `heston-rb price` does. docs/books.md lists the columns and their spellings.

    Args:
        source: The path of a CSV, JSON or xlsx file, "-" for standard input, or a DataFrame.
        read: Settles what the file leaves open.
        **terms: Single values for arguments of `Book`, or for Heston parameters. Each fills a
            column that the book lacks, and the empty cells of one that it has.

    Returns:
        A book with a contract for each row, apart from totals. See its `notes`.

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

    options, payoff = read or ReadOptions(), terms.pop("payoff", None)
    flags = parse_flags(terms, options)
    found = read_book_file(
        source, flags, options, has_payoff=payoff is not None, needs_parameters=False
    )
    book = Book.__new__(Book)
    count = len(found.contracts)
    keeps_index = hasattr(source, "iloc") and len(source) == count > 1
    labels = {0: Labelled("the book", source.index)} if keeps_index else None
    book._prepared = Prepared(found.contracts, (count,), found.faults, payoff, labels)
    book._own_parameters = found.parameters
    book._has_parameter_columns = bool(found.table.places.keys() & HESTON_NAMES)
    book.notes, book.quantity = found.notes, found.quantity
    return book
