"""The notes on how a book's times were counted."""

from typing import TYPE_CHECKING, Any

import numpy as np

from heston_rb.finance.calendars import Frequency, convention_in_words, frequency_of
from heston_rb.finance.clock import as_moment, has_time
from heston_rb.finance.terms import Form, scheduled_terms
from heston_rb.finance.wording import expired_at_the_close
from heston_rb.pricing.prepared import Prepared

if TYPE_CHECKING:
    from heston_rb.files.markets import Origin

_SCHEDULES = frozenset(scheduled_terms(Form.TIMES))


def conventions_used(
    prepared: Prepared, terms: dict[str, Any], origin: "Origin | None"
) -> list[str]:
    notes = []
    if terms.get("date") is not None or origin:
        notes += _expired_today(prepared, terms, origin)
    if not _SCHEDULES.isdisjoint(terms):
        notes += _schedules_in_words(terms, origin)
    return notes


def _expired_today(prepared: Prepared, terms: dict[str, Any], origin: "Origin | None") -> list[str]:
    """A note on the options that a valuation date without a time leaves no time."""
    c = prepared.stated
    if not c.any_expired or not any(map(as_moment, np.ravel(terms.get("maturity", 0)))):
        return []
    days = origin.day.in_use().values if origin else map(as_moment, np.ravel(terms["date"]))
    bare = [day for day in days if day and not has_time(day)]
    count = int(np.count_nonzero((c.maturity == 0) & ~c.is_delta_one))
    return [expired_at_the_close(count, f"date='{bare[0]} 10:00'")] if bare and count else []


def _schedules_in_words(terms: dict[str, Any], origin: "Origin | None") -> list[str]:
    """The note on schedules such as "quarterly", if there are any."""
    texts = ((name, terms.get(name)) for name in _SCHEDULES)
    said = {frequency_of(name, text) for name, text in texts if isinstance(text, str)}
    if said <= {None, Frequency.AT_MATURITY}:
        return []
    has_date = terms.get("date") is not None or bool(origin and any(origin.day.values))
    return [convention_in_words(has_date, terms.get("calendar") is not None)]
