"""Compilation and assembly of UFL forms."""

import fcntl
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem, jit, la
from dolfinx.fem import petsc
from mpi4py import MPI

from heston_rb.base.arrays import Array
from heston_rb.base.caches import cache_directory
from heston_rb.base.errors import MissingDependencyError
from heston_rb.method.truth.linear import Matrix, joint_pattern


def compile_form(form: Any) -> Any:
    """The compiled form. Ranks make it together, so none may hold the cache's lock then."""
    directory = cache_directory("forms")
    _fill_cache(form, directory)
    return fem.form(form, jit_options={"cache_dir": directory}, jit_comm=MPI.COMM_SELF)


def _fill_cache(form: Any, directory: Path) -> None:
    """Compile under a file lock, so that any number of ranks and jobs can share one cache."""
    with (directory / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        # FFCx would wait in vain for a compilation that was killed half-way.
        for source in directory.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            scalars = {"scalar_type": default_scalar_type}
            jit.ffcx_jit(MPI.COMM_SELF, form, scalars, {"cache_dir": directory})
        except Exception as error:
            if "CompileError" not in str(error):
                raise
            raise MissingDependencyError(
                "FEniCSx could not compile a form: it needs a C compiler and the Python headers "
                "(Debian: apt-get install gcc python3-dev)"
            ) from error


def assemble_matrix(compiled: Any, pattern: Matrix | None = None) -> Matrix:
    """Assemble without boundary conditions, into a copy of `pattern` if one is given."""
    matrix = pattern.blank() if pattern else Matrix(petsc.create_matrix(compiled))
    petsc.assemble_matrix(matrix.handle, compiled)
    matrix.handle.assemble()
    return matrix


def assemble_together(forms: Sequence[Any]) -> list[Matrix]:
    """Bilinear forms in one pattern that holds them all. Interior facets widen that of cells."""
    with ExitStack() as stack:
        own = [stack.enter_context(closing(assemble_matrix(compile_form(form)))) for form in forms]
        pattern = stack.enter_context(closing(joint_pattern(own)))
        return [pattern.blank().assign([1.0], [matrix]) for matrix in own]


def assemble_vector(compiled: Any) -> Array:
    """The locally owned entries of a linear form."""
    vector = fem.assemble_vector(compiled)
    vector.scatter_reverse(la.InsertMode.add)
    return np.array(vector.array[: vector.index_map.size_local])


def assemble_scalar(form: Any) -> float:
    compiled = compile_form(form)
    return float(form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(compiled)))


def copied_inputs(form: Any) -> dict[Any, Any]:
    """For each Constant and Function in `form`, a copy with the values that it has now."""
    domain = form.ufl_domain()
    constants = {given: fem.Constant(domain, given.value.copy()) for given in form.constants()}
    return constants | {given: given.copy() for given in form.coefficients()}
