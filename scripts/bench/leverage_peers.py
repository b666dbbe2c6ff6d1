"""QuantLib under a leverage: pricing with ours, and finding its own."""

from typing import Any

import numpy as np
import QuantLib as ql
from common import Work
from peers import TODAY, Grid, heston_model, set_parameters

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.finance.leverage import heston_of

# Steps a year, bins and paths. The second are QuantLib's defaults.
_SIMULATIONS = ((91, 51, 8192), (365, 201, 32768))
# Spots, variances, and steps a year at first and at last.
_FOKKER_PLANCK = ((101, 51, 200, 30), (201, 101, 500, 50))
# Its leverage is read on these log-spots, and held within these factors.
_READ_AT, _READ_RANGE = np.linspace(-1.5, 1.0, 120), (0.05, 20.0)


def _discounting(curve: hr.Curve) -> Any:
    """QuantLib's nodes are whole days, so of an open and a close it gets the first."""
    days, first = np.unique(np.round(365 * np.array(curve.times)).astype(int), return_index=True)
    dates = [TODAY + day for day in [0, *days.tolist()]]
    factors = [1.0, *np.exp(-np.array(curve.rates)[first] * days / 365).tolist()]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, factors, ql.Actual365Fixed()))


def _model_of(fit: hr.Fit) -> Any:
    assert fit.market
    curves = map(_discounting, (fit.market.rate_curve, fit.market.dividend_curve))
    model = heston_model(fit.market.spot, *curves)
    set_parameters(model, heston_of(fit.parameters))
    return model


def _surface(leverage: hr.Leverage) -> Any:
    """QuantLib interpolates in time, so each row is given at both ends of its period."""
    times = np.repeat([0, *leverage.times], 2)[1:-1] + np.tile([1e-6, 0], len(leverage.times))
    matrix = ql.Matrix(np.repeat(leverage.values, 2, axis=0).T.tolist())
    surface = ql.FixedLocalVolSurface(
        TODAY, times.tolist(), list(leverage.spots), matrix, ql.Actual365Fixed()
    )
    surface.enableExtrapolation()
    return surface


def leveraged_barrier(fit: hr.Fit, grid: Grid, barrier: float) -> Work:
    """A one-year up-and-out call at the money."""
    assert isinstance(fit.parameters, hr.HestonSLV)
    assert fit.market
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, fit.market.spot)
    option = ql.BarrierOption(
        ql.Barrier.UpOut, barrier, 0.0, payoff, ql.EuropeanExercise(TODAY + 365)
    )
    scheme, surface = ql.FdmSchemeDesc.Hundsdorfer(), _surface(fit.parameters.leverage)
    option.setPricingEngine(ql.FdHestonBarrierEngine(_model_of(fit), *grid, 0, scheme, surface))

    def price(_: None) -> Any:
        option.recalculate()
        return option.NPV()

    return price


def leveraged_americans(fit: hr.Fit, grid: Grid) -> Work:
    """A function that prices these places among the fit's quotes, as Americans."""
    assert isinstance(fit.parameters, hr.HestonSLV)
    scheme, surface = ql.FdmSchemeDesc.Hundsdorfer(), _surface(fit.parameters.leverage)
    engine = ql.FdHestonVanillaEngine(_model_of(fit), *grid, 0, scheme, surface)
    options = []
    for kind, strike, maturity in zip(
        *map(fit.quotes.get, ("type", "strike", "maturity")), strict=True
    ):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
        exercise = ql.AmericanExercise(TODAY, TODAY + round(365 * maturity))
        options.append(ql.VanillaOption(payoff, exercise))
        options[-1].setPricingEngine(engine)

    def prices(places: Any) -> Any:
        for place in places:
            options[place].recalculate()
        return np.array([options[place].NPV() for place in places])

    return prices


def _days(fit: hr.Fit) -> tuple[Array, Array]:
    """The end and the middle of each day up to the last expiry and one more, in years."""
    ends = np.arange(1, round(365 * fit.expiries[-1]["maturity"]) + 2) / 365
    return ends, ends - 0.5 / 365


def _local_vols(local: hr.Fit) -> Any:
    """From a fit with a mixing of 0, whose variance is deterministic."""
    assert isinstance(local.parameters, hr.HestonSLV)
    heston, leverage = local.parameters.heston, local.parameters.leverage
    ends, middles = _days(local)
    variance = heston.theta + (heston.v0 - heston.theta) * np.exp(-heston.kappa * middles)
    rows = np.array(leverage.values)[np.searchsorted(leverage.times[:-1], middles)]
    return _surface(hr.Leverage(ends, leverage.spots, rows * np.sqrt(variance)[:, None]))


def leverage_fits(fit: hr.Fit, local: hr.Fit) -> dict[str, Work]:
    """Its calibrations. They are given our Heston fit, and our local vols, free of arbitrage."""
    end = TODAY + round(365 * fit.expiries[-1]["maturity"])
    vols, model = _local_vols(local), _model_of(fit)

    def by_simulation(sizes: tuple[int, ...]) -> Work:
        paths = ql.MTBrownianGeneratorFactory(1)
        return lambda _: ql.HestonSLVMCModel(vols, model, paths, end, *sizes).leverageFunction()

    def by_density(sizes: tuple[int, ...]) -> Work:
        # The tolerances are of the usual sizes, and the variance is taken by its logarithm.
        settings = ql.HestonSLVFokkerPlanckFdmParams(
            *(*sizes, 2.0, 0, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5),
            ql.FdmHestonGreensFct.Gaussian,
            ql.FdmSquareRootFwdOp.Log,
            ql.FdmSchemeDesc.ModifiedCraigSneyd(),
        )
        return lambda _: ql.HestonSLVFDMModel(vols, model, end, settings).leverageFunction()

    fits = {f"QuantLib, {sizes[2]:,} paths": by_simulation(sizes) for sizes in _SIMULATIONS}
    return fits | {f"QuantLib, {s[0]} x {s[1]} grid": by_density(s) for s in _FOKKER_PLANCK}


def rmse_under(fit: hr.Fit, surface: Any) -> float:
    """Of the fit's quotes under QuantLib's leverage `surface`, as we price them."""
    assert fit.market
    (ends, middles), spots = _days(fit), fit.market.spot * np.exp(_READ_AT)
    values = [[surface.localVol(time, spot, True) for spot in spots] for time in middles]
    leverage = hr.Leverage(ends, spots, np.nan_to_num(values, nan=1.0).clip(*_READ_RANGE))
    priced = hr.price(
        hr.HestonSLV(heston=heston_of(fit.parameters), leverage=leverage),
        engine="spectral",
        tolerance=1e-3,
        implied_vol=True,
        type=fit.quotes["type"],
        strike=fit.quotes["strike"],
        maturity=fit.quotes["maturity"],
        **vars(fit.market),
    )
    return float(
        np.sqrt(np.nanmean((priced.implied_vol - np.array(fit.quotes["market_vol"])) ** 2))
    )
