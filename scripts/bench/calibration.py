"""Fits against QuantLib's Levenberg-Marquardt: the same quotes, start and stopping tolerances.

The quotes are third-party data, in the directory that HESTON_RB_QUOTES names. Reading a file is
not timed; for QuantLib, neither is choosing the quotes nor making its helpers.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from common import QUOTES, Table, Work, taking_turns
from peers import START, TODAY, heston_model, set_parameters

import heston_rb as hr
from heston_rb.calibration.fitting import COST_TOLERANCE, STEP_TOLERANCE, FitOptions
from heston_rb.calibration.run import Calibration
from heston_rb.files.quotes.reader import Facts, Quotes, read_quotes

TIMED = {"DAX": ("dax_2002-07-05.csv", 15), "SPX 2026": ("cboe_spx_2026-03-13.csv", 3)}
AAPL: dict[str, Any] = {"spot": 256.8, "rate": 0.04}
TSLA: dict[str, Any] = {"spot": 214.44, "rate": 0.04}
CHAINS: dict[str, tuple[str, dict[str, Any]]] = {
    "SPX 2011": ("cboe_spx_2011-01-24.csv", {}),
    "SPX 2026, yfinance": ("yfinance_spx_2026-03-16.csv", {"rate": 0.037}),
    "Bitcoin 2020": ("deribit_btc_2020-05-21.csv", {}),
    "AAPL 2025": ("yfinance_aapl_2025-10-06.csv", AAPL),
    "AAPL 2025, American": ("yfinance_aapl_2025-10-06.csv", AAPL | {"exercise": "american"}),
    "TSLA 2022": ("yahoo_tsla_2022-10-24.csv", TSLA),
    "TSLA 2022, American": ("yahoo_tsla_2022-10-24.csv", TSLA | {"exercise": "american"}),
}


def peer_fit(fit: hr.Fit) -> Work:
    quotes = {name: np.array(column) for name, column in fit.quotes.items()}
    days, first = np.unique(np.round(365 * quotes["maturity"]).astype(int), return_index=True)

    def zero_curve(name: str) -> Any:
        values = quotes[name][first].tolist()
        dates = [TODAY + day for day in [0, *days.tolist()]]
        curve = ql.ZeroCurve(dates, [values[0], *values], ql.Actual365Fixed())
        return ql.YieldTermStructureHandle(curve)

    spot, curves = float(quotes["spot"][0]), (zero_curve("rate"), zero_curve("dividend"))
    model = heston_model(spot, *curves)
    engine, helpers = ql.ExponentialFittingHestonEngine(model), []
    in_vol = ql.BlackCalibrationHelper.ImpliedVolError
    for maturity, strike, vol in zip(
        quotes["maturity"], quotes["strike"], quotes["market_vol"], strict=True
    ):
        period = ql.Period(round(365 * maturity), ql.Days)
        quote = ql.QuoteHandle(ql.SimpleQuote(vol))
        helpers.append(
            ql.HestonModelHelper(period, ql.NullCalendar(), spot, strike, quote, *curves, in_vol)
        )
        helpers[-1].setPricingEngine(engine)

    def calibrate(_: None) -> float:
        set_parameters(model, START)
        method = ql.LevenbergMarquardt(1e-8, STEP_TOLERANCE, 0.0)
        model.calibrate(
            helpers, method, ql.EndCriteria(400, 40, STEP_TOLERANCE, COST_TOLERANCE, 0.0)
        )
        return float(np.sqrt(np.mean(np.square(list(model.problemValues())))))

    return calibrate


def our_fit(quotes: Quotes, engine: str, _: None = None) -> hr.Fit:
    return Calibration(quotes, FitOptions(start=START)).run(engine, None)


def _speed() -> Table:
    header = ["Surface", "Quotes", "Engine", "ms", "QuantLib, ms", "Times faster"]
    table = Table("fits", [*header, "RMSE", "QuantLib's"])
    for name, (file, turns) in TIMED.items():
        quotes = read_quotes(QUOTES / file, Facts(), hr.ReadOptions())
        runs: dict[str, Work] = {e: partial(our_fit, quotes, e) for e in ("auto", "fourier")}
        found = taking_turns(runs | {"peer": peer_fit(our_fit(quotes, "auto"))}, [None] * turns)
        peer = found.pop("peer")
        for engine, ours in found.items():
            fit = ours.results[0]
            errors = (f"{100 * rmse:.4f}" for rmse in (fit.rmse_vol_fourier, peer.results[0]))
            label = f"`auto`, ends on `{fit.engine}`" if engine == "auto" else f"`{engine}`"
            table.add(name, fit.quotes_used, label, ours.ms, peer.ms, peer.ms / ours.ms, *errors)
    return table


def _chains() -> Table:
    table = Table("chains", ["Chain", "Facts given", "Quotes", "Engine", "RMSE", "Seconds"])
    for name, (file, facts) in CHAINS.items():
        fit = hr.calibrate(QUOTES / file, **facts)
        given = ", ".join(facts) or "none"
        table.add(name, given, fit.quotes_used, f"`{fit.engine}`", 100 * fit.rmse_vol, fit.seconds)
    return table


def tables() -> Iterator[Table]:
    if QUOTES.is_dir():
        yield _speed()
        yield _chains()
