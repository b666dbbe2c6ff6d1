"""One truth solve with 100,000 unknowns: PETSc's solvers, on one rank and on two.

Run as a script, it times the solver named by its arguments, on the ranks that it was started on.
"""

from heston_rb import method

# isort: split
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from common import Table
from dolfinx import fem, mesh
from mpi4py import MPI

STEPS, TURNS = 20, 5
# The cells along a side, by the dimension.
CELLS = {3: 46, 2: 321}
# The dimension, and the speed of the wind.
PROBLEMS = {"Heat": (3, 0.0), "Heat with a wind": (3, 2.0), "Heat on a square": (2, 0.0)}
# Each Krylov method is CG without the wind, and BiCGStab with it.
SOLVERS: dict[str, dict[str, str] | None] = {
    "Our choice": None,
    "Krylov, Jacobi": {"pc_type": "jacobi"},
    "Krylov, ILU in blocks": {"pc_type": "bjacobi"},
    "MUMPS": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "PETSc's LU": {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"},
}


def _problem(dimension: int) -> method.ParabolicProblem:
    create: Any = mesh.create_unit_cube if dimension == 3 else mesh.create_unit_square
    domain = create(MPI.COMM_WORLD, *[CELLS[dimension]] * dimension)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    laplace = ufl.inner(ufl.grad(u), ufl.grad(z)) * ufl.dx
    return method.ParabolicProblem(
        space=space,
        mass=u * z * ufl.dx,
        energy=laplace,
        terms=[method.Term(laplace), method.Term(u.dx(0) * z * ufl.dx, lambda mu: mu["speed"])],
        sources=[method.Term(z * ufl.dx)],
        boundary=lambda x: np.isclose((x * (1 - x))[:dimension].prod(axis=0), 0),
        time=method.TimeGrid.uniform(0.2, STEPS),
    )


def _print_seconds(solver: str, name: str) -> None:
    dimension, speed = PROBLEMS[name]
    options = SOLVERS[solver]
    if options and solver.startswith("Krylov"):
        options = options | {"ksp_type": "bcgs" if speed else "cg"}
    with method.Truth(_problem(dimension), petsc_options=options) as truth:
        truth.comm.Barrier()
        started = time.perf_counter()
        last = method.solve(
            truth, {"speed": speed}, lambda x: np.sin(np.pi * x[:dimension]).prod(axis=0)
        )[-1]
        total = truth.total(last.sum())
        if truth.comm.rank == 0:
            print(time.perf_counter() - started, total)


def _timed(ranks: int, solver: str, name: str) -> tuple[float, float]:
    """The seconds, and the sum of the last values."""
    line = ["mpirun", "-n", str(ranks), sys.executable, __file__, solver, name]
    seconds, total = subprocess.run(line, capture_output=True, check=True).stdout.split()
    return float(seconds), float(total)


def tables() -> Iterator[Table]:
    table = Table("truth-ranks", ["Problem", "Solver", "1 rank, s", "2 ranks, s", "Speed-up"])
    for name in PROBLEMS:
        *shared, serial = SOLVERS
        runs: dict[tuple[str, int], list[float]] = {(s, r): [] for s in shared for r in (1, 2)}
        seconds, expected = _timed(1, serial, name)
        for _ in range(TURNS):
            for (solver, ranks), times in runs.items():
                took, total = _timed(ranks, solver, name)
                if abs(total - expected) > 1e-10 * expected:
                    raise SystemExit(f"{solver} gives another solution")
                times.append(took)
        for solver in shared:
            one, two = (statistics.median(runs[solver, ranks]) for ranks in (1, 2))
            table.add(name if solver == shared[0] else "", solver, one, two, one / two)
        table.add("", serial, seconds, "", "")
    yield table


if __name__ == "__main__":
    _print_seconds(*sys.argv[1:])
