"""Jobs in which many contracts are columns of one march, and the speed of that march."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import QUOTES, Table, duel, random_sets, taking_turns, watched
from exotics import CASH, USUAL_GRID
from leverage import fit_of
from leverage_peers import leveraged_americans
from peers import MARKET

import heston_rb as hr
from heston_rb.base.threads import one_thread
from heston_rb.engines.spectral.march import march
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.problem import Levels
from heston_rb.engines.spectral.program import ACTION, WAITING, Action
from heston_rb.engines.spectral.sharing import problem_of
from heston_rb.engines.spectral.solver import BackwardSolver
from heston_rb.pricing.book import order_of

TURNS, PEER_QUOTES, COLUMNS = 7, 24, 64
# Twelve sums that do not wait for each other, in the vectors that the march uses.
_PEAK = """
#include <stdio.h>
#include <time.h>
typedef double Lanes __attribute__((vector_size(32)));
volatile double seed = 0.999;
int main(void) {
    Lanes zero = {0}, factor = zero + seed, sums[12];
    for (int i = 0; i < 12; i++) sums[i] = zero + i * seed;
    clock_t start = clock();
    for (long k = 0; k < 20000000; k++)
        _Pragma("GCC unroll 12") for (int i = 0; i < 12; i++) sums[i] = sums[i] * factor + factor;
    double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
    for (int i = 0; i < 12; i++) seed += sums[i][0] + sums[i][3];
    printf("%f", 20000000 * 96 / seconds / 1e9);
}
"""


def _americans(fit: hr.Fit, places: Any = slice(None)) -> dict[str, Any]:
    terms = {name: np.array(fit.quotes[name])[places] for name in ("type", "strike", "maturity")}
    return terms | vars(fit.market) | {"exercise": "american"}


def _on_threads(threads: int, fit: hr.Fit, terms: dict[str, Any], _: object) -> Any:
    hr.set_threads(threads)
    price = hr.price(fit.parameters, **terms).price
    hr.set_threads(1)
    return price


def _chains() -> Table:
    """QuantLib's time is that of a grid, so in each turn it prices a new sample of the quotes."""
    header = ["Chain", "Americans", "ms", "On two threads", "QuantLib, s", "Times faster"]
    table, random = Table("leverage-chains", header), np.random.default_rng(0)
    for chain in ("AAPL", "TSLA"):
        fit = fit_of(chain, leverage=True)
        runs = {str(n): partial(_on_threads, n, fit, _americans(fit)) for n in (1, 2)}
        samples = [random.choice(fit.quotes_used, PEER_QUOTES).tolist() for _ in range(TURNS)]
        found = taking_turns({**runs, "peer": leveraged_americans(fit, USUAL_GRID)}, samples)
        whole = found["peer"].seconds * fit.quotes_used / PEER_QUOTES
        one, two = found["1"], found["2"]
        table.add(chain, fit.quotes_used, one.ms, two.ms, whole, whole / one.seconds)
    return table


def _fits() -> Table:
    table = Table("american-fits", ["Chain", "American, s", "European, s", "Ratio"])
    for chain in ("AAPL", "TSLA"):
        fit = partial(fit_of, leverage=True)
        american, european = duel(partial(fit, exercise="american"), fit, [chain] * TURNS)
        table.add(chain, american.seconds, european.seconds, american.seconds / european.seconds)
    return table


def _fixings() -> Table:
    fit = fit_of("SPX 2011", leverage=True)
    assert fit.market
    spot, months = fit.market.spot, np.arange(1, 13) / 12
    contracts: dict[str, dict[str, Any]] = {
        "Monthly Asian": {"strike": spot, "average": "arithmetic", "fixing_times": months},
        "Forward start in six months": {"strike": 1.0, "start_time": 0.5},
    }
    header = ["Call", "`spectral`, s", "Estimate", "`montecarlo`, s", "Estimate", "Difference"]
    table = Table("leverage-fixings", header)
    for name, terms in contracts.items():
        price = partial(
            hr.price, fit.parameters, type="call", maturity=1, **vars(fit.market), **terms
        )
        runs = duel(lambda _, f=price: f(), lambda _, f=price: f(engine="montecarlo"), range(3))  # type: ignore[misc]
        cells = [
            c for run in runs for c in (run.seconds, float(run.results[0].error_estimate) / spot)
        ]
        gap = abs(runs[0].results[0].price - runs[1].results[0].price)
        table.add(name, *cells, float(gap) / spot)
    return table


def price_many(count: int) -> None:
    """Americans with four dividends on one underlying, no two of which have the same strike."""
    random = np.random.default_rng(0)
    hr.set_threads(1)
    hr.price(
        random_sets(1)[0],
        type=random.choice(["call", "put"], count),
        strike=random.uniform(70, 130, count),
        maturity=random.choice(np.arange(1, 25) / 12, count),
        exercise="american",
        cash_dividends={day / 365: amount for day, amount in CASH.items()},
        **MARKET,
    )


def _growth() -> Table:
    table = Table("march-growth", ["Americans", "Seconds", "Peak MB"])
    for count in (200, 2000, 20_000):
        start = time.perf_counter()
        price_many(count)
        seconds = time.perf_counter() - start
        table.add(count, seconds, watched([sys.executable, __file__, count])[1])
    return table


def _peak() -> float:
    """The Gflop/s of fused multiply-adds that wait for nothing."""
    with tempfile.TemporaryDirectory() as scratch:
        source, program = Path(scratch, "peak.c"), Path(scratch, "peak")
        source.write_text(_PEAK)
        flags = ["-O2", "-march=native", "-ffp-contract=fast"]
        subprocess.run(["cc", *flags, source, "-o", program], check=True)
        return max(float(subprocess.check_output([program])) for _ in range(3))


def _speed(terms: dict[str, Any], columns: int, levels: Levels) -> float:
    """The Gflop/s of one march. Only its solves count as work, and all that it does as time."""
    strikes = np.linspace(80, 105, columns)
    book = hr.Book(strike=strikes, maturity=1.0, **MARKET, **terms)
    problem = problem_of(order_of(book, random_sets(1)[0]).batch, np.arange(columns), True)
    solver = BackwardSolver(problem, MeshDesign(problem))
    seconds = []
    for _ in range(5 * TURNS):
        job = solver.job(levels)
        start = time.perf_counter()
        march(job)
        seconds.append(time.perf_counter() - start)
    steps, (_, _, nodes, points) = job.system.steps, job.state.shape
    solves = (columns - steps[steps[:, ACTION] < Action.EXERCISE, WAITING]).sum()
    # A row of the factors has the degree plus 2 blocks, on average.
    return float(
        2 * solves * nodes * (solver.design.degree + 2) * points**2 / np.median(seconds) / 1e9
    )


def _share_of_peak() -> Table:
    header = ["March", "Points in the variance", "One column, Gflop/s", f"{COLUMNS} columns"]
    table, peak = Table("march-speed", [*header, "Peak", "Share"]), _peak()
    marches: dict[str, dict[str, Any]] = {
        "Barriers": {"type": "call", "upper": 130.0},
        "Americans": {"type": "put", "exercise": "american", "cash_dividends": {0.5: 1.0}},
    }
    for name, terms in marches.items():
        for level, points in enumerate((8, 12)):
            one, many = (_speed(terms, n, Levels(0, level, 1)) for n in (1, COLUMNS))
            table.add(name, points, one, many, peak, f"{many / peak:.0%}")
    return table


def tables() -> Iterator[Table]:
    hr.set_threads(1)
    with one_thread():
        yield from (_share_of_peak(), _growth())
        if QUOTES.is_dir():
            yield from (_chains(), _fits(), _fixings())
    hr.set_threads(None)


if __name__ == "__main__":
    price_many(int(sys.argv[1]))
