"""Lewis's integral on a bent contour.

With x = ln(F / K), the undiscounted put of strike 1 is

    P = 1 - e^(x/2) / (2 pi) int e^(i u x) phi(u - i/2) / (u^2 + 1/4) du.

The contour u = radius (sinh(y + i angle) - i sin(angle)) bends into the half-plane where the
integrand decays (Andersen and Lake; Levendorskii's sinh acceleration). The trapezoidal rule in y
is refined until it has settled, so no cut-off or node count is fixed in advance.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask, distinct_columns, in_pieces
from heston_rb.engines import compiled
from heston_rb.engines.equation.transform import SERIES_RADIUS, Complex, log_ratio
from heston_rb.engines.protocol import Derivatives
from heston_rb.engines.rules.parity import Forwards
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.parameters import HESTON_NAMES, LEAST_KAPPA, Heston, total_variance
from heston_rb.finance.valuation import DECAY, GAMMA, VEGA, Valuation

# A change this small between two steps means that only round-off is left.
FULL_ACCURACY = 1e-13
_EPSILON = float(np.finfo(float).eps)
# The error is about exp(-2 pi strip / step), with the half-width `strip` of the integrand's
# analytic strip in y. The first step aims at the tolerance, so one halving usually confirms it.
_STRIP = 0.4
# numpy works on this many rows, and this many terms, at a time.
_ROWS_AT_ONCE, _TERMS_AT_ONCE = 512, 200_000


def log_characteristic(
    u: Complex, maturity: Array, heston: Heston[Array], slopes: bool
) -> tuple[Complex, dict[str, Complex]]:
    """ln phi(u - i/2) = kappa theta level + v0 b, and its derivatives by name.

    phi is the characteristic function of ln(S_T / F).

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


class _Rule(NamedTuple):
    """The contour and its refinement, in the order in which compiled/fourier.c reads them."""

    # The usual slope. Steeper contours come close to the singularities on the imaginary axis.
    angle: float = 0.4
    radius: float = 0.5
    # The end of y. There u is 1e19, and even an integrand like 1 / u^2 has died out.
    farthest: float = 44.0
    halvings: int = 9
    # The relative change at which the second derivative, the slowest to settle, counts as known.
    gamma_tolerance: float = 1e-7
    # On the other side e^(i u x) grows before phi wins, by about e^(this^2 / 2).
    wrong_side_growth: float = 2.0
    # Terms below this share of the tolerance end the contour.
    negligible: float = 1e-4
    full_accuracy: float = FULL_ACCURACY
    least_kappa: float = LEAST_KAPPA
    series_radius: float = SERIES_RADIUS
    step: float = 0.0
    tolerance: float = FULL_ACCURACY


@lru_cache(maxsize=16)
def _rule_for(tolerance: float) -> _Rule:
    return _Rule(step=2 * math.pi * _STRIP / math.log(10 / tolerance), tolerance=tolerance)


class _TrapezoidSums(NamedTuple):
    """Trapezoidal sums. `magnitudes` sum the terms' sizes: of the value, and of `d_xx`."""

    values: Valuation
    magnitudes: Array


def integrate(
    dynamics: Dynamics,
    forwards: Forwards,
    derivatives: Derivatives,
    tolerance: float,
    other_side: bool = False,
    added_variance: Array | None = None,
) -> tuple[Valuation, bool]:
    """The put P, or the digital put P - P_x, and whether some row may not have settled.

    Derivatives that have not settled are NaN. The log-spot may have an independent normal term of
    this `added_variance`, which only numpy takes.
    """
    rule = _rule_for(tolerance)
    result = Valuation.zeros(len(forwards.x), bool(derivatives), HESTON_NAMES)
    if compiled.kernels is not None and added_variance is None:
        is_doubtful = compiled.kernels.integrate(
            *rule, derivatives, other_side, dynamics.table, dynamics.index, *forwards, result.table
        )
        return _with_greek_estimates(result, dynamics, forwards), bool(is_doubtful)
    if added_variance is None:
        compiled.warn_of_fallback()
        added_variance = np.zeros(len(forwards.x))
    heston = dynamics.by_row
    angles = _contour_angles(rule, heston, forwards, other_side)
    contours = np.array([angles, forwards.maturity, added_variance, *heston])
    for rows in in_pieces(np.lexsort(contours), _ROWS_AT_ONCE):
        result.put(rows, _refined_sums(rule, contours[:, rows], forwards.take(rows), derivatives))
    result.value += 1.0
    result.indicator_and_bounds = np.nan
    return _with_greek_estimates(result, dynamics, forwards), True


def _with_greek_estimates(sums: Valuation, dynamics: Dynamics, forwards: Forwards) -> Valuation:
    """Spreads the estimate of `d_xx`, whose terms have a factor u^2, to the other Greeks.

    That factor is about |u| for `d_x`. It is at most about u^2 T / 2 for v0, and u^2 / 2 times the
    variance for the maturity.
    """
    if sums.with_derivatives:
        of_greeks, heston = sums.greek_estimates, dynamics.by_row
        of_greeks[:] = of_greeks[GAMMA] + sums.estimate
        of_greeks[GAMMA] *= 2
        of_greeks[VEGA] *= np.sqrt(heston.v0) * forwards.maturity
        of_greeks[DECAY] *= heston.v0 + heston.theta
    return sums


def _contour_angles(
    rule: _Rule, heston: Heston[Array], forwards: Forwards, other_side: bool
) -> Array:
    """The contour's slope: towards the side of x, unless x is between 0 and the density's edge.

    There the far integrand decays on the other side. A shallow slope usually does; as |rho| nears
    1 only the `other_side` converges.
    """
    x, maturity = forwards.x, forwards.maturity
    side = np.where(x < 0, -1.0, 1.0)
    edge = heston.rho * (heston.v0 + heston.kappa * heston.theta * maturity)
    inside = side * (heston.sigma * x - edge) < 0
    if other_side:
        deviation = np.sqrt(total_variance(heston, maturity))
        slope = -np.minimum(rule.angle, rule.wrong_side_growth * deviation / (np.abs(x) + 1e-300))
    else:
        slope = np.minimum(rule.angle, np.arccos(np.abs(heston.rho)) / 2)
    return side * np.where(inside, slope, rule.angle)


def _refined_sums(
    rule: _Rule, contours: Array, forwards: Forwards, derivatives: Derivatives
) -> Valuation:
    """The integral, from halving the step until each row has settled."""
    scan = np.arange(0.0, rule.farthest)
    sizes = np.abs(_Integrand(rule, contours, forwards, scan, False).terms)
    alive = sizes * np.exp(2 * scan * bool(derivatives)) > rule.negligible * rule.tolerance
    reach = 1.0 + scan[alive.any(axis=0)].max(initial=0.0)

    step, count = rule.step, int(reach / rule.step) + 2
    weights = np.full(count, step)
    weights[0] /= 2
    nodes = step * np.arange(count, dtype=float)
    sums, magnitudes = _Integrand(rule, contours, forwards, nodes, bool(derivatives)).sums(weights)
    magnitude, gamma_magnitude = magnitudes
    change, gamma_change = np.zeros((2, len(forwards.x)))
    gamma_settled: Mask = np.ones(len(change), dtype=bool)
    rows = np.arange(len(change))
    for _ in range(rule.halvings):
        midpoints = step * (np.arange(count, dtype=float) + 0.5)
        step, count = step / 2, count * 2
        coarse = sums.take(rows)
        fine = coarse.times(0.5)
        magnitudes[:, rows] /= 2
        for nodes in np.array_split(midpoints, len(midpoints) * len(rows) // _TERMS_AT_ONCE + 1):
            integrand = _Integrand(
                rule, contours[:, rows], forwards.take(rows), nodes, bool(derivatives)
            )
            added = integrand.sums(np.full(len(nodes), step))
            fine += added.values
            magnitudes[:, rows] += added.magnitudes
        sums.put(rows, fine)
        change[rows] = np.abs(fine.value - coarse.value)
        if derivatives:
            gamma_change[rows] = np.abs(fine.d_xx - coarse.d_xx) + _EPSILON * gamma_magnitude[rows]
        if derivatives == Derivatives.ALL:
            allowed = max(rule.gamma_tolerance, rule.tolerance) * (1 + np.abs(fine.d_xx))
            gamma_settled[rows] = gamma_change[rows] <= allowed
        value_settled = change[rows] <= rule.tolerance + rule.full_accuracy * magnitude[rows]
        rows = rows[~(value_settled & gamma_settled[rows])]
        if not len(rows):
            break

    # Halving the step squares the error, so a sum that has settled to round-off is left with that.
    exact = change <= rule.full_accuracy * (1 + magnitude)
    round_off = 2 * _EPSILON * (1 + magnitude) * (2 + np.abs(forwards.x))
    sums.estimate = round_off + rule.negligible * rule.tolerance + np.where(exact, 0.0, change)
    sums.derivatives[:, ~gamma_settled] = np.nan
    if derivatives:
        sums.greek_estimates[GAMMA] = gamma_change
    return sums


class _Integrand:
    """The integrand of P - 1 at the points u(y) of each row's contour."""

    def __init__(
        self, rule: _Rule, contours: Array, forwards: Forwards, y: Array, slopes: bool
    ) -> None:
        distinct, self._place = distinct_columns(contours)
        angle, maturity, added_variance, *heston = distinct[:, :, None]
        u = rule.radius * (np.sinh(y + 1j * angle) - 1j * np.sin(angle))
        exponent, self._slopes = log_characteristic(u, maturity, Heston(*heston), slopes)
        exponent -= added_variance * (u * u + 0.25) / 2
        factor = -rule.radius / np.pi * np.cosh(y + 1j * angle) / (u * u + 0.25)
        self._by_x = (0.5 + 1j * u)[self._place]
        whole_exponent = exponent[self._place] + self._by_x * forwards.x[:, None]
        self.terms = np.exp(whole_exponent) * factor[self._place]
        self.terms[forwards.digital] *= 1 - self._by_x[forwards.digital]

    def sums(self, weights: Array) -> _TrapezoidSums:
        sums = Valuation.zeros(len(self.terms), bool(self._slopes), HESTON_NAMES)
        sums.value = self.terms.real @ weights
        magnitude = np.abs(self.terms.real) @ weights
        gamma_magnitude = np.zeros(len(magnitude))
        if self._slopes:
            sums.d_x = (self.terms * self._by_x).real @ weights
            sums.d_xx = (self.terms * self._by_x**2).real @ weights
            gamma_magnitude = np.abs(self.terms.real * self._by_x**2) @ weights
            for name, slope in self._slopes.items():
                sums.by(name)[:] = (self.terms * slope[self._place]).real @ weights
        return _TrapezoidSums(sums, np.array([magnitude, gamma_magnitude]))
