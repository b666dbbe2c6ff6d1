"""The default model's prices and Greeks against Fourier, and the `fem` engine's estimate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import Table

import heston_rb as hr
from heston_rb.building.accuracy import (
    CORE_BOX,
    MARKET_REGION,
    european_accuracy,
    european_cases,
    summarise,
)
from heston_rb.engines.fem.engine import FiniteElementEngine
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Request
from heston_rb.finance.contracts import Batch
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.method.spaces.box import Box

WIDE = {
    "v0": (0.005, 0.5),
    "kappa": (0.1, 16),
    "theta": (0.01, 0.3),
    "sigma": (0.05, 3),
    "rho": (-0.99, 0.8),
    "maturity": (1 / 365, 15),
    "moneyness": (-1, 1),
}
GREEKS = ("delta", "gamma", "vega", "time_decay", "d_kappa", "d_theta", "d_sigma", "d_rho")


def greeks() -> Table:
    """Each Greek's worst error over a smile, relative to its largest magnitude there."""
    model, cases = hr.load_model(), european_cases(CORE_BOX, 500, seed=502)
    sets, maturity = cases.dynamics.by_row, cases.contracts.maturity[:, None]
    parameters = hr.HestonParameters(**{name: v[:, None] for name, v in sets._asdict().items()})
    deviations = np.sqrt(sets.v0[:, None] * maturity) * 2 * np.linspace(-1, 1, 21) ** 3
    contract: dict[str, Any] = {"spot": 1.0, "rate": 0.0, "dividend": 0.0, "greeks": True}
    contract.update(strike=np.exp(deviations.clip(-0.7, 0.7)), maturity=maturity)
    table = Table("greeks", ["Type", "Quantile", *GREEKS])
    for kind in ("call", "digital-call"):
        ours = model.price(parameters, type=kind, **contract)
        exact = hr.price(parameters, type=kind, engine="fourier", **contract)
        pairs = np.array([(getattr(ours, name), getattr(exact, name)) for name in GREEKS])
        errors = np.abs(pairs[:, 0] - pairs[:, 1]).max(axis=2) / np.abs(pairs[:, 1]).max(axis=2)
        for level in (0.5, 0.95):
            table.add(kind, level, *(f"{100 * e:.2g}" for e in np.quantile(errors, level, axis=1)))
    return table


def corners() -> Table:
    """Random cases can miss a narrow spike, so sweep the strikes at every corner."""
    table = Table("corners", ["Region", "Corners over 1e-3", "Worst delta", "At"])
    for name, ranges in (("core box", CORE_BOX), ("market region", MARKET_REGION)):
        box = Box.of(**{n: ranges[n] for n in (*HESTON_NAMES, "maturity")})
        columns = dict(zip(box.names, box.corners().T[..., None], strict=True))
        contract: dict[str, Any] = {"type": "call", "spot": 1.0, "rate": 0.0, "greeks": True}
        contract["strike"] = np.exp(0.7 * np.linspace(-1, 1, 401) ** 3)
        contract["maturity"] = columns.pop("maturity")
        ours, exact = (
            np.asarray(hr.price(hr.HestonParameters(**columns), engine=e, **contract).delta)
            for e in ("rb", "fourier")
        )
        worst = np.abs(ours - exact).max(axis=1)
        at = box.point(box.corners()[worst.argmax()])
        where = ", ".join(f"{key} {value:.3g}" for key, value in at.items())
        table.add(name, int((worst > 1e-3).sum()), float(worst.max()), where)
    return table


def wide_cases() -> Batch:
    """Ten spots for each of 100 parameter sets."""
    cases = european_cases(WIDE, 100, seed=501).take(np.repeat(np.arange(100), 10))
    deviations = np.sqrt(cases.dynamics.by_row.v0 * cases.contracts.maturity)
    moves = np.random.default_rng(0).standard_normal(len(cases)) * deviations
    return cases.changed(spot=cases.contracts.spot * np.exp(moves))


def finite_elements() -> dict[str, Any]:
    cases = wide_cases()
    found, exact = (e.evaluate(cases, Request()) for e in (FiniteElementEngine(), FourierEngine()))
    return summarise(np.abs(found.value - exact.value), found.estimate)


def prices() -> Table:
    header = ["Engine, region", "Cases", "rms", "Worst", "Estimate covers", "Estimate / error"]
    table = Table("accuracy", [*header, "Worst delta"])
    regions = {"core": CORE_BOX, "market": MARKET_REGION, "all it covers": None}
    found = {
        f"`rb`, {name}": european_accuracy(hr.load_model(), 5000, seed=500, ranges=ranges)
        for name, ranges in regions.items()
    }
    found["`fem`, wide"] = finite_elements() | {"worst_delta": ""}
    for name, figures in found.items():
        table.add(
            name, *(figures | {"estimate_covers": f"{figures['estimate_covers']:.1%}"}).values()
        )
    return table


def tables() -> Iterator[Table]:
    yield from (prices(), corners(), greeks())
