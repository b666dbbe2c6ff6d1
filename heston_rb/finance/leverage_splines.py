"""The shapes that ln L may take in a period, and the spots on which all periods are stored."""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array

# Between the spots, in the inverse hyperbolic sine of the log-spot over the first deviation. A
# longer step blurs the first weeks' splines, and a shorter one only swells the fit's file.
_KNOT_STEP, _MOST_KNOTS = 0.14, 200
# Beyond its targets ln L is flat for this far in z, and then returns to 0 over this distance.
_FLAT, _RETURN = 0.4, 0.8
# No spot is stored beyond this distance in the log-spot.
_FARTHEST = 12.0
# The targets span at least this much of z on each side.
_LEAST_REACH = 0.5


class Spline(NamedTuple):
    """Quadratic B-splines around the even `centres` in z = arcsinh((x - forward) / deviation).

    x is the log-spot, and the `deviation` that at the money of the period's expiry.
    """

    forward: float
    deviation: float
    centres: Array

    @classmethod
    def across(cls, x: Array, forward: float, deviation: float, count: int) -> "Spline":
        low = min(math.asinh((x.min() - forward) / deviation), -_LEAST_REACH)
        high = max(math.asinh((x.max() - forward) / deviation), _LEAST_REACH)
        return cls(forward, deviation, low + (high - low) / (count - 1) * np.arange(count))

    @property
    def reach(self) -> Array:
        """The two log-spots beyond which L is 1."""
        z = self.centres[[0, -1]] + np.array([-1, 1]) * (_FLAT + _RETURN)
        return np.asarray(self.forward + self.deviation * np.sinh(z))

    def basis(self, x: Array) -> Array:
        """The splines at these log-spots: shape (spline, spot)."""
        z, centres = np.arcsinh((x - self.forward) / self.deviation), self.centres
        away = ((np.maximum(centres[0] - z, z - centres[-1]) - _FLAT) / _RETURN).clip(0, 1)
        return np.asarray(quadratic_splines(centres, z) * (1 - away * away * (3 - 2 * away)))


def quadratic_splines(centres: Array, z: Array) -> Array:
    """B-splines around even centres: shape (spline, z). The first and the last go on for ever."""
    place = (z - centres[:-1, None]) / (centres[1] - centres[0])
    # Each row is the sum of all later splines: it rises from 0 to 1 over two intervals.
    t = (place - 0.5).clip(-1, 1)
    rises = np.zeros((len(centres) + 1, len(z)))
    rises[0], rises[1:-1] = 1.0, 0.5 + t - t * np.abs(t) / 2
    return np.asarray(rises[:-1] - rises[1:])


def shared_knots(splines: list[Spline]) -> Array:
    """Log-spots that resolve every spline. One of them is 0."""
    scale = min(spline.deviation for spline in splines)
    drift = max(abs(spline.forward) / spline.deviation for spline in splines)
    reach = np.array([spline.reach for spline in splines]).clip(-_FARTHEST, _FARTHEST)
    low, high = math.asinh(reach.min() / scale), math.asinh(reach.max() / scale)
    step = max(_KNOT_STEP / max(drift, 1.0), (high - low) / _MOST_KNOTS)
    places = np.arange(math.floor(low / step), math.ceil(high / step) + 1)
    return np.asarray(scale * np.sinh(step * places))
