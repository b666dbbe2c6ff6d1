"""Settles the columns and the product names that only notes, baskets and frequencies have.

A header is matched by its words, which know no plural. And Cap, Basket or Calendar head other
things in other files, so each counts only in a book that has contracts of its kind.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from heston_rb.base.arrays import Mask
from heston_rb.base.errors import InputError
from heston_rb.files import cells, vocabulary
from heston_rb.files.columns import Cell, Column
from heston_rb.files.descriptions import NOTE_WORDS, describe, mentions
from heston_rb.files.tables import Table
from heston_rb.finance.calendars import Frequency, frequency_of
from heston_rb.finance.parsing import parse_value
from heston_rb.finance.terms import NOTE_TERMS, Form, scheduled_terms
from heston_rb.finance.underlyings import split_names

_PLURAL = re.compile(
    r"(level|barrier|trigger|coupon|fixing|price|spot|underlying|underlier)s\b", re.I
)
# The terms of a textbook's autocallable, whose headers layout.py settles.
_TEXTBOOK = {"observation_times", "autocall_level", "coupon", "coupon_level", "memory"}
_TEXTBOOK |= {"knocked_in", "missed_coupons"}
# What a header with the word Frequency is about, by its other words.
_FREQUENCIES = {
    "^(?!.*(coupon|interest)).*(barrier|knock|\\bki\\b|monitor)": "monitoring_times",
    "exercis": "exercise_times",
    "fix|averag": "fixing_times",
    "^(?!.*barrier).*(obs|coupon|call|review|^frequency$)": "observation_times",
}
_OF_A_SCHEDULE = re.compile(r"freq|(barrier|knock.?in).(observation|monitoring)$", re.I)
# A term sheet's headers that mean other things in a book without notes.
_ON_A_NOTE = {
    "call.level": "autocall_level",
    r"trigger.value|protection.barrier|downside.threshold(.level)?": "barrier",
}
_BASKET_WORDS = {
    "worst": re.compile(r"worst.?of|(worst|least|lesser|lowest).performing", re.I),
    "best": re.compile(r"best.?of|best.performing", re.I),
}
_OF_A_BASKET = re.compile(
    r"\bbasket\b|\bmulti\b|\b(on|linked to) (?:(?! with\b| without\b| due\b).)*", re.I
)
_IS_A_NOTE = re.compile(r"\b(notes?|securit(y|ies)|certificates?|reverse.convertible)\b", re.I)
_SAMPLE = 5000


def settle_note_columns(table: Table, flags: Mapping[str, Any]) -> None:
    _settle_baskets(table, flags)
    for name in ("autocall_level", "coupon_level", "coupon"):
        for place in _plurals(table, name):
            if any(map(_is_a_list, table.columns[place].sample(_SAMPLE))):
                table.reassign(place, f"{name}s")
    for place in table.places.get("product", [])[:]:
        _take_in_the_name(table, place, flags)
    # That reads every product's name, so only a column that hangs on it may ask.
    has_notes = cache(partial(_has_notes, table, flags))
    _settle_frequencies(table, has_notes)
    for place in table.unassigned():
        for words, name in _ON_A_NOTE.items():
            is_meant = re.fullmatch(words, table.headers[place].text, re.I)
            if is_meant and name not in table.places and has_notes():
                table.reassign(place, name)
    strangers = [name for name in NOTE_TERMS if name not in _TEXTBOOK]
    if not has_frequencies(table, flags):
        strangers.append("start_date")
        _leave_unread(table, ["calendar"])
    if table.places.keys() & strangers and not has_notes():
        _leave_unread(table, strangers)


def _leave_unread(table: Table, names: list[str]) -> None:
    for name in set(names) - table.mapped:
        for place in table.places.get(name, [])[:]:
            table.reassign(place, None)


def _plurals(table: Table, name: str) -> list[int]:
    places = () if name in table.mapped else table.places.get(name, ())
    return [
        place for place in places if _PLURAL.search(table.headers[place].text.replace("_", " "))
    ]


def _is_a_list(cell: Cell) -> bool:
    if isinstance(cell, list | tuple | np.ndarray):
        return True
    return bool(re.search(r"(\d|%|inf)(\s*[;|]\s*|,?\s+|(?<=%),)(\d|\.\d|inf)|\.\d+,\d", str(cell)))


def _settle_baskets(table: Table, flags: Mapping[str, Any]) -> None:
    """Reads Underlyings as a basket's, if the book says anywhere what kind of basket it is."""
    names = (
        cell for p in table.places.get("product", ()) for cell in table.columns[p].sample(_SAMPLE)
    )
    has_kind = "basket" in {*table.places, *flags} or bool(_plurals(table, "initial_level"))
    has_kind |= any(words.search(str(name)) for name in names for words in _BASKET_WORDS.values())
    for place in _plurals(table, "underlying") if has_kind else ():
        listed = table.columns[place].sample(_SAMPLE)
        if any(
            not isinstance(cell, str | float) or len(split_names(str(cell))) > 1 for cell in listed
        ):
            table.reassign(place, "underlyings")
    if "underlyings" not in {*table.places, *flags}:
        _leave_unread(table, ["basket", "basket_weights"])
        return
    for place in _plurals(table, "initial_level"):
        table.reassign(place, "initial_levels")
    for place in [] if "rho" in table.mapped else table.places.get("rho", [])[:]:
        if "rho" not in table.headers[place].words:
            table.reassign(place, "correlation")
    for place in table.unassigned():
        if table.headers[place].text.lower() == "weights":
            table.reassign(place, "basket_weights")


def _rows_that_give(table: Table, flags: Mapping[str, Any], names: tuple[str, ...]) -> Mask:
    rows = np.full(table.count, any(flags.get(name, False) is not False for name in names))
    for place in (place for name in names for place in table.places.get(name, ())):
        rows |= table.columns[place].where(
            lambda c: not cells.is_blank(c) and str(c).lower() not in ("false", "no", "n")
        )
    return rows


def _take_in_the_name(table: Table, place: int, flags: Mapping[str, Any]) -> None:
    """Takes a word such as Buffered out of a product's name, in each row that gives its term.

    In any other row it stays, and is refused as unknown.
    """
    is_a_note = _rows_that_give(table, flags, NOTE_TERMS)
    is_a_basket = _rows_that_give(table, flags, ("underlyings",))
    if not (is_a_note.any() or is_a_basket.any()):
        return
    given = {words: _rows_that_give(table, flags, terms) for words, terms in NOTE_WORDS.items()}
    original, stated = table.columns[place][:].tolist(), _stated_kinds(table, flags)
    texts, kinds = list(original), list(stated)
    for row in np.flatnonzero(is_a_note | is_a_basket).tolist():
        text = str(texts[row])
        is_named_a_note = is_a_note[row] and _IS_A_NOTE.search(text)
        for kind, words in _BASKET_WORDS.items() if is_a_basket[row] else ():
            if words.search(text) and _is_kind(kinds[row], kind):
                text, kinds[row] = words.sub(" ", text), kind
        if is_a_basket[row] and not any(words.search(text) for words in _BASKET_WORDS.values()):
            text = _OF_A_BASKET.sub(" ", text)
        for words in (words for words, rows in given.items() if rows[row] and is_a_note[row]):
            text = words.sub(" ", text)
        if is_named_a_note and "right" not in mentions(text):
            text = f"{text} autocallable"
        texts[row] = texts[row] if text == str(texts[row]) else " ".join(text.split())
    if texts != original:
        table.reassign(place, "answer")
        table.derive("product", Column.of(texts), "")
        table.headers[-1] = table.headers[place]
    if kinds != stated:
        for own in table.places.get("basket", [])[:]:
            table.reassign(own, "answer")
        table.derive("basket", Column.of(kinds), table.headers[place].text)


def _stated_kinds(table: Table, flags: Mapping[str, Any]) -> list[Cell]:
    if "basket" in table.places:
        return list(table.columns[table.single("basket")][:])
    return [flags["basket"].word if "basket" in flags else ""] * table.count


def _is_kind(stated: Cell, kind: str) -> bool:
    """Whether a row's stated kind of basket is this one, or empty."""
    with suppress(InputError):
        return cells.is_blank(stated) or parse_value("basket", stated).word == kind
    return False


def _has_notes(table: Table, flags: Mapping[str, Any]) -> bool:
    texts = [(flags.get("type", ""), "type")]
    for name in ("type", "product"):
        texts += [
            (c, name) for p in table.places.get(name, ()) for c in table.columns[p].sample(_SAMPLE)
        ]
    return any(
        (describe(c, name) or mentions(c)).get("right") == "autocallable" for c, name in texts
    )


def _is_a_frequency(cell: Cell, but: Frequency | None = None) -> bool:
    try:
        return isinstance(cell, str) and frequency_of("", cell) not in (None, but)
    except InputError:
        return True


def _settle_frequencies(table: Table, has_notes: Callable[[], bool]) -> None:
    for place in table.unassigned():
        header, column = table.headers[place], table.columns[place]
        if header.text.lower() == "calendar":
            table.reassign(place, "calendar")
        elif _OF_A_SCHEDULE.search(header.text) and any(
            map(_is_a_frequency, column.sample(_SAMPLE))
        ):
            names = (n for words, n in _FREQUENCIES.items() if re.search(words, header.text, re.I))
            name = next(names, None)
            is_needed = header.words & vocabulary.TERM_WORDS or has_notes()
            if name and is_needed and name not in table.places:
                table.reassign(place, name)


def has_frequencies(table: Table, flags: Mapping[str, Any], but: Frequency | None = None) -> bool:
    """Whether any schedule is given in words, other than those for the frequency `but`."""
    names = scheduled_terms(Form.TIMES)
    columns = (table.columns[place] for name in names for place in table.places.get(name, ()))
    given = (flags.get(name) for name in names)
    in_flags = any(isinstance(flag, Frequency) and flag is not but for flag in given)
    return in_flags or any(
        _is_a_frequency(cell, but) for own in columns for cell in own.sample(_SAMPLE)
    )
