"""Time grids of the theta scheme."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError

DAMPING_STEPS = 4


@dataclass(frozen=True)
class TimeGrid:
    """Step k has length `steps[k]` and applies the operator to ubar = (1 - w) u^k + w u^(k+1).

    w = `implicitness[k]` is 1/2 for Crank-Nicolson and 1 for implicit Euler. `weights` scale the
    steps in the space-time norms; they must be positive.

    `uniform(horizon, count)` makes equal Crank-Nicolson steps. `damped()` starts them with implicit
    Euler, for rough initial values. `graded(horizon, shortest, per_block)` also lets them grow.

    Example:
        >>> method.TimeGrid.uniform(horizon=1.0, count=4).damped().steps
        array([0.125, 0.125, 0.125, 0.125, 0.25 , 0.25 ])
    """

    steps: Array
    implicitness: Array
    weights: Array

    @classmethod
    def uniform(cls, horizon: float, count: int) -> "TimeGrid":
        """The paper's grid: `count` equal Crank-Nicolson steps."""
        if not (horizon > 0 and count >= 1):
            raise InputError("a time grid needs a positive horizon and at least one step")
        return cls(np.full(count, horizon / count), np.full(count, 0.5), np.ones(count))

    @classmethod
    def graded(cls, horizon: float, shortest: float, per_block: int) -> "TimeGrid":
        """Blocks that double in length, for accuracy from time `shortest` to `horizon`.

        Each block needs one factorisation. The error of a block that ends at t is about
        sqrt(t) / steps^2, so the last has `per_block` steps and the early ones down to half that.
        """
        blocks = max(math.ceil(math.log2(4 * horizon / shortest)), 1)
        ends = horizon * 0.5 ** np.arange(blocks, -1, -1)
        counts = np.ceil(per_block * np.maximum((ends / horizon) ** 0.2, 0.5)).astype(int)
        counts[0] = counts[1]
        steps = np.repeat(np.diff(ends, prepend=0.0) / counts, counts)
        return cls(steps, np.full(len(steps), 0.5), np.ones(len(steps))).damped()

    def damped(self) -> "TimeGrid":
        """Halve the first steps and make them implicit Euler, so that a kink does not ring."""
        split = min(DAMPING_STEPS // 2, len(self))
        steps = np.concatenate([np.repeat(self.steps[:split] / 2, 2), self.steps[split:]])
        implicitness = np.concatenate([np.ones(2 * split), self.implicitness[split:]])
        return TimeGrid(steps, implicitness, np.ones(len(steps)))

    @classmethod
    def joined(cls, grids: Sequence["TimeGrid"]) -> "TimeGrid":
        """The grids one after another, without weights."""
        steps = np.concatenate([grid.steps for grid in grids])
        return cls(
            steps, np.concatenate([grid.implicitness for grid in grids]), np.ones(len(steps))
        )

    def repeated(self, times: int) -> "TimeGrid":
        """This grid `times` in a row."""
        return TimeGrid.joined([self] * times)

    def weighted(self, scale: float, power: float) -> "TimeGrid":
        """Weight the step that starts at t by (1 + t / scale)^-power."""
        return replace(self, weights=(1 + self.nodes[:-1] / scale) ** -power)

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def nodes(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.steps)])

    @cached_property
    def measure(self) -> Array:
        """The weight of each step in the norm of L2(I)."""
        return self.steps * self.weights

    def mean(self, values: Array) -> Array:
        """ubar on each step, from rows of nodal values."""
        late = self.implicitness[:, None]
        return late * values[1:] + (1 - late) * values[:-1]

    def slope(self, values: Array) -> Array:
        """The time derivative on each step, from rows of nodal values."""
        return np.diff(values, axis=0) / self.steps[:, None]

    def mean_transposed(self, values: Array) -> Array:
        late = self.implicitness[:, None]
        return _to_nodes((1 - late) * values, late * values)

    def slope_transposed(self, values: Array) -> Array:
        scaled = values / self.steps[:, None]
        return _to_nodes(-scaled, scaled)


def _to_nodes(at_start: Array, at_end: Array) -> Array:
    result = np.zeros((len(at_start) + 1, at_start.shape[1]))
    result[:-1] = at_start
    result[1:] += at_end
    return result
