"""Two functions of the normal law as polynomials, good to single precision, for compiled loops."""

import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from numpy.typing import NDArray

Singles = NDArray[np.float32]
# A factor and an offset that take the argument to [-1, 1], and then the coefficients of its powers.
Fit = Singles


def _fitted(function: Callable[[float], float], terms: int, low: float, high: float) -> Fit:
    series = Chebyshev.interpolate(np.vectorize(function), terms - 1, [low, high])
    offset, factor = series.mapparms()
    return np.array([factor, offset, *chebyshev.cheb2poly(series.coef)], dtype=np.float32)


@cache
def quantile_fit() -> Fit:
    """-quantile(p) / (1 - 2 p) by sqrt(2 - ln(4 p (1 - p))), for p from 2^-33 to 1/2."""

    def ratio(root: float) -> float:
        product = math.exp(2 - root**2)
        gap = math.sqrt(1 - product)
        return -NormalDist().inv_cdf(product / (2 + 2 * gap)) / gap

    return _fitted(ratio, 14, math.sqrt(2), math.sqrt(2 + 31 * math.log(2)))


@cache
def exponential_fit() -> Fit:
    """-ln P(Z > z), which turns a normal variate into an exponential one.

    A step uses it only above the 20% quantile, which is -0.84.
    """
    return _fitted(lambda z: -math.log(math.erfc(z / math.sqrt(2)) / 2), 12, -0.85, 6.5)
