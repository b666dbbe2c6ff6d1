"""Reduced dual solutions for the outputs that ask for them. docs/errors.md has the proof.

The dual of an output l at time node j is the transposed equation, run back from y^j = M^-1 l. Let a
reduced y leave the residual rho. For the error e of a reduced solution with the residual r,
summation by parts gives

    l(e^j) = (M e^0, y^0) + sum dt_k (r^k, ybar^k) + sum dt_k (rho^k, ebar^k).

The first two terms are the correction. The last is at most R_dual |ebar|_L2(V), with
R_dual^2 = sum (dt_k / weight_k) |rho^k|_V'^2, which is the dual problem's own R_1.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import InputError
from heston_rb.method.offline.evolution_space import EvolutionSpace, stiff_profile
from heston_rb.method.offline.initial import InitialSpace
from heston_rb.method.offline.training import Training
from heston_rb.method.reduced.records import ReducedDual
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.outputs import Weights
from heston_rb.method.truth.problem import Term


def require_dual(truth: Truth) -> None:
    if truth.problem.mass_terms and truth.time.implicitness.min() < 0.5:
        raise InputError("with mass_terms, dual_tolerance needs an implicitness of at least 1/2")


def reduced_duals(
    primal: EvolutionSpace, initial: InitialSpace, plan: Training, name: str, output: Weights
) -> Iterator[ReducedDual]:
    """A dual for each point of the output, and for each set of time nodes that can share one."""
    if not output.dual_tolerance:
        return
    truth, points = primal.truth, len(output.in_space)
    missed = initial.remainder @ initial.frame
    for nodes in _sharing_nodes(truth, np.flatnonzero(output.in_time.any(axis=0))):
        times = np.flatnonzero(output.in_time[:, nodes].any(axis=1))
        shares = output.in_time[np.ix_(times, nodes)]
        with _backwards(truth, max(nodes[0], 1)) as backwards:
            for point, functional in enumerate(output.in_space):
                dual = _dual_space(backwards, functional, plan.compression(output.dual_tolerance))
                plan.run_dual(dual, output.dual_tolerance, f"the dual greedy of {name}")
                tests = _initial_tests(dual, nodes, shares)
                yield ReducedDual(
                    system=dual.system(),
                    gram=dual.gram(truth.energy, backwards.time.measure),
                    entries=times * points + point,
                    shares=np.abs(shares).sum(axis=1),
                    pairings=np.tensordot(shares, _pairings(primal, dual, nodes), 1),
                    tests=None if tests is None else truth.fields.gather(tests),
                    family=None if tests is None else truth.inner(tests, missed),
                )


def _sharing_nodes(truth: Truth, nodes: Indices) -> Iterator[Indices]:
    """The nodes in groups, each with its latest first.

    If the steps back from a node are those back from the latest, its dual is the start of that one.
    """
    time = truth.time
    steps = np.column_stack([time.steps, time.implicitness, time.weights, truth.term_profiles])
    left = nodes[::-1]
    while len(left):
        shares = np.array([np.array_equal(steps[:j], steps[left[0] - j : left[0]]) for j in left])
        yield left[shares]
        left = left[~shares]


def _backwards(truth: Truth, node: int) -> Truth:
    """The transposed equation, back from a time node. Close it before `truth`.

    It takes the matrices and the profiles' values of `truth`, since the forms may have changed.
    """
    time, back = truth.time, slice(node - 1, None, -1)
    grid = TimeGrid(time.steps[back], time.implicitness[back], 1 / time.weights[back])
    transposed = [term.transposed() for term in truth.terms]
    dual = truth.derived(replace(truth.problem, time=grid), transposed, truth.term_profiles[back])
    for matrix in transposed:
        dual.own(matrix)
    return dual


def _dual_space(backwards: Truth, functional: Array, compression: float) -> EvolutionSpace:
    """The dual starts from M^-1 l, times the stiff profile p, which the operator never sees.

    With mass terms that start depends on the parameters. But it enters the equation as the source
    -p' l alone, which does not.
    """
    if not backwards.problem.mass_terms:
        return EvolutionSpace(
            backwards, backwards.mass_solve(functional[None]), compression, "stiff"
        )
    time, source = backwards.time, functional[None] * backwards.free
    driven = backwards.derived(
        replace(backwards.problem, sources=[Term(None)]),
        *(backwards.terms, backwards.term_profiles),
        *(source, -time.slope(stiff_profile(time)[:, None])),
    )
    return EvolutionSpace(backwards.own(driven), source[:0], compression)


def _initial_tests(dual: EvolutionSpace, nodes: Indices, shares: Array) -> Array | None:
    """M y^0 for the dual's functions, as [time, function, node]. With mass terms there are none."""
    if dual.truth.problem.mass_terms:
        return None
    starts = np.einsum("tj,mjs->tms", shares, dual.stacked()[:, nodes])
    return np.array([dual.truth.mass.apply(rows @ dual.spatial.vectors) for rows in starts])


def _pairings(primal: EvolutionSpace, dual: EvolutionSpace, nodes: Indices) -> Array:
    """sum dt_k (r^k, ybar^k) as [node, theta, dual coefficient, primal coefficient]."""
    truth, tests = primal.truth, dual.spatial.vectors
    sources, against = len(truth.sources), primal.spatial.tested(tests)
    shape = (max(primal.groups) + 1, sources + len(primal.functions), len(truth.time), len(tests))
    residuals = np.zeros(shape)
    loads = truth.inner(truth.sources, tests)
    residuals[0, :sources] = truth.source_profiles.T[:, :, None] * loads[:, None]
    for place, function in enumerate(primal.functions, sources):
        terms = primal.actions(function) @ against[:, : function.shape[1]]
        np.subtract.at(residuals[:, place], primal.groups, terms)
    residuals *= truth.time.steps[:, None]

    means = dual.means()
    by_node = [
        np.tensordot(means[:, :j][:, ::-1], residuals[:, :, :j], ((1, 2), (2, 3))) for j in nodes
    ]
    return np.swapaxes(by_node, 1, 2)
