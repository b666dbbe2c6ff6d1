"""What a reduced problem answers: outputs, bounds, and the solution on the mesh."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.base.files import PathLike
from heston_rb.method.online.coercivity import CoerciveConstant
from heston_rb.method.online.minimise import minimise, spread
from heston_rb.method.online.points import Parameters, Points
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.reduced import bounds
from heston_rb.method.reduced.basis import Basis
from heston_rb.method.reduced.bounds import GivenStability, Residuals, Stabilities
from heston_rb.method.reduced.duals import Correction, Start, correction_slopes
from heston_rb.method.reduced.records import ReducedOutput, Reduction
from heston_rb.method.spaces.interpolation import time_weights

if TYPE_CHECKING:
    from heston_rb.method.truth.fields import Fields

# If the finer truth has at most half the error, that of the coarser is at most twice their gap. The
# rest is for the parameters between the samples: at 2, up to 40% of first-order errors are missed.
_MESH_FACTOR = 3.0


def basis_of(reduction: Reduction) -> Basis:
    if reduction.basis is None:
        raise InputError(
            "this reduced problem was saved with basis=False, so it has nothing on the mesh: it "
            "takes coefficients in the family, and gives outputs and bounds"
        )
    return reduction.basis


def plain(values: Array) -> Any:
    """A float in place of an array without axes."""
    return values if values.ndim else float(values)


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    """The result of `ReducedProblem.solve`.

    For one set of parameters and one initial value its figures are floats. For many, they and all
    results of its methods have the broadcast shape of the arguments as their leading axes.

    Attributes:
        mu: The parameters, as they were given.
        coefficients: Of the sources, the initial modes and the basis functions, in that order.
        initial_residual: R_0, the H-norm of the error in the initial value, with its misfit.
        evolution_residual: R_1, the dual norm of the equation's residual, with an allowance for
            round-off.
        residual: sqrt(R_0^2 + R_1^2), the dual norm of the whole residual.
        outputs: The value of each output that `reduce` was given, by its name.

    Example:
        >>> reduced.solve({"diffusion": [0.4, 0.5, 0.6], "speed": 0.3}, [1.0])
        <ReducedSolution of shape (3,): residual at most ...; outputs mean>
    """

    mu: Parameters
    coefficients: Array
    initial_residual: Any
    evolution_residual: Any
    _points: Points
    _reduction: Reduction
    _fields: "Fields | None"
    _corrections: dict[str, Correction | None]
    # Released signatures gain no required argument. `ReducedProblem.solve` gives all three.
    _thetas: Array = field(default_factory=lambda: np.ones(1))
    _start: Start = field(default_factory=lambda: Start(np.empty(0), np.zeros(())))
    _misfit: Array | float = 0.0

    def __repr__(self) -> str:
        shape, worst = self.coefficients.shape[:-1], np.max(self.residual, initial=0.0)
        figure = f" of shape {shape}: residual at most" if shape else ": residual"
        outputs = ", ".join(output.name for output in self._reduction.outputs)
        return f"<ReducedSolution{figure} {worst:.2g}{f'; outputs {outputs}' if outputs else ''}>"

    @property
    def residual(self) -> Any:
        return plain(np.hypot(self.initial_residual, self.evolution_residual))

    @property
    def outputs(self) -> dict[str, Any]:
        return {output.name: plain(self._value(output)) for output in self._reduction.outputs}

    def _value(self, output: ReducedOutput) -> Array:
        value = np.tensordot(self.coefficients, output.values, 1)
        added = self._corrections[output.name]
        return np.asarray(value + added.value if added else value)

    def output_gradients(self) -> dict[str, dict[str, Any]]:
        """The derivative of each of the `outputs` by each parameter, as `[output][parameter]`.

        They are those of the reduced outputs, and have no bound. The terms' coefficients are
        differentiated by central differences, and the rest exactly.

        Example:
            >>> print(f"{reduced.solve(mu, [1.0]).output_gradients()['mean']['diffusion']:.3f}")
            -0.424
        """
        reduction, y, shape = self._reduction, self.coefficients, self.coefficients.shape[:-1]
        names, fixed = list(self._points.columns), reduction.system.fixed
        slopes = reduction.coefficients.slopes(self._points, reduction.probe_points())
        data_slopes = np.zeros((*shape, len(names), fixed))
        data_slopes[..., : len(reduction.sources)] = slopes.sources
        inputs = (spread(self._thetas, shape), y[..., :fixed], spread(slopes.operator, shape, 2))
        y_slopes = minimise(reduction.system, *inputs, data_slopes).slopes
        assert y_slopes is not None

        def gradient(output: ReducedOutput) -> dict[str, Any]:
            own = np.tensordot(y_slopes, output.values, 1)
            added = correction_slopes(
                output, self._thetas, y, self._start, slopes.operator, y_slopes
            )
            by_name = np.moveaxis(own + added.reshape(own.shape), len(shape), 0)
            return {name: plain(np.asarray(row)) for name, row in zip(names, by_name, strict=True)}

        return {output.name: gradient(output) for output in reduction.outputs}

    def error_bound(self, stability: GivenStability = None) -> Any:
        """|truth - reduced|_X <= residual / beta(mu), in the norm of `trial_norm`.

        With interpolated fields it is against the truth that has the fields themselves. Each field
        is then evaluated on the whole mesh.

        Args:
            stability: A result of `coercive_stability` or `rigorous_stability`, or else a number or
                a function of mu that you know to be at most `inf_sup`. The bound then rests on your
                word. The default is what `reduce` was given.

        Raises:
            InputError: If there is no stability constant for this problem, it is not linear, or the
                error of an interpolation is not proved.
            CoverageError: If mu lies outside the box of a rigorous constant.

        Example:
            >>> solution = reduced.solve(mu, [1.0])
            >>> solution.error_bound(method.inf_sup(truth, mu)) <= solution.error_bound() < 1e-4
            True
        """
        constants = self._stabilities(stability)
        return plain(self._proved_residuals(constants.of_mean).whole / constants.beta)

    def energy_bound(self, stability: StabilityConstant | None = None) -> Any:
        """A bound on sqrt(|ebar|_L2(V)^2 + |e(T)|_H^2 / alpha), for the error e against the truth.

        alpha is the proved coercivity at mu. Unlike the norm of `error_bound`, this one leaves out
        the time derivative.

        Args:
            stability: A result of `coercive_stability`. The default is what `reduce` was given.

        Raises:
            InputError: If there is no such constant, or as for `error_bound`.
            CoverageError: If mu lies outside its box.

        Example:
            >>> reduced.solve(mu, [1.0]).energy_bound(method.coercive_stability(truth, box)) < 1e-4
            True
        """
        constant, shape = bounds.usable_stability(self._reduction, stability), self._points.shape
        if not isinstance(constant, CoerciveConstant):
            raise InputError("energy_bound needs the result of coercive_stability")
        alpha = constant.spectrum_at(self._points, self._thetas).alpha.reshape(shape)
        residuals = self._proved_residuals(constant.mean_stability_from(alpha))
        return plain(constant.energy_bound(alpha, residuals.r_0, residuals.r_1))

    def output_bounds(self, stability: GivenStability = None) -> dict[str, Any]:
        """For each of the `outputs`, a bound on its distance from the truth's.

        With a `dual_tolerance` it is the product of two residuals. Otherwise it is sharpest with a
        result of `rigorous_stability` that `reduce` was given.

        Args:
            stability: As for `error_bound`.

        Raises:
            InputError: As for `error_bound`.
            CoverageError: If mu lies outside the box of a rigorous constant.

        Example:
            >>> solution = reduced.solve(mu, [1.0])
            >>> print(f"{solution.outputs['mean']:.4f}", solution.output_bounds()["mean"] < 1e-5)
            0.1423 True
        """
        constants = self._stabilities(stability)
        return self._output_errors(self._proved_residuals(constants.of_mean), constants, stability)

    def error_estimate(self, stability: GivenStability = None) -> Any:
        """`error_bound` with an estimate in place of the proved error of each interpolated field.

        It is for any field, and its cost does not depend on the mesh. Without fields it equals the
        bound.

        Args:
            stability: As for `error_bound`.

        Example:
            >>> solution = reduced.solve(mu, [1.0])
            >>> solution.error_estimate() == solution.error_bound()
            True
        """
        betas = self._stabilities(stability).beta
        return plain(self._estimated_residuals().whole / betas)

    def output_estimates(self, stability: GivenStability = None) -> dict[str, Any]:
        """`output_bounds` with an estimate for each interpolated field, as in `error_estimate`.

        Args:
            stability: As for `error_bound`.

        Example:
            >>> reduced.solve(mu, [1.0]).output_estimates()["mean"] < 1e-5
            True
        """
        constants = self._stabilities(stability)
        return self._output_errors(self._estimated_residuals(), constants, stability)

    def mesh_estimates(self) -> dict[str, Any]:
        """For each output, an estimate of the truth's own error, which the bounds leave out.

        It is three times the largest change from the truth to the `finer` one of `reduce`, for this
        initial value's modes at 8 of the training parameters. So it does not depend on mu.

        Raises:
            InputError: If `reduce` was given no finer truth.
        """
        reduction, estimates = self._reduction, {}
        modes = self.coefficients[..., len(reduction.sources) : reduction.system.fixed]
        for output in reduction.outputs:
            if output.mesh_changes is None:
                raise InputError("an estimate of the mesh's error needs reduce(..., finer=...)")
            of_sources, of_modes = output.mesh_changes[:, 0], output.mesh_changes[:, 1:]
            changes = np.abs(of_sources + np.tensordot(modes, of_modes, (-1, 1)))
            estimates[output.name] = plain(_MESH_FACTOR * np.asarray(changes.max(modes.ndim - 1)))
        return estimates

    def _stabilities(self, given: GivenStability) -> Stabilities:
        stability = bounds.usable_stability(self._reduction, given)
        return bounds.stability_values(stability, self._points, self._thetas)

    @property
    def _residuals(self) -> Residuals:
        return Residuals(self._start.missed, self._misfit, np.asarray(self.evolution_residual))

    def _proved_residuals(self, of_mean: Array) -> Residuals:
        inputs = (self._reduction, self._points, self.coefficients, of_mean)
        return bounds.with_proved_interpolation(self._residuals, *inputs)

    def _estimated_residuals(self) -> Residuals:
        inputs = (self._reduction, self._thetas, self.coefficients)
        return bounds.with_estimated_interpolation(self._residuals, *inputs)

    def _output_errors(
        self, residuals: Residuals, constants: Stabilities, given: GivenStability
    ) -> dict[str, Any]:
        own, cells = self._reduction.stability, None
        if isinstance(own, StabilityConstant) and own.cells and (given is None or given is own):
            cells = own.cell_of(self._points.table(own.box.names)).reshape(self._points.shape)
        return {
            o.name: plain(
                bounds.output_error(o, residuals, self._corrections[o.name], constants, cells)
            )
            for o in self._reduction.outputs
        }

    def trajectory(self) -> Array:
        """Nodal values, with a row for each time node, at the `points` of the reduced problem.

        Example:
            >>> reduced.solve(mu, [1.0]).trajectory().shape
            (9, 25)
        """
        return self._at_times(np.eye(len(self._reduction.times)))

    def _at_times(self, in_time: Array) -> Array:
        weights = self.coefficients[..., len(self._reduction.sources) :]
        rows = weights.reshape(int(np.prod(weights.shape[:-1])), weights.shape[-1])
        nodes = slice(None) if self._fields is None else self._fields.places
        values = basis_of(self._reduction).expand(rows, in_time, nodes)
        return values.reshape(*weights.shape[:-1], *values.shape[1:])

    def function(self, time: ArrayLike | None = None) -> Any:
        """The solution as a DOLFINx Function.

        Args:
            time: The default is the last. Between time nodes the solution is linear.

        Raises:
            InputError: If this holds several solutions, or the problem was loaded without `space`.

        Example:
            >>> print(f"{reduced.solve(mu, [1.0]).function(0.0).x.array.max():.2f}")
            1.00
        """
        fields, in_time = self._fields_of_one(), time_weights(self._reduction.times, time, "time")
        if in_time.ndim > 1:
            raise InputError("a Function is of one time: trajectory() has them all")
        return fields.function(self._at_times(in_time[None])[0])

    def write(self, path: PathLike) -> None:
        """Write the solution at all time nodes for ParaView. Every rank must call.

        Args:
            path: NAME.pvd, the file to open. The values go into the folder NAME_files beside it.

        Raises:
            InputError: If this holds several solutions, or the problem was loaded without `space`.

        Example:
            >>> reduced.solve(mu, [1.0]).write("solution.pvd")
        """
        fields = self._fields_of_one()
        from heston_rb.method.truth.fields import write_series

        write_series(path, fields, self._reduction.times, self.trajectory())

    def _fields_of_one(self) -> "Fields":
        basis_of(self._reduction)
        if self.coefficients.ndim > 1:
            raise InputError("this holds several solutions: solve for one mu and one initial value")
        if self._fields is None:
            raise InputError(
                "a stored reduced problem has no function space: use load_reduced(path, space=...)"
            )
        return self._fields
