"""heston-rb calibrate."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from heston_rb.base.files import require_writable
from heston_rb.calibration.fits import Fit, read_parameters
from heston_rb.cli import options
from heston_rb.cli.console import is_leader, say, show
from heston_rb.files.tables import ReadOptions
from heston_rb.files.writers import format_of, write_columns
from heston_rb.pricing.model import load_model


def calibrate(
    quotes: Annotated[str, Argument(help="A CSV or xlsx file of quotes; - for standard input.")],
    spot: Annotated[float | None, Option(help="Overrides the file's spot.")] = None,
    date: Annotated[str | None, Option(help="The quote date, as YYYY-MM-DD.")] = None,
    rate: Annotated[float | None, Option(help="Continuous; 0.04 is 4%.")] = None,
    dividend: Annotated[
        float | None, Option(help="Continuous yield, where parity gives none.")
    ] = None,
    exercise: Literal["european", "american"] = "european",
    model: options.ModelPath = None,
    engine: options.Engine = "auto",
    style: options.Format = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Save the fit: .json, .csv or .xlsx.")
    ] = None,
    plot: options.Plot = None,
    residual: Literal["vol", "price", "relative"] = "vol",
    weights: Annotated[
        Literal["equal", "spread"], Option(help="spread: by bid-ask width.")
    ] = "equal",
    loss: Literal["linear", "soft_l1", "huber", "cauchy"] = "linear",
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter; repeatable.")
    ] = None,
    start: Annotated[Path | None, Option(help="A fit to start from.")] = None,
    starts: Annotated[int, Option(help="The number of deterministic starts.")] = 1,
    feller: Annotated[bool, Option("--feller", help="Keep sigma^2 <= 2 kappa theta.")] = False,
    min_maturity: Annotated[float, Option(help="In years.")] = 0.0,
    max_maturity: Annotated[float, Option(help="In years.")] = 100.0,
    column: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    vol_unit: options.VolUnit = None,
    maturity_unit: options.MaturityUnit = None,
    matrix_rows: options.MatrixRows = None,
) -> None:
    """Fit the five Heston parameters to option quotes."""
    from heston_rb.calibration import run as calibration

    options.require_plot_path(plot)
    if output is not None:
        require_writable(output)
    reading = ReadOptions(
        columns=options.pairs("--column", column),
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        vol_unit=vol_unit,
        maturity_unit=maturity_unit,
        matrix_rows=matrix_rows,
    )
    fit = calibration.calibrate(
        quotes,
        spot=spot,
        date=date,
        rate=rate,
        dividend=dividend,
        exercise=exercise,
        engine=engine,
        model=None if model is None else load_model(model),
        residual=residual,
        weights=weights,
        loss=loss,
        fixed=options.pairs("--fix", fix, float),
        start=None if start is None else read_parameters(start),
        starts=starts,
        feller=feller,
        min_maturity=min_maturity,
        max_maturity=max_maturity,
        read=reading,
        progress=say,
    )
    if output is not None and is_leader():
        if (saved := format_of(None, output)) in ("csv", "xlsx"):
            write_columns(_row(fit), saved, output)
        else:
            fit.save(output)
    if plot is not None and is_leader():
        from heston_rb.cli.plots import plot_fit

        plot_fit(plot, fit)
    if style == "json":
        show(fit.to_json())
        return
    if style == "csv":
        write_columns(_row(fit), "csv")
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
    write_columns(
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
    write_columns(expiries, "table")
    dropped = ", ".join(f"{count} {reason}" for reason, count in fit.quotes_dropped.items())
    show(f"\n{fit.quotes_used} {fit.exercise} quotes used; dropped: {dropped or 'none'}")
    show(
        f"RMSE {100 * fit.rmse_vol:.4f} vol points by {fit.engine}, "
        f"{100 * fit.rmse_vol_fourier:.4f} repriced by Fourier; {fit.seconds:.3g} s"
    )
