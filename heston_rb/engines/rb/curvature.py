"""Second and third derivatives in the log-spot, read at the solution's own scale.

The cells at the strike are fine enough for the shortest maturity. Later on they would only magnify
the reduction error, by 1 / cell^2 in gamma, so the same solution is read on a wider stencil.
"""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines import affine
from heston_rb.engines.rb.patch import Patch, Query
from heston_rb.finance import valuation as jet

_OFFSETS = np.arange(-3.0, 4.0)
# Rows: the first three derivatives at 0 of the polynomial through the offsets.
_WEIGHTS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))[1:4] * [[1.0], [2.0], [6.0]]
_SHARE = 0.2


def _spacing(query: Query) -> Array:
    """A share of the narrower of the log-spot's deviation and its density's analytic strip."""
    kappa, theta, sigma, rho = query.operators[query.place, :4].T
    v0, t = query.v0[query.place], query.t
    memory = affine.memory(kappa, t)
    deviation = np.sqrt(v0 * memory + theta * np.maximum(t - memory, 0.0))
    strip = (v0 + kappa * theta * t) * np.sqrt(1 - rho**2) / np.maximum(sigma, 1e-9)
    return np.asarray(_SHARE * np.minimum(deviation, strip))


def steady_curvature(patch: Patch, query: Query, data: Array) -> None:
    """Overwrite, in the jet `data` of `query`, all that rests on u_xx or u_xxx."""
    nodes = patch.readout.x
    room = np.minimum(query.x - nodes[0], nodes[-1] - query.x) / _OFFSETS[-1]
    spacing = np.minimum(_spacing(query), room)
    rows = np.flatnonzero(spacing > np.interp(query.x, nodes, np.gradient(nodes)))
    if not len(rows):
        return
    step = spacing[rows]
    copies = np.repeat(rows, len(_OFFSETS))
    x = (query.x[rows, None] + step[:, None] * _OFFSETS).ravel()
    stencil = Query(query.operators, query.v0, query.place[copies], query.t[copies], x)
    puts = patch.evaluate(stencil, np.ones(len(query.v0)), affine.FORWARD_TERMS)[0].data[jet.VALUE]
    first, second, third = _WEIGHTS @ puts.reshape(len(rows), -1).T / step ** [[1], [2], [3]]
    digital = False if query.digital is None else query.digital[rows]
    data[jet.X, rows] = np.where(digital, first - second, data[jet.X, rows])
    data[jet.XX, rows] = np.where(digital, second - third, second)
