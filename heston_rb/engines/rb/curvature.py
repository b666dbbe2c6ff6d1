"""Second and third derivatives in the log-spot, read at the solution's own scale.

The cells at the strike are fine enough for the shortest maturity. Later on they would only magnify
the reduction error, by 1 / cell^2 in gamma, so the same solution is read on a wider stencil.
"""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.equation import affine
from heston_rb.engines.rb.patch import Patch
from heston_rb.engines.rb.query import Query
from heston_rb.finance.parameters import Heston, total_variance
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.interpolation import lagrange_weights

_OFFSETS = np.arange(-3.0, 4.0)
# Rows: the first three derivatives at 0 of the polynomial through the offsets.
_WEIGHTS = lagrange_weights(_OFFSETS[None], np.zeros(1), 4)[1:, 0]
# The spacing as a share of the solution's scale: wider smooths the noise, but blurs the peak.
_SHARE = 0.2


def _spacing(query: Query) -> Array:
    """A share of the narrower of the log-spot's deviation and its density's analytic strip."""
    mu, v0 = affine.named(query.operators[query.place]), query.v0[query.place]
    deviation = np.sqrt(total_variance(Heston(v0, mu.kappa, mu.theta, mu.sigma, mu.rho), query.t))
    variance = v0 + mu.kappa * mu.theta * query.t
    strip = variance * np.sqrt(1 - mu.rho**2) / np.maximum(mu.sigma, 1e-9)
    return np.asarray(_SHARE * np.minimum(deviation, strip))


def steady_curvature(patch: Patch, query: Query, values: Valuation) -> None:
    """Overwrite, in the `values` of `query`, all that rests on u_xx or u_xxx."""
    nodes = patch.readout.x
    to_nearer_end = np.minimum(query.x - nodes[0], nodes[-1] - query.x)
    spacing = np.minimum(_spacing(query), to_nearer_end / _OFFSETS[-1])
    rows = np.flatnonzero(spacing > np.interp(query.x, nodes, np.gradient(nodes)))
    if not len(rows):
        return
    step = spacing[rows]
    copies = np.repeat(rows, len(_OFFSETS))
    stencil = query._replace(
        place=query.place[copies],
        t=query.t[copies],
        x=(query.x[rows, None] + step[:, None] * _OFFSETS).ravel(),
        digital=np.zeros(len(copies), dtype=bool),
        with_derivatives=False,
    )
    puts = patch.evaluate(stencil).values.value.reshape(len(rows), -1)
    first, second, third = _WEIGHTS @ puts.T / step ** [[1], [2], [3]]

    digital = query.digital[rows]
    slope = np.where(digital, first - second, values.d_x[rows])
    values.d_x_bound[rows] += np.abs(slope - values.d_x[rows])
    values.d_x[rows] = slope
    values.d_xx[rows] = np.where(digital, second - third, second)
