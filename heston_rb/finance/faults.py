"""What makes a contract invalid, whatever the engine."""

from collections.abc import Callable

import numpy as np

from heston_rb.base.arrays import Array, Mask, members
from heston_rb.finance.contracts import Contracts, Exercise
from heston_rb.finance.limits import ALLOWED
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.schedules import SAME_TIME

NUMBER_TERMS = (
    "spot",
    "strike",
    "maturity",
    "rate",
    "dividend",
    "lower",
    "upper",
    "rebate",
    "dates",
)
_LOWEST = np.array([[ALLOWED[name].low] for name in NUMBER_TERMS])
_HIGHEST = np.array([[ALLOWED[name].high] for name in NUMBER_TERMS])
# Up to this many rows, one check of all columns together is faster than one for each.
_SMALL_TABLE = 10_000


def find_faults(contracts: Contracts) -> dict[int, str]:
    """The first fault of each invalid row."""
    faults = Refusals(len(contracts))
    if len(contracts) > _SMALL_TABLE or not _all_allowed(contracts):
        for name in NUMBER_TERMS:
            values = getattr(contracts, name)
            faults.add(ALLOWED[name].excludes(values), complaint(name, values))
    has_terms = contracts.knock.any() or contracts.rebate.any() or contracts.scheduled
    if has_terms or not contracts.all_plain:
        _add_barrier_faults(contracts, faults)
        _add_exercise_faults(contracts, faults)
    return faults.messages()


def _all_allowed(contracts: Contracts) -> bool:
    table = np.array([getattr(contracts, name) for name in NUMBER_TERMS])
    return bool(((table >= _LOWEST) & (table <= _HIGHEST)).all())


def complaint(name: str, values: Array) -> Callable[[int], str]:
    return lambda row: ALLOWED[name].complaint(name, values[row])


def _add_barrier_faults(c: Contracts, faults: Refusals) -> None:
    faults.add(
        c.lower >= c.upper,
        lambda row: (
            f"lower = {c.lower[row]:g} is invalid: it must be below upper = {c.upper[row]:g}"
        ),
    )
    unbarred = ~c.barred
    faults.add(c.knock_in & unbarred, "knock = in needs a lower or upper barrier")
    faults.add((c.rebate > 0) & unbarred, "rebate needs a lower or upper barrier")
    faults.add(c.discrete & unbarred, "monitoring_times needs a lower or upper barrier")


def _add_exercise_faults(c: Contracts, faults: Refusals) -> None:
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
    faults.add(c.early & c.barred, "exercise must be european for a barrier option")
    faults.add(c.early & ~c.call_or_put, "type must be call or put for early exercise")


def _lacks_final_date(c: Contracts, listed: Mask) -> Mask:
    lacking, among = np.zeros(len(c), dtype=bool), np.flatnonzero(listed & (c.maturity > 0))
    for group in members(c.schedule[among]):
        rows = among[group]
        times = np.array([*(c.schedules[c.schedule[rows[0]]].exercise_times or ()), np.inf])
        following = times[times[:-1].searchsorted(c.maturity[rows] - SAME_TIME)]
        lacking[rows] = following > c.maturity[rows] + SAME_TIME
    return lacking
