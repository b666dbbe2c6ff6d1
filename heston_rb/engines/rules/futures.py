"""The sensitivity of an option on a future to the interest rate."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.protocol import Derivatives, Extension, Request
from heston_rb.finance.contracts import Batch
from heston_rb.finance.scenarios import Shocks
from heston_rb.finance.shocked import Cells, shocked
from heston_rb.finance.valuation import Valuation

# A smaller step divides the prices' errors by less, and a larger one spans the rate of 0, at which
# early exercise starts to pay.
_RATE_STEP = 0.0025


class FuturesEngine(Extension):
    """An engine's `d_rate` holds the yield fixed. Here it holds the future's price fixed."""

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        c, values = batch.contracts, self.engine.evaluate(batch, request)
        on_future = c.rows_with("on_future") & ~np.isnan(values.d_x)
        # The rate only discounts what is paid at maturity.
        values.d_rate[on_future] = 0.0 - (c.maturity * values.value)[on_future]
        pays_earlier = c.early | c.is_note | ((c.rebate > 0) & ~c.knock_in)
        if (rows := on_future & pays_earlier).any():
            values.d_rate[rows] = self._central_difference(batch.take(rows), request)
        return values

    def _central_difference(self, batch: Batch, request: Request) -> Array:
        count = len(batch)
        shocks = Shocks.none(2)._replace(rate=np.array([_RATE_STEP, -_RATE_STEP]))
        rows, markets = np.tile(np.arange(count), 2), np.repeat([0, 1], count)
        moved = shocked(batch, Cells(rows, batch.contracts.spot[rows], markets), shocks)
        prices_only = request._replace(derivatives=Derivatives.NONE, memory=None)
        up, down = self.engine.evaluate(moved, prices_only).value.reshape(2, count)
        return np.asarray((up - down) / (2 * _RATE_STEP))
