"""The default model's prices and Greeks against Fourier, and the `fem` engine's estimate."""

from typing import Any

import numpy as np
from common import header, row

import heston_rb as hr
from heston_rb.building.accuracy import (
    CORE_BOX,
    MARKET_REGION,
    european_accuracy,
    european_cases,
    summarise,
)
from heston_rb.engines.fem.engine import FiniteElementEngine
from heston_rb.engines.fourier import FourierEngine
from heston_rb.finance import valuation as jet
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.method.spaces.box import Box

WIDE = {
    "v0": (0.005, 0.5),
    "kappa": (0.1, 16),
    "theta": (0.01, 0.3),
    "sigma": (0.05, 3),
    "rho": (-0.99, 0.8),
    "maturity": (1 / 365, 15),
    "moneyness": (-1, 1),
}
GREEKS = ("delta", "gamma", "vega", "time_decay", "d_kappa", "d_theta", "d_sigma", "d_rho")


def greeks() -> None:
    """Each Greek's worst error over a smile, relative to its largest magnitude there."""
    model, sets = hr.load_model(), european_cases(CORE_BOX, 500, seed=502)
    parameters = hr.HestonParameters(**dict(zip(HESTON_NAMES, sets.heston[..., None], strict=True)))
    deviations = np.sqrt(sets.v0 * sets.maturity)[:, None] * 2 * np.linspace(-1, 1, 21) ** 3
    contract: dict[str, Any] = {"spot": 1.0, "rate": 0.0, "dividend": 0.0, "greeks": True}
    contract.update(strike=np.exp(deviations.clip(-0.7, 0.7)), maturity=sets.maturity[:, None])
    header("Greeks on 500 smiles of the core box, % error", "type", "quantile", *GREEKS)
    for kind in ("call", "digital-call"):
        ours = model.price(parameters, type=kind, **contract)
        exact = hr.price(parameters, type=kind, engine="fourier", **contract)
        pairs = np.array([(getattr(ours, name), getattr(exact, name)) for name in GREEKS])
        errors = np.abs(pairs[:, 0] - pairs[:, 1]).max(axis=2) / np.abs(pairs[:, 1]).max(axis=2)
        for level in (0.5, 0.95):
            row(kind, level, *(f"{100 * e:.2g}" for e in np.quantile(errors, level, axis=1)))


def corners() -> None:
    """Random cases can miss a narrow spike, so sweep the strikes at every corner."""
    header("401 strikes at each corner", "region", "corners over 1e-3", "worst delta", "at")
    for name, ranges in (("core box", CORE_BOX), ("market region", MARKET_REGION)):
        box = Box.of(**{n: ranges[n] for n in (*HESTON_NAMES, "maturity")})
        columns = dict(zip(box.names, box.corners().T[..., None], strict=True))
        contract: dict[str, Any] = {"type": "call", "spot": 1.0, "rate": 0.0, "greeks": True}
        contract["strike"] = np.exp(0.7 * np.linspace(-1, 1, 401) ** 3)
        contract["maturity"] = columns.pop("maturity")
        ours, exact = (
            np.asarray(hr.price(hr.HestonParameters(**columns), engine=e, **contract).delta)
            for e in ("rb", "fourier")
        )
        worst = np.abs(ours - exact).max(axis=1)
        at = box.point(box.corners()[worst.argmax()])
        row(name, int((worst > 1e-3).sum()), float(worst.max()), at)


if __name__ == "__main__":
    greeks()
    corners()
    header(
        "Errors / strike",
        "engine",
        "cases",
        "rms",
        "worst",
        "estimate covers",
        "estimate / error",
        "worst delta",
    )
    for name, ranges in (
        ("core box", CORE_BOX),
        ("market region", MARKET_REGION),
        ("all coverage", None),
    ):
        row(
            f"rb, {name}",
            *european_accuracy(hr.load_model(), 5000, seed=500, ranges=ranges).values(),
        )
    cases = european_cases(WIDE, 100, seed=501).take(np.repeat(np.arange(100), 10))
    moves = np.random.default_rng(0).standard_normal(len(cases)) * np.sqrt(
        cases.v0 * cases.maturity
    )
    cases = cases.changed(spot=cases.spot * np.exp(moves))
    found, exact = (
        engine.evaluate(cases, False).data for engine in (FiniteElementEngine(), FourierEngine())
    )
    row(
        "fem, wide ranges",
        *summarise(np.abs(found - exact)[jet.VALUE], found[jet.ESTIMATE]).values(),
        "",
    )
