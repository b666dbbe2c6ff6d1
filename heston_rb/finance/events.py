"""Known dates with a large move of the spot, such as earnings."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.finance.clock import (
    Moment,
    has_time,
    is_on_coin_clock,
    moment_after,
    moment_in_words,
)
from heston_rb.finance.dates import DAYS_PER_YEAR, SAME_TIME, Time, as_time, years_until
from heston_rb.finance.levels import from_percent
from heston_rb.finance.leverage import EventSpan, Leverage
from heston_rb.finance.limits import Allowed

# An event's move begins this long before its time, in years.
EVENT_LENGTH = 1 / DAYS_PER_YEAR
# From the open to the close.
_TRADING_DAY = 6.5 / 24 * EVENT_LENGTH
MOVE = Allowed(0.0, 0.5, "a standard deviation up to 0.5 (0.05 is 5%)")
_MOST_EVENTS = 40
# In years. A larger number is a date without its dashes.
_LATEST = 100
# Two closes are an hour nearer than a day when summer time begins.
_LEAST_APART = 0.95 * EVENT_LENGTH
# A second date, or a bare number, after a date.
_MORE = re.compile(r"-\d\d[\s,;=]+[\d.]+($|[^\d:])")
# A move has a point or a percent sign, or is a single digit: so it is not a clock's minutes.
_WITH_MOVE = re.compile(r"(.+?)\s*:\s*(-?\d*\.\d+%?|-?\d+%|-?\d)")
_TIME_ALONE = re.compile(r"[^:]+|\S+[ T]\d\d?:\d\d.*")


class MarketEvent(NamedTuple):
    """The first close that holds a move, and the move's standard deviation if it is stated."""

    time: Time
    move: float | None = None


def parse_events(given: Any) -> list[MarketEvent]:
    """A user's events: times, texts such as "2025-10-31:0.05", pairs, or moves by time."""
    if given is None:
        return []
    # A pandas Series may hold moves by date, or the dates themselves.
    is_by_time = hasattr(given, "iloc") and given.index.dtype.kind not in "iu"
    if isinstance(given, Mapping) or (is_by_time and getattr(given, "dtype", None) == np.float64):
        given = list(given.items())
    entries = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if len(entries) > _MOST_EVENTS:
        raise InputError(f"there are {len(entries)} events: the limit is {_MOST_EVENTS}")
    events = list(map(_parse_event, entries))
    if len({isinstance(event.time, dt.date) for event in events}) > 1:
        raise InputError(
            "the events mix dates and numbers: write a move as DATE:0.05, or in a pair"
        )
    return events


def _parse_event(entry: Any) -> MarketEvent:
    complaint = (
        f"the event {entry!r:.60} is invalid: it must be DATE, or DATE:MOVE as in 2025-10-31:0.05"
    )
    try:
        if not isinstance(entry, str):
            time, move = entry if np.iterable(entry) else (entry, None)
        elif match := _WITH_MOVE.fullmatch(entry.strip()):
            time, move = match.groups()
        else:
            time, move = entry, None
        if isinstance(time, str) and (
            not _TIME_ALONE.fullmatch(time.strip()) or _MORE.search(time)
        ):
            raise ValueError(time)
        if move is not None:
            move = from_percent(move[:-1]) if str(move).endswith("%") else float(move)
        event = MarketEvent(as_time("event", time), move)
    except (TypeError, ValueError):
        raise InputError(complaint) from None
    if not isinstance(event.time, dt.date) and not abs(event.time) <= _LATEST:
        raise InputError(complaint)
    if move is not None:
        MOVE.require("an event's move", move)
    return event


def end_of_move(time: float, today: Moment | None) -> float:
    """When the move of an event at this time is over. That of a close has come by the open."""
    if today is None or is_on_coin_clock(today):
        return time
    is_a_close = not has_time(moment_after(today, time * DAYS_PER_YEAR))
    return time - _TRADING_DAY * is_a_close


def events_ahead(events: list[MarketEvent], today: Moment | None) -> dict[float, float | None]:
    """The moves of the events that are still to come, by their years from today, in order."""
    timed = [(years_until("--event", time, today), move) for time, move in events]
    ahead = [pair for pair in timed if pair[0] > 0 and end_of_move(pair[0], today) > SAME_TIME]
    ahead.sort(key=lambda pair: pair[0])
    if (np.diff([time for time, _ in ahead]) < _LEAST_APART).any():
        raise InputError("two events fall on one day: give them as one")
    return dict(ahead)


class FittedEvents(NamedTuple):
    """Events by their years from `today`, with their moves and the standard errors of those."""

    times: Array
    moves: Array
    errors: Array
    today: Moment | None = None

    def variance_until(self, maturities: Array) -> Array:
        """What the events add to the variance of the log-spot at each maturity."""
        totals = np.append(0.0, np.cumsum(self.moves**2))
        return totals[self.times.searchsorted(maturities + SAME_TIME)]


NO_EVENTS = FittedEvents(np.zeros(0), np.zeros(0), np.zeros(0))


def event_rows(leverage: Leverage, times: Iterable[float]) -> list[int]:
    """The row of a fitted leverage that holds each event: the highest of those in its day."""
    ends, levels = np.array(leverage.times), np.median(leverage.values, axis=1)
    in_its_day = (
        np.abs(ends - time + EVENT_LENGTH / 2 - SAME_TIME) < EVENT_LENGTH / 2 for time in times
    )
    return [int((levels * rows).argmax()) for rows in in_its_day]


def event_spans(leverage: Leverage, events: Sequence[tuple[float, float]]) -> list[EventSpan]:
    """The periods of a fitted leverage that hold these pairs of a time and a move."""
    ends, rows = (0.0, *leverage.times), event_rows(leverage, (time for time, _ in events))
    return [
        EventSpan(ends[row], ends[row + 1], move**2)
        for row, (_, move) in zip(rows, events, strict=True)
    ]


def event_in_words(time: float, today: Moment | None) -> str:
    """When an event is, as in "of 2025-10-31", or without a valuation date "in 25 days"."""
    days = time * DAYS_PER_YEAR
    return f"of {moment_in_words(moment_after(today, days))}" if today else f"in {days:.4g} days"
