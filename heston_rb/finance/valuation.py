"""Values with their first derivatives: what engines compute and the pricing layer combines."""

from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask

# Rows of Jet.data. X is the logarithm of the spot. INDICATOR is the error formula with whatever
# stability constant a model has, and BOUND the same if that is proved; else they are NaN.
VALUE, ESTIMATE, INDICATOR, BOUND, X, XX, V0, KAPPA, THETA, SIGMA, RHO, RATE, MATURITY = range(13)
PLAIN_ROWS, GREEK_ROWS = 4, 13
ERRORS = slice(ESTIMATE, BOUND + 1)
INDICATOR_AND_BOUND = slice(INDICATOR, BOUND + 1)
SLOPES = slice(X, None)
PARAMETERS = slice(V0, RHO + 1)


@dataclass
class Jet:
    """One column per contract."""

    data: Array

    @classmethod
    def zeros(cls, count: int, greeks: bool) -> "Jet":
        return cls(np.zeros((GREEK_ROWS if greeks else PLAIN_ROWS, count)))

    @property
    def greeks(self) -> bool:
        return len(self.data) == GREEK_ROWS

    def times(self, factor: Array | float) -> "Jet":
        """Scale by a constant. Errors scale by its magnitude, so sums of jets stay valid."""
        data = self.data * factor
        np.abs(data[ERRORS], out=data[ERRORS])
        return Jet(data)

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(self.data + other.data)

    def put(self, where: Indices | Mask | slice, other: "Jet") -> None:
        self.data[:, where] = other.data
