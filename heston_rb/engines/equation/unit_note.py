"""An autocallable's observations as a solver sees them, with levels in units of the strike.

A note's value is affine in its missed coupons. So with memory the solution has two parts: the value
A with none missed, and the value B of each missed one. Going back through an observation,

    B <- paid coupon + (1 - called) (1 - paid) B,
    A <- paid coupon + called + (1 - called) (A + (1 - paid) B).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.notes import Note


@dataclass(frozen=True)
class UnitNote:
    """A call pays the `redemption`. Up to `loss_below`, the principal at maturity is the spot."""

    autocall: float
    redemption: float = 0.0
    coupon: float = 0.0
    coupon_level: float = 0.0
    parts: int = 1
    missed: int = 0
    loss_below: float = 0.0

    @classmethod
    def of(cls, note: Note, strike: float, knock_in: float) -> Self:
        """For a note whose `knock_in` level, if it has any, counts at maturity alone."""
        can_miss = note.memory and note.coupon > 0 and note.coupon_level > 0
        return cls(
            autocall=note.autocall_level / strike,
            redemption=1.0,
            coupon=note.coupon,
            coupon_level=note.coupon_level / strike,
            parts=1 + bool(can_miss or note.missed_coupons),
            missed=note.missed_coupons,
            loss_below=1.0 if note.knocked_in else min(knock_in / strike, 1.0),
        )

    @property
    def levels(self) -> list[float]:
        """Those at which an observation makes a jump."""
        return [level for level in {self.autocall, self.coupon_level} if 0 < level < np.inf]

    def principal(self, spots: Array) -> Array:
        return np.where(spots <= self.loss_below, spots if self.loss_below else 1.0, 1.0)

    def observation(self, spots: Array, missed: int) -> tuple[Array, Array]:
        """The parts before it are `mixing @ after + offsets`, with the spots' axes first.

        A then includes so many `missed` coupons.
        """
        is_paid, lives = spots >= self.coupon_level, spots < self.autocall
        mixing = np.zeros((*spots.shape, self.parts, self.parts))
        offsets = np.zeros((*spots.shape, self.parts))
        mixing[..., 0, 0] = lives
        offsets[..., 0] = (1 + missed) * self.coupon * is_paid + self.redemption * ~lives
        if self.parts > 1:
            mixing[..., 1, 1] = lives & ~is_paid
            mixing[..., 0, 1] = (1 + missed) * mixing[..., 1, 1]
            offsets[..., 1] = self.coupon * is_paid
        return mixing, offsets
