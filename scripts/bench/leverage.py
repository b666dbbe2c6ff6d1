"""Fits with a leverage on real chains: their match, their stability and their speed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from calibration import AAPL, TSLA
from common import QUOTES, Table, Work, duel, taking_turns
from exotics import USUAL_GRID
from leverage_peers import leverage_fits, leveraged_barrier, rmse_under

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.calibration.fitting import FitOptions
from heston_rb.calibration.run import Calibration
from heston_rb.files.quotes.reader import Facts, Quotes, read_quotes

CHAINS: dict[str, tuple[str, dict[str, Any]]] = {
    "DAX": ("dax_2002-07-05.csv", {}),
    "SPX 2011": ("cboe_spx_2011-01-24.csv", {}),
    "SPX 2026": ("cboe_spx_2026-03-13.csv", {}),
    "AAPL": ("yfinance_aapl_2025-10-06.csv", AAPL),
    "TSLA": ("yahoo_tsla_2022-10-24.csv", TSLA),
    "Bitcoin": ("deribit_btc_2020-05-21.csv", {}),
}
SEED, HELD_OUT, SPLITS, SHAKES, TURNS = 22, 0.3, 20, 20, 15
# As shares of the spot: a call and a put at the money are knocked out there within a year.
UPPER, LOWER = 1.3, 0.7
FINE_GRID, CONVERGED = (400, 400, 100), 3e-6


@cache
def _quotes(chain: str, exercise: str | None = None) -> Quotes:
    file, facts = CHAINS[chain]
    return read_quotes(QUOTES / file, Facts(exercise=exercise, **facts), hr.ReadOptions())


def _fit(quotes: Quotes, **options: Any) -> hr.Fit:
    return Calibration(quotes, FitOptions(**options)).run("auto", None)


def fit_of(chain: str, exercise: str | None = None, **options: Any) -> hr.Fit:
    return _fit(_quotes(chain, exercise), **options)


def _in_market(fit: hr.Fit, **terms: Any) -> hr.PriceResult:
    return hr.price(fit.parameters, **vars(fit.market), **terms)


def _held_out(chain: str, whole: hr.Fit) -> list[float]:
    """The RMSE on quotes that the fits did not see: under plain Heston, and with a leverage."""
    quotes, random = _quotes(chain), np.random.default_rng(SEED)
    columns = {name: np.array(column) for name, column in whole.quotes.items()}
    gaps: dict[bool, list[Array]] = {False: [], True: []}
    for _ in range(SPLITS):
        is_out = random.random(whole.quotes_used) < HELD_OUT
        terms = {name: columns[name][is_out] for name in ("type", "strike", "maturity")}
        # The other type of the same strike goes too.
        keys = quotes.strike + 1j * quotes.maturity
        is_gone = np.isin(keys, terms["strike"] + 1j * terms["maturity"])
        rest = replace(quotes, strike=np.where(is_gone, np.nan, quotes.strike))
        for leverage, found in gaps.items():
            priced = _in_market(_fit(rest, leverage=leverage), implied_vol=True, **terms)
            found.append(priced.implied_vol - columns["market_vol"][is_out])
    return [100 * float(np.sqrt(np.nanmean(np.concatenate(found) ** 2))) for found in gaps.values()]


def _share(fit: hr.Fit) -> str:
    return "" if fit.inside_spread is None else f"{fit.inside_spread:.1%}"


def _matches() -> Table:
    header = ["Chain", "Heston: quotes", "RMSE", "Inside", "Leverage: quotes", "RMSE", "Inside"]
    table = Table("leverage-fits", [*header, "Held out: Heston", "Leverage", "Seconds"])
    cases = [(chain, None) for chain in CHAINS] + [("AAPL", "american"), ("TSLA", "american")]
    for chain, exercise in cases:
        plain, fit = fit_of(chain, exercise), fit_of(chain, exercise, leverage=True)
        cells = [(f.quotes_used, 100 * f.rmse_vol, _share(f)) for f in (plain, fit)]
        held_out = ["", ""] if exercise else _held_out(chain, fit)
        name = chain + ", American" * bool(exercise)
        table.add(name, *cells[0], *cells[1], *held_out, fit.seconds)
    return table


def _barriers(fit: hr.Fit) -> Array:
    """In percent of the spot."""
    assert fit.market
    spot = fit.market.spot
    levels = {"upper": [UPPER * spot, np.inf], "lower": [0, LOWER * spot]}
    return (
        100 * _in_market(fit, type=["call", "put"], strike=spot, maturity=1, **levels).price / spot
    )


def _shaken(quotes: Quotes, fit: hr.Fit, random: np.random.Generator) -> Quotes:
    """Each mid moves anywhere within its spread, which keeps its width unless the bid would end.

    The rates stay the fit's: shaken quotes may no longer imply any.
    """
    assert fit.market
    curve = fit.market.rate_curve
    rate = np.interp(quotes.maturity, np.array(curve.times), curve.rates)
    width, is_live = quotes.ask - quotes.bid, quotes.bid > 0
    mid = quotes.mid + is_live * width * random.uniform(-0.5, 0.5, len(width))
    half = np.where(is_live, np.minimum(width / 2, 0.999 * mid), width / 2)
    return replace(quotes, bid=mid - half, ask=mid + half, rate=rate)


def _stability() -> Table:
    moves = ["rms move", "Largest"]
    table = Table(
        "leverage-stability", ["Chain", "Up-and-out call", *moves, "Down-and-out put", *moves]
    )
    for chain in (chain for chain in CHAINS if _quotes(chain).two_sided):
        random, fit = np.random.default_rng(SEED), fit_of(chain, leverage=True)
        prices = _barriers(fit)
        fits = (_fit(_shaken(_quotes(chain), fit, random), leverage=True) for _ in range(SHAKES))
        changes = np.array(list(map(_barriers, fits))) / prices - 1
        cells: list[object] = []
        for price, change in zip(prices.tolist(), changes.T, strict=True):
            cells += [price, f"{np.sqrt(np.mean(change**2)):.1%}", f"{np.abs(change).max():.1%}"]
        table.add(chain, *cells)
    return table


def _fit_speed() -> Table:
    table = Table("leverage-speed", ["Chain", "Expiries", "By", "ms", "RMSE", "Times slower"])
    for chain, has_peer in (("SPX 2026", False), ("DAX", True)):
        run = partial(fit_of, chain, leverage=True)
        fit = run()
        peers = leverage_fits(fit, run(mixing=0.0)) if has_peer else {}
        runs: dict[str, Work] = {"heston-rb": run, **peers}
        found = taking_turns(runs, [None] * (3 if peers else TURNS))
        for name, timing in found.items():
            rmse = rmse_under(fit, timing.results[0]) if name in peers else fit.rmse_vol
            slower = timing.ms / found["heston-rb"].ms if name in peers else ""
            table.add(chain, len(fit.expiries), name, timing.ms, 100 * rmse, slower)
    return table


def _price_of(price: Callable[[], hr.PriceResult], _: None) -> Array:
    return price().price


def _barrier_speed() -> Table:
    header = ["Fit", "Periods", "ms", "Error", "QuantLib's grid", "ms", "Error", "Times faster"]
    table = Table("leverage-barrier", header)
    for chain in ("DAX", "SPX 2011", "AAPL", "TSLA", "SPX 2026"):
        fit = fit_of(chain, leverage=True)
        assert fit.market
        spot = fit.market.spot
        price = partial(_in_market, fit, type="call", strike=spot, maturity=1, upper=UPPER * spot)
        exact = price(engine="spectral", tolerance=CONVERGED).price
        periods = 1 + sum(expiry["maturity"] < 1 for expiry in fit.expiries[:-1])
        for grid, turns in ((USUAL_GRID, TURNS), (FINE_GRID, 3)):
            peer = leveraged_barrier(fit, grid, UPPER * spot)
            ours, theirs = duel(partial(_price_of, price), peer, [None] * turns)
            errors = [abs(float(run.results[0] - exact)) / spot for run in (ours, theirs)]
            size, speed = " x ".join(map(str, grid)), theirs.ms / ours.ms
            table.add(chain, periods, ours.ms, errors[0], size, theirs.ms, errors[1], speed)
    return table


def tables() -> Iterator[Table]:
    if QUOTES.is_dir():
        hr.set_threads(1)
        yield from (_matches(), _stability(), _barrier_speed(), _fit_speed())
        hr.set_threads(None)
