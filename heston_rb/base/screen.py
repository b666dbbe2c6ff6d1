"""Text and tables that fit the width of the screen, or that a notebook shows as HTML."""

import html
import re
import shutil
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple, Protocol

from heston_rb.base.text import one_line_of, printable

_NARROWEST_SCREEN = 40
# Text is wrapped inside its column, but to no less than this.
_NARROWEST_TEXT = 20
# A long table is written in pieces. Its first and its last rows set the widths.
_ROWS_AT_ONCE = 5000
_NUMBER = re.compile(r" *[-+]?[\d.,]+(e[-+]?\d+)?%? *")
# While `html_summary` runs: each table's HTML, under the line that holds its place.
_html_tables: ContextVar[dict[str, str] | None] = ContextVar("html_tables", default=None)
# A notebook has room for about so many characters.
_NOTEBOOK_WIDTH = 140


class Cells(Protocol):
    """The texts of a column, each on one line. A list will do."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> list[str]: ...


@dataclass(frozen=True)
class LazyCells:
    """Texts that are made when their rows are written, so a long table takes little memory."""

    count: int
    spell: Callable[[slice], list[str]]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice) -> list[str]:
        return self.spell(rows)


def screen_width() -> int:
    """The terminal's width, or the variable COLUMNS; 80 in a pipe."""
    if _html_tables.get() is not None:
        return _NOTEBOOK_WIDTH
    return max(shutil.get_terminal_size().columns, _NARROWEST_SCREEN)


def wrapped(text: str, opening: str = "", indent: int = 0) -> str:
    """The text in lines that fit the screen. All but the first are indented."""
    if _html_tables.get() is not None:
        return opening + text
    lines = textwrap.fill(
        text,
        screen_width(),
        initial_indent=opening,
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
    )
    return lines.replace("\N{NO-BREAK SPACE}", " ")


def kept_together(text: str) -> str:
    """The text with no-break spaces, so that `wrapped` keeps it on one line."""
    return text.replace(" ", "\N{NO-BREAK SPACE}")


class _TableColumn(NamedTuple):
    """A table's column. Text stands on the left, and numbers on the right."""

    heading: list[str]
    cells: Cells
    cell_width: int
    is_text: bool
    is_key: bool

    @classmethod
    def of(cls, name: str, cells: Cells, is_key: bool) -> "_TableColumn":
        sample = cells[:_ROWS_AT_ONCE] + cells[max(len(cells) - _ROWS_AT_ONCE, _ROWS_AT_ONCE) :]
        filled = {cell for cell in sample if cell}
        is_text = 2 * sum(not _NUMBER.fullmatch(cell) for cell in filled) > len(filled)
        return cls([one_line_of(name)], cells, max(map(len, filled), default=0), is_text, is_key)

    @property
    def width(self) -> int:
        return max(self.cell_width, *map(len, self.heading))

    def folded(self) -> "_TableColumn":
        """The column with its heading on two lines, if that makes it narrower."""
        words = re.split(
            r"_(?=estimate$)|(?<=\w\w)[_ ](?!.*_estimate$)", self.heading[0], maxsplit=1
        )
        return self._replace(heading=words) if self.width > self.cell_width else self

    def narrowed(self, width: int) -> "_TableColumn":
        least = max(width, _NARROWEST_TEXT) if self.is_text else self.cell_width
        return self._replace(cell_width=min(self.cell_width, least))

    def lines_of(self, cell: str) -> list[str]:
        if self.is_text and len(cell) > self.width >= _NARROWEST_TEXT:
            return textwrap.wrap(cell, self.width, break_on_hyphens=False)
        return [cell]


class _Block(NamedTuple):
    """Columns that stand side by side, `gap` spaces apart."""

    columns: list[_TableColumn]
    gap: int

    @property
    def width(self) -> int:
        return sum(column.width + self.gap for column in self.columns) - self.gap

    def squeezed(self, width: int) -> "_Block":
        """The block narrowed towards this width, by wrapping its widest texts."""
        columns = list(self.columns)
        for place in sorted(range(len(columns)), key=lambda place: -columns[place].width):
            excess = _Block(columns, self.gap).width - width
            columns[place] = columns[place].narrowed(columns[place].width - excess)
        return _Block(columns, self.gap)

    def lines(self) -> Iterator[str]:
        fields = (f"{{:{'<' if c.is_text else '>'}{c.width or 1}}}" for c in self.columns)
        line = (" " * self.gap).join(fields).format
        headings = zip_longest(*(column.heading[::-1] for column in self.columns), fillvalue="")
        for heading in reversed(list(headings)):
            yield line(*heading).rstrip()
        width = self.width
        for start in range(0, len(self.columns[0].cells), _ROWS_AT_ONCE):
            pieces = [column.cells[start : start + _ROWS_AT_ONCE] for column in self.columns]
            for row in zip(*pieces, strict=True):
                if len(text := line(*row)) <= width:
                    yield text.rstrip()
                    continue
                for part in zip_longest(
                    *map(_TableColumn.lines_of, self.columns, row), fillvalue=""
                ):
                    yield line(*part).rstrip()


def table_lines(columns: Mapping[str, Cells], keys: Collection[str] = ()) -> Iterator[str]:
    """A table. What has no room follows below, beside the first column and any other `keys` again.

    No cell is ever cut short.
    """
    plain = [
        _TableColumn.of(name, cells, is_key=place == 0 or name in keys)
        for place, (name, cells) in enumerate(columns.items())
    ]
    if (tables := _html_tables.get()) is not None:
        # Users' text is made printable, so none of it can pass for this line.
        place = f"\0{len(tables)}"
        tables[place] = _html_table(plain)
        yield place
        return
    for number, block in enumerate(_blocks(plain, screen_width())):
        if number:
            yield ""
        yield from block.lines()


def _blocks(plain: list[_TableColumn], width: int) -> list[_Block]:
    """The columns in blocks that fit the width: one if possible, in the roomiest layout."""
    folded = [column.folded() for column in plain]
    tight = _Block(folded, gap=1)
    for block in (_Block(plain, gap=2), _Block(folded, gap=2), tight, tight.squeezed(width)):
        if block.width <= width:
            return [block]

    keys = [column.narrowed(width // 3) for column in folded if column.is_key]
    blocks = [list(keys)]
    for column in (column for column in folded if not column.is_key):
        column = column.narrowed(width // 2)
        if len(blocks[-1]) > len(keys) and _Block([*blocks[-1], column], gap=2).width > width:
            blocks.append(list(keys))
        blocks[-1].append(column)
    return [_Block(columns, gap=2).squeezed(width) for columns in blocks]


def html_summary(value: object) -> str:
    """The `repr` of a value for a notebook: its tables as HTML tables, and all text escaped."""
    tables: dict[str, str] = {}
    token = _html_tables.set(tables)
    try:
        lines = repr(value).splitlines()
    finally:
        _html_tables.reset(token)
    body = "\n".join(tables.get(line) or f"<p>{_escaped(line)}</p>" for line in lines if line)
    # The classes keep MathJax from reading the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def _html_table(columns: list[_TableColumn]) -> str:
    def row(tag: str, texts: Iterable[str]) -> str:
        cells = (
            f'<{tag} style="text-align: {"left" if column.is_text else "right"}">'
            f"{_escaped(text)}</{tag}>"
            for column, text in zip(columns, texts, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    heading = row("th", (column.heading[0] for column in columns))
    rows = (row("td", texts) for texts in zip(*(c.cells[:] for c in columns), strict=True))
    return f"<table>\n<thead>{heading}</thead>\n<tbody>\n{''.join(rows)}</tbody>\n</table>"


def _escaped(text: str) -> str:
    return html.escape(printable(text.strip()))
