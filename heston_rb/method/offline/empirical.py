"""Empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004) makes fields affine.

A field g(x, mu) becomes sum_m c_m(mu) q_m(x), and agrees with that at a magic point for each m.
Each q_m is 1 at its own point and 0 at the earlier ones, so the c_m fall as the error does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from numbers import Integral

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, warn_user
from heston_rb.method.spaces.box import Box, Point, field_at, training_points, value_at
from heston_rb.method.spaces.nodal import require_at_least_zero
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.field_form import FieldForm
from heston_rb.method.truth.fields import largest_in_rows
from heston_rb.method.truth.linear import Matrix
from heston_rb.method.truth.problem import Term

# Functions beyond the tolerance, whose size estimates the error. One alone can be 0 by symmetry.
_SPARE = 2
# A field that is met to this share of its size is affine, and its error is rounding.
_EXACT = 1e-13


@dataclass(frozen=True, eq=False)
class InterpolatedField:
    """The field of `term` is close to values at the magic points `x` @ `inverse` @ `basis`.

    `basis` is at the quadrature points of `form` that this rank owns.
    """

    term: Term
    form: FieldForm
    x: Array
    inverse: Array
    basis: Array
    spare: int


@dataclass(frozen=True)
class InterpolationWeight:
    """The coefficient of the term for one function of an interpolated field."""

    field: InterpolatedField
    index: int

    def __call__(self, mu: Point) -> float:
        field, own, name = self.field, self.field.term.coefficient, self.field.form.name
        values = field_at(field.form.field, field.x, mu, f"the field of {name}")
        factor = value_at(own, mu, f"the coefficient of {name}") if own else 1.0
        return factor * float(values @ field.inverse[:, self.index])


def interpolated_fields(terms: Mapping[str, Term]) -> list[InterpolatedField]:
    """The fields that some of these terms stand for."""
    weights = (term.coefficient for term in terms.values())
    return [w.field for w in weights if isinstance(w, InterpolationWeight) and w.index == 0]


def empirical_interpolation(
    truth: Truth, training: Sequence[Point] | Box, *, tolerance: float, max_size: int = 40
) -> Truth:
    """An affine truth, in which each term with a `field` has become a sum of terms.

    Reduce that one. Its reduced problem bounds or estimates the error against `truth`, with that of
    the interpolation. The cost of reducing grows with the square of the number of terms.

    Args:
        truth: An assembled problem with fields.
        training: Parameters by name, or a `Box` to sample. Each field is kept in memory for all of
            them, at every quadrature point.
        tolerance: The largest error of a field at the training points, as a share of its own
            largest value. Two more functions are added, for the estimates.
        max_size: The most functions for a field.

    Returns:
        The affine truth. It is closed along with `truth`.

    Raises:
        InputError: If no term has a field, or a field is 0 or not finite.

    Example:
        >>> from dataclasses import replace
        >>> uneven = method.Term(truth.problem.energy, field=lambda x, mu: mu["diffusion"] ** x[0])
        >>> with method.Truth(replace(truth.problem, terms=[uneven])) as exact:
        ...     affine = method.empirical_interpolation(exact, box, tolerance=1e-6)
        ...     gap = method.solve(exact, mu, family[0]) - method.solve(affine, mu, family[0])
        >>> len(affine.problem.terms), bool(np.abs(gap).max() < 1e-7)
        (8, True)
    """
    if not truth.field_forms:
        raise InputError("no term has a field, so there is nothing to interpolate")
    require_at_least_zero("tolerance", tolerance)
    if not (isinstance(max_size, Integral) and int(max_size) >= 1):
        raise InputError(f"max_size = {max_size} is invalid: it must be a count of at least 1")
    points, problem = training_points(training), truth.problem
    terms = problem.bilinear | problem.linear
    fields = {
        name: _interpolated(truth, terms[name], form, points, tolerance, max_size)
        for name, form in truth.field_forms.items()
    }
    return truth.own(_affine_truth(truth, fields))


def _interpolated(
    truth: Truth, term: Term, form: FieldForm, points: Sequence[Point], tolerance: float, most: int
) -> InterpolatedField:
    """Adds the worst training error, scaled, as a function, and its peak as a magic point."""
    errors = np.array([form.values(mu) for mu in points])
    sizes = largest_in_rows(truth.comm, errors)
    if not sizes.any():
        raise InputError(f"the field of {form.name} is 0 at all training points")
    errors = errors[sizes > 0] / sizes[sizes > 0, None]
    basis: list[Array] = []
    magic: list[Array] = []
    peaks: list[tuple[int, int]] = []
    within_tolerance = 0
    while (left := largest_in_rows(truth.comm, errors)).max() > _EXACT and len(basis) < most:
        within_tolerance += bool(left.max() <= tolerance and basis)
        if within_tolerance > _SPARE:
            break
        worst = errors[left.argmax()]
        peaks.append(_peak(truth, worst))
        at_peak = _column(truth, errors, *peaks[-1])
        basis.append(worst / at_peak[left.argmax()])
        magic.append(_column(truth, form.points, *peaks[-1]))
        errors = errors - np.outer(at_peak, basis[-1])

    # With a function for each training point the error is 0 there, and unknown elsewhere.
    is_used_up = len(basis) >= len(errors) > 1
    if is_used_up and not within_tolerance:
        warn_user(f"the field of {form.name} took all {len(errors)} training points: give more")
    elif left.max() > max(tolerance, _EXACT):
        warn_user(
            f"the interpolation of {form.name} stopped at max_size = {most} short of its "
            f"tolerance, {tolerance:g}, with an error of {left.max():.2g}"
        )
    functions = np.array(basis)
    at_magic = np.transpose([_column(truth, functions, *peak) for peak in peaks])
    is_affine = left.max() <= _EXACT and len(basis) < len(errors)
    spare = 0 if is_affine else min(_SPARE, len(basis))
    return InterpolatedField(
        term, form, np.transpose(magic), np.linalg.inv(at_magic), functions, spare
    )


def _peak(truth: Truth, values: Array) -> tuple[int, int]:
    """The rank that has the largest absolute value, and its place there."""
    rank = int(np.argmax(truth.comm.allgather(np.abs(values).max(initial=0.0))))
    return rank, int(np.abs(values).argmax()) if truth.comm.rank == rank else 0


def _column(truth: Truth, rows: Array, rank: int, place: int) -> Array:
    """One rank's column of `rows`, on all."""
    return np.array(truth.comm.bcast(rows[:, place] if truth.comm.rank == rank else None, rank))


def _affine_truth(truth: Truth, fields: Mapping[str, InterpolatedField]) -> Truth:
    """A field's first function keeps its term's place, so that all terms keep their names."""
    problem = truth.problem
    matrices = dict(zip(problem.bilinear, truth.terms, strict=True))
    vectors: dict[str, Array] = dict(zip(problem.linear, truth.sources, strict=True))
    columns = (*truth.term_profiles.T, *truth.source_profiles.T)
    profiles = dict(zip((*matrices, *vectors), columns, strict=True))

    def expanded(group: str) -> list[tuple[str, int]]:
        """Each affine term of the group: the name of its origin, and which function of it."""
        names = [f"{group}[{place}]" for place in range(len(getattr(problem, group)))]
        later = [(n, m) for n in names if n in fields for m in range(1, len(fields[n].basis))]
        return [(name, 0) for name in names] + later

    def term(name: str, index: int) -> Term:
        if name not in fields:
            return (problem.bilinear | problem.linear)[name]
        weight = InterpolationWeight(fields[name], index)
        return replace(fields[name].term, coefficient=weight, field=None)

    def matrix(name: str, index: int) -> Matrix:
        if name not in fields:
            return matrices[name]
        return truth.own(fields[name].form.matrix(fields[name].basis[index], truth.mass))

    def vector(name: str, index: int) -> Array:
        if name not in fields:
            return vectors[name]
        return fields[name].form.vector(fields[name].basis[index]) * truth.free

    def in_time(origins: list[tuple[str, int]]) -> Array:
        return np.reshape([profiles[name] for name, _ in origins], (-1, len(truth.time))).T

    terms, masses, sources = map(expanded, ("terms", "mass_terms", "sources"))
    affine = replace(
        problem,
        terms=list(starmap(term, terms)),
        mass_terms=list(starmap(term, masses)),
        sources=list(starmap(term, sources)),
    )
    return truth.derived(
        affine,
        list(starmap(matrix, terms + masses)),
        in_time(terms + masses),
        np.reshape(list(starmap(vector, sources)), (len(sources), truth.local_size)),
        in_time(sources),
    )
