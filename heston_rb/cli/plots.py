"""The figures of price and validate."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from heston_rb.base.arrays import Array
from heston_rb.base.figures import drawing
from heston_rb.finance import black
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.features import STANDARD
from heston_rb.finance.leverage import leverage_at
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.results import PriceResult
from heston_rb.finance.schedules import NO_SCHEDULE
from heston_rb.method.spaces.hierarchical import Function
from heston_rb.pricing.book import book_of
from heston_rb.pricing.prepared import Prepared

if TYPE_CHECKING:
    from heston_rb.building.checks import Report

_ROUGH_TOLERANCE = 1e-3


def in_words(values: Any) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values._asdict().items())


def plot_prices(
    path: Path,
    row: Batch,
    payoff: Payoff | Function | None,
    price_book: Callable[..., PriceResult],
    draw: bool,
) -> None:
    """The smile, and the price of one `row` over spot and maturity with its error estimate.

    Fixings and observations tie a contract to its maturity, so those are drawn for that alone.
    """
    contract, variance = row.contracts, row.dynamics.typical_variance()[0]
    spot, longest = contract.spot[0], contract.maturity[0] or 1.0
    reach = min(2.5 * math.sqrt(variance * longest), 0.6) or 0.1
    levels = spot * np.exp(np.linspace(-reach, reach, 61))
    maturities = longest * np.linspace(0.2, 1.0, 5)
    is_tied = bool(contract.rows_beyond(STANDARD)[0])
    own_maturities = contract.maturity if is_tied else maturities

    def copies(times: Array) -> tuple[Batch, Array]:
        at_times, at_levels = (grid.ravel() for grid in np.meshgrid(times, levels, indexing="ij"))
        return row.take(np.zeros(len(at_times), np.intp)).changed(maturity=at_times), at_levels

    def priced(batch: Batch, payoff: Any, **options: Any) -> PriceResult:
        prepared = Prepared(batch.contracts, (len(batch),), {}, payoff)
        return price_book(book_of(prepared, batch.dynamics), **options)

    batch, moved = copies(own_maturities)
    # Each spot has a simulation of its own under a leverage.
    is_slow = leverage_at(row.dynamics, 0) and is_tied and not contract.is_note[0]
    rough = {"tolerance": _ROUGH_TOLERANCE} if is_slow else {}
    surface = priced(batch.changed(spot=moved), payoff, implied_vol=False, **rough)
    batch, moved = copies(maturities)
    types = np.where(moved < spot, OptionType.PUT, OptionType.CALL)
    vanillas = batch.contracts.vanilla().changed(strike=moved, type=types, schedule=0)
    vanillas = replace(vanillas, schedules=(NO_SCHEDULE,))
    smile = priced(Batch(vanillas, batch.dynamics), None, implied_vol=True)
    if not draw:
        return

    with drawing(path, 14, 4.6) as figure:
        _draw_smiles(figure.add_subplot(131), vanillas, smile, maturities)
        _draw_prices(figure, levels, own_maturities, surface)
        used = ", ".join(sorted({*smile.engine, *surface.engine} - {""}))
        what = f"{OptionType(contract.type[0]).word}, strike {contract.strike[0]:g}"
        if average := contract.schedule_of(0).average:
            what = f"{average.mean.word} Asian {what}"
        what = "forward start " * bool(contract.schedule_of(0).start_time) + what
        model = in_words(row.dynamics.at(0)) + " with leverage" * bool(leverage_at(row.dynamics, 0))
        figure.suptitle(f"{'payoff' if payoff else what}; {model}; engine {used}")


def _colours(maturities: Array) -> Any:
    """The longest always has the same."""
    return colormaps["viridis"](np.linspace(0.85, 0, len(maturities))[::-1])


def _draw_smiles(axes: Any, vanillas: Contracts, smile: PriceResult, maturities: Array) -> None:
    vols, root, strikes = np.asarray(smile.implied_vol), np.sqrt(vanillas.maturity), vanillas.strike
    discount = np.exp(-vanillas.rate * vanillas.maturity)
    vega = black.slope(vanillas.moneyness, vols * root) * root * strikes * discount
    fields = (strikes, 100 * vols, 100 * smile.error_estimate / vega)
    curves = (field.reshape(len(maturities), -1) for field in fields)
    for maturity, colour, x, vol, band in zip(
        maturities, _colours(maturities), *curves, strict=True
    ):
        axes.plot(x, vol, color=colour, label=f"{maturity:.3g}")
        axes.fill_between(x, vol - band, vol + band, color=colour, alpha=0.25, linewidth=0)
    axes.set(xlabel="strike", ylabel="implied vol (%)", title="European smile, with its error band")
    axes.legend(title="maturity")


def _draw_prices(figure: Any, spots: Array, maturities: Array, result: PriceResult) -> None:
    prices, errors = (a.reshape(len(maturities), -1) for a in (result.price, result.error_estimate))
    if len(maturities) == 1:
        centre = figure.add_subplot(132)
        centre.plot(spots, prices[0], color=_colours(maturities)[0])
        centre.set(xlabel="spot", ylabel="currency", title="Price")
    else:
        centre = figure.add_subplot(132, projection="3d")
        centre.plot_surface(*np.meshgrid(spots, maturities), prices, cmap="viridis", alpha=0.8)
        for maturity, price, error in zip(maturities, prices, errors, strict=True):
            for edge in (price - error, price + error):
                centre.plot(
                    spots, np.full(len(spots), maturity), edge, color="black", linewidth=0.6
                )
        centre.set(xlabel="spot", ylabel="maturity", title="Price")
    right = figure.add_subplot(133)
    for colour, error in zip(_colours(maturities), errors, strict=True):
        right.plot(spots, error, color=colour)
    right.set(xlabel="spot", ylabel="currency", title="Half-width of the price's error band")
    right.set_ylim(bottom=0)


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
