"""Decides what each column of a book is, and refuses unread columns that look like terms."""

import re
from collections.abc import Callable, Collection
from itertools import chain

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.files import cells, vocabulary
from heston_rb.files.columns import Cell, Column
from heston_rb.files.descriptions import describe
from heston_rb.files.headers import Synonyms
from heston_rb.files.tables import Table
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.results import GREEKS

SYNONYMS = Synonyms(vocabulary.BOOK)
# Columns of words. Several may describe one contract, as "Style" and "C/P" do.
DESCRIBING = ("type", "exercise", "knock", "side", "product")
_BARRIER_WORDS = {"barrier", "knock", "in", "out", "up", "down", "level", "price", "spot", "double"}
_TOTAL = re.compile(
    r"\W*((grand|sub|net)\W*)?(totals?|sum)\b.{0,30}|.{1,30}\btotals?\W*", re.IGNORECASE
)
_NEEDED = ("type", "spot", "strike", "maturity")
# Columns are judged by this many of their values.
_SAMPLE = 5000


def settle_columns(table: Table, flags: Collection[str], notes: list[str]) -> None:
    """Correct the meanings that headers alone suggest, by the cells and the other columns."""
    for place, header in enumerate(table.headers):
        name, column = name_of(table, place), table.columns[place]
        if place in table.ignored or name in table.mapped:
            continue
        numeric = _mostly(column, lambda cell: _is_level(cell, table.mark))
        about_barriers = header.outer <= _BARRIER_WORDS and header.outer & {"barrier", "knock"}
        if about_barriers and name in (None, "knock", "barrier"):
            sides = header.outer & {"up", "down"}
            level = {"up": "upper", "down": "lower"}[min(sides)] if len(sides) == 1 else "barrier"
            plain_knock = name == "knock" and (header.outer == {"knock"} or _is_empty(column))
            is_words = plain_knock or _mostly(column, lambda cell: describe(cell, "knock"))
            table.reassign(place, "knock" if is_words else level)
        elif name is None and header.outer == {"out"} and "in" in header.text.lower():
            table.reassign(place, "knock")
        elif (
            name is None
            and header.outer == {"underlying"}
            and numeric
            and "spot" not in table.places
        ):
            table.reassign(place, "spot")
        elif name == "dividend" and any(":" in str(cell) for cell in column.sample(_SAMPLE)):
            table.reassign(place, "dividend_curve" if "yield" in header.words else "cash_dividends")
        elif name == "exercise_times" and "exercise" in header.words and _holds_counts(column):
            table.reassign(place, "dates")
        elif name in ("quantity", "multiplier") and not numeric:
            table.reassign(
                place, "side" if _mostly(column, lambda cell: describe(cell, "side")) else None
            )
    _separate_greeks(table, flags, notes)


def name_of(table: Table, place: int) -> str | None:
    return next((name for name, places in table.places.items() if place in places), None)


def _filled(column: Column) -> list[Cell]:
    return [cell for cell in column.sample(_SAMPLE) if not cells.is_blank(cell)]


def _is_empty(column: Column) -> bool:
    return all(map(cells.is_blank, column.values))


def _mostly(column: Column, test: Callable[[Cell], object]) -> bool:
    filled = _filled(column)
    return 2 * sum(bool(test(cell)) for cell in filled) >= max(len(filled), 1)


def _is_level(cell: Cell, mark: str) -> bool:
    return cells.number(cell, mark) is not None


def _holds_counts(column: Column) -> bool:
    """Whole numbers alone count the dates of a Bermudan."""
    filled = _filled(column)
    return bool(filled) and all(
        re.fullmatch(r"\d{1,4}(\.0)?", str(cell).strip()) for cell in filled
    )


def _separate_greeks(table: Table, flags: Collection[str], notes: list[str]) -> None:
    """Theta, Rho and Sigma head Greeks and Black-Scholes vols as often as Heston parameters."""
    beside_greeks = any(header.words & vocabulary.GREEK_WORDS for header in table.headers)
    beside_model = bool({"v0", "kappa"} & table.places.keys())
    unclear = []
    for name in set(HESTON_NAMES[2:]) & table.places.keys() - table.mapped:
        places = [p for p in table.places[name] if table.headers[p].outer == {name}]
        ours = [p for p in table.places[name] if p not in places or table.headers[p].text == name]
        for place in places:
            is_ours = place in ours
            if (ours and not is_ours) or (beside_greeks and not beside_model and name != "sigma"):
                table.reassign(place, None)
                notes.append(f"{table.headers[place].text!r} was not read as the model's {name}")
            elif name in flags and not is_ours and (beside_greeks or not beside_model):
                unclear.append((place, name))
    if unclear:
        texts = [table.headers[place].text for place, _ in sorted(unclear)]
        name = min(unclear)[1]
        raise InputError(
            f"{table.name}: {' and '.join(texts)} could be Heston parameters or not; set "
            f"--column {name}={texts[0]} to use such a column, or --ignore {texts[0]}"
        )


def drop_totals(table: Table, notes: list[str]) -> None:
    """A total has a label such as Total and lacks a term, or has none of the terms at all."""
    needed = [table.columns[table.places[name][0]] for name in _NEEDED if name in table.places]
    blanks = [column.where(cells.is_blank) for column in needed]
    lacking = np.any(blanks, axis=0) if blanks else np.zeros(table.count, dtype=bool)
    totals = (
        np.all(blanks, axis=0)
        if len(blanks) >= 3 and "quantity" in table.places
        else lacking & False
    )
    for place, column in enumerate(table.columns):
        among = lacking | (name_of(table, place) in ("type", "exercise"))
        if place == 0 and name_of(table, place) in _NEEDED:
            among = np.ones(table.count, dtype=bool)
        if among.any():
            totals[among] |= column.take(among).where(
                lambda c: isinstance(c, str) and _TOTAL.fullmatch(c)
            )
    if totals.any():
        table.keep(~totals)
        notes.append(f"skipped {totals.sum()} total row{'s' * int(totals.sum() > 1)}")


def unread_places(table: Table) -> list[int]:
    """The columns that pass through. Those with neither a header nor a cell are left out."""
    read = set(chain.from_iterable(table.places.values()))
    unread = [place for place in range(len(table.headers)) if place not in read]
    return [p for p in unread if table.headers[p].text or not _is_empty(table.columns[p])]


def unread_terms(table: Table) -> list[str]:
    """The complaint about columns without which a price would be wrong in silence, if any."""
    suspects = [
        table.headers[place].text or f"column {place + 1}"
        for place in unread_places(table)
        if place not in table.ignored and _looks_like_a_term(table, place)
    ]
    if not suspects:
        return []
    ignore = " ".join(f"--ignore '{text}'" for text in suspects)
    return [
        f"{table.name} has columns that look like contract terms but are not understood, "
        f"{', '.join(map(repr, suspects))}: read one with --column 'NAME={suspects[0]}', or price "
        f"without them with {ignore}"
    ]


def _looks_like_a_term(table: Table, place: int) -> bool:
    header, column = table.headers[place], table.columns[place]
    if header.text in GREEKS or header.words & vocabulary.LABEL_WORDS or _is_empty(column):
        return False
    if header.words & vocabulary.TERM_WORDS:
        return not all(cells.number(cell, table.mark) == 0 for cell in _filled(column))
    letters = {str(cell).strip().upper() for cell in _filled(column)}
    if letters == {"A", "E"} and "exercise" not in table.places:
        return True

    def names_unread_aspect(cell: Cell) -> bool:
        said = describe(cell, "") or {}
        is_early = said.get("exercise", "european") != "european" and "exercise" not in table.places
        is_barred = said.get("barrier") == "yes" and "knock" in said and "knock" not in table.places
        return is_early or is_barred or said.get("payout") == "digital"

    if _mostly(column, lambda cell: describe(cell, "")) and any(
        map(names_unread_aspect, _filled(column))
    ):
        return True
    return _mostly(
        column, lambda cell: re.fullmatch(r"\s*([\d./-]*[./-]\d+:[\d.]+%?\s*)+", str(cell)[:200])
    )
