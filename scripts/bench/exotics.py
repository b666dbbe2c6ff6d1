"""A barrier price and an American chain against QuantLib's finite differences at equal accuracy.

Usage: exotics.py BARRIER_MODEL AMERICAN_MODEL, built from the examples. Errors are against our
finite elements. QuantLib gets the coarsest grid that is as accurate as the reduced model, or
the finest tried; its time for a chain is scaled up from a sample of the options.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from common import TODAY, curve, header, peer_model, row, timed

import heston_rb as hr
from heston_rb.finance.parameters import HESTON_NAMES

MARKET: dict[str, Any] = {"spot": 100.0, "rate": 0.04, "dividend": 0.01}
GRIDS = [(25, 50, 25), (50, 100, 50), (100, 200, 50), (200, 400, 100)]


def peer_price(grid: tuple[int, ...], barrier: float | None, case: tuple[Any, float, int]) -> float:
    parameters, strike, days = case
    model = peer_model(parameters, MARKET["spot"], curve(MARKET["rate"]), curve(MARKET["dividend"]))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if barrier else ql.Option.Put, strike)
    if barrier:
        option = ql.BarrierOption(
            ql.Barrier.UpOut, barrier, 0.0, payoff, ql.EuropeanExercise(TODAY + days)
        )
        option.setPricingEngine(ql.FdHestonBarrierEngine(model, *grid))
    else:
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + days))
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, *grid))
    return float(option.NPV())


def compare(title: str, path: str, strikes: Any, days: Any, style: dict[str, Any]) -> None:
    model, random = hr.load_model(path), np.random.default_rng(0)
    info = model.info()
    sets = [
        hr.HestonParameters(**{n: random.uniform(*info["coverage"][n]) for n in HESTON_NAMES})
        for _ in range(50)
    ]
    contract = {**MARKET, **style, "strike": strikes, "maturity": days / 365}
    seconds, prices = timed(lambda p: model.price(p, **contract).price, sets)
    slower, exact = timed(
        lambda p: hr.price(p, engine="fem", **contract).price, sets[:3], warm_up=False
    )
    error = np.abs((np.array(prices[:3]) - exact) / strikes).max()
    header(title, "engine", "ms", "times rb", "worst error / strike")
    row("rb", 1e3 * seconds, 1.0, f"{error:.0e}")
    row("fem, with its estimate", 1e3 * slower, slower / seconds, "reference")

    picks = [
        (index % 3, option)
        for index, option in enumerate(
            np.linspace(0, len(days) - 1, 3 if len(days) == 1 else 9).astype(int)
        )
    ]
    cases = [(sets[which], float(strikes[option]), int(days[option])) for which, option in picks]
    for grid in GRIDS:
        each, found = timed(partial(peer_price, grid, style.get("upper")), cases, warm_up=False)
        miss = max(
            abs(price - exact[w][o]) / strikes[o]
            for price, (w, o) in zip(found, picks, strict=True)
        )
        row(
            f"QuantLib {' x '.join(map(str, grid))}",
            1e3 * each * len(days),
            each * len(days) / seconds,
            f"{miss:.0e}",
        )
        if miss <= error:
            break
    build = info["provenance"]["seconds"] * info["provenance"]["ranks"]
    payback = build / (each - seconds / len(days))
    print(f"\nThe build took {build:.0f} core-seconds, and pays back after {payback:.0f} prices.")


if __name__ == "__main__":
    up_and_out = {"type": "call", "upper": 130.0}
    for where, strike in (("on a knot", 100.0), ("between knots", 101.0)):
        title = f"One up-and-out call, {where}"
        compare(title, sys.argv[1], np.array([strike]), np.array([365]), up_and_out)
    chain_strikes, chain_days = (
        axis.ravel() for axis in np.meshgrid(np.linspace(80, 125, 20), [30, 91, 182, 273, 365])
    )
    compare(
        "100 American puts",
        sys.argv[2],
        chain_strikes,
        chain_days,
        {"type": "put", "exercise": "american"},
    )
