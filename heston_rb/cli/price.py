"""heston-rb price."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

from heston_rb.base.errors import InputError
from heston_rb.base.files import require_writable
from heston_rb.calibration.fits import read_parameters
from heston_rb.cli import options
from heston_rb.cli.console import is_leader, progress_bar, say
from heston_rb.files.books import read_book, read_payoff
from heston_rb.files.tables import ReadOptions
from heston_rb.files.writers import format_of, write_columns
from heston_rb.finance.contracts import contract_fields
from heston_rb.pricing.choice import engines
from heston_rb.pricing.dispatch import price_columns
from heston_rb.pricing.model import load_model

_CONTRACT = "Contract (a flag fills a column that the book lacks)"
_LONG_BOOK = 50_000
Number = Annotated[float | None, Option(rich_help_panel=_CONTRACT, show_default=False)]


def _described(text: str) -> Any:
    return Option(help=text, rich_help_panel=_CONTRACT, show_default=False)


def price(
    book: Annotated[str | None, Argument(help="A CSV or xlsx book; - for standard input.")] = None,
    model: options.ModelPath = None,
    engine: options.Engine = "auto",
    greeks: Annotated[bool, Option("--greeks", help="Add the Greeks.")] = False,
    implied_vol: Annotated[bool, Option("--implied-vol", help="Add Black-Scholes vols.")] = False,
    style: options.Format = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv, .json or .xlsx file.")
    ] = None,
    plot: options.Plot = None,
    parameters: Annotated[Path | None, Option(help="A fit that supplies v0 to rho.")] = None,
    payoff: Annotated[str | None, Option(help="A file of spot,value points.")] = None,
    ranks_per_mesh: options.RanksPerMesh = 1,
    type: Annotated[str | None, _described("call, put, digital-call or digital-put.")] = None,
    spot: Number = None,
    strike: Number = None,
    maturity: Annotated[float | None, _described("In years.")] = None,
    rate: Annotated[float | None, _described("Continuous; 0.03 is 3%.")] = None,
    dividend: Annotated[float | None, _described("Continuous yield; the default is 0.")] = None,
    v0: Number = None,
    kappa: Number = None,
    theta: Number = None,
    sigma: Number = None,
    rho: Number = None,
    exercise: Annotated[str | None, _described("european, american or bermudan.")] = None,
    dates: Annotated[int | None, _described("The number of Bermudan dates.")] = None,
    lower: Annotated[float | None, _described("A barrier below the spot.")] = None,
    upper: Annotated[float | None, _described("A barrier above the spot.")] = None,
    knock: Annotated[str | None, _described("out or in.")] = None,
    column: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
) -> None:
    """Price a book, or one contract given by flags."""
    flags = {name: value for name, value in contract_fields(locals()).items() if value is not None}
    if parameters is not None:
        flags = {**vars(read_parameters(parameters)), **flags}
    options.require_plot_path(plot)
    if output is not None:
        require_writable(output)
    reading = ReadOptions(
        columns=options.pairs("--column", column), encoding=encoding, decimal=decimal
    )
    shape = None if payoff is None else read_payoff(payoff, reading)
    loaded = None if model is None else load_model(model)
    entries = read_book(book, flags, reading, shape is not None)
    contracts, count = entries.contracts, len(entries.contracts)
    if book is None and (faults := contracts.faults().messages()):
        raise InputError(faults[0])
    for note in entries.notes:
        say(f"note: {note}")

    with progress_bar("Pricing", 2 * count, count >= _LONG_BOOK) as advance:
        chosen = engines(engine, loaded, ranks_per_mesh)
        results = price_columns(chosen, contracts, shape, greeks, implied_vol, progress=advance)
        messages = results.pop("message")
        messages[list(entries.unreadable)] = list(entries.unreadable.values())
        failed = np.flatnonzero(messages != "")
        results["message"] = messages
        for name in ("engine", "stability", "message"):
            results[name][results[name] == ""] = None
        if plot is not None and len(failed) < count:
            from heston_rb.cli.plots import plot_prices

            first = contracts.take(np.flatnonzero(np.isfinite(results["price"]))[:1])
            plot_prices(
                plot, first, lambda: engines(engine, loaded, ranks_per_mesh), shape, is_leader()
            )
        style_name = format_of(style, output)
        write_columns(
            _joined(entries.columns, results, style_name, bool(len(failed))),
            style_name,
            output,
            advance,
        )
    if len(failed):
        where = (
            f"{len(failed)} of {count} rows were not priced; row {failed[0] + 1}: " if book else ""
        )
        say(f"error: {where}{messages[failed[0]]}")
        raise Exit(1)


def _joined(
    inputs: dict[str, Any], results: dict[str, Any], style: str, failures: bool
) -> dict[str, Any]:
    """An input column that has the name of a result is kept, as input_NAME."""
    columns = {}
    for name, column in inputs.items():
        key = name
        while key in results or (key != name and key in inputs):
            key = f"input_{key}"
        columns[key] = column
    if style == "table":
        hidden = {"error_indicator", "stability"} | (set() if failures else {"message"})
        hidden |= {"error_bound"} if np.isnan(results["error_bound"]).all() else set()
        results = {name: column for name, column in results.items() if name not in hidden}
    return columns | results
