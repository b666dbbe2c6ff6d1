"""From a patch's reading to what is proved about it."""

from typing import NamedTuple

import numpy as np

from heston_rb.base.archive import Archive
from heston_rb.base.arrays import Array
from heston_rb.engines.rb.duals import DualTable
from heston_rb.engines.rb.patch import Patch
from heston_rb.engines.rb.query import Query
from heston_rb.finance.valuation import Valuation
from heston_rb.method.online.stability import StabilityConstant


class Certified(NamedTuple):
    """`misfit_gains` turn an error R_0 in the payoff into that of the value, and of `d_x`."""

    values: Valuation
    misfit_gains: Array | None


class Certificate:
    """The stability constant of a family of patches, and the dual norms if the model has them.

    Models of format 1 have none, and bound a price through an inverse estimate instead.
    """

    def __init__(self, archive: Archive, name: str) -> None:
        self.stability: StabilityConstant = archive[f"{name}/stability"]
        self._duals: DualTable | None = archive.get(f"{name}/duals")

    def evaluate(
        self, patch: Patch, query: Query, points: Array, with_misfit: bool = False
    ) -> Certified:
        """`points` are the query's parameter sets in the coordinates of the stability's box."""
        values, energy_gains, residuals, defects = patch.evaluate(query)
        if self._duals is None:
            if self.stability.kind != "rigorous":
                values.bounds.fill(np.nan)
            if not with_misfit:
                return Certified(values, None)
            # |e|_X <= R_0 / beta and |e(0)|_H = R_0.
            return Certified(
                values, (energy_gains * np.hypot(1.0, 1 / query.betas[query.place]))[None]
            )

        gains = self._duals.gains(patch.readout.grid, query, self.stability.cell_of(points))
        per_residual = gains.residual / query.betas[query.place]
        bounds = per_residual * residuals[query.place] + gains.defect * defects[query.place]
        values.indicator = bounds[0]
        values.bounds = bounds
        return Certified(values, per_residual)
