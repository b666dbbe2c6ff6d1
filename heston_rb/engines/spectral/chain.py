"""A chain of strikes with cash dividends, from a few solves.

Cash dividends break the scaling of a price with its strike. But the price over the strike is mostly
smooth in the dividends over the strike, so it is interpolated in their size. Where the size decides
about early exercise it is not smooth, and the estimate says so.
"""

import math
from collections.abc import Callable

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.spaces.interpolation import lagrange_weights

# Chebyshev points. Every solve is made at the ends and the middle, and one at all five.
_POINTS = np.array([-1.0, -math.sqrt(0.5), 0.0, math.sqrt(0.5), 1.0])
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, 4))
# Across a kink, the error is up to this multiple of the two highest coefficients.
_SAFETY = 2.0

# From a factor on the contract's cash dividends to an array whose last axis is the rows.
SolveAt = Callable[[float], Array]


class Chain:
    """Each row's dividends are the contract's times its factor. The factors lie evenly around 1."""

    def __init__(self, factors: Array) -> None:
        half_width = factors.max() - 1
        self._factors: list[float] = (1 + half_width * _POINTS).tolist()
        self.parabola_factors = self._factors[::2]
        self._at = at = (factors - 1) / half_width
        self._parabola = lagrange_weights(_POINTS[None, ::2], at)[0].T

    def by_parabola(self, solve_at: SolveAt) -> Array:
        solved = np.stack([solve_at(factor) for factor in self.parabola_factors], axis=-2)
        return np.asarray((solved * self._parabola).sum(axis=-2))

    def beyond_parabola(self, solve_at: SolveAt) -> tuple[Array, Array]:
        """What two more solves add at each row, and an estimate of the error that is left.

        The solves give the rows' values first, and then those of their neighbours.
        """
        solved = np.array([solve_at(factor) for factor in self._factors])
        coefficients = np.tensordot(_TO_COEFFICIENTS, solved, 1)
        quartic = np.polynomial.chebyshev.chebval(self._at, coefficients[:, 0], tensor=False)
        error = _SAFETY * np.abs(coefficients[3:]).sum(axis=0).max(axis=0)
        return quartic - self.by_parabola(solve_at)[0], error
