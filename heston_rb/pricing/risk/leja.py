"""Newton's form of a polynomial in the shocks of the equation, on Leja points.

The points are chosen among the scenarios' own values, each as far as possible from those before.
So one more solve adds one more term, and a shock with few values is soon met exactly. With several
shocks a term is a product, whose `Degrees` has the degree in each (Chkifa, Cohen and Schwab, 2014).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.scenarios import NO_SHOCK, Shocks
from heston_rb.finance.shocked import EQUATION_SHOCKS

Degrees = tuple[int, ...]
# For each shock. A price that needs more is not smooth in it, and the estimate then says so.
_MOST_POINTS = 25


class _ShockAxis(NamedTuple):
    """One shock's `points`, and each term of the basis at those and at the scenarios."""

    name: str
    points: Array
    at_points: Array
    at_scenarios: Array
    is_complete: bool

    @classmethod
    def of(cls, name: str, values: Array, typical_vol: float) -> "_ShockAxis":
        distinct, place = np.unique(values, return_inverse=True)
        x = _coordinate(name, distinct, typical_vol)
        away = x - np.median(x) if name in HESTON_NAMES else distinct - NO_SHOCK[name]
        chosen = [int(np.abs(away).argmin())]
        terms = [np.ones(len(x))]
        while len(chosen) < _MOST_POINTS and (term := terms[-1] * (x - x[chosen[-1]])).any():
            chosen.append(int(np.abs(term).argmax()))
            terms.append(term / term[chosen[-1]])
        table = np.array(terms)
        return cls(name, distinct[chosen], table[:, chosen], table[:, place], len(chosen) == len(x))


def _coordinate(name: str, values: Array, typical_vol: float) -> Array:
    """A shock's values in the coordinate in which prices are close to polynomials."""
    if name == "vol":
        return np.log(max(typical_vol, -2 * values.min(), 0.01) + values)
    if name == "vol_factor":
        return np.log(values)
    if name in ("v0", "theta"):
        return np.sqrt(values)
    return np.log1p(values) if name == "kappa" else values


def moving_shocks(shocks: Shocks) -> list[str]:
    """The names of the equation's shocks that have several values."""
    stated = {name: getattr(shocks, name) for name in EQUATION_SHOCKS}
    return [
        name for name, values in stated.items() if np.fmin.reduce(values) < np.fmax.reduce(values)
    ]


class LejaBasis:
    """Polynomials in the shocks of scenarios that replace the same parameters. None exceeds 1."""

    def __init__(self, shocks: Shocks, typical_vol: float) -> None:
        self._first, self._count = shocks.take([0]), len(shocks.spot)
        names = moving_shocks(shocks)
        self._axes = [_ShockAxis.of(name, getattr(shocks, name), typical_vol) for name in names]
        self.constant: Degrees = (0,) * len(names)

    def markets(self, orders: Sequence[Degrees]) -> Shocks:
        """The point at which each of these terms is 1, and all later ones are 0."""
        markets = self._first.take([0] * len(orders))
        for axis, degrees in zip(self._axes, np.array(orders).T, strict=True):
            getattr(markets, axis.name)[:] = axis.points[degrees]
        return markets

    def at_points(self, terms: Sequence[Degrees], points: Sequence[Degrees]) -> Array:
        """The terms' values at the points of other terms: shape (point, term)."""
        table = np.ones((len(points), len(terms)))
        for place, axis in enumerate(self._axes):
            table *= axis.at_points[np.ix_([t[place] for t in terms], [p[place] for p in points])].T
        return table

    def at_scenarios(self, terms: Sequence[Degrees]) -> Array:
        """The terms' values in the scenarios: shape (scenario, term)."""
        table = np.ones((self._count, len(terms)))
        for axis, degrees in zip(self._axes, np.array(terms).T, strict=True):
            table *= axis.at_scenarios[degrees].T
        return table

    def above(self, order: Degrees) -> Iterator[Degrees]:
        for place, axis in enumerate(self._axes):
            if order[place] + 1 < len(axis.points):
                yield (*order[:place], order[place] + 1, *order[place + 1 :])

    def below(self, order: Degrees) -> Iterator[Degrees]:
        for place, degree in enumerate(order):
            if degree:
                yield (*order[:place], degree - 1, *order[place + 1 :])

    def is_cut_off(self, order: Degrees) -> bool:
        """Whether a shock has further values, but gets no further point."""
        ends = (
            degree + 1 == len(axis.points) and not axis.is_complete
            for axis, degree in zip(self._axes, order, strict=True)
        )
        return any(ends)

    def is_on_a_short_axis(self, order: Degrees, points: int) -> bool:
        """Whether a term moves one shock alone, which has up to so many values."""
        moved = [axis for axis, degree in zip(self._axes, order, strict=True) if degree]
        return len(moved) == 1 and len(moved[0].points) <= points
