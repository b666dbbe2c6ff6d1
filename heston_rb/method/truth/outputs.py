"""Linear outputs of a solution, and their weights on the nodes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, geometry, la
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.spaces.interpolation import time_weights
from heston_rb.method.spaces.nodal import finite_array
from heston_rb.method.truth.assembly import assemble_vector, compile_form
from heston_rb.method.truth.checks import require_form
from heston_rb.method.truth.discretisation import Truth

# A time within this share of a step from a node is that node, and needs no dual of its neighbour.
_ON_A_NODE = 1e-12


@dataclass(frozen=True, kw_only=True)
class Output:
    """A linear output of the solution: give either `form` or `at`.

    Attributes:
        form: A UFL form that is linear in the test function, for which the solution stands. Or a
            function that makes it from the test function, and so serves on a finer mesh too.
        at: A point, or a row for each of several points, at which to read the solution.
        time: A time, or several. The default is the last. Between time nodes the solution is
            linear. The output has an axis for several times, and then one for several points.
        dual_tolerance: If given, the dual solution of each point is reduced as well, until its
            residual over the stability constant is below this. The output then takes in the
            solution's residual, tested with that dual, and its bound is about `dual_tolerance`
            times `residual`. Times share one dual if the steps are equal and the operator has no
            profiles. Otherwise each time node that is read takes a greedy.

    Example:
        >>> history = method.Output(at=[0.5], time=[0.0, 0.3])
        >>> initial = method.initial_pod(truth, family)
        >>> small = method.reduce(truth, initial, [mu], tolerance=1e-4, outputs={"mid": history})
        >>> small.solve(mu, [1.0]).outputs["mid"].round(2)
        array([1.  , 0.22])
    """

    form: Any = None
    at: ArrayLike | None = None
    time: ArrayLike | None = None
    dual_tolerance: float | None = None


@dataclass(frozen=True)
class Weights:
    """Output [i, j] of a trajectory u is `in_time[i] @ u @ in_space[j]`, summed over the ranks."""

    in_time: Array
    in_space: Array
    shape: tuple[int, ...]
    dual_tolerance: float | None

    def __iter__(self) -> Iterator[Array]:
        """Each output's weights, in the shape of a trajectory."""
        return (np.outer(when, where) for when in self.in_time for where in self.in_space)


def weights_of(truth: Truth, outputs: Mapping[str, Output] | None) -> dict[str, Weights]:
    outputs = {} if outputs is None else outputs
    if not (isinstance(outputs, Mapping) and all(isinstance(name, str) for name in outputs)):
        raise InputError('outputs must be a dict, such as {"mean": Output(form=z * dx)}')
    return {name: _weights(truth, output, f"outputs[{name!r}]") for name, output in outputs.items()}


def _weights(truth: Truth, output: Output, name: str) -> Weights:
    if isinstance(output, ufl.Form):
        output = Output(form=output)
    if not isinstance(output, Output) or (output.form is None) == (output.at is None):
        raise InputError(f"{name} must be an Output with either `form` or `at`")
    tolerance = output.dual_tolerance
    if tolerance is not None and not (isinstance(tolerance, Real) and tolerance > 0):
        raise InputError(f"the dual_tolerance of {name} must be a positive number")
    in_time = time_weights(truth.time.nodes, output.time, f"the time of {name}")
    in_time = np.where(np.abs(in_time - in_time.round()) < _ON_A_NODE, in_time.round(), in_time)
    if output.at is None:
        space, form = truth.problem.space, output.form
        if callable(form) and not isinstance(form, ufl.Form):
            form = form(ufl.TestFunction(space))
        require_form(form, space, 1, name)
        in_space = assemble_vector(compile_form(form))
    else:
        in_space = _point_weights(truth, finite_array(output.at, name), name)
    shape = (*in_time.shape[:-1], *in_space.shape[:-1])
    if 0 in shape:
        raise InputError(f"{name} is empty")
    return Weights(np.atleast_2d(in_time), np.atleast_2d(in_space), shape, tolerance)


def _point_weights(truth: Truth, points: Array, name: str) -> Array:
    mesh = truth.problem.space.mesh
    dimension = mesh.geometry.dim
    points = points[None] if dimension == 1 and not points.ndim else points
    if points.ndim not in (1, 2) or points.shape[-1] not in (dimension, 3):
        raise InputError(
            f"`at` of {name} has the shape {points.shape}: give a point of {dimension} "
            "coordinate(s), or a row for each point"
        )
    tree = geometry.bb_tree(mesh, mesh.topology.dim)
    rows = [_basis_at(truth, tree, point, name) for point in np.atleast_2d(points)]
    return np.reshape(rows, (*points.shape[:-1], truth.local_size))


def _basis_at(truth: Truth, tree: Any, point: Array, name: str) -> Array:
    """The value of each basis function, from the first rank that has a cell around the point."""
    space, padded = truth.problem.space, np.pad(point, (0, 3 - len(point)))[None]
    near = geometry.compute_collisions_points(tree, padded)
    cells = geometry.compute_colliding_cells(space.mesh, near, padded).links(0)
    found = truth.comm.allgather(len(cells) > 0)
    if not any(found):
        raise InputError(f"the point {point.tolist()} of {name} lies outside the mesh")
    weights, basis_function = fem.Function(space), fem.Function(space)
    if truth.comm.rank == found.index(True):
        for node in space.dofmap.cell_dofs(cells[0]):
            basis_function.x.array[node] = 1.0
            weights.x.array[node] = basis_function.eval(padded, cells[:1]).item()
            basis_function.x.array[node] = 0.0
    weights.x.scatter_reverse(la.InsertMode.add)
    return np.array(weights.x.array[: truth.local_size])
