"""The contracts on which the Greeks' estimates are judged, each with another method's Greeks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import leverage_accuracy
import numpy as np
import path_cases
from blind_spots import judges
from blind_spots.greek_judges import GreekVerdict, by_adi, by_differences
from blind_spots.judges import Terms
from blind_spots.regions import REGIONS, Region, alone
from common import QUOTES

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.finance.leverage import Parameters
from heston_rb.finance.valuation import MAIN_GREEKS
from heston_rb.pricing.choice import EngineName

_JUDGE_TOLERANCE = 1e-5
# A seed takes its own run of so many numbers among the cases that have only a number.
_NUMBERS_PER_SEED = 1000


class Case(NamedTuple):
    """A contract at some spots. `book` gives the terms that are priced, with it as their first."""

    parameters: Parameters
    terms: Terms
    verdict: GreekVerdict
    book: Callable[[Terms], Terms] = alone

    def books(self) -> list[Terms]:
        """One for each spot, so that none widens another's mesh."""
        spots = np.ravel(self.terms["spot"]).tolist()
        return [self.book(self.terms | {"spot": spot}) for spot in spots]

    def priced(self, engine: EngineName, **options: Any) -> GreekVerdict:
        """An engine's Greeks and their estimates."""
        price = partial(hr.price, self.parameters, engine=engine, greeks=True, **options)
        found = np.array([greeks_of(price(**terms)) for terms in self.books()])
        return GreekVerdict(*found[..., 0].transpose(1, 2, 0))


def greeks_of(result: hr.PriceResult) -> GreekVerdict:
    return GreekVerdict(
        np.array([np.ravel(getattr(result, name)) for name in MAIN_GREEKS]),
        np.array([np.ravel(getattr(result, f"{name}_estimate")) for name in MAIN_GREEKS]),
    )


def _near_a_feature(region: Region, seed: int, number: int) -> Case:
    case, judge = region.case(seed, number), region.judge
    verdict = by_adi(*case) if judge is judges.finite_elements else by_differences(judge, *case)
    return Case(*case, verdict, region.book)


def _drawn(kind: str, seed: int, number: int) -> path_cases.Case:
    return path_cases.case_of(kind, _NUMBERS_PER_SEED * seed + number)


def _note(is_due_soon: bool, seed: int, number: int) -> Case:
    """Around its spot, or around one of its levels within ten days of an observation."""
    parameters, terms = _drawn("Autocallables", seed, number)
    random = np.random.default_rng([seed, number])
    centre, deviation = terms["spot"], 0.05
    if is_due_soon:
        first = min(random.integers(1, 11) / 365, terms["observation_times"][0] / 2)
        terms["observation_times"] = np.append(first, terms["observation_times"])
        centre = terms[str(random.choice(["autocall_level", "coupon_level"], p=[0.7, 0.3]))]
        deviation = 0.2 * np.sqrt(first)
    spots = centre * np.exp(deviation * np.append(0.0, random.uniform(-1.5, 1.5, 4)))
    terms |= {"spot": spots, "lower": min(terms["lower"], 0.99 * spots.min())}
    return Case(parameters, terms, by_adi(parameters, terms))


def _under_a_leverage(kind: str, is_shared: bool, seed: int, number: int) -> Case:
    model, terms = leverage_accuracy.case_of(kind, number, seed)
    book = partial(leverage_accuracy.in_company, kind, is_shared)
    return Case(model, terms, by_adi(model, terms), book)


def _asian_by_numeraire(parameters: Parameters, terms: Terms) -> GreekVerdict:
    """From `path_cases.asian_as_a_call`, whose spot is the strike K.

    The put P is homogeneous in S and K. So S P_S = P - K P_K, and S^2 P_SS = K^2 P_KK.
    """
    assert isinstance(parameters, hr.HestonParameters)
    other, call, forward = path_cases.asian_as_a_call(parameters, terms)
    put = hr.price(other, **call, engine="spectral", tolerance=_JUDGE_TOLERANCE, greeks=True)
    rate, carry = terms["rate"], terms["rate"] - terms["dividend"]
    spot, strike, is_call = terms["spot"], terms["strike"], terms["type"] == "call"
    # The Greeks from the other's price, delta, gamma, vega and decay.
    weights = np.diag([0, 0, (strike / spot) ** 2, 1.0, 1.0])[1:]
    weights[0, :2] = 1 / spot, -strike / spot
    weights[3, :2] = rate - carry, carry * strike
    greeks, doubts = greeks_of(put)
    parity = is_call * np.array([forward / spot, 0, 0, (rate - carry) * forward - rate * strike])
    values = weights @ np.append(put.price, greeks) + parity
    errors = np.abs(weights) @ np.append(put.error_estimate, doubts)
    return GreekVerdict(*np.exp(-rate * terms["maturity"]) * np.array([values, errors])[..., None])


def by_other_engine(kind: str, seed: int, number: int) -> Case:
    """A case of `path_cases`: by Fourier where that prices it, and else by `spectral`."""
    parameters, terms = _drawn(kind, seed, number)
    if terms.get("average") == "arithmetic":
        return Case(parameters, terms, _asian_by_numeraire(parameters, terms))
    asked: Terms = terms | {"greeks": True, "errors": "mark"}
    found = hr.price(parameters, engine="fourier", **asked)
    if not found.engine:
        found = hr.price(parameters, engine="spectral", tolerance=_JUDGE_TOLERANCE, **asked)
    return Case(parameters, terms, greeks_of(found))


def _asian_by_paths(seed: int, number: int) -> Case:
    """With cash dividends or a leverage, for which no numeraire helps."""
    draw = path_cases.Draw("Asians on a grid", _NUMBERS_PER_SEED * seed + number)
    terms = path_cases.asian("arithmetic", draw).terms
    if number % 2:
        terms["cash_dividends"] = draw.dividends()
    parameters, terms = draw.case(None if number % 2 else draw.leverage(), **terms)
    simulated = hr.price(parameters, engine="montecarlo", greeks=True, tolerance=3e-5, **terms)
    return Case(parameters, terms, greeks_of(simulated))


class Sample(NamedTuple):
    """`size` cases of a region, each from a seed and its number."""

    region: str
    engine: EngineName
    size: int
    case: Callable[[int, int], Case]


def _count(region: Region) -> int:
    """A solve judges five spots. A book takes tens of times as long as one contract."""
    if region.judge is judges.finite_elements:
        return 24 if region.book is alone else 16
    return 150 if region.book is alone else 80


def samples() -> list[Sample]:
    found = [
        Sample(
            region.name,
            "spectral",
            _count(region),
            partial(_near_a_feature, region),
        )
        for region in REGIONS
    ]
    found += [
        Sample("Note", "spectral", 24, partial(_note, False)),
        Sample("Note, near a level and a date", "spectral", 24, partial(_note, True)),
        Sample("Asian", "spectral", 100, partial(by_other_engine, "Arithmetic Asians")),
        Sample("Asian, dividends or leverage", "spectral", 12, _asian_by_paths),
        Sample("Forward start", "spectral", 100, partial(by_other_engine, "Forward starts")),
    ]
    for is_shared, kinds in (
        (False, leverage_accuracy.KINDS),
        (True, leverage_accuracy.IN_A_CHAIN),
    ):
        name = "Fitted leverage" + ", in a chain" * is_shared
        for kind in kinds if QUOTES.is_dir() else ():
            found.append(Sample(name, "spectral", 5, partial(_under_a_leverage, kind, is_shared)))
    for kind in path_cases.KINDS:
        found.append(
            Sample("`montecarlo`, nine kinds", "montecarlo", 12, partial(by_other_engine, kind))
        )
    return found


def judged(case: Case, engine: EngineName) -> Array:
    """The distances from the judge, the estimates, and the judge's doubts and sizes.

    Each is by (Greek, spot). A contract that the engine refuses has NaN.
    """
    (greeks, estimates), (truth, doubts) = case.priced(engine, errors="mark"), case.verdict
    return np.array([np.abs(greeks - truth), estimates, doubts, np.abs(truth)])
