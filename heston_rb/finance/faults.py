"""What makes a contract invalid, whatever the engine."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.finance import features
from heston_rb.finance.choices import Exercise
from heston_rb.finance.contracts import MARKET_TERMS, Contracts
from heston_rb.finance.levels import LEAST_SHARE
from heston_rb.finance.limits import ALLOWED
from heston_rb.finance.path_terms import NOTE_LEVELS
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.schedules import SAME_TIME

NUMBER_TERMS = (*MARKET_TERMS, "lower", "upper", "rebate", "dates")
_WITH_EARLY_EXERCISE = features.EARLY_EXERCISE | features.CALLS_AND_PUTS
# A forward start's strike above this is surely a price.
_MOST_FORWARD_STRIKE = 5.0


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
    if not features.NOTES.isdisjoint(contracts.features):
        _add_note_faults(contracts, faults)
    if not features.FIXINGS.isdisjoint(contracts.features):
        _add_fixing_faults(contracts, faults)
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


def _add_fixing_faults(c: Contracts, faults: Refusals) -> None:
    averaged, starts = c.rows_with("average"), c.rows_with("start_time")
    faults.add(averaged & c.early, "exercise must be european for an Asian option")
    last = c.of_schedule(lambda s: s.average.times[-1] if s.average and s.average.times else 0.0)
    faults.add(last > c.maturity + SAME_TIME, _by_maturity("fixing_times must end by", c))

    faults.add(starts & c.early, "exercise must be european for a forward start")
    faults.add(starts & averaged, "average must be empty for a forward start")
    faults.add(starts & c.barred, "lower and upper must be empty for a forward start")
    start = c.of_schedule(lambda schedule: schedule.start_time or 0.0)
    is_late = (start > 0) & (start >= c.maturity - SAME_TIME)
    faults.add(is_late, _by_maturity("start_time must come before", c))
    faults.add(
        starts & (c.strike > _MOST_FORWARD_STRIKE),
        lambda row: (
            f"strike = {c.strike[row]:g} is invalid: for a forward start it is a share of the spot "
            "at the start, such as 1 or 100%"
        ),
    )


def _by_maturity(rule: str, c: Contracts) -> Callable[[int], str]:
    return lambda row: f"{rule} maturity, {c.maturity[row]:.8g} years from today"


def _add_note_faults(c: Contracts, faults: Refusals) -> None:
    faults.add(c.is_note & c.early, "exercise must be european for an autocallable")
    for name in ("upper", "rebate", "average", "start_time"):
        faults.add(c.is_note & c.rows_with(name), f"{name} must be empty for an autocallable")
    last = c.of_schedule(lambda s: s.note.times[-1] if s.note and s.note.times else 0.0)
    is_over = c.of_schedule(lambda s: bool(s.note and not (s.note.times or s.note.due))) > 0
    ends_apart = c.is_note & (is_over | (np.abs(last - c.maturity) > SAME_TIME))
    faults.add(ends_apart, _by_maturity("observation_times must end at", c))
    levels = {"lower": c.lower} | {name: c.of_note(name) for name in NOTE_LEVELS}
    for name, level in levels.items():
        is_tiny = c.is_note & (level > 0) & (level < LEAST_SHARE * c.strike)
        faults.add(is_tiny, partial(_not_a_price, name, level))


def _not_a_price(name: str, levels: Array, row: int) -> str:
    return (
        f"{name} = {levels[row]:g} is invalid: it must be a price, or a share of the strike "
        f"such as {levels[row]:.0%}"
    )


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
    faults.add(_lacks_final_date(c, listed), _by_maturity("exercise_times must end at", c))


def _lacks_final_date(c: Contracts, listed: Mask) -> Mask:
    lacking = np.zeros(len(c), dtype=bool)
    for rows, schedule in c.by_schedule(listed & (c.maturity > 0)):
        times = np.array([*(schedule.exercise_times or ()), np.inf])
        following = times[times[:-1].searchsorted(c.maturity[rows] - SAME_TIME)]
        lacking[rows] = following > c.maturity[rows] + SAME_TIME
    return lacking
