"""Turns a file, standard input or a DataFrame into rows of cells, however it was saved."""

import csv
import gc
import io
import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from heston_rb.base.errors import InputError

# Text from a CSV file; numbers and dates too from a workbook or a DataFrame.
Cell = Any

_MARKS = (
    (b"\xff\xfe\x00\x00", "utf-32"),
    (b"\x00\x00\xfe\xff", "utf-32"),
    (b"\xef\xbb\xbf", "utf-8-sig"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1251, 1250, 1253, 1254, 932, 936, 949, 950)]
_DELIMITERS = "\t;|,"


@dataclass
class Sheet:
    """`rows` leaves out blank rows. `notes` tells of anything that had to be assumed."""

    name: str
    rows: list[list[Cell]]
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)


def read_sheet(source: Any, limit: int, encoding: str | None = None) -> Sheet:
    """`source` is a path, "-" or a DataFrame. Anything over `limit` bytes is refused unread."""
    if hasattr(source, "columns") and hasattr(source, "itertuples"):
        return _from_frame(source, limit)
    name = "standard input" if str(source) == "-" else str(source)
    try:
        if str(source) == "-":
            data = sys.stdin.buffer.read(limit + 1)
        else:
            _require_size(name, Path(source).stat().st_size, limit)
            with Path(source).open("rb") as file:
                data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    except TypeError:
        raise InputError("the source must be a path or a pandas DataFrame") from None
    _require_size(name, len(data), limit)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file: save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        sheet = _from_workbook(name, data, limit)
    else:
        sheet = _from_text(name, data, encoding)
    if not sheet.rows:
        raise InputError(f"{name} is empty")
    return sheet


def _require_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{name} is too large: the limit is {limit // 10**6} MB")


def _filled(rows: Iterable[Iterable[Cell]]) -> list[list[Cell]]:
    lists = (["" if cell is None else cell for cell in row] for row in rows)
    return [row for row in lists if any(str(cell).strip() for cell in row)]


def _from_frame(frame: Any, limit: int) -> Sheet:
    _require_size("the DataFrame", 8 * frame.size, limit)
    if type(frame.index).__name__ != "RangeIndex" and not set(frame.index.names) & set(
        frame.columns
    ):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    return Sheet("the DataFrame", [list(frame.columns), *_filled(cells)])


def _from_workbook(name: str, data: bytes, limit: int) -> Sheet:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _require_size(name, sum(member.file_size for member in archive.infolist()), limit)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()
            pages = [
                (page.title, _filled(page.iter_rows(values_only=True))) for page in book.worksheets
            ]
        title, rows = max(pages, key=lambda page: sum(map(len, page[1])))
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own.
        raise InputError(f"{name} is not a readable .xlsx workbook") from error
    several = sum(bool(page[1]) for page in pages) > 1
    return Sheet(name, rows, notes=[f"read the largest sheet of {name}, '{title}'"] * several)


def _decode(name: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown: try utf-8, utf-16 or cp1252") from None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{name} is not valid {encoding}: set --encoding") from None
    guess = _likely_encoding(data[:1_000_000])
    notes.append(
        f"{name} is not valid UTF-8, and was read as {guess}: set --encoding if text looks wrong"
    )
    return data.decode(guess, "backslashreplace")


def _likely_encoding(data: bytes) -> str:
    foreign = re.sub(r"[\x00-\x7f]+", "", data.decode("utf-8", "replace"))
    if len(foreign) > 3 * foreign.count("\ufffd"):
        return "utf-8"
    # Lone accents are too little for a detector; whole foreign words are enough.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = (cell for cell in re.split(rb"[,;\t\r\n]", data) if not cell.isascii())
    best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _from_text(name: str, data: bytes, encoding: str | None) -> Sheet:
    notes: list[str] = []
    text = _decode(name, data, encoding, notes).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{name} is not a text table: save it as CSV or .xlsx")
    if declared := re.match(r'"?sep=(.)"?[\r\n]+', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text[:50_000])
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    # The collector would rescan millions of young lists, none of which can be garbage.
    collecting = gc.isenabled()
    gc.disable()
    try:
        rows = [row for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}; check its quotes") from error
    finally:
        if collecting:
            gc.enable()
    if text.count('"') % 2 and rows and "\n" in rows[-1][-1].strip():
        raise InputError(f'{name} has a quote (") that is never closed')
    return Sheet(name, rows, delimiter, notes)


def _delimiter(text: str) -> str:
    """The one that splits most lines into the same number of cells."""
    lines = [line for line in text.splitlines() if line.strip()][:60]

    def evenness(delimiter: str) -> int:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=evenness)
    return best if evenness(best) else " "
