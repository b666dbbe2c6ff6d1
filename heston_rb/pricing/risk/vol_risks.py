"""The variance of a day's P&L by gamma and vega, and the few options that lower it most.

The covariance of the vols' moves is assumed, and is no estimate from data.
"""

from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, in_pieces
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.pricing.risk.exposure import PERCENT

# A day moves the three-month vol by this share of itself. Other expiries move by this power of
# their time, which counts as at least a week.
_DAILY_SHARE, QUARTER, _TERM_POWER, _WEEK = 0.04, 0.25, -0.4, 7 / DAYS_PER_YEAR
# Two vols are correlated by exp(-distance), in these units of ln(maturity) and of ln(strike).
_TERM_LENGTH, _STRIKE_LENGTH = 8.0, 1.5
_TRADING_DAYS = 252
# Each option counts as adding this share of its own risk, which keeps large offsetting trades out:
# the first while they are chosen, and the second for their sizes.
_OWN_RISK, _OWN_RISK_LEFT = 0.03, 0.002
# Another option must lower the risk by this share of the book's.
_LEAST_GAIN = 0.02
_POINTS_AT_ONCE = 1000


class VolRisks(NamedTuple):
    """Vegas for a point of the vol at these maturities and strikes, and the gammas in money."""

    maturity: Array
    strike: Array
    vega: Array
    gamma: Array

    def take(self, places: Any) -> "VolRisks":
        return VolRisks(*(column[places] for column in self))

    def covariance(self, other: "VolRisks", vol: float) -> Array:
        """Of the two's P&Ls in a day, on an underlying with this vol: shape (own, other)."""
        by_term, by_strike = (
            np.abs(np.subtract.outer(np.log(own), np.log(others)))
            for own, others in zip(self[:2], other[:2], strict=True)
        )
        correlation = np.exp(-by_term / _TERM_LENGTH - by_strike / _STRIKE_LENGTH)
        # For a normal move n, the variance of gamma n^2 / 2.
        of_gamma = (vol / PERCENT) ** 4 / _TRADING_DAYS**2 / 2
        of_vegas = np.outer(self._moves(vol), other._moves(vol)) * correlation
        return np.asarray(of_vegas + of_gamma * np.outer(self.gamma, other.gamma))

    def _moves(self, vol: float) -> Array:
        by_term = (np.maximum(self.maturity, _WEEK) / QUARTER) ** _TERM_POWER
        return np.asarray(self.vega * _DAILY_SHARE * vol / PERCENT * by_term)

    def with_total(self, other: "VolRisks", vol: float) -> Array:
        """The covariance of each with the sum of the `other`."""
        pieces = in_pieces(np.arange(len(other.vega)), _POINTS_AT_ONCE)
        return np.sum(
            [self.covariance(other.take(part), vol).sum(axis=1) for part in pieces], axis=0
        )


def best_few(
    among: Array, with_book: Array, variance: float, most: int
) -> tuple[Indices, Array, float]:
    """The options, their sizes x, and the least `variance` + 2 x `with_book` + x `among` x."""
    matrix = among + np.diag(_OWN_RISK**2 * np.diag(among))

    def best_to_add(kept: list[int]) -> tuple[int, float]:
        """The option that lowers the variance most beside these, and the variance then."""
        solved = np.linalg.solve(matrix[np.ix_(kept, kept)], matrix[kept])
        own = np.diag(matrix) - (matrix[kept] * solved).sum(axis=0)
        own[kept] = np.inf
        gains = (with_book - with_book[kept] @ solved) ** 2 / own
        so_far = with_book[kept] @ np.linalg.solve(matrix[np.ix_(kept, kept)], with_book[kept])
        return int(gains.argmax()), max(float(variance - so_far - gains.max()), 0.0)

    chosen, left = list[int](), variance
    while len(chosen) < min(most, len(with_book)):
        trial = [*chosen, best_to_add(chosen)[0]]
        # Each is exchanged twice for the best beside the others.
        for _ in range(2 * len(trial)):
            option, lowest = best_to_add(trial[1:])
            trial = [*trial[1:], option]
        if not left**0.5 - lowest**0.5 > _LEAST_GAIN * variance**0.5:
            break
        chosen, left = trial, lowest
    pairs = np.ix_(chosen, chosen)
    damped = among[pairs] * (1 + _OWN_RISK_LEFT**2 * np.eye(len(chosen)))
    sizes = -np.linalg.solve(damped, with_book[chosen])
    left = variance + float(sizes @ (2 * with_book[chosen] + among[pairs] @ sizes))
    return np.array(chosen, dtype=np.intp), sizes, left
