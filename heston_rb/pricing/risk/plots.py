"""The figures of a risk report."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from heston_rb.base.arrays import Array, evenly_picked, groups
from heston_rb.base.figures import as_label, drawing
from heston_rb.base.files import PathLike
from heston_rb.files.writers import Columns
from heston_rb.finance.categorical import Categorical
from heston_rb.finance.wording import in_days
from heston_rb.pricing.risk import measures
from heston_rb.pricing.risk.attribution import PARTS
from heston_rb.pricing.risk.sums import Total
from heston_rb.pricing.risk.tables import TOTAL, ConfidenceLevels, titles_of
from heston_rb.pricing.risk.vegas import HoldingVegas
from heston_rb.pricing.smile.buckets import STRIKES

_MOST_PANELS, _MOST_LINES, _MOST_BARS = 6, 8, 12
_LOSS, _PROFIT = "tab:red", "tab:blue"


def plot_ladder(path: PathLike | None, ladder: Columns) -> Figure:
    """Draws the ladders of the totals, and of the underlyings that can lose most."""
    titles, pnl = Categorical.of(titles_of(ladder)), ladder["pnl"]
    panels = sorted(
        groups(titles.index),
        key=lambda rows: (ladder["underlying"][rows[0]] != TOTAL, np.nan_to_num(pnl[rows]).min()),
    )[:_MOST_PANELS]
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    with drawing(path, 5.2 * across, 4.2 * down) as figure:
        for number, rows in enumerate(panels):
            axes = figure.add_subplot(down, across, number + 1)
            _draw_ladder(axes, {name: cells[rows] for name, cells in ladder.items()}, number == 0)
            axes.set_title(as_label(titles.values[titles.index[rows[0]]]))
        figure.suptitle("P&L by full revaluation, with its error band")
    return figure


def _draw_ladder(axes: Any, ladder: Columns, has_legend: bool) -> None:
    """Draws one ladder. The shock with more values runs along the axis."""
    has_more_spots = len(set(ladder["spot"])) >= len(set(ladder["vol"]))
    along, by = ("spot", "vol") if has_more_spots else ("vol", "spot")
    lines = groups(ladder[by])
    lines = [lines[place] for place in evenly_picked(len(lines), _MOST_LINES)]
    for rows, colour in zip(
        lines, colormaps["viridis"](np.linspace(0, 0.85, len(lines))), strict=True
    ):
        x = 100 * ladder[along][rows]
        pnl = ladder["pnl"][rows]
        band = ladder["error_estimate"][rows]
        axes.plot(x, pnl, ".-", color=colour, label=f"{by} {100 * ladder[by][rows[0]]:+.4g}%")
        axes.fill_between(x, pnl - band, pnl + band, color=colour, alpha=0.25, linewidth=0)
    axes.axhline(0, color="grey", linewidth=0.6)
    axes.set(
        xlabel="move of the spot (%)" if along == "spot" else "shift of the vol (points)",
        ylabel="P&L",
    )
    if has_legend:
        axes.legend(fontsize=8)


def plot_scenarios(
    path: PathLike | None, names: list[str], totals: dict[str, Total], levels: ConfidenceLevels
) -> Figure:
    """Draws a histogram for each currency, and its worst scenarios by name."""
    codes = list(totals)[:_MOST_PANELS]
    with drawing(path, 12, 4.4 * len(codes)) as figure:
        for (left, right), code in zip(
            figure.subplots(len(codes), 2, squeeze=False), codes, strict=True
        ):
            pnl, estimate, _ = totals[code]
            label = as_label(f"P&L {code}".strip())
            left.set(xlabel=label, ylabel="scenarios", title=f"{len(pnl)} scenarios")
            right.set(xlabel=label, title="The worst, with their error estimates")
            if np.isnan(pnl).any():
                left.set_title("No total: a position has no price")
                continue
            left.hist(pnl, bins=min(max(round(2 * math.sqrt(len(pnl))), 5), 80), color=_PROFIT)
            for (name, level), style in zip(levels._asdict().items(), ("-", "--"), strict=True):
                loss = getattr(measures, name)(pnl, level)
                text = f"{name.replace('_', ' ')} at {100 * level:g}%: {loss:,.6g}"
                left.axvline(-loss, color=_LOSS, linestyle=style, label=text)
            left.legend(fontsize=8)
            worst = np.argsort(pnl, kind="stable")[:_MOST_BARS][::-1]
            colours = np.where(pnl[worst] < 0, _LOSS, _PROFIT)
            right.barh(range(len(worst)), pnl[worst], xerr=estimate[worst], color=colours)
            right.set_yticks(range(len(worst)), [as_label(names[place]) for place in worst])
    return figure


def plot_parts(path: PathLike | None, parts: Columns) -> Figure:
    """Draws the parts of the totals' P&L, and of the underlyings that have moved most."""
    table = np.array([parts[name] for name in PARTS], dtype=float).T
    sizes = np.where(parts["underlying"] == TOTAL, np.inf, np.nan_to_num(np.abs(table).sum(axis=1)))
    shown, titles = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_BARS]), titles_of(parts)
    places, width = np.arange(len(shown)), 0.8 / (len(PARTS) + 1)
    with drawing(path, max(6.0, 1.1 * len(shown)), 4.6) as figure:
        axes = figure.add_subplot()
        for number, name in enumerate(PARTS):
            axes.bar(places + number * width, table[shown, number], width, label=name)
        axes.bar(
            places + len(PARTS) * width, table[shown].sum(axis=1), width, color="black", label="P&L"
        )
        axes.set_xticks(
            places + len(PARTS) * width / 2, [as_label(titles[place]) for place in shown]
        )
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.set(ylabel="P&L", title="The P&L between the two days, by its causes")
        axes.legend(fontsize=8)
    return figure


def plot_vegas(path: PathLike | None, holdings: list[HoldingVegas]) -> Figure:
    """Draws a heat map for each of the underlyings with most vega, or without strikes its bars."""
    shown = sorted(holdings, key=lambda own: -np.nansum(np.abs(own.vegas)))[:_MOST_PANELS]
    across = min(max(len(shown), 1), 2)
    down = max(math.ceil(len(shown) / across), 1)
    with drawing(path, 6.4 * across, 4.4 * down) as figure:
        for number, own in enumerate(shown):
            axes, days = (
                figure.add_subplot(down, across, number + 1),
                list(map(in_days, own.expiries)),
            )
            if own.vegas.shape[1] > 1:
                _draw_heat_map(axes, own.vegas)
            else:
                vegas = own.vegas[:, 0]
                axes.barh(range(len(days)), vegas, color=np.where(vegas < 0, _LOSS, _PROFIT))
                axes.axvline(0, color="grey", linewidth=0.6)
                axes.set(xlabel="vega", ylim=(len(days) - 0.5, -0.5))
            axes.set_yticks(range(len(days)), days)
            axes.set(
                ylabel="days to the expiry", title=as_label(f"{own.underlying} {own.currency}")
            )
        figure.suptitle(
            "P&L of one point of implied vol, by bucket" if shown else "The book has no vega"
        )
    return figure


def _draw_heat_map(axes: Any, vegas: Array) -> None:
    largest = float(np.nan_to_num(np.abs(vegas)).max()) or 1.0
    image = axes.imshow(vegas, cmap="RdBu", vmin=-largest, vmax=largest, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="vega")
    decimals = max(2 - math.floor(math.log10(largest)), 0)
    for (row, column), vega in np.ndenumerate(vegas):
        if abs(vega) > largest / 100:
            colour = "white" if abs(vega) > 0.6 * largest else "black"
            axes.text(
                column,
                row,
                f"{vega:,.{decimals}f}",
                ha="center",
                va="center",
                color=colour,
                fontsize=8,
            )
    axes.set_xticks(range(len(STRIKES)), [f"{strike:.0%}" for strike in STRIKES])
    axes.set_xlabel("strike, as a share of the spot")
