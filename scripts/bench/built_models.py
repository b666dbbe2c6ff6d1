"""The model of barrier.toml against the spectral engine and QuantLib.

A model is built once, into the directory HESTON_RB_MODELS, or else the cache.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import COMMAND, EXAMPLES, Table, Work, random_sets, taking_turns, watched
from exotics import SINGLES, USUAL_GRID, Job
from peers import MARKET, Grid, up_and_out_call

import heston_rb as hr
from heston_rb.base.cache import cache_directory

_ONE = SINGLES["Up-and-out call"]
_STRIKES = np.linspace(90, 110, 20)
CONVERGED = 5e-6


def _each_strike(grid: Grid) -> Work:
    calls = [up_and_out_call(grid, strike, 130, 365) for strike in _STRIKES.tolist()]
    return lambda parameters: [call(parameters) for call in calls]


JOBS = {
    "One up-and-out call": _ONE,
    "20 strikes": Job(_ONE.terms | {"strike": _STRIKES}, _each_strike),
}


def built(name: str) -> Path:
    path = Path(os.environ.get("HESTON_RB_MODELS") or cache_directory("bench"), f"{name}.hrb")
    if not path.exists():
        watched(["mpirun", "-n", 2, *COMMAND, "build", EXAMPLES / f"{name}.toml", "-o", path])
    return path


def _row(name: str, job: Job) -> list[object]:
    model = hr.load_model(built("barrier"))
    info = model.info()
    sets = random_sets(10, info["coverage"])
    runs = {
        "rb": lambda p: model.price(p, **MARKET, **job.terms).price,
        "spectral": job.ours(),
        "peer": job.peer(USUAL_GRID),
    }
    rb, spectral, peer = taking_turns(runs, sets).values()
    error = job.rms_error(rb.results, list(map(job.ours(CONVERGED), sets)))
    return [name, rb.ms, error, spectral.ms, peer.ms, peer.ms / rb.ms]


def tables() -> Iterator[Table]:
    header = ["Job", "`rb`, ms", "rms error", "`spectral`, ms"]
    table = Table("built", [*header, "QuantLib, ms", "Times faster"])
    for name, job in JOBS.items():
        table.add(*_row(name, job))
    yield table
