"""The figures of price and validate."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from heston_rb.base.figures import drawing
from heston_rb.finance import black
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.leverage import leverage_at
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.results import PriceResult
from heston_rb.finance.schedules import NO_SCHEDULE
from heston_rb.method.spaces.hierarchical import Function
from heston_rb.pricing.book import book_of
from heston_rb.pricing.prepared import Prepared

if TYPE_CHECKING:
    from heston_rb.building.checks import Report


def in_words(values: Any) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values._asdict().items())


def plot_prices(
    path: Path,
    row: Batch,
    payoff: Payoff | Function | None,
    price_book: Callable[..., PriceResult],
    draw: bool,
) -> None:
    """The smile, and the price of one `row` over spot and maturity with its error estimate."""
    contract, variance = row.contracts, row.dynamics.typical_variance()[0]
    spot, longest = contract.spot[0], contract.maturity[0] or 1.0
    maturities = longest * np.linspace(0.2, 1.0, 5)
    reach = min(2.5 * math.sqrt(variance * longest), 0.6) or 0.1
    levels = spot * np.exp(np.linspace(-reach, reach, 61))
    times, moved = (grid.ravel() for grid in np.meshgrid(maturities, levels, indexing="ij"))
    copies = row.take(np.zeros(len(times), dtype=np.intp)).changed(maturity=times)

    def priced(contracts: Contracts, payoff: Any, with_vols: bool) -> PriceResult:
        prepared = Prepared(contracts, (len(times),), {}, payoff)
        return price_book(book_of(prepared, copies.dynamics), implied_vol=with_vols)

    types = np.where(moved < spot, OptionType.PUT, OptionType.CALL)
    vanillas = copies.contracts.vanilla().changed(strike=moved, type=types, schedule=0)
    vanillas = replace(vanillas, schedules=(NO_SCHEDULE,))
    smile = priced(vanillas, None, with_vols=True)
    surface = priced(copies.contracts.changed(spot=moved), payoff, with_vols=False)
    if not draw:
        return

    vols, root = np.asarray(smile.implied_vol), np.sqrt(times)
    vega = (
        black.slope(vanillas.moneyness, vols * root) * root * moved * np.exp(-vanillas.rate * times)
    )
    fields = (100 * vols, 100 * smile.error_estimate / vega, surface.price, surface.error_estimate)
    curves = [field.reshape(len(maturities), -1) for field in fields]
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
        used = ", ".join(sorted({*smile.engine, *surface.engine} - {""}))
        what = (
            "payoff"
            if payoff
            else f"{OptionType(contract.type[0]).word}, strike {contract.strike[0]:g}"
        )
        model = in_words(row.dynamics.at(0)) + " with leverage" * bool(leverage_at(row.dynamics, 0))
        figure.suptitle(f"{what}; {model}; engine {used}")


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
