"""QuantLib and PyFENG as functions of the parameters. Their set-up is outside the timing."""

from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql
from common import Work

import heston_rb as hr

TODAY = ql.Date(2, 1, 2026)
ql.Settings.instance().evaluationDate = TODAY
MARKET: dict[str, Any] = {"spot": 100.0, "rate": 0.04, "dividend": 0.01}
START = hr.HestonParameters(v0=0.1, kappa=1.0, theta=0.1, sigma=0.5, rho=-0.5)
Grid = tuple[int, int, int]


def flat_curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def heston_model(spot: float, rates: Any, dividends: Any) -> Any:
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonModel(ql.HestonProcess(rates, dividends, quote, *vars(START).values()))


def heston_process(p: hr.HestonParameters, spot: float, rate: float, dividend: float) -> Any:
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonProcess(flat_curve(rate), flat_curve(dividend), quote, *vars(p).values())


def set_parameters(model: Any, p: hr.HestonParameters) -> None:
    model.setParams(ql.Array([float(value) for value in (p.theta, p.kappa, p.sigma, p.rho, p.v0)]))


def _model(dividend: float = MARKET["dividend"]) -> Any:
    return heston_model(MARKET["spot"], flat_curve(MARKET["rate"]), flat_curve(dividend))


def _pricer(model: Any, options: list[Any]) -> Work:
    def prices(parameters: hr.HestonParameters) -> Any:
        set_parameters(model, parameters)
        try:
            return [option.NPV() for option in options]
        except RuntimeError:
            # QuantLib's variance grid can miss v0. The time counts; the error cannot.
            return [np.nan] * len(options)

    return prices


def _puts(engine: Any, strikes: Any, days: Any, exercise: Callable[[Any], Any]) -> list[Any]:
    options = []
    for strike, day in np.broadcast(strikes, days):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, float(strike))
        options.append(ql.VanillaOption(payoff, exercise(TODAY + int(day))))
        options[-1].setPricingEngine(engine)
    return options


def european_puts(make_engine: Callable[[Any], Any], strikes: Any, days: Any) -> Work:
    model = _model()
    return _pricer(model, _puts(make_engine(model), strikes, days, ql.EuropeanExercise))


def american_puts(
    grid: Grid, strikes: Any, days: Any, cash: dict[int, float] | None = None
) -> Work:
    """One finite difference solve for each put. `cash` holds dividends by day."""
    model = _model()
    dates = [TODAY + day for day in cash or {}]
    dividends = ql.DividendVector(dates, list((cash or {}).values()))
    engine = ql.FdHestonVanillaEngine(model, dividends, *grid)
    return _pricer(model, _puts(engine, strikes, days, lambda end: ql.AmericanExercise(TODAY, end)))


def bermudan_put(grid: Grid, strike: float, days: list[int]) -> Work:
    model, exercise = _model(), ql.BermudanExercise([TODAY + day for day in days])
    engine = ql.FdHestonVanillaEngine(model, *grid)
    return _pricer(model, _puts(engine, strike, days[-1], lambda _: exercise))


def up_and_out_call(grid: Grid, strike: float, barrier: float, days: int) -> Work:
    model, payoff = _model(), ql.PlainVanillaPayoff(ql.Option.Call, strike)
    expiry = ql.EuropeanExercise(TODAY + days)
    option = ql.BarrierOption(ql.Barrier.UpOut, barrier, 0.0, payoff, expiry)
    option.setPricingEngine(ql.FdHestonBarrierEngine(model, *grid))
    return _pricer(model, [option])


def pyfeng_puts(strikes: Any, days: Any) -> Work:
    """Its COS engine, which is faster than its FFT, with all strikes of a maturity in one call."""
    import pyfeng

    smiles = [(strikes[days == day], day / 365) for day in np.unique(days)]

    def prices(p: hr.HestonParameters) -> Any:
        rates = {"intr": MARKET["rate"], "divr": MARKET["dividend"]}
        model = pyfeng.HestonCos(p.v0, vov=p.sigma, rho=p.rho, mr=p.kappa, theta=p.theta, **rates)
        return np.concatenate([model.price(k, MARKET["spot"], t, cp=-1) for k, t in smiles])

    return prices
