"""Inner products of V."""

import ufl
from ufl import Form, Measure
from ufl.core.expr import Expr


def degenerate_seminorm(
    u: Expr, z: Expr, x_diffusion: Expr, v_diffusion: Expr, dx: Measure
) -> Form:
    """The integral of x_diffusion u_x z_x + v_diffusion u_v z_v."""
    return (x_diffusion * u.dx(0) * z.dx(0) + v_diffusion * u.dx(1) * z.dx(1)) * dx


def h1_seminorm(u: Expr, z: Expr) -> Form:
    """The integral of grad u . grad z, which is also the heat equation's operator."""
    return ufl.inner(ufl.grad(u), ufl.grad(z)) * ufl.dx


def l2(u: Expr, z: Expr) -> Form:
    """The integral of u z."""
    return u * z * ufl.dx
