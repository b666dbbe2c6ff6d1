"""The spectral engine's errors and estimates on random contracts, against converged solves.

The tests hold the converged solves against finite elements and published prices.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from common import Table

import heston_rb as hr
from heston_rb.building.accuracy import draw, summarise
from heston_rb.finance.parameters import Heston, total_variance

RANGES = {
    "v0": (0.01, 0.5),
    "kappa": (0.3, 20.0),
    "theta": (0.02, 0.3),
    "sigma": (0.1, 3.5),
    "rho": (-0.95, 0.3),
    "maturity": (0.02, 3.0),
}
KINDS, SETS, SPOTS, SEED = ("American", "Bermudan", "Barrier"), 300, 3, 11
TOLERANCES, CONVERGED = (1e-4, 1e-5), 2e-6


def random_case(kind: str, number: int) -> tuple[hr.HestonParameters, dict[str, Any]]:
    """A strike of 1, and spots and barriers within two standard deviations of it."""
    random = np.random.default_rng([SEED, KINDS.index(kind), number])
    values = {name: float(draw(ends, 1, random)[0]) for name, ends in RANGES.items()}
    maturity = values.pop("maturity")
    reach = min(2 * float(np.sqrt(total_variance(Heston(**values), maturity))), 0.7)
    terms: dict[str, Any] = {"type": str(random.choice(["put", "call"])), "strike": 1.0}
    terms.update(maturity=maturity, rate=random.uniform(0, 0.1), dividend=random.uniform(0, 0.06))
    low, high = -reach, reach
    if kind == "American":
        terms["exercise"] = "american"
    elif kind == "Bermudan":
        terms["dates"] = int(random.choice([2, 3, 4, 6, 12, 24, 52]))
    else:
        sides = str(random.choice(["lower", "upper", "lower and upper"]))
        if "lower" in sides:
            low *= random.uniform(0.05, 1)
            terms["lower"] = np.exp(low)
        if "upper" in sides:
            high *= random.uniform(0.05, 1)
            terms["upper"] = np.exp(high)
        terms["knock"] = "in" if random.random() < 0.25 else "out"
    terms["spot"] = np.exp(random.uniform(low, high, SPOTS))
    return hr.HestonParameters(**values), terms


def solve_case(case: tuple[hr.HestonParameters, dict[str, Any]]) -> Any:
    """Prices and estimates, for each tolerance and then converged."""
    results = (
        hr.price(case[0], engine="spectral", tolerance=tolerance, **case[1])
        for tolerance in (*TOLERANCES, CONVERGED)
    )
    return [(result.price, result.error_estimate) for result in results]


def tables() -> Iterator[Table]:
    header = ["Contract", "Tolerance", "rms", "Worst", "Estimate covers", "Estimate over tolerance"]
    table = Table("spectral", header)
    for kind in KINDS:
        with ProcessPoolExecutor() as pool:
            found = np.array(
                list(pool.map(solve_case, (random_case(kind, n) for n in range(SETS))))
            )
        prices, estimates = found.transpose(2, 1, 0, 3).reshape(2, len(TOLERANCES) + 1, -1)
        for price, estimate, tolerance in zip(prices, estimates, TOLERANCES, strict=False):
            figures = summarise(np.abs(price - prices[-1]), estimate)
            shares = (figures["estimate_covers"], np.mean(estimate > tolerance))
            table.add(
                kind, tolerance, figures["rms"], figures["worst"], *(f"{s:.1%}" for s in shares)
            )
    yield table
