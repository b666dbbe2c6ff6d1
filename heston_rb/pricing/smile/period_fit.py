"""Gauss-Newton for the change of ln L between two expiries.

It minimises |residuals|^2, plus small penalties on the bends of the change and on its distance from
a first guess. Unlike a calibration it is smooth in its targets, so that differences give Greeks.
"""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.spectral.density import DensityMarch
from heston_rb.engines.spectral.mesh import Scaling

# scripts/bench/smile_accuracy.py judges these.
#
# What a second difference of the coefficients costs, and their distance from the first guess,
# beside a relative error of 1 in a vol. Less lets L swing where the surface has an arbitrage.
_BEND, _STRAY = 0.01, 0.005
# Steps in ln L: the longest, the longest after which the tangents are kept, and the longest that is
# taken without another march.
_LONGEST_STEP, _SHORT_STEP, _LAST_STEP = 0.8, 0.3, 0.05
_MOST_MARCHES = 8
# No coefficient of ln L changes by more than this.
_MOST_CHANGE = 2.5


class PeriodFit(NamedTuple):
    """The march from one expiry to the next, under `logs[row, node]` plus `splines[node, k]`.

    Its residuals are the nodes' weights times `payoffs`, less what is `wanted`.
    """

    density: DensityMarch
    steps: Array
    logs: Array
    splines: Array
    payoffs: Array
    wanted: Array

    def _march(self, start: Array, change: Array, with_tangents: bool) -> tuple[Array, Array]:
        """The state by field, and the weighted prices by field: the values, then any tangents."""
        state = np.zeros((1 + with_tangents * len(change), *start.shape))
        state[0], values = start, np.exp(self.logs + self.splines @ change)
        leverage = Scaling(values, self.splines) if with_tangents else Scaling.fixed(values)
        return state, self.density.advance(state, self.steps, leverage)[0] @ self.payoffs

    def fit(
        self, start: Array, guess: float, shape: Array, share: float
    ) -> tuple[Array, Array, Array]:
        """The splines' coefficients, the state that they lead to, and its residuals.

        The period has this `share` of the time to its expiry, and of the effect on its vols. The
        search starts with the `shape` added to the `guess`.
        """
        identity = np.eye(self.splines.shape[1])
        bends = np.diff(identity, 2, axis=0)
        penalty = share * (_BEND**2 * bends.T @ bends + _STRAY**2 * identity)
        change, size = guess + shape, math.inf
        best = math.inf, change, start, self.wanted
        for march in range(_MOST_MARCHES):
            state, prices = self._march(start, change, size > _SHORT_STEP)
            if len(state) > 1:
                tangents, slopes = state[1:], prices[1:]
            residuals, pull = prices[0] - self.wanted, penalty @ (change - guess)
            cost = residuals @ residuals + (change - guess) @ pull
            if not cost <= best[0] and size > _LAST_STEP:
                change, size = best[1] + (change - best[1]) / 3, min(size / 3, _SHORT_STEP)
                continue
            best = cost, change, state[0], residuals
            step = np.linalg.solve(slopes @ slopes.T + penalty, -slopes @ residuals - pull)
            step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            step = (change + step).clip(-_MOST_CHANGE, _MOST_CHANGE) - change
            change, size = change + step, float(np.abs(step).max())
            # Even a tiny shock takes two marches: gamma is of second order.
            if march and size < _LAST_STEP:
                return change, state[0] + np.tensordot(step, tangents, 1), residuals + step @ slopes
        return best[1:]
