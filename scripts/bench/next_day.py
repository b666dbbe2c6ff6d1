"""Predicts each quote of the next day from today's fit and tomorrow's spot, on real chains."""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from common import QUOTES, Table
from market_clock import JANUARY

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.finance import black
from heston_rb.finance.clock import days_between
from heston_rb.finance.smiles import Smile

APRIL, EARNINGS = "optionsdx_aapl_2016-04.txt.gz", "2016-04-27"
AAPL: dict[str, Any] = {"rate": 0.004, "exercise": "american"}
SMILES: tuple[Smile, ...] = ("model", "sticky-moneyness", "sticky-strike")
BLACK, SHORT_DAYS = "Black at a fixed vol", 30


class NextDay(NamedTuple):
    """The quotes that two days share: their days left on the second, and each method's errors."""

    days: Array
    errors: dict[str, Array]


def _quotes(fit: hr.Fit, days_later: float) -> tuple[dict[str, Array], Array]:
    """A fit's quotes, and a key of the strike and the day of expiry."""
    columns = {name: np.array(cells) for name, cells in fit.quotes.items()}
    return columns, columns["strike"] + 1j * np.round(365 * columns["maturity"] - days_later)


def next_day(today: hr.Fit, tomorrow: hr.Fit) -> NextDay:
    """The predicted vols less tomorrow's quoted ones, in points."""
    assert today.market and tomorrow.market and today.market.moment and tomorrow.market.moment
    days = days_between(today.market.moment, tomorrow.market.moment)
    (first, keys), (second, later_keys) = _quotes(today, days), _quotes(tomorrow, 0)
    _, rows, later = np.intersect1d(keys, later_keys, return_indices=True)
    terms: dict[str, Any] = {name: first[name][rows] for name in ("type", "strike", "maturity")}
    book = hr.Book(market=today, exercise="european", **terms)
    move = tomorrow.market.spot / today.market.spot - 1

    def integral(curve: hr.Curve) -> Array:
        times = np.array([0, *curve.times], dtype=float)
        ends = [
            np.interp(t, times, times * [0, *curve.rates]) for t in (days / 365, terms["maturity"])
        ]
        return np.asarray(ends[1] - ends[0])

    interest, left = integral(today.market.rate_curve), terms["maturity"] - days / 365
    x = (
        np.log(tomorrow.market.spot / terms["strike"])
        + interest
        - integral(today.market.dividend_curve)
    )
    intrinsic = np.maximum(np.where(terms["type"] == "call", 1, -1) * np.expm1(x), 0)
    vols, price = {BLACK: first["market_vol"][rows]}, book.price(tolerance=1e-5).price
    for smile in SMILES:
        pnl = book.revalue(
            scenarios=hr.Scenarios(spot=move, days=days), smile=smile, tolerance=1e-5
        ).pnl[0]
        value = (price + pnl) * np.exp(interest) / terms["strike"] - intrinsic
        # A price without time value has a vol of 0.
        vols[smile] = np.nan_to_num(black.implied_deviation(x, value)) / np.sqrt(left)
    quoted = second["market_vol"][later]
    return NextDay(365 * left, {name: 100 * (vol - quoted) for name, vol in vols.items()})


def daily_errors(pairs: list[NextDay], method: str, low: float, high: float) -> Array:
    """Each day's root mean square error, over the quotes with so many days left."""
    among = [(pair.days >= low) & (pair.days < high) for pair in pairs]
    squares = [pair.errors[method][rows] ** 2 for pair, rows in zip(pairs, among, strict=True)]
    return np.sqrt([own.mean() for own in squares])


def tables() -> Iterator[Table]:
    if not QUOTES.is_dir():
        return
    warnings.simplefilter("ignore")
    series = {
        "AAPL, with its event": hr.calibrate_each(QUOTES / APRIL, events=[EARNINGS], **AAPL),
        "AAPL, without": hr.calibrate_each(QUOTES / APRIL, leverage=True, **AAPL),
        "SPX": hr.calibrate_each(QUOTES / JANUARY, leverage=True),
    }
    header = ["Chain", "Prediction", "All: median day", "rms", "Under 30 days: median day", "rms"]
    table = Table("next-day", [*header, "Longer: median day", "rms"])
    for name, fits in series.items():
        pairs = [next_day(*two) for two in pairwise(fits)]
        for method in (BLACK, *SMILES):
            spans = (0, np.inf), (0, SHORT_DAYS), (SHORT_DAYS, np.inf)
            errors = [daily_errors(pairs, method, *span) for span in spans]
            cells = [
                f"{size:.2f}" for e in errors for size in (np.median(e), np.sqrt(np.mean(e**2)))
            ]
            table.add(name, method if method == BLACK else f"`{method}`", *cells)
    yield table
