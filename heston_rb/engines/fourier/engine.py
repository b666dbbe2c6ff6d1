"""The Fourier engine: European contracts at any parameters, to round-off."""

import numpy as np

from heston_rb.base.arrays import Indices, in_pieces
from heston_rb.base.threads import thread_map
from heston_rb.engines.fourier.characteristic import LEAST_KAPPA
from heston_rb.engines.fourier.contour import FULL_ACCURACY, integrate
from heston_rb.engines.protocol import Request, wide_strike_range
from heston_rb.engines.rules.parity import Forwards, european_valuation
from heston_rb.finance.contracts import Batch
from heston_rb.finance.parameters import HESTON_NAMES, ParameterSets
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.valuation import Valuation

# About a millisecond of work, which is worth handing to another thread.
_ROWS_PER_THREAD = 1000
_KAPPA = HESTON_NAMES.index("kappa")


class FourierEngine:
    """Prices European contracts without barriers or cash dividends."""

    name = "fourier"
    rows_at_once = 50_000
    strike_range = staticmethod(wide_strike_range)

    def refusals(self, batch: Batch) -> Refusals:
        c, refusals = batch.contracts, Refusals(len(batch))
        if not c.all_plain:
            refusals.add(c.early, "exercise must be european for the fourier engine")
            refusals.add(c.barred, "lower and upper must be empty for the fourier engine")
            refusals.add(c.pays_cash, "cash_dividends must be empty for the fourier engine")
        return refusals

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        return european_valuation(batch, request, unit_put)


def unit_put(parameters: ParameterSets, forwards: Forwards, request: Request) -> Valuation:
    """The undiscounted put, or digital put, of strike 1."""
    if len(forwards.x) <= _ROWS_PER_THREAD:
        return _on_the_better_contour(parameters, forwards, request)

    def piece(rows: Indices) -> Valuation:
        return _on_the_better_contour(parameters.take(rows), forwards.take(rows), request)

    pieces = in_pieces(np.lexsort([forwards.maturity, parameters.index]), _ROWS_PER_THREAD)
    result = Valuation.zeros(len(forwards.x), request.with_derivatives)
    for rows, part in zip(pieces, thread_map(piece, pieces), strict=True):
        result.put(rows, part)
    return result


def _on_the_better_contour(
    parameters: ParameterSets, forwards: Forwards, request: Request
) -> Valuation:
    """Rows that do not settle on the usual contour try the one on the other side."""
    tolerance = max(request.tolerance * request.stated, FULL_ACCURACY)
    result = integrate(parameters, forwards, request.derivatives, tolerance)
    settled = result.estimate <= tolerance
    if request.with_derivatives:
        settled &= ~np.isnan(result.d_x)
    if np.count_nonzero(settled) < len(settled):
        rows = np.flatnonzero(~settled)
        unsettled = (parameters.take(rows), forwards.take(rows))
        other = integrate(*unsettled, request.derivatives, tolerance, other_side=True)
        better = other.estimate <= np.fmax(result.estimate[rows], tolerance)
        result.put(rows[better], other.take(better))
    if parameters.table[:, _KAPPA].min(initial=1.0) < LEAST_KAPPA:
        # The floor on kappa adds a trace of variance, which shows where there is no other.
        p, maturity = parameters.by_row, forwards.maturity
        added = (p.kappa < LEAST_KAPPA) * LEAST_KAPPA * p.theta * maturity**2 / 2
        result.estimate += np.sqrt(p.v0 * maturity + added) - np.sqrt(p.v0 * maturity)
    return result
