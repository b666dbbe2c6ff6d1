"""Nodal values from what a user gives for them."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError

# A function of the coordinates x[0], x[1], x[2], a DOLFINx Function, nodal values or a constant.
# Also a list of the first three.
Field = Any


def is_dolfinx_function(value: Any) -> bool:
    return hasattr(value, "function_space")


def nodal_values(field: Field, points: Array, name: str, read: Callable[[Any], Array]) -> Array:
    """A user's function or array at the `points`, which run along the last axis.

    `read` gives the values of a DOLFINx Function.
    """
    if isinstance(field, list | tuple) and any(map(callable, field)):
        return np.array([nodal_values(member, points, name, read) for member in field])
    if is_dolfinx_function(field):
        field = read(field)
    elif hasattr(field, "ufl_shape"):
        raise InputError(f"{name} is a UFL expression: give truth.project() of it")
    elif callable(field):
        field = _evaluated(field, points, name)
    values = finite_array(field, name)
    if not values.ndim:
        return np.full(points.shape[1], values)
    if values.shape[-1:] != points.shape[1:]:
        raise InputError(
            f"{name} has the shape {values.shape}, but must have a value for each of the "
            f"{points.shape[1]} nodes"
        )
    return values


def _evaluated(function: Callable[[Array], Any], points: Array, name: str) -> Any:
    """A function's values: with all points at once, as DOLFINx calls it, or else one by one."""
    try:
        values = function(points.copy())
    except (TypeError, ValueError):
        values = None
    # One number for all points may be a constant, but also a norm that was meant for one point.
    if np.ndim(values) == 0:
        values = [function(point) for point in points.T.copy()]
    if np.shape(values) not in {points.shape[1:], (1, points.shape[1])}:
        raise InputError(f"{name} must give one value for each node, not {np.shape(values)}")
    return np.ravel(values)


def finite_array(given: Any, name: str) -> Array:
    try:
        array = np.asarray(given)
        if array.dtype.kind in "cSU":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must consist of real numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a value that is not finite")
    return array


def require_at_least_zero(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and float(value) >= 0):
        raise InputError(f"{name} = {value} is invalid: it must be a number of at least 0")


def family_weights(given: Any, members: int, name: str) -> Array:
    """Coefficients in a family of initial values, along the last axis."""
    weights = finite_array(given, name)
    if weights.shape[-1:] != (members,):
        raise InputError(
            f"{name} has the shape {weights.shape}, but must have an entry for each of the "
            f"family's {members} initial values"
        )
    return weights
