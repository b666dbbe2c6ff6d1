"""PETSc matrices and solvers that act on numpy arrays of locally owned values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import SolverError


class Matrix:
    """Owns a PETSc Mat. Products take one vector, or one per row."""

    def __init__(self, handle: Any) -> None:
        self.handle = handle
        self._argument, self._result = handle.createVecs()

    def map(self, action: Callable[[Any, Any], None], vectors: Array) -> Array:
        result = np.empty(vectors.shape)
        for vector, target in zip(np.atleast_2d(vectors), np.atleast_2d(result), strict=True):
            self._argument.array_w[:] = vector
            action(self._argument, self._result)
            target[:] = self._result.array_r
        return result

    def apply(self, vectors: Array) -> Array:
        return self.map(self.handle.mult, vectors)

    def apply_transposed(self, vectors: Array) -> Array:
        return self.map(self.handle.multTranspose, vectors)

    def diagonal(self) -> Array:
        self.handle.getDiagonal(self._result)
        return np.array(self._result.array_r)

    def blank(self) -> "Matrix":
        """A zero matrix with the same sparsity pattern."""
        handle = self.handle.duplicate(copy=False)
        handle.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return Matrix(handle)

    def assign(self, factors: Sequence[float] | Array, matrices: Sequence["Matrix"]) -> "Matrix":
        """Become the linear combination of `matrices`, which share this pattern."""
        self.handle.zeroEntries()
        for factor, matrix in zip(factors, matrices, strict=True):
            if factor:
                self.handle.axpy(factor, matrix.handle, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self

    def close(self) -> None:
        for handle in (self._argument, self._result, self.handle):
            handle.destroy()


class Solver:
    """Owns a KSP for a combination of matrices whose `fixed` rows are those of the identity.

    The default is a direct solve. PETSc options override it, plain or behind `prefix`.
    Calling `factorise` again reuses the ordering and the symbolic factorisation.
    """

    def __init__(self, pattern: Matrix, prefix: str) -> None:
        self._matrix = pattern.blank()
        self._prefix = prefix
        self._ksp = PETSc.KSP().create(pattern.handle.comm)
        self._ksp.setType("preonly")
        self._ksp.setTolerances(rtol=1e-12)
        self._ksp.getPC().setType("lu")
        if pattern.handle.comm.size > 1:
            self._ksp.getPC().setFactorSolverType("mumps")
        try:
            self._ksp.setFromOptions()
            self._ksp.setOptionsPrefix(prefix)
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            raise SolverError(f"PETSc rejected its options: {_cause(error)}") from error

    def factorise(
        self, factors: Sequence[float] | Array, matrices: Sequence[Matrix], fixed: Mask
    ) -> "Solver":
        handle = self._matrix.assign(factors, matrices).handle
        rows = np.flatnonzero(fixed) + handle.getOwnershipRange()[0]
        handle.zeroRows(rows.astype(PETSc.IntType), 1.0)
        self._ksp.setOperators(handle)
        return self

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        method = self._ksp.solveTranspose if transposed else self._ksp.solve

        def checked(argument: Any, result: Any) -> None:
            try:
                method(argument, result)
            except PETSc.Error as error:
                raise SolverError(f"the PETSc solver failed: {_cause(error)}") from error
            if (reason := self._ksp.getConvergedReason()) <= 0:
                raise SolverError(
                    f"the PETSc solver '{self._prefix}' did not converge (KSP reason {reason}); "
                    "check PETSC_OPTIONS"
                )

        return self._matrix.map(checked, right)

    def close(self) -> None:
        self._ksp.destroy()
        self._matrix.close()


def _cause(error: Exception) -> str:
    return str(error).splitlines()[-1].split("] ")[-1]
