"""Finite element solves on DOLFINx, PETSc, SLEPc and MPI."""

import importlib
import importlib.util

from heston_rb.base.errors import MissingDependencyError

if importlib.util.find_spec("dolfinx_solver") is not None:
    # The PyPI wheel must load MPI before any of its compiled modules.
    importlib.import_module("dolfinx_solver")

for _module in ("mpi4py", "dolfinx", "petsc4py", "slepc4py"):
    if importlib.util.find_spec(_module) is None:
        raise MissingDependencyError(
            f"this needs FEniCSx, and {_module} is missing: pip install 'heston-rb[fenicsx]' "
            "(Linux x86_64, Python 3.12+), or use conda-forge's fenics-dolfinx or the "
            "dolfinx/dolfinx:v0.11.0 Docker image"
        )

# PETSc would turn a closed pipe or a kill signal into pages of crash report.
importlib.import_module("petsc4py.PETSc").Sys.popSignalHandler()
