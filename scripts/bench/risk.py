"""Many scenarios on one contract against QuantLib's loop, and on a large synthetic book."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from command_line import write_book
from common import COMMAND, Table, Work, duel, random_sets, watched
from exotics import SINGLES, USUAL_GRID
from peers import MARKET

import heston_rb as hr

SCENARIOS, PEER_SCENARIOS, TURNS = 1000, 3, 30
# The largest moves of the spot, and the shifts of the vol.
RANGES = {"Stresses": (0.2, (-0.05, 0.15)), "Daily moves": (0.05, (-0.02, 0.03))}
# Stresses whose spot moves by this multiple of Student's t of so many degrees, up to a limit.
FAT_TAILS, T_SCALE, T_DEGREES, T_LIMIT = "Fat tails", 0.06, 4, 0.3
# Its vol is low enough for the exercise boundary to lie among the scenarios' spots.
INDEX_FIT = hr.HestonParameters(v0=0.04, kappa=2.0, theta=0.05, sigma=0.6, rho=-0.7)
POSITIONS, UNDERLYINGS, BOOK_SCENARIOS, BOOK_TURNS = 10_000, 100, 500, 3


def random_moves(count: int, kind: str = "Stresses", seed: int = 0) -> dict[str, Any]:
    random, (widest, shifts) = np.random.default_rng(seed), RANGES.get(kind, RANGES["Stresses"])
    moves = {"spot": random.uniform(-widest, widest, count), "vol": random.uniform(*shifts, count)}
    if kind == FAT_TAILS:
        moves["spot"] = (T_SCALE * random.standard_t(T_DEGREES, count)).clip(-T_LIMIT, T_LIMIT)
    return moves


def _revalued(terms: dict[str, Any], moves: dict[str, Any], parameters: hr.HestonParameters) -> Any:
    return hr.Book(**MARKET, **terms).revalue(parameters, scenarios=hr.Scenarios(**moves)).pnl


def _repeated(peer: Work, parameters: hr.HestonParameters) -> None:
    """QuantLib's time depends neither on the spot nor on the vol, so a few stand for all."""
    for _ in range(PEER_SCENARIOS):
        peer(parameters)


def _one_contract() -> Table:
    header = ["Contract", "Scenarios", "ms", "QuantLib, ms", "Times faster", "Slowest, ms"]
    table = Table("risk-one", header)

    def add(name: str, kind: str, sets: list[hr.HestonParameters], label: str = "") -> None:
        job = SINGLES[name]
        ours = partial(_revalued, job.terms, random_moves(SCENARIOS, kind))
        mine, peer = duel(ours, partial(_repeated, job.peer(USUAL_GRID)), sets)
        loop = peer.ms * SCENARIOS / PEER_SCENARIOS
        table.add(name, kind + label, mine.ms, loop, loop / mine.ms, 1e3 * mine.slowest)

    warnings.filterwarnings("ignore", "the frozen model loses")
    hr.set_threads(1)
    for name in SINGLES:
        for kind in RANGES:
            add(name, kind, random_sets(TURNS))
        if name == "American put":
            add(name, FAT_TAILS, random_sets(TURNS))
            add(name, FAT_TAILS, [INDEX_FIT] * BOOK_TURNS, ", an index's fit")
    hr.set_threads(None)
    return table


def write_scenarios(path: Path, count: int) -> Path:
    table = np.column_stack(list(random_moves(count).values()))
    np.savetxt(path, table, fmt="%.6f", delimiter=",", header="spot,vol", comments="")
    return path


def _large_book(scratch: Path) -> Table:
    book = write_book(scratch / "book.csv", POSITIONS, UNDERLYINGS, mixed=True, is_held=True)
    line = [*COMMAND, "risk", book, "-o", scratch / "out.json", "--scenarios"]
    few, many = (write_scenarios(scratch / f"{n}.csv", n * BOOK_SCENARIOS) for n in (1, 10))
    jobs = {
        (BOOK_SCENARIOS, "one thread"): [*line, few, "--threads", 1],
        (BOOK_SCENARIOS, "two threads"): [*line, few, "--threads", 2],
        (BOOK_SCENARIOS, "two ranks"): ["mpirun", "-n", 2, *line, few],
        (10 * BOOK_SCENARIOS, "two threads"): [*line, many, "--threads", 2],
    }
    # They take turns, so that a slow spell of the machine hits all.
    found = np.median([[watched(job) for job in jobs.values()] for _ in range(BOOK_TURNS)], axis=0)
    table = Table(
        "risk-book", ["Scenarios", "On", "Seconds", "Times one thread's speed", "Peak MB"]
    )
    for (count, name), (seconds, memory) in zip(jobs, found, strict=True):
        table.add(
            count, name, seconds, found[0, 0] / seconds if count == BOOK_SCENARIOS else "", memory
        )
    return table


def tables() -> Iterator[Table]:
    yield _one_contract()
    with tempfile.TemporaryDirectory() as scratch:
        yield _large_book(Path(scratch))
