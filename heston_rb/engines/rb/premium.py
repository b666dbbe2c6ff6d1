"""The early-exercise premium, American less European, as a reduced model.

At a fixed spot the premium has a kink in the parameters, because the exercise boundary passes by.
So the log-spot is stretched, xi = side x / s(t, v, mu), until the boundary sits near xi = 1 for
all parameters. The stretched premium is expanded in a POD basis, whose coefficients solve a kernel
interpolation problem. No residual is available, so its error is only ever estimated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.engines.rb.readout import ErrorTable, middle
from heston_rb.engines.surface import Grid
from heston_rb.finance import valuation as jet
from heston_rb.finance.valuation import Jet
from heston_rb.method.spaces.box import Box

_TINY = 1e-9
_IMAGINARY_STEP = 1e-20


def features(box: Box, side: int, operators: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Coordinates in which the premium is smooth, and its expected size.

    Exercise earns one rate and forgoes the other. Near zero the premium is homogeneous in the
    two, so they enter in polar form.
    """
    earned, forgone = (5, 4) if side > 0 else (4, 5)
    total = operators[:, earned] + operators[:, forgone] + _TINY
    polar = [(operators[:, earned] + _TINY) / total, np.sqrt(total / box.upper[4:].sum())]
    size = operators[:, earned] / box.upper[earned] + 1 / 3
    return np.column_stack([box.to_unit(operators)[:, :4], *polar]), size


def quadratic(points: AnyArray) -> AnyArray:
    """All monomials up to degree 2."""
    lifted = np.column_stack([np.ones(len(points)), points - 0.5])
    first, second = np.triu_indices(lifted.shape[1])
    return np.asarray(lifted[:, first] * lifted[:, second])


def matern(squared_distances: AnyArray) -> AnyArray:
    """The Matern 5/2 kernel."""
    r = np.sqrt(5 * squared_distances)
    return np.asarray((1 + r + r * r / 3) * np.exp(-r))


@dataclass(frozen=True)
class KernelFit:
    centres: Array
    lengths: Array
    weights: Array

    def __call__(self, points: AnyArray) -> AnyArray:
        offsets = (points[:, None] - self.centres) / self.lengths
        return np.asarray(matern((offsets * offsets).sum(axis=2)) @ self.weights)


@dataclass(frozen=True)
class Premium:
    """In units of the strike for puts (`side` -1), and of the spot for calls (`side` 1).

    ln s = quadratic(features) . stretch[:, t, v], and the premium is
    size * (modes[0] + fit(features) . modes[1:]) over the nodes (log_t, xi, log_v).
    """

    box: Box
    side: int
    log_t: Array
    xi: Array
    log_v: Array
    stretch: Array
    modes: Array
    fit: KernelFit
    errors: ErrorTable

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.log_t, self.xi, self.log_v)

    def _coefficients(self, operators: AnyArray) -> tuple[AnyArray, AnyArray]:
        points, size = features(self.box, self.side, operators)
        weights = np.column_stack([np.ones(len(points)), self.fit(points)])
        return quadratic(points), size[:, None] * weights

    def evaluate(self, operator: Array, v0: float, t: Array, x: Array, greeks: bool) -> Jet:
        """The premium in units of the strike, for rows that share their parameters."""
        monomials, weights = self._coefficients(operator[None])
        if greeks:
            # A complex step differentiates these closed formulas exactly, with no subtraction.
            stepped = self._coefficients(operator + 1j * _IMAGINARY_STEP * np.eye(6)[:5])
            monomials = np.vstack([monomials, stepped[0].imag / _IMAGINARY_STEP])
            weights = np.vstack([weights, stepped[1].imag / _IMAGINARY_STEP])
        v_nodes, (v_value, v_slope) = self.grid.v.locate(np.log([v0]), 1)
        t_nodes, (t_value, t_slope) = self.grid.t.locate(np.log(t), 1)

        def at_variance(nodal: Array) -> Array:
            """Fields in the order of a jet: the value, d/dv0, then the operator's parameters."""
            near = nodal[..., v_nodes[0]]
            return np.asarray(np.insert(near @ v_value[0], 1, near[0] @ v_slope[0] / v0, axis=0))

        def with_ageing(local: Array) -> Array:
            """Interpolate `local[field, row, t node]` in time, and append d/dt of the value."""
            return np.vstack([np.vecdot(local, t_value), np.vecdot(local[0], t_slope) / t])

        log_stretch = with_ageing(at_variance(np.tensordot(monomials, self.stretch, 1))[:, t_nodes])
        rate = self.side * np.exp(-log_stretch[0])
        xi = np.clip(rate * x, self.xi[0], self.xi[-1])
        x_nodes, x_weights = self.grid.x.locate(xi, 2)
        tables = at_variance(np.tensordot(weights, self.modes, 1))
        local = tables[:, t_nodes[:, :, None], x_nodes[:, None]]
        fields = with_ageing(np.vecdot(local, x_weights[0][:, None]))

        result = Jet.zeros(len(x), greeks)
        data = result.data
        data[jet.VALUE] = fields[0]
        bins = self.errors.at(middle(t_nodes), middle(x_nodes), middle(v_nodes))
        data[jet.ESTIMATE] = bins * weights[0, 0]
        data[jet.INDICATOR_AND_BOUND] = np.nan
        if greeks:
            along = np.einsum("ntx,nt->nx", local[0], t_value)
            slope, bend = (np.vecdot(along, weight) for weight in x_weights[1:])
            data[jet.X], data[jet.XX] = slope * rate, bend * rate**2
            data[jet.V0 :] = fields[1:] - slope * xi * log_stretch[1:]
            if self.side > 0:
                data[jet.XX] += 2 * data[jet.X] + data[jet.VALUE]
                data[jet.X] += data[jet.VALUE]
        np.maximum(data[jet.VALUE], 0.0, out=data[jet.VALUE])
        return result.times(np.exp(x)) if self.side > 0 else result
