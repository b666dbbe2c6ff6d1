"""The terms and the state of an autocallable note of notional 1."""

from dataclasses import dataclass, replace

import numpy as np

from heston_rb.base.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Note:
    """The observations to come are at `times`, and levels are prices.

    Those that are `due` take place now, at the row's spot: at maturity, or when days pass in a
    scenario. The knock-in is the contract's lower barrier.
    """

    times: tuple[float, ...]
    autocall_level: float
    coupon: float
    coupon_level: float
    memory: bool = False
    knocked_in: bool = False
    missed_coupons: int = 0
    due: int = 0

    def with_times(self, times: tuple[float, ...]) -> "Note":
        """On a later day, when only so many observations are left."""
        return replace(self, times=times, due=self.due + len(self.times) - len(times))

    def coupons_due(self, spot: Array) -> Array:
        """What the observations that are due pay, without the principal."""
        count = np.where(spot >= self.autocall_level, 1, self.due) + self.missed_coupons
        return np.asarray(self.coupon * count * (spot >= self.coupon_level) * (self.due > 0))

    def after_due(self, is_paid: bool) -> "Note":
        """The state once those have passed without a call."""
        missed = 0 if is_paid or not self.memory else self.missed_coupons + self.due
        return replace(self, due=0, missed_coupons=missed)

    def principal(self, spot: Array, strike: Array) -> Array:
        """What it pays back if it ends at this spot."""
        is_lost = self.knocked_in & (spot < np.minimum(strike, self.autocall_level))
        return np.where(is_lost, spot / strike, 1.0)
