"""Fits against QuantLib's Levenberg-Marquardt, on the same quotes and from the same start.

Usage: calibration.py DAX.csv SPX.csv. Reading the file is not timed; for QuantLib, neither is
choosing the quotes nor making its helpers.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql
from common import TODAY, header, peer_model, row, set_parameters, side_by_side
from heston_rb.calibration.run import Calibration

import heston_rb as hr
from heston_rb.calibration.fitting import FitOptions
from heston_rb.files.quotes import Market, read_quotes

START = hr.HestonParameters(v0=0.1, kappa=1.0, theta=0.1, sigma=0.5, rho=-0.5)


def peer_fit(fit: hr.Fit, make_engine: Any) -> Callable[[None], float]:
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

    def calibrate(_: None) -> float:
        set_parameters(model, START)
        model.calibrate(
            helpers,
            ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8),
            ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8),
        )
        return float(np.sqrt(np.mean(np.square(list(model.problemValues())))))

    return calibrate


def compare(path: str, rate: float | None) -> None:
    quotes, options = (
        read_quotes(path, Market(rate=rate), hr.ReadOptions()),
        FitOptions(start=START),
    )
    fit = Calibration(quotes, options).european("rb", None)
    covered = (min(fit.quotes["maturity"]), max(fit.quotes["maturity"]))

    def ours(engine: str) -> float:
        return Calibration(quotes, options, covered).european(engine, None).rmse_vol_fourier

    peers = {
        "analytic": ql.AnalyticHestonEngine,
        "exponential fitting": ql.ExponentialFittingHestonEngine,
    }
    runs: dict[str, Any] = {"rb": (ours, ["rb"] * 10), "fourier": (ours, ["fourier"] * 2)}
    runs |= {
        f"QuantLib {name}": (peer_fit(fit, make), [None], False) for name, make in peers.items()
    }
    results = side_by_side(runs)
    header(f"{path}: {fit.quotes_used} quotes", "engine", "ms", "times rb", "RMSE, vol points")
    for name, (seconds, errors) in results.items():
        row(name, 1e3 * seconds, seconds / results["rb"][0], f"{100 * errors[0]:.4f}")


if __name__ == "__main__":
    compare(sys.argv[1], None)
    compare(sys.argv[2], 0.04)
