"""Where solves are compared. A difference can vanish by accident at one point."""

import math

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.spectral.domain import Domain
from heston_rb.engines.spectral.problem import Problem

# Offsets from each row's spot, in standard deviations of the log-spot.
_OFFSETS = np.array([[0.0], [-0.08], [0.08], [-0.25], [0.25]])
# The lines of a reading: the spot itself, the near neighbours with it, all spots, and after them
# the slope in the variance at the spot.
SPOT, NEAR, ALL_SPOTS, SLOPE = 0, slice(3), slice(len(_OFFSETS)), len(_OFFSETS)
# Before a monitoring date, the unit of the offsets is at most this many of its standard deviations.
_FIRST_DEVIATIONS = 4.0
# For a contract whose holder cannot exercise today.
NO_PAYOFFS = np.zeros((len(_OFFSETS), 0))


def around(levels: Array, deviations: Array | float) -> Array:
    """Each spot or strike with its neighbours: shape (offset, row)."""
    return np.asarray(levels * np.exp(_OFFSETS * deviations))


def probe_spots(problem: Problem, domain: Domain) -> Array:
    """Shape (offset, row). They stay between continuous barriers."""
    unit: Array | float = min(
        problem.deviation, _FIRST_DEVIATIONS * problem.deviation_at(problem.first_date), 1.0
    )
    if problem.shortest < problem.horizon:
        unit = np.minimum(problem.deviations, unit)
    spots = around(problem.spots, unit)
    if domain.low_is_wall:
        np.maximum(spots, math.exp(domain.low), out=spots)
    if domain.high_is_wall:
        np.minimum(spots, math.exp(domain.high), out=spots)
    return spots
