"""Bounds on linear outputs of a reduced solution."""

from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.spaces.box import Point


@dataclass(frozen=True)
class OutputBound:
    """The result of `output_bound`. Called with mu and a `residual` R, it bounds each output:

        |l_i(truth - reduced)| <= gains[cell, i] R / beta(mu), for mu in a cell of `stability`.

    With the cell's anchor a and z_i = B(a)^-T l_i, the gain is |z_i|_Y beta(a). That takes the
    place of the output's own norm, which is far larger.
    """

    stability: StabilityConstant
    gains: Array

    def __call__(self, mu: Point, residual: float) -> Array:
        """The bound on each output at `mu`, given the `residual` of a reduced solution."""
        beta = self.stability(mu)
        point = np.array([[mu[name] for name in self.stability.box.names]])
        return np.asarray(self.gains[self.stability.cell_of(point)[0]] * residual / beta)
