"""Values with their errors and derivatives: what engines compute and the pricing layer combines."""

from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array, Rows


class _Field:
    """A named row, or range of rows, of a valuation's table."""

    def __init__(self, rows: int | slice) -> None:
        self._rows = rows

    def __get__(self, valuation: "Valuation", owner: type) -> Array:
        view: Array = valuation.table[self._rows]
        return view

    def __set__(self, valuation: "Valuation", values: Array | float) -> None:
        valuation.table[self._rows] = values


PLAIN_FIELDS, ALL_FIELDS = 4, 14


@dataclass
class Valuation:
    """One entry per contract in each field. x is the logarithm of the spot.

    The fields are rows of one `table`, so that compiled code can fill it and a portfolio is a
    weighted sum of columns. engines/compiled/valuation.h has the same order.
    """

    table: Array

    value = _Field(0)
    estimate = _Field(1)
    # The error formula with whatever stability constant a model has, and the same if that is
    # proved. NaN where there is none.
    indicator = _Field(2)
    bound = _Field(3)
    # The rest exist only `with_derivatives`.
    d_x_bound = _Field(4)
    d_x = _Field(5)
    d_xx = _Field(6)
    d_v0 = _Field(7)
    d_kappa = _Field(8)
    d_theta = _Field(9)
    d_sigma = _Field(10)
    d_rho = _Field(11)
    d_rate = _Field(12)
    d_maturity = _Field(13)

    errors = _Field(slice(1, 5))
    indicator_and_bounds = _Field(slice(2, 5))
    bounds = _Field(slice(3, 5))
    derivatives = _Field(slice(5, None))
    by_x = _Field(slice(5, 7))
    by_heston = _Field(slice(7, 12))
    # By kappa, theta, sigma, rho and the rate: the parameters of the equation.
    by_operator = _Field(slice(8, 13))

    @classmethod
    def zeros(cls, count: int, with_derivatives: bool) -> "Valuation":
        return cls(np.zeros((ALL_FIELDS if with_derivatives else PLAIN_FIELDS, count)))

    @classmethod
    def unproved(cls, count: int, with_derivatives: bool) -> "Valuation":
        """Zeros, without indicator or bounds."""
        valuation = cls.zeros(count, with_derivatives)
        valuation.indicator_and_bounds = np.nan
        return valuation

    @property
    def with_derivatives(self) -> bool:
        return len(self.table) == ALL_FIELDS

    def times(self, factor: Array | float) -> "Valuation":
        """Scale by a constant. Errors scale by its magnitude, so sums stay valid."""
        scaled = Valuation(self.table * factor)
        np.abs(scaled.errors, out=scaled.errors)
        return scaled

    def clip_value(self, low: Array | float, high: Array | float) -> None:
        """The truth that a bound refers to may lie beyond the limits, so it grows by the move."""
        clipped = np.minimum(np.maximum(self.value, low), high)
        moved = np.abs(clipped - self.value)
        self.value = clipped
        self.indicator += moved
        self.bound += moved

    def __add__(self, other: "Valuation") -> "Valuation":
        return Valuation(self.table + other.table)

    def take(self, rows: Rows) -> "Valuation":
        return Valuation(self.table[:, rows])

    def put(self, rows: Rows, other: "Valuation") -> None:
        self.table[:, rows] = other.table

    def add(self, rows: Rows, other: "Valuation") -> None:
        self.table[:, rows] += other.table
