"""Draws the README's picture from the synthetic example quotes."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import heston_rb as hr

DOCS = Path(__file__).parents[2] / "docs"

fit = hr.calibrate(DOCS / "examples/quotes.csv")
quotes = {name: np.array(column) for name, column in fit.quotes.items()}
figure = Figure(figsize=(12, 3.4), layout="constrained")
smiles, prices, errors = figure.subplots(1, 3)
strikes = np.linspace(80, 120, 81)

for maturity in np.unique(quotes["maturity"]):
    rows = quotes["maturity"] == maturity
    market = {name: quotes[name][rows][0] for name in ("spot", "maturity", "rate", "dividend")}
    smile = hr.price(fit.parameters, type="put", strike=strikes, implied_vol=True, **market)
    (line,) = smiles.plot(
        strikes, 100 * np.asarray(smile.implied_vol), label=f"{maturity:.2f} years"
    )
    smiles.plot(
        quotes["strike"][rows], 100 * quotes["market_vol"][rows], "o", ms=4, c=line.get_color()
    )
smiles.set(title="Fit a chain (synthetic quotes)", ylabel="implied vol, %")

styles = {
    "European put": hr.Book(type="put", strike=strikes, spot=100, maturity=1, rate=0.05),
    "American, two dividends": hr.Book(
        type="put",
        strike=strikes,
        spot=100,
        maturity=1,
        rate=0.05,
        exercise="american",
        cash_dividends={0.25: 2.0, 0.75: 2.0},
    ),
    "Knocked out at 70": hr.Book(
        type="put", strike=strikes, spot=100, maturity=1, rate=0.05, lower=70
    ),
}
for name, book in styles.items():
    result = book.price(fit.parameters)
    prices.plot(strikes, result.price, label=name)
    errors.semilogy(strikes, result.error_estimate / strikes, label=f"{name}: {result.engine[0]}")
errors.axhline(1e-4, color="grey", linestyle="--", label="tolerance")
prices.set(title="Price any contract", ylabel="price")
errors.set(title="Know how wrong it may be", ylabel="error estimate / strike", ylim=(1e-8, 3e-4))
for axes in (smiles, prices, errors):
    axes.set_xlabel("strike")
    axes.legend(fontsize="small", frameon=False)
figure.savefig(DOCS / "images/overview.png", dpi=90)
