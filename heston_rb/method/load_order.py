"""Loads MPI ahead of DOLFINx, as the PyPI wheel of FEniCSx requires.

Pricing imports this package too, and must not start MPI. So the wheel's own bootstrap runs only
when a program goes on to import a part of FEniCSx.
"""

import importlib
import importlib.util
import sys

_NEEDS_MPI_FIRST = ("dolfinx", "petsc4py", "slepc4py")


class _BootstrapFirst:
    """An import finder that finds nothing: it only watches for the first part of FEniCSx."""

    def __init__(self) -> None:
        self._waiting = True

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if self._waiting and name in _NEEDS_MPI_FIRST:
            self._waiting = False
            if importlib.util.find_spec("dolfinx_solver") is not None:
                importlib.import_module("dolfinx_solver")


def watch_for_fenicsx() -> None:
    sys.meta_path.insert(0, _BootstrapFirst())
