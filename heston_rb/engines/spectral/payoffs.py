"""European prices from the weights of the transposed march.

A node's weight over its mass is the density there. That is integrated exactly across a strike,
which needs no mesh line. The two ends and their ghosts collect what reaches them, as point masses.
"""

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices
from heston_rb.engines.spectral.mesh import SpotMesh
from heston_rb.finance.payoffs import PAYOFF_LINES


class Payoffs:
    """Payoffs on a mesh. The strikes are in its unit, and payoff i is paid at `records[i]`."""

    def __init__(self, mesh: SpotMesh, types: AnyArray, strikes: Array, records: Indices) -> None:
        self._nodes = mesh.nodes
        cash_below, asset_below, self._cash, asset = PAYOFF_LINES[types].T
        # Below the strike, the payoff exceeds the line that it follows above by this line.
        self._asset = asset / strikes
        self._more_cash, self._more_asset = cash_below - self._cash, (asset_below - asset) / strikes

        nodes, starts, lengths, masses, moments, is_at_an_end = mesh.cells_of(strikes)
        more_cash, more_asset = self._more_cash[:, None], self._more_asset[:, None]
        at_start = more_cash + more_asset * starts
        shares = at_start * masses + more_asset * lengths * moments
        shares *= lengths / mesh.mass[nodes - 1]
        shares[:, :1] += at_start * (1 - mesh.share_above[nodes[:, :1]])

        # In the first and last cell, all that is there counts as point masses.
        spots = self._nodes[nodes]
        sampled = (more_cash + more_asset * spots) * (spots < strikes[:, None])
        self._shares = np.where(is_at_an_end, sampled, shares)
        count = len(self._nodes)
        self._near = records[:, None] * count + nodes
        self._last = records * count + count - 1
        # A strike beyond the upper ghost has all of the weights below it.
        self._below = np.where(strikes > self._nodes[-1], self._last, self._near[:, 0] - 1)
        self._shares[strikes > self._nodes[-1]] = 0.0

    def at_nodes(self) -> Array:
        """What each node's weight counts for each payoff: shape (payoff, node)."""
        nodes, count = self._nodes, len(self._nodes)
        is_below = np.arange(count) <= self._below[:, None] % count
        table = self._cash[:, None] + self._asset[:, None] * nodes
        table += is_below * (self._more_cash[:, None] + self._more_asset[:, None] * nodes)
        table[np.arange(len(table))[:, None], self._near % count] += self._shares
        return np.asarray(table)

    def prices(self, weights: Array) -> Array:
        """The prices by (field, payoff) in units of their scale, from `weights[record, field,
        node]`."""
        by_field = weights.swapaxes(0, 1)
        mass = by_field.cumsum(axis=2).reshape(len(by_field), -1)
        moment = (by_field * self._nodes).cumsum(axis=2).reshape(len(by_field), -1)
        prices = self._cash * mass[:, self._last] + self._asset * moment[:, self._last]
        prices += self._more_cash * mass[:, self._below] + self._more_asset * moment[:, self._below]
        near = by_field.reshape(len(by_field), -1)[:, self._near]
        return np.asarray(prices + np.vecdot(near, self._shares))
