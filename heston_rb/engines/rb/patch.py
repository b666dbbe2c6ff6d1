"""A local reduced model of one payoff: solve, read prices, and say how wrong they may be."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask
from heston_rb.engines import affine
from heston_rb.engines.rb import kernel
from heston_rb.engines.rb.readout import ErrorTable, PointConstants, Readout, middle
from heston_rb.engines.surface import Stencils, read_jet
from heston_rb.finance import valuation as jet
from heston_rb.finance.valuation import Jet
from heston_rb.method.online.system import ReducedSystem


@dataclass(frozen=True)
class Query:
    """Rows to price. Row i has the parameters `operators[place[i]]` and `v0[place[i]]`."""

    operators: Array
    v0: Array
    place: Indices
    t: Array
    x: Array
    greeks: bool = False
    digital: Mask | None = None


@dataclass(frozen=True)
class Patch:
    """`errors[0]` estimates the price's error, and `errors[1]` the digital's, at a residual of
    up to `usual_residual`. Beyond it they grow in proportion."""

    system: ReducedSystem
    readout: Readout
    constants: PointConstants
    errors: tuple[ErrorTable, ...]
    usual_residual: float

    @cached_property
    def _compiled(self) -> kernel.CompiledPatch:
        return kernel.CompiledPatch(self)

    def evaluate(self, query: Query, betas: Array, terms: int) -> tuple[Jet, Array]:
        """The jet, and each row's constant C with |price error| <= C sqrt(|e|_X^2 + |e(0)|_H^2).

        `betas` holds the stability constant of each operator, which has `terms` affine terms.
        """
        operators, place = query.operators, query.place
        slopes = affine.coefficient_slopes(operators)[:, :, :terms] if query.greeks else None
        thetas = affine.coefficients(operators)[:, :terms]
        if kernel.LIBRARY is not None:
            return self._compiled.evaluate(query, betas, thetas, slopes)
        solution = self.system.solve(thetas, np.ones((len(thetas), 1)), slopes)
        fields = solution.coefficients[None]
        if solution.slopes is not None:
            fields = np.concatenate([fields, solution.slopes.transpose(1, 0, 2)])

        grid = self.readout.grid
        v_nodes, v_weights = grid.v.locate(query.v0, int(query.greeks))
        at = grid.stencils(query.t, query.x, query.greeks, query.digital)
        result = read_jet(self.readout.tables(fields, v_nodes, v_weights), place, at)

        nodes = middle(at.t_nodes), middle(at.x_nodes), middle(v_nodes).take(place)
        estimate = self.errors[0].at(*nodes)
        if query.digital is not None and query.digital.any():
            estimate = np.where(query.digital, self.errors[-1].at(*nodes), estimate)
        growth = np.maximum(solution.residual / self.usual_residual, 1.0)
        result.data[jet.ESTIMATE] = estimate * growth.take(place)

        constant, lebesgue = self._amplification(at, v_nodes, v_weights[0], place)
        defect = np.abs(solution.coefficients) @ self.readout.defects
        error = solution.ceiling / betas
        result.data[jet.INDICATOR_AND_BOUND] = constant * error[place] + lebesgue * defect[place]
        return result, constant

    def _amplification(
        self, at: Stencils, v_nodes: Indices, v_weights: Array, place: Indices
    ) -> tuple[Array, Array]:
        """What interpolation makes of an error of 1 in the energy norm, and of 1 at each node."""
        t, x, v = np.abs(at.t_weights[0]), np.abs(at.x_weights[0]), np.abs(v_weights)
        constant = np.vecdot(t, self.constants.t.take(at.t_nodes))
        constant *= np.vecdot(x, self.constants.x.take(at.x_nodes))
        constant *= np.vecdot(v, self.constants.v.take(v_nodes)).take(place)
        lebesgue = (t @ np.ones(t.shape[1])) * (x @ np.ones(x.shape[1]))
        return constant, lebesgue * v.sum(axis=1).take(place)
