"""The default model against Fourier, and the finite element engine's error estimate."""

import numpy as np
from common import header, row

import heston_rb as hr
from heston_rb.core import jet
from heston_rb.fourier import FourierEngine
from heston_rb.truth.engine import FiniteElementEngine
from heston_rb.workflows.accuracy import (
    CORE_BOX,
    MARKET_REGION,
    european_accuracy,
    european_cases,
    summarise,
)

WIDE = {
    "v0": (0.005, 0.5),
    "kappa": (0.1, 16),
    "theta": (0.01, 0.3),
    "sigma": (0.05, 3),
    "rho": (-0.99, 0.8),
    "maturity": (1 / 365, 15),
    "moneyness": (-1, 1),
}

if __name__ == "__main__":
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
