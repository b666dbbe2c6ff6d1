"""Gathers what a book's columns of words say about each row's type, exercise and barriers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, distinct_columns
from heston_rb.base.errors import InputError
from heston_rb.files.books.layout import DESCRIBING
from heston_rb.files.columns import Cell
from heston_rb.files.descriptions import UNSUPPORTED, Description, describe, mentions
from heston_rb.files.tables import Table
from heston_rb.finance.contracts import Knock, OptionType
from heston_rb.finance.terms import CHOICES, UNSTATED, choice_of

_EXAMPLES = {"side": ("buy", "sell"), **CHOICES}


class Style(NamedTuple):
    """Codes as in `Contracts`, or UNSTATED. `direction` is "up", "down", "double" or "".

    `barrier` says whether the words promise one: "yes", "no" or "". `side` is 1, -1 or 0.
    """

    type: int = OptionType.CALL
    exercise: int = UNSTATED
    knock: int = UNSTATED
    direction: str = ""
    barrier: str = ""
    side: int = 0
    fault: str = ""


@dataclass(frozen=True)
class Styles:
    """Row i has the style `distinct[index[i]]`."""

    distinct: list[Style]
    index: AnyArray

    def column(self, field: str) -> Any:
        return np.array([getattr(style, field) for style in self.distinct])[self.index]

    def are(self, field: str, value: str) -> AnyArray:
        return np.array([getattr(style, field) == value for style in self.distinct])[self.index]


def read_styles(table: Table, flags: Mapping[str, Any], needs_type: bool) -> Styles:
    places = [(name, place) for name in DESCRIBING for place in table.places.get(name, ())]
    keys: list[Array] = [np.zeros(table.count)]
    meanings: list[list[Any]] = []
    for name, place in places:
        # Free text has many cells but few meanings, and rows are grouped by meaning.
        numbers: dict[Any, int] = {}
        meaning = table.columns[place].map(
            lambda cell, name=name, numbers=numbers: numbers.setdefault(
                _meaning(name, cell), len(numbers)
            ),  # type: ignore[misc]
            float,
        )
        keys.append(meaning)
        meanings.append(list(numbers))
    combinations, index = distinct_columns(np.array(keys))
    distinct = [
        _combine(
            [known[int(number)] for known, number in zip(meanings, row[1:], strict=True)],
            flags,
            needs_type,
        )
        for row in combinations.T
    ]
    return Styles(distinct, index)


def _meaning(name: str, cell: Cell) -> tuple[tuple[str, str], ...] | str:
    """What the cell says, as pairs of an aspect and its value; or the complaint about it."""
    said: Description | None = describe(cell, name)
    if said is None and name == "product":
        if UNSUPPORTED.search(str(cell)):
            return f"the product {str(cell)!r:.60} is not priced here"
        said = mentions(cell)
    if said is None:
        return (
            f"{name} = {str(cell)!r:.60} is invalid: it must be one of {', '.join(_EXAMPLES[name])}"
        )
    if name == "knock":
        # There "vanilla" only denies a barrier, and "European" means one that counts at maturity.
        if "exercise" in said:
            return (
                f"knock = {str(cell)!r:.60} is invalid: give monitoring_times for a barrier's dates"
            )
        said = {aspect: value for aspect, value in said.items() if aspect != "payout"}
    return tuple(said.items())


def _combine(meanings: list[Any], flags: Mapping[str, Any], needs_type: bool) -> Style:
    said: dict[str, str] = {}
    for meaning in meanings:
        if isinstance(meaning, str):
            return Style(fault=meaning)
        for aspect, value in meaning:
            if said.setdefault(aspect, value) != value:
                what = (
                    "vanilla and barrier" if aspect == "barrier" else f"{said[aspect]} and {value}"
                )
                return Style(fault=f"the row contradicts itself: it says {what}")
    for name in ("type", "exercise", "knock"):
        if name in flags and not (name == "type" and "right" in said):
            said = {**flag_description(name, flags[name]), **said}
    if needs_type and "right" not in said:
        return Style(fault=f"type is empty: it must be one of {', '.join(CHOICES['type'])}")
    kind = "digital-" * (said.get("payout") == "digital") + said.get("right", "call")
    return Style(
        type=choice_of("type", kind),
        exercise=choice_of("exercise", said["exercise"]) if "exercise" in said else UNSTATED,
        knock=Knock[said["knock"].upper()] if "knock" in said else UNSTATED,
        direction=said.get("direction", ""),
        barrier=said.get("barrier", ""),
        side={"long": 1, "short": -1}.get(said.get("side", ""), 0),
    )


def flag_description(name: str, text: str) -> Description:
    said = describe(text, name)
    if not said or {"type": "right"}.get(name, name) not in said:
        raise InputError(
            f"{name} = {text!r:.60} is invalid: it must be one of {', '.join(CHOICES[name])}"
        )
    return said
