"""A quote file in long form: one entry per quote, before any of it is checked."""

import datetime as dt
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.files import cells, vocabulary
from heston_rb.files.columns import Cell, Column
from heston_rb.files.headers import Synonyms, read_header
from heston_rb.files.quotes import vendors
from heston_rb.files.quotes.vendors import Vendor

SYNONYMS = Synonyms(vocabulary.QUOTES)
NUMERIC = ("strike", "bid", "ask", "price", "vol", "spot", "rate", "dividend", "forward")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclass
class Listing:
    """`with_unit` names the numbers whose header or cells said that they are percentages."""

    name: str
    count: int
    mark: str
    vendor: Vendor = field(default_factory=Vendor)
    numbers: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, Column] = field(default_factory=dict)
    with_unit: set[str] = field(default_factory=set)
    maturity_unit: str | None = None
    prefers_vols: bool = False

    def keep(self, rows: Mask) -> None:
        self.count = int(rows.sum())
        self.numbers = {name: values[rows] for name, values in self.numbers.items()}
        self.texts = {name: column.take(rows) for name, column in self.texts.items()}

    def add_symbols(self, symbols: Column) -> None:
        """What the contracts' symbols say, where no column does."""
        parsed = [parse_symbol(symbol) for symbol in symbols.values]
        if not any(entry.maturity for entry in parsed):
            return
        for name in ("maturity", "type", "root"):
            values = np.array([getattr(entry, name) for entry in parsed], dtype=object)
            self.texts.setdefault(name, Column.of(values[symbols.index].tolist()))
        self.numbers.setdefault(
            "strike", np.array([entry.strike for entry in parsed])[symbols.index]
        )

    def add_titles(self, titles: list[list[Cell]]) -> None:
        """The spot and the time stamp that Cboe puts above its table, or such labelled cells."""
        for row in titles:
            texts = [str(cell).strip() for cell in row if not cells.is_blank(cell)]
            spots = [match[1] for text in texts if (match := vendors.TITLE_SPOT.fullmatch(text))]
            if len(texts) > 1:
                meaning = SYNONYMS.meaning(read_header(texts[0])) or ("", 0)
                if meaning[0] == "spot" or vendors.TITLE_NAME.fullmatch(texts[0]):
                    spots.append(texts[1])
            for text in spots:
                spot = cells.number(text, self.mark) or cells.number(text, ".")
                if spot and np.isnan(self.numbers.get("spot", np.nan)).all():
                    self.numbers["spot"] = np.full(self.count, spot)

            start = " ".join(texts[:2])
            labelled = vendors.TITLE_DATE.match(start)
            if labelled or "@" in start:
                stamp = re.split(r"(?i)\s+(?:bid:|at\s|@)", labelled[1] if labelled else start)[0]
                if cells.date(stamp, False):
                    self.texts.setdefault("date", Column.repeated(stamp, self.count))


class Symbol(NamedTuple):
    maturity: dt.date | str = ""
    type: str = ""
    strike: float = np.nan
    root: str = ""


def parse_symbol(symbol: Cell) -> Symbol:
    """All fields are empty unless the text has one of the vendors' forms."""
    text = str(symbol)[:100].strip().upper()
    match = next((found for form in vendors.SYMBOLS if (found := form.search(text))), None)
    if match is None:
        return Symbol()
    parts = match.groupdict()
    try:
        if "letter" in parts:
            is_put, month = divmod(ord(parts["letter"]) - ord("A"), len(_MONTHS))
            parts |= {"month": month + 1, "type": "CP"[is_put]}
        if "month_name" in parts:
            parts["month"] = _MONTHS.index(parts["month_name"]) + 1
        expiry = dt.date(2000 + int(parts["year"]), int(parts["month"]), int(parts["day"]))
        strike = float(parts["strike"]) if "strike" in parts else int(parts["thousandths"]) / 1000
    except ValueError:
        return Symbol()
    return Symbol(expiry, parts["type"], strike, parts["root"] or "")
