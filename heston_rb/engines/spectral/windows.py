"""Reads Greeks from a polynomial that is fitted to the solution in a window around each spot.

At v = 0 nothing diffuses in the spot, so a jump or a kink stays sharp there. Collocation couples
every variance to that point, and leaves a trace of it at v0: too small to matter to the price, but
one cell wide. Differences of neighbouring nodes divide it by the square of that cell, so a finer
mesh makes gamma worse. The true solution has nothing so narrow at v0, and a fit at its own scale
leaves the trace out.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from heston_rb.base.arrays import Array
from heston_rb.engines.equation.nodal import stencils
from heston_rb.engines.spectral.domain import Domain
from heston_rb.engines.spectral.foci import sharpness_of
from heston_rb.engines.spectral.problem import Problem
from heston_rb.method.spaces.interpolation import SPACE_POINTS

# scripts/bench/greeks.py judges these. A higher degree lets more of the trace through, and a lower
# one needs narrower windows, which do the same. With fewer samples a spike weighs too much.
_DEGREE, _SAMPLES = 6, 32
# The half-widths run from this many standard deviations down to this multiple of the sharpness.
# Beyond the greatest deviation, polynomials in S no longer follow ln S.
_WIDEST, _NARROWEST, _MOST_DEVIATION = 1.2, 0.2, 0.5
# Or down to this many standard deviations of a leverage's first period.
_OF_A_LEVERAGE = 0.25
# Each is about this much narrower than the last. Closer ones would share their bias.
_RATIO, _MOST_WINDOWS = 1.8, 7
# A change can vanish at one point, so each fit is also read at these places, in half-widths. Next
# to exercise they all lie on the side that is held.
_PROBES, _HELD_PROBES = np.array([0.0, -0.25, 0.25]), np.array([0.0, 0.25, 0.5])
# A time value below this is rounding.
_NO_TIME_VALUE = 1e-10
# A fit needs this share of its window's weight. It is continued for so many samples past its last.
LEAST_HELD, _CONTINUED = 0.25, 1.5

_PLACES = (2 * np.arange(_SAMPLES) + 1) / _SAMPLES - 1
_BASIS = legendre.legvander(_PLACES, _DEGREE)
_PRODUCTS = (_BASIS[:, :, None] * _BASIS[:, None]).reshape(_SAMPLES, -1)
# The basis and its first two derivatives as power series: shape (order, power, function).
_POWERS = np.linalg.lstsq(np.vander(_PLACES, _DEGREE + 1, increasing=True), _BASIS)[0]
_DIFFERENTIATE = np.diag(np.arange(1.0, _DEGREE + 1), 1)
_SERIES = np.array([_POWERS, _DIFFERENTIATE @ _POWERS, _DIFFERENTIATE @ _DIFFERENTIATE @ _POWERS])


class GreekReadings(NamedTuple):
    """S u_S, S^2 u_SS, u_v and u_T, by (Greek, window, probe, row). The first probe is the row's.

    With early exercise they are those of the side that is held. `held[window, row]` is its share of
    the window's weight, and `side` is 1 if it lies above, -1 if below, and 0 if it is everywhere.
    A premium comes with the Greeks of its `europeans`.
    """

    greeks: Array
    held: Array | None = None
    side: Array | None = None
    europeans: Array | None = None


class Windows:
    """Windows of several widths around the rows, sampled at `spots[window, sample, row]`."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        centres, radii = problem.spots, problem.spots * _half_widths(problem)
        starts = np.maximum(centres - radii, math.exp(domain.low))
        ends = np.minimum(centres + radii, math.exp(domain.high))
        middles, halves = (starts + ends) / 2, (ends - starts) / 2
        self.spots = middles[:, None] + halves[:, None] * _PLACES[:, None]
        # From here on by (window, row, ...), as products of matrices need it.
        offsets = ((self.spots - centres) / radii[:, None]).swapaxes(1, 2)
        self._taper = (1 - offsets**2) ** 2
        self._centres, self._stretch = (centres - middles) / halves, centres / halves

    @cached_property
    def _weights(self) -> Array:
        return _weights(self._taper, self._centres[..., None] + _PROBES, self._stretch)

    def on_nodes(self, nodes: Array) -> Array:
        """The weights that take a solution u on these nodes to its fitted u, S u_S and S^2 u_SS.

        They are for a problem of one row, and have the shape (window, order, node).
        """
        found = stencils(nodes[1:-1], self.spots.ravel(), SPACE_POINTS)
        sampling = np.zeros((self.spots.size, len(nodes)))
        np.put_along_axis(sampling, found.nodes + 1, found.weights[0], axis=1)
        at_the_row = self._weights[:, :, 0, 0].swapaxes(0, 1)
        return np.asarray(at_the_row @ sampling.reshape(-1, _SAMPLES, len(nodes)))

    def read(self, samples: Array) -> GreekReadings:
        """The Greeks from `samples[line, window, sample, row]` of u, u_v and u_T."""
        return GreekReadings(_greeks(self._weights, samples))

    def read_held(self, samples: Array, payoffs: Array, europeans: Array | None) -> GreekReadings:
        """The Greeks of Americans or their premiums, without the samples that are exercised."""
        time_values = samples[0] - payoffs + (0.0 if europeans is None else europeans[0])
        is_held = ((payoffs <= 0) | (time_values > _NO_TIME_VALUE)).swapaxes(1, 2)
        # Interpolation rings beside the boundary, so only an unbroken run from one end counts.
        below = np.logical_and.accumulate(is_held, axis=2)
        above = np.logical_and.accumulate(is_held[..., ::-1], axis=2)[..., ::-1]
        side = np.sign((self._taper * above).sum(axis=2) - (self._taper * below).sum(axis=2))
        is_held = np.where(side[..., None] > 0, above, below)
        taper, weights = self._taper * is_held, self._weights
        held = taper.sum(axis=2) / self._taper.sum(axis=2)
        if (is_cut := (held >= LEAST_HELD) & (held < 1)).any():
            own = side[is_cut]
            edges = 1 - (2 * is_held[is_cut].sum(axis=1) + 2 * _CONTINUED - 1) / _SAMPLES
            nearest = own * np.maximum(own * self._centres[is_cut], edges)
            places = nearest[:, None] + own[:, None] * _HELD_PROBES
            weights = weights.copy()
            weights[:, is_cut] = _weights(taper[is_cut], places, self._stretch[is_cut])
        of_europeans = None if europeans is None else _greeks(weights, europeans)
        return GreekReadings(_greeks(weights, samples), held, side, of_europeans)


def _half_widths(problem: Problem) -> Array:
    """In the log-spot, by (window, row). Kinks and jumps have spread over the widest by today."""
    most = min(problem.deviation_at(problem.smoothing_time), _MOST_DEVIATION)
    time = min(problem.smoothing_time, problem.shortest)
    narrowest = _NARROWEST * sharpness_of(problem, time)
    if problem.contract.leverage:
        # Gamma goes with 1 / L^2, which a fit leaves sharpest in its first period.
        narrowest = min(
            narrowest, _OF_A_LEVERAGE * problem.deviation_at(problem.contract.periods[0].end)
        )
    span = _WIDEST * problem.deviation_at(time) / narrowest
    count = min(1 + round(math.log(span, _RATIO)), _MOST_WINDOWS)
    shares = _WIDEST * span ** -np.linspace(0, 1, count)
    return np.asarray(shares[:, None] * np.minimum(problem.deviations, most))


def _weights(taper: Array, places: Array, stretch: Array) -> Array:
    """What takes the samples to their least squares' derivatives: (order, ..., place, sample).

    The `taper` weighs the samples. A window's coordinate moves by `stretch` for 1 of the log-spot.
    """
    gram = (taper @ _PRODUCTS).reshape(*taper.shape[:-1], _DEGREE + 1, _DEGREE + 1)
    coefficients = np.linalg.inv(gram) @ (_BASIS.T * taper[..., None, :])
    powers = places.clip(-1.0, 1.0)[..., None] ** np.arange(_DEGREE + 1)
    by_order = [powers @ series * stretch[..., None, None] ** n for n, series in enumerate(_SERIES)]
    return np.asarray(by_order @ coefficients)


def _greeks(weights: Array, samples: Array) -> Array:
    values, by_v, by_time = samples.swapaxes(2, 3)[..., None]
    found = [weights[1] @ values, weights[2] @ values, weights[0] @ by_v, weights[0] @ by_time]
    return np.array(found)[..., 0].swapaxes(2, 3)
