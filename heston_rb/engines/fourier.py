"""The semi-closed form. It shares no numerics with the PDE code, so each checks the other.

With x = ln(F / K) and phi the characteristic function of ln(S_T / F), Lewis's formula for the
undiscounted put of strike 1 is

    P = 1 - e^(x/2) / (2 pi) int e^(i u x) phi(u - i/2) / (u^2 + 1/4) du.

The contour is bent into the half-plane where e^(i u x) decays (Andersen and Lake; Levendorskii's
sinh acceleration), and the trapezoidal rule is refined until it has converged. No cut-off or
node count is fixed in advance.
"""

import numpy as np
from numpy.typing import NDArray

from heston_rb.base.arrays import Array, Mask, distinct_columns
from heston_rb.base.blas import one_thread
from heston_rb.engines.european import european_jet
from heston_rb.engines.protocol import wide_strike_range
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import Contracts, Refusals
from heston_rb.finance.valuation import Jet

Complex = NDArray[np.complex128]

_ANGLE = 0.4
_RADIUS = 0.5
_FIRST_STEP = 0.16
_HALVINGS = 9
_CHUNK = 512
_ROUND_OFF = 2 * float(np.finfo(float).eps)


class FourierEngine:
    """Prices European contracts without barriers."""

    name = "fourier"
    strike_range = staticmethod(wide_strike_range)

    def refusals(self, contracts: Contracts) -> Refusals:
        refusals = Refusals(len(contracts))
        refusals.add(contracts.early, "exercise must be european for the fourier engine")
        refusals.add(contracts.barred, "lower and upper must be empty for the fourier engine")
        return refusals

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        with one_thread:
            return european_jet(contracts, greeks, unit_put)


def unit_put(heston: Array, maturity: Array, x: Array, digital: Mask, greeks: bool) -> Jet:
    """P, or the digital put P - P_x, for columns of (v0, kappa, theta, sigma, rho)."""
    result = Jet.zeros(len(x), greeks)
    cases = np.vstack([_angle(heston, maturity, x), maturity, heston])
    order = np.lexsort(cases)
    for start in range(0, len(x), _CHUNK):
        rows = order[start : start + _CHUNK]
        result.data[:, rows] = _integrate(cases[:, rows], x[rows], digital[rows], greeks)
    result.data[jet.VALUE] += 1.0
    result.data[jet.INDICATOR_AND_BOUND] = np.nan
    return result


def _angle(heston: Array, maturity: Array, x: Array) -> Array:
    """The contour's slope. Between 0 and the edge of the distribution it must stay shallow."""
    v0, kappa, theta, sigma, rho = heston
    side = np.where(x < 0, -1.0, 1.0)
    inside = side * (sigma * x - rho * (v0 + kappa * theta * maturity)) < 0
    return side * np.where(inside, np.minimum(_ANGLE, np.arccos(np.abs(rho)) / 2), _ANGLE)


def _integrate(cases: Array, x: Array, digital: Mask, greeks: bool) -> Array:
    scan = np.arange(0.0, 44.0)
    size = np.abs(_Integrand(cases, x, digital, scan, False).terms) * np.exp(greeks * scan * 2)
    alive = np.flatnonzero((size > 1e-18).any(axis=0))
    reach = float(scan[alive[-1]] if len(alive) else 0.0) + 1.0

    step = _FIRST_STEP
    weights = np.full(int(reach / step) + 2, step)
    weights[0] /= 2
    count = len(weights)
    sums = _Integrand(cases, x, digital, step * np.arange(count, dtype=np.float64), greeks).sums(
        weights
    )
    change = np.zeros(len(x))
    open_rows = np.arange(len(x))
    for _ in range(_HALVINGS):
        nodes: Array = step * (np.arange(count, dtype=np.float64) + 0.5)
        step, count = step / 2, count * 2
        refined = sums[:, open_rows] / 2
        for part in np.array_split(nodes, len(nodes) * len(open_rows) // 200_000 + 1):
            integrand = _Integrand(
                cases[:, open_rows], x[open_rows], digital[open_rows], part, greeks
            )
            refined += integrand.sums(np.full(len(part), step))
        change[open_rows] = np.abs(refined[jet.VALUE] - sums[jet.VALUE, open_rows])
        sums[:, open_rows] = refined
        open_rows = open_rows[change[open_rows] > 1e-13 * (1 + refined[jet.ESTIMATE])]
        if not len(open_rows):
            break
    # Halving the step squares the error, so a converged sum is left with round-off alone.
    sums[jet.ESTIMATE] = _ROUND_OFF * (1 + sums[jet.ESTIMATE]) * (2 + np.abs(x))
    sums[jet.ESTIMATE, open_rows] += change[open_rows]
    return sums


class _Integrand:
    """The integrand of P - 1 at the points u(y) of each row's contour."""

    def __init__(self, cases: Array, x: Array, digital: Mask, y: Array, greeks: bool) -> None:
        distinct, self._place = distinct_columns(cases)
        angle, maturity, *heston = distinct[:, :, None]
        u = _RADIUS * (np.sinh(y + 1j * angle) - 1j * np.sin(angle))
        exponent, self._slopes = log_characteristic(u, maturity, heston, greeks)
        factor = -_RADIUS / np.pi * np.cosh(y + 1j * angle) / (u * u + 0.25)
        self._by_x = (0.5 + 1j * u)[self._place]
        self.terms = np.exp(exponent[self._place] + self._by_x * x[:, None]) * factor[self._place]
        self.terms[digital] *= 1 - self._by_x[digital]

    def sums(self, weights: Array) -> Array:
        """Rows of a jet; the row ESTIMATE holds the sum of magnitudes."""
        sums = Jet.zeros(len(self.terms), bool(self._slopes)).data
        sums[jet.VALUE] = self.terms.real @ weights
        sums[jet.ESTIMATE] = np.abs(self.terms.real) @ weights
        if self._slopes:
            sums[jet.X] = (self.terms * self._by_x).real @ weights
            sums[jet.XX] = (self.terms * self._by_x**2).real @ weights
            for row, slope in self._slopes.items():
                sums[row] = (self.terms * slope[self._place]).real @ weights
        return sums


def log_characteristic(
    u: Complex, maturity: Array, heston: list[Array], slopes: bool
) -> tuple[Complex, dict[int, Complex]]:
    """ln phi(u - i/2) = kappa theta A + v0 B, and its derivatives keyed by jet row.

    No step divides by sigma, so the limit sigma = 0 is exact.
    """
    v0, kappa, theta, sigma, rho = heston
    kappa = np.maximum(kappa, 1e-12)
    a, spin = u * u + 0.25, 0.5 + 1j * u
    beta = kappa - rho * sigma * spin
    # beta^2 + sigma^2 a, arranged so that nothing cancels as |rho| tends to 1.
    d = np.sqrt(kappa**2 + sigma * spin * (sigma - 2 * kappa * rho - sigma * (1 - rho**2) * spin))
    r = -a / (beta + d)
    e = -np.expm1(-d * maturity) / d
    y = sigma**2 * r * e / 2
    ratio, ratio_slope = _log_ratio(y, slopes)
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
        jet.V0: b,
        jet.KAPPA: theta * level + through(1.0, 0.0),
        jet.THETA: kappa * level,
        jet.SIGMA: through(-rho * spin, 1.0),
        jet.RHO: through(-sigma * spin, 0.0),
        jet.MATURITY: kappa * theta * b - v0 * a * decay / (2 * (1 + y) ** 2),
    }


def _log_ratio(y: Complex, slope: bool) -> tuple[Complex, Complex | float]:
    """ln(1 + y) / y and its derivative, accurate for small y."""
    tiny = np.abs(y) < 1e-5
    safe = np.where(tiny, 1.0, y)
    shifted = 1 + safe
    # Dividing by the rounded 1 + y, less 1, cancels the rounding error of the logarithm.
    ratio = np.where(tiny, 1 - y / 2 + y * y / 3, np.log(shifted) / (shifted - 1))
    if not slope:
        return ratio, 0.0
    return ratio, np.where(tiny, -0.5 + 2 * y / 3, (1 / shifted - ratio) / safe)
