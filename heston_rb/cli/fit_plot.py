"""The figure of calibrate."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from heston_rb.base.figures import drawing
from heston_rb.cli.plots import in_words
from heston_rb.files.fits import Fit
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.dynamics import unpack
from heston_rb.finance.leverage import HestonSLV, Leverage

_MOST_PANELS, _MOST_CURVES = 48, 8


def plot_fit(path: Path, fit: Fit) -> None:
    """For each expiry: the quotes with the model's smile, and the residuals. Then any leverage."""
    expiries = fit.expiries[:: math.ceil(len(fit.expiries) / _MOST_PANELS)]
    across = min(math.ceil(math.sqrt(1.6 * len(expiries))), len(expiries))
    down = math.ceil(len(expiries) / across)
    leverage = fit.parameters.leverage if isinstance(fit.parameters, HestonSLV) else None
    heights = [3, 1] * down + [5] * bool(leverage)
    with drawing(path, max(2.8 * across, 9), 0.675 * sum(heights) + 1.2) as figure:
        grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
        for index, expiry in enumerate(expiries):
            row, column = divmod(index, across)
            smile = figure.add_subplot(grid[2 * row, column])
            residuals = figure.add_subplot(grid[2 * row + 1, column], sharex=smile)
            _draw_expiry(smile, residuals, fit, expiry)
            if column == 0:
                smile.set_ylabel("implied vol (%)")
                residuals.set_ylabel("model less\nmarket", fontsize=8)
        figure.axes[0].legend(fontsize=8)
        if leverage:
            _draw_leverage(figure, grid[-1, :], fit, leverage)
        else:
            figure.supxlabel("strike")
        whose = f"{fit.underlying:.30}: " if fit.underlying else ""
        parameters = in_words(unpack(fit.parameters)[1])
        title = f"{whose}{parameters}{', with leverage' * bool(leverage)}"
        title += f"\nRMSE {100 * fit.rmse_vol:.3f} vol points"
        if fit.inside_spread is not None:
            title += f", {fit.inside_spread:.0%} inside the spread"
        figure.suptitle(title, parse_math=False)


def _of_expiry(columns: dict[str, list[Any]], maturity: float) -> dict[str, Any]:
    """The strikes in order, and their vols in percent."""
    strikes = np.array(columns["strike"])
    rows = np.flatnonzero(np.array(columns["maturity"]) == maturity)
    rows = rows[np.argsort(strikes[rows])]
    vols = {
        name: 100 * np.array(c, dtype=float)[rows]
        for name, c in columns.items()
        if name.endswith("_vol")
    }
    return {"strike": strikes[rows], **vols}


def _draw_expiry(smile: Axes, residuals: Axes, fit: Fit, expiry: dict[str, float]) -> None:
    used, dropped = (
        _of_expiry(columns, expiry["maturity"]) for columns in (fit.quotes, fit.dropped)
    )
    strikes, market = used["strike"], used["market_vol"]
    if np.isfinite(used["ask_vol"]).any():
        smile.vlines(
            strikes, used["bid_vol"], used["ask_vol"], linewidth=0.8, alpha=0.6, label="bid to ask"
        )
    smile.plot(strikes, market, ".", color="C0", markersize=4, label="market")
    label = "with leverage" if "heston_vol" in used else f"model ({fit.engine})"
    smile.plot(strikes, used["model_vol"], color="C1", label=label)
    if "heston_vol" in used:
        smile.plot(strikes, used["heston_vol"], "--", color="C2", linewidth=1, label="plain Heston")
    # Dropped quotes may widen the view, but a wild one must not flatten the smile.
    low, high = smile.get_ylim()
    smile.plot(
        dropped["strike"], dropped["market_vol"], "x", color="0.6", markersize=4, label="dropped"
    )
    bottom, top = smile.get_ylim()
    smile.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
    smile.set_title(
        f"{365 * expiry['maturity']:.0f} days, RMSE {100 * expiry['rmse_vol']:.2f}", fontsize=10
    )
    smile.tick_params(labelbottom=False)
    smile.locator_params(nbins=4)
    if np.isfinite(used["ask_vol"]).any():
        gaps = used["bid_vol"] - market, used["ask_vol"] - market
        residuals.fill_between(strikes, *gaps, alpha=0.2, linewidth=0)
    residuals.axhline(0, color="0.6", linewidth=0.8)
    residuals.plot(strikes, used["model_vol"] - market, ".", color="C1", markersize=3)
    residuals.locator_params(axis="y", nbins=3)


def _draw_leverage(figure: Figure, place: SubplotSpec, fit: Fit, leverage: Leverage) -> None:
    """Over the quoted strikes: as a map with the quotes on it, and for some periods as curves."""
    cells = place.subgridspec(1, 2)
    left, right = figure.add_subplot(cells[0]), figure.add_subplot(cells[1])
    strikes, days = np.array(fit.quotes["strike"]), DAYS_PER_YEAR * np.array(leverage.times)
    edges = np.geomspace(0.95 * strikes.min(), 1.05 * strikes.max(), 401)
    spots = np.sqrt(edges[1:] * edges[:-1])
    rows = [
        np.interp(np.log(spots), np.log(leverage.spots), np.log(row)) for row in leverage.values
    ]
    reach = max(math.exp(np.abs(rows).max()), 1.01)
    colours: dict[str, Any] = {
        "cmap": "RdBu_r",
        "norm": LogNorm(1 / reach, reach),
        "rasterized": True,
    }
    image = left.pcolormesh(edges, [days[0] / 2, *days], np.exp(rows), **colours)
    ticks = np.geomspace(1 / reach, reach, 5)
    figure.colorbar(image, ax=left, ticks=ticks, format="%.2f").minorticks_off()
    left.plot(strikes, DAYS_PER_YEAR * np.array(fit.quotes["maturity"]), "k.", markersize=1.5)
    left.set(yscale="log", xlabel="spot", ylabel="days", title="Leverage, and the quotes")

    shown = np.unique(np.linspace(0, len(days) - 1, _MOST_CURVES).round().astype(int))
    for row, colour in zip(
        shown, colormaps["viridis"](np.linspace(0, 0.9, len(shown))), strict=True
    ):
        right.plot(spots, np.exp(rows[row]), color=colour, label=f"{days[row]:.4g}")
    right.set(xlabel="spot", ylabel="L", title="Leverage in some periods")
    right.legend(title="up to day", fontsize=8, ncols=2)
