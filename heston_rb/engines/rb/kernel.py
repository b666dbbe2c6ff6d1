"""Binds kernel.c. Where it could not be compiled, `LIBRARY` is None and numpy does the work."""

import ctypes
import importlib.util
from ctypes import c_double, c_int64, c_void_p
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.errors import SolverError
from heston_rb.finance.valuation import GREEK_ROWS, PLAIN_ROWS, Jet
from heston_rb.method.online.system import ROUND_OFF, SINGULAR

if TYPE_CHECKING:
    from heston_rb.engines.rb.patch import Patch, Query


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Axis(ctypes.Structure):
    _fields_ = _fields(
        (c_int64, "count points"),
        (c_void_p, "nodes polynomials basis constants stencils"),
        (c_void_p * 2, "bins"),
    )


class _Patch(ctypes.Structure):
    _fields_ = _fields(
        (c_void_p, "gemm gemv potrf potrs"),
        (c_int64, "terms width t_rank shapes x_rank first_short"),
        (c_int64 * 2, "x_bins v_bins"),
        (c_double, "round_off usual_residual"),
        (c_void_p, "blocks term_norms core defects"),
        (c_void_p * 2, "errors"),
        (c_void_p, "short_core"),
        (_Axis, "t x v"),
    )


def _routine(module: Any, name: str) -> int | None:
    """The address that scipy exports for Cython, unless it takes other than 32-bit integers."""
    capsule = module.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    open_it = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = name_of(capsule)
    return int(open_it(capsule, signature)) if b", int *" in signature else None


_ROUTINES = [_routine(cython_blas, "dgemm"), _routine(cython_blas, "dgemv")]
_ROUTINES += [_routine(cython_lapack, "dpotrf"), _routine(cython_lapack, "dpotrs")]


def _load() -> Any:
    found = importlib.util.find_spec("heston_rb.engines.rb._kernel")
    if found is None or found.origin is None or None in _ROUTINES:
        return None
    function = ctypes.CDLL(found.origin).evaluate_patch
    function.argtypes = [c_void_p, ctypes.c_int, c_int64, c_void_p, c_int64, c_void_p, c_void_p]
    return function


LIBRARY = _load()


class CompiledPatch:
    """Keeps a patch's arrays alive, in the layout that C reads."""

    def __init__(self, patch: "Patch") -> None:
        self._kept: list[AnyArray] = []
        system, readout, keep = patch.system, patch.readout, self._keep
        tables = (patch.errors[0], patch.errors[-1])
        short = readout.core.astype(np.float32)
        inexact = np.flatnonzero((short != readout.core).any(axis=(1, 2)))
        # C takes the short rows four at a time.
        first_short = len(short) - (len(short) - 1 - int(inexact.max(initial=0))) // 4 * 4
        self._short = np.ascontiguousarray(short[first_short:])
        axes = []
        for name, basis in (("t", readout.t_basis), ("x", readout.x_basis), ("v", readout.layers)):
            axis = getattr(readout.grid, name)
            arrays = (
                axis.nodes,
                axis.polynomials,
                basis,
                getattr(patch.constants, name),
                axis.stencils,
            )
            bins = tuple(keep(getattr(table, f"{name}_bins")) for table in tables)
            axes.append(_Axis(len(axis.nodes), axis.stencils.shape[1], *map(keep, arrays), bins))
        self._struct = _Patch(
            *_ROUTINES,
            *(len(system.term_norms), *readout.core.shape, readout.x_basis.shape[1], first_short),
            *(tuple(table.values.shape[axis] for table in tables) for axis in (1, 2)),
            *(ROUND_OFF, patch.usual_residual),
            *map(keep, (system.blocks, system.term_norms, readout.core, readout.defects)),
            tuple(keep(table.values) for table in tables),
            self._short.ctypes.data,
            *axes,
        )

    def _keep(self, array: AnyArray) -> int:
        self._kept.append(
            np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else np.int64)
        )
        return self._kept[-1].ctypes.data

    def evaluate(
        self, query: "Query", betas: Array, thetas: Array, slopes: Array | None
    ) -> tuple[Jet, Array]:
        columns = [query.v0[:, None], betas[:, None], thetas]
        columns += [] if slopes is None else [slopes.reshape(len(thetas), -1)]
        sets, count = np.ascontiguousarray(np.concatenate(columns, axis=1)), len(query.t)
        rows = np.empty((4, count))
        rows[0], rows[1], rows[2] = query.place, query.t, query.x
        rows[3] = 0.0 if query.digital is None else query.digital
        out = np.empty(((GREEK_ROWS if query.greeks else PLAIN_ROWS) + 1, count))
        status = LIBRARY(
            ctypes.addressof(self._struct),
            bool(query.greeks),
            len(sets),
            sets.ctypes.data,
            count,
            rows.ctypes.data,
            out.ctypes.data,
        )
        if status:
            raise SolverError(SINGULAR) if status == 1 else MemoryError()
        return Jet(out[:-1]), out[-1]
