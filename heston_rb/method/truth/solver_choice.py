"""Which of PETSc's linear solvers suits a problem, and the options by which a user overrides it.

docs/benchmarks.md has the timings behind the choice.
"""

import itertools
from collections.abc import Mapping
from typing import Any, Literal, get_args

from petsc4py import PETSc

from heston_rb.base.errors import InputError, SolverError, warn_user

# The time steps' solvers, and those of the inner products. Each is also a prefix of options.
Role = Literal["step_", "riesz_"]
_ROLES: tuple[Role, ...] = get_args(Role)

# In three dimensions a factorisation costs as much as 50 iterative solves at this size, and more
# with every unknown, while a solve with its factors saves at most half of one.
_MOST_FACTORISED_IN_3D = 5_000
# Ordinary problems take 20 to 100. One that takes more than this is better off factorised.
_MOST_ITERATIONS = 500
# Below three dimensions each rank solves a copy of the system at least as fast as MUMPS shares
# it. Beyond this size the copies' factors would take much memory.
_MOST_COPIED = 200_000
# PETSc's threshold for a zero pivot is absolute, and tiny cells fall below it.
_ZERO_PIVOT = 1e-300
_TOLERANCE = 1e-14
_NAMES_OF_A_SOLVER = ("ksp_type", "pc_type", "pc_factor_mat_solver_type")
_serial_numbers = itertools.count()


def needs_mumps(matrix: Any) -> bool:
    """PETSc's own factorisations are for one rank, and slow where much fills in."""
    is_large = matrix.size[0] > _MOST_FACTORISED_IN_3D
    return bool(matrix.comm.size > 1 or (is_large and PETSc.Sys.hasExternalPackage("mumps")))


def cause_of(error: Exception) -> str:
    return str(error).splitlines()[-1].split("] ")[-1]


class SolverChoice:
    """Sets up the solvers of one mesh: ours, then PETSC_OPTIONS, then the `options` given.

    Those stay in PETSc's database until this is closed, behind a prefix that nothing else has.
    """

    def __init__(self, dimension: int, options: Mapping[str, Any] | None) -> None:
        self._is_3d = dimension == 3
        self._own = _checked({} if options is None else options)
        self._prefix = f"truth{next(_serial_numbers)}_" if self._own else ""
        self._entered: dict[str, str] = {}

    def close(self) -> None:
        """Takes the options back, and warns of one that no solver has read."""
        database = PETSc.Options()
        read = {name for key, name in self._entered.items() if database.used(key)}
        unread = set(self._entered.values()) - read
        while self._entered:
            database.delValue(self._entered.popitem()[0])
        if unread:
            warn_user(f"PETSc has not used {', '.join(sorted(unread))} of petsc_options")

    def iterates(self, matrix: Any, role: Role) -> bool:
        """Whether to try a Krylov method: on a large mesh in 3D, if the user names no solver."""
        names = itertools.product(self._prefixes(role), _NAMES_OF_A_SOLVER)
        is_named = any(PETSc.Options(prefix or None).hasName(name) for prefix, name in names)
        return self._is_3d and matrix.size[0] > _MOST_FACTORISED_IN_3D and not is_named

    def krylov(self, matrix: Any, role: Role) -> Any:
        """BiCGStab, with an incomplete factorisation of each rank's block.

        The blocks overlap, or two ranks would take half as many iterations again as one.
        """
        solver = PETSc.KSP().create(matrix.comm)
        solver.setType("bcgs")
        solver.getPC().setType("asm")
        solver.setTolerances(max_it=_MOST_ITERATIONS)
        return self._with_options(solver, role)

    def direct(self, matrix: Any, role: Role) -> Any:
        """An LU factorisation, unless the options make another solver of it."""
        solver = PETSc.KSP().create(matrix.comm)
        solver.setType("preonly")
        factors, options = solver.getPC(), PETSc.Options()
        is_shared, inner_pivot = matrix.comm.size > 1, "redundant_pc_factor_zeropivot"
        fills_in = self._is_3d and matrix.size[0] > _MOST_FACTORISED_IN_3D
        is_copied = is_shared and not fills_in and matrix.size[0] <= _MOST_COPIED
        # A user's options may count on an LU that is not wrapped in another preconditioner.
        stated = [name for name in options.getAll() if not name.endswith(inner_pivot)]
        if is_copied and not self._own and not any("pc_" in name for name in stated):
            factors.setType("redundant")
            options[role + inner_pivot] = _ZERO_PIVOT
        else:
            factors.setType("lu")
            factors.setFactorPivot(zeropivot=_ZERO_PIVOT)
            if (is_shared or fills_in) and needs_mumps(matrix):
                factors.setFactorSolverType("mumps")
        return self._with_options(solver, role)

    def _prefixes(self, role: Role) -> list[str]:
        """Where the role's options are, the strongest last. It enters the given ones there."""
        if not self._own:
            return ["", role]
        general = {role + name: name for name in self._own if not name.startswith(_ROLES)}
        specific = {name: name for name in self._own if name.startswith(role)}
        for key, name in (general | specific).items():
            if self._prefix + key not in self._entered:
                PETSc.Options()[self._prefix + key] = self._own[name]
                self._entered[self._prefix + key] = name
        return ["", role, self._prefix + role]

    def _with_options(self, solver: Any, role: Role) -> Any:
        solver.setTolerances(rtol=_TOLERANCE)
        try:
            for prefix in self._prefixes(role):
                solver.setOptionsPrefix(prefix or None)
                solver.setFromOptions()
        except PETSc.Error as error:
            raise SolverError(f"PETSc rejected its options: {cause_of(error)}") from error
        return solver


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    if not (isinstance(options, Mapping) and all(isinstance(name, str) for name in options)):
        raise InputError('petsc_options must be a dict, such as {"ksp_type": "cg"}')
    return {name.lstrip("-"): value for name, value in options.items()}
