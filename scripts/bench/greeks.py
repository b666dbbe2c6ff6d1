"""The estimates of the four main Greeks against other methods, and what the Greeks cost."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import groupby
from multiprocessing import get_context
from time import perf_counter
from typing import Any

import numpy as np
from accuracy import wide_cases
from common import DOCS, Table
from greek_cases import judged, samples
from greek_ladders import draw_ladders

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.building.accuracy import CORE_BOX, MARKET_REGION, european_cases
from heston_rb.engines.fem.engine import FiniteElementEngine
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Derivatives, Engine, Request
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch
from heston_rb.pricing.model import engine_of

# The constants were tuned on the seeds 0, 1, 7 and 20.
SEED, EUROPEANS = 21, 5000
# An error and a Greek that are both below this are rounding, as an exercised option's gamma is.
_ROUNDING = 1e-9
_SAMPLES = cache(samples)
HEADER = ["Contracts", "Covered, %", "Median estimate / error", "Within 1%", "Judge is sharp"]


def _figures(sample: Array) -> list[object]:
    """From the distances, estimates, doubts and true sizes, each by (Greek, contract)."""
    covered, ratios = [], []
    for distance, estimate, doubt, size in sample.swapaxes(0, 1):
        is_judged = ~np.isnan(distance)
        missed = np.count_nonzero(distance - doubt > estimate)
        # Rounded down, so that 100 means all.
        covered.append(f"{1000 * (is_judged.sum() - missed) // is_judged.sum() / 10:g}")
        own = is_judged & (np.maximum(distance, size) > _ROUNDING)
        ratio = np.median(estimate[own]) / np.median(distance[own]) if own.any() else None
        ratios.append("-" if ratio is None else f"{ratio:.0f}")
    distance, estimate, doubt, size = sample[:, ~np.isnan(sample[0])]
    shares = (distance <= 0.01 * size + doubt + _ROUNDING, doubt < estimate / 3)
    return [
        sample.shape[2],
        ", ".join(covered),
        ", ".join(ratios),
        *(f"{s.mean():.0%}" for s in shares),
    ]


def _against_fourier(engine: Engine, cases: Batch) -> Array:
    request = Request(Derivatives.ALL)
    ours, exact = (own.evaluate(cases, request) for own in (engine, FourierEngine()))
    found, truth = (own.main_greeks(cases.dynamics.vega(own)) for own in (ours, exact))
    return np.array(
        [np.abs(found - truth), ours.greek_estimates, exact.greek_estimates, np.abs(truth)]
    )


def _europeans() -> Iterator[tuple[str, Array]]:
    reduced = engine_of(hr.load_model())
    regions: dict[str, Any] = {"core": CORE_BOX, "market": MARKET_REGION, "all it covers": {}}
    for name, ranges in regions.items():
        cases = european_cases(reduced.coverage | ranges, EUROPEANS, seed=500)
        yield f"`rb`, {name}", _against_fourier(reduced, cases)
    digitals = cases.changed(type=np.full_like(cases.contracts.type, OptionType.DIGITAL_PUT))
    yield "`rb`, digitals", _against_fourier(reduced, digitals)
    yield "`fem`, wide", _against_fourier(FiniteElementEngine(), wide_cases())


def _judged(place: int, number: int) -> tuple[Array, float]:
    """One case's figures, and the time with Greeks over that without."""
    warnings.simplefilter("ignore")
    sample = _SAMPLES()[place]
    case, start = sample.case(SEED, number), perf_counter()
    figures, middle = judged(case, sample.engine), perf_counter()
    for terms in case.books():
        hr.price(case.parameters, engine=sample.engine, errors="mark", **terms)
    return figures, (middle - start) / (perf_counter() - middle)


def _by_region() -> Table:
    table, found = Table("greek-estimates", ["Region", *HEADER, "Time over the price's"]), []
    with ProcessPoolExecutor(None, get_context("spawn"), hr.set_threads, (1,)) as pool:
        for region, group in groupby(enumerate(_SAMPLES()), lambda pair: pair[1].region):
            jobs = [pool.map(partial(_judged, place), range(own.size)) for place, own in group]
            figures, times = zip(*(case for job in jobs for case in job), strict=True)
            found.append(np.concatenate(figures, axis=2))
            table.add(region, *_figures(found[-1]), float(np.median(times)))
            print(*table.rows[-1], sep=" | ", flush=True)
    table.add("All of those", *_figures(np.concatenate(found, axis=2)), "")
    for region, sample in _europeans():
        table.add(region, *_figures(sample), "")
    return table


def tables() -> Iterator[Table]:
    draw_ladders(DOCS / "images/gamma-ladders.png")
    yield _by_region()
