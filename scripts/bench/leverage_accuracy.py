"""The spectral engine under leverages fitted to real chains, judged by finite elements."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from typing import Any

import numpy as np
from blind_spots import judges
from common import QUOTES, Table
from leverage import CHAINS, fit_of
from spectral import FIGURES, figures

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.engines.protocol import DEFAULT_TOLERANCE

SEED = 22
# Each solve by finite elements judges this many spots.
SOLVES, SPOTS = 24, 5
KINDS = (
    *("European", "European, in a surface", "Digital", "Upper barrier", "Lower barrier"),
    *("Monitored barrier", "Cash dividends, in a surface", "Bermudan", "American"),
)
# The same contracts as columns of a shared march, among these strikes and maturities.
IN_A_CHAIN = ("Upper barrier", "Monitored barrier", "Bermudan", "American")
CHAIN_STRIKES = np.array([1, 0.7, 0.8, 0.85, 0.9, 0.95, 1.05, 1.1, 1.15, 1.2, 1.3])


@cache
def _model(chain: str, mixing: float) -> hr.HestonSLV:
    """With the fit's spot as its unit."""
    fit = fit_of(chain, leverage=True, mixing=mixing)
    assert isinstance(fit.parameters, hr.HestonSLV)
    assert fit.market
    heston, leverage = fit.parameters.heston, fit.parameters.leverage
    spots = np.array(leverage.spots) / fit.market.spot
    return hr.HestonSLV(heston=heston, leverage=hr.Leverage(leverage.times, spots, leverage.values))


def case_of(kind: str, number: int, seed: int = SEED) -> tuple[hr.HestonSLV, dict[str, Any]]:
    """The chains take turns. The first spot is the fit's own, where L bends most."""
    random = np.random.default_rng([seed, KINDS.index(kind), number])
    chain = list(CHAINS)[number % len(CHAINS)]
    model = _model(chain, 1.0 if number < len(CHAINS) else float(random.choice([0.6, 0.3])))
    maturity = float(np.exp(random.uniform(np.log(0.03), np.log(2.0))))
    deviation = min(float(np.sqrt(model.heston.theta * maturity)), 0.6)

    def level(low: float, high: float) -> float:
        return float(np.exp(random.uniform(low, high) * deviation))

    terms: dict[str, Any] = {
        "type": str(random.choice(["put", "call"])),
        "spot": np.array([1.0, *(level(-0.3, 0.3) for _ in range(SPOTS - 1))]),
        "strike": level(-1.2, 1.0),
        "maturity": maturity,
        "rate": random.uniform(0.01, 0.06),
        "dividend": random.uniform(0, 0.02),
    }
    quarters = (maturity * np.arange(1, 5) / 4).tolist()
    own_terms: dict[str, dict[str, Any]] = {
        "Digital": {"type": f"digital-{terms['type']}"},
        "Upper barrier": {"upper": level(1.0, 2.0), "type": "call"},
        "Lower barrier": {"lower": level(-2.5, -1.2), "type": "put"},
        "Monitored barrier": {"lower": level(-2.0, -0.4), "monitoring_times": quarters},
        "Cash dividends, in a surface": {"cash_dividends": dict.fromkeys(quarters[::2], 0.01)},
        "Bermudan": {"type": "put", "exercise_times": quarters},
        "American": {"type": "put", "exercise": "american"},
    }
    return model, terms | own_terms.get(kind, {})


def in_company(kind: str, is_shared: bool, terms: dict[str, Any]) -> dict[str, Any]:
    """The terms of the book whose first row is this contract."""
    if is_shared:
        return terms | {"strike": terms["strike"] * CHAIN_STRIKES}
    if "surface" not in kind:
        return terms
    strikes = terms["strike"] * np.array([1, 0.8, 1.2])
    return terms | {"strike": strikes, "maturity": terms["maturity"] * np.array([1, 0.1, 2])}


def judged(kind: str, is_shared: bool, number: int) -> Array:
    """For each spot: the distance from the judge, the estimate, and the judge's own doubt."""
    model, terms = case_of(kind, number)
    verdict, strike = judges.finite_elements(model, terms), terms["strike"]
    book, rows = in_company(kind, is_shared, terms), []
    for spot, price, doubt in zip(terms["spot"], *verdict, strict=True):
        ours = hr.price(model, engine="spectral", **book | {"spot": spot})
        unit = 1.0 if kind == "Digital" else strike
        found, estimate = np.ravel(ours.price)[0], np.ravel(ours.error_estimate)[0]
        rows.append([abs(found / unit - price), estimate / unit, doubt])
    return np.array(rows).T


def tables() -> Iterator[Table]:
    if not QUOTES.is_dir():
        return
    table = Table("leverage-accuracy", ["Contract", *FIGURES, "Judge is sharp"])
    # MPI does not survive a fork.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        samples = {
            kind + ", in a chain" * is_shared: np.hstack(
                list(pool.map(partial(judged, kind, is_shared), range(SOLVES)))
            )
            for is_shared, kinds in ((False, KINDS), (True, IN_A_CHAIN))
            for kind in kinds
        }
    for kind, sample in (samples | {"All": np.hstack(list(samples.values()))}).items():
        _, estimate, doubt = sample
        table.add(kind, *figures(sample, DEFAULT_TOLERANCE), f"{np.mean(doubt < estimate / 3):.0%}")
    yield table
