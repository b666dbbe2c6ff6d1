"""A problem's coefficients and interpolated fields, in the form that the online phase keeps."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.offline.empirical import (
    InterpolatedField,
    InterpolationWeight,
    interpolated_fields,
)
from heston_rb.method.offline.evolution_space import EvolutionSpace
from heston_rb.method.offline.output import SAFETY
from heston_rb.method.online.affine import AffineCoefficients
from heston_rb.method.online.coefficient import Coefficient, FieldCoefficient, Function
from heston_rb.method.online.empirical import Interpolation, InterpolationProof
from heston_rb.method.online.points import Points, numeric_names
from heston_rb.method.online.tracing import COORDINATES
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth.assembly import assemble_matrix, assemble_scalar, compile_form
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.eigen import largest_in_energy
from heston_rb.method.truth.linear import Matrix
from heston_rb.method.truth.problem import ParabolicProblem, Term


class Tracer:
    """Turns functions into formulas where it can, and checks those at the `probes`."""

    def __init__(self, probes: Sequence[Point]) -> None:
        self.probes = probes
        self.names = tuple(n for n in numeric_names(probes[0]) if all(n in mu for mu in probes))
        self._numbers = Points.of([{n: mu[n] for n in self.names} for mu in probes], self.names)

    def coefficient(self, name: str, function: Function | None) -> Coefficient:
        return Coefficient.of(name, function or (lambda _: 1.0), self.probes, self._numbers)

    def coefficients(self, problem: ParabolicProblem) -> AffineCoefficients:
        """The coefficients of a problem's terms and sources. `with_proofs` adds to its fields."""
        varying = {name: term for name, term in problem.bilinear.items() if term.coefficient}
        terms = varying | problem.linear
        return AffineCoefficients(
            terms=tuple(starmap(self._own, varying.items())),
            sources=tuple(starmap(self._own, problem.linear.items())),
            interpolations=tuple(self._interpolation(f, terms) for f in interpolated_fields(terms)),
        )

    def _own(self, name: str, term: Term) -> Coefficient:
        """The user's own coefficient of a term, without an interpolation's weight."""
        if isinstance(term.coefficient, InterpolationWeight):
            name, term = term.coefficient.field.form.name, term.coefficient.field.term
        return self.coefficient(name, term.coefficient)

    def _interpolation(self, field: InterpolatedField, terms: Mapping[str, Term]) -> Interpolation:
        weights = enumerate((term.coefficient for term in terms.values()), 1)
        places = [p for p, w in weights if isinstance(w, InterpolationWeight) and w.field is field]
        name, function = f"{field.form.name}.field", field.form.field
        return Interpolation(
            field=FieldCoefficient.at(field.x, name, function, self.probes, self._numbers),
            inverse=field.inverse,
            places=np.array(places),
            spare=field.spare,
        )


def with_proofs(coefficients: AffineCoefficients, space: EvolutionSpace) -> AffineCoefficients:
    """Gives each interpolation the proof of its error for this space, if it can have one."""
    problem = space.truth.problem
    fields = interpolated_fields(problem.bilinear | problem.linear)
    pairs = zip(coefficients.interpolations, fields, strict=True)
    proved = (replace(each, proof=_proof(space, field, each.field)) for each, field in pairs)
    return replace(coefficients, interpolations=tuple(proved))


def _proof(
    space: EvolutionSpace, field: InterpolatedField, traced: FieldCoefficient
) -> InterpolationProof | None:
    """A field in the mass has none, since X does not bound the time derivative in H."""
    truth, problem, name = space.truth, space.truth.problem, field.form.name
    if name.startswith("mass_terms") or (majorants := field.form.majorants()) is None:
        return None
    names = [*problem.bilinear, *problem.linear]
    profile = np.hstack([truth.term_profiles, truth.source_profiles])[:, names.index(name)]
    measure, width = truth.time.measure * profile**2, len(truth.sources) + len(space.functions)
    gram, offset, continuity = np.zeros((width, width)), 0.0, 0.0
    with closing(_assembled(truth, majorants.test)) as of_test:
        test_norm = _norm_in_energy(truth, of_test)
    if name in problem.linear:
        offset = test_norm * math.sqrt(assemble_scalar(majorants.trial) * measure.sum())
    else:
        with closing(_assembled(truth, majorants.trial)) as of_trial:
            continuity = test_norm * _norm_in_energy(truth, of_trial) * float(np.abs(profile).max())
            gram = test_norm**2 * space.gram(of_trial, measure)
    x, basis = _distinct_points(truth, field, traced)
    return InterpolationProof(x=x, basis=basis, gram=gram, offset=offset, continuity=continuity)


def _assembled(truth: Truth, form: Any) -> Matrix:
    return assemble_matrix(compile_form(form), truth.mass)


def _norm_in_energy(truth: Truth, matrix: Matrix) -> float:
    """A C with matrix(u, u) <= C^2 |u|_V^2, for a positive semidefinite matrix."""
    top = largest_in_energy(truth, matrix.apply, tolerance=1e-2, basis=32)
    return SAFETY * math.sqrt(top.value + top.radius)


def _distinct_points(
    truth: Truth, field: InterpolatedField, traced: FieldCoefficient
) -> tuple[Array, Array]:
    """All ranks' quadrature points and the basis there, but for those that the field cannot tell
    apart, as it reads only some coordinates."""
    x, basis = (np.hstack(truth.comm.allgather(part)) for part in (field.form.points, field.basis))
    formula = traced.formula
    is_read = [formula is None or formula.reads(name) for name in COORDINATES]
    _, first = np.unique(x * np.c_[is_read], axis=1, return_index=True)
    return x[:, first], basis[:, first]
