"""Proved bounds: of prices, around a real fit, and in the space-time norm against true errors."""

from heston_rb import method

# isort: split
import json
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from builds import built
from calibration import TIMED
from common import COMMAND, EXAMPLES, QUOTES, Table

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.base.threads import one_thread
from heston_rb.building import regions
from heston_rb.building.config import read_config
from heston_rb.building.stored_truth import resolution
from heston_rb.engines.fem.design import design
from heston_rb.engines.fem.heston import heston_problem
from heston_rb.engines.fem.march import initial_value
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import MARKET_TERMS
from heston_rb.paper import experiments, problem

CASES = 200
# About what the command suggests, where it refuses the default.
SPX_WIDTH = 0.026


def check(
    table: Table,
    name: str,
    truth: method.Truth,
    box: method.Box,
    family: Array,
    models: dict[str, method.ReducedProblem],
) -> None:
    stability, random = method.rigorous_stability(truth, box), np.random.default_rng(1)
    if stability is None:
        raise SystemExit(f"no rigorous bound for {name}")
    effectivities: dict[str, list[float]] = {label: [] for label in models}
    for point in box.sample(CASES, seed=11, on_faces=0.1):
        mu, weights = box.point(point), random.standard_normal(len(family))
        exact = method.solve(truth, mu, weights @ family)
        for label, model in models.items():
            solution = model.solve(mu, weights)
            effectivities[label].append(
                solution.error_bound(stability)
                / method.trial_norm(truth, exact - solution.trajectory())
            )
    for label, found in effectivities.items():
        if min(found) < 1:
            raise SystemExit(f"the bound fails for {name}, {label}")
        table.add(
            f"{name}, {label}",
            *map(float, np.quantile(found, [0, 0.5, 1])),
        )


def papers_problem(table: Table) -> None:
    setup = problem.setup(quick=False)
    with method.Truth(heston_problem(setup)) as truth:
        hats = problem.projected_hats(truth, setup.mesh)
        models = {
            f"{modes} modes": experiments.scenario(truth, hats, modes, modes) for modes in (5, 7)
        }
        check(table, "The paper's problem", truth, problem.BOX, hats, models)


def feller_violating_box(table: Table) -> None:
    config = read_config(EXAMPLES / "certified.toml")
    (region,) = regions.european_regions(config)
    setup, box = design(region.scope, resolution(config)), region.box
    with method.Truth(heston_problem(setup)) as truth:
        family = initial_value(truth, setup, region.scope, OptionType.PUT, 0.0)[None]
        initial, training = (
            method.initial_pod(truth, family),
            list(map(box.point, box.sample(500, 0, on_faces=0.2))),
        )
        models = {
            f"N = {size}": method.reduce(truth, initial, training, tolerance=1e-9, max_size=size)
            for size in (20, 80)
        }
        check(table, "certified.toml", truth, box, family, models)


def prices() -> Table:
    """`validate` on the certified example: prices and deltas against the model's own truth."""
    line = [*COMMAND, "validate", str(built("certified")), "--samples", "250", "--format", "json"]
    checks = json.loads(subprocess.check_output(line))["checks"]
    table = Table("price-bounds", ["Check", "Cases", "Violations", "Median bound", "Bound / error"])
    for check in (check for check in checks if check["claim"] == "bound"):
        table.add(
            *(
                check[key]
                for key in ("name", "cases", "violations", "median_claim", "median_effectivity")
            )
        )
    return table


def around_a_fit() -> Table:
    """The quotes of a real chain, by a model that is built around their fit."""
    fit = hr.calibrate(QUOTES / TIMED["SPX 2026"][0])
    with tempfile.TemporaryDirectory() as scratch:
        fit.save(saved := Path(scratch, "fit.json"))
        model = hr.load_model(built("spx", "--around", saved, "--width", SPX_WIDTH))
    terms: dict[str, Any] = {name: fit.quotes[name] for name in ("type", *MARKET_TERMS)}
    bounds = (
        hr.price(fit.parameters, engine="rb", model=model, **terms).error_bound / terms["strike"]
    )
    table = Table("around", ["Width", "Build, s", "Quotes", "Median bound", "Largest"])
    seconds = float(model.info()["provenance"]["seconds"])
    table.add(SPX_WIDTH, seconds, len(bounds), float(np.median(bounds)), float(bounds.max()))
    return table


def tables() -> Iterator[Table]:
    yield prices()
    yield around_a_fit()
    table = Table("bounds", ["Problem", "Least", "Median", "Largest"])
    with one_thread(), warnings.catch_warnings():
        # Its sizes are fixed on purpose.
        warnings.filterwarnings("ignore", "the greedy stopped")
        papers_problem(table)
        feller_violating_box(table)
    yield table
