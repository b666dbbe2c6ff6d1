"""The dual problem of an output at the last time, which prices the misfit of an initial value.

Run the transposed equation backwards, from y^K = M^-1 l, and let it leave the residual rho. For
a solution u of the problem without sources, summation by parts gives

    |l(u^K) - (y^0, u^0)_H| = |sum dt_k (rho^k, ubar^k)| <= R_dual |u|_X,

with R_dual^2 = sum (dt_k / weight_k) |rho^k|_V'^2. That is R_1 of the problem below.
"""

from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.reduced.records import ReducedDual
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.discretisation import Truth


def dual_truth(truth: Truth) -> Truth:
    """The transposed equation, whose time runs back from the last. Close it before `truth`.

    It takes the matrices and the profiles' values of `truth`, since the forms may have changed.
    """
    time = truth.time
    backwards = TimeGrid(time.steps[::-1], time.implicitness[::-1], 1 / time.weights[::-1])
    transposed = [term.transposed() for term in truth.terms]
    dual = truth.with_operator(
        replace(truth.problem, time=backwards), transposed, truth.term_profiles[::-1]
    )
    for matrix in transposed:
        dual.own(matrix)
    return dual


def reduced_dual(space: EvolutionSpace) -> ReducedDual:
    """From a space of the dual problem whose one mode is M^-1 l."""
    truth, vectors = space.truth, space.spatial.vectors
    starts: Array = np.array([f[-1] @ vectors[: f.shape[1]] for f in space.functions])
    return ReducedDual(system=space.system(), tests=truth.fields.gather(truth.mass.apply(starts)))
