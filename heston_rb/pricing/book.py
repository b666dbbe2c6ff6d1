"""Books: contracts that are checked once and priced many times."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from heston_rb.base.errors import InputError, warn_user
from heston_rb.base.text import counted, sized
from heston_rb.files.options import ReadOptions
from heston_rb.finance.correlation import CORRELATION_WITHOUT_BASKET
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.labels import row_index
from heston_rb.finance.leverage import HestonSLV
from heston_rb.finance.parameters import HESTON, HESTON_NAMES, HestonParameters
from heston_rb.finance.results import PriceResult, with_contracts
from heston_rb.finance.smiles import Smile
from heston_rb.pricing.choice import (
    ENGINES,
    VANILLA_ENGINE,
    EngineName,
    Resources,
    automatic_engines,
    require_engine_name,
)
from heston_rb.pricing.conventions import conventions_used
from heston_rb.pricing.dispatch import OnError, Options, price_order
from heston_rb.pricing.greek_doubts import warn_of_doubtful_greeks
from heston_rb.pricing.model import Model
from heston_rb.pricing.prepared import Order, Prepared, takes_terms
from heston_rb.pricing.quoted_range import beyond_the_quotes

if TYPE_CHECKING:
    from heston_rb.files.markets import Origin
    from heston_rb.pricing.chances import Chances
    from heston_rb.pricing.risk.hedge import Hedge
    from heston_rb.pricing.risk.positions import Positions
    from heston_rb.pricing.risk.result import Risk

USUAL_HEDGE = 3
_ONLY_HESTON = (HESTON,)
_NO_VARIANCE = HestonParameters(v0=0.0, kappa=1.0, theta=0.0, sigma=0.0, rho=0.0)


class Book:
    """Contracts with their market data. Arrays broadcast, and are copied.

    A time is years from today, a tenor such as "3M" or "6h", or with `date` a date: ISO text, a
    `datetime` or a numpy date. A time of day counts, and a date without one is its close. A
    schedule applies to all contracts; a list of schedules has one for each.

    Args:
        type: "call", "put", "digital-call", "digital-put", "note" or "autocallable", "stock" or
            "future". A digital pays 1. A stock is worth its spot, whatever the other terms. A
            future, whose price is the `spot`, is worth 0 and has a delta of 1.
        spot, strike: In currency. A strike or barrier may be a share of the spot, as in "95%".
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
        average, fixing_times: "arithmetic" or "geometric": the option pays on that mean of the
            spot at these times, in place of the last spot.
        past_average: The mean of the fixings at or before today. It is needed if there are any.
        start_time: A forward start: the strike is a share of the spot at this time, such as 1.
        observation_times: Those of an autocallable, a note of notional 1 whose `strike` is its
            initial level. The last is its maturity. docs/notes.md has its payments.
        autocall_level, coupon_level: From these prices on it is called, and pays its `coupon`. On
            a note, these and the knock-in `lower` may be shares of the strike, as in "60%".
        coupon, memory: What one observation pays, and whether missed coupons come with the next.
        coupon_rate: Or the coupon for a year.
        autocall_levels, coupon_levels, coupons: Or a value for each observation. inf is never.
        first_call, call_premiums: No call comes before this time; and what each adds to the 1.
        issuer_call: The issuer calls at an observation if that lowers the note's value.
        buffer, gearing: In place of a knock-in, a loss of gearing max(1 - buffer - S/strike, 0).
        participation, cap: A gain at maturity of min(participation max(S/strike - 1, 0), cap).
        redemption: Or any `Payoff` of S/strike, as what is repaid at maturity.
        funding_spread: Is added to the rate that discounts a note, and not to the forward's.
        payment_delay: Calendar days from each observation to its payment.
        knocked_in, missed_coupons: The state of a note whose monitoring or observations have begun.
        underlyings, basket: Names, each with its fit in the `market`; and "worst", "best" or "mean"
            of their spots over their initial levels. Strikes and levels are then shares.
        initial_levels, basket_weights: For each, a price, by default its spot; and its weight.
        correlation: Of those spots: a number, a matrix in their order, a DataFrame or a file with a
            named matrix, or files of closing prices to estimate it from.
        start_date, calendar: A schedule may be "quarterly", "monthly", "daily", "at maturity" and
            so on. It counts from this date or today, and rolls to this exchange's trading days.
        cash_dividends: Amounts by time, as in `{0.2: 0.8, 0.7: 0.8}`. The spot drops by each.
        rate_curve, dividend_curve: A `Curve`, or rates by time. It replaces the constant.
        date: The valuation date, perhaps with a time of day.
        market: A `Fit`, its file, a folder of them, or a list of those; or a dict by underlying.
            It gives the parameters, and the spot, date, curves and dividends that are not given.
        underlying: Names, by which each contract finds its fit in the `market`.

    Attributes:
        notes: What had to be assumed, and the rows and columns of a file that were not read.
        quantity: The signed size of each position times its multiplier, if a file gave them.
        underlying, currency: Each contract's, if known; else None.
        marks: A file's own price of one unit of each position, or NaN; None if it has no prices.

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
    marks: Any = None
    _origin: "Origin | None" = None
    _is_at_its_marks = False

    @takes_terms()
    def __init__(
        self, *, market: Any = None, underlying: Any = None, correlation: Any = None, **terms: Any
    ) -> None:
        if correlation is not None and terms.get("underlyings") is None:
            raise InputError(CORRELATION_WITHOUT_BASKET)
        if market is None and terms.get("underlyings") is not None:
            raise InputError("underlyings needs a market, with a fit of each")
        self._own_dynamics: Dynamics | None = None
        self._has_parameter_columns = False
        self.notes, self.quantity, self.underlying, self.currency = [], None, underlying, None
        if market is None:
            self._prepared = Prepared.of_terms(terms)
        else:
            from heston_rb.pricing.markets import prepare_in_market

            in_market = prepare_in_market(terms, market, underlying, correlation)
            self._prepared, self._own_dynamics, self._origin, self.notes = in_market
        self.notes += conventions_used(self._prepared, terms, self._origin)

    def __len__(self) -> int:
        return len(self._prepared.contracts)

    def _repr_html_(self) -> str:
        from heston_rb.base.screen import html_summary

        return html_summary(self)

    def __repr__(self) -> str:
        from heston_rb.finance.display import summary

        prepared, shape, dynamics = self._prepared, self._prepared.shape, None
        if self._own_dynamics is not None:
            order = order_of(self)
            shape, dynamics = order.shape, order.batch.dynamics
        listing = prepared.described(dynamics, self.underlying, self.quantity).listing(shape)
        index = row_index(prepared.labels, shape)
        notes = f", {counted(len(self.notes), 'note')}" if self.notes else ""
        return "\n".join([f"Book: {sized(shape, 'contract')}{notes}", *summary(listing, {}, index)])

    def price(
        self,
        parameters: HestonParameters | HestonSLV | None = None,
        *,
        greeks: bool = False,
        implied_vol: bool = False,
        black_greeks: bool = False,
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
            greeks: Add the Greeks. The four main ones get estimates, and are refined to 1% of their
                size at the default tolerance. One that is mostly error gets a warning.
            implied_vol: Add the Black-Scholes vols of calls and puts, with their exercise and cash
                dividends.
            black_greeks: Add those vols, and Black's Greeks at them, as brokers show them.
            errors: With "mark", a row that cannot be priced gets NaN and a message, and nothing
                is raised for it.
            engine: "auto" tries "rb", "fourier", "spectral" and "fem" in turn, until one prices
                the row within the tolerance. Among many parameter sets, each starts
                with the faster of the first two, unless a `model` is given. "montecarlo" gets the
                Asians and forward starts that those leave. Any other name uses that engine alone.
            model: The reduced model of the rb engine, in place of the shipped one.
            tolerance: The error to aim for, as a share of the strike (of the payout for a digital
                or a note, of the spot for a custom payoff or a forward start). The default is 1e-4,
                5e-4 of the notional for a basket, and for Fourier round-off. A row that misses it
                keeps its best price, with a larger `error_estimate`.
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
        options = Options(
            VANILLA_ENGINE,
            greeks,
            implied_vol,
            errors,
            tolerance,
            is_auto,
            by_cost,
            progress,
            black_greeks=black_greeks,
        )
        order = order_of(self, parameters)
        _warn_of_reach(order)
        engines = automatic_engines(given) if is_auto else [ENGINES[engine].load(given)]
        stated = self._prepared.described(order.batch.dynamics, self.underlying, self.quantity)
        result = price_order(engines, order, options)
        if greeks:
            warn_of_doubtful_greeks(order.batch, result)
        return with_contracts(result, stated)

    def chances(self, parameters: HestonParameters | HestonSLV | None = None) -> "Chances":
        """The risk-neutral chances that the book's notes are called, pay coupons, and lose.

        Args:
            parameters: As for `price`.

        Raises:
            InputError: If a row is invalid, or the book has no note that is still running.

        Example:
            >>> note = hr.Book(
            ...     type="note", spot=100, strike=100, rate=0.03, maturity=1, buffer=0.1,
            ...     observation_times="at maturity",
            ... )
            >>> note.chances(params).by_note["loss"].round(2)
            array([0.22])
        """
        from heston_rb.pricing.chances import Chances

        order = order_of(self, parameters)
        for row in sorted(order.faults):
            raise InputError(f"row {row + 1}: {order.faults[row]}")
        return Chances(order)

    def revalue(
        self,
        parameters: HestonParameters | HestonSLV | None = None,
        *,
        scenarios: Any = None,
        against: Any = None,
        smile: Smile | None = None,
        errors: Literal["raise", "mark", "skip"] = "raise",
        engine: EngineName = "auto",
        model: Model | None = None,
        tolerance: float | None = None,
        read: ReadOptions | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> "Risk":
        """The book's P&L if the market moves. docs/risk.md has the conventions.

        Args:
            parameters: As for `price`.
            scenarios: `Scenarios`, or their file or DataFrame. The default is a ladder of the spot
                from -20% to 20% against the vol from -5 to 10 points.
            against: In place of scenarios: the fits of a later day, as for `market`. The result
                then has the parts of the P&L in between: "time", "spot", "vol" and "rates".
            smile: "sticky-strike" keeps each implied vol with its strike, and "sticky-moneyness"
                with its strike over the forward. "model" freezes the model. That is the default,
                unless the book was read with `marks`.
            errors: With "mark", a row that cannot be priced gets NaN and a message, and so do the
                totals. With "skip", the totals leave out the rows that have no price today.
            engine: "auto" uses a given `model` where that meets the tolerance, then "fourier",
                "spectral" and "montecarlo". Any other name uses that engine alone.
            model, tolerance, progress: As for `price`. The tolerance is that of each price.
            read: Settles what a file of scenarios leaves open.

        Raises:
            InputError: If a row is invalid, or a shock takes it out of the allowed range.
            CoverageError: If a row cannot be priced in some scenario.

        Example:
            >>> put = hr.Book(
            ...     type="put", exercise="american", spot=100, strike=100, maturity=1, rate=0.03
            ... )
            >>> moves = hr.Scenarios(spot=[-0.1, 0.1], vol=[0.05, -0.02], days=1)
            >>> put.revalue(params, scenarios=moves).pnl.round(1)
            array([[ 6.5],
                   [-3.1]])
        """
        from heston_rb.pricing.risk import api

        with _warning() as said:
            positions = positions_of(self, parameters, said)
            method = api.method_for(positions, smile, engine, model, tolerance)
            if against is None:
                source: Any = api.under_scenarios(positions, scenarios, read, method, said)
            elif scenarios is None and len(positions) == len(self):
                source = api.against_fits(positions, self._origin, against, method, said)
            else:
                raise InputError(
                    "against takes no scenarios, and one parameter set for each contract"
                )
            return api.run(source, errors, said, progress)

    def exposure(
        self,
        parameters: HestonParameters | HestonSLV | None = None,
        *,
        smile: Smile | None = None,
        errors: Literal["raise", "mark", "skip"] = "raise",
        engine: EngineName = "auto",
        model: Model | None = None,
        tolerance: float | None = None,
    ) -> dict[str, Any]:
        """The book's value and Greeks in money, added up by underlying.

        Args:
            parameters, smile, errors, engine, model, tolerance: As for `revalue`.

        Returns:
            Columns with an entry for each `underlying` and `currency`: the `value` and its
            `error_estimate`; the P&L to first order of the spot 1% up (`delta`), of a vol point
            (`vega`), of a day (`time_decay`) and of a basis point of interest (`d_rate`); and the
            change of that delta over 1% (`gamma`). The vol point is on every implied vol, or with
            smile="model" on sqrt(v0) and sqrt(theta). The first four Greeks' estimates follow, as
            `delta_estimate` and so on: each is the sum of the rows'. A basket's delta, gamma and
            vega count with each of its underlyings. Its own entry has its value, the gamma across
            underlyings, and the P&L of 0.01 on every correlation (`d_correlation`).

        Example:
            >>> put = hr.Book(type="put", spot=100, strike=100, maturity=1, rate=0.03)
            >>> put.exposure(params)["delta"].round(2)
            array([-0.31])
        """
        from heston_rb.pricing.risk import api

        with _warning() as said:
            positions = positions_of(self, parameters, said)
            method = api.method_for(positions, smile, engine, model, tolerance)
            return api.exposure(positions, method, errors, said)[0]

    def vegas(
        self,
        parameters: HestonParameters | HestonSLV | None = None,
        *,
        by_strike: bool = False,
        errors: Literal["raise", "mark", "skip"] = "raise",
        engine: EngineName = "auto",
        tolerance: float | None = None,
    ) -> dict[str, Any]:
        """The P&L of a point on the implied vols of each expiry. docs/smile.md has the buckets.

        Args:
            by_strike: Split each expiry by strike too.
            parameters, errors, engine, tolerance: As for `revalue`.

        Returns:
            Columns with an entry for each bucket: its `underlying`, any `currency`, the `days` to
            its expiry, any `strike` as a share of the spot, and its `vega`.

        Example:
            >>> puts = hr.Book(type="put", spot=100, strike=100, maturity=[0.2, 1], rate=0.03)
            >>> [round(vega, 2) for vega in puts.vegas(params)["vega"]]
            [0.18, 0.39]
        """
        from heston_rb.pricing.risk import api, vegas

        with _warning() as said:
            positions = positions_of(self, parameters, said)
            method = api.method_for(positions, "sticky-strike", engine, None, tolerance)
            found, _ = api.vegas(positions, method, by_strike, errors, said)
        return vegas.vega_columns(found, by_strike)

    def hedge(
        self,
        *,
        options: int = USUAL_HEDGE,
        smile: Smile = "sticky-strike",
        errors: Literal["raise", "mark", "skip"] = "raise",
        engine: EngineName = "auto",
        tolerance: float | None = None,
    ) -> "Hedge":
        """The quoted options and the stock that best cancel the risk of each underlying.

        The options are those of the book's `market`. docs/smile.md says what is made least.

        Args:
            options: The most options for one underlying.
            smile: "sticky-strike" or "sticky-moneyness": the convention of the Greeks.
            errors, engine, tolerance: As for `revalue`.

        Example:
            >>> fit = hr.calibrate("docs/examples/quotes.csv")
            >>> note = hr.Book(market=fit, type="put", strike=92, maturity=0.7)
            >>> note.hedge(options=1).trades["contract"][-1]
            'stock'
        """
        from heston_rb.pricing.risk import api

        with _warning() as said:
            positions = positions_of(self, None, said)
            method = api.method_for(positions, smile, engine, None, tolerance)
            return api.hedge(positions, self._origin, method, options, errors, said)[0]


@contextmanager
def _warning() -> Iterator[list[str]]:
    """A list whose texts are issued as warnings, once the work has succeeded."""
    said: list[str] = []
    yield said
    for text in said:
        warn_user(text)


def order_of(book: Book, parameters: object = None, as_stated: bool = False) -> Order:
    """The book's contracts with these parameters, or else with its own."""
    prepared = book._prepared.as_stated() if as_stated else book._prepared
    if parameters is not None:
        if "basket" in prepared.contracts.features:
            raise InputError("a basket takes no parameters: each underlying has those of its fit")
        if book._has_parameter_columns:
            warn_user("the given parameters replace the book's own columns")
        return prepared.with_parameters(parameters)
    if book._own_dynamics is None:
        raise InputError(
            "parameters are missing: give a HestonParameters, a market, or a book with all of "
            + ", ".join(HESTON_NAMES)
        )
    return prepared.with_dynamics(book._own_dynamics)


def positions_of(book: Book, parameters: object, warnings: list[str]) -> "Positions":
    from heston_rb.pricing.risk.marks import at_their_marks
    from heston_rb.pricing.risk.positions import Positions

    has_model = (
        not book._is_at_its_marks or parameters is not None or book._own_dynamics is not None
    )
    order = order_of(book, parameters if has_model else _NO_VARIANCE, as_stated=True)
    _warn_of_reach(order)
    positions = Positions.of(order, book.quantity, book.underlying, book.currency)
    if not book._is_at_its_marks:
        return positions
    marks = np.broadcast_to(book.marks, order.shape).ravel()
    return at_their_marks(replace(positions, has_model=has_model), marks, warnings)


def _warn_of_reach(order: Order) -> None:
    if order.batch.dynamics.laws != _ONLY_HESTON or "basket" in order.batch.contracts.features:
        for text in beyond_the_quotes(order.batch):
            warn_user(text)


def without_rows(book: Book, reasons: dict[int, str]) -> Book:
    """The book in which these rows are faults, and so get no price."""
    changed = copy.copy(book)
    changed._prepared = copy.copy(book._prepared)
    changed._prepared.faults = book._prepared.faults | reasons
    return changed


def origin_of(book: Book) -> "Origin | None":
    return book._origin


def book_of(prepared: Prepared, dynamics: Dynamics | None) -> Book:
    """A book of contracts that are built already."""
    book = Book.__new__(Book)
    book._prepared, book._own_dynamics, book._has_parameter_columns = prepared, dynamics, False
    book.notes, book.quantity, book.underlying, book.currency = [], None, None, None
    return book
