"""Checks a model's claims about its errors on parameters and payoffs that it never saw."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.building.accuracy import draw, european_cases, summarise
from heston_rb.engines.fourier import FourierEngine
from heston_rb.engines.protocol import Engine, PayoffEngine
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import (
    AMERICAN,
    CALL,
    DIGITAL_CALL,
    DIGITAL_PUT,
    PUT,
    ROW,
    Contracts,
)
from heston_rb.finance.payoffs import Payoff
from heston_rb.pricing.model import Model, engine_of

_ROWS_PER_SET = 40
# Builds draw from seeds below this.
_FRESH = 1000
_AIM, _UNLIKELY = 0.99, 1e-3


@dataclass(frozen=True)
class Check:
    """Errors in units of the strike, and what the model claimed: a bound, indicator or estimate.

    Rows that share a parameter set fail together, so `sets` is the number of independent trials.
    """

    name: str
    claim: str
    errors: Array
    claims: Array
    sets: int

    @property
    def violations(self) -> int:
        return int((~(self.errors <= self.claims)).sum())

    @property
    def passed(self) -> bool:
        """A bound or indicator must always hold; an estimate must be consistent with 99%."""
        from scipy.stats import binom

        allowed = (
            binom.isf(_UNLIKELY, self.sets, 1 - _AIM) / self.sets if self.claim == "estimate" else 0
        )
        return bool(self.violations <= allowed * len(self.errors))

    def summary(self) -> dict[str, Any]:
        figures = summarise(self.errors, self.claims)
        effectivity = self.claims / np.maximum(self.errors, 1e-16)
        return {
            "name": self.name,
            "claim": self.claim,
            **{key: figures[key] for key in ("cases", "rms", "worst")},
            "violations": self.violations,
            "median_effectivity": float(np.median(effectivity)),
            "least_effectivity": float(effectivity.min()),
            "passed": self.passed,
        }


@dataclass(frozen=True)
class Report:
    checks: list[Check]

    def summary(self) -> dict[str, Any]:
        failed = [f"{c.violations} violations in '{c.name}'" for c in self.checks if not c.passed]
        return {"checks": [check.summary() for check in self.checks], "failed": failed}


def _compare(
    name: str,
    reduced: Engine,
    reference: Engine,
    contracts: Contracts,
    sets: int,
    *,
    own: bool = False,
) -> Check:
    ours, theirs = (engine.evaluate(contracts, False).data for engine in (reduced, reference))
    claim, claims = "estimate", ours[jet.ESTIMATE]
    if own:
        claim, claims = (
            "indicator" if np.isnan(ours[jet.BOUND]).any() else "bound",
            ours[jet.INDICATOR],
        )
    unit = np.where(contracts.digital, 1.0, contracts.strike)
    return Check(
        name, claim, np.abs(ours[jet.VALUE] - theirs[jet.VALUE]) / unit, claims / unit, sets
    )


def _in_sets(coverage: dict[str, Any], sets: int, seed: int) -> Contracts:
    """Random rows, in runs that share their operator so that one truth solve serves each run."""
    contracts = european_cases(coverage, sets * _ROWS_PER_SET, seed)
    shared = european_cases(coverage, sets, seed + 1).heston[1:]
    contracts.table[ROW["kappa"] : ROW["rho"] + 1] = np.repeat(shared, _ROWS_PER_SET, axis=1)
    return contracts


def exotic_cases(coverage: dict[str, Any], style: str, sets: int, seed: int) -> Contracts:
    """Barrier or American contracts, with one type, strike and operator per set."""
    random, details = np.random.default_rng(seed), coverage[style]
    count = sets * _ROWS_PER_SET
    shared: dict[str, AnyArray] = {
        name: draw(coverage[name], sets, random, sets // 5) for name in ("rate", "dividend")
    }
    if style == "american":
        shared["type"] = random.choice(
            [{"put": PUT, "call": CALL}[name] for name in details["types"]], sets
        )
        own = {
            "spot": np.exp(draw(details["moneyness"], count, random)),
            "exercise": np.full(count, AMERICAN),
        }
    else:
        knots = np.array(details["knots"])
        between = (random.random(sets) < 0.5) & (len(knots) >= 5)
        shared["strike"] = np.where(
            between, draw(knots[[0, -1]], sets, random), random.choice(knots, sets)
        )
        shared["type"] = random.choice([PUT, CALL], sets)
        shared.update(
            lower=np.full(sets, details["lower"] or 0.0),
            upper=np.full(sets, details["upper"] or np.inf),
        )
        own = {"spot": random.uniform(details["spot"][0], details["spot"][1], count)}
    repeated = {name: np.repeat(values, _ROWS_PER_SET) for name, values in shared.items()}
    return _in_sets(coverage, sets, seed).changed(**repeated, **own)


def _random_payoff(strikes: Array, random: np.random.Generator) -> Payoff:
    spots = np.concatenate([[0.0], np.sort(strikes), [2 * strikes.max()]])
    return Payoff(spots, np.cumsum(np.diff(spots, prepend=0.0) * random.uniform(-1, 1, len(spots))))


def validate(
    model: Model, samples: int, fourier_samples: int, seed: int, say: Callable[[str], None]
) -> Report:
    """With `samples` = 0 only Fourier is used, and FEniCSx is not needed."""
    reduced, fourier, seed = engine_of(model), FourierEngine(), _FRESH + 10 * seed
    coverage, random = reduced.coverage, np.random.default_rng(seed)
    cases = european_cases(coverage, fourier_samples, seed)
    digitals = cases.changed(type=np.where(cases.type == CALL, DIGITAL_CALL, DIGITAL_PUT))
    reach = coverage["moneyness"][1]
    payoff = _random_payoff(np.exp(random.uniform(-reach, reach, 6) / 2), random)
    checks = [
        _compare("Calls and puts against Fourier", reduced, fourier, cases, len(cases)),
        _compare("Digitals against Fourier", reduced, fourier, digitals, len(cases)),
        _compare(
            "A random payoff against Fourier",
            *_for(payoff, reduced, fourier),
            _centred(cases),
            len(cases),
        ),
    ]
    if samples:
        say(f"solving {samples} fresh parameter sets by finite elements, for each check")
        checks += _truth_checks(reduced, payoff, samples, seed + 2)
    return Report(checks)


def _for(payoff: Payoff, first: Engine, second: Engine) -> tuple[Engine, Engine]:
    return PayoffEngine(first, payoff), PayoffEngine(second, payoff)


def _centred(c: Contracts) -> Contracts:
    """Halve the moneyness, which leaves room for a payoff's knots."""
    return c.changed(spot=c.spot * np.exp(-c.moneyness / 2), type=CALL)


def _truth_checks(reduced: ReducedEngine, payoff: Payoff, sets: int, seed: int) -> list[Check]:
    from heston_rb.building.own_truth import OwnTruthEngine
    from heston_rb.engines.fem.engine import FiniteElementEngine

    coverage, own, fine = reduced.coverage, OwnTruthEngine(reduced), FiniteElementEngine()
    cases, few = _in_sets(coverage, sets, seed), sets // 4 + 1
    cases = cases.changed(type=np.random.default_rng(seed).integers(0, 4, len(cases)))
    portfolio = _centred(_in_sets(coverage, few, seed + 2))
    checks = [
        _compare("Europeans against the model's truth", reduced, own, cases, sets, own=True),
        _compare(
            "A random payoff against the model's truth",
            *_for(payoff, reduced, own),
            portfolio,
            few,
            own=True,
        ),
    ]
    if "barrier" in coverage:
        cases = exotic_cases(coverage, "barrier", sets, seed + 4)
        checks.append(
            _compare("Barriers against the model's truth", reduced, own, cases, sets, own=True)
        )
        checks.append(_compare("Barriers against finite elements", reduced, fine, cases, sets))
    if "american" in coverage:
        cases = exotic_cases(coverage, "american", sets, seed + 6)
        checks.append(_compare("Americans against finite elements", reduced, fine, cases, sets))
    return checks
