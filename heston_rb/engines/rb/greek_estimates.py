"""Estimates for a reduced model's Greeks, from that of its price.

A model stores measured errors of prices alone. Its error changes over about the same distances as
the solution, so a Greek errs by a multiple of the price's error over those distances.
"""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.contracts import Batch
from heston_rb.finance.parameters import Heston, reversion_time, total_variance

# For delta, gamma, vega and decay: of a call or put, and of a digital. They cover 99.3% of the
# shipped model's errors on a sample of their own; scripts/bench/greeks.py has another.
_MULTIPLES = np.array([[2.3, 15.0, 7.5, 2.8], [4.5, 62.0, 12.0, 4.2]])
# By the elements' degree. The error of a lower one changes more from node to node.
_ROUGHER = {1: 6.0, 2: 3.0, 3: 2.0, 4: 1.0}
# Away from the strike the solution changes more slowly, by this share of the distance.
_SLOWING = 1 / 3


def finest_scale(heston: Heston[Array], time: Array) -> Array:
    """The log-spot's standard deviation, or the width of its analytic strip if that is less."""
    variance = heston.v0 + heston.kappa * heston.theta * time
    strip = variance * np.sqrt(1 - heston.rho**2) / np.maximum(heston.sigma, 1e-9)
    return np.asarray(np.minimum(np.sqrt(total_variance(heston, time)), strip))


def greek_estimates(batch: Batch, estimate: Array, degree: int) -> Array:
    """The `greek_estimates` of prices with this `estimate`, from elements of this `degree`."""
    c, heston = batch.contracts, batch.dynamics.by_row
    distance = np.hypot(
        finest_scale(heston, c.maturity), _SLOWING * c.moneyness * ~c.path_dependent
    )
    by_vol = np.sqrt(reversion_time(heston.kappa, c.maturity) / total_variance(heston, c.maturity))
    rates = np.array([1 / distance, 1 / distance**2, by_vol, 1 / c.maturity])
    return np.asarray(_MULTIPLES[c.digital.astype(np.intp)].T * rates * estimate * _ROUGHER[degree])
