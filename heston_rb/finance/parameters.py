"""Heston parameters, and the allowed values of every number that describes a contract."""

import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError

HESTON_NAMES = ("v0", "kappa", "theta", "sigma", "rho")


class Allowed(NamedTuple):
    low: float
    high: float
    wording: str

    def complaint(self, name: str, value: float) -> str:
        return f"{name} = {value:.12g} is invalid: it must be {self.wording}"


_POSITIVE = Allowed(sys.float_info.min, sys.float_info.max, "finite and greater than 0")
_NON_NEGATIVE = Allowed(0.0, sys.float_info.max, "finite and at least 0")
_YIELD = Allowed(-1.0, 1.0, "in [-1, 1] (0.03 is 3%)")

ALLOWED = {
    "v0": _NON_NEGATIVE,
    "kappa": _NON_NEGATIVE,
    "theta": _NON_NEGATIVE,
    "sigma": _NON_NEGATIVE,
    "rho": Allowed(-1.0, 1.0, "in [-1, 1]"),
    "rate": _YIELD,
    "dividend": _YIELD,
    "spot": _POSITIVE,
    "strike": _POSITIVE,
    "maturity": Allowed(sys.float_info.min, 100.0, "in (0, 100] years"),
    "lower": Allowed(0.0, sys.float_info.max, "finite and at least 0, or empty"),
    "upper": Allowed(sys.float_info.min, np.inf, "greater than 0, or empty"),
    "dates": Allowed(0.0, 1000.0, "a whole number from 1 to 1000"),
}


def as_numbers(name: str, value: ArrayLike) -> Array:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {value!r:.60} is invalid: it must be a number") from None


def require_allowed(name: str, value: ArrayLike) -> None:
    allowed = ALLOWED[name]
    if isinstance(value, float) and allowed.low <= value <= allowed.high:
        return
    values = as_numbers(name, value)
    wrong = values[~((values >= allowed.low) & (values <= allowed.high))]
    if wrong.size:
        raise InputError(allowed.complaint(name, wrong[0]))


@dataclass(frozen=True, kw_only=True)
class HestonParameters:
    """dv = kappa (theta - v) dt + sigma sqrt(v) dW from v(0) = v0, with correlation rho to spot.

    Arrays describe many parameter sets, and broadcast against the contract's arrays.
    """

    v0: float | Array
    kappa: float | Array
    theta: float | Array
    sigma: float | Array
    rho: float | Array

    def __post_init__(self) -> None:
        for name in HESTON_NAMES:
            require_allowed(name, getattr(self, name))
