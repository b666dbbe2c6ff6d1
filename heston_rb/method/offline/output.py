"""The dual problems behind the bounds on linear outputs.

For an output l, an anchor a and z = B(a)^-T l, the error e satisfies

    |l(e)| = |(z, B(a) e)| <= |z|_Y |B(a) e|_Y' <= |z|_Y |B(mu) e|_Y' / s(mu),

where s is `infsup.relative_stability`, and B(mu) e is the residual. Without s, the heat operator
u' + (u, .)_V takes the place of B(a). docs/errors.md has the proofs.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.offline.empirical import interpolated_fields
from heston_rb.method.offline.signature import signature_of
from heston_rb.method.online.stability import Cell, OutputBound, StabilityConstant
from heston_rb.method.truth import spacetime
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.problem import Term
from heston_rb.method.truth.stepping import Propagator

# Covers rounding in the sweeps, whose solves are all accurate to working precision.
SAFETY = 1 + 1e-6


def anchor_of(truth: Truth, cell: Cell) -> Propagator:
    """B(a) for the centre a of a cell."""
    return Propagator(truth, truth.problem.thetas(cell.box.point(cell.box.centre)), keep=True)


def output_bound(truth: Truth, stability: StabilityConstant, outputs: Array) -> OutputBound:
    """Prepare bounds on linear outputs, by one adjoint sweep for each output and cell.

    This takes any weights, but needs the trajectory to give the output itself. The `outputs` of
    `reduce` do not.

    Args:
        truth: The assembled linear problem.
        stability: A result of `rigorous_stability` or `coercive_stability`.
        outputs: Shape (output, time node, node). Output i of a trajectory u is the sum of
            `outputs[i] * u`, over all ranks.

    Returns:
        A function of `mu` and a reduced solution's `residual`, which gives a bound on each output.

    Raises:
        InputError: If `stability` is no proof for this `truth`, or `outputs` has another shape.

    Example:
        >>> final_sum = np.zeros((1, len(truth.time) + 1, truth.local_size))
        >>> final_sum[0, -1] = 1.0
        >>> bound = method.output_bound(truth, method.rigorous_stability(truth, box), final_sum)
        >>> solution = reduced.solve(mu, [1.0])
        >>> exact = method.solve(truth, mu, family[0])
        >>> error = np.sum(final_sum[0] * (exact - solution.trajectory()))
        >>> bool(abs(error) <= bound(mu, solution.residual)[0] < 0.01)
        True
    """
    if not isinstance(stability, StabilityConstant) or stability.kind != "rigorous":
        raise InputError("a bound on an output needs a rigorous stability constant")
    if interpolated_fields(truth.problem.bilinear | truth.problem.linear):
        raise InputError("with interpolated fields, declare the outputs to reduce instead")
    stability.require_proof_of(signature_of(truth, stability.box.point(stability.box.centre)))
    expected = (len(truth.time) + 1, truth.local_size)
    if np.shape(outputs)[1:] != expected:
        raise InputError(f"outputs must have the shape (outputs, {expected[0]}, {expected[1]})")
    weights = [np.asarray(outputs, dtype=float)]
    if stability.cells:
        return OutputBound(stability, cell_gains(truth, stability.cells, weights)[0])
    # A coercive constant is at most 1, so R_0^2 + 2 (R / beta)^2 <= 3 (R / beta)^2.
    return OutputBound(stability, math.sqrt(3) * np.array(heat_gains(truth, weights)))


def cell_gains(
    truth: Truth, cells: Sequence[Cell], groups: Sequence[Iterable[Array]]
) -> list[Array]:
    """For each group of outputs, beta(a) |B(a)^-T l|_Y as [cell, output]."""
    gains: list[list[Array]] = [[] for _ in groups]
    for cell in cells:
        with closing(anchor_of(truth, cell)) as anchor:
            for rows, outputs in zip(gains, groups, strict=True):
                rows.append(cell.anchor * _dual_norms(anchor, outputs))
    return [np.array(rows) for rows in gains]


def heat_gains(truth: Truth, groups: Sequence[Iterable[Array]]) -> list[Array]:
    """For each group of outputs, |H^-T l|_Y with the heat operator H.

    |H e|_Y'^2 <= |e(0)|_H^2 + 2 |e|_X^2 on any time grid, whatever the parameters.
    """
    problem = replace(truth.problem, terms=[Term(truth.problem.energy)], mass_terms=())
    heat = truth.derived(problem, [truth.energy], np.ones((len(truth.time), 1)))
    with heat, closing(Propagator(heat, np.ones(1), keep=True)) as operator:
        return [_dual_norms(operator, outputs) for outputs in groups]


def _dual_norms(operator: Propagator, outputs: Iterable[Array]) -> Array:
    truth, norms = operator.truth, []
    for output in outputs:
        dual = operator.solve_transposed(output * truth.free)
        square = spacetime.pairing(truth, dual, spacetime.dual_gram_inverse(truth, dual))
        norms.append(SAFETY * math.sqrt(square))
    return np.array(norms)


def nodal_dual_grams(anchor: Propagator, last: int) -> Iterator[Array]:
    """For each time node up to `last`, the matrix (z_i, z_j)_Y of the duals of all nodal values.

    One sweep for each node and time would be far too many. But the matrix is the covariance of
    B(a)^-1 f for white noise f, and so follows step by step from the one before:

        C_0 = M^-1,    C_(k+1) = T C_k T^T + (dt^2 / m_k) S^-1 V S^-T,

    with the step's matrix S and T = I - dt S^-1 A. The matrices are dense, in natural order.
    """
    truth, time = anchor.truth, anchor.truth.time
    units = np.eye(truth.size)[:, truth.natural] * truth.free
    energy = truth.gather(truth.energy.apply(units) * truth.free)
    covariance = truth.gather(truth.mass_solve(units))
    yield covariance
    solver, length = None, 0.0
    for step, dt in enumerate(time.steps[:last]):
        if anchor.solver(step) is not solver or dt != length:
            solver, length = anchor.solver(step), dt
            inverse = truth.gather(solver.solve(units) * truth.free).T
            operator = truth.gather(anchor.operator(step).apply(units) * truth.free).T
            transition = np.diag(truth.gather(truth.free)) - dt * inverse @ operator
            noise = dt**2 * inverse @ energy @ inverse.T
        covariance = transition @ covariance @ transition.T + noise / time.measure[step]
        yield covariance
