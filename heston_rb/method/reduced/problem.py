"""The reduced problem: solve it, save it, open it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, warn_user
from heston_rb.base.files import PathLike
from heston_rb.base.text import counted
from heston_rb.method.online.coefficient import Function
from heston_rb.method.online.minimise import minimise, spread
from heston_rb.method.online.points import Parameters, Points, common_shape
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.reduced.basis import Basis
from heston_rb.method.reduced.duals import Start, correction
from heston_rb.method.reduced.file import read_reduction, write_reduction
from heston_rb.method.reduced.records import Reduction
from heston_rb.method.reduced.solution import ReducedSolution, basis_of, plain
from heston_rb.method.spaces.nodal import Field, family_weights, finite_array, nodal_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from heston_rb.method.truth.fields import Fields


class ReducedProblem:
    """The result of `reduce` and `load_reduced`. It needs neither its `Truth` nor FEniCSx.

    It can be pickled, if its coefficients are formulas or can be pickled themselves. Under MPI
    every rank holds all of it.

    Attributes:
        size: N, the number of basis functions for the evolution. The final POD can make it less
            than the greedy's last size.
        converged: Whether the greedy reached its tolerance.
        decay: Each size, paired with the greedy's worst training error.
        chosen: The parameters of the snapshots.
        times: The time nodes.
        points: The coordinates x[0], x[1], x[2] of the nodes, in the order of nodal values. With a
            function space they are those that this rank owns.

    Example:
        >>> reduced
        <ReducedProblem of size ..., converged: parameters diffusion, speed; 1 initial mode; ...>
    """

    def __init__(self, reduction: Reduction, fields: "Fields | None") -> None:
        self._reduction, self._fields = reduction, fields
        convergence = reduction.convergence
        self.size, self.converged = reduction.system.size, convergence.converged
        self.decay = list(zip(convergence.sizes, convergence.errors.tolist(), strict=True))
        self.chosen, self.times = list(convergence.chosen), reduction.times

    def __repr__(self) -> str:
        reduction, stability = self._reduction, self._reduction.stability
        state = "converged" if self.converged else f"stopped at {self.decay[-1][1]:.2g}"
        kind = stability.kind if isinstance(stability, StabilityConstant) else "stated"
        parts = [
            f"parameters {', '.join(reduction.names) or 'none'}",
            counted(reduction.family_coordinates.shape[1], "initial mode"),
            f"outputs {', '.join(output.name for output in reduction.outputs) or 'none'}",
            f"stability {'none' if stability is None else kind}",
        ]
        return f"<ReducedProblem of size {self.size}, {state}: {'; '.join(parts)}>"

    @property
    def points(self) -> Array:
        return basis_of(self._reduction).points if self._fields is None else self._fields.points

    def solve(
        self,
        mu: Parameters,
        coefficients: ArrayLike = (),
        *,
        initial: Field = None,
        misfit: ArrayLike = 0.0,
    ) -> ReducedSolution:
        """Solve for one set of parameters or many, and one initial value or many.

        The cost does not depend on the mesh, except to project `initial`, once for all mu.

        Args:
            mu: The parameters by name, as numbers or as arrays that broadcast. Or a list of dicts.
            coefficients: The initial value as a combination of the family, along the last axis.
            initial: Or any initial value: a function of the coordinates x[0], x[1], x[2], a
                DOLFINx Function, or nodal values; or a list of them. It is projected onto the
                modes, and what that misses enters the bounds. If the problem has a function space,
                every rank must call.
            misfit: The H-distance of the true initial value from the one given, if any.

        Raises:
            InputError: If a parameter is missing, a shape is wrong, or the family cannot make the
                boundary values of `initial`.

        Example:
            >>> arch = reduced.solve(mu, initial=lambda x: 4 * x[0] * (1 - x[0]))
            >>> print(f"{arch.outputs['mean']:.3f}, misfit {arch.initial_residual:.3f}")
            0.147, misfit 0.027
        """
        reduction, points = self._reduction, self._points_of(mu)
        if initial is not None and np.size(coefficients):
            raise InputError("give either coefficients or initial, not both")
        start = self._in_family(coefficients) if initial is None else self._projected(initial)
        stated = finite_array(misfit, "misfit")
        if (stated < 0).any():
            raise InputError("misfit is a distance, and cannot be negative")
        shape = common_shape(
            {"mu": points.shape, "the initial values": start.missed.shape, "misfit": stated.shape}
        )

        thetas, sources = reduction.coefficients(points)
        data = np.concatenate([spread(sources, shape), spread(start.modes, shape)], axis=-1)
        found = minimise(reduction.system, spread(thetas, shape), data)
        return ReducedSolution(
            mu,
            found.coefficients,
            plain(start.missed + stated + np.zeros(shape)),
            plain(found.ceiling),
            _points=points,
            _reduction=reduction,
            _fields=self._fields,
            _corrections={
                output.name: correction(output, thetas, found.coefficients, start)
                for output in reduction.outputs
            },
            _thetas=thetas,
            _start=start,
            _misfit=stated.copy(),
        )

    def _points_of(self, mu: Parameters) -> Points:
        reduction = self._reduction
        points = Points.of(mu, reduction.names)
        # A Python function may read any name.
        if points.others and all(c.formula for c in reduction.coefficients):
            warn_user(
                f"{', '.join(map(str, points.others))} has no effect: the parameters are "
                f"{', '.join(reduction.names)}"
            )
        return points

    def _in_family(self, coefficients: Any) -> Start:
        coordinates = self._reduction.family_coordinates
        if not coordinates.size and isinstance(coefficients, tuple) and not coefficients:
            coefficients = np.zeros(len(coordinates))
        try:
            weights = family_weights(coefficients, len(coordinates), "coefficients")
        except InputError as error:
            raise InputError(f"{error}; any other initial value is passed as initial=...") from None
        rest = weights @ self._reduction.family_remainder
        return Start(weights @ coordinates, np.sqrt(np.vecdot(rest, rest)), weights=weights.copy())

    def _projected(self, initial: Field) -> Start:
        basis, fields = basis_of(self._reduction), self._fields

        def read(function: Any) -> Array:
            own = _fields_on(function.function_space, basis)
            return own.gather(own.values(function, "initial"))

        if fields is None:
            values = nodal_values(initial, basis.points, "initial", read)
        else:
            values = fields.gather(fields.values(initial, "initial"))
        shape = values.shape[:-1]
        modes, gaps = basis.project(values.reshape(-1, values.shape[-1]))
        misfits = basis.norms(gaps).reshape(shape)
        return Start(
            modes.reshape(*shape, basis.mode_count), misfits, gaps=gaps.reshape(values.shape)
        )

    def save(self, path: PathLike, *, basis: bool = True) -> None:
        """Write the problem to a file for `load_reduced`. Under MPI, one rank is enough.

        A coefficient is stored as a formula, if it consists of arithmetic, comparisons and the
        elementary functions of numpy or `math`. Any other is left out, with a warning.

        Args:
            path: The file. It holds numbers and JSON, and no code.
            basis: Without it the file does not grow with the mesh, but takes no `initial` and gives
                no trajectories. Interpolated fields then have estimates, and no bounds.

        Example:
            >>> reduced.save("outputs-only.hrp", basis=False)
        """
        write_reduction(path, self._reduction if basis else self._reduction.without_basis())

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the greedy's convergence.

        Args:
            path: An image file to write, if any.

        Example:
            >>> figure = reduced.plot("convergence.png")
        """
        from heston_rb.method.reduced.plot import convergence_figure

        return convergence_figure(self._reduction.convergence, self.size, path)


def _fields_on(space: Any, basis: Basis) -> "Fields":
    from heston_rb.method.truth.fields import Fields

    return Fields.matching(space, basis.points, basis.degree)


def load_reduced(
    path: PathLike, *, space: Any = None, functions: Mapping[str, Function] | None = None
) -> ReducedProblem:
    """Open a reduced problem. This needs no FEniCSx.

    Args:
        path: A file made by `ReducedProblem.save`.
        space: The problem's function space, made anew on any number of ranks. Solutions can then
            be had as Functions, and nodal values are in the order of that space.
        functions: The coefficients that `save` had to leave out, by their places, such as
            {"terms[1]": function} or {"terms[1].field": function}. They are checked against
            stored values.

    Raises:
        ModelFileError: If the file is missing, damaged, foreign, or of a newer format.
        InputError: If `space` or `functions` are not those of the problem.

    Example:
        >>> reduced.save("transport.hrp")
        >>> opened = method.load_reduced("transport.hrp")
        >>> opened.solve(mu, [1.0]).outputs == reduced.solve(mu, [1.0]).outputs
        True
    """
    reduction = read_reduction(path, functions or {})
    fields = None if space is None else _fields_on(space, basis_of(reduction))
    return ReducedProblem(reduction, fields)
