"""The payoffs of a barrier model: piecewise linear functions of the spot on fixed knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.finance.choices import OptionType
from heston_rb.finance.payoffs import unit_payoff
from heston_rb.method.spaces.interpolation import Axis

_DIGITALS = (OptionType.DIGITAL_CALL, OptionType.DIGITAL_PUT)


def family_modes(knots: Array) -> list[tuple[int, float]]:
    """The type and strike of each mode."""
    return [
        (OptionType.CASH, 1.0),
        (OptionType.ASSET, 1.0),
        *((OptionType.CALL, knot) for knot in knots.tolist()),
    ]


@dataclass(frozen=True)
class BarrierFamily:
    """The modes are cash, the asset and a call on each knot: a basis of the degree-1 Bernstein
    hats in which common payoffs are sparse. Prices are in units of a barrier.

    `spots` are the mesh's nodes between the barriers, and `mass` is their Gram matrix in H.
    """

    knots: Array
    spots: Array
    mass: Array

    @cached_property
    def _nodal(self) -> Array:
        return np.array(
            [unit_payoff(kind, self.spots, strike) for kind, strike in family_modes(self.knots)]
        )

    @cached_property
    def _axes(self) -> tuple[Axis, Axis]:
        return Axis(self.knots, 6), Axis(self.knots, 4)

    def _on_knot(self, strike: float) -> Mask:
        return np.asarray(np.abs(self.knots - strike) <= 1e-10 * strike)

    def holds(self, kind: int, strike: float) -> bool:
        """Whether the payoff is a combination of the modes, up to rounding."""
        is_unstruck = kind in (OptionType.CASH, OptionType.ASSET)
        return is_unstruck or (kind not in _DIGITALS and bool(self._on_knot(strike).any()))

    def weights(self, kind: int, strike: float) -> Array:
        """The modes' weights for one contract, in a row; in a second, those of a lower order.

        A strike between knots is interpolated among the calls. That payoff matches the leading
        moments of the true one, so prices are far closer than with its own interpolant.
        """
        weights = np.zeros((2, 2 + len(self.knots)))
        if kind in (OptionType.CASH, OptionType.ASSET):
            weights[:, kind - OptionType.CASH] = 1.0
            return weights
        digital = kind in _DIGITALS
        if self.holds(kind, strike):
            weights[:, 2:] = self._on_knot(strike)
        else:
            for row, axis in zip(weights, self._axes, strict=True):
                nodes, (value, slope) = axis.locate(np.array([strike]), 1)
                # A digital is a call's derivative by the strike.
                of_digital = slope if kind == OptionType.DIGITAL_PUT else -slope
                row[2 + nodes[0]] = (of_digital if digital else value)[0]
        if kind == OptionType.PUT:
            weights[:, :2] = strike, -1.0
        if kind == OptionType.DIGITAL_PUT:
            weights[:, 0] = 1.0
        return weights

    def misfit(self, kind: int, strike: float, weights: Array) -> float:
        """R_0: the H-norm of the payoff's nodal interpolant less its representation."""
        gap = unit_payoff(kind, self.spots, strike) - weights @ self._nodal
        return float(max(float(gap @ self.mass @ gap), 0.0) ** 0.5)
