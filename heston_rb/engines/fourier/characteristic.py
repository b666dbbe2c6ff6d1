"""The characteristic function phi of ln(S_T / F) in the Heston model."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.engines.equation.transform import Complex, log_ratio
from heston_rb.finance.parameters import LEAST_KAPPA, Heston


def log_characteristic(
    u: Complex, maturity: Array, heston: Heston[Array], slopes: bool
) -> tuple[Complex, dict[str, Complex]]:
    """ln phi(u - i/2) = kappa theta level + v0 b, and its derivatives by name.

    No step divides by sigma, so the limit sigma = 0 is exact.
    """
    v0, kappa, theta, sigma, rho = heston
    # At a kappa of 0 the root d would vanish along with sigma.
    kappa = np.maximum(kappa, LEAST_KAPPA)
    a, spin = u * u + 0.25, 0.5 + 1j * u
    beta = kappa - rho * sigma * spin
    # beta^2 + sigma^2 a, arranged so that nothing cancels as |rho| tends to 1.
    d = np.sqrt(kappa**2 + sigma * spin * (sigma - 2 * kappa * rho - sigma * (1 - rho**2) * spin))
    r = -a / (beta + d)
    e = -np.expm1(-d * maturity) / d
    y = sigma**2 * r * e / 2
    ratio, ratio_slope = log_ratio(y, slopes)
    b = -a * e / (2 * (1 + y))
    level = r * (maturity - e * ratio)
    exponent = kappa * theta * level + v0 * b
    if not slopes:
        return exponent, {}

    decay = np.exp(-d * maturity)

    def through(d_beta: Complex | float, d_sigma: float) -> Complex:
        d_d = (beta * d_beta + sigma * a * d_sigma) / d
        d_r = -r * (d_beta + d_d) / (beta + d)
        d_e = (maturity * decay - e) * d_d / d
        d_y = sigma * d_sigma * r * e + sigma**2 * (d_r * e + r * d_e) / 2
        d_b = (-a * d_e / 2 - b * d_y) / (1 + y)
        d_level = d_r * (maturity - e * ratio) - r * (d_e * ratio + e * ratio_slope * d_y)
        return np.asarray(kappa * theta * d_level + v0 * d_b)

    return exponent, {
        "v0": b,
        "kappa": theta * level + through(1.0, 0.0),
        "theta": kappa * level,
        "sigma": through(-rho * spin, 1.0),
        "rho": through(-sigma * spin, 0.0),
        "maturity": kappa * theta * b - v0 * a * decay / (2 * (1 + y) ** 2),
    }
