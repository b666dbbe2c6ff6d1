"""When a row's price is good enough, and the limits that no engine's price may break."""

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Request
from heston_rb.engines.rules.parity import Parity
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.valuation import Valuation

# An estimate above this share of the time value spoils implied vols and the signs of Greeks.
TIME_VALUE_SHARE = 0.01
# Under `auto` Fourier is there for the wings, which need far more digits than a usual tolerance.
FOURIER_IN_AUTO = 1e-10


def meets_tolerance(c: Contracts, values: Valuation, request: Request) -> Mask:
    met: Mask = values.estimate <= request.tolerance * c.scale
    return met & ~np.isnan(values.d_x) if request.with_derivatives else met


def _without_time_value(c: Contracts) -> tuple[Array, Array]:
    """The least price of each plain European, and for a digital the greatest."""
    parity = c.derived(Parity)
    intrinsic = np.where(c.call_or_put, parity.least_put + parity.cash + parity.asset, 0.0)
    least = np.where(c.path_dependent | (c.maturity == 0), -np.inf, intrinsic * parity.unit)
    return least, np.where(c.digital & np.isfinite(least), parity.unit, np.inf)


def resolves_time_value(c: Contracts, values: Valuation) -> Mask:
    """False for the plain Europeans whose estimate is large against their time value."""
    least, most = c.derived(_without_time_value)
    value = values.value
    return np.asarray(values.estimate <= TIME_VALUE_SHARE * np.minimum(value - least, most - value))


def _with_exact_vanilla(c: Contracts) -> tuple[Mask, Contracts]:
    """The rows that their vanilla limits, where Fourier can price it; and those vanillas."""
    limited = (c.early | (c.barred & (c.rebate == 0))) & (c.maturity > 0)
    if c.scheduled:
        limited &= ~c.pays_cash
    return limited, (c if limited.all() else c.take(limited)).vanilla()


def keep_within_vanilla(batch: Batch, values: Valuation, request: Request) -> None:
    """Early exercise is worth at least the European, and a barrier option at most that.

    The European itself has no negative time value. A discretisation can miss these limits by its
    error. Moving a price to the limit brings it closer to the truth, so its estimate still holds.
    """
    if not batch.contracts.path_dependent.all():
        np.clip(values.value, *batch.contracts.derived(_without_time_value), out=values.value)
    limited, vanillas = batch.contracts.derived(_with_exact_vanilla)
    if not len(vanillas):
        return
    plain = Batch(vanillas, batch.parameters.take(limited))
    limits = FourierEngine().evaluate(plain, Request(request.derivatives))
    # Where a barrier's solve has diverged, its price is still between 0 and the vanilla's.
    diverged = batch.contracts.barred[limited] & (values.estimate[limited] == np.inf)
    if diverged.any():
        rows = np.flatnonzero(limited)[diverged]
        values.table[:, rows] = np.nan
        values.value[rows] = limits.value[diverged] / 2
        values.estimate[rows] = values.value[rows] + limits.estimate[diverged]
    excess = values.value[limited] - limits.value
    broken = np.where(batch.contracts.early[limited], -excess, excess) > limits.estimate
    if broken.any():
        rows = np.flatnonzero(limited)[broken]
        limits.estimate[broken] += values.estimate[rows]
        values.put(rows, limits.take(broken))
