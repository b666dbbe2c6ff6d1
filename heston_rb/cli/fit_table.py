"""How heston-rb calibrate shows its fits."""

from collections.abc import Sequence
from typing import Any

from heston_rb.cli.console import show, show_columns
from heston_rb.files.fits import Fit


def fit_columns(fits: Sequence[Fit]) -> dict[str, list[Any]]:
    """A row for each fit."""
    rows = list(map(_row, fits))
    return {name: [row[name] for row in rows] for name in rows[0]}


def _row(fit: Fit) -> dict[str, Any]:
    shown = ("rmse_vol", "rmse_vol_fourier", "quotes_used", "engine", "seconds")
    errors = {f"{name}_error": error for name, error in fit.standard_errors.items()}
    return {**vars(fit.parameters), **errors, **{name: getattr(fit, name) for name in shown}}


def summarise(fit: Fit) -> None:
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
