"""The short way for the price of one American or knock-out whose terms are plain numbers.

As in `plain`, whatever is unusual gives None and is left to `dispatch`, whose results these are.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from heston_rb.base.errors import SOLVE_FAILURES
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.rules.deterministic import LEAST_DEVIATION
from heston_rb.engines.spectral import refinement
from heston_rb.engines.spectral.problem import Problem
from heston_rb.finance.contracts import OptionType
from heston_rb.finance.parameters import HestonParameters
from heston_rb.finance.results import PriceResult
from heston_rb.pricing.plain import one_set, plain_terms, usual_request

_STYLE_TERMS = ("exercise", "lower", "upper")


def price_single(
    parameters: HestonParameters | None, terms: dict[str, Any], tolerance: float | None
) -> PriceResult | None:
    """By the spectral engine, if that meets the tolerance."""
    heston, request = one_set(parameters), usual_request(tolerance)
    if (
        heston is None
        or request is None
        or not all(type(t) in (str, float, int) for t in terms.values())
    ):
        return None
    vanilla = plain_terms({name: terms[name] for name in terms.keys() - _STYLE_TERMS})
    contract = _unit_contract(terms) if vanilla else None
    if vanilla is None or contract is None:
        return None
    spot, strike = terms["spot"], terms["strike"]
    try:
        with np.errstate(all="ignore"):
            problem = Problem(contract, heston, np.array([spot / strike]), contract.timeline.ends)
            if problem.deviation < 2 * LEAST_DEVIATION:
                return None
            solved = refinement.solve(problem, request)
    except SOLVE_FAILURES:
        # `dispatch` meets the same failure, and reports it or tries another engine.
        return None
    european = vanilla.price(parameters, "fourier", None, None)
    if european is None or not solved.estimate[0] <= request.tolerance:
        return None

    # The limits of `styles` and `acceptance`.
    payoff = (spot - strike) * contract.exercise_side
    price, estimate = max(strike * solved.value[0], payoff, 0.0), strike * solved.estimate[0]
    excess = european.price - price if contract.american else price - european.price
    if excess > european.error_estimate:
        price, estimate = european.price, estimate + european.error_estimate
    own: dict[str, Any] = {
        "price": np.float64(price),
        "error_estimate": estimate,
        "engine": "spectral",
    }
    return PriceResult(**vars(european) | own)


def _unit_contract(terms: dict[str, Any]) -> UnitContract | None:
    """None unless early exercise can pay, or the spot is strictly between barriers."""
    exercise = terms.get("exercise", "european")
    barriers = [terms[name] for name in ("lower", "upper") if name in terms]
    kind = OptionType.CALL if terms["type"] == "call" else OptionType.PUT
    market = (terms["maturity"], terms["rate"], terms.get("dividend", 0.0))
    contract = UnitContract.plain(kind, *market, american=exercise == "american")
    if contract.american:
        return contract if not barriers and contract.exercise_may_pay(0) else None
    if exercise != "european" or not barriers or str in map(type, barriers):
        return None
    lower, upper = terms.get("lower", 0.0), terms.get("upper", math.inf)
    if not (0 < min(barriers) <= max(barriers) < 1e300 and lower < terms["spot"] < upper):
        return None
    return replace(contract, lower=lower / terms["strike"], upper=upper / terms["strike"])
