"""The early-exercise premium, American less European, as a reduced model.

At a fixed spot the premium has a kink in the parameters, because the exercise boundary passes by.
So the log-spot is stretched, xi = side x / s(t, v, mu), until the boundary sits near xi = 1 for
all parameters. The stretched premium is expanded in a POD basis, whose coefficients solve a kernel
interpolation problem. No residual is available, so its error is only ever estimated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices
from heston_rb.engines.equation import affine
from heston_rb.engines.equation.affine import DIRECTION_NAMES
from heston_rb.engines.equation.nodal import Grid
from heston_rb.engines.rb.readout import ErrorTable, middle
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.box import Box

# Keeps the polar coordinates of the two rates defined where both are 0.
_TINY = 1e-9
_IMAGINARY_STEP = 1e-20
# The premium's expected size where exercise earns nothing. It is 1 more at the highest rate.
LEAST_SIZE = 1 / 3


def features(box: Box, side: int, operators: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Coordinates in which the premium is smooth, and its expected size.

    Exercise earns one rate and forgoes the other. Near zero the premium is homogeneous in the
    two, so they enter in polar form.
    """
    mu, highest = affine.named(operators), affine.named(box.upper)
    earned, forgone = (mu.dividend, mu.rate) if side > 0 else (mu.rate, mu.dividend)
    total = earned + forgone + _TINY
    polar = [(earned + _TINY) / total, np.sqrt(total / (highest.rate + highest.dividend))]
    size = earned / (highest.dividend if side > 0 else highest.rate) + LEAST_SIZE
    unit = affine.named(box.to_unit(operators))
    return np.column_stack([unit.kappa, unit.theta, unit.sigma, unit.rho, *polar]), size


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

    @cached_property
    def _scaled_centres(self) -> Array:
        return np.ascontiguousarray((self.centres / self.lengths).T)

    def __call__(self, points: AnyArray) -> AnyArray:
        offsets = (points / self.lengths)[:, :, None] - self._scaled_centres
        return np.asarray(matern(np.einsum("pfc,pfc->pc", offsets, offsets)) @ self.weights)


@dataclass(frozen=True)
class Premium:
    """An early-exercise premium, per strike for puts (`side` -1) and per spot for calls (1).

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

    def _with_slopes(self, operators: Array, derivatives: bool) -> list[Array]:
        """The `_coefficients` as [field, set, :]: their values, then any slopes by the operator."""
        values = [part[None] for part in self._coefficients(operators)]
        if not derivatives:
            return values
        # A complex step differentiates these closed formulas exactly, with no subtraction.
        steps = 1j * _IMAGINARY_STEP * np.eye(affine.DIRECTIONS, operators.shape[1])
        stepped = self._coefficients(np.concatenate(operators + steps[:, None]))
        slopes = (part.imag.reshape(len(steps), len(operators), -1) for part in stepped)
        return [np.vstack([v, s / _IMAGINARY_STEP]) for v, s in zip(values, slopes, strict=True)]

    def evaluate(
        self, operators: Array, v0: Array, place: Indices, t: Array, x: Array, derivatives: bool
    ) -> Valuation:
        """The premium in units of the strike. Row i has the parameter set `place[i]`."""
        monomials, weights = self._with_slopes(operators, derivatives)
        v_nodes, (v_value, v_slope) = self.grid.v.locate(np.log(v0), 1)
        t_nodes, (t_value, t_slope) = self.grid.t.locate(np.log(t), 1)
        v_weights = np.zeros((2, len(v0), len(self.log_v), 1))
        v_weights[:, np.c_[: len(v0)], v_nodes, 0] = v_value, v_slope / v0[:, None]

        def at_variance(factors: Array, basis: Array) -> Array:
            """[field, set, ...] of the combinations: the value, d/dv0, then the operator's."""
            nodal = factors.reshape(-1, len(basis)) @ basis.reshape(len(basis), -1)
            nodal = nodal.reshape(*factors.shape[:2], -1, len(self.log_v))
            fields = np.insert(nodal @ v_weights[0], 1, nodal[0] @ v_weights[1], axis=0)
            return np.reshape(fields, (*fields.shape[:2], *basis.shape[1:-1]))

        def with_ageing(local: Array) -> Array:
            """Interpolate `local[field, row, t node]` in time, and append d/dt of the value."""
            return np.vstack([np.vecdot(local, t_value), np.vecdot(local[0], t_slope) / t])

        log_stretch = with_ageing(at_variance(monomials, self.stretch)[:, place[:, None], t_nodes])
        rate = self.side * np.exp(-log_stretch[0])
        xi = np.clip(rate * x, self.xi[0], self.xi[-1])
        x_nodes, x_weights = self.grid.x.locate(xi, 2)
        tables = at_variance(weights, self.modes)
        local = tables[:, place[:, None, None], t_nodes[:, :, None], x_nodes[:, None]]
        fields = with_ageing(np.vecdot(local, x_weights[0][:, None]))

        result = Valuation.unproved(len(x), derivatives, HESTON_NAMES)
        result.value = fields[0]
        bins = self.errors.at(middle(t_nodes), middle(x_nodes), middle(v_nodes)[place])
        result.estimate = bins * weights[0, place, 0]
        if derivatives:
            along = np.einsum("ntx,nt->nx", local[0], t_value)
            slope, bend = (np.vecdot(along, weight) for weight in x_weights[1:])
            result.d_x, result.d_xx = slope * rate, bend * rate**2
            # The stretch moves with each parameter, and carries the premium along.
            moved = fields[1:] - slope * xi * log_stretch[1:]
            result.set_by(("v0", *DIRECTION_NAMES, "maturity"), moved)
            if self.side > 0:
                result.d_xx += 2 * result.d_x + result.value
                result.d_x += result.value
        result.value = np.maximum(result.value, 0.0)
        return result.times(np.exp(x)) if self.side > 0 else result
