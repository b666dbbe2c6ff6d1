"""From residuals and a stability constant to bounds. docs/errors.md has the proofs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import InputError
from heston_rb.method.online.coefficient import Coefficient
from heston_rb.method.online.coercivity import CoerciveConstant
from heston_rb.method.online.points import Points
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.online.system import ReducedSystem
from heston_rb.method.reduced.duals import Correction
from heston_rb.method.reduced.records import ReducedOutput, Reduction
from heston_rb.method.spaces.box import Point
from heston_rb.method.spaces.nodal import finite_array

GivenStability = StabilityConstant | Callable[[Point], float] | float | None


class Residuals(NamedTuple):
    """The parts of the residual. R_0 is what the modes have `missed` plus the `stated` misfit, and
    R_1 is that of the affine `evolution` plus that of the fields' `interpolation`."""

    missed: Array
    stated: Array | float
    evolution: Array | float
    interpolation: Array | float = 0.0

    @property
    def r_0(self) -> Array:
        return self.missed + self.stated

    @property
    def r_1(self) -> Array:
        return np.asarray(self.evolution + self.interpolation)

    @property
    def whole(self) -> Array:
        return np.asarray(np.hypot(self.r_0, self.r_1))


class Stabilities(NamedTuple):
    """|e|_X <= R / `beta`, and |ebar|_L2(V) <= R / `of_mean`, in the shape of the parameters."""

    beta: Array
    of_mean: Array


def usable_stability(reduction: Reduction, given: GivenStability) -> Any:
    """The `given` stability constant or else the problem's own, unless it gives no bound."""
    stability = reduction.stability if given is None else given
    if not isinstance(reduction.system, ReducedSystem):
        raise InputError("the residual of a nonlinear problem is an indicator, not a bound")
    if stability is None:
        raise InputError(
            "a bound needs a stability constant: pass the result of coercive_stability or "
            "rigorous_stability, which must not be None, or a number that is at most the inf-sup "
            "constant"
        )
    if isinstance(stability, StabilityConstant):
        if stability.kind != "rigorous":
            raise InputError("a sampled stability constant gives no bound: divide `residual` by it")
        if stability is not reduction.stability:
            stability.require_proof_of(reduction.signature)
    return stability


def stability_values(stability: Any, points: Points, thetas: Array) -> Stabilities:
    """A usable stability constant at the points. Only coercivity says more of the mean."""
    if isinstance(stability, CoerciveConstant):
        spectrum = stability.spectrum_at(points, thetas)
        both = stability.inf_sup_from(spectrum), stability.mean_stability_from(spectrum.alpha)
        return Stabilities(*(values.reshape(points.shape) for values in both))
    betas = _betas(stability, points)
    return Stabilities(betas, betas)


def _betas(stability: Any, points: Points) -> Array:
    if isinstance(stability, StabilityConstant):
        return stability.at_points(points).reshape(points.shape)
    if isinstance(stability, Coefficient):
        values: Any = stability(points)
    else:
        values = [stability(point) for point in points] if callable(stability) else stability
    betas = finite_array(values, "the stability constant")
    if betas.size not in (1, len(points)) or not (betas > 0).all():
        raise InputError("the stability constant must be one positive number for each mu")
    return np.resize(betas, points.shape)


def with_proved_interpolation(
    residuals: Residuals, reduction: Reduction, points: Points, y: Array, of_mean: Array
) -> Residuals:
    """Adds a bound on what the interpolation of fields misses, for the reduced solution `y`.

    That acts on the truth, which is y plus the error. It is infinite where it could outweigh the
    stability `of_mean`.
    """
    if not reduction.interpolations:
        return residuals
    on_solution, on_error = np.zeros(y.shape[:-1]), np.zeros(points.shape)
    for interpolation in reduction.interpolations:
        if (proof := interpolation.proof) is None:
            raise InputError(
                f"the interpolation of {interpolation.field.name} has no proved error, as it is in "
                "the mass, has second derivatives, or was saved with basis=False: use "
                "error_estimate or output_estimates"
            )
        own = reduction.coefficients.at_place(interpolation.places[0])(points)
        error = np.abs(own).reshape(points.shape) * interpolation.largest_error(points)
        on_solution += error * (np.sqrt(np.abs(np.vecdot(y @ proof.gram, y))) + proof.offset)
        on_error += error * proof.continuity
    margin = np.where(of_mean > on_error, of_mean - on_error, np.nan)
    total = on_solution + on_error * residuals._replace(interpolation=on_solution).whole / margin
    return residuals._replace(interpolation=np.where(np.isnan(total), np.inf, total))


def with_estimated_interpolation(
    residuals: Residuals, reduction: Reduction, thetas: Array, y: Array
) -> Residuals:
    """Adds what the spare terms of each interpolation contribute to the equation of `y`."""
    system, total = reduction.system, np.zeros(y.shape[:-1])
    assert isinstance(system, ReducedSystem)
    for interpolation in reduction.interpolations:
        for place in interpolation.places[len(interpolation.places) - interpolation.spare :]:
            if (source := place - system.terms) < 0:
                total += np.abs(thetas[..., place]) * system.term_residual(place, y)
            else:
                total += np.abs(y[..., source]) * system.term_norms[0, source]
    return residuals._replace(interpolation=total)


def output_error(
    output: ReducedOutput,
    residuals: Residuals,
    correction: Correction | None,
    stabilities: Stabilities,
    cells: Indices | None,
) -> Array:
    """The bound on an output: a product for the residuals that its correction takes, and the
    output's gain times the others. `cells` are those of the problem's own constant, if any."""

    def per_entry(figures: Array | float) -> Array:
        return np.reshape(figures, (*np.shape(figures), *[1] * output.gain.ndim))

    product: Array | float = 0.0
    if correction:
        left = residuals._replace(missed=residuals.missed * (not correction.takes_initial))
        taken = Residuals(residuals.missed - left.missed, 0.0, 0.0)
        if correction.takes_evolution:
            taken = taken._replace(evolution=left.evolution, interpolation=left.interpolation)
            left = left._replace(evolution=0.0, interpolation=0.0)
        product = _times(correction.dual_residual, per_entry(taken.whole / stabilities.of_mean))
        product += _times(correction.dual_norm, per_entry(taken.interpolation))
        residuals = left
    error = residuals.whole / stabilities.beta
    if cells is None:
        gain, size = output.gain, np.sqrt(np.square(residuals.r_0) + 2 * error**2)
    else:
        gain, size = output.cell_gains[cells], error
    return np.asarray(product + _times(gain, per_entry(size)))


def _times(gain: Array, size: Array) -> Array:
    """A gain of 0 leaves nothing, even of a size that has no finite bound."""
    return gain * np.where(gain > 0, size, 0.0)
