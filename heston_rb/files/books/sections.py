"""Brings the positions of a statement with several sections into one table."""

import re
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Indices
from heston_rb.base.errors import InputError
from heston_rb.base.text import listed
from heston_rb.files import cells
from heston_rb.files.books.layout import SYNONYMS
from heston_rb.files.columns import Cell
from heston_rb.files.headers import read_header
from heston_rb.files.sources import Sheet
from heston_rb.files.titles import row_text

_OPEN_POSITIONS = re.compile(r"\b(open positions|holdings)$", re.IGNORECASE)
# Titles and headers of sections whose rows are events, or positions that are listed elsewhere.
_EVENT_TITLE = re.compile(
    r"\b(trades?|history|orders?|transactions?|activity|transfers?|profits?|performance|summary|"
    r"exercises|accruals|actions|statements|forex|lent|borrowed|closed|realized)\b",
    re.IGNORECASE,
)
_EVENT_HEADER = re.compile(
    r"exec\w* ?(time|date)|time placed|order ?type|pos effect|proceeds|commission|date/time",
    re.IGNORECASE,
)
_NAMING = {"underlying", "symbol", "product", "type", "strike"}
_SIZING = {"quantity", "long", "short", "strike"}


class _Section(NamedTuple):
    """`heading` is the sheet's row of the title, if it has one of its own."""

    title: str
    heading: list[Cell]
    header: list[Cell]
    rows: Indices


def positions_of(sheet: Sheet) -> tuple[Sheet, list[str]]:
    """The sheet with its positions alone, and the texts that may give the statement's date."""
    starts = _header_rows(sheet)
    sections = _sections(sheet, starts) if len(starts) > 1 else []
    listing = [section for section in sections if _lists_contracts(section)]
    if not listing:
        return sheet, []
    chosen = [section for section in listing if _OPEN_POSITIONS.search(section.title)]
    if not (chosen and _is_marked(chosen[0].header)):
        chosen = [section for section in listing if not _lists_events(section)]
    if len({tuple(section.header) for section in sections}) == 1 and len(chosen) in (
        0,
        len(sections),
    ):
        # One table, whose header is repeated on each page.
        return sheet, []
    others = [s.title or row_text(s.header)[:40] for s in sections if not _is_among(s, chosen)]
    if not chosen:
        raise InputError(
            f"{sheet.name} has several sections ({listed(dict.fromkeys(others))}), and none lists "
            "open positions: export those, or keep only the section to price"
        )
    merged = _merged(sheet, chosen)
    if others:
        merged.notes.append(f"sections that were not read: {listed(dict.fromkeys(others), 40)}")
    return merged, [row_text(row) for row in sheet.head]


def _is_among(section: _Section, sections: list[_Section]) -> bool:
    return any(section is other for other in sections)


def _meanings(row: list[Cell]) -> set[str]:
    found = (SYNONYMS.meaning(read_header(cell)) for cell in row if isinstance(cell, str))
    return {meaning[0] for meaning in found if meaning}


def _is_marked(row: list[Cell]) -> bool:
    """Interactive Brokers starts each row with its section, and then "Header" or "Data"."""
    return len(row) > 2 and row[1] == "Header"


def _header_rows(sheet: Sheet) -> list[int]:
    """A header has no number, call or put, and names several things that we know."""
    rows = np.arange(len(sheet.columns[0]))
    # Columns of few values come first: they rule out most rows at little cost.
    for column in sorted(sheet.columns, key=lambda column: len(column.values)):
        rows = rows[column.take(rows).where(_could_head)]
    wordy = ((index, sheet.row(index)) for index in rows.tolist())
    return [index for index, row in wordy if _is_marked(row) or len(_meanings(row)) > 1]


def _could_head(cell: Cell) -> bool:
    if not isinstance(cell, str) or re.fullmatch(r"[-+$(]*\d[\d.,:/%) -]*", cell.strip()):
        return False
    return cell.strip().lower() not in ("call", "put")


def _trimmed(row: list[Cell]) -> list[Cell]:
    filled = [place for place, cell in enumerate(row) if cell != ""]
    return row[: filled[-1] + 1] if filled else []


def _sections(sheet: Sheet, starts: list[int]) -> list[_Section]:
    """A section's title is the row above its header, if that has a single cell."""
    headings = [_trimmed(sheet.row(start - 1)) if start else [] for start in starts]
    headings = [row if sum(cell != "" for cell in row) == 1 else [] for row in headings]
    ends = [start - bool(heading) for start, heading in zip(starts[1:], headings[1:], strict=True)]
    sections = []
    for start, heading, end in zip(starts, headings, [*ends, len(sheet.columns[0])], strict=True):
        header = _trimmed(sheet.row(start))
        title = str(header[0]) if _is_marked(header) else row_text(heading)
        sections.append(_Section(title, heading, header, np.arange(start + 1, end)))
    return sections


def _lists_contracts(section: _Section) -> bool:
    meanings = _meanings(section.header)
    return bool(meanings & _NAMING and meanings & _SIZING)


def _lists_events(section: _Section) -> bool:
    has_event_title = _EVENT_TITLE.search(section.title) and "position" not in section.title.lower()
    in_header = any(_EVENT_HEADER.search(cell) for cell in section.header)
    return bool(has_event_title) or in_header or _is_marked(section.header)


def _merged(sheet: Sheet, sections: list[_Section]) -> Sheet:
    """Columns are joined by their headers. A title stays as a row, for it may say "short"."""
    names: dict[tuple[Cell, int], int] = {}
    places_by_section = [_places(section.header, names) for section in reversed(sections)][::-1]
    rows, widths = [[name for name, _ in names]], [len(names)]
    for section, places in zip(sections, places_by_section, strict=True):
        if section.heading:
            rows.append([section.title])
            widths.append(len(names))
        for index in section.rows.tolist():
            own = sheet.row(index)
            if not all(map(cells.is_blank, own[len(places) :])):
                raise InputError(
                    f"{sheet.name}: the row {row_text(own)!r:.80} has more cells than its header; "
                    "quote cells that contain the separator"
                )
            by_place = dict(zip(places, own, strict=False))
            rows.append([by_place.get(place, "") for place in range(len(names))])
            lacking = 0 if sheet.widths is None else max(len(places) - sheet.widths[index], 0)
            widths.append(len(places) - lacking if lacking else len(names))
    merged = Sheet.of_rows(sheet.name, rows)
    merged.delimiter, merged.notes = sheet.delimiter, sheet.notes
    if len(sheet.columns[0]) - 1 in sections[-1].rows:
        merged.widths, merged.ends_in_a_row = np.array(widths), sheet.ends_in_a_row
    return merged


def _places(header: list[Cell], names: dict[tuple[Cell, int], int]) -> list[int]:
    """Each column's place among `names`, which grows. A repeated header is a column of its own."""
    texts = ["Section", "Row", *header[2:]] if _is_marked(header) else header
    keys = [(text, texts[:place].count(text)) for place, text in enumerate(texts)]
    return [names.setdefault(key, len(names)) for key in keys]
