"""A leverage function as a coefficient of the forms."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from heston_rb.engines.equation.projection import from_knots, quadrature
from heston_rb.engines.equation.unit_leverage import UnitLeverage
from heston_rb.method.spaces.mesh_lines import TensorMesh
from heston_rb.method.truth.assembly import assemble_matrix, compile_form
from heston_rb.method.truth.discretisation import Truth


class LeverageCoefficient:
    """ln L as a function of the finite element space. It holds one row at a time."""

    def __init__(self, leverage: UnitLeverage, mesh: TensorMesh) -> None:
        rule = quadrature(mesh.x_lines, mesh.degree, leverage.knots)
        self._rows = leverage.log_values @ from_knots(rule, rule.points, leverage.knots)
        self._variances = len(mesh.v)
        self._compiled: dict[int, Any] = {}

    def on(self, space: Any) -> Any:
        """L, as a UFL expression."""
        self._logarithm = fem.Function(space)
        return ufl.exp(self._logarithm)

    def select(self, row: int, truth: Truth) -> None:
        """Take on this row, and assemble again the terms that depend on it."""
        values = self._logarithm.x
        values.array[: truth.local_size] = np.take(
            self._rows[row], truth.natural // self._variances
        )
        values.scatter_forward()
        for place, term in enumerate(truth.problem.terms):
            if self._logarithm in set(term.form.coefficients()):
                if place not in self._compiled:
                    self._compiled[place] = compile_form(term.form)
                matrix = assemble_matrix(self._compiled[place], truth.mass)
                truth.terms[place].assign([1.0], [matrix])
                matrix.close()
