"""The signature of an assembled problem."""

import numpy as np

from heston_rb.method.online.points import numeric_names
from heston_rb.method.online.signature import Signature
from heston_rb.method.online.tracing import traced
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.problem import Term

# One projection would do, unless it happened to be near 0.
_PROJECTIONS = 4


def signature_of(truth: Truth, mu: Point) -> Signature:
    """The signature of `truth`, for parameters with the names of `mu`. Every rank must call."""
    truth.require_affine()
    # Unlike random generators, this gives the same noise in every version of numpy.
    turns = np.arange(1, 2 * _PROJECTIONS + 1)[:, None] * (1.0 + truth.natural) ** 2
    noise = np.sin(turns) * truth.free
    # Scaled so that the smallest cells count as much as the largest.
    sizes = np.sqrt(np.abs(truth.energy.diagonal()))
    tests, trials = np.split(noise / np.where(sizes > 0, sizes, 1.0), 2)
    matrices = [truth.mass, truth.energy, *truth.terms]
    projections = np.array([np.vecdot(tests, matrix.apply(trials)) for matrix in matrices])
    # That scaling hides a factor in the energy, so its diagonal is recorded too.
    diagonals = [np.abs(noise[:_PROJECTIONS]) @ np.abs(truth.energy.diagonal())]
    time = truth.time
    return Signature(
        time=np.array([time.steps, time.implicitness, time.weights]),
        profiles=truth.term_profiles.T,
        matrices=truth.total(np.vstack([projections, diagonals])),
        coefficients=(
            *(_digest(term, mu) for term in truth.problem.terms),
            *("mass " + _digest(term, mu) for term in truth.problem.mass_terms),
        ),
    )


def _digest(term: Term, mu: Point) -> str:
    formula = traced(term.coefficient or (lambda _: 1.0), numeric_names(mu)).formula
    return formula.digest() if formula else ""
