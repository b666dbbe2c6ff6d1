"""The conventions for what a move of the spot does to the smile, and what days do to a vol."""

from typing import Literal, get_args

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.leverage import LeveragedLaw, events_of

Smile = Literal["model", "sticky-strike", "sticky-moneyness"]
SMILE_IN_WORDS: dict[Smile, str] = {
    "model": "the model is frozen, and a shock of the vol moves sqrt(v0) and sqrt(theta)",
    "sticky-strike": "each implied vol stays with its strike, and a shock of the vol moves all",
    "sticky-moneyness": "each implied vol stays with its strike over the forward, and a shock of "
    "the vol moves all",
}
# No shock takes an implied vol below this.
LEAST_VOL = 0.001
# Events hold at most this share of an option's variance. A fitted move can exceed what a quote has.
_MOST_OF_EVENTS = 0.9


def require_smile(smile: str) -> None:
    if not (isinstance(smile, str) and smile in get_args(Smile)):
        names = ", ".join(get_args(Smile))
        raise InputError(f"smile = {smile!r:.60} is invalid: it must be one of {names}")


def event_variance(dynamics: Dynamics, start: Array | float, end: Array) -> Array:
    """What each row's events add to the variance of its log-spot between these times."""
    total = np.zeros(len(end))
    for number, law in enumerate(dynamics.laws):
        for span in events_of(law.leverage) if isinstance(law, LeveragedLaw) else ():
            overlap = np.minimum(end, span.end) - np.maximum(start, span.start)
            share = np.maximum(overlap, 0.0) / (span.end - span.start)
            total += (dynamics.law_index == number) * share * span.variance
    return total


def aged_vols(vols: Array, maturity: Array, years: Array | float, dynamics: Dynamics) -> Array:
    """`vols[row, :]` so many years later: each stays, apart from its events.

    With the events' variance E from today and E' from then on, vol^2 - E / T stays, and E' over
    the time that is left is added to it.
    """
    today = event_variance(dynamics, 0.0, maturity)
    if not (np.any(years) and today.any()):
        return vols
    later = event_variance(dynamics, years, maturity) / np.maximum(maturity - years, 1e-300)
    per_year = (today / maturity)[:, None]
    share = _MOST_OF_EVENTS * vols**2 / np.maximum(per_year, _MOST_OF_EVENTS * vols**2)
    return np.asarray(np.sqrt(vols**2 + share * (later[:, None] - per_year)))
