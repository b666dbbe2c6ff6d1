"""Heston parameters: as a user gives them, and as engines take them."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from heston_rb.base.arrays import Array, Indices, Rows, distinct_columns
from heston_rb.finance.labels import shared_labels
from heston_rb.finance.limits import require_allowed

HESTON_NAMES = ("v0", "kappa", "theta", "sigma", "rho")
Number = TypeVar("Number")
# Stands in for a kappa of 0 in formulas that divide by it.
_LEAST_KAPPA = 1e-9


@dataclass(frozen=True, kw_only=True)
class HestonParameters:
    """The model dv = kappa (theta - v) dt + sigma sqrt(v) dW for the variance v of the spot.

    Arrays describe many parameter sets, and broadcast against the contracts' arrays.

    Args:
        v0: Today's variance, per year. 0.04 is a vol of 20%.
        kappa: The speed of mean reversion, per year.
        theta: The long-run variance, per year.
        sigma: The vol of the variance.
        rho: The correlation of the variance with the spot, from -1 to 1.

    Raises:
        InputError: If a value is negative, not finite, masked, or no correlation; or if pandas
            Series have different indexes.

    Example:
        >>> hr.HestonParameters(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7).rho
        -0.7
    """

    v0: float | Array
    kappa: float | Array
    theta: float | Array
    sigma: float | Array
    rho: float | Array

    def __post_init__(self) -> None:
        for name in HESTON_NAMES:
            require_allowed(name, getattr(self, name))
        shared_labels(vars(self))


class Heston(NamedTuple, Generic[Number]):
    """Parameters that are already checked: five floats, or five equally long arrays."""

    v0: Number
    kappa: Number
    theta: Number
    sigma: Number
    rho: Number


def memory(kappa: Array | float, time: Array | float) -> Array:
    """(1 - e^(-kappa t)) / kappa: the weight of v0 in the expected total variance."""
    kappa = np.maximum(kappa, _LEAST_KAPPA)
    return np.asarray(-np.expm1(-kappa * time) / kappa)


def total_variance(heston: Heston[Array] | Heston[float], time: Array | float) -> Array:
    """The expected integral of the variance from today to `time`."""
    weight = memory(heston.kappa, time)
    return np.asarray(heston.v0 * weight + heston.theta * np.maximum(time - weight, 0.0))


@dataclass(frozen=True)
class ParameterSets:
    """The parameters of many rows. Row i has the set `table[index[i]]`, in the order of `Heston`.

    Engines solve once for each set, so every set is used by some row.
    """

    table: Array
    index: Indices

    @classmethod
    def shared(cls, values: Array | Heston[float], count: int) -> "ParameterSets":
        """One set for `count` rows."""
        return cls(np.array([values], dtype=float), np.zeros(count, dtype=np.intp))

    @classmethod
    def of_rows(cls, heston: Heston[Array]) -> "ParameterSets":
        """From one value of each parameter for each row."""
        return cls.of_columns(np.array(heston, dtype=float))

    @classmethod
    def of_columns(cls, columns: Array) -> "ParameterSets":
        """The same from one array, with a row for each parameter."""
        distinct, index = distinct_columns(columns)
        return cls(np.ascontiguousarray(distinct.T), index)

    @property
    def by_set(self) -> Heston[Array]:
        return Heston(*self.table.T)

    @property
    def by_row(self) -> Heston[Array]:
        return Heston(*self.table.take(self.index, axis=0).T)

    def at(self, row: int) -> Heston[float]:
        return Heston(*self.table[self.index[row]].tolist())

    def take(self, rows: Rows) -> "ParameterSets":
        index = self.index[rows]
        if len(self.table) == 1:
            return ParameterSets(self.table, index)
        used = np.bincount(index, minlength=len(self.table)) > 0
        return ParameterSets(self.table[used], (np.cumsum(used) - 1).take(index))
