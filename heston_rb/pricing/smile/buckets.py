"""The expiries and strikes at which a surface of vols is shocked, and the shapes between them."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.dates import DAYS_PER_YEAR

# The strikes' buckets, as shares of the spot. Finer ones would resolve less than a leverage does.
STRIKES = np.array([0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3])
# A book gives at most this many expiries, no two within this ratio. Each costs an exotic a solve.
_MOST_EXPIRIES, _LEAST_RATIO = 10, 1.02
# An exotic depends on earlier vols too. It gets those of these tenors that have no expiry within
# this ratio.
_TENORS, _CLEARANCE = np.array([30, 91, 182, 365, 730, 1826, 3652]) / DAYS_PER_YEAR, 1.6


def bucket_expiries(of_exotics: Array, of_listed: Array) -> Array:
    """The expiries for one underlying's maturities, in order. Those of exotics come first."""
    expiries = _thinned(np.unique(of_exotics), np.zeros(0), _MOST_EXPIRIES)
    expiries = _thinned(np.unique(of_listed), expiries, _MOST_EXPIRIES + 2)
    if not len(of_exotics):
        return expiries
    is_clear = np.abs(np.log(_TENORS[:, None] / expiries)).min(axis=1) > np.log(_CLEARANCE)
    return np.union1d(expiries, _TENORS[is_clear & (of_exotics.max() > _TENORS)])


def _thinned(wanted: Array, kept: Array, most: int) -> Array:
    """The `kept` times with the last `wanted` one, and then each that lies farthest from all."""
    if len(wanted) and wanted[-1] > kept.max(initial=0.0):
        kept = np.append(kept[kept * _LEAST_RATIO < wanted[-1]], wanted[-1])
    while len(wanted) and len(kept) < most:
        distances = np.abs(np.log(wanted[:, None] / kept)).min(axis=1)
        if distances.max() < np.log(_LEAST_RATIO):
            break
        kept = np.append(kept, wanted[distances.argmax()])
    return np.sort(kept)


def expiry_shares(expiries: Array, maturities: Array) -> Array:
    """Each bucket's share of a shift at these maturities: shape (maturity, bucket).

    The shares add up to 1. They are linear in 1 / T, as a vol is if total variance is in T.
    """
    return _hats(-1 / expiries, -1 / maturities)


def strike_shares(strikes_over_spot: Array) -> Array:
    """Each of the `STRIKES`' share of a shift at these strikes, along a last axis."""
    return _hats(STRIKES, strikes_over_spot)


def _hats(nodes: Array, at: Array) -> Array:
    return np.stack([np.interp(at, nodes, unit) for unit in np.eye(len(nodes))], axis=-1)
