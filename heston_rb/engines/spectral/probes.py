"""Where solves are compared. A difference can vanish by accident at one point."""

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.spectral.domain import Domain
from heston_rb.engines.spectral.problem import Problem

# Offsets from each row's spot, in standard deviations of the log-spot.
_OFFSETS = np.array([[0.0], [-0.08], [0.08], [-0.25], [0.25]])
# The lines of a reading: the spot itself, the near neighbours with it, all spots, and after them
# the slope in the variance at the spot.
SPOT, NEAR, ALL_SPOTS, SLOPE = 0, slice(3), slice(len(_OFFSETS)), len(_OFFSETS)
# Before a monitoring date, the unit of the offsets is at most this many of its standard deviations.
_FIRST_DEVIATIONS = 4.0
# Less time value than this counts as exercised.
_NO_TIME_VALUE = 1e-5


def around(levels: Array, deviations: Array) -> Array:
    """Each spot or strike with its neighbours: shape (offset, row)."""
    return np.asarray(levels * np.exp(_OFFSETS * deviations))


def probe_spots(problem: Problem, domain: Domain) -> Array:
    """Shape (offset, row). They stay between continuous barriers."""
    unit = np.minimum(problem.deviations, min(_FIRST_DEVIATIONS * problem.first_deviation, 1.0))
    low, high = np.exp([domain.low, domain.high])
    return np.asarray(np.minimum(np.maximum(around(problem.spots, unit), low), high))


def any_exercised(payoffs: Array, reading: Array) -> Mask:
    """The rows that are exercised today, or have a neighbour that is."""
    is_exercised = (payoffs > 0) & (reading[ALL_SPOTS] < payoffs + _NO_TIME_VALUE)
    return np.asarray(is_exercised.any(axis=0))
