"""Extreme eigenvalues of matrix-free operators with SLEPc, checked and rounded to the safe side."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from heston_rb.base.arrays import Array
from heston_rb.base.errors import HestonRBError, SolverError
from heston_rb.method.truth.discretisation import Truth

Operator = Callable[[Array], Array]
# SLEPc needs one vector more than the eigenvalue that it is to find.
_LEAST_BASIS = 2


@dataclass(frozen=True)
class Enclosure:
    """An eigenvalue lies within `radius` of `value`, the Rayleigh quotient of the unit `vector`."""

    value: float
    radius: float
    vector: Array


class _Shell:
    def __init__(self, action: Operator, shape: tuple[int, ...]) -> None:
        self._action, self._shape = action, shape

    def mult(self, _: Any, argument: Any, result: Any) -> None:
        result.array_w[:] = self._action(np.array(argument.array_r).reshape(self._shape)).ravel()


def _solve(solver: Any) -> None:
    """Runs the eigensolver, and unwraps an error of ours from those of PETSc and Python."""
    try:
        solver.solve()
    except (PETSc.Error, SystemError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, HestonRBError):
            cause = cause.__cause__
        kind = SolverError if cause is None else type(cause)
        raise kind(str(cause or "the eigensolver failed; check PETSC_OPTIONS")) from error


def largest_eigenvalue(
    truth: Truth, operator: Operator, gram: Operator, scale: Array, tolerance: float, basis: int
) -> Enclosure:
    """The top of the spectrum of `operator`, which is self-adjoint in the inner product `gram`.

    Lanczos keeps `basis` vectors shaped like `scale`. It starts from a seeded random vector times
    `scale`, which should even out the diagonal of `gram`. The pair that SLEPc returns is not
    trusted: its Rayleigh quotient and residual are computed afresh.
    """
    sizes = ((scale.size, None), (scale.size, None))
    shells = [
        PETSc.Mat().createPython(sizes, _Shell(action, scale.shape), comm=truth.comm)
        for action in (operator, gram)
    ]
    vector = shells[0].createVecRight()
    noise = np.random.default_rng(0).standard_normal((*scale.shape[:-1], truth.size))
    vector.array_w[:] = (noise[..., truth.natural] * scale * truth.free).ravel()
    free = int(truth.total(truth.free.sum())) * (scale.size // truth.local_size)
    solver = SLEPc.EPS().create(truth.comm)
    try:
        solver.setOperators(*shells)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        # `operator` already contains the inverse of `gram`, so SLEPc's own solve is the identity.
        solver.getST().getKSP().setType("preonly")
        solver.getST().getKSP().getPC().setType("none")
        solver.setPurify(False)
        solver.setDimensions(1, min(basis, max(free - 1, _LEAST_BASIS)))
        solver.setTolerances(tolerance, 400)
        solver.setInitialSpace([vector])
        solver.setOptionsPrefix("stability_")
        solver.setFromOptions()
        # No option may choose another eigenvalue.
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        # With one unknown, the start is the eigenvector.
        if free > 1:
            _solve(solver)
            if solver.getConverged() < 1:
                raise SolverError("the eigensolver for the stability constant did not converge")
            solver.getEigenvector(0, vector)
        found = np.array(vector.array_r).reshape(scale.shape) * truth.free
    finally:
        for handle in (solver, vector, *shells):
            handle.destroy()

    def inner(left: Array, right: Array) -> float:
        return float(truth.total(np.vdot(left, gram(right))))

    found /= math.sqrt(inner(found, found))
    image = operator(found)
    value = inner(image, found)
    radius = math.sqrt(inner(image - value * found, image - value * found))
    if not radius <= (10 * tolerance + 1e-9) * abs(value):
        raise SolverError(f"the eigensolver returned {value:.6g} with a residual of {radius:.2g}")
    return Enclosure(value, radius + 1e-12 * abs(value), found)


def largest_in_energy(truth: Truth, action: Operator, tolerance: float, basis: int) -> Enclosure:
    """The largest value of (action(u), u) / |u|_V^2, for a symmetric `action`."""
    return largest_eigenvalue(
        truth,
        lambda u: truth.riesz(action(u * truth.free)),
        lambda u: truth.energy.apply(u * truth.free) * truth.free,
        np.where(truth.fixed, 1.0, truth.energy.diagonal()) ** -0.5,
        tolerance,
        basis,
    )
