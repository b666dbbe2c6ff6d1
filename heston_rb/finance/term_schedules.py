"""From the terms that are no plain numbers to each row's `Schedule`."""

import datetime as dt
import math
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Indices, Mask, distinct_columns
from heston_rb.base.errors import InputError
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.coded import Coded
from heston_rb.finance.dates import require_date, years_until
from heston_rb.finance.levels import Share, scaled
from heston_rb.finance.path_terms import (
    AVERAGE_TERMS,
    NOTE_LEVELS,
    NOTE_TERMS,
    PATH_TERMS,
    SINGLE_PATH_TERMS,
    parse_value,
    resolve_paths,
    snapped,
)
from heston_rb.finance.schedules import (
    NO_SCHEDULE,
    SCHEDULE_TERMS,
    Schedule,
    is_one_schedule,
    parse_term,
    resolve_term,
)

LISTED_TERMS = (*SCHEDULE_TERMS, *PATH_TERMS, "date")


def coded(name: str, value: Any) -> Coded:
    """The distinct values of one of `LISTED_TERMS`, and each contract's place among them."""
    if isinstance(value, Coded):
        return value
    if name == "date":
        cells = np.asarray(value)
        return Coded.of([require_date(name, cell) for cell in cells.flat], cells.shape)
    if name in SINGLE_PATH_TERMS:
        cells = np.asarray(value, dtype=None if isinstance(value, np.ndarray) else object)
        return Coded.of([parse_value(name, cell) for cell in cells.flat], cells.shape)
    if is_one_schedule(name, value):
        return Coded.of([parse_term(name, value)], ())
    return Coded.of([parse_term(name, item) for item in value])


class Listed:
    """The `terms` that are given, beside the flat `columns` of numbers and choices."""

    def __init__(
        self, terms: dict[str, Coded], shape: tuple[int, ...], columns: dict[str, AnyArray]
    ) -> None:
        self._shared = {name for name, term in terms.items() if term.index.ndim == 0}
        self._terms = {
            name: Coded(term.values, np.broadcast_to(term.index, shape).ravel())
            for name, term in terms.items()
        }
        self._columns, self._count = columns, math.prod(shape)
        self.is_note: Mask = columns["type"] == OptionType.AUTOCALLABLE.value

    def gives(self, name: str) -> Mask:
        if name not in self._terms:
            return np.zeros(self._count, dtype=bool)
        return self._terms[name].where(lambda value: value is not None)

    def _confine(self, name: str, rows: Mask) -> None:
        """A term shared by all rows goes to those it suits.

        One that suits no row stays on all of them, and is then reported as a fault.
        """
        if name in self._shared and rows.any():
            self._terms[name] = self._terms[name].only(rows)

    def confine_paths(self) -> None:
        for name in NOTE_TERMS:
            self._confine(name, self.is_note)
        own = [self.gives(name) for name in AVERAGE_TERMS if name not in self._shared]
        averaged = np.any(own, axis=0) if np.any(own) else ~self.is_note
        self._confine("average", averaged)
        self._confine("fixing_times", averaged)
        if "past_average" in self._shared:
            self._confine("past_average", self._years("fixing_times", 0) <= 0)
        self._confine("start_time", ~self.is_note)

    def confine_styles(self, barred: Mask) -> None:
        self._confine("monitoring_times", barred)
        self._confine("exercise_times", self._columns["exercise"] == Exercise.BERMUDAN)

    def last_observations(self) -> AnyArray:
        return self._years("observation_times", -1)

    def _years(self, name: str, place: int) -> AnyArray:
        """One of each row's times. NaN if it has none, or lacks the date to count from."""
        if name not in self._terms:
            return np.full(self._count, np.nan)
        times, days = self._terms[name], self._days()
        pairs, index = distinct_columns(np.array([times.index, days.index]))
        years = np.full(pairs.shape[1], np.nan)
        for pair, (number, day) in enumerate(pairs.T.tolist()):
            own, today = times.values[number], days.values[day]
            if own and (today or not isinstance(own[place], dt.date)):
                years[pair] = snapped(years_until(name, own[place], today))
        return years[index]

    def _days(self) -> Coded:
        return self._terms.get("date") or Coded([None], np.zeros(self._count, dtype=np.intp))

    def schedules(self) -> tuple[tuple[Schedule, ...], Indices, dict[int, str]]:
        """The distinct ones, each row's place among them, and the rows whose schedule is wrong."""
        terms = {name: term for name, term in self._terms.items() if name != "date"}
        has_paths = self.is_note.any() or not terms.keys().isdisjoint(PATH_TERMS)
        if not (terms or has_paths):
            return (NO_SCHEDULE,), np.zeros(self._count, dtype=np.intp), {}
        if has_paths:
            terms |= self._of_notes()
        terms["date"] = self._days()
        combinations, schedule = distinct_columns(np.array([t.index for t in terms.values()]))
        resolved: dict[tuple[str, int, dt.date | None], Any] = {}
        schedules, complaints = [], {}
        for number, combination in enumerate(combinations.T.tolist()):
            places = dict(zip(terms, combination, strict=True))
            given = {name: terms[name].values[place] for name, place in places.items()}
            today, fields = given["date"], {}
            try:
                for name in filter(terms.__contains__, SCHEDULE_TERMS):
                    if (key := (name, places[name], today)) not in resolved:
                        resolved[key] = resolve_term(name, given[name], today)
                    fields[name] = resolved[key]
                fields |= resolve_paths(given, today) if has_paths else {}
                schedules.append(Schedule(**fields))
            except InputError as error:
                complaints[number] = str(error)
                schedules.append(NO_SCHEDULE)
        wrong = np.flatnonzero(np.isin(schedule, list(complaints))).tolist()
        return tuple(schedules), schedule, {row: complaints[schedule[row]] for row in wrong}

    def _of_notes(self) -> dict[str, Coded]:
        """Their levels as prices, and what `resolve_paths` must know of the other columns."""
        has_barrier = self.is_note & (self._columns["lower"] > 0)
        marks = {"is_note": self.is_note, "has_barrier": has_barrier}
        found = {name: Coded([False, True], rows.astype(np.intp)) for name, rows in marks.items()}
        for name in filter(self._terms.__contains__, NOTE_LEVELS):
            term, strikes = self._terms[name], self._columns["strike"].tolist()
            if any(isinstance(value, Share) for value in term.values):
                levels = [term.values[place] for place in term.index.tolist()]
                found[name] = Coded.of(list(map(_as_price, levels, strikes)))
        return found


def _as_price(level: float | None, strike: float) -> float | None:
    return float(scaled(strike, level)) if isinstance(level, Share) else level
