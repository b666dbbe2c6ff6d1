"""heston-rb calibrate."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Context, Option

from heston_rb.base.files import require_writable
from heston_rb.base.threads import set_threads
from heston_rb.calibration.fits import Fit, read_parameters
from heston_rb.cli import options
from heston_rb.cli.console import is_leader, say, show, show_columns
from heston_rb.files.writers import format_of
from heston_rb.pricing.model import load_model

_MARKET, _FILTERS, _FIT = "Market (only what the file cannot give)", "Which quotes count", "The fit"
# These options go to `calibration.api.calibrate` as they are.
_PASSED_ON = (
    *("spot", "date", "rate", "dividend", "rate_curve", "dividend_curve", "cash_dividends"),
    *(
        "exercise",
        "expiry",
        "underlying",
        "engine",
        "residual",
        "weights",
        "loss",
        "starts",
        "feller",
    ),
    *("min_maturity", "max_maturity", "min_delta", "max_delta", "max_spread", "max_outlier"),
)


def _option(panel: str, text: str, **settings: Any) -> Any:
    return Option(help=text, rich_help_panel=panel, **settings)


def calibrate(
    context: Context,
    quotes: Annotated[
        str, Argument(help="A CSV, JSON or xlsx file, perhaps zipped; - for standard input.")
    ],
    model: options.ModelPath = None,
    engine: options.Engine = "auto",
    style: options.Format = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the fit: .json, .csv or .xlsx.")
    ] = None,
    plot: options.Plot = None,
    threads: options.Threads = None,
    spot: Annotated[float | None, _option(_MARKET, "Overrides the file's spot.")] = None,
    date: Annotated[
        str | None, _option(_MARKET, "The quote date, as YYYY-MM-DD; selects one of several.")
    ] = None,
    rate: Annotated[float | None, _option(_MARKET, "Continuous; 0.04 is 4%.")] = None,
    dividend: Annotated[
        float | None, _option(_MARKET, "Continuous yield, where parity gives none.")
    ] = None,
    rate_curve: Annotated[str | None, _option(_MARKET, options.RATE_CURVE)] = None,
    dividend_curve: Annotated[str | None, _option(_MARKET, options.DIVIDEND_CURVE)] = None,
    cash_dividends: Annotated[str | None, _option(_MARKET, options.CASH_DIVIDENDS)] = None,
    exercise: Annotated[
        Literal["european", "american"] | None,
        _option(_MARKET, "The default is the file's, else european."),
    ] = None,
    expiry: Annotated[
        str | None, _option(_MARKET, "For a file without one; else selects one.")
    ] = None,
    underlying: Annotated[str | None, _option(_MARKET, "Selects one of several.")] = None,
    min_maturity: Annotated[
        float | None, _option(_FILTERS, "In years. The default is 10 days.")
    ] = None,
    max_maturity: Annotated[float | None, _option(_FILTERS, "In years; 2.5 by default.")] = None,
    min_delta: Annotated[
        float | None, _option(_FILTERS, "Drops far wings. The default is 0.005.")
    ] = None,
    max_delta: Annotated[
        float | None, _option(_FILTERS, "Drops deep in the money. The default is 0.998.")
    ] = None,
    max_spread: Annotated[
        float | None, _option(_FILTERS, "Bid-ask width in vol, over the vol. The default is 0.5.")
    ] = None,
    max_outlier: Annotated[
        float | None,
        _option(_FILTERS, "A vol's gap to its neighbours', as a share. The default is 0.5."),
    ] = None,
    residual: Annotated[
        Literal["vol", "price", "relative"], _option(_FIT, "What is squared.")
    ] = "vol",
    weights: Annotated[
        Literal["equal", "spread"], _option(_FIT, "spread: by bid-ask width.")
    ] = "equal",
    loss: Annotated[
        Literal["linear", "soft_l1", "huber", "cauchy"], _option(_FIT, "All but linear are robust.")
    ] = "linear",
    fix: Annotated[
        list[str] | None, _option(_FIT, "Hold a parameter; repeatable.", metavar="NAME=VALUE")
    ] = None,
    start: Annotated[Path | None, _option(_FIT, "A fit to start from.")] = None,
    starts: Annotated[int, _option(_FIT, "The number of deterministic starts.")] = 1,
    feller: Annotated[
        bool, Option("--feller", help="Keep sigma^2 <= 2 kappa theta.", rich_help_panel=_FIT)
    ] = False,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    vol_unit: options.VolUnit = None,
    maturity_unit: options.MaturityUnit = None,
    matrix_rows: options.MatrixRows = None,
) -> None:
    """Fit the five Heston parameters to option quotes."""
    from heston_rb.calibration import api

    options.require_plot_path(plot)
    if output is not None:
        require_writable(output)
    set_threads(threads)
    fit = api.calibrate(
        quotes,
        **{name: context.params[name] for name in _PASSED_ON},
        model=None if model is None else load_model(model),
        fixed=options.pairs("--fix", fix, float),
        start=None if start is None else read_parameters(start),
        read=options.read_options(context),
        progress=say,
    )
    if output is not None and is_leader():
        if (saved := format_of(None, output)) in ("csv", "xlsx"):
            show_columns(_row(fit), saved, output)
        else:
            fit.save(output)
    if plot is not None and is_leader():
        from heston_rb.cli.plots import plot_fit

        plot_fit(plot, fit)
    if style == "json":
        show(fit.to_json())
        return
    if style == "csv":
        show_columns(_row(fit), "csv")
    else:
        _summarise(fit)
    for warning in fit.warnings:
        say(f"warning: {warning}")


def _row(fit: Fit) -> dict[str, list[object]]:
    shown = ("rmse_vol", "rmse_vol_fourier", "quotes_used", "engine", "seconds")
    errors = {f"{name}_error": error for name, error in fit.standard_errors.items()}
    row = {**vars(fit.parameters), **errors, **{name: getattr(fit, name) for name in shown}}
    return {name: [value] for name, value in row.items()}


def _summarise(fit: Fit) -> None:
    values = vars(fit.parameters)
    errors = [f"{error:.2g}" if error else "fixed" for error in fit.standard_errors.values()]
    show_columns(
        {"parameter": list(values), "value": list(values.values()), "std error": errors}, "table"
    )
    show("")
    expiries = {
        "days": [f"{365 * expiry['maturity']:.4g}" for expiry in fit.expiries],
        "forward": [expiry["forward"] for expiry in fit.expiries],
        "quotes": [expiry["quotes"] for expiry in fit.expiries],
        "rmse (vol points)": [f"{100 * expiry['rmse_vol']:.3f}" for expiry in fit.expiries],
        "worst": [f"{100 * expiry['worst_vol']:.3f}" for expiry in fit.expiries],
    }
    show_columns(expiries, "table")
    dropped = ", ".join(f"{count} {reason}" for reason, count in fit.quotes_dropped.items())
    show(f"\n{fit.quotes_used} {fit.exercise} quotes used; dropped: {dropped or 'none'}")
    show(
        f"RMSE {100 * fit.rmse_vol:.4f} vol points by {fit.engine}, "
        f"{100 * fit.rmse_vol_fourier:.4f} repriced by Fourier; {fit.seconds:.3g} s"
    )
