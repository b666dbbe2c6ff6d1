"""The mean on which an Asian option pays."""

from dataclasses import dataclass, replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.choices import Mean


@dataclass(frozen=True, kw_only=True)
class Average:
    """The fixings to come are at `times`. So many are `past`, and have the `past_mean`.

    Those that are `due` are fixed now, at the row's spot, as when days pass in a scenario.
    """

    mean: Mean
    times: tuple[float, ...]
    past: int = 0
    past_mean: float = 1.0
    due: int = 0

    @property
    def is_geometric(self) -> bool:
        return self.mean == Mean.GEOMETRIC

    @property
    def count(self) -> int:
        return len(self.times) + self.past + self.due

    @property
    def open_share(self) -> float:
        """The weight of the fixings to come."""
        return len(self.times) / self.count

    def fixed_part(self, spot: Array | float) -> Array:
        """That of the other fixings: a term of an arithmetic mean, a factor of a geometric one."""
        if self.is_geometric:
            logs = self.past * np.log(self.past_mean) + self.due * np.log(spot)
            return np.asarray(np.exp(logs / self.count))
        return np.asarray((self.past * self.past_mean + self.due * spot) / self.count)

    def with_times(self, times: tuple[float, ...]) -> "Average":
        """On a later day, when only so many fixings are left."""
        return replace(self, times=times, due=self.due + len(self.times) - len(times))
