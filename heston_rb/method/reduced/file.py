"""The file of a reduced problem, and what must be true of it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from heston_rb.base.archive import Archive, Format, write_archive
from heston_rb.base.consistency import require, require_array, require_nodes
from heston_rb.base.errors import InputError, warn_user
from heston_rb.base.files import PathLike
from heston_rb.method.online.coefficient import Coefficient, FieldCoefficient, Function
from heston_rb.method.online.coercivity import CoerciveConstant, TermRanges, check_coercive
from heston_rb.method.online.empirical import Interpolation, InterpolationProof, check_interpolation
from heston_rb.method.online.formula import Formula
from heston_rb.method.online.quadratic import QuadraticSystem
from heston_rb.method.online.signature import Signature, check_signature
from heston_rb.method.online.stability import Cell, ProvedFor, StabilityConstant, check_stability
from heston_rb.method.online.system import ReducedSystem, check_system
from heston_rb.method.online.tracing import COORDINATES
from heston_rb.method.reduced.basis import Basis, SparseRows
from heston_rb.method.reduced.records import Convergence, ReducedDual, ReducedOutput, Reduction
from heston_rb.method.spaces.box import Box, Point

_PART = "reduction"


def write_reduction(path: PathLike, reduction: Reduction) -> None:
    """Writes a reduced problem. Points are stored as tables, and functions not at all."""
    names, stability = reduction.names, reduction.stability
    if opaque := reduction.probes[0].keys() - set(names):
        raise InputError(f"cannot save a problem whose parameter {min(opaque)} is not a number")
    functions = dict.fromkeys(c.name for c in reduction.coefficients if c.function)
    loses_stability = isinstance(stability, Coefficient) and stability.function is not None

    def table(points: tuple[Point, ...]) -> Any:
        rows = [[point[name] for name in names] for point in points]
        return np.array(rows, dtype=float).reshape(len(points), len(names))

    stored = replace(
        reduction.with_coefficients(
            reduction.coefficients.changed(partial(replace, function=None))
        ),
        probes=table(reduction.probes),
        stability=None if loses_stability else stability,
        convergence=replace(reduction.convergence, chosen=table(reduction.convergence.chosen)),
    )
    write_archive(path, REDUCED_PROBLEM, {}, {_PART: stored})
    if functions:
        warn_user(
            f"{path} lacks the coefficient of {', '.join(functions)}, which is more than a formula "
            "of numpy functions: load_reduced will need it among its `functions`"
        )
    if loses_stability:
        warn_user(
            f"{path} lacks the stability constant, which is more than a formula of numpy "
            "functions: give it to error_bound and output_bounds"
        )


def read_reduction(path: PathLike, functions: Mapping[str, Function]) -> Reduction:
    stored: Reduction = Archive(path, REDUCED_PROBLEM)[_PART]

    def points(table: Any) -> tuple[Point, ...]:
        return tuple(dict(zip(stored.names, row, strict=True)) for row in table.tolist())

    convergence = replace(stored.convergence, chosen=points(stored.convergence.chosen))
    outputs = tuple(map(_with_entries, stored.outputs))
    reduction = replace(
        stored, probes=points(stored.probes), convergence=convergence, outputs=outputs
    )
    coefficients, probes = stored.coefficients, reduction.probe_points()
    needed = dict.fromkeys(c.name for c in coefficients if c.formula is None)
    if unwanted := functions.keys() - {c.name for c in coefficients}:
        raise InputError(f"{path} takes no function for {min(unwanted)}")
    if set(needed) - functions.keys():
        wanted = ", ".join(f"{name!r}: ..." for name in needed)
        raise InputError(f"{path} needs functions={{{wanted}}}: the coefficients that it lacks")

    def completed(c: Coefficient) -> Coefficient:
        return c.with_function(functions[c.name], probes) if c.name in functions else c

    return reduction.with_coefficients(coefficients.changed(completed))


def _with_entries(output: ReducedOutput) -> ReducedOutput:
    """Format 1 has one dual for each entry of an output, in their order."""
    if any(len(dual.entries) for dual in output.duals):
        return output
    duals = (
        replace(dual, tests=np.array([dual.tests]), entries=np.array([place]), shares=np.ones(1))
        for place, dual in enumerate(output.duals)
    )
    return replace(output, duals=tuple(duals))


def _check(_archive: Archive, _name: str, stored: Any) -> None:
    require(isinstance(stored, Reduction))
    require(all(isinstance(name, str) for name in stored.names))
    require_array(stored.probes, None, len(stored.names))
    for coefficient in (*stored.terms, *stored.sources):
        _check_coefficient(coefficient, stored)
    for interpolation in stored.interpolations:
        columns = 1 + len(stored.terms) + len(stored.sources)
        check_interpolation(interpolation, columns, stored.system.width)
        _check_coefficient(interpolation.field, stored, len(interpolation.places))
    cells = _check_stability(stored)
    check_signature(stored.signature)

    modes = stored.system.fixed - len(stored.sources)
    require_array(stored.family_coordinates, len(stored.family_remainder), modes)
    require_array(stored.family_remainder, None, stored.family_remainder.shape[1])
    _check_system(stored.system, 1 + len(stored.terms))
    for output in stored.outputs:
        _check_output(_with_entries(output), stored, cells)
    times = require_nodes(stored.times)
    _check_convergence(stored.convergence, len(stored.names))
    if stored.basis is not None:
        _check_basis(stored.basis, modes, stored.system.width - len(stored.sources), times)


def _check_coefficient(coefficient: Coefficient, stored: Reduction, *magic_points: int) -> None:
    """A field has samples at its `magic_points`, and may read the coordinates."""
    require(isinstance(coefficient.name, str) and coefficient.function is None)
    require_array(coefficient.samples, len(stored.probes), *magic_points)
    names = (*stored.names, *COORDINATES) if magic_points else stored.names
    require(coefficient.formula is None or coefficient.formula.is_well_formed(names))


def _check_stability(stored: Reduction) -> int:
    """Checks a stored stability constant, and returns the number of its cells."""
    stability = stored.stability
    if isinstance(stability, StabilityConstant):
        if isinstance(stability, CoerciveConstant):
            check_coercive(stability, 1 + len(stored.terms))
        else:
            check_stability(stability, len(stability.box.names))
        require(set(stability.box.names) <= set(stored.names))
        return len(stability.cells)
    if stability is not None:
        _check_coefficient(stability, stored)
        require(stability.formula)
    return 0


def _check_system(system: ReducedSystem | QuadraticSystem, terms: int) -> None:
    width = system.width
    if isinstance(system, ReducedSystem):
        check_system(system, terms, width)
    else:
        require_array(system.linear, terms, None, width)
        require_array(system.quadratic, system.linear.shape[1], width, width)
    require(type(system.fixed) is int and 0 < system.fixed <= width)


def _check_output(output: ReducedOutput, stored: Any, cells: int) -> None:
    require(isinstance(output.name, str))
    require_array(output.gain, *output.values.shape[1:], least=0)
    require_array(output.values, stored.system.width, *output.gain.shape)
    require_array(output.cell_gains, cells, *output.gain.shape, least=0)
    if output.mesh_changes is not None:
        rows = 1 + stored.family_coordinates.shape[1]
        require_array(output.mesh_changes, None, rows, *output.gain.shape)
    for dual in output.duals:
        _check_dual(dual, stored)
    served = {entry for dual in output.duals for entry in dual.entries.tolist()}
    require(not output.duals or served == set(range(output.gain.size)))


def _check_dual(dual: ReducedDual, stored: Any) -> None:
    require(isinstance(dual.system, ReducedSystem) and dual.system.fixed == 1)
    _check_system(dual.system, 1 + len(stored.terms))
    require(dual.entries.dtype.kind == "i" and dual.entries.ndim == 1)
    entries, width = len(dual.entries), dual.system.width
    require_array(dual.shares, entries, least=0)
    if dual.tests is not None:
        require_array(dual.tests, entries, width, stored.basis.points.shape[1])
    if dual.pairings is not None:
        require_array(dual.pairings, entries, dual.system.terms, width, stored.system.width)
        require_array(dual.gram, width, width)
    if dual.family is not None:
        require_array(dual.family, entries, width, len(stored.family_coordinates))


def _check_convergence(convergence: Convergence, parameters: int) -> None:
    require(convergence.sizes and all(type(size) is int for size in convergence.sizes))
    require_array(convergence.errors, len(convergence.sizes), least=0)
    require_array(convergence.chosen, len(convergence.chosen), parameters)
    require(isinstance(convergence.measure, str) and type(convergence.converged) is bool)
    require(isinstance(convergence.tolerance, float))


def _check_basis(basis: Basis, modes: int, functions: int, times: int) -> None:
    require_array(basis.points, 3, None)
    nodes = basis.points.shape[1]
    require_array(basis.vectors, len(basis.vectors), nodes)
    require(basis.mode_count == modes <= len(basis.vectors) and len(basis.functions) == functions)
    require(type(basis.degree) is type(basis.mode_count) is int)
    for function in basis.functions:
        require_array(function, times, min(function.shape[1], len(basis.vectors)))
    require(basis.boundary.dtype.kind == "i" and basis.boundary.ndim == 1)
    require(((basis.boundary >= 0) & (basis.boundary < nodes)).all())
    require_array(basis.mass.values, None)
    require(basis.mass.matrix.shape == (nodes, nodes))
    basis.mass.matrix.check_format(full_check=True)


REDUCED_PROBLEM = Format(
    name="heston-rb reduced problem",
    version=2,
    records=(
        *(Basis, Box, Cell, Coefficient, Convergence, Formula, QuadraticSystem, ReducedDual),
        *(ReducedOutput, ReducedSystem, Reduction, SparseRows, StabilityConstant),
        *(ProvedFor, Signature, CoerciveConstant, TermRanges),
        *(FieldCoefficient, Interpolation, InterpolationProof),
    ),
    # Its numbers hardly compress, but a regular mesh's would, beyond what an archive may unpack to.
    compression=0,
    check_part=_check,
)
