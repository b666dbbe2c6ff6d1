"""The moments of the spot over its forward, e^X, in the Heston model."""

import math

from heston_rb.finance.parameters import Heston

# The formula divides by sigma^2. More vol-of-vol only fattens the tails.
_LEAST_SIGMA = 1e-4


def log_moment(heston: Heston[float], time: float, p: float) -> float:
    """ln E e^(p X) at `time`, or infinity where the moment has exploded."""
    v0, kappa, theta, sigma, rho = heston
    sigma = max(sigma, _LEAST_SIGMA)
    source, damping = p * (p - 1), kappa - rho * sigma * p
    discriminant = damping**2 - sigma**2 * source
    angle = math.sqrt(abs(discriminant)) * time / 2
    if discriminant >= 0:
        # cosh and sinh over e^angle, which cannot overflow.
        log_scale, even, odd = angle, (1 + math.exp(-2 * angle)) / 2, -math.expm1(-2 * angle) / 2
    elif angle < math.pi:
        log_scale, even, odd = 0.0, math.cos(angle), math.sin(angle)
    else:
        return math.inf
    odd = time / 2 * (odd / angle if angle else 1.0)
    denominator = even + damping * odd
    if denominator <= 0:
        return math.inf
    level = damping * time - 2 * (log_scale + math.log(denominator))
    return max(v0 * source * odd / denominator + kappa * theta / sigma**2 * level, 0.0)


def with_constant_leverage(heston: Heston[float], c: float) -> Heston[float]:
    """The plain Heston model that it equals."""
    v0, kappa, theta, sigma, rho = heston
    return Heston(c * c * v0, kappa, c * c * theta, c * sigma, rho)
