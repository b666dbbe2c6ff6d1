"""The check that a matrix is an inner product, on which every norm and every bound rests."""

from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from heston_rb.base.arrays import Mask
from heston_rb.base.errors import InputError
from heston_rb.method.truth.linear import Matrix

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


def require_inner_product(matrix: Matrix, fixed: Mask, name: str) -> None:
    """`matrix` must be symmetric and positive definite on the nodes that are not `fixed`.

    `name` is "mass" or "energy". Every rank must call.
    """
    indefinite = InputError(
        f"{name} is not a norm, as it is zero or negative for some function: {_CURES[name]}"
    )
    diagonal = np.where(fixed, 1.0, matrix.diagonal())
    if matrix.handle.comm.tompi4py().allreduce(int((~(diagonal > 0)).sum())):
        raise indefinite
    with closing(matrix.blank().assign([1.0], [matrix])) as scaled:
        handle, scale = scaled.handle, scaled.handle.createVecRight()
        scale.array_w[:] = np.where(fixed, 0.0, diagonal**-0.5)
        handle.diagonalScale(scale, scale)
        scale.array_w[:] = 1.0 - _LEAST_EIGENVALUE
        handle.setDiagonal(scale)
        scale.destroy()
        if not _asymmetry(scaled) <= _MOST_ASYMMETRY:
            raise InputError(
                f"{name} is not symmetric, so it is no inner product and gives no norm or bound. "
                "A stabilisation such as SUPG can go into the terms alone"
            )
        if not _is_positive_definite(handle):
            raise indefinite


def _asymmetry(matrix: Matrix) -> float:
    """The largest row sum of |A - A^T|."""
    with closing(matrix.transposed()) as gap:
        gap.handle.axpy(-1.0, matrix.handle, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return float(gap.handle.norm(PETSc.NormType.INFINITY))


def _is_positive_definite(handle: Any) -> bool:
    """By Sylvester's law of inertia, exactly if all pivots of L D L^T are positive."""
    factors, options = PETSc.PC().create(handle.comm), PETSc.Options()
    handle.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    factors.setOptionsPrefix("inertia_")
    factors.setOperators(handle)
    factors.setType("cholesky")
    if handle.comm.size > 1:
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
