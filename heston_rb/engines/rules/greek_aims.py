"""How accurate the four main Greeks should be, and what an error in the price does to them."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.finance.contracts import Batch
from heston_rb.finance.valuation import Valuation

# At the default tolerance, a Greek's estimate should be this share of its size.
_SHARE = 0.01
# Beyond this standard deviation, the payoff's own e^x sets the distance over which a price changes.
_MOST_DEVIATION = 0.5
_TINY = 1e-30


def greek_units(variance: Array | float, time: Array | float) -> Array:
    """The Greeks of a bump of height 1 and one standard deviation wide, by (Greek, row).

    They are in the units of `Valuation.greek_estimates`. `variance` is the log-spot's for a year.
    """
    variance, time = np.broadcast_arrays(*np.atleast_1d(variance + _TINY, time + _TINY))
    deviation = np.minimum(np.sqrt(variance * time), _MOST_DEVIATION)
    return np.reciprocal(np.array([deviation, deviation**2, np.sqrt(variance), time]))


def units_of(batch: Batch) -> Array:
    """The `greek_units` of each row, up to its first date."""
    return greek_units(batch.dynamics.typical_variance(), batch.contracts.first_rough_time)


def shortfalls(batch: Batch, values: Valuation, tolerance: float) -> Array:
    """Each row's worst Greek estimate, as a multiple of its aim. The Greeks are their own sizes."""
    sizes = np.abs(values.main_greeks(batch.dynamics.vega(values)))
    aims = greek_aims(sizes, batch.contracts.scale * units_of(batch), tolerance)
    return np.asarray((values.greek_estimates / aims).max(axis=0))


def greek_aims(sizes: Array, units: Array, tolerance: float) -> Array:
    """The estimates to aim for. A Greek is no smaller than that of a bump of the default tolerance.

    Otherwise those of a worthless option would be refined for ever.
    """
    least = DEFAULT_TOLERANCE * units
    return np.asarray(_SHARE * tolerance / DEFAULT_TOLERANCE * np.maximum(sizes, least))
