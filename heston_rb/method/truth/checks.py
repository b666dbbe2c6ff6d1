"""What must be true of a problem: of its forms, and of the inner products that every bound rests
on."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import astuple
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from heston_rb.base.arrays import Mask
from heston_rb.base.errors import InputError
from heston_rb.method.spaces.nodal import finite_array
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.linear import Matrix
from heston_rb.method.truth.problem import ParabolicProblem, Term
from heston_rb.method.truth.solver_choice import needs_mumps

_KINDS = {1: "linear, in a test function alone", 2: "bilinear, in a trial and a test function"}
# Both are for the matrix scaled to a unit diagonal. Assembly leaves an asymmetry of about 1e-16.
_MOST_ASYMMETRY = 1e-12
# A seminorm's least eigenvalue is rounding, about 1e-16. That of a norm on a million cells in a row
# is 5e-12.
_LEAST_EIGENVALUE = 1e-14
# MUMPS counts them only if it does without ScaLAPACK (13), and looks for those that are zero (24).
_MUMPS_COUNTS_PIVOTS = ("inertia_mat_mumps_icntl_13", "inertia_mat_mumps_icntl_24")
_CURES = {
    "mass": "integrate u * z over the whole mesh, with a positive weight",
    "energy": "add the mass to it, fix a boundary, or raise the penalty on jumps",
}


def require_sound(problem: ParabolicProblem) -> None:
    if not isinstance(problem, ParabolicProblem):
        raise InputError("a Truth is made from a ParabolicProblem")
    _require_scalar_lagrange(problem.space)
    _require_time_grid(problem.time)
    if not (problem.boundary is None or callable(problem.boundary)):
        raise InputError("boundary must be a function of the coordinates, true where u is fixed")
    require_form(problem.mass, problem.space, 2, "mass")
    require_form(problem.energy, problem.space, 2, "energy")
    for group in ("terms", "mass_terms", "sources"):
        if not isinstance(getattr(problem, group), Sequence):
            raise InputError(f"{group} must be a list of Term")
    for terms, arguments in ((problem.bilinear, 2), (problem.linear, 1)):
        for name, term in terms.items():
            _require_term(term, problem.space, arguments, name)
    if any(term.profile for term in problem.mass_terms):
        raise InputError("mass_terms cannot vary in time: leave out their profiles")


def _require_scalar_lagrange(space: Any) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError("space must be a function space of DOLFINx")
    if space.value_shape or space.num_sub_spaces:
        raise InputError("the space is vector-valued or mixed, and only scalar ones are supported")
    if not space.element.interpolation_ident:
        raise InputError("the space must be a Lagrange space, whose unknowns are nodal values")


def _require_time_grid(time: Any) -> None:
    if not isinstance(time, TimeGrid):
        raise InputError("time must be a TimeGrid, such as TimeGrid.uniform(horizon, count)")
    steps, implicitness, weights = (finite_array(part, "the time grid") for part in astuple(time))
    if not (steps.ndim == 1 and steps.size and steps.shape == implicitness.shape == weights.shape):
        raise InputError("a time grid needs a length, an implicitness and a weight for each step")
    if steps.min() <= 0 or weights.min() <= 0:
        raise InputError("the steps and the weights of a time grid must be positive")
    if implicitness.min() < 0 or implicitness.max() > 1:
        raise InputError("the implicitness of a time step must be in [0, 1]")


def _require_term(term: Term, space: Any, arguments: int, name: str) -> None:
    if not isinstance(term, Term):
        raise InputError(f"{name} must be a Term: write Term(form) or Term(form, coefficient)")
    require_form(term.form, space, arguments, name)
    for part in ("coefficient", "profile", "field"):
        if not (getattr(term, part) is None or callable(getattr(term, part))):
            raise InputError(f"the {part} of {name} must be a function: put a constant in the form")
    if term.field and any(part.integral_type() != "cell" for part in term.form.integrals()):
        raise InputError(f"{name} has a field, so its form must integrate over cells alone")


def require_form(form: Any, space: Any, arguments: int, name: str) -> None:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != arguments:
        raise InputError(f"{name} must be a UFL form that is {_KINDS[arguments]}")
    # Unlike those of DOLFINx, UFL's spaces are equal if their meshes and elements are.
    if not all(ufl.FunctionSpace.__eq__(space, a.ufl_function_space()) for a in form.arguments()):
        raise InputError(f"{name} is a form on another function space than the problem's")


def require_inner_product(matrix: Matrix, fixed: Mask, name: str) -> None:
    """`matrix` must be symmetric and positive definite on the nodes that are not `fixed`.

    `name` is "mass" or "energy". Every rank must call.
    """
    with closing(_with_unit_diagonal(matrix, fixed)) as scaled:
        if not _asymmetry(scaled) <= _MOST_ASYMMETRY:
            raise InputError(
                f"{name} is not symmetric, so it is no inner product and gives no norm or bound. "
                "A stabilisation such as SUPG can go into `terms` and `mass_terms`"
            )
    if not is_positive_definite(matrix, fixed):
        raise InputError(
            f"{name} is not a norm, as it is zero or negative for some function: {_CURES[name]}"
        )


def is_positive_definite(matrix: Matrix, fixed: Mask) -> bool:
    """Whether a symmetric matrix is so on the nodes that are not `fixed`. Every rank must call."""
    if matrix.handle.comm.tompi4py().allreduce(int((~(matrix.diagonal() > 0) & ~fixed).sum())):
        return False
    with closing(_with_unit_diagonal(matrix, fixed)) as scaled:
        return _has_positive_pivots(scaled.handle)


def _with_unit_diagonal(matrix: Matrix, fixed: Mask) -> Matrix:
    """A copy that is scaled on both sides, and is the identity on the `fixed` nodes."""
    scaled, sizes = matrix.blank().assign([1.0], [matrix]), np.abs(matrix.diagonal())
    handle, scale = scaled.handle, scaled.handle.createVecRight()
    scale.array_w[:] = ~fixed / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    handle.diagonalScale(scale, scale)
    scale.array_w[:] = 1.0 - _LEAST_EIGENVALUE
    handle.setDiagonal(scale)
    scale.destroy()
    return scaled


def _asymmetry(matrix: Matrix) -> float:
    """The largest row sum of |A - A^T|."""
    with closing(matrix.transposed()) as gap:
        gap.handle.axpy(-1.0, matrix.handle, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return float(gap.handle.norm(PETSc.NormType.INFINITY))


def _has_positive_pivots(handle: Any) -> bool:
    """Whether all pivots of L D L^T are positive (Sylvester's law of inertia)."""
    factors, options = PETSc.PC().create(handle.comm), PETSc.Options()
    handle.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    factors.setOptionsPrefix("inertia_")
    factors.setOperators(handle)
    factors.setType("cholesky")
    if needs_mumps(handle):
        factors.setFactorSolverType("mumps")
        for name in _MUMPS_COUNTS_PIVOTS:
            options[name] = 1
    else:
        factors.setFactorOrdering("nd")
    try:
        factors.setUp()
        if factors.getFailedReason():
            return False
        negative, zero, _ = factors.getFactorMatrix().getInertia()
        return bool(negative == zero == 0)
    finally:
        factors.destroy()
        for name in _MUMPS_COUNTS_PIVOTS:
            options.delValue(name)
