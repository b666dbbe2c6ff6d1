"""Writes columns as an aligned table, CSV, JSON, Parquet or a workbook. Text stays text."""

import datetime as dt
import io
import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.digits import rounded_up, significant
from heston_rb.base.errors import InputError
from heston_rb.base.files import replacing, require_writable
from heston_rb.base.screen import Cells, LazyCells, table_lines
from heston_rb.base.text import one_line_of, printable
from heston_rb.files import parquet

Columns = Mapping[str, Any]
Advance = Callable[[int], None]

_CHUNK = 10_000
# Enough to pay for an import.
_MANY_NUMBERS = 5000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?%?\s*")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_TEXT_OR_NONE = frozenset([str, type(None)])
# With its first column, these tell the rows of a table apart.
_KEYS = ("row", "date", "currency")
_SHEET_ROWS, _CELL_LENGTH = 2**20 - 1, 2**15 - 1


def _cells(column: Any) -> list[Any]:
    """Python values, with None for a number that is missing or not finite."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        finite = np.isfinite(column)
        return list(column.tolist() if finite.all() else np.where(finite, column, None).tolist())  # type: ignore[call-overload]
    cells = column.tolist() if isinstance(column, np.ndarray) else column
    return [cell if type(cell) is str else _plain(cell) for cell in cells]


def _plain(cell: Any) -> Any:
    """The cell, with lists and objects from a JSON book as text, which every format can hold."""
    if isinstance(cell, float):
        return float(cell) if math.isfinite(cell) else None
    return str(cell) if isinstance(cell, list | dict) else cell


def _chunks(
    columns: Columns, advance: Advance, convert: Callable[[Any], list[Any]] = _cells
) -> Iterator[list[list[Any]]]:
    count = len(next(iter(columns.values())))
    for start in range(0, count, _CHUNK):
        yield [convert(column[start : start + _CHUNK]) for column in columns.values()]
        advance(min(_CHUNK, count - start))


def _csv_field(cell: Any) -> str:
    """The cell quoted as RFC 4180 asks. An apostrophe stops a spreadsheet from running text."""
    text = "" if cell is None else str(cell)
    if isinstance(cell, str) and _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _spelled(numbers: Array) -> AnyArray:
    """The numbers as `repr` spells them, and "" for those that are not finite."""
    spelled, by_repr = np.full(len(numbers), "", dtype=object), np.isfinite(numbers)
    if len(numbers) > _MANY_NUMBERS:
        from pydantic_core import to_json

        # It finds the same digits faster, but writes exponents in its own way.
        plain = (np.abs(numbers) >= 1e-4) & (np.abs(numbers) < 1e15)
        spelled[plain] = to_json(numbers[plain].tolist())[1:-1].decode().split(",")
        by_repr &= ~plain
    spelled[by_repr] = list(map(repr, numbers[by_repr].tolist()))
    return spelled


def _csv_fields(column: Any) -> list[str]:
    """A column's fields. Each distinct number or text is spelled once, and not once a row."""
    if isinstance(column, np.ndarray) and column.dtype == np.float64:
        # By their bits, which tell the two zeros apart.
        bits, places = np.unique(column.view(np.int64), return_inverse=True)
        return list(_spelled(bits.view(np.float64))[places].tolist())
    cells = column.tolist() if isinstance(column, np.ndarray) else column
    if not _TEXT_OR_NONE.issuperset(map(type, cells)):
        return list(map(_csv_field, _cells(column)))
    fields = {text: _csv_field(text) for text in set(cells)}
    return list(map(fields.__getitem__, cells))


def _write_csv(columns: Columns, stream: TextIO, advance: Advance) -> None:
    stream.write(",".join(map(_csv_field, columns)) + "\n")
    for chunk in _chunks(columns, advance, _csv_fields):
        stream.write("\n".join(map(",".join, zip(*chunk, strict=True))) + "\n")


def _write_json(columns: Columns, stream: TextIO, advance: Advance) -> None:
    opening, names = "[\n", list(columns)
    for chunk in _chunks(columns, advance):
        rows = [dict(zip(names, row, strict=True)) for row in zip(*chunk, strict=True)]
        stream.write(opening + json.dumps(rows, default=str, allow_nan=False)[1:-1])
        opening = ",\n"
    stream.write("\n]\n" if opening == ",\n" else "[]\n")


def as_records(columns: Columns) -> list[dict[str, Any]]:
    rows = zip(*map(_cells, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def as_table(columns: Columns) -> Iterator[str]:
    """The lines of a table, with numbers to six digits. `LazyCells` are spelled already."""

    def spelled(name: str, column: Any) -> Cells:
        if isinstance(column, LazyCells):
            return column

        is_error = name.startswith("error_") or name.endswith("_estimate")

        def text(cell: Any) -> str:
            if isinstance(cell, float):
                return rounded_up(cell) if is_error else significant(cell, 6)
            return "" if cell is None else one_line_of(str(cell))

        return LazyCells(len(column), lambda rows: list(map(text, _cells(column[rows]))))

    return table_lines({name: spelled(name, columns[name]) for name in columns}, keys=_KEYS)


def write_sheets(
    sheets: Mapping[str, Columns], path: Path, advance: Advance = lambda _: None
) -> None:
    """Writes a workbook of these sheets, by their titles."""
    from openpyxl import Workbook

    if any(len(next(iter(columns.values()))) > _SHEET_ROWS for columns in sheets.values()):
        raise InputError(f"a workbook holds at most {_SHEET_ROWS} rows: write CSV instead")
    with replacing(path) as scratch:
        book, packed = Workbook(write_only=True), io.BytesIO()
        try:
            for title, columns in sheets.items():
                _fill_sheet(book.create_sheet(title), columns, advance)
            book.save(packed)
        except OSError:
            # A sheet that is left open on a full disk would complain again at the exit.
            for sheet in book.worksheets:
                with suppress(Exception):
                    sheet.close()
            raise
        scratch.write_bytes(packed.getbuffer())


def _fill_sheet(sheet: Any, columns: Columns, advance: Advance) -> None:
    from openpyxl.cell import WriteOnlyCell

    def cell(value: Any) -> Any:
        if isinstance(value, str) and len(value) > _CELL_LENGTH:
            raise InputError(
                f"a workbook's cell holds at most {_CELL_LENGTH} characters: write CSV instead"
            )
        if _fits_a_cell(value):
            return value
        text = WriteOnlyCell(sheet, printable(str(value).replace("\r\n", "\n").replace("\r", "\n")))
        text.data_type = "s"
        return text

    sheet.append(list(map(cell, columns)))
    for chunk in _chunks(columns, advance):
        for row in zip(*chunk, strict=True):
            sheet.append(list(map(cell, row)))


def _fits_a_cell(value: Any) -> bool:
    """Whether a workbook holds the value as it is. It has no time zones, and only 15 digits."""
    if isinstance(value, int):
        return abs(value) < 10**15
    if isinstance(value, dt.datetime | dt.time):
        return value.tzinfo is None
    return value is None or isinstance(value, float | dt.date | dt.timedelta)


def format_of(style: str | None, path: Path | None) -> str:
    """The format: a binary one by its file name; else the chosen, the file's or a table."""
    suffix = path.suffix.lower()[1:] if path else ""
    if suffix in ("xlsx", "parquet"):
        return suffix
    return style or (suffix if suffix in ("csv", "json") else "table")


def require_output(path: Path | None) -> None:
    """Refuse a file that cannot be written, before any long work is spent on it."""
    if path is not None:
        require_writable(path)
    if format_of(None, path) == "parquet":
        parquet.require_pyarrow()


@contextmanager
def text_output(path: Path | None) -> Iterator[TextIO]:
    """A file that appears only when it is whole, or else standard output."""
    if path is None:
        yield sys.stdout
        return
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
    ):
        yield stream


def write_lines(lines: Iterable[str], path: Path | None = None) -> None:
    with text_output(path) as stream:
        stream.writelines(f"{line}\n" for line in lines)


def write_columns(
    columns: Columns, style: str, path: Path | None = None, advance: Advance = lambda _: None
) -> None:
    if path and style == "xlsx":
        write_sheets({"heston-rb": columns}, path, advance)
    elif path and style == "parquet":
        with replacing(path) as scratch:
            parquet.write_parquet(list(columns), (_cells(c[:]) for c in columns.values()), scratch)
    elif style == "table":
        write_lines(as_table(columns), path)
    else:
        with text_output(path) as stream:
            (_write_csv if style == "csv" else _write_json)(columns, stream, advance)


def write_tables(
    tables: Mapping[str, Columns],
    conventions: Mapping[str, str],
    engines: list[str],
    style: str,
    path: Path | None,
) -> None:
    """Several tables with the words that explain them, as "xlsx" or as "json"."""
    if style == "xlsx":
        assert path is not None
        texts = {**conventions, "engines": ", ".join(engines)}
        explained = {"table": list(texts), "convention": list(texts.values())}
        write_sheets({**tables, "conventions": explained}, path)
        return
    records = {name: as_records(columns) for name, columns in tables.items()}
    with text_output(path) as stream:
        json.dump(
            {**records, "conventions": conventions, "engines": engines}, stream, allow_nan=False
        )
        stream.write("\n")
