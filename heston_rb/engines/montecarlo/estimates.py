"""From the replicates' sums to prices, and to the two parts of their error."""

from typing import NamedTuple, Self

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.montecarlo.claims import Known
from heston_rb.engines.montecarlo.words import REPLICATES

# Student's t for the replicates, less their mean and the control's slope. It is that of 99.5%,
# because a row tends to stop when its spread is low by chance, which leaves about 99%.
_QUANTILE = 3.326
# The bias counts as this multiple of the change from steps twice as long. At first order it would
# be 1; this allows for a lower order, and for the noise in that change.
_BIAS_PER_CHANGE = 2.0
# Where it is known to be of first order, this share of the change is added to the price, and this
# multiple is left. The share is below 1 because a part of the change is of second order.
_EXTRAPOLATION, _LEFT_PER_CHANGE = 0.75, 1.0
# Something that n paths did not meet has a probability below 4.6 / n, at 99%. That counts in full
# without any event, and by half with this many.
_UNMET, _FEW_EVENTS = 4.6, 40.0
# What a sample lacks of a heavy tail's mean, it may lack of the payoff's too.
_PER_SHORTFALL = 1.5
# Single precision, as a share of the scale or of the price.
_ROUND_OFF = 3e-7


class Estimates(NamedTuple):
    """In units of each row's scale. `noise` is the sampling error at 99%.

    `bias` is that of the steps, and `bias_noise` its own standard error. `slope` is the control's.
    """

    value: Array
    noise: Array
    bias: Array
    bias_noise: Array
    floor: Array
    slope: Array

    @classmethod
    def of(cls, sums: Array, points: int, known: Known, is_first_order: bool) -> Self:
        """`sums` are those of `Sampler`, with both walks."""
        (payoffs, controls, events, tails), (coarse, coarse_controls, *_) = sums / points
        centred = controls - controls.mean(axis=1, keepdims=True)
        best = (payoffs * centred).sum(axis=1) / ((centred**2).sum(axis=1) + 1e-300)
        slope = best.clip(known.least_slope, known.most_slope)
        prices = payoffs - slope[:, None] * controls
        changes = prices - (coarse - slope[:, None] * coarse_controls)
        prices += _EXTRAPOLATION * is_first_order * changes
        biases = (_LEFT_PER_CHANGE if is_first_order else _BIAS_PER_CHANGE) * changes
        value = known.offset + prices.mean(axis=1)

        paths, share = REPLICATES * points, events.mean(axis=1)
        rarer = paths * np.minimum(share, 1 - share).clip(0)
        unmet = _UNMET / paths * known.stake / (1 + (rarer / _FEW_EVENTS) ** 2)
        shortfall = _PER_SHORTFALL * np.abs(tails.mean(axis=1))
        noise = _QUANTILE * _standard_error(prices) + unmet + shortfall
        floor = _ROUND_OFF * (1 + np.abs(value))
        return cls(value, noise, np.abs(biases.mean(axis=1)), _standard_error(biases), floor, slope)

    @property
    def total(self) -> Array:
        return self.noise + self.bias + self.floor

    @property
    def sure_bias(self) -> Array:
        """The part of the total that more paths will not remove."""
        return self.bias - 2 * self.bias_noise


def _standard_error(replicates: Array) -> Array:
    centred = replicates - replicates.mean(axis=1, keepdims=True)
    return np.asarray(np.sqrt((centred**2).sum(axis=1) / (REPLICATES - 2) / REPLICATES))
