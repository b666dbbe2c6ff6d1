"""The allowed values of every number that describes a contract or the model."""

import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import InputError
from heston_rb.finance.labels import require_unmasked

# Of one kind, on one contract. Every calendar day for 30 years is 10,958.
MOST_EVENTS = 12_000


class Allowed(NamedTuple):
    """A closed interval, and how a message describes it."""

    low: float
    high: float
    wording: str

    def excludes(self, values: Array) -> Mask:
        return ~((values >= self.low) & (values <= self.high))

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
    "maturity": Allowed(0.0, 100.0, "from today to 100 years ahead"),
    "lower": Allowed(0.0, sys.float_info.max, "finite and at least 0, or empty"),
    "upper": Allowed(sys.float_info.min, np.inf, "greater than 0, or empty"),
    "dates": Allowed(0.0, MOST_EVENTS, f"a whole number from 1 to {MOST_EVENTS}"),
    "rebate": _NON_NEGATIVE,
    "past_average": _POSITIVE,
    "autocall_level": Allowed(sys.float_info.min, np.inf, "greater than 0; inf is never reached"),
    "coupon": Allowed(0.0, 1.0, "a share of the notional for each observation (0.02 is 2%)"),
    "coupon_level": _NON_NEGATIVE,
    "missed_coupons": Allowed(0.0, MOST_EVENTS, f"a whole number from 0 to {MOST_EVENTS}"),
    "quantity": Allowed(-sys.float_info.max, sys.float_info.max, "finite"),
    "multiplier": _POSITIVE,
    "tolerance": Allowed(1e-15, 0.1, "a share of the strike, from 1e-15 to 0.1"),
}


def as_numbers(name: str, value: ArrayLike) -> Array:
    """`value` as floats. numpy would turn a date into a count of days, so dates are refused."""
    require_unmasked(name, value)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "mMc":
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} = {value!r:.60} is invalid: it must be a number")


def require_allowed(name: str, value: ArrayLike) -> None:
    allowed = ALLOWED[name]
    if isinstance(value, float) and allowed.low <= value <= allowed.high:
        return
    values = as_numbers(name, value)
    wrong = values[allowed.excludes(values)]
    if wrong.size:
        raise InputError(allowed.complaint(name, wrong[0]))


def require_tolerance(tolerance: float) -> None:
    require_allowed("tolerance", tolerance)
    if not isinstance(tolerance, float) and np.ndim(tolerance):
        raise InputError("tolerance must be one number for all contracts")
