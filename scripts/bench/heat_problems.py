"""The two problems on a square on which the method is measured."""

from heston_rb import method

# isort: split
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from heston_rb.base.arrays import Array

CELLS, STEPS, HORIZON = 48, 40, 0.2
TRAINING_POINTS = 200


class Problem(NamedTuple):
    """`coercivity` is the constant in V, in closed form. Only pyMOR uses it."""

    terms: Callable[[Any, Any], list[method.Term]]
    box: method.Box
    initial_values: int
    coercivity: Callable[[Any], float]

    @property
    def family(self) -> list[Callable[[Array], Array]]:
        def wave(count: int) -> Callable[[Array], Array]:
            return lambda x: np.sin(count * np.pi * x[0]) * np.sin(np.pi * x[1])

        return list(map(wave, range(1, self.initial_values + 1)))

    @property
    def training(self) -> list[dict[str, float]]:
        return list(map(self.box.point, self.box.sample(TRAINING_POINTS, 0, on_faces=0.2)))

    @property
    def starts(self) -> Array:
        """Each member of the family, and 0 for the source alone."""
        return np.eye(self.initial_values + 1, self.initial_values)


def _transport(u: Any, z: Any) -> list[method.Term]:
    return [
        method.Term(ufl.inner(ufl.grad(u), ufl.grad(z)) * ufl.dx, lambda mu: mu["diffusion"]),
        method.Term(u.dx(0) * z * ufl.dx, lambda mu: mu["speed"]),
    ]


def _blocks(u: Any, z: Any) -> list[method.Term]:
    x = ufl.SpatialCoordinate(u.ufl_function_space().mesh)
    left, low = (ufl.conditional(x[axis] < 0.5, 1.0, 0.0) for axis in range(2))
    parts = [a * b for a in (left, 1 - left) for b in (low, 1 - low)]

    def term(name: str, part: Any) -> method.Term:
        form = part * ufl.inner(ufl.grad(u), ufl.grad(z)) * ufl.dx
        return method.Term(form, lambda mu: mu[name])

    return list(map(term, "abcd", parts))


PROBLEMS = {
    "Transport": Problem(
        _transport,
        method.Box.of(diffusion=(0.5, 1.5), speed=(-2, 2)),
        3,
        lambda mu: mu["diffusion"],
    ),
    "Four blocks": Problem(
        _blocks, method.Box.of(**dict.fromkeys("abcd", (0.3, 1))), 1, lambda mu: min(mu.values())
    ),
}


def described(problem: Problem, cells: int = CELLS, steps: int = STEPS) -> method.ParabolicProblem:
    """With implicit Euler steps, as pyMOR's error bound needs."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    return method.ParabolicProblem(
        space=space,
        mass=u * z * ufl.dx,
        energy=ufl.inner(ufl.grad(u), ufl.grad(z)) * ufl.dx,
        terms=problem.terms(u, z),
        sources=[method.Term(z * ufl.dx)],
        boundary=lambda x: np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0),
        time=method.TimeGrid(np.full(steps, HORIZON / steps), np.ones(steps), np.ones(steps)),
    )
