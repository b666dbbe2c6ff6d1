"""How far each quote's vol may be from the truth."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.calibration.chain import Chain
from heston_rb.finance import black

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


def half_spreads(chain: Chain) -> Array:
    """In vol."""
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
