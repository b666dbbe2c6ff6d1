"""When a row's price is good enough, and the limits that no engine's price may break."""

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Policy, Request
from heston_rb.engines.rules.parity import Parity
from heston_rb.finance import features
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.valuation import Valuation

# With these features a contract's vanilla is a plain European.
_LIMITED = features.STANDARD - features.CASH_DIVIDENDS


def is_good_enough(
    c: Contracts, values: Valuation, request: Request, policy: Policy, has_payoff: bool
) -> Mask:
    """The rows that `auto` does not pass on to another engine."""
    if has_payoff and policy.is_exact:
        good: Mask = np.isfinite(values.value)
    else:
        allowed = max(request.tolerance, policy.final_estimate) * c.scale
        if policy.time_value_share and not has_payoff:
            np.minimum(allowed, policy.time_value_share * _time_value(c, values.value), out=allowed)
        good = values.estimate <= allowed
    return good & ~np.isnan(values.d_x) if request.derivatives else good


def _price_limits(c: Contracts) -> tuple[Array, Array]:
    """The least price of each plain European, and for a digital the greatest."""
    least, most = c.derived(Parity).price_limits
    if c.all_plain:
        return least, most
    return np.where(c.path_dependent, -np.inf, least), np.where(c.path_dependent, np.inf, most)


def _time_value(c: Contracts, price: Array) -> Array:
    """The distance from the nearer limit. Infinite for all but plain Europeans."""
    least, most = c.derived(_price_limits)
    return np.minimum(price - least, most - price)


def _with_vanilla(c: Contracts) -> tuple[Mask, Contracts]:
    """The rows that their vanilla limits, where that is a plain European; and those vanillas."""
    limited = (c.early | (c.barred & (c.rebate == 0))) & (c.maturity > 0)
    if not _LIMITED.issuperset(c.features):
        limited &= ~c.rows_beyond(_LIMITED)
    return limited, (c if limited.all() else c.take(limited)).vanilla()


def keep_within_vanilla(batch: Batch, values: Valuation, request: Request) -> None:
    """Early exercise is worth at least the European, and a barrier option at most that.

    The European itself has no negative time value. A discretisation can miss these limits by its
    error. Moving a price to the limit brings it closer to the truth, so its estimate still holds.
    """
    c, exact = batch.contracts, FourierEngine()
    if not c.path_dependent.all():
        np.clip(values.value, *c.derived(_price_limits), out=values.value)
    limited, contracts = c.derived(_with_vanilla)
    vanillas, rows = Batch(contracts, batch.dynamics.take(limited)), limited.nonzero()[0]
    if refusals := exact.refusals(vanillas):
        vanillas, rows = vanillas.take(~refusals.mask), rows[~refusals.mask]
    if not len(rows):
        return

    limits = exact.evaluate(vanillas, Request(request.derivatives))
    # Where a barrier's solve has diverged, its price is still between 0 and the vanilla's.
    diverged = c.barred[rows] & (values.estimate[rows] == np.inf)
    if np.count_nonzero(diverged):
        lost, half = rows[diverged], limits.value[diverged] / 2
        values.table[:, lost] = np.nan
        values.value[lost], values.estimate[lost] = half, half + limits.estimate[diverged]
    excess = values.value[rows] - limits.value
    broken = np.where(c.early[rows], -excess, excess) > limits.estimate
    if np.count_nonzero(broken):
        limits.estimate[broken] += values.estimate[rows[broken]]
        values.put(rows[broken], limits.take(broken))
