"""PETSc matrices and solvers that act on numpy arrays of locally owned values."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import InputError, SolverError
from heston_rb.method.truth.solver_choice import Role, SolverChoice, cause_of

PetscError = PETSc.Error
# A solve is accurate to working precision with a backward error below the first figure. Refinement
# aims at the second, in at most this many rounds.
_ACCURATE, _ROUNDING, _MOST_ROUNDS = 1e-13, 2e-16, 60
_CHECK_OPTIONS = "check petsc_options and PETSC_OPTIONS"
_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class Matrix:
    """Owns a PETSc Mat. Products take one vector, or one per row.

    Matrices with the same `pattern` have their entries in the same places.
    """

    def __init__(self, handle: Any, pattern: object = None) -> None:
        self.handle, self.pattern = handle, pattern or object()
        self._argument, self._result = handle.createVecs()

    def _require_open(self) -> None:
        """Raises if the matrix is closed: PETSc would crash on a destroyed handle."""
        if not self.handle:
            raise InputError("the Truth has been closed: use it inside its `with` block")

    def map(self, action: Callable[[Any, Any], None], vectors: Array) -> Array:
        self._require_open()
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
        self._require_open()
        self.handle.getDiagonal(self._result)
        return np.array(self._result.array_r)

    def row_sizes(self) -> Array:
        """The sum of the absolute values in each row."""
        starts, _, values = self.handle.getValuesCSR()
        return np.add.reduceat(np.abs(values), starts[:-1]) if len(values) else np.empty(0)

    def blank(self) -> "Matrix":
        """A zero matrix with the same sparsity pattern."""
        self._require_open()
        handle = self.handle.duplicate(copy=False)
        handle.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        # PETSc would otherwise drop an entry outside the pattern, or make room for it in silence.
        handle.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)
        return Matrix(handle, self.pattern)

    def assign(self, factors: Sequence[float] | Array, matrices: Sequence["Matrix"]) -> "Matrix":
        """Become the linear combination of `matrices`, whose entries must lie in this pattern."""
        self.handle.zeroEntries()
        for factor, matrix in zip(factors, matrices, strict=True):
            if factor:
                structure = _SAME if matrix.pattern is self.pattern else _SUBSET
                self.handle.axpy(factor, matrix.handle, structure)
        return self

    def transposed(self) -> "Matrix":
        """The transpose, in the same pattern. A bilinear form's pattern is symmetric."""
        with closing(Matrix(self.handle.transpose(PETSc.Mat()))) as flipped:
            return self.blank().assign([1.0], [flipped])

    def close(self) -> None:
        for handle in (self._argument, self._result, self.handle):
            handle.destroy()


def joint_pattern(matrices: Sequence[Matrix]) -> Matrix:
    """A matrix with an entry wherever one of `matrices` has one. Its values mean nothing."""
    handle = matrices[0].handle.copy()
    for matrix in matrices[1:]:
        handle.axpy(1.0, matrix.handle, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return Matrix(handle)


class LinearSolver:
    """Owns a KSP for a combination of matrices whose `fixed` rows are those of the identity.

    Calling `factorise` again reuses the ordering and the symbolic factorisation.

    Error bounds assume solves that are accurate to working precision. So any solver that is not
    seen to be, as an iterative one never is, is repeated on its own residual. Where a Krylov method
    of our own choice fails, a factorisation takes over.
    """

    def __init__(self, pattern: Matrix, role: Role, choice: SolverChoice) -> None:
        self._matrix, self._role, self._choice = pattern.blank(), role, choice
        self._is_direct: bool | None = None
        # Our Krylov method works on this copy, whose `fixed` columns are those of the identity too.
        self._decoupled = pattern.blank() if choice.iterates(pattern.handle, role) else None
        self._ksp = (choice.krylov if self._decoupled else choice.direct)(pattern.handle, role)

    def factorise(
        self, factors: Sequence[float] | Array, matrices: Sequence[Matrix], fixed: Mask
    ) -> "LinearSolver":
        handle = self._matrix.assign(factors, matrices).handle
        rows = (np.flatnonzero(fixed) + handle.getOwnershipRange()[0]).astype(PETSc.IntType)
        handle.zeroRows(rows, 1.0)
        if self._decoupled:
            handle = self._decoupled.assign([1.0], [self._matrix]).handle
            handle.zeroRowsColumns(rows, 1.0)
            self._ksp.setType("cg" if _looks_symmetric(self._decoupled) else "bcgs")
        self._ksp.setOperators(handle)
        return self

    @property
    def is_direct(self) -> bool:
        """Whether one solve reaches working precision. Every rank must ask."""
        if self._is_direct is None:
            self._is_direct = self._ksp.getType() == "preonly" and self._solves_a_probe()
        return self._is_direct

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        """Solves for one right-hand side, or for one in each row."""
        if self.is_direct:
            return self._solve_once(right, transposed)
        try:
            rows = [self._refined(row, transposed) for row in np.atleast_2d(right)]
        except SolverError:
            if not self._decoupled:
                raise
            self._give_up_iterating()
            return self.solve(right, transposed=transposed)
        return np.reshape(rows, right.shape)

    def _give_up_iterating(self) -> None:
        self._close_ksp()
        self._is_direct, self._decoupled = None, None
        self._ksp = self._choice.direct(self._matrix.handle, self._role)
        self._ksp.setOperators(self._matrix.handle)

    def _solves_a_probe(self) -> bool:
        """Whether a direct solver works. It is linear, so one rough vector tells."""
        scale = np.sqrt(np.abs(self._matrix.diagonal()))
        right = scale * np.random.default_rng(0).standard_normal(len(scale))
        solution = self._solve_once(right, False)
        residual = right - self._matrix.apply(solution)
        return self._backward_error(right, solution, residual) <= _ACCURATE

    def _backward_error(self, right: Array, solution: Array, residual: Array) -> float:
        """|r| / (|x| + |b|) in the Euclidean norm, once the matrix is scaled to a unit diagonal."""
        scale = np.sqrt(np.abs(self._matrix.diagonal())) + 1e-300
        squares = np.square([residual / scale, solution * scale, right / scale]).sum(axis=1)
        gap, *sizes = np.sqrt(self._ksp.comm.tompi4py().allreduce(squares))
        return float(gap / sum(sizes)) if gap else 0.0

    def _refined(self, right: Array, transposed: bool) -> Array:
        apply = self._matrix.apply_transposed if transposed else self._matrix.apply
        solution, residual, error = np.zeros(len(right)), right, np.inf
        tolerance = self._ksp.rtol
        try:
            for _ in range(_MOST_ROUNDS):
                solution = solution + self._solve_once(residual, transposed)
                residual = right - apply(solution)
                last, error = error, self._backward_error(right, solution, residual)
                if error <= _ROUNDING or (error <= _ACCURATE and error > last / 2):
                    return solution
                if not error < last:
                    break
                # The next round need only gain the digits that are missing, and one more.
                self._ksp.rtol = max(tolerance, _ROUNDING / error / 10)
        finally:
            self._ksp.rtol = tolerance
        raise SolverError(
            f"the PETSc solver '{self._role}' did not converge to working precision (backward "
            f"error {error:.1e}); {_CHECK_OPTIONS}"
        )

    def _solve_once(self, right: Array, transposed: bool) -> Array:
        method = self._ksp.solveTranspose if transposed else self._ksp.solve

        def checked(argument: Any, result: Any) -> None:
            try:
                method(argument, result)
            except PETSc.Error as error:
                raise SolverError(f"the PETSc solver failed: {cause_of(error)}") from error
            if (reason := self._ksp.getConvergedReason()) <= 0:
                raise SolverError(
                    f"the PETSc solver '{self._role}' did not converge (KSP reason {reason}); "
                    f"{_CHECK_OPTIONS}"
                )

        return self._matrix.map(checked, right)

    def _close_ksp(self) -> None:
        self._ksp.destroy()
        if self._decoupled:
            self._decoupled.close()

    def close(self) -> None:
        self._close_ksp()
        self._matrix.close()


def _looks_symmetric(matrix: Matrix) -> bool:
    """By one rough vector. A wrong guess costs time, and no accuracy."""
    probe = np.random.default_rng(0).standard_normal(matrix.handle.local_size[0])
    image = matrix.apply(probe)
    squares = np.square([image - matrix.apply_transposed(probe), image]).sum(axis=1)
    gap, size = matrix.handle.comm.tompi4py().allreduce(squares)
    return bool(gap <= _ACCURATE**2 * size)
