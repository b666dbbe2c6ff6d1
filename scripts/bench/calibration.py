"""Fits against QuantLib's Levenberg-Marquardt, on the same quotes and from the same start.

Usage: calibration.py DAX.csv SPX.csv. Reading the file is not timed; for QuantLib, neither is
choosing the quotes nor making its helpers.
"""

import sys
import time
from typing import Any

import numpy as np
import QuantLib as ql
from common import TODAY, header, peer_model, row, timed

import heston_rb as hr
from heston_rb.market.calibration import Calibration
from heston_rb.market.fitting import FitOptions
from heston_rb.market.quotes import Market, read_quotes

START = hr.HestonParameters(v0=0.1, kappa=1.0, theta=0.1, sigma=0.5, rho=-0.5)


def peer_fit(fit: hr.Fit, make_engine: Any) -> tuple[float, float]:
    quotes = {name: np.array(column) for name, column in fit.quotes.items()}
    days, first = np.unique(np.round(365 * quotes["maturity"]).astype(int), return_index=True)

    def zero_curve(name: str) -> Any:
        values = quotes[name][first].tolist()
        dates = [TODAY + day for day in [0, *days.tolist()]]
        return ql.YieldTermStructureHandle(
            ql.ZeroCurve(dates, [values[0], *values], ql.Actual365Fixed())
        )

    spot, curves = float(quotes["spot"][0]), (zero_curve("rate"), zero_curve("dividend"))
    model = peer_model(START, spot, *curves)
    engine, helpers = make_engine(model), []
    for maturity, strike, vol in zip(
        quotes["maturity"], quotes["strike"], quotes["market_vol"], strict=True
    ):
        period, quote = (
            ql.Period(round(365 * maturity), ql.Days),
            ql.QuoteHandle(ql.SimpleQuote(vol)),
        )
        in_vol = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(
            ql.HestonModelHelper(period, ql.NullCalendar(), spot, strike, quote, *curves, in_vol)
        )
        helpers[-1].setPricingEngine(engine)
    start = time.perf_counter()
    model.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    )
    seconds = time.perf_counter() - start
    return seconds, float(np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers])))


def compare(path: str, rate: float | None) -> None:
    quotes, options = (
        read_quotes(path, Market(rate=rate), hr.ReadOptions()),
        FitOptions(start=START),
    )
    seconds, fits = timed(lambda _: Calibration(quotes, options).european("rb", None), range(15))
    fit = fits[0]
    header(f"{path}: {fit.quotes_used} quotes", "engine", "ms", "times rb", "RMSE, vol points")
    row("rb", 1e3 * seconds, 1.0, f"{100 * fit.rmse_vol_fourier:.4f}")
    covered = (min(fit.quotes["maturity"]), max(fit.quotes["maturity"]))
    slower, fits = timed(
        lambda _: Calibration(quotes, options, covered).european("fourier", None), range(3)
    )
    row("fourier", 1e3 * slower, slower / seconds, f"{100 * fits[0].rmse_vol:.4f}")
    peers = {
        "analytic": ql.AnalyticHestonEngine,
        "exponential fitting": ql.ExponentialFittingHestonEngine,
    }
    for name, make_engine in peers.items():
        slower, error = sorted(peer_fit(fit, make_engine) for _ in range(3))[1]
        row(f"QuantLib {name}", 1e3 * slower, slower / seconds, f"{100 * error:.4f}")


if __name__ == "__main__":
    compare(sys.argv[1], None)
    compare(sys.argv[2], 0.04)
