"""A form whose integrand is multiplied by a field, which is known at the quadrature points."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Grad
from ufl.corealg.traversal import unique_pre_traversal

from heston_rb.base.arrays import Array
from heston_rb.method.spaces.box import Point, field_at
from heston_rb.method.truth.assembly import (
    assemble_matrix,
    assemble_vector,
    compile_form,
    copied_inputs,
)
from heston_rb.method.truth.fields import on_every_rank, owned_points
from heston_rb.method.truth.linear import Matrix

# The quadrature is exact for a field of this degree, unless the form states a degree of its own.
_FIELD_DEGREE = 2


class Majorants(NamedTuple):
    """Two forms with |form(u, z) under a field g| <= max|g| sqrt(trial(u, u) test(z, z)).

    For a linear form, `trial` has no arguments and is a number.
    """

    trial: Any
    test: Any


class FieldForm:
    """Assembles the form of the term `name` for any values at its quadrature `points`."""

    def __init__(self, name: str, form: Any, field: Callable[[Array, Point], Array]) -> None:
        self.name, self.field = name, field
        self._space = form.arguments()[0].ufl_function_space()
        form = expand_derivatives(ufl.replace(form, copied_inputs(form)))
        degree = max(map(_quadrature_degree, form.integrals()))
        self._plain = ufl.Form(
            [part.reconstruct(metadata={"quadrature_degree": degree}) for part in form.integrals()]
        )
        mesh = self._space.mesh
        self._rule = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree)
        self._factor = fem.Function(fem.functionspace(mesh, self._rule))
        self.points = owned_points(self._factor.function_space)
        self._compiled = compile_form(self._with(lambda integrand: self._factor * integrand))

    def _with(self, change: Callable[[Any], Any]) -> Any:
        """The form with each integrand changed, under the same quadrature."""
        parts = self._plain.integrals()
        return ufl.Form([part.reconstruct(integrand=change(part.integrand())) for part in parts])

    def values(self, mu: Point) -> Array:
        """The field at this rank's points. Every rank must call."""
        name = f"the field of {self.name}"
        comm = self._space.mesh.comm
        return on_every_rank(comm, lambda: field_at(self.field, self.points, mu, name))

    def _take(self, values: Array) -> None:
        self._factor.x.array[: len(values)] = values
        self._factor.x.scatter_forward()

    def matrix(self, values: Array, pattern: Matrix) -> Matrix:
        self._take(values)
        return assemble_matrix(self._compiled, pattern)

    def vector(self, values: Array) -> Array:
        self._take(values)
        return assemble_vector(self._compiled)

    def majorants(self) -> Majorants | None:
        """By Cauchy-Schwarz, or None if the form has second derivatives or a weight is negative.

        The integrand is sum c_ab D_a u D_b z, where each D is the identity or a first derivative.
        The majorants have the integrands sum |c_ab| (D_a u)^2 and sum |c_ab| (D_b z)^2.
        """
        _, weights = self._rule.custom_quadrature()
        if weights.min() < 0 or any(map(_has_second_derivative, self._plain.integrals())):
            return None
        u, z = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        is_bilinear = len(self._plain.arguments()) == 2
        of_test, of_trial = list(_parts(z, u)), list(_parts(u, z)) if is_bilinear else [({}, 1)]

        def summed(integrand: Any, for_trial: bool) -> Any:
            return sum(
                abs(ufl.replace(integrand, trial_unit | test_unit))
                * (trial_square if for_trial else test_square)
                for trial_unit, trial_square in of_trial
                for test_unit, test_square in of_test
            )

        return Majorants(
            trial=self._with(lambda integrand: summed(integrand, for_trial=True)),
            test=self._with(lambda integrand: summed(integrand, for_trial=False)),
        )


def _parts(argument: Any, other: Any) -> Iterator[tuple[dict[Any, Any], Any]]:
    """A pair for each D among the identity and the first derivatives.

    The first is the replacement that leaves an integrand's factor of D(argument) alone, and the
    second is D(argument) D(other).
    """
    gradient = ufl.grad(argument)
    (dimension,) = gradient.ufl_shape
    yield {gradient: ufl.zero(dimension), argument: ufl.as_ufl(1.0)}, argument * other
    for axis, unit in enumerate(np.eye(dimension).tolist()):
        picks = {gradient: ufl.as_vector(unit), argument: ufl.zero()}
        yield picks, argument.dx(axis) * other.dx(axis)


def _quadrature_degree(integral: Any) -> int:
    stated = integral.metadata().get("quadrature_degree")
    estimated = estimate_total_polynomial_degree(integral.integrand()) + _FIELD_DEGREE
    return int(estimated if stated is None else stated)


def _has_second_derivative(integral: Any) -> bool:
    gradients = (n for n in unique_pre_traversal(integral.integrand()) if isinstance(n, Grad))
    inner = (gradient.ufl_operands[0] for gradient in gradients)
    return any(isinstance(n, Grad) and isinstance(n.ufl_operands[0], ufl.Argument) for n in inner)
