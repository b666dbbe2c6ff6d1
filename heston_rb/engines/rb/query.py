"""What a patch is asked, and what it answers."""

from typing import NamedTuple

from heston_rb.base.arrays import Array, Indices, Mask
from heston_rb.finance.valuation import Valuation


class Query(NamedTuple):
    """Rows to price. Row i has the parameter set `place[i]`, the maturity t and the log-spot x.

    `operators`, `v0` and the stability constants `betas` have one entry for each set.
    """

    operators: Array
    v0: Array
    betas: Array
    place: Indices
    t: Array
    x: Array
    digital: Mask
    with_derivatives: bool = False


class Reading(NamedTuple):
    """A valuation, with the factors of its bound.

    For each row, `gains` is the C in |price error| <= C sqrt(|e|_X^2 + |e(0)|_H^2). For each set,
    `residuals` is at least R_1, and `defects` at least the file's compression error at any node.
    """

    values: Valuation
    gains: Array
    residuals: Array
    defects: Array
