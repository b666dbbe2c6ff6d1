"""When a row's price is good enough, and the limits that no engine's price may break."""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.engines import compiled
from heston_rb.engines.protocol import Engine, Policy, Request
from heston_rb.engines.rules.greek_aims import shortfalls
from heston_rb.engines.rules.parity import Parity
from heston_rb.finance import features
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.valuation import Valuation

# With these features a contract's vanilla is a plain European.
_LIMITED = features.STANDARD - features.CASH_DIVIDENDS
# Far beyond any mesh, and cheaper than round-off.
_OF_A_LIMIT = Request(tolerance=1e-10, stated=True)
_NO_LIMITS = np.zeros((0, 0))


def poor_rows(
    batch: Batch, values: Valuation, request: Request, policy: Policy, has_payoff: bool
) -> Indices:
    """The rows that `auto` passes on to another engine, for their prices or their Greeks."""
    c, share = batch.contracts, max(request.tolerance, policy.final_estimate)
    if has_payoff:
        poor = _poor_rows(values, np.inf if policy.is_exact else share, c.scale)
    elif policy.time_value_share:
        poor = _poor_rows(values, share, c.scale, policy.time_value_share, c.derived(_price_limits))
    else:
        poor = _poor_rows(values, share, c.scale)
    if not (request.derivatives and policy.passes_on_poor_greeks):
        return poor
    is_poor = shortfalls(batch, values, request.tolerance) > 1
    is_poor[poor] = True
    return np.flatnonzero(is_poor)


def _poor_rows(
    values: Valuation,
    share: float,
    scale: Array,
    time_value_share: float = 0.0,
    limits: Array = _NO_LIMITS,
) -> Indices:
    """The rows that lack a number, or whose estimate exceeds a share of scale or time value.

    The time value is the price's distance from the nearer of its `limits`.
    """
    if compiled.kernels is not None:
        rows = np.empty(len(scale), dtype=np.intp)
        arguments = (values.table, share, scale, time_value_share, limits, rows)
        return rows[: compiled.kernels.list_poor_rows(*arguments)]
    good = np.isfinite(values.value) & (values.estimate <= share * scale)
    if len(limits):
        time_value = np.minimum(values.value - limits[0], limits[1] - values.value)
        good &= values.estimate <= time_value_share * time_value
    return np.flatnonzero(~good | np.isnan(values.d_x) if values.with_derivatives else ~good)


def _price_limits(c: Contracts) -> Array:
    """Two rows: a plain European's least price, and a digital's greatest. Else infinite."""
    limits = c.derived(Parity).price_limits
    return limits if c.all_plain else np.where(c.path_dependent, [[-np.inf], [np.inf]], limits)


class _Limited(NamedTuple):
    """The `rows` that their vanilla limits, where that is a plain European; and those `vanillas`.

    `side` is 1 where the vanilla is the greatest price, and -1 where it is the least.
    """

    rows: Indices
    vanillas: Contracts
    side: Array

    @classmethod
    def of(cls, c: Contracts) -> "_Limited":
        limited = (c.early | (c.barred & (c.rebate == 0))) & (c.maturity > 0)
        if not _LIMITED.issuperset(c.features):
            limited &= ~c.rows_beyond(_LIMITED)
        (rows,) = limited.nonzero()
        vanillas = (c if len(rows) == len(c) else c.take(rows)).vanilla()
        return cls(rows, vanillas, 1.0 - 2.0 * c.early[rows])


def keep_within_vanilla(batch: Batch, values: Valuation, exact: Engine) -> None:
    """Keeps early exercise above the `exact` engine's European, and a barrier option below it.

    The European itself has no negative time value. A discretisation can miss these limits by its
    error. Moving a price to the limit brings it closer to the truth, so its estimate still holds.
    The Greeks stay: next to a barrier, a price that is close to its vanilla's can bend far more.
    """
    c = batch.contracts
    if np.count_nonzero(c.path_dependent) < len(c):
        np.clip(values.value, *c.derived(_price_limits), out=values.value)
    rows, contracts, side = c.derived(_Limited.of)
    if not len(rows):
        return
    vanillas = Batch(contracts, batch.dynamics.take(rows))
    if refusals := exact.refusals(vanillas):
        kept = ~refusals.mask
        if not kept.any():
            return
        vanillas, rows, side = vanillas.take(kept), rows[kept], side[kept]

    limits = exact.evaluate(vanillas, _OF_A_LIMIT)
    # Where a barrier's solve has diverged, its price is still between 0 and the vanilla's.
    if math.inf in values.estimate.tolist():
        diverged = (side > 0) & (values.estimate[rows] == np.inf)
        lost, half = rows[diverged], limits.value[diverged] / 2
        values.table[:, lost] = np.nan
        values.value[lost], values.estimate[lost] = half, half + limits.estimate[diverged]
    broken = side * (values.value[rows] - limits.value) > limits.estimate
    if np.count_nonzero(broken):
        values.value[rows[broken]] = limits.value[broken]
        values.estimate[rows[broken]] += limits.estimate[broken]
