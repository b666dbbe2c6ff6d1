"""What makes a contract invalid, whatever the engine."""

from collections.abc import Callable, Sequence

import numpy as np

from heston_rb.base.arrays import Array, Mask, members
from heston_rb.finance import features
from heston_rb.finance.choices import Exercise
from heston_rb.finance.contracts import MARKET_TERMS, Contracts
from heston_rb.finance.limits import ALLOWED
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.schedules import SAME_TIME

NUMBER_TERMS = (*MARKET_TERMS, "lower", "upper", "rebate", "dates")
_WITH_EARLY_EXERCISE = features.EARLY_EXERCISE | features.CALLS_AND_PUTS


def limits_of(names: Sequence[str]) -> Array:
    """A row for each term: its least and its greatest value."""
    return np.array([(ALLOWED[name].low, ALLOWED[name].high) for name in names])


def find_faults(contracts: Contracts, within_limits: bool = False) -> dict[int, str]:
    """The first fault of each invalid row. The numbers may be known to be `within_limits`."""
    if within_limits and features.EUROPEAN.issuperset(contracts.features):
        return {}
    faults = Refusals(len(contracts))
    for name in () if within_limits else (*MARKET_TERMS, *contracts.features):
        if name in NUMBER_TERMS:
            values = getattr(contracts, name)
            faults.add(ALLOWED[name].excludes(values), complaint(name, values))
    if not features.BARRIERS.isdisjoint(contracts.features):
        _add_barrier_faults(contracts, faults)
    if not features.BERMUDAN.isdisjoint(contracts.features):
        _add_bermudan_faults(contracts, faults)
    if not features.EARLY_EXERCISE.isdisjoint(contracts.features):
        _add_exercise_faults(contracts, faults)
    return faults.messages()


def complaint(name: str, values: Array) -> Callable[[int], str]:
    return lambda row: ALLOWED[name].complaint(name, values[row])


def _add_barrier_faults(c: Contracts, faults: Refusals) -> None:
    faults.add(
        c.lower >= c.upper,
        lambda row: (
            f"lower = {c.lower[row]:g} is invalid: it must be below upper = {c.upper[row]:g}"
        ),
    )
    if "knock = in" in c.features:
        faults.add(c.knock_in & ~c.barred, "knock = in needs a lower or upper barrier")
    if "rebate" in c.features:
        faults.add((c.rebate > 0) & ~c.barred, "rebate needs a lower or upper barrier")
    if "monitoring_times" in c.features:
        faults.add(c.discrete & ~c.barred, "monitoring_times needs a lower or upper barrier")


def _add_exercise_faults(c: Contracts, faults: Refusals) -> None:
    if _WITH_EARLY_EXERCISE.issuperset(c.features):
        return
    faults.add(c.early & c.barred, "exercise must be european for a barrier option")
    faults.add(c.early & ~c.call_or_put, "type must be call or put for early exercise")


def _add_bermudan_faults(c: Contracts, faults: Refusals) -> None:
    bermudan = c.exercise == Exercise.BERMUDAN
    listed = c.of_schedule(lambda schedule: schedule.exercise_times is not None) > 0
    whole = (c.dates >= 1) & (c.dates == np.round(c.dates))
    faults.add(bermudan & ~listed & (c.dates == 0), "a Bermudan needs dates or exercise_times")
    faults.add(bermudan & ~listed & ~whole, complaint("dates", c.dates))
    faults.add(listed & ~bermudan, "exercise_times needs exercise = bermudan")
    faults.add(listed & (c.dates > 0), "exercise_times and dates overlap: give only one of them")
    faults.add(
        _lacks_final_date(c, listed),
        lambda row: f"exercise_times must end at maturity, {c.maturity[row]:.8g} years from today",
    )


def _lacks_final_date(c: Contracts, listed: Mask) -> Mask:
    lacking, among = np.zeros(len(c), dtype=bool), np.flatnonzero(listed & (c.maturity > 0))
    for group in members(c.schedule[among]):
        rows = among[group]
        times = np.array([*(c.schedules[c.schedule[rows[0]]].exercise_times or ()), np.inf])
        following = times[times[:-1].searchsorted(c.maturity[rows] - SAME_TIME)]
        lacking[rows] = following > c.maturity[rows] + SAME_TIME
    return lacking
