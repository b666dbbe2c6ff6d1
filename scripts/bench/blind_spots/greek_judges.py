"""The four main Greeks by methods that share no mesh with the spectral engine."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np

import heston_rb as hr
from blind_spots import adi, judges
from blind_spots.judges import Terms, Verdict
from heston_rb.base.arrays import Array
from heston_rb.base.caches import cache_directory
from heston_rb.base.files import replacing
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.rules.styles import combine_styles, with_notes
from heston_rb.finance.contracts import Batch
from heston_rb.finance.leverage import Parameters
from heston_rb.finance.parameters import Heston, total_variance
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.interpolation import lagrange_weights
from heston_rb.pricing.prepared import Prepared

Judge = Callable[[hr.HestonParameters, Terms], Verdict]
# A difference moves its input by this share of the distance over which the price changes.
_SHARE = 0.02
# In steps. A second difference on points twice as far apart gives the doubt.
_CENTRAL, _ONE_SIDED = np.arange(-2.0, 3.0), np.arange(5.0)
# QuantLib's price of an American that is exercised misses the payoff by up to a few times 1e-9.
_AMERICAN_NOISE = 1e-8


class GreekVerdict(NamedTuple):
    """Tables by (Greek, spot). NaN where the judge has no opinion."""

    greeks: Array
    doubts: Array


def _difference(price: Callable[[float], Verdict], moves: Array, order: int = 1) -> Array:
    """A derivative at 0 from the prices at these moves, and its doubt."""
    stencils = np.array([moves, 2 * moves])
    prices = {move: price(move).price.item() for move in set(stencils.flat)}
    weights = lagrange_weights(stencils, np.zeros(2), 3)[order]
    narrow, wide = np.vecdot(weights, np.vectorize(prices.get)(stencils))
    round_off = 1e-15 * np.abs(weights[0]).sum()
    return np.array([narrow, abs(narrow - wide) + round_off])


def _aged(terms: Terms, years: float) -> Terms:
    later: dict[str, Any] = {"maturity": terms["maturity"] - years}
    if "monitoring_times" in terms:
        later["monitoring_times"] = [time - years for time in terms["monitoring_times"]]
    if "cash_dividends" in terms:
        later["cash_dividends"] = {t - years: d for t, d in terms["cash_dividends"].items()}
    return terms | later


def by_differences(judge: Judge, parameters: hr.HestonParameters, terms: Terms) -> GreekVerdict:
    """The Greeks at one spot, from a formula's prices around it."""
    (spot,), vol = terms["spot"], math.sqrt(parameters.v0)
    dates = [*terms.get("monitoring_times", ()), *terms.get("cash_dividends", ())]
    first = min([*dates, terms["maturity"]])
    deviation = math.sqrt(total_variance(Heston(**vars(parameters)), first))
    step = _SHARE * spot * min(deviation, 0.5, parameters.v0 / max(parameters.sigma, 1e-9))
    if judge is judges.quantlib_barrier:
        step = min(step, abs(spot - terms.get("lower", terms.get("upper"))) / 5)

    def at_spot(move: float) -> Verdict:
        return judge(parameters, terms | {"spot": np.array([spot + move])})

    def at_vol(move: float) -> Verdict:
        return judge(replace(parameters, v0=(vol + move) ** 2), terms)

    def later(years: float) -> Verdict:
        return judge(parameters, _aged(terms, years))

    def slower(years: float) -> Verdict:
        """QuantLib counts whole days, so less time is lower rates and a lower variance."""
        share = 1 - years / first
        rates = {name: share * terms[name] for name in ("rate", "dividend")}
        return judge(replace(parameters, v0=share * parameters.v0), terms | rates)

    # QuantLib's vol is constant, where a move of v0 alone dies out.
    is_constant = judge in (judges.quantlib_american, judges.quantlib_barrier)
    in_spot = in_time = _CENTRAL
    if judge is judges.quantlib_american:
        # Gamma jumps at the exercise boundary, so the moves lead away from it.
        side = 1 if terms["type"] == "call" else -1
        is_exercised = at_spot(0.0).price.item() < side * (spot - 1) + 1e-12
        in_time = _ONE_SIDED if is_exercised else -_ONE_SIDED
        in_spot = side * in_time
    found = [
        _difference(at_spot, step * in_spot),
        _difference(at_spot, step * in_spot, order=2),
        np.full(2, np.nan) if is_constant else _difference(at_vol, _SHARE * vol / 2 * _CENTRAL),
        _difference(slower if is_constant else later, _SHARE * first / 4 * in_time),
    ]
    greeks, doubts = np.transpose(found)[:, :, None]
    return GreekVerdict(greeks, doubts + _AMERICAN_NOISE * (judge is judges.quantlib_american))


def by_adi(parameters: Parameters, terms: Terms) -> GreekVerdict:
    """The Greeks of one contract at its spots, in currency. Kept in the cache."""
    # A leverage's own text is only a summary.
    model = astuple(parameters) if isinstance(parameters, hr.HestonSLV) else parameters
    key = hashlib.sha256(repr((model, terms, adi.RESOLUTION)).encode()).hexdigest()
    path = cache_directory("verdicts") / f"{key[:32]}.txt"
    if not path.exists():
        with replacing(path) as scratch:
            np.savetxt(scratch, np.vstack(solved_by_adi(parameters, terms)))
    return GreekVerdict(*np.split(np.loadtxt(path, ndmin=2), 2))


def solved_by_adi(parameters: Parameters, terms: Terms) -> GreekVerdict:
    def solve(batch: Batch, request: Request) -> Valuation:
        """A valuation whose rows hold the Greeks as derivatives, and their doubts as estimates."""
        c, result = batch.contracts, request.zeros(batch)
        contract = UnitContract.of_row(batch, 0)
        greeks, doubts = adi.extrapolated_greeks(contract, batch.dynamics.at(0), c.spot / c.strike)
        units = c.scale / c.strike ** np.array([[1], [2], [0], [0]])
        result.derivatives[:4], result.errors[:4] = greeks * units, doubts * units
        return result

    def options(batch: Batch, request: Request) -> Valuation:
        return combine_styles(batch, request, solve, solve)

    batch = Prepared.of_terms(terms).with_parameters(parameters).batch
    found = with_notes(batch, Request(Derivatives.ALL), options, solve)
    return GreekVerdict(found.derivatives[:4], found.errors[:4])
