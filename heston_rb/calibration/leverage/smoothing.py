"""The noise of the quotes, and their gaps from Heston's smiles, smoothed across all expiries.

The periods are fitted in order, and no leverage can take back variance that noise has put into an
earlier one. So each expiry first learns from its neighbours, later ones too. The gap
ln(vol / Heston's vol) is a Gaussian process: smooth in z, and a random walk in ln(maturity).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from heston_rb.base.arrays import Array, Indices
from heston_rb.calibration.chain import Chain
from heston_rb.finance import black
from heston_rb.finance.leverage_splines import quadratic_splines

# These were tuned on the real chains of scripts/bench/leverage.py: more smoothing misses the
# spreads, and less leaves noise that no later period can take back.
#
# Of the splines, in z = arcsinh(log-moneyness / deviation).
_CENTRES = np.linspace(-3.0, 2.4, 19)
# Below a year, the gap's drift is divided by this power of the maturity. The first expiry counts as
# so many factors e of the maturity.
_SHORT_POWER, _FIRST = 0.5, 4.0
# The standard deviation of its level from one expiry to the next, which weekends and events move.
_LEVEL = 0.05
# The distance in z over which the gap is correlated.
_WIDTH = 1.8
# A quote loses weight beyond this multiple of its noise, over this many rounds.
_OUTLIER, _ROUNDS = 2.0, 3
# As shares of the vol: half the spread of a quote without one, and the least noise of any.
_USUAL_SPREAD, _LEAST_NOISE = 0.005, 0.0005
# A spread counts as within these factors of its expiry's median. The widest are in the wings, where
# a mid says more than its spread suggests.
_SPREAD_RANGE = (0.25, 1.5)
# An expiry's scatter is pooled with this many observations of the whole chain's.
_POOLED = 5
# The noise is at least this share of half the spread.
_LEAST_SHARE = 0.2
# A normal variable's standard deviation over its mean size.
_PER_MEAN_SIZE = 1.25


class Gaps(NamedTuple):
    """The gaps from Heston's smiles, as `coefficients[expiry, spline]`."""

    coefficients: Array

    def at(self, expiry: Indices, z: Array) -> Array:
        return np.asarray(np.vecdot(self.coefficients[expiry], quadratic_splines(_CENTRES, z).T))


def smoothed(
    maturities: Array, expiry: Indices, z: Array, gap: Array, noise: Array, drift: float
) -> Gaps:
    """The likeliest gaps. The quotes come in the order of their `expiry`, and each has some."""
    basis, size = quadratic_splines(_CENTRES, z).T, len(_CENTRES)
    ends = np.append(0, np.bincount(expiry).cumsum()).tolist()
    steps = _step_precisions(maturities, drift)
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


def _step_precisions(maturities: Array, drift: float) -> Array:
    """The inverse covariance of the coefficients' change from each expiry to the next."""
    distance = np.sqrt(3) * np.abs(_CENTRES[:, None] - _CENTRES) / _WIDTH
    matern = (1 + distance) * np.exp(-distance)
    drifts = drift * np.minimum(maturities, 1.0) ** -_SHORT_POWER
    sizes = drifts**2 * np.append(_FIRST, np.diff(np.log(maturities)))
    # By the formula of Sherman and Morrison, for sizes * matern + _LEVEL^2.
    inverses = np.linalg.inv(matern) / np.maximum(sizes, 1e-9)[:, None, None]
    sums = inverses.sum(axis=2)
    shares = 1 / (_LEVEL**-2 + sums.sum(axis=1))
    return np.asarray(inverses - shares[:, None, None] * sums[:, :, None] * sums[:, None])


def half_spreads(chain: Chain) -> Array:
    """Half of each quote's spread, in vol."""
    c = chain.contracts
    root = np.sqrt(c.maturity)
    half = chain.spread / 2 / (black.slope(c.moneyness, chain.vol * root) * root + 1e-300)
    return np.where(half > 0, half, _USUAL_SPREAD * chain.vol)


def noise_of(chain: Chain, vol: Array) -> Array:
    """The spreads in vol, scaled to the scatter of each smile around a smooth curve.

    `vol` is free of early exercise, which would leave a step between the puts and the calls.
    """
    c, half = chain.contracts, half_spreads(chain)
    order, counts = np.concatenate(chain.expiries), np.array([len(rows) for rows in chain.expiries])
    expiry, half = np.arange(len(counts)).repeat(counts), half[order]
    median = half[np.lexsort([half, expiry])][counts.cumsum() - (counts + 1) // 2][expiry]
    half = median * (half / median).clip(*_SPREAD_RANGE)

    runs = np.arange(len(order) - 3)[:, None] + np.arange(4)
    strikes = c.strike[order][runs]
    runs = runs[(expiry[runs[:, 0]] == expiry[runs[:, -1]]) & (np.diff(strikes) > 0).all(axis=1)]
    scatter = _scatter(c.moneyness[order][runs], vol[order][runs], half[runs])
    totals, seen = (np.bincount(expiry[runs[:, 0]], part, len(counts)) for part in (scatter, None))
    usual = scatter.mean() if len(scatter) else 0.0
    shares = _PER_MEAN_SIZE * (totals + _POOLED * usual) / (seen + _POOLED)

    noise = np.empty(len(order))
    noise[order] = half * np.maximum(shares, _LEAST_SHARE)[expiry]
    return np.asarray(np.maximum(noise, _LEAST_NOISE * chain.vol))


def _scatter(x: Array, vol: Array, unit: Array) -> Array:
    """The size of each row's third difference, over its standard deviation at a noise of `unit`."""
    weights = 1 / (x[:, :, None] - x[:, None] + np.eye(4)).prod(axis=2)
    return np.asarray(np.abs(np.vecdot(weights, vol)) / np.linalg.norm(weights * unit, axis=1))
