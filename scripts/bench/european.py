"""European surfaces on our engines and QuantLib's, with new parameters on every call.

Usage: european.py [MODEL]. With a model, parameters come from its coverage and not the core box.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from common import TODAY, curve, header, peer_model, row, set_parameters, side_by_side

import heston_rb as hr
from heston_rb.building.accuracy import CORE_BOX
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.pricing.dispatch import price_arguments
from heston_rb.pricing.model import engine_of

SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01
PEERS: dict[str, Callable[[Any], Any]] = {
    "analytic": ql.AnalyticHestonEngine,
    "COS": ql.COSHestonEngine,
    "exponential fitting": ql.ExponentialFittingHestonEngine,
    "finite differences": lambda model: ql.FdHestonVanillaEngine(model, 50, 100, 50),
}


def peer(name: str, start: hr.HestonParameters, strikes: Any, days: Any) -> Callable[[Any], Any]:
    """The options are made once, outside the timing."""
    model = peer_model(start, SPOT, curve(RATE), curve(DIVIDEND))
    engine, options = PEERS[name](model), []
    for strike, day in zip(strikes.tolist(), days.tolist(), strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
        options.append(ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + day)))
        options[-1].setPricingEngine(engine)

    def prices(parameters: hr.HestonParameters) -> Any:
        set_parameters(model, parameters)
        try:
            return [option.NPV() for option in options]
        except RuntimeError:
            # QuantLib's variance grid can miss v0. The time counts; the error cannot.
            return np.full(len(options), np.nan)

    return prices


def compare(
    model: hr.Model, ranges: dict[str, Any], strike_count: int, maturity_count: int
) -> None:
    random = np.random.default_rng(0)
    sets = [
        hr.HestonParameters(**{n: random.uniform(*ranges[n]) for n in HESTON_NAMES})
        for _ in range(200)
    ]
    grid = (
        np.linspace(75, 125, strike_count),
        np.geomspace(np.ceil(365 * ranges["maturity"][0]), 730, maturity_count).round(),
    )
    strikes, days = (axis.ravel() for axis in np.meshgrid(*grid))
    contract = {
        "type": "put",
        "spot": SPOT,
        "strike": strikes,
        "maturity": days / 365,
        "rate": RATE,
        "dividend": DIVIDEND,
    }

    def ours(pricer: Callable[..., hr.PriceResult], parameters: hr.HestonParameters) -> Any:
        return pricer(parameters, **contract).price

    runs: dict[str, tuple[Callable[[Any], Any], int]] = {
        "rb": (partial(ours, model.price), 200),
        "rb with Greeks": (partial(ours, partial(model.price, greeks=True)), 200),
        "fourier": (partial(ours, partial(hr.price, engine="fourier")), 40),
        "fem, with its estimate": (partial(ours, partial(hr.price, engine="fem")), 3),
    }
    if len(sys.argv) > 1:
        from heston_rb.building.own_truth import OwnTruthEngine

        own = [OwnTruthEngine(engine_of(model))]
        runs["the model's truth"] = (
            lambda p: price_arguments(own, p, contract, None, False, False, "raise").price,
            5,
        )
    for name in PEERS if len(sys.argv) == 1 else ():
        if name != "finite differences" or len(days) < 200:
            count = 2 if name == "finite differences" else 40 if len(days) < 200 else 10
            runs[f"QuantLib {name}"] = (peer(name, sets[0], strikes, days.astype(int)), count)
    exact = [runs["fourier"][0](parameters) for parameters in sets]
    for parameters in sets:
        runs["rb"][0](parameters)

    header(f"{len(days)} options", "engine", "ms per call", "times rb", "worst error / strike")
    results = side_by_side({name: (work, sets[:count]) for name, (work, count) in runs.items()})
    base = results["rb"][0]
    for name, (seconds, prices) in results.items():
        count = len(prices)
        error = np.nanmax(np.abs((np.array(prices) - exact[:count]) / strikes))
        row(
            name,
            1e3 * seconds,
            seconds / base,
            "reference" if name == "fourier" else f"{error:.0e}",
        )


if __name__ == "__main__":
    loaded = hr.load_model(*sys.argv[1:2])
    box = loaded.info()["coverage"] if len(sys.argv) > 1 else CORE_BOX
    compare(loaded, box, 13, 8)
    if len(sys.argv) == 1:
        compare(loaded, box, 100, 20)
        compare(loaded, box, 1, 1)
