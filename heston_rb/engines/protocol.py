"""What an engine is asked, and what it must offer."""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.finance.contracts import Batch
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.valuation import Valuation

DEFAULT_TOLERANCE = 1e-4
# A payoff function gets knots this many standard deviations around the forward, within these
# distances in the log-spot.
_DEVIATIONS, _LEAST_REACH, _MOST_REACH = 6.0, 0.5, 4.0


class Derivatives(IntEnum):
    """Which derivatives must be accurate. With FIRST, as in a fit, `d_xx` may be rough."""

    NONE = 0
    FIRST = 1
    ALL = 2


class Request(NamedTuple):
    """`tolerance` is a share of `Contracts.scale`. Unless the user has `stated` it, an engine
    that can be exact at little cost should be."""

    derivatives: Derivatives = Derivatives.NONE
    tolerance: float = DEFAULT_TOLERANCE
    stated: bool = False

    @property
    def with_derivatives(self) -> bool:
        return self.derivatives > Derivatives.NONE

    def tightened(self, factor: float) -> "Request":
        """For one of several parts whose errors add up."""
        return self._replace(tolerance=self.tolerance / factor)


class Engine(Protocol):
    @property
    def name(self) -> str:
        """As `--engine` takes it and results show it."""

    @property
    def rows_at_once(self) -> int:
        """How many rows to pass in one call: it trades shared work for memory and progress."""

    def refusals(self, batch: Batch) -> Refusals:
        """Which of these valid rows it cannot price, and why."""

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        """Prices in currency of rows that it does not refuse, and whose outcome is still open.

        Derivatives that have not converged are NaN. A failure raises one of `SOLVE_FAILURES`: the
        caller then finds the rows that cause it.
        """

    def strike_range(self, batch: Batch) -> Array:
        """Two rows: the strikes between which to place the knots of a payoff function."""


def wide_strike_range(batch: Batch) -> Array:
    """The strikes around the forward that matter, for engines that accept any strike."""
    c, heston = batch.contracts, batch.parameters.by_row
    deviation = np.sqrt(np.maximum(heston.v0, heston.theta) * c.maturity)
    reach = np.clip(_DEVIATIONS * deviation, _LEAST_REACH, _MOST_REACH)
    strikes = c.spot * np.exp((c.rate - c.dividend) * c.maturity + np.array([-reach, reach]))
    # A knock-out pays nothing beyond barriers that count at maturity.
    confined = ~c.knock_in & ~c.discrete
    return np.asarray(np.where(confined, np.clip(strikes, c.lower, c.upper), strikes))
