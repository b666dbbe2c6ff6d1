"""How heston-rb calibrate shows its fits."""

from collections.abc import Sequence
from typing import Any

from heston_rb.cli.console import show, show_columns
from heston_rb.files.books.market import DYNAMICS_COLUMN
from heston_rb.files.fits import Fit
from heston_rb.finance.leverage import HestonSLV, LeveragedLaw, heston_of


def fit_columns(fits: Sequence[Fit]) -> dict[str, list[Any]]:
    """A row for each fit."""
    rows = list(map(_row, fits))
    return {name: [row[name] for row in rows] for name in rows[0]}


def _row(fit: Fit) -> dict[str, Any]:
    shown = ("rmse_vol", "rmse_vol_fourier", "quotes_used", "engine", "seconds", "inside_spread")
    errors = {f"{name}_error": error for name, error in fit.standard_errors.items()}
    row = {**vars(heston_of(fit.parameters)), **errors}
    row |= {name: getattr(fit, name) for name in shown}
    if isinstance(fit.parameters, HestonSLV):
        # Read back as a book's columns, the five numbers alone must not pass for the model.
        row |= {"mixing": fit.mixing, DYNAMICS_COLUMN: LeveragedLaw.name}
    return row


def summarise(fit: Fit) -> None:
    values = vars(heston_of(fit.parameters))
    errors = [f"{error:.2g}" if error else "fixed" for error in fit.standard_errors.values()]
    show_columns(
        {"parameter": list(values), "value": list(values.values()), "std error": errors}, "table"
    )
    if isinstance(fit.parameters, HestonSLV):
        show(f"with mixing {fit.mixing:g} and {fit.parameters.leverage}")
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
    figures = f"RMSE {100 * fit.rmse_vol:.4f} vol points by {fit.engine}"
    if not isinstance(fit.parameters, HestonSLV):
        figures += f", {100 * fit.rmse_vol_fourier:.4f} repriced by Fourier"
    if fit.inside_spread is not None:
        figures += f"; {fit.inside_spread:.1%} inside the spread"
    show(f"{figures}; {fit.seconds:.3g} s")
