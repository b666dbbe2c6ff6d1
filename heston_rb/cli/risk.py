"""heston-rb risk."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Exit, Option

from heston_rb.base.errors import InputError
from heston_rb.base.ranks import sharing_work
from heston_rb.base.threads import set_threads, thread_count
from heston_rb.cli import book_options, options
from heston_rb.cli.console import on_writer, say
from heston_rb.cli.options import in_panel, reading
from heston_rb.files.writers import format_of, require_output
from heston_rb.finance.smiles import Smile
from heston_rb.pricing.book import USUAL_HEDGE
from heston_rb.pricing.model import load_model

if TYPE_CHECKING:
    from heston_rb.cli.risk_reports import Reporter, RiskReport

_WHAT = "What to report (the default is Greeks and a ladder)"
_HISTORY = "A history of closing prices"
TableName = Literal[
    "greeks", "ladder", "scenarios", "summary", "drivers", "parts", "positions", "backtest",
    "explained", "vega_by_expiry", "vega_by_strike", "hedge", "remaining",
]  # fmt: skip
_OF_SCENARIOS = ("scenarios", "summary", "drivers", "positions")
# The tables of each report. CSV and Parquet hold one, by default the first.
_TABLES = {
    "ladder": ("ladder", "greeks", "positions"),
    "scenarios": _OF_SCENARIOS,
    "history": (*_OF_SCENARIOS, "backtest"),
    "against": ("parts", "explained", "positions"),
    "vega": ("vega_by_strike", "vega_by_expiry"),
    "hedge": ("hedge", "remaining"),
}
_LEVELS = ("var_level", "shortfall_level")
# The options that only some reports use.
_OWN_OPTIONS = {
    "ladder": ("spot_shocks", "vol_shocks", "plot"),
    "scenarios": ("scenarios", *_LEVELS, "scenario_column", "scenario_ignore", "plot"),
    "history": ("history", *_LEVELS, "window", "horizon", "vol_index", "keep_splits", "plot"),
    "against": ("against", "plot"),
    "vega": ("vega", "plot"),
    "hedge": ("hedge", "hedge_options"),
}


@book_options.reads_a_book
def risk(
    context: Context,
    book: book_options.BookPath = None,
    spot_shocks: Annotated[
        str | None, in_panel(_WHAT, "The ladder's moves: a list, or by default -20%:20%:9.")
    ] = None,
    vol_shocks: Annotated[
        str | None, in_panel(_WHAT, "Its shifts of the vol. The default is -5%:10%:4.")
    ] = None,
    scenarios: Annotated[
        str | None, in_panel(_WHAT, "Stresses or a history of moves.", metavar="FILE")
    ] = None,
    var_level: Annotated[
        float | None, in_panel(_WHAT, "Of their value at risk. The default is 0.99.")
    ] = None,
    shortfall_level: Annotated[
        float | None, in_panel(_WHAT, "Of their expected shortfall. The default is 0.975.")
    ] = None,
    against: Annotated[
        list[str] | None,
        in_panel(_WHAT, "Later fits, as for --market: split the P&L up to them.", metavar="FIT"),
    ] = None,
    vega: Annotated[
        Literal["expiry", "strike"] | None, in_panel(_WHAT, "Vega by expiry, or by strike too.")
    ] = None,
    hedge: Annotated[
        bool,
        Option(
            "--hedge",
            help="The quoted options and stock that best cancel each underlying's risk.",
            rich_help_panel=_WHAT,
        ),
    ] = False,
    hedge_options: Annotated[
        int | None,
        in_panel(_WHAT, f"The most options in one hedge. The default is {USUAL_HEDGE}.", min=1),
    ] = None,
    history: Annotated[
        list[str] | None,
        in_panel(
            _HISTORY, "Value at risk from these closes. Repeatable; also NAME=FILE.", metavar="FILE"
        ),
    ] = None,
    window: Annotated[
        int | None, in_panel(_HISTORY, "How many of the latest moves. The default is 500.", min=1)
    ] = None,
    horizon: Annotated[
        int | None, in_panel(_HISTORY, "The trading days of each move. The default is 1.", min=1)
    ] = None,
    vol_index: Annotated[
        list[str] | None,
        in_panel(
            _HISTORY,
            "The series whose ratio moves the vols, or UNDERLYING=SERIES. The VIX is known.",
            metavar="SERIES",
        ),
    ] = None,
    keep_splits: Annotated[
        bool,
        Option(
            "--keep-splits", help="Keep the moves that look like splits.", rich_help_panel=_HISTORY
        ),
    ] = False,
    smile: Annotated[
        Smile | None,
        Option(
            metavar="NAME",
            help="What the vols do: sticky-strike, sticky-moneyness, or by default model.",
        ),
    ] = None,
    marks: Annotated[
        bool, Option("--marks", help="Give each call and put the vol of the book's own price.")
    ] = False,
    table: Annotated[
        TableName | None,
        in_panel(
            _WHAT,
            "Only this table, by its name. positions has each one's P&L in each scenario.",
            metavar="NAME",
        ),
    ] = None,
    skip_unpriced: Annotated[
        bool,
        Option("--skip-unpriced", help="Leave rows without a price out of the totals, and say so."),
    ] = False,
    model: Annotated[
        Path | None, Option("--model", help="A model file, for the scenarios that it covers.")
    ] = None,
    engine: options.Engine = "auto",
    tolerance: book_options.Tolerance = None,
    style: options.Format = None,
    output: book_options.Output = None,
    plot: options.Plot = None,
    threads: options.Threads = None,
    shock_unit: Annotated[
        Literal["fraction", "percent"] | None,
        reading("Whether a move of 5% without a unit is 0.05 or 5."),
    ] = None,
    scenario_column: Annotated[
        list[str] | None, reading("As --column, for the scenarios.", metavar="NAME=HEADER")
    ] = None,
    scenario_ignore: Annotated[
        list[str] | None, reading("As --ignore, for the scenarios.", metavar="HEADER")
    ] = None,
    **_: Any,
) -> None:
    """What a book makes or loses if the market moves."""
    from heston_rb.cli.risk_output import write_report
    from heston_rb.cli.risk_reports import Reporter
    from heston_rb.pricing.risk.api import method_for

    kind = _kind_of_report(context.params)
    context.with_resource(
        sharing_work(context.params, reads_input="-" in (book, scenarios, *(history or ())))
    )
    options.require_plot_path(plot)
    require_output(output)
    set_threads(threads)
    thread_count()
    loaded = None if model is None else load_model(model)
    entries, file = book_options.read(context)
    if book is None and file.faults:
        raise InputError(file.faults[0])
    smile = smile or ("sticky-strike" if kind in ("vega", "hedge") else None)
    method = partial(method_for, smile=smile, engine=engine, model=loaded, tolerance=tolerance)
    reporter = Reporter(entries, file, method, "skip" if skip_unpriced else "mark", table)
    del file

    report = _report(reporter, kind, context)
    chosen = format_of(style, output)
    first = next(name for name in _TABLES[kind] if name in report.tables)
    only = table or (first if chosen in ("csv", "parquet") else None)
    on_writer(partial(write_report, report, only, chosen, output), output)
    if plot is not None and report.draw:
        on_writer(partial(report.draw, plot), plot)
    if report.failure:
        say(f"error: {report.failure}")
        raise Exit(1)


def _kind_of_report(given: dict[str, Any]) -> str:
    """The report that the options ask for. One that it would not use is refused."""
    asked = [name for name in _TABLES if given.get(name) not in (None, False, (), [])]
    kind = asked[-1] if asked else "ladder"
    called = "the ladder" if kind == "ladder" else f"--{kind}"
    for name in dict.fromkeys(name for names in _OWN_OPTIONS.values() for name in names):
        is_given = given[name] is not False and given[name] not in (None, (), [])
        if is_given and name not in _OWN_OPTIONS[kind]:
            raise InputError(f"--{name.replace('_', '-')} does not go with {called}")
    if given["table"] == "vega_by_strike" and given["vega"] == "expiry":
        raise InputError("--table vega_by_strike needs --vega strike")
    if given["table"] not in (None, *_TABLES[kind]):
        raise InputError(
            f"--table {given['table']} does not go with {called}: choose {', '.join(_TABLES[kind])}"
        )
    return kind


def _report(reporter: "Reporter", kind: str, context: Context) -> "RiskReport":
    from heston_rb.files.history import USUAL_WINDOW, HistoryOptions
    from heston_rb.pricing.risk.tables import ConfidenceLevels

    given, read = context.params, options.read_options(context)
    if kind == "against":
        return reporter.parts(list(given["against"]))
    if kind == "ladder":
        return reporter.ladder(given["spot_shocks"], given["vol_shocks"], read)
    if kind == "vega":
        return reporter.vegas(by_strike=given["vega"] == "strike")
    if kind == "hedge":
        return reporter.hedge(given["hedge_options"] or USUAL_HEDGE)
    named = {"value_at_risk": given["var_level"], "expected_shortfall": given["shortfall_level"]}
    levels = ConfidenceLevels(**{name: level for name, level in named.items() if level is not None})
    if kind == "history":
        indices = dict(text.rpartition("=")[::2] for text in given["vol_index"] or ())
        window, horizon = given["window"] or USUAL_WINDOW, given["horizon"] or 1
        reading = HistoryOptions(horizon, indices, given["keep_splits"], read)
        return reporter.history(list(given["history"]), window, reading, levels)
    columns = options.pairs("--scenario-column", given["scenario_column"])
    read = replace(read, columns=columns, ignore=given["scenario_ignore"] or ())
    return reporter.stress(given["scenarios"], read, levels)
