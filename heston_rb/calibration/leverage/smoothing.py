"""Smooths the quotes' gaps from Heston's smiles, across strikes and expiries together.

The periods are fitted in order, and no leverage can take back variance that noise has put into an
earlier one. So each expiry first learns from its neighbours, later ones too. The gap
ln(vol / Heston's vol) is a Gaussian process: smooth in z, and a random walk in ln(maturity).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from heston_rb.base.arrays import Array, Indices
from heston_rb.calibration.leverage.splines import quadratic_splines

# Of the splines, in z = arcsinh(log-moneyness / deviation).
_CENTRES = np.linspace(-3.0, 2.4, 19)
# The standard deviation of the gap's change while the maturity grows by the factor e. Below a year
# it is divided by this power of the maturity. The first expiry counts as so many such factors.
_DRIFT, _SHORT_POWER, _FIRST = 0.035, 0.5, 4.0
# That of its level from one expiry to the next, which weekends and events move.
_LEVEL = 0.05
# The distance in z over which the gap is correlated.
_WIDTH = 1.8
# A quote loses weight beyond this multiple of its noise, over this many rounds.
_OUTLIER, _ROUNDS = 2.0, 3


class Gaps(NamedTuple):
    """`coefficients[expiry, spline]`."""

    coefficients: Array

    def at(self, expiry: Indices, z: Array) -> Array:
        return np.asarray(np.vecdot(self.coefficients[expiry], quadratic_splines(_CENTRES, z).T))


def smoothed(maturities: Array, expiry: Indices, z: Array, gap: Array, noise: Array) -> Gaps:
    """The likeliest gaps. The quotes come in the order of their `expiry`, and each has some."""
    basis, size = quadratic_splines(_CENTRES, z).T, len(_CENTRES)
    ends = np.append(0, np.bincount(expiry).cumsum()).tolist()
    steps = _step_precisions(maturities)
    # Row k has the blocks (k, k) and (k, k + 1) of the posterior's precision, and room to slant.
    prior = np.zeros((len(maturities), size, 3 * size))
    prior[:, :, :size] = steps
    prior[:-1, :, :size] += steps[1:]
    prior[:-1, :, size : 2 * size] = -steps[1:]
    rows = np.arange(size)[:, None]

    weights = noise**-2.0
    for _ in range(_ROUNDS):
        blocks, weighted = prior.copy(), basis * weights[:, None]
        for block, start, end in zip(blocks, ends, ends[1:], strict=False):
            block[:, :size] += weighted[start:end].T @ basis[start:end]
        bands = blocks[:, rows, rows + np.arange(2 * size)].reshape(-1, 2 * size).T
        load = np.add.reduceat(weighted * gap[:, None], ends[:-1]).ravel()
        coefficients = solveh_banded(bands[: len(load)], load, lower=True).reshape(-1, size)
        misses = (np.vecdot(coefficients[expiry], basis) - gap) / noise
        weights = noise**-2.0 / np.hypot(1, misses / _OUTLIER)
    return Gaps(coefficients)


def _step_precisions(maturities: Array) -> Array:
    """The inverse covariance of the coefficients' change from each expiry to the next."""
    distance = np.sqrt(3) * np.abs(_CENTRES[:, None] - _CENTRES) / _WIDTH
    matern = (1 + distance) * np.exp(-distance)
    drifts = _DRIFT * np.minimum(maturities, 1.0) ** -_SHORT_POWER
    sizes = drifts**2 * np.append(_FIRST, np.diff(np.log(maturities)))
    # By the formula of Sherman and Morrison, for sizes * matern + _LEVEL^2.
    inverses = np.linalg.inv(matern) / np.maximum(sizes, 1e-9)[:, None, None]
    sums = inverses.sum(axis=2)
    shares = 1 / (_LEVEL**-2 + sums.sum(axis=1))
    return np.asarray(inverses - shares[:, None, None] * sums[:, :, None] * sums[:, None])
