"""The conventions for what a move of the spot does to the smile, and the events in a vol."""

from typing import Literal, get_args

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.finance.dates import SAME_TIME
from heston_rb.finance.dynamics import Dynamics, Law
from heston_rb.finance.leverage import Leverage, LeveragedLaw, events_of

Smile = Literal["model", "sticky-strike", "sticky-moneyness"]
SMILE_IN_WORDS: dict[Smile, str] = {
    "model": "the model is frozen, and a shock of the vol moves sqrt(v0) and sqrt(theta)",
    "sticky-strike": "each implied vol stays with its strike, and a shock of the vol moves all",
    "sticky-moneyness": "each implied vol stays with its strike over the forward, and a shock of "
    "the vol moves all",
}
# No shock takes an implied vol below this.
LEAST_VOL = 0.001


def require_smile(smile: str) -> None:
    if not (isinstance(smile, str) and smile in get_args(Smile)):
        names = ", ".join(get_args(Smile))
        raise InputError(f"smile = {smile!r:.60} is invalid: it must be one of {names}")


def event_variance(
    dynamics: Dynamics, start: Array | float, end: Array, begun_by: float = np.inf
) -> Array:
    """What each row's events add to the variance of its log-spot between these times.

    Only those count that have `begun_by` that time.
    """
    total = np.zeros(len(end))
    for number, law in enumerate(dynamics.laws):
        for span in events_of(law.leverage) if isinstance(law, LeveragedLaw) else ():
            overlap = np.minimum(end, span.end) - np.maximum(start, span.start)
            share = np.maximum(overlap, 0.0) / (span.end - span.start)
            total += (
                (dynamics.law_index == number) * share * span.variance * (span.start < begun_by)
            )
    return total


def without_events(dynamics: Dynamics, years: float) -> Dynamics:
    """The dynamics in which the events that begin within so many years are ordinary days."""

    def calm(law: Law) -> Law:
        if not isinstance(law, LeveragedLaw):
            return law
        ends, values = np.array(law.leverage.times), np.array(law.leverage.values)
        spans = events_of(law.leverage)
        for span in sorted(
            (span for span in spans if span.start < years and span.end > 0), reverse=True
        ):
            # A fitted leverage ends on an ordinary row.
            row = min(int(ends.searchsorted(span.end - SAME_TIME)), len(ends) - 2)
            values[row] = values[row + 1]
        return LeveragedLaw(Leverage(ends, law.leverage.spots, values))

    return Dynamics(dynamics.table, dynamics.index, tuple(map(calm, dynamics.laws)))
