"""Where to look: each region has a kind of contract, a book around it, and a judge."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import heston_rb as hr
from blind_spots import judges
from blind_spots.contracts import (
    Draw,
    anywhere,
    barrier_before_a_date,
    barrier_on_an_early_date,
    barrier_on_an_ex_date,
    bermudan_next_to_exercise,
    carry_over_constant_vol,
    carry_over_vol,
    chain_with_dividends,
    dividend_ahead_of_barrier,
    dividend_at_maturity,
    dividend_near_an_end,
    dividend_near_an_end_at_constant_vol,
    far_barrier,
    far_barrier_on_one_date,
    far_strike_at_maturity,
    far_strike_with_a_path,
    large_dividend,
    near_barrier_by_reflection,
    near_barrier_with_rebate,
    next_to_exercise,
    next_to_exercise_at_constant_vol,
    short_near_barrier,
)
from blind_spots.judges import Terms, Verdict
from heston_rb.base.arrays import Array

# A finite element solve takes seconds, so it judges this many spots.
_SPOTS_PER_SOLVE = 5


class Case(NamedTuple):
    parameters: hr.HestonParameters
    terms: Terms


def alone(terms: Terms) -> Terms:
    return terms


def in_a_chain(terms: Terms) -> Terms:
    """With 19 other strikes."""
    return terms | {"strike": np.append(1.0, terms["spot"] * np.linspace(0.6, 1.5, 19))}


def in_a_surface(terms: Terms) -> Terms:
    """With 4 other strikes, and a shorter and two longer maturities."""
    strikes = np.append(1.0, terms["spot"] * np.array([0.8, 0.9, 1.0, 1.1]))
    maturities = terms["maturity"] * np.array([[1.0], [0.5], [1.7], [3.0]])
    return terms | {"strike": strikes, "maturity": maturities}


def beside_a_dividend(terms: Terms) -> Terms:
    """In a chain, which a dividend that is too small to matter makes columns of."""
    return in_a_chain(terms) | {"cash_dividends": {terms["maturity"] / 3: 1e-12}}


def among_maturities(terms: Terms) -> Terms:
    """With the same strike at a shorter and two longer maturities."""
    return terms | {"maturity": terms["maturity"] * np.array([1.0, 0.5, 1.7, 3.0])}


class Region(NamedTuple):
    """`book` gives the terms that are priced. Its first row is the contract that is judged."""

    name: str
    fill: Callable[[Draw], None]
    judge: Callable[[hr.HestonParameters, Terms], Verdict]
    book: Callable[[Terms], Terms] = alone

    @property
    def spots(self) -> int:
        return _SPOTS_PER_SOLVE if self.judge is judges.finite_elements else 1

    def case(self, seed: int, number: int) -> Case:
        random = np.random.default_rng([seed, zlib.crc32(self.fill.__name__.encode()), number])
        drawn = Draw(random, self.spots)
        self.fill(drawn)
        return Case(drawn.parameters, drawn.terms)

    def by_spectral(self, case: Case, tolerance: float | None = None) -> tuple[Array, Array]:
        """Prices and estimates. Each spot is priced alone, so that none widens another's mesh."""
        found = []
        for spot in case.terms["spot"].tolist():
            terms = self.book(case.terms | {"spot": spot})
            result = hr.price(case.parameters, engine="spectral", tolerance=tolerance, **terms)
            found.append([np.ravel(result.price)[0], np.ravel(result.error_estimate)[0]])
        prices, estimates = np.array(found).T
        return prices, estimates


REGIONS = (
    Region("Far strike", far_strike_at_maturity, judges.events_at_maturity),
    Region("Far strike", far_strike_with_a_path, judges.finite_elements),
    Region("Far barrier", far_barrier_on_one_date, judges.events_at_maturity),
    Region("Far barrier", far_barrier, judges.finite_elements),
    Region("Near a barrier", near_barrier_by_reflection, judges.reflection),
    Region("Near a barrier", near_barrier_with_rebate, judges.finite_elements),
    Region("Near a barrier, days from expiry", short_near_barrier, judges.finite_elements),
    Region("Before a monitoring date", barrier_on_an_early_date, judges.one_early_date),
    Region("Before a monitoring date", barrier_before_a_date, judges.finite_elements),
    Region("Monitoring on an ex-date", barrier_on_an_ex_date, judges.one_early_date),
    Region("Barrier, days before a dividend", dividend_ahead_of_barrier, judges.finite_elements),
    Region("Barrier, carry over vol", carry_over_constant_vol, judges.quantlib_barrier),
    Region("Barrier, carry over vol", carry_over_vol, judges.finite_elements),
    Region("American near exercise", next_to_exercise_at_constant_vol, judges.quantlib_american),
    Region("American near exercise", next_to_exercise, judges.finite_elements),
    Region(
        "The same in a book",
        next_to_exercise_at_constant_vol,
        judges.quantlib_american,
        in_a_surface,
    ),
    Region("The same in a book", next_to_exercise, judges.finite_elements, in_a_surface),
    Region("Bermudan near exercise", bermudan_next_to_exercise, judges.finite_elements),
    Region("Dividend at expiry", dividend_at_maturity, judges.events_at_maturity),
    Region("Dividend near an end", dividend_near_an_end_at_constant_vol, judges.quadrature),
    Region("Dividend near an end", dividend_near_an_end, judges.finite_elements),
    Region("Dividend near the spot's size", large_dividend, judges.quadrature),
    Region("American chain, dividends", chain_with_dividends, judges.finite_elements, in_a_chain),
    Region("Anywhere", anywhere, judges.finite_elements),
    # The same contracts as columns of a shared march.
    Region("Shared: barriers", near_barrier_by_reflection, judges.reflection, in_a_surface),
    Region("Shared: barriers", carry_over_constant_vol, judges.quantlib_barrier, in_a_surface),
    Region("Shared: barriers", near_barrier_with_rebate, judges.finite_elements, in_a_surface),
    Region("Shared: barriers", dividend_ahead_of_barrier, judges.finite_elements, in_a_surface),
    Region("Shared: monitored", far_barrier_on_one_date, judges.events_at_maturity, in_a_chain),
    Region("Shared: monitored", barrier_before_a_date, judges.finite_elements, in_a_chain),
    Region("Shared: dividends", far_strike_at_maturity, judges.events_at_maturity, in_a_surface),
    Region("Shared: dividends", dividend_at_maturity, judges.events_at_maturity, in_a_surface),
    Region(
        "Shared: dividends", dividend_near_an_end_at_constant_vol, judges.quadrature, in_a_surface
    ),
    Region(
        "Shared: dividends",
        dividend_near_an_end_at_constant_vol,
        judges.quadrature,
        among_maturities,
    ),
    Region("Shared: dividends", large_dividend, judges.quadrature, in_a_chain),
    Region("Shared: Americans", dividend_near_an_end, judges.finite_elements, in_a_surface),
    Region("Shared: Americans", chain_with_dividends, judges.finite_elements, in_a_surface),
    Region("Shared: near exercise", next_to_exercise, judges.finite_elements, beside_a_dividend),
    Region(
        "Shared: near exercise",
        next_to_exercise_at_constant_vol,
        judges.quantlib_american,
        beside_a_dividend,
    ),
    Region(
        "Shared: Bermudans", bermudan_next_to_exercise, judges.finite_elements, beside_a_dividend
    ),
)
