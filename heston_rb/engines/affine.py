"""The coefficients of the affine Heston operator, and the time scaling that removes one."""

import numpy as np

from heston_rb.base.arrays import Array

NAMES = ("kappa", "theta", "sigma", "rho", "rate", "dividend")
FORWARD_TERMS = 5
SPOT_TERMS = 7
KAPPA_SHARE = 0.2


def coefficients(mu: Array) -> Array:
    """(1, rho sigma, sigma^2, kappa, kappa theta, r - q, r), from rows of `NAMES`.

    In forward moneyness only the first `FORWARD_TERMS` remain.
    """
    kappa, theta, sigma, rho, rate, dividend = mu.T
    thetas = np.ones((len(mu), SPOT_TERMS))
    thetas[:, 1] = rho * sigma
    thetas[:, 2] = sigma * sigma
    thetas[:, 3] = kappa
    thetas[:, 4] = kappa * theta
    thetas[:, 5] = rate - dividend
    thetas[:, 6] = rate
    return thetas


def coefficient_slopes(mu: Array) -> Array:
    """Derivatives of `coefficients` by kappa, theta, sigma, rho and rate: shape (rows, 5, 7)."""
    kappa, theta, sigma, rho = mu.T[:4]
    slopes = np.zeros((len(mu), 5, SPOT_TERMS))
    slopes[:, 0, 3] = slopes[:, 4, 5] = slopes[:, 4, 6] = 1.0
    slopes[:, 0, 4] = theta
    slopes[:, 1, 4] = kappa
    slopes[:, 2, 1] = rho
    slopes[:, 2, 2] = 2 * sigma
    slopes[:, 3, 1] = sigma
    return slopes


def memory(kappa: Array, time: Array | float) -> Array:
    """(1 - e^(-kappa t)) / kappa: the weight of v0 in the expected total variance."""
    kappa = np.maximum(kappa, 1e-9)
    return np.asarray(-np.expm1(-kappa * time) / kappa)


def time_scale(kappa: Array | float, sigma: Array | float) -> Array:
    """c = sigma + kappa / 5. Prices at (kappa, theta, sigma, v0) / c and maturity c T are equal."""
    return np.asarray(sigma + KAPPA_SHARE * kappa)


def scaled_kappa(scaled_sigma: Array | float) -> Array:
    """kappa where c = 1."""
    return np.asarray((1 - scaled_sigma) / KAPPA_SHARE)
