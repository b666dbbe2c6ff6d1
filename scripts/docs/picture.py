"""Draws the README's picture from the synthetic examples. The last panel needs FEniCSx."""

import contextlib
import runpy
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import heston_rb as hr
from heston_rb import method
from heston_rb.base.digits import rounded_up

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLES = DOCS / "examples"


def draw_chain(axes: Axes, fit: hr.Fit) -> None:
    """One expiry, as gaps from the mids: a whole smile would hide its spreads."""
    quotes = {name: np.array(column) for name, column in fit.quotes.items()}
    rows = np.flatnonzero(quotes["maturity"] == fit.expiries[2]["maturity"])
    rows = rows[np.argsort(quotes["strike"][rows])]
    bid, ask, plain, leveraged = (
        100 * (quotes[f"{name}_vol"][rows] - quotes["market_vol"][rows])
        for name in ("bid", "ask", "heston", "model")
    )
    strikes = quotes["strike"][rows]
    axes.fill_between(strikes, bid, ask, alpha=0.25, linewidth=0, label="bid to ask")
    axes.plot(strikes, leveraged, "o", color="C0", markersize=4, label="with a leverage")
    axes.plot(strikes, plain, "x", color="C1", markersize=5, label="plain Heston")
    axes.set(title="Match a chain within its spreads", xlabel="strike (synthetic quotes)")
    axes.set_ylabel("model less market, vol points")


def draw_note(axes: Axes, fit: hr.Fit) -> None:
    spots = np.linspace(50, 130, 161)
    terms = {"autocall_level": "100%", "coupon": 0.02, "coupon_level": "80%", "lower": "60%"}
    for quarters, label in ((8, "2Y"), (1, "3M")):
        times = np.arange(1, quarters + 1) / 4
        note = hr.Book(
            market=fit,
            type="autocallable",
            spot=spots,
            strike=100,
            observation_times=times,
            monitoring_times=times[-1:],
            **terms,
        ).price()
        axes.plot(
            spots,
            note.price,
            label=f"{label} (estimates to {rounded_up(note.error_estimate.max())})",
        )
    axes.set(title="Price an autocallable", xlabel="spot", ylabel="share of the notional")


def draw_ladder(axes: Axes, fit: hr.Fit) -> None:
    book, moves = hr.read_book(EXAMPLES / "positions.csv", market=fit), np.linspace(-0.2, 0.2, 41)
    for shift in (-0.05, 0.0, 0.1):
        scenarios = hr.Scenarios(spot=moves, vol=shift)
        pnl = book.revalue(scenarios=scenarios, smile="sticky-strike").total().pnl
        axes.plot(100 * moves, pnl, label=f"vol {100 * shift:+.0f} points")
    axes.axhline(0, color="grey", linewidth=0.6)
    axes.set(title="See what a book can lose", xlabel="move of the spot, %", ylabel="P&L")


def draw_bound(axes: Axes) -> None:
    """The method's first problem, at parameters that it was not trained on."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        example = runpy.run_path(str(EXAMPLES / "own_problem.py"))
    box, mu, wave = example["box"], example["mu"], example["wave"](1)
    sizes, errors, bounds = range(2, 17, 2), [], []
    training = [box.point(point) for point in box.sample(100, seed=0, on_faces=0.2)]
    with method.Truth(example["problem"]) as truth, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the greedy stopped")
        stability, initial = (
            method.rigorous_stability(truth, box),
            method.initial_pod(truth, [wave]),
        )
        exact = method.solve(truth, mu, wave)
        for size in sizes:
            reduced = method.reduce(
                truth, initial, training, tolerance=1e-9, max_size=size, stability=stability
            )
            solution = reduced.solve(mu, [1.0])
            errors.append(method.trial_norm(truth, exact - solution.trajectory()))
            bounds.append(solution.error_bound())
    axes.semilogy(sizes, bounds, "o-", markersize=4, label="proved bound")
    axes.semilogy(sizes, errors, "o-", markersize=4, label="true error")
    axes.set(title="Reduce a PDE, with a proof", xlabel="basis functions", ylabel="space-time norm")


if __name__ == "__main__":
    leveraged = hr.calibrate(EXAMPLES / "skewed.csv", leverage=True)
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    chain, note, ladder, bound = panels = figure.subplots(1, 4)
    draw_chain(chain, leveraged)
    draw_note(note, leveraged)
    draw_ladder(ladder, leveraged)
    draw_bound(bound)
    for panel in panels:
        panel.legend(fontsize="small", frameon=False)
    figure.savefig(DOCS / "images/overview.png", dpi=90)
