"""A model against Fourier on fresh European contracts. Needs no finite elements."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.fourier import FourierEngine
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.pricing.model import Model, engine_of

Ranges = Mapping[str, Any]

# The two regions for which the default model's accuracy is stated.
CORE_BOX = {
    "v0": (0.01, 0.25),
    "kappa": (0.3, 5.0),
    "theta": (0.01, 0.2),
    "sigma": (0.1, 1.0),
    "rho": (-0.95, 0.3),
    "maturity": (14 / 365, 2.0),
    "moneyness": (-0.7, 0.7),
}
MARKET_REGION = {
    **CORE_BOX,
    "v0": (0.03, 0.25),
    "kappa": (0.3, 16.0),
    "theta": (0.03, 0.1),
    "sigma": (0.1, 3.5),
    "maturity": (13 / 365, 2.0),
}


def draw(ends: Any, count: int, random: np.random.Generator, corners: int = 0) -> Array:
    """Uniform values, half of them in the logarithm if possible. The first `corners` are ends."""
    low, high = ends
    unit = random.random(count)
    unit[:corners] = unit[:corners].round()
    values = low + unit * (high - low)
    if low > 0:
        values = np.where(random.random(count) < 0.5, values, low * (high / low) ** unit)
    return np.asarray(np.clip(values, low, high))


def european_cases(ranges: Ranges, count: int, seed: int) -> Contracts:
    """Calls and puts of strike 1, each with its own parameters; a tenth are at corners of them."""
    random = np.random.default_rng(seed)
    fields = {
        name: draw(ranges[name], count, random, count // 10) for name in (*HESTON_NAMES, "maturity")
    }
    rate, dividend = random.uniform(-0.01, 0.08, (2, count))
    near = random.standard_normal(count) * np.sqrt(fields["v0"] * fields["maturity"])
    x = np.where(
        random.random(count) < 0.5, near, draw(ranges["moneyness"], count, random, count // 50)
    )
    spot = np.exp(np.clip(x, *ranges["moneyness"]) - (rate - dividend) * fields["maturity"])
    market = {"spot": spot, "strike": 1.0, "rate": rate, "dividend": dividend}
    return Contracts.broadcast({**fields, **market, "type": random.choice(["put", "call"], count)})[
        0
    ]


def summarise(errors: Array, estimates: Array) -> dict[str, Any]:
    return {
        "cases": len(errors),
        "rms": float(np.sqrt(np.mean(errors**2))),
        "worst": float(errors.max()),
        "estimate_covers": float(np.mean(errors <= estimates)),
        "estimate_to_error": float(np.median(estimates) / max(np.median(errors), 1e-300)),
    }


def european_errors(model: Model, contracts: Contracts) -> tuple[Array, Array, Array]:
    """The errors of price and of delta, and the model's estimates of the former."""
    reduced = engine_of(model).evaluate(contracts, True).data
    gaps = np.abs(reduced - FourierEngine().evaluate(contracts, True).data)
    return gaps[jet.VALUE], gaps[jet.X] / contracts.spot, reduced[jet.ESTIMATE]


def european_accuracy(
    model: Model, count: int, seed: int, ranges: Ranges | None = None
) -> dict[str, Any]:
    """Errors in units of the strike, over the model's coverage or the narrower `ranges`."""
    contracts = european_cases({**engine_of(model).coverage, **(ranges or {})}, count, seed)
    errors, deltas, estimates = european_errors(model, contracts)
    return {**summarise(errors, estimates), "worst_delta": float(deltas.max())}
