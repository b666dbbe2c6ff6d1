"""The figures of price, calibrate and validate."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from heston_rb.base.figures import drawing
from heston_rb.calibration.fits import Fit
from heston_rb.engines.protocol import Engine
from heston_rb.finance import black
from heston_rb.finance.contracts import CALL, CHOICES, PUT, Contracts
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.payoffs import Payoff
from heston_rb.pricing.dispatch import price_columns

if TYPE_CHECKING:
    from heston_rb.building.validation import Report

_MOST_PANELS = 48


def _parameters(values: Iterable[float]) -> str:
    return ", ".join(
        f"{name} {value:.3g}" for name, value in zip(HESTON_NAMES, values, strict=True)
    )


def plot_prices(
    path: Path,
    contract: Contracts,
    engines: Callable[[], Iterable[Engine]],
    payoff: Payoff | None,
    draw: bool,
) -> None:
    """The smile, and the price of `contract` over spot and maturity with its error estimate."""
    spot, longest = contract.spot[0], contract.maturity[0]
    maturities = longest * np.linspace(0.2, 1.0, 5)
    reach = min(2.5 * math.sqrt(max(contract.v0[0], contract.heston[2, 0]) * longest), 0.6) or 0.1
    levels = spot * np.exp(np.linspace(-reach, reach, 61))
    times, moved = (grid.ravel() for grid in np.meshgrid(maturities, levels, indexing="ij"))
    copies = contract.take(np.zeros(len(times), dtype=np.intp)).changed(maturity=times)
    vanillas = copies.vanilla().changed(strike=moved, type=np.where(moved < spot, PUT, CALL))
    smile = price_columns(engines(), vanillas, implied_vol=True)
    surface = price_columns(engines(), copies.changed(spot=moved), payoff)
    if not draw:
        return
    vols, root = smile["implied_vol"], np.sqrt(times)
    vega = (
        black.slope(vanillas.moneyness, vols * root) * root * moved * np.exp(-copies.rate * times)
    )
    curves = [
        array.reshape(len(maturities), -1)
        for array in (
            100 * vols,
            100 * smile["error_estimate"] / vega,
            surface["price"],
            surface["error_estimate"],
        )
    ]
    with drawing(path, 14, 4.6) as figure:
        left, right = figure.add_subplot(131), figure.add_subplot(133)
        centre: Any = figure.add_subplot(132, projection="3d")
        centre.plot_surface(*np.meshgrid(levels, maturities), curves[2], cmap="viridis", alpha=0.8)
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(maturities)))
        for maturity, colour, vol, band, price, error in zip(
            maturities, colours, *curves, strict=True
        ):
            left.plot(levels, vol, color=colour, label=f"{maturity:.3g}")
            left.fill_between(levels, vol - band, vol + band, color=colour, alpha=0.25, linewidth=0)
            for edge in (price - error, price + error):
                centre.plot(
                    levels, np.full(len(levels), maturity), edge, color="black", linewidth=0.6
                )
            right.plot(levels, error, color=colour)
        left.set(
            xlabel="strike", ylabel="implied vol (%)", title="European smile, with its error band"
        )
        left.legend(title="maturity")
        centre.set(xlabel="spot", ylabel="maturity", title="Price")
        right.set(xlabel="spot", ylabel="currency", title="Half-width of the price's error band")
        right.set_ylim(bottom=0)
        used = ", ".join(sorted({*smile["engine"], *surface["engine"]} - {""}))
        what = (
            "payoff"
            if payoff
            else f"{CHOICES['type'][int(contract.type[0])]}, strike {contract.strike[0]:g}"
        )
        figure.suptitle(f"{what}; {_parameters(contract.heston[:, 0])}; engine {used}")


def plot_fit(path: Path, fit: Fit) -> None:
    quotes = {name: np.array(column) for name, column in fit.quotes.items()}
    expiries = fit.expiries[:: math.ceil(len(fit.expiries) / _MOST_PANELS)]
    across = math.ceil(math.sqrt(1.4 * len(expiries)))
    down = math.ceil(len(expiries) / across)
    with drawing(path, max(2.6 * across, 9), 2.1 * down + 1.2) as figure:
        for index, expiry in enumerate(expiries):
            axes = figure.add_subplot(down, across, index + 1)
            rows = np.flatnonzero(quotes["maturity"] == expiry["maturity"])
            rows = rows[np.argsort(quotes["strike"][rows])]
            axes.plot(quotes["strike"][rows], 100 * quotes["market_vol"][rows], ".", label="market")
            axes.plot(
                quotes["strike"][rows],
                100 * quotes["model_vol"][rows],
                label=f"model ({fit.engine})",
            )
            axes.set_title(
                f"{365 * expiry['maturity']:.0f} days, RMSE {100 * expiry['rmse_vol']:.2f}",
                fontsize=10,
            )
            axes.locator_params(nbins=4)
        figure.axes[0].legend(fontsize=8)
        figure.supxlabel("strike")
        figure.supylabel("implied vol (%)")
        figure.suptitle(
            f"{_parameters(vars(fit.parameters).values())}; "
            f"RMSE {100 * fit.rmse_vol:.3f} vol points"
        )


def plot_validation(path: Path, report: "Report") -> None:
    across = min(len(report.checks), 3)
    down = math.ceil(len(report.checks) / across)
    with drawing(path, 4.6 * across, 4.2 * down) as figure:
        for index, check in enumerate(report.checks):
            axes = figure.add_subplot(down, across, index + 1)
            errors, claims = np.maximum([check.errors, check.claims], 1e-10)
            missed = check.errors > check.claims
            axes.loglog(errors[~missed], claims[~missed], ".", markersize=3, label="covered")
            axes.loglog(errors[missed], claims[missed], "x", color="tab:red", label="not covered")
            ends = [errors.min(), errors.max()]
            axes.plot(ends, ends, color="grey", linewidth=1, label="claim = error")
            axes.set(xlabel="error / strike", ylabel=f"{check.claim} / strike", title=check.name)
            axes.legend(fontsize=8, loc="lower right")
