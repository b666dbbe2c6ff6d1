"""Adaptive expansion of a function in hierarchical hats (the Faber-Schauder basis)."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError

Function = Callable[[Array], Array]

_PROBES = np.linspace(0.0, 1.0, 17)
_SCAN = 4096
NARROWEST = 2.0**-32


@dataclass(frozen=True)
class Expansion:
    """The result of `expand`: f ~ the line through its end values + sum of surplus * hat.

    Hat i is 1 at `centres[i]` and has half-width `radii[i]`. `error` estimates the largest
    remainder, from samples. The first two terms are the end values. Called with points it gives
    the sum there, and `basis(points)` gives each hat in a row.
    """

    centres: Array
    radii: Array
    surpluses: Array
    error: float

    def basis(self, at: Array) -> Array:
        """The hats at the points `at`, one row each."""
        return np.maximum(1 - np.abs(at - self.centres[:, None]) / self.radii[:, None], 0.0)

    def __call__(self, at: Array) -> Array:
        return self.surpluses @ self.basis(at)


def sampled(function: Function, at: Array) -> Array:
    """Evaluate a user's function, vectorised or not."""
    try:
        values = np.broadcast_to(np.ma.asarray(function(at), dtype=float).filled(np.nan), at.shape)
    except (TypeError, ValueError):
        values = np.array([function(point) for point in at], dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"the function is not finite at {at[~np.isfinite(values)][0]:g}")
    return values


def expand(
    function: Function, low: float, high: float, tolerance: float, max_terms: int = 2000
) -> Expansion:
    """Expand a function of one variable in hierarchical hats, adaptively.

    The worst interval is halved until the remainder is below `tolerance` or the terms run out.
    An interval that has shrunk to `NARROWEST` of the whole holds a jump, and is left alone.

    Args:
        function: Takes and returns arrays.
        low: The left end of the interval.
        high: The right end.
        tolerance: The largest remainder wanted, in the unit of the function.
        max_terms: The most hats to use.

    Returns:
        The hats' centres, widths and coefficients, with the remainder that was seen.

    Example:
        >>> parabola = method.expand(np.square, 0.0, 1.0, tolerance=0.02)
        >>> np.sort(parabola.centres)
        array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """
    if not low < high:
        raise InputError(f"the interval [{low:g}, {high:g}] must be in increasing order")
    # One fine scan catches features that fall between the probes of a wide interval.
    scan = np.linspace(low, high, _SCAN + 1)
    scanned = sampled(function, scan)

    def assess(a: float, b: float) -> tuple[float, float, float, float]:
        at = a + (b - a) * _PROBES
        values = sampled(function, at)
        inside = slice(*scan.searchsorted([a, b]))
        everywhere = np.concatenate([at, scan[inside]])
        line = values[0] + (values[-1] - values[0]) * (everywhere - a) / (b - a)
        remainder = np.concatenate([values, scanned[inside]]) - line
        return -float(np.abs(remainder).max()), a, b, float(remainder[len(_PROBES) // 2])

    terms = [(low, high - low, scanned[0]), (high, high - low, scanned[-1])]
    waiting = [assess(low, high)]
    while waiting and -waiting[0][0] > tolerance and len(terms) < max_terms:
        _, a, b, surplus = heapq.heappop(waiting)
        if b - a > NARROWEST * (high - low):
            terms.append(((a + b) / 2, (b - a) / 2, surplus))
            heapq.heappush(waiting, assess(a, (a + b) / 2))
            heapq.heappush(waiting, assess((a + b) / 2, b))
    centres, radii, surpluses = np.array(terms).T
    return Expansion(centres, radii, surpluses, -waiting[0][0] if waiting else 0.0)
