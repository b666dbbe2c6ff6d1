"""heston-rb price."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Context, Exit, Option

from heston_rb.base.errors import InputError
from heston_rb.base.threads import set_threads, thread_count
from heston_rb.cli import options
from heston_rb.cli.console import is_leader, progress_bar, say, show_columns
from heston_rb.cli.price_table import Holdings, output_columns
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.files.books.echo import echoed_columns
from heston_rb.files.books.flags import FLAG_NAMES
from heston_rb.files.writers import format_of, require_output
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.results import PriceResult
from heston_rb.pricing.book import Book, order_of
from heston_rb.pricing.book_files import read_book_and_file
from heston_rb.pricing.model import load_model

_CONTRACT = "Contract (a flag fills a column that the book lacks)"
_MODEL = "Heston parameters (likewise)"
# A book shows its progress from this many rows on, or this many that need a solve of their own.
_LONG_BOOK, _MANY_SOLVES = 50_000, 500


def _term(text: str, panel: str = _CONTRACT) -> Any:
    return Option(help=text, rich_help_panel=panel, show_default=False)


def price(
    context: Context,
    book: Annotated[
        str | None, Argument(help="A CSV, JSON, Parquet or xlsx book; - for standard input.")
    ] = None,
    model: options.ModelPath = None,
    engine: options.Engine = "auto",
    tolerance: Annotated[
        float | None,
        Option(help="The error to aim for, as a share of the strike. The default is 1e-4."),
    ] = None,
    greeks: Annotated[bool, Option("--greeks", help="Add the Greeks.")] = False,
    implied_vol: Annotated[bool, Option("--implied-vol", help="Add Black-Scholes vols.")] = False,
    style: options.Format = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv, .json, .parquet or .xlsx file.")
    ] = None,
    plot: options.Plot = None,
    parameters: Annotated[Path | None, Option(help="A fit that supplies the model.")] = None,
    market: Annotated[
        list[str] | None,
        Option(
            metavar="FIT",
            help="A fit that supplies those, and its spot, date, curves and dividends, to the rows "
            "of its underlying. Repeatable; also a folder of fits, or NAME=FIT.",
        ),
    ] = None,
    payoff: Annotated[str | None, Option(help="A file of spot,value points.")] = None,
    threads: options.Threads = None,
    ranks_per_mesh: options.RanksPerMesh = 1,
    type: Annotated[str | None, _term("call, put, digital-call, digital-put or stock.")] = None,
    spot: Annotated[float | None, _term("The price of the underlying.")] = None,
    strike: Annotated[float | None, _term("In currency.")] = None,
    maturity: Annotated[str | None, _term("Years, a tenor such as 3M, or a date.")] = None,
    date: Annotated[str | None, _term("The valuation date, as YYYY-MM-DD.")] = None,
    rate: Annotated[float | None, _term("Continuous; 0.03 is 3%.")] = None,
    dividend: Annotated[float | None, _term("Continuous yield; the default is 0.")] = None,
    rate_curve: Annotated[str | None, _term(options.RATE_CURVE)] = None,
    dividend_curve: Annotated[str | None, _term(options.DIVIDEND_CURVE)] = None,
    cash_dividends: Annotated[str | None, _term(options.CASH_DIVIDENDS)] = None,
    exercise: Annotated[str | None, _term("european, american or bermudan.")] = None,
    dates: Annotated[int | None, _term("The number of equally spaced Bermudan dates.")] = None,
    exercise_times: Annotated[
        str | None, _term("A Bermudan's own dates, as in '0.3 0.6 1'.")
    ] = None,
    lower: Annotated[float | None, _term("A barrier below the spot.")] = None,
    upper: Annotated[float | None, _term("A barrier above the spot.")] = None,
    knock: Annotated[str | None, _term("out or in.")] = None,
    rebate: Annotated[float | None, _term("Paid at a knock-out, or if never knocked in.")] = None,
    monitoring_times: Annotated[
        str | None, _term("When the barriers count, as in '0.25 0.5'.")
    ] = None,
    underlying: Annotated[str | None, _term("Its name, which chooses the fit.")] = None,
    quantity: Annotated[float | None, _term("Contracts held; negative if short.")] = None,
    multiplier: Annotated[float | None, _term("Units of the underlying in one option.")] = None,
    v0: Annotated[float | None, _term("Today's variance; 0.04 is a vol of 20%.", _MODEL)] = None,
    kappa: Annotated[float | None, _term("The speed of mean reversion.", _MODEL)] = None,
    theta: Annotated[float | None, _term("The long-run variance.", _MODEL)] = None,
    sigma: Annotated[float | None, _term("The vol of the variance.", _MODEL)] = None,
    rho: Annotated[float | None, _term("Its correlation with the spot.", _MODEL)] = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    maturity_unit: options.MaturityUnit = None,
) -> None:
    """Price a book, or one contract given by flags."""
    options.require_plot_path(plot)
    require_output(output)
    set_threads(threads)
    thread_count()
    terms = {name: context.params[name] for name in FLAG_NAMES}
    loaded = None if model is None else load_model(model)
    entries, file = read_book_and_file(
        book,
        terms,
        market or None,
        parameters,
        options.read_options(context),
        needs_parameters=True,
    )
    order = order_of(entries)
    if book is None and order.faults:
        raise InputError(order.faults[0])
    inputs, holdings, stated = echoed_columns(file), Holdings.of(file), file.contracts
    for kind, texts in (("note", file.remarks.notes), ("warning", file.remarks.warnings)):
        for text in dict.fromkeys(texts):
            say(f"{kind}: {text}")
    # Its cells take more memory than all else.
    del file

    price_book = partial(
        Book.price,
        errors="mark",
        engine=engine,
        model=loaded,
        tolerance=tolerance,
        ranks_per_mesh=ranks_per_mesh,
    )
    contracts, count = order.batch.contracts, len(entries)
    is_long = count >= _LONG_BOOK or contracts.path_dependent.sum() >= _MANY_SOLVES
    with progress_bar("Pricing", count, bool(is_long)) as advance:
        result = price_book(entries, greeks=greeks, implied_vol=implied_vol, progress=advance)
    priced = np.isfinite(result.price) & (contracts.type != OptionType.ASSET)
    if plot is not None and priced.any():
        from heston_rb.cli.plots import plot_prices

        first = Batch(stated, order.batch.dynamics).take(np.flatnonzero(priced)[:1])
        plot_prices(plot, first, order.payoff, price_book, is_leader())
    chosen = format_of(style, output)
    with progress_bar("Writing", count, count >= _LONG_BOOK) as advance:
        show_columns(output_columns(inputs, result, holdings, chosen), chosen, output, advance)
    _report(result, contracts, tolerance or DEFAULT_TOLERANCE, book is not None)


def _report(result: PriceResult, contracts: Contracts, tolerance: float, is_book: bool) -> None:
    count, shares = len(contracts), result.error_estimate / contracts.scale
    if missed := np.count_nonzero(shares > tolerance):
        say(
            f"warning: {missed} of {count} rows missed the tolerance of {tolerance:g}; the largest "
            f"estimate is {np.nanmax(shares):.1e} of the strike, in row {np.nanargmax(shares) + 1}"
        )
    if result.implied_vol_reason is not None:
        reasons = Counter(result.implied_vol_reason[result.message == ""].tolist())
        for reason, rows in reasons.items():
            if reason:
                say(f"note: {rows} of {count} rows have no implied vol: {reason}")
    if len(failed := np.flatnonzero(result.message != "")):
        what = "were not priced" if np.isnan(result.price[failed]).all() else "are incomplete"
        where = f"{len(failed)} of {count} rows {what}; row {failed[0] + 1}: " if is_book else ""
        say(f"error: {where}{result.message[failed[0]]}")
        raise Exit(1)
