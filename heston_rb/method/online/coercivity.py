"""The stability constant of a coercive operator, from bounds on its spatial eigenvalues.

With the symmetric part S and the skew part N of the operator on any step,

    alpha |u|_V^2 <= S(u, u) <= gamma |u|_V^2,    N(u, z) <= nu |u|_V |z|_V.

docs/errors.md proves the bounds that follow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.consistency import is_number, require, require_array
from heston_rb.base.errors import CoverageError
from heston_rb.method.online.affine import AffineCoefficients
from heston_rb.method.online.points import Points
from heston_rb.method.online.stability import Cell, Kind, StabilityConstant, check_proved_for
from heston_rb.method.spaces.box import check_box

# The bound can be attained. This share keeps it below `inf_sup`, which is rounded down.
_BELOW_INF_SUP = 0.99


class Spectrum(NamedTuple):
    """Bounds that hold on all steps, for each set of parameters."""

    alpha: Array
    gamma: Array
    nu: Array


@dataclass(frozen=True, kw_only=True)
class TermRanges:
    """Bounds on each affine term A_q = S_q + N_q, split into its symmetric and its skew part.

    `low` <= S_q(u, u) / |u|_V^2 <= `high`, and |N_q(u, z)| <= `skew` |u|_V |z|_V.
    """

    low: Array
    high: Array
    skew: Array

    def least_near(self, anchor: Array, value: float, factors: Array) -> Array:
        """A lower bound of the least eigenvalue of sum_q factors_q S_q, along the last axis.

        That of the `anchor`'s factors is at least `value`. The sum is s times the anchor's, plus a
        rest that each term's range bounds, and the best s >= 0 leaves no rest in some term.
        """
        scales = np.maximum(factors / np.where(anchor != 0, anchor, np.inf), 0.0)
        rest = factors[..., None, :] - scales[..., None] * anchor
        of_rest = np.minimum(rest * self.low, rest * self.high).sum(axis=-1)
        return np.asarray((scales * value + of_rest).max(axis=-1))


@dataclass(frozen=True, kw_only=True, repr=False)
class CoerciveConstant(StabilityConstant):
    """The result of `coercive_stability`. It has no cells.

    The terms' factors are `profiles[step] * thetas[groups]`, for the distinct steps. Each row of
    `anchors` is such factors, whose least eigenvalue is at least its entry of `alphas`. The largest
    eigenvalue of the first is at most `gamma`. For polynomial coefficients the constant is at least
    `least_value`, and a `floor` may bound alpha between the anchors. For others the former is 0.

    `weight_growth` is the most by which a time weight exceeds an earlier one. A reduced problem
    keeps no `coefficients` here, as it has its own.
    """

    groups: Indices
    profiles: Array
    ranges: TermRanges
    anchors: Array
    alphas: Array
    gamma: float
    first_weight: float
    weight_growth: float
    least_value: float
    floor: Cell | None = None
    coefficients: AffineCoefficients | None = None

    @property
    def kind(self) -> Kind:
        return "rigorous"

    @property
    def least(self) -> float:
        return self.least_value

    def spectrum(self, thetas: Array) -> Spectrum:
        """The bounds for each row of `thetas`, from the anchors alone."""
        ranges, factors = self.ranges, thetas[:, None, self.groups] * self.profiles
        alpha = np.full(factors.shape[:-1], -np.inf)
        for anchor, value in zip(self.anchors, self.alphas, strict=True):
            alpha = np.maximum(alpha, ranges.least_near(anchor, value, factors))
        gamma = -ranges.least_near(-self.anchors[0], -self.gamma, -factors)
        return Spectrum(alpha.min(1), gamma.max(1), (np.abs(factors) @ ranges.skew).max(1))

    def spectrum_at(self, given: Points, thetas: Array | None = None) -> Spectrum:
        """The bounds at each of a user's points. `thetas` are their coefficients, if known."""
        points = self.covered(given)
        if thetas is None:
            assert self.coefficients
            thetas = self.coefficients(given).operator
        alpha, gamma, nu = self.spectrum(thetas.reshape(len(points), thetas.shape[-1]))
        if self.floor:
            alpha = np.maximum(alpha, self.floor(points))
        if not (alpha > 0).all():
            raise CoverageError(
                f"the operator is not proved to be coercive at {given.at(int(alpha.argmin()))}: "
                "call coercive_stability on a narrower box around that point"
            )
        return Spectrum(alpha, gamma, nu)

    def at_points(self, given: Points, thetas: Array | None = None) -> Array:
        return self.inf_sup_from(self.spectrum_at(given, thetas))

    def inf_sup_from(self, spectrum: Spectrum) -> Array:
        """The beta with |e|_X <= |B e|_Y' / beta."""
        alpha, gamma, nu = spectrum
        symmetric = np.maximum(gamma, 1 / alpha) * np.maximum(1.0, 1 / alpha)
        skew = nu * np.maximum(alpha**-0.5, 1 / alpha)
        square = symmetric + gamma / alpha * skew * (2 + skew)
        weighted = self.weight_growth * max(self.first_weight, 1.0) * square
        return np.asarray(_BELOW_INF_SUP * weighted**-0.5)

    def mean_stability_from(self, alpha: Array) -> Array:
        """The constant with |ebar|_L2(V) <= |B e|_Y' / constant, which is above beta."""
        square = self.weight_growth * np.maximum(self.first_weight / alpha, alpha**-2)
        return np.asarray(square**-0.5)

    def energy_bound(self, alpha: Array, initial: Array, evolution: Array) -> Array:
        """The bound on sqrt(|ebar|_L2(V)^2 + w_K |e(T)|_H^2 / alpha), from R_0 and R_1."""
        square = self.first_weight * np.square(initial) / alpha + np.square(evolution / alpha)
        return np.asarray(np.sqrt(self.weight_growth * square))


def check_coercive(constant: CoerciveConstant, thetas: int) -> None:
    """Raises ValueError unless a constant that was read from a file is consistent."""
    dimension, terms = len(constant.box.names), len(constant.groups)
    check_box(constant.box, dimension)
    check_proved_for(constant)
    require(not (constant.cells or constant.sampled) and constant.coefficients is None)
    require(constant.groups.dtype.kind == "i" and constant.groups.ndim == 1)
    require(((constant.groups >= 0) & (constant.groups < thetas)).all())
    for row in (constant.ranges.low, constant.ranges.high, constant.ranges.skew):
        require_array(row, terms)
    require_array(constant.profiles, None, terms)
    require_array(constant.alphas, None, least=0)
    require_array(constant.anchors, len(constant.alphas), terms)
    numbers = (constant.gamma, constant.first_weight, constant.weight_growth)
    require(all(is_number(n) and n > 0 for n in numbers) and is_number(constant.least_value))
    if constant.floor is not None:
        check_box(constant.floor.box, dimension)
        require(isinstance(constant.floor.anchor, float))
        require_array(constant.floor.control, *[None] * dimension)
