"""Viscous Burgers' equation u_t + u u_x = nu u_xx. Its linear terms are those of `norms`."""

import ufl
from ufl import Form
from ufl.core.expr import Expr


def convection(velocity: Expr, u: Expr, z: Expr) -> Form:
    """The trilinear form c(velocity, u, z): the integral of velocity u_x z."""
    return velocity * u.dx(0) * z * ufl.dx
