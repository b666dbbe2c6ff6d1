"""The columns that all quotes of a row share, in a table or beside a matrix."""

import numpy as np

from heston_rb.base.arrays import Indices
from heston_rb.files import cells, vocabulary
from heston_rb.files.quotes.listing import Listing
from heston_rb.files.tables import Table
from heston_rb.finance.dates import tenor

_NUMBERS = ("strike", "spot", "rate", "dividend", "forward")
_TEXTS = ("type", "exercise", "date", "underlying", "root", "size")
# Under a header such as T, numbers up to this are years.
_MOST_YEARS = 30
_SAMPLE = 200


def has_unit(table: Table, place: int) -> bool:
    """Whether the header or a cell says that the column is in percent or basis points."""
    in_cells = any(map(cells.has_unit, table.columns[place].sample(_SAMPLE)))
    return in_cells or table.headers[place].unit in ("%", "bp")


def _first_filled(table: Table, name: str) -> int | None:
    places = table.places.get(name, ())
    return next((p for p in places if not all(map(cells.is_blank, table.columns[p].values))), None)


def add_shared_columns(listing: Listing, table: Table, rows: Indices) -> None:
    """Entry i of the listing comes from row `rows[i]` of the table."""
    for name in (*_NUMBERS, *_TEXTS):
        if (place := _first_filled(table, name)) is None:
            continue
        if name in _TEXTS:
            listing.texts[name] = table.columns[place].take(rows)
        else:
            listing.numbers[name] = table.numbers(place)[rows]
            listing.with_unit |= {name} if has_unit(table, place) else set()
        if name == "forward":
            listing.forward_header = table.headers[place].text
    if (place := _maturity_column(table)) is not None:
        listing.texts["maturity"] = table.columns[place].take(rows)
        listing.maturity_unit = _maturity_unit(table, place)


def _maturity_column(table: Table) -> int | None:
    """A count of days is exact as it stands. Dates are too, and a tenor such as 2M is not."""
    if "days" in table.mapped:
        return table.places["days"][0]

    def preference(place: int) -> tuple[bool, bool]:
        sample = table.columns[place].sample(_SAMPLE)
        is_rough = all(tenor(cell) is not None or cells.is_blank(cell) for cell in sample)
        return is_rough, table.headers[place].unit != "days"

    return min(table.places.get("maturity", ()), key=preference, default=None)


def _maturity_unit(table: Table, place: int) -> str | None:
    header = table.headers[place]
    if "days" in table.mapped:
        return "days"
    if header.unit in vocabulary.TIME_UNITS:
        return header.unit
    is_symbol = header.text.lower() in ("t", "ttm", "tte", "tau")
    return "years" if is_symbol and np.nanmax([0, *table.numbers(place)]) <= _MOST_YEARS else None
