"""How long the spectral engine takes on the hard contracts of its accuracy sample."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from blind_spots.regions import REGIONS, Region, alone
from common import Table, taking_turns
from spectral import SEED

import heston_rb as hr

CALLS_PER_REGION = 40


def _milliseconds(region: Region, number: int) -> float:
    parameters, terms = region.case(SEED, number)
    terms = region.book(terms | {"spot": float(terms["spot"][0])})
    price = partial(hr.price, engine="spectral", **terms)
    return taking_turns({"ours": price}, [parameters])["ours"].ms


def tables() -> Iterator[Table]:
    hr.set_threads(1)
    times = np.array([[_milliseconds(r, n) for n in range(CALLS_PER_REGION)] for r in REGIONS])
    hr.set_threads(None)
    is_alone = np.array([region.book is alone for region in REGIONS])
    table = Table("spectral-times", ["Calls", "Number", "Median, ms", "95%", "Worst"])
    samples = {"One contract": times[is_alone], "Books of 4 to 20": times[~is_alone], "All": times}
    for name, sample in samples.items():
        table.add(name, sample.size, *np.quantile(sample, [0.5, 0.95, 1]).tolist())
    yield table
