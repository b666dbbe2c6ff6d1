"""A parabolic problem, assembled once."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import ufl
from mpi4py import MPI

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import InputError
from heston_rb.base.files import PathLike
from heston_rb.method.spaces.box import Point
from heston_rb.method.spaces.nodal import Field
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.assembly import (
    assemble_together,
    assemble_vector,
    compile_form,
    copied_inputs,
)
from heston_rb.method.truth.checks import require_inner_product, require_sound
from heston_rb.method.truth.field_form import FieldForm
from heston_rb.method.truth.fields import Fields, write_series
from heston_rb.method.truth.linear import LinearSolver, Matrix
from heston_rb.method.truth.problem import ParabolicProblem
from heston_rb.method.truth.solver_choice import Role, SolverChoice


class Closable(Protocol):
    def close(self) -> None: ...


Resource = TypeVar("Resource", bound=Closable)


class Truth:
    """The matrices, Riesz maps and layout of a problem. Close it, or use it in a `with` block.

    Vectors are numpy arrays of the values that this rank owns; a trajectory has one row per time
    node. Every method is collective over the mesh's communicator.

    The forms and the time profiles are evaluated here, once. A Constant or a Function that changes
    later does not reach this object, or anything made from it: make a new `Truth` for that.

    Args:
        problem: The forms to assemble, once.
        petsc_options: Options of PETSc's linear solvers, such as {"ksp_type": "cg", "pc_type":
            "gamg"}. A name that starts with "step_" is for the time steps alone, and one with
            "riesz_" for the inner products. By default the solver is chosen for the problem.

    Attributes:
        points: The coordinates x[0], x[1], x[2] of the nodes that this rank owns.
        free: For each of them, 0 on the boundary and 1 elsewhere.
        local_size: Their number.
        size: The number of nodes on all ranks.

    Raises:
        InputError: If the space is not scalar, or a form is not what its place asks for.

    Example:
        >>> with method.Truth(truth.problem) as assembled:
        ...     print(assembled.size, "nodes,", len(assembled.time), "steps")
        25 nodes, 8 steps
    """

    def __init__(
        self, problem: ParabolicProblem, *, petsc_options: Mapping[str, Any] | None = None
    ) -> None:
        require_sound(problem)
        self.comm = problem.space.mesh.comm
        self.fields = Fields(problem.space)
        self.points, self.size = self.fields.points, self.fields.size
        self.local_size = len(self.fields.places)
        self.fixed = np.zeros(self.local_size, dtype=bool)
        if problem.boundary is not None:
            self.fixed[:] = self.nodal(problem.boundary, "boundary")
        self.free = 1.0 - self.fixed
        self._choice = SolverChoice(problem.space.mesh.topology.dim, petsc_options)
        forms = [problem.mass, problem.energy, *(term.form for term in problem.bilinear.values())]
        self.mass, self._energy, *terms = assemble_together(forms)
        self._owned: list[Closable] = [self._choice, self.mass, self._energy, *terms]
        self._has_norms = False
        self._mass_inputs = copied_inputs(problem.mass)
        loads = [assemble_vector(compile_form(source.form)) for source in problem.sources]
        self.sources: Array = np.reshape(loads, (len(loads), self.local_size)) * self.free

        time = TimeGrid(*(np.array(part, dtype=float) for part in astuple(problem.time)))
        problem = replace(
            problem,
            terms=[*problem.terms],
            mass_terms=[*problem.mass_terms],
            sources=[*problem.sources],
            time=time,
        )
        self.problem, self.time, self.terms = problem, time, terms
        self.term_profiles = problem.term_profiles()
        self.source_profiles = problem.source_profiles()
        self.field_forms = {
            name: FieldForm(name, term.form, term.field)
            for name, term in (problem.bilinear | problem.linear).items()
            if term.field
        }

    def derived(
        self,
        problem: ParabolicProblem,
        terms: list[Matrix],
        term_profiles: Array,
        sources: Array | None = None,
        source_profiles: Array | None = None,
    ) -> "Truth":
        """The truth of an affine `problem`, from its matrices, vectors and profiles' values.

        It shares this one's space and inner products, and must be closed first.
        """
        other = copy(self)
        other._owned, other.field_forms = [], {}
        other.problem, other.time = problem, problem.time
        other.terms, other.term_profiles = terms, term_profiles
        if sources is None or source_profiles is None:
            other.problem = replace(problem, sources=())
            sources, source_profiles = self.sources[:0], np.empty((len(problem.time), 0))
        other.sources, other.source_profiles = sources, source_profiles
        return other

    @contextmanager
    def at(self, mu: Point) -> Iterator["Truth"]:
        """An affine truth that is this one at `mu`: its fields are assembled for those values."""
        if not self.field_forms:
            yield self
            return
        terms, sources = [*self.terms], self.sources.copy()
        parts = (terms, self.term_profiles, sources, self.source_profiles)
        with self.derived(self.problem, *parts) as affine:
            for place, name in enumerate(self.problem.bilinear):
                if form := self.field_forms.get(name):
                    terms[place] = affine.own(form.matrix(form.values(mu), self.mass))
            for place, name in enumerate(self.problem.linear):
                if form := self.field_forms.get(name):
                    sources[place] = form.vector(form.values(mu)) * self.free
            yield affine

    def require_affine(self) -> None:
        if self.field_forms:
            raise InputError(
                f"{next(iter(self.field_forms))} has a field, so the problem is not affine: use "
                "the Truth that empirical_interpolation returns"
            )

    def __repr__(self) -> str:
        return f"<Truth of {self.size} nodes and {len(self.time)} time steps>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._owned:
            self._owned.pop().close()

    def own(self, resource: Resource) -> Resource:
        """Have `resource` closed along with this object."""
        self._owned.append(resource)
        return resource

    @property
    def energy(self) -> Matrix:
        return self._energy

    def solver(self, role: Role, pattern: Matrix | None = None) -> LinearSolver:
        """A solver for the caller to close, for matrices in the terms' pattern or in another."""
        return LinearSolver(pattern or self.mass, role, self._choice)

    def _inverse(self, matrix: Matrix) -> LinearSolver:
        return self.own(self.solver("riesz_")).factorise([1.0], [matrix], self.fixed)

    def require_norms(self) -> None:
        """Refuses a mass or an energy that is no inner product. A plain solve takes any."""
        if not self._has_norms:
            require_inner_product(self.mass, self.fixed, "mass")
            require_inner_product(self.energy, self.fixed, "energy")
            self._has_norms = True

    @cached_property
    def _energy_inverse(self) -> LinearSolver:
        self.require_norms()
        return self._inverse(self.energy)

    @cached_property
    def _mass_inverse(self) -> LinearSolver:
        return self._inverse(self.mass)

    def riesz(self, functionals: Array) -> Array:
        """The z in V with (z, phi)_V = functional(phi) for all phi that vanish on the boundary."""
        return self._energy_inverse.solve(functionals * self.free)

    @property
    def iterates_for_riesz(self) -> bool:
        return not self._energy_inverse.is_direct

    def mass_solve(self, functionals: Array) -> Array:
        """The z with (z, phi)_H = functional(phi) for all phi that vanish on the boundary."""
        return self._mass_inverse.solve(functionals * self.free)

    def total(self, local: Any) -> Any:
        """Sum over the ranks of the mesh."""
        return local if self.comm.size == 1 else self.comm.allreduce(local, op=MPI.SUM)

    def inner(self, left: Array, right: Array) -> Array:
        """Euclidean products of the rows of `left` with the rows of `right`."""
        products: Array = self.total(left @ right.T)
        return products

    def nodal(self, field: Field, name: str, *leading: int) -> Array:
        """A user's function or nodal values, checked to have the shape (*leading, local_size)."""
        values = self.fields.values(field, name)
        if values.shape[:-1] != leading:
            wanted = (*leading, self.local_size)
            raise InputError(f"{name} has the shape {values.shape}, but must have {wanted}")
        return values

    def interpolate(self, function: Callable[[Array], Array]) -> Array:
        """Nodal values of `function(x)`, with x[0] the first coordinate of each node.

        Example:
            >>> float(truth.interpolate(lambda x: 2 * x[0]).max())
            2.0
        """
        return np.array(self.nodal(function, "the function"))

    def project(self, expression: Any) -> Array:
        """The H-projection of a UFL expression onto the functions that vanish on the boundary.

        Example:
            >>> import ufl
            >>> x = ufl.SpatialCoordinate(truth.problem.space.mesh)[0]
            >>> print(f"{truth.project(x * (1 - x)).max():.2f}")
            0.25
        """
        _, trial = self.problem.mass.arguments()
        load = ufl.replace(self.problem.mass, {**self._mass_inputs, trial: expression})
        return self.mass_solve(assemble_vector(compile_form(load)))

    def function(self, values: Array) -> Any:
        """A DOLFINx Function with these nodal values.

        Example:
            >>> float(truth.function(family[0]).x.array.max())
            1.0
        """
        return self.fields.function(self.nodal(values, "values"))

    def write(self, path: PathLike, trajectory: Array) -> None:
        """Write a trajectory for ParaView, as `ReducedSolution.write` does.

        Example:
            >>> truth.write("truth.pvd", method.solve(truth, mu, family[0]))
        """
        values = self.nodal(trajectory, "the trajectory", len(self.time) + 1)
        write_series(path, self.fields, self.time.nodes, values)

    @cached_property
    def natural(self) -> Indices:
        """The place of each owned node when all are sorted by coordinates, on any partition."""
        parts = self.comm.allgather(self.points)
        labels = [_cluster(coordinate) for coordinate in np.concatenate(parts, axis=1)]
        place = np.argsort(np.lexsort(labels[::-1]))
        start = sum(part.shape[1] for part in parts[: self.comm.rank])
        return place[start : start + self.local_size]

    def gather(self, vectors: Array) -> Array:
        """Whole vectors in natural order, on every rank. `[..., natural]` undoes it."""
        return self.fields.gather(vectors, self.natural)


def _cluster(values: Array) -> Indices:
    """Rank values, counting as equal those that differ by round-off."""
    order = np.argsort(values)
    jumps = np.diff(values[order], prepend=values.min()) > 1e-12 * np.ptp(values)
    labels = np.empty(len(values), dtype=np.intp)
    labels[order] = np.cumsum(jumps)
    return labels
