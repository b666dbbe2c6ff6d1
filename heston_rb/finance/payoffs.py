"""Piecewise linear payoffs, and their static replication by calls, digitals, cash and the asset."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.finance.contracts import ASSET, CALL, CASH, DIGITAL_CALL, DIGITAL_PUT, PUT
from heston_rb.finance.parameters import as_numbers
from heston_rb.method.spaces.hierarchical import NARROWEST, Function, expand, sampled

_RELATIVE_TOLERANCE = 1e-6
_MOST_KNOTS = 1000


def unit_payoff(kind: int, spot: Array, strike: float | Array) -> Array:
    """The payoff of one contract type."""
    payoffs = {
        PUT: np.maximum(strike - spot, 0.0),
        CALL: np.maximum(spot - strike, 0.0),
        DIGITAL_PUT: 1.0 * (spot < strike),
        DIGITAL_CALL: 1.0 * (spot >= strike),
        CASH: np.ones_like(spot),
        ASSET: np.array(spot),
    }
    return payoffs[kind]


@dataclass(frozen=True)
class Legs:
    """A portfolio that pays sum weights * payoff. It misses its target by at most about
    sum doubts * payoff. Cash and the asset have no strike: NaN."""

    kinds: Array
    strikes: Array
    weights: Array
    doubts: Array


class Payoff:
    """The line through the points (spot, value), continued straight beyond both ends.

    A spot given twice is a jump.

    >>> Payoff([0, 90, 100, 110, 200], [0, 0, 10, 0, 0])([95, 300])
    array([5., 0.])
    """

    def __init__(self, spots: ArrayLike, values: ArrayLike) -> None:
        x, y = as_numbers("spots", spots), as_numbers("values", values)
        if x.ndim != 1 or x.shape != y.shape or len(set(x.tolist())) < 2:
            raise InputError("a payoff needs one value for each of at least two different spots")
        if not (np.isfinite(x).all() and np.isfinite(y).all() and x.min() >= 0):
            raise InputError("a payoff's spots must be finite and at least 0, its values finite")
        order = np.argsort(x, kind="stable")
        self.spots, self.values = x[order], y[order]
        if (self.spots[2:] == self.spots[:-2]).any():
            raise InputError("a payoff may give a spot twice, for a jump, but not three times")

    def __call__(self, spot: ArrayLike) -> Array:
        at, legs = np.asarray(spot, dtype=float), self._legs()
        parts = zip(legs.kinds, legs.strikes, legs.weights, strict=True)
        return np.asarray(sum(w * unit_payoff(int(k), at, strike) for k, strike, w in parts))

    def _legs(self) -> Legs:
        x, y = self.spots, self.values
        width, rise = np.diff(x), np.diff(y)
        sloped = width > 0
        slopes = rise[sloped] / width[sloped]
        bends = np.diff(slopes)
        bent = np.abs(bends) > 1e-12 * np.abs(slopes).max()
        jumps = ~sloped & (rise != 0)
        cash = y[0] - slopes[0] * x[0] + rise[jumps & (x[:-1] == 0)].sum()
        jumps &= x[:-1] > 0
        kinds = np.repeat([CASH, ASSET, CALL, DIGITAL_CALL], [1, 1, bent.sum(), jumps.sum()])
        strikes = np.concatenate([[np.nan, np.nan], x[:-1][sloped][1:][bent], x[:-1][jumps]])
        weights = np.concatenate([[cash, slopes[0]], bends[bent], rise[jumps]])
        return Legs(kinds.astype(float), strikes, weights, np.zeros(len(kinds)))


def replicate(payoff: Payoff | Function, low: float, high: float) -> Legs:
    """The legs of a payoff. A function gets adaptive knots between the spots `low` and `high`."""
    if isinstance(payoff, Payoff):
        return payoff._legs()
    middle = np.sqrt(low * high)
    size = np.abs(sampled(payoff, middle * np.geomspace(0.5, 2.0, 201))).max() or middle
    expansion = expand(payoff, low, high, _RELATIVE_TOLERANCE * size, _MOST_KNOTS)
    spots = np.sort(expansion.centres)
    values = sampled(payoff, spots)
    line = Payoff(*_with_jumps(spots, values, _RELATIVE_TOLERANCE * size))
    legs = line._legs()
    # A jump is located only to the narrowest interval, which holds far less than this probability.
    jumps = np.abs(legs.weights[legs.kinds == DIGITAL_CALL]).sum()
    legs.doubts[0] = expansion.error + jumps * 1e3 * NARROWEST * (high - low) / middle
    # Beyond the knots the remainder is at most a multiple of a put and of a call, which are
    # struck a little inside so that the multiples stay moderate.
    put, call = low * 1.05, high / 1.05
    below, above = low * np.geomspace(1e-3, 1.0, 200), high * np.geomspace(1.0, 10.0, 200)
    tails = [
        (np.abs(sampled(payoff, at) - line(at)) / np.abs(at - strike)).max()
        for at, strike in ((below, put), (above, call))
    ]
    return Legs(
        np.append(legs.kinds, [PUT, CALL]),
        np.append(legs.strikes, [put, call]),
        np.append(legs.weights, [0.0, 0.0]),
        np.append(legs.doubts, tails),
    )


def _with_jumps(spots: Array, values: Array, tolerance: float) -> tuple[Array, Array]:
    """Turn each narrowest interval with a rise into a jump, and drop knots that crowd around it."""
    span = spots[-1] - spots[0]
    steep = (np.diff(spots) <= 1.5 * NARROWEST * span) & (np.abs(np.diff(values)) > tolerance)
    spots, keep = spots.copy(), np.ones(len(spots), dtype=bool)
    for left in np.flatnonzero(steep):
        keep[np.abs(spots - spots[left]) < 1e-6 * span] = False
        keep[left : left + 2] = True
        spots[left] = spots[left + 1]
    keep[[0, -1]] = True
    return spots[keep], values[keep]
