"""The Heston operator in x = ln S and variance v, term by term.

With t the time to maturity, prices solve

    u_t = L^2 v/2 (u_xx - u_x) + rho sigma L v u_xv + sigma^2 v/2 u_vv
          + kappa (theta - v) u_v + (r - q) u_x - r u,

where the leverage L(x) is 1 in Heston's own model.

Each term takes the trial function `u` and the test function `z`, which may carry a weight.
`dx` integrates over the domain and `edge` over v = 0, where the equation degenerates to
u_t = kappa theta u_v + (r - q) u_x - r u. Testing that equation too is consistent, and keeps the
scheme stable when the Feller condition fails.
"""

import ufl
from ufl import Form, Measure
from ufl.core.expr import Expr


def mass(u: Expr, z: Expr, dx: Measure, edge: Measure, edge_weight: Expr) -> Form:
    """The inner product of H, and the term with coefficient r."""
    return u * z * dx + edge_weight * u * z * edge


def spot_diffusion(u: Expr, z: Expr, v: Expr, dx: Measure, leverage: Expr | int = 1) -> Form:
    """Coefficient 1."""
    return v / 2 * u.dx(0) * ((leverage**2 * z).dx(0) + leverage**2 * z) * dx


def correlation(u: Expr, z: Expr, v: Expr, dx: Measure, leverage: Expr | int = 1) -> Form:
    """Coefficient rho sigma. By parts in x only, so the natural condition at the top is u_v = 0."""
    return v * u.dx(1) * (leverage * z).dx(0) * dx


def variance_diffusion(u: Expr, z: Expr, v: Expr, dx: Measure) -> Form:
    """Coefficient sigma^2."""
    return u.dx(1) * (v * z.dx(1) + z) / 2 * dx


def mean_reversion(u: Expr, z: Expr, v: Expr, dx: Measure) -> Form:
    """Coefficient kappa."""
    return v * u.dx(1) * z * dx


def variance_drift(u: Expr, z: Expr, dx: Measure, edge: Measure, edge_weight: Expr) -> Form:
    """Coefficient kappa theta."""
    return -u.dx(1) * z * dx - edge_weight * u.dx(1) * z * edge


def carry(u: Expr, z: Expr, dx: Measure, edge: Measure, edge_weight: Expr) -> Form:
    """Coefficient r - q."""
    return -u.dx(0) * z * dx - edge_weight * u.dx(0) * z * edge


def weight(x: Expr, v: Expr, x_scale: Expr, v_scale: Expr, x_power: Expr, v_power: Expr) -> Expr:
    """(1 + (x / x_scale)^2)^-x_power (1 + v / v_scale)^-v_power: large where prices are read."""
    return ufl.exp(-x_power * ufl.ln(1 + (x / x_scale) ** 2) - v_power * ufl.ln(1 + v / v_scale))
