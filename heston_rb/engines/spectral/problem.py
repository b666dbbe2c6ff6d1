"""What one adaptive solve serves, and how fine its discretisation is."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.unit_contract import UnitContract
from heston_rb.finance.parameters import Heston, memory, total_variance


class Levels(NamedTuple):
    """How often each direction has been refined."""

    spot: int = 0
    variance: int = 0
    time: int = 0

    def finer(self, *directions: str) -> "Levels":
        spot, variance, time = self
        return Levels(
            spot + ("spot" in directions),
            variance + ("variance" in directions),
            time + ("time" in directions),
        )


@dataclass(frozen=True)
class Problem:
    """A contract, and the rows at which to read its value.

    `spots` are in units of the strike. Only an American without dates may have `maturities` below
    the contract's. Each row's cash dividends are the contract's times its `cash_factors`.
    """

    contract: UnitContract
    heston: Heston[float]
    spots: Array
    maturities: Array
    cash_factors: Array | None = None

    @cached_property
    def horizon(self) -> float:
        return self.contract.timeline.maturity

    @cached_property
    def shortest(self) -> float:
        return float(self.maturities.min())

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of the log-spot at each row's maturity."""
        return np.sqrt(total_variance(self.heston, self.maturities))

    @cached_property
    def deviation(self) -> float:
        """The same at the horizon."""
        return float(self.deviations.max())

    @cached_property
    def mean_variance(self) -> float:
        return self.deviation**2 / self.horizon

    @cached_property
    def fat_tail(self) -> float:
        """Twice the scale of the variance's exponential tail, over its mean."""
        heston = self.heston
        return heston.sigma**2 * float(memory(heston.kappa, self.horizon)) / self.mean_variance

    @cached_property
    def has_free_boundary(self) -> bool:
        periods = range(len(self.contract.timeline)) if self.contract.american else ()
        return any(map(self.contract.exercise_may_pay, periods))
