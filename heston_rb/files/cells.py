"""Numbers and dates as people write them. What is ambiguous is settled per file, or refused."""

import datetime as dt
import re
from collections.abc import Iterable

from heston_rb.base.errors import InputError
from heston_rb.files.sources import Cell

_BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "null", "none"}
_NOISE = str.maketrans(
    {
        "\u2212": "-",
        "\u2013": "-",
        **dict.fromkeys(" \u00a0\u202f\u2009\u200b'\u2019$\u20ac\u00a3\u00a5"),
    }
)
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_STYLES = {
    ".": re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}}|\d*)(?:\.\d*)?{_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d*)(?:,\d*)?{_EXPONENT}"),
}
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b")
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)")
_YEARS_PER = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_EXCEL_EPOCH = dt.date(1899, 12, 30)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in _BLANKS


def _bare(text: str) -> str:
    text = text.strip().translate(_NOISE)
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def decimal_mark(cells: Iterable[Cell], delimiter: str, name: str) -> str:
    """Whether 1,234 and 1.234 have a decimal mark is decided by the file's other numbers."""
    votes, undecided = {".": 0, ",": 0}, ""
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            text = _bare(cell).removesuffix("%")
            fits = [mark for mark, style in _STYLES.items() if style.fullmatch(text)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and (delimiter == ";" or ("," in text and delimiter != ",")):
                undecided = cell
    if undecided and votes["."] == votes[","]:
        raise InputError(
            f"{name}: {undecided!r} could have a decimal mark or a thousands separator; "
            "set --decimal point or --decimal comma"
        )
    return "," if votes[","] > votes["."] else "."


def number(cell: Cell, mark: str) -> float | None:
    """None if the cell is no number. A percent sign divides by 100."""
    try:
        if not isinstance(cell, str):
            return float(cell)
        bare = _bare(cell)
        text = bare.removesuffix("%")
        if text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            return float(text)
        if not _STYLES[mark].fullmatch(text):
            return None
        text = text.replace("," if mark == "." else ".", "").replace(",", ".")
        if text == bare or not bare.endswith("%"):
            return float(text)
        return float(text) / 100 if "e" in text.lower() else float(f"{text}e-2")
    except (TypeError, ValueError):
        return None


def tenor(cell: Cell) -> float | None:
    """Years, from text such as 3M or 45 days."""
    match = _TENOR.fullmatch(str(cell).strip().lower())
    return float(match[1].replace(",", ".")) * _YEARS_PER[match[2][0]] if match else None


def day_first(cells: Iterable[Cell], name: str) -> bool:
    """The order of dates such as 05/07/2002, from any among `cells` that reads only one way."""
    orders, undecided = set(), ""
    for cell in cells:
        if isinstance(cell, str) and (match := _NUMERIC_DATE.match(cell.strip())):
            first, second = int(match[1]), int(match[3])
            if first > 12 or second > 12 or match[2] == ".":
                orders.add(second <= 12)
            elif first != second:
                undecided = cell
    if len(orders) > 1:
        raise InputError(f"{name} mixes day/month and month/day dates: write them as YYYY-MM-DD")
    if undecided and not orders:
        raise InputError(
            f"{name}: the date {undecided!r} could be day/month or month/day; "
            "set --date-order dmy or --date-order mdy"
        )
    return True in orders


def date(cell: Cell, day_is_first: bool) -> dt.date | None:
    """None unless the cell is a whole date. Numbers count as YYYYMMDD, Excel or Unix time."""
    if isinstance(cell, dt.date):
        return cell.date() if isinstance(cell, dt.datetime) else cell
    text = str(cell).strip()
    try:
        if re.fullmatch(r"[\d.,]+", text) and text.count(".") < 2:
            value = float(text.replace(",", "."))
            if 19000101 <= value <= 22001231:
                return dt.date.fromisoformat(str(int(value)))
            if 5e8 < value < 5e9 or 5e11 < value < 5e12:
                return dt.datetime.fromtimestamp(
                    value / (1000 if value > 5e9 else 1), dt.UTC
                ).date()
            return _EXCEL_EPOCH + dt.timedelta(int(value)) if 25000 < value < 80000 else None
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return dt.date.fromisoformat(text[:10])
        from dateutil import parser

        text = re.split(r"\s+(?:at|@)\s|[ T]\d{1,2}:\d\d", text)[0]
        swap = day_is_first and not re.match(r"\d{4}", text)
        # A part that the text lacks would come from the default, so two defaults expose it.
        defaults = (dt.datetime(2001, 1, 1), dt.datetime(2002, 3, 3))
        found = {
            parser.parse(text, dayfirst=swap, default=d, ignoretz=True).date() for d in defaults
        }
    except (ValueError, OverflowError):
        return None
    return found.pop() if len(found) == 1 else None
