"""The spectral engine's errors and estimates near every feature, judged by other methods."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import groupby
from multiprocessing import get_context
from operator import attrgetter

import numpy as np
from blind_spots import judges
from blind_spots.regions import REGIONS, Region
from common import Table

from heston_rb.base.arrays import Array
from heston_rb.engines.protocol import DEFAULT_TOLERANCE

SEED = 20
# Contracts for each judge of a region.
BY_FORMULA, BY_FINITE_ELEMENTS = 300, 200
TIGHT_TOLERANCE, TIGHT_COUNT = 1e-5, 60
JUDGES: dict[object, str] = {
    judges.events_at_maturity: "Fourier",
    judges.one_early_date: "Fourier",
    judges.reflection: "Fourier",
    judges.quantlib_american: "QuantLib",
    judges.quantlib_barrier: "QuantLib",
    judges.quadrature: "quadrature",
    judges.finite_elements: "`fem`",
}
FIGURES = ["Contracts", "Covered", "Largest error / estimate", "Worst error", "Over tolerance"]


def judged(region: Region, tolerance: float, number: int) -> Array:
    """For each spot: the distance from the judge, the estimate, and the judge's own doubt."""
    case = region.case(SEED, number)
    verdict = region.judge(*case)
    prices, estimates = region.by_spectral(case, tolerance)
    # A custom payoff's tolerance is a share of the spot.
    unit = case.terms["spot"] if "payoff" in case.terms else 1.0
    return np.asarray(np.array([np.abs(prices - verdict.price), estimates, verdict.doubt]) / unit)


def _sample(pool: ProcessPoolExecutor, region: Region, tolerance: float, count: int) -> Array:
    cases = range(count // region.spots)
    return np.hstack(list(pool.map(partial(judged, region, tolerance), cases)))


def _count(region: Region) -> int:
    return BY_FINITE_ELEMENTS if region.judge is judges.finite_elements else BY_FORMULA


def figures(sample: Array, tolerance: float) -> list[object]:
    distance, estimate, doubt = sample
    error = np.maximum(distance - doubt, 0.0)
    return [
        len(error),
        # Rounded down, so that 100% means all.
        f"{1000 * np.count_nonzero(error <= estimate) // len(error) / 10}%",
        f"{(error / estimate).max():.2f}",
        float(error.max()),
        f"{np.mean(estimate > tolerance):.1%}",
    ]


def _by_region(pool: ProcessPoolExecutor) -> Table:
    table = Table("spectral", ["Region", "Judges", *FIGURES, "Judge is sharp"])
    samples = []

    def add(name: str, names: str, sample: Array) -> None:
        _, estimate, doubt = sample
        sharp = f"{np.mean(doubt < estimate / 3):.0%}"
        table.add(name, names, *figures(sample, DEFAULT_TOLERANCE), sharp)

    for name, group in groupby(REGIONS, attrgetter("name")):
        regions = list(group)
        samples.append(np.hstack([_sample(pool, r, DEFAULT_TOLERANCE, _count(r)) for r in regions]))
        add(name, ", ".join(dict.fromkeys(JUDGES[r.judge] for r in regions)), samples[-1])
    add("All", "", np.hstack(samples))
    return table


def _at_a_tight_tolerance(pool: ProcessPoolExecutor) -> Table:
    """Finite elements are not sharp enough here."""
    table = Table("spectral-tight", ["Judge", *FIGURES])
    for name in ("Fourier", "QuantLib", "quadrature"):
        regions = [region for region in REGIONS if JUDGES[region.judge] == name]
        sample = np.hstack([_sample(pool, r, TIGHT_TOLERANCE, TIGHT_COUNT) for r in regions])
        table.add(name, *figures(sample, TIGHT_TOLERANCE))
    return table


def tables() -> Iterator[Table]:
    # MPI does not survive a fork.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        yield _by_region(pool)
        yield _at_a_tight_tolerance(pool)
