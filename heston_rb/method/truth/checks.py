"""What must be true of a problem before it is assembled."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import ufl
from dolfinx import fem

from heston_rb.base.errors import InputError
from heston_rb.method.spaces.nodal import finite_array
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.problem import ParabolicProblem, Term

_KINDS = {1: "linear, in a test function alone", 2: "bilinear, in a trial and a test function"}


def require_sound(problem: ParabolicProblem) -> None:
    if not isinstance(problem, ParabolicProblem):
        raise InputError("a Truth is made from a ParabolicProblem")
    _require_scalar_lagrange(problem.space)
    _require_time_grid(problem.time)
    if not (problem.boundary is None or callable(problem.boundary)):
        raise InputError("boundary must be a function of the coordinates, true where u is fixed")
    require_form(problem.mass, problem.space, 2, "mass")
    require_form(problem.energy, problem.space, 2, "energy")
    for group, terms, arguments in (("terms", problem.terms, 2), ("sources", problem.sources, 1)):
        if not isinstance(terms, Sequence):
            raise InputError(f"{group} must be a list of Term")
        for place, term in enumerate(terms):
            _require_term(term, problem.space, arguments, f"{group}[{place}]")


def _require_scalar_lagrange(space: Any) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError("space must be a function space of DOLFINx")
    if space.value_shape or space.num_sub_spaces:
        raise InputError("the space is vector-valued or mixed, and only scalar ones are supported")
    if not space.element.interpolation_ident:
        raise InputError("the space must be a Lagrange space, whose unknowns are nodal values")


def _require_time_grid(time: Any) -> None:
    if not isinstance(time, TimeGrid):
        raise InputError("time must be a TimeGrid, such as TimeGrid.uniform(horizon, count)")
    steps, implicitness, weights = (finite_array(part, "the time grid") for part in astuple(time))
    if not (steps.ndim == 1 and steps.size and steps.shape == implicitness.shape == weights.shape):
        raise InputError("a time grid needs a length, an implicitness and a weight for each step")
    if steps.min() <= 0 or weights.min() <= 0:
        raise InputError("the steps and the weights of a time grid must be positive")
    if implicitness.min() < 0 or implicitness.max() > 1:
        raise InputError("the implicitness of a time step must be in [0, 1]")


def _require_term(term: Term, space: Any, arguments: int, name: str) -> None:
    if not isinstance(term, Term):
        raise InputError(f"{name} must be a Term: write Term(form) or Term(form, coefficient)")
    require_form(term.form, space, arguments, name)
    for part, factor in (("coefficient", term.coefficient), ("profile", term.profile)):
        if not (factor is None or callable(factor)):
            raise InputError(f"the {part} of {name} must be a function: put a constant in the form")


def require_form(form: Any, space: Any, arguments: int, name: str) -> None:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != arguments:
        raise InputError(f"{name} must be a UFL form that is {_KINDS[arguments]}")
    # Unlike those of DOLFINx, UFL's spaces are equal if their meshes and elements are.
    if not all(ufl.FunctionSpace.__eq__(space, a.ufl_function_space()) for a in form.arguments()):
        raise InputError(f"{name} is a form on another function space than the problem's")
