"""heston-rb calibrate."""

import os
import re
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Context, Exit, Option

from heston_rb.base.errors import HestonRBError, InputError, system_reason
from heston_rb.base.ranks import sharing_work
from heston_rb.base.screen import table_lines
from heston_rb.base.text import one_line_of
from heston_rb.base.threads import set_threads
from heston_rb.calibration.fit import Fit, long_lines
from heston_rb.cli import options
from heston_rb.cli.console import is_writer, on_writer, say, show, show_columns, show_lines
from heston_rb.cli.options import in_panel
from heston_rb.files.fits import TABLE_SUFFIXES, read_parameters
from heston_rb.files.writers import format_of, require_output
from heston_rb.finance.leverage import DYNAMICS_COLUMN, HestonSLV, LeveragedLaw, heston_of
from heston_rb.finance.terms import TERMS
from heston_rb.pricing.model import load_model

if TYPE_CHECKING:
    from heston_rb.files.quotes.reader import QuoteGroup

_MARKET, _FILTERS, _FIT = "Market (only what the file cannot give)", "Which quotes count", "The fit"
# These options go to `calibration.api.calibrate` as they are.
_PASSED_ON = (
    *("spot", "date", "rate", "dividend", "rate_curve", "dividend_curve", "cash_dividends"),
    *("exercise", "expiry", "underlying", "engine"),
    *("residual", "weights", "loss", "starts", "feller", "leverage", "mixing"),
    *("min_maturity", "max_maturity", "min_delta", "max_delta", "max_spread", "max_outlier"),
)
_LONGEST_NAME = 60


def calibrate(
    context: Context,
    quotes: Annotated[
        str,
        Argument(help="A CSV, JSON, Parquet or xlsx file, perhaps zipped; - for standard input."),
    ],
    model: options.ModelPath = None,
    engine: options.FitEngine = "auto",
    style: options.Format = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="Save the fit as .json, for --market. A .csv, .parquet or .xlsx file gets only "
            "its figures. With --each, a folder.",
        ),
    ] = None,
    each: Annotated[
        bool, Option("--each", help="Fit every underlying and day of the file.")
    ] = False,
    plot: options.Plot = None,
    threads: options.Threads = None,
    spot: Annotated[float | None, in_panel(_MARKET, "Overrides the file's spot.")] = None,
    date: Annotated[
        str | None,
        in_panel(_MARKET, "The quote date, perhaps with a time; selects one of several."),
    ] = None,
    rate: Annotated[float | None, in_panel(_MARKET, "Continuous; 0.04 is 4%.")] = None,
    dividend: Annotated[
        float | None, in_panel(_MARKET, "Continuous yield, where parity gives none.")
    ] = None,
    rate_curve: Annotated[str | None, in_panel(_MARKET, TERMS["rate_curve"].help)] = None,
    dividend_curve: Annotated[str | None, in_panel(_MARKET, TERMS["dividend_curve"].help)] = None,
    cash_dividends: Annotated[str | None, in_panel(_MARKET, TERMS["cash_dividends"].help)] = None,
    exercise: Annotated[
        Literal["european", "american"] | None,
        in_panel(_MARKET, "The default is the file's, else european."),
    ] = None,
    expiry: Annotated[
        str | None, in_panel(_MARKET, "For a file without one; else selects one.")
    ] = None,
    underlying: Annotated[
        str | None, in_panel(_MARKET, "Selects one of several, or names the fit.")
    ] = None,
    min_maturity: Annotated[
        float | None, in_panel(_FILTERS, "In years. The default is 10 days.")
    ] = None,
    max_maturity: Annotated[float | None, in_panel(_FILTERS, "In years; 2.5 by default.")] = None,
    min_delta: Annotated[
        float | None, in_panel(_FILTERS, "Drops far wings. The default is 0.005.")
    ] = None,
    max_delta: Annotated[
        float | None, in_panel(_FILTERS, "Drops deep in the money. The default is 0.998.")
    ] = None,
    max_spread: Annotated[
        float | None, in_panel(_FILTERS, "Bid-ask width in vol, over the vol. The default is 0.5.")
    ] = None,
    max_outlier: Annotated[
        float | None,
        in_panel(_FILTERS, "A vol's gap to its neighbours', as a share. The default is 0.5."),
    ] = None,
    residual: Annotated[
        Literal["vol", "price", "relative"], in_panel(_FIT, "The gap that is squared.")
    ] = "vol",
    weights: Annotated[
        Literal["equal", "spread"], in_panel(_FIT, "spread favours tight quotes.")
    ] = "equal",
    loss: Annotated[
        Literal["linear", "soft_l1", "huber", "cauchy"],
        in_panel(_FIT, "All but linear resist outliers."),
    ] = "linear",
    fix: Annotated[
        list[str] | None, in_panel(_FIT, "Hold a parameter; repeatable.", metavar="NAME=VALUE")
    ] = None,
    start: Annotated[Path | None, in_panel(_FIT, "A fit to start from.")] = None,
    starts: Annotated[int, in_panel(_FIT, "The number of deterministic starts.")] = 1,
    feller: Annotated[
        bool, Option("--feller", help="Keep sigma^2 <= 2 kappa theta.", rich_help_panel=_FIT)
    ] = False,
    leverage: Annotated[
        bool,
        Option(
            "--leverage", help="Add a leverage function, to match the quotes.", rich_help_panel=_FIT
        ),
    ] = False,
    mixing: Annotated[
        float | None,
        in_panel(
            _FIT,
            "With --leverage: the share of sigma to keep. 0 is local vol. The default "
            "is 1, or with --event perhaps less.",
        ),
    ] = None,
    event: Annotated[
        list[str] | None,
        in_panel(
            _FIT,
            "The first close that holds a large move, such as earnings; repeatable. DATE:0.05 "
            "states the move. It implies --leverage.",
            metavar="DATE",
        ),
    ] = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    vol_unit: options.VolUnit = None,
    maturity_unit: options.MaturityUnit = None,
    matrix_rows: options.MatrixRows = None,
    delta_convention: options.Deltas = None,
    atm_convention: options.AtTheMoney = None,
) -> None:
    """Fit the five Heston parameters, and perhaps a leverage function, to option quotes."""
    from heston_rb.calibration import api

    if each:
        context.with_resource(sharing_work(context.params, reads_input=quotes == "-"))
    options.require_plot_path(plot)
    require_output(None if each else output)
    is_table = output is not None and not each and output.suffix.lower() in TABLE_SUFFIXES
    if is_table and (leverage or event):
        raise InputError(f"-o {output} cannot hold a leverage: it must end in .json")
    set_threads(threads)
    arguments: dict[str, Any] = {
        **{name: context.params[name] for name in _PASSED_ON},
        "model": None if model is None else load_model(model),
        "events": event or None,
        "fixed": options.pairs("--fix", fix, float),
        "start": None if start is None else read_parameters(start),
        "read": options.read_options(context),
        "progress": say,
    }
    if each:
        fit_each(api.attempts(quotes, arguments), output, plot, style)
        return
    fit = api.calibrate(quotes, **arguments)
    if output is not None and is_writer(output):
        if is_table:
            show_columns(fit_columns([fit]), format_of(None, output), output)
            say(f"note: {output} has only the fit's figures: --market needs -o FIT.json")
        else:
            fit.save(output)
    if plot is not None and is_writer(plot):
        fit.plot(plot)
    if style == "json":
        show(fit.to_json())
        return
    if style == "csv":
        show_columns(fit_columns([fit]), "csv")
    else:
        show_lines(long_lines(fit))
    for warning in fit.warnings:
        say(f"warning: {warning}")


def fit_each(
    attempts: Iterable[tuple["QuoteGroup", Fit | HestonRBError]],
    folder: Path | None,
    plot: Path | None,
    style: str | None,
) -> None:
    """Reports each fit, and saves it at once, so that an interruption loses only the rest."""
    _require_folder(folder)
    fits: list[Fit] = []
    taken: set[str] = set()
    failed = False
    for part, fit in attempts:
        if not isinstance(fit, Fit):
            failed = True
            say(f"error: {part.title} was not fitted: {' '.join(str(fit).split())}")
            continue
        fits.append(fit)
        for warning in fit.warnings if style != "json" else ():
            say(f"warning: {part.title}: {warning}")
        on_writer(partial(_store, fit, _file_stem(fit, taken), folder, plot), folder or plot)
    if style == "json":
        show("[" + ",\n".join(fit.to_json() for fit in fits) + "]")
    elif fits and style == "csv":
        show_columns(_columns(fits), style)
    elif fits:
        show_lines(table_lines(fits_in_short(fits), keys=["date"]))
    if failed:
        raise Exit(1)


def _require_folder(folder: Path | None) -> None:
    if folder is None or folder.is_dir():
        return
    if os.path.lexists(folder) or folder.suffix.lower() in (".json", *TABLE_SUFFIXES):
        raise InputError(f"with --each, -o takes a folder, and {folder} is none")


def _file_stem(fit: Fit, taken: set[str]) -> str:
    """A fit's own file name. Text from the quotes keeps only harmless characters in it."""
    name = re.sub(r"[^\w-]+", "-", fit.underlying or "")[:_LONGEST_NAME].strip("-") or "fit"
    stem = first = f"{name}_{fit.market.date}" if fit.market and fit.market.date else name
    number = 1
    # Some file systems do not tell capitals from small letters.
    while stem.lower() in taken:
        number += 1
        stem = f"{first}_{number}"
    taken.add(stem.lower())
    return stem


def _store(fit: Fit, stem: str, folder: Path | None, plot: Path | None) -> None:
    if folder is not None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {system_reason(error)}") from error
        fit.save(folder / f"{stem}.json")
    if plot is not None:
        fit.plot(plot.with_stem(f"{plot.stem}_{stem}"))


def _columns(fits: list[Fit]) -> dict[str, list[Any]]:
    days = [fit.market and fit.market.date for fit in fits]
    return {"underlying": [fit.underlying for fit in fits], "date": days, **fit_columns(fits)}


def fit_columns(fits: Sequence[Fit]) -> dict[str, list[Any]]:
    """The fits' figures as columns, with a row for each fit."""
    rows = list(map(_row, fits))
    return {name: [row.get(name) for row in rows] for name in max(rows, key=len)}


def _row(fit: Fit) -> dict[str, Any]:
    shown = ("rmse_vol", "rmse_vol_fourier", "quotes_used", "engine", "seconds", "inside_spread")
    errors = {f"{name}_error": error for name, error in fit.standard_errors.items()}
    row = {**vars(heston_of(fit.parameters)), **errors}
    row |= {name: getattr(fit, name) for name in shown}
    if isinstance(fit.parameters, HestonSLV):
        # Read back as a book's columns, the five numbers alone must not pass for the model.
        row |= {"mixing": fit.mixing, DYNAMICS_COLUMN: LeveragedLaw.name}
    for number, ((time, move), error) in enumerate(
        zip(fit.events, fit.event_errors, strict=True), 1
    ):
        row |= {
            f"event_{number}_{name}": value
            for name, value in (("time", time), ("move", move), ("error", error))
        }
    return row


def fits_in_short(fits: Sequence[Fit]) -> dict[str, list[str]]:
    """The fits' figures as texts for a screen. A column that no fit has is left out."""
    rows = [
        {
            "underlying": one_line_of(fit.underlying or ""),
            "date": str((fit.market and fit.market.date) or ""),
            **{name: f"{value:#.3g}" for name, value in vars(heston_of(fit.parameters)).items()},
            "mixing": "" if fit.mixing is None else f"{fit.mixing:g}",
            "moves": " ".join(f"{move:.2%}" for _, move in fit.events),
            "RMSE points": f"{100 * fit.rmse_vol:.3f}",
            "inside spread": "" if fit.inside_spread is None else f"{fit.inside_spread:.0%}",
            "engine": fit.engine,
        }
        for fit in fits
    ]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {name: cells for name, cells in columns.items() if any(cells)}
