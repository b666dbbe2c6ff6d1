"""From the greedy's space on a mesh to plain arrays that stand alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.offline.coefficients import Tracer, with_proofs
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.offline.greedy import Stability
from heston_rb.method.offline.initial import InitialSpace
from heston_rb.method.offline.output import cell_gains, heat_gains
from heston_rb.method.online.coefficient import Coefficient
from heston_rb.method.online.coercivity import CoerciveConstant
from heston_rb.method.online.signature import Signature
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.reduced.basis import Basis, SparseRows
from heston_rb.method.reduced.records import Convergence, ReducedDual, ReducedOutput, Reduction
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.fields import degree_of
from heston_rb.method.truth.outputs import Weights


def export(
    space: EvolutionSpace,
    initial: InitialSpace,
    probes: Sequence[Point],
    stability: Stability | None,
    outputs: tuple[ReducedOutput, ...],
    convergence: Convergence,
    signature: Signature,
) -> Reduction:
    """The arrays of a reduced problem, from the greedy's space. Every rank receives all of them."""
    tracer = Tracer(probes)
    coefficients = with_proofs(tracer.coefficients(space.truth.problem), space)
    return Reduction(
        names=tracer.names,
        probes=tuple(dict(probe) for probe in probes),
        terms=coefficients.terms,
        sources=coefficients.sources,
        interpolations=coefficients.interpolations,
        stability=_kept(stability, tracer),
        family_coordinates=initial.coordinates,
        family_remainder=initial.remainder,
        system=space.system(),
        outputs=outputs,
        times=space.truth.time.nodes,
        convergence=convergence,
        basis=_basis(space),
        signature=signature,
    )


def _kept(stability: Stability | None, tracer: Tracer) -> StabilityConstant | Coefficient | None:
    if isinstance(stability, CoerciveConstant):
        return replace(stability, coefficients=None)
    if stability is None or isinstance(stability, StabilityConstant):
        return stability
    return tracer.coefficient("the stability constant", stability)


def reduced_outputs(
    space: EvolutionSpace,
    stability: Stability | None,
    outputs: Mapping[str, Weights],
    duals: Mapping[str, tuple[ReducedDual, ...]],
    mesh_changes: Mapping[str, Array],
) -> tuple[ReducedOutput, ...]:
    if not outputs:
        return ()
    truth, cells = space.truth, stability.cells if isinstance(stability, StabilityConstant) else ()
    gains = heat_gains(truth, list(outputs.values()))
    by_cell = cell_gains(truth, cells, list(outputs.values()))
    return tuple(
        ReducedOutput(
            name=name,
            values=_values_on_basis(space, weights),
            gain=gain.reshape(weights.shape),
            cell_gains=in_cells.reshape(len(cells), *weights.shape),
            duals=duals[name],
            mesh_changes=mesh_changes.get(name),
        )
        for (name, weights), gain, in_cells in zip(outputs.items(), gains, by_cell, strict=True)
    )


def _values_on_basis(space: EvolutionSpace, weights: Weights) -> Array:
    """The outputs of each basis function. The sources come first, and have zeros."""
    of_vectors = space.truth.inner(space.spatial.vectors, weights.in_space)
    values = np.zeros((len(space.truth.sources) + len(space.functions), *weights.shape))
    for place, function in enumerate(space.functions, len(space.truth.sources)):
        table = weights.in_time @ function @ of_vectors[: function.shape[1]]
        values[place] = table.reshape(weights.shape)
    return values


def _basis(space: EvolutionSpace) -> Basis:
    truth, gather = space.truth, space.truth.fields.gather
    return Basis(
        points=gather(truth.points),
        degree=degree_of(truth.problem.space),
        boundary=np.flatnonzero(gather(1.0 - truth.free)),
        mass=_whole_mass(truth),
        vectors=gather(space.spatial.vectors),
        mode_count=space.spatial.mode_count,
        functions=tuple(space.functions),
    )


def _whole_mass(truth: Truth) -> SparseRows:
    """The mass matrix on every rank. PETSc numbers its rows as whole vectors do."""
    starts, columns, values = truth.mass.handle.getValuesCSR()
    parts = zip(*truth.comm.allgather((np.diff(starts), columns, values)), strict=True)
    lengths, columns, values = map(np.concatenate, parts)
    return SparseRows(starts=np.cumsum(np.append(0, lengths)), columns=columns, values=values)
