"""Models built from the examples: their builds, their speed, and their errors.

A model is built once, into the directory HESTON_RB_MODELS, or else the cache.
"""

import os
from collections.abc import Iterator
from pathlib import Path

from common import COMMAND, EXAMPLES, Table, random_sets, taking_turns, watched
from exotics import SINGLES, USUAL_GRID, Job
from peers import MARKET

import heston_rb as hr
from heston_rb.base.cache import cache_directory

JOBS = {"barrier": SINGLES["Up-and-out call"]}
CONVERGED = 5e-6


def built(name: str) -> Path:
    path = Path(os.environ.get("HESTON_RB_MODELS") or cache_directory("bench"), f"{name}.hrb")
    if not path.exists():
        watched(["mpirun", "-n", 2, *COMMAND, "build", EXAMPLES / f"{name}.toml", "-o", path])
    return path


def _row(name: str, job: Job) -> list[object]:
    model = hr.load_model(built(name))
    info = model.info()
    sets = random_sets(20, info["coverage"])
    runs = {
        "rb": lambda p: model.price(p, **MARKET, **job.terms).price,
        "spectral": job.ours(),
        "peer": job.peer(USUAL_GRID),
    }
    rb, spectral, peer = taking_turns(runs, sets).values()
    error = job.rms_error(rb.results, list(map(job.ours(CONVERGED), sets)))
    build = info["provenance"]["seconds"] * info["provenance"]["ranks"]
    size = built(name).stat().st_size / 1e6
    return [f"{name}.toml", build, size, rb.ms, error, spectral.ms, peer.ms, peer.ms / rb.ms]


def tables() -> Iterator[Table]:
    header = ["Config", "Build, core-seconds", "MB", "`rb`, ms", "rms error", "`spectral`, ms"]
    table = Table("built", [*header, "QuantLib, ms", "Times faster"])
    for name, job in JOBS.items():
        table.add(*_row(name, job))
    yield table
