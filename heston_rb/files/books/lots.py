"""Finds the tax lots that a statement lists beside the summary of their position."""

import datetime as dt

import numpy as np

from heston_rb.base.arrays import Array, Mask, groups
from heston_rb.files import cells
from heston_rb.files.books.names import texts_of
from heston_rb.files.books.remarks import Remarks
from heston_rb.files.columns import Cell
from heston_rb.files.tables import Table

_LOTS, _SUMMARIES = {"lot", "lots", "tax lot", "detail"}, {"summary", "position"}
_IDENTIFYING = ("underlying", "symbol", "code", "type", "strike", "maturity")
# A column of levels has only a few different cells.
_MOST_LEVELS = 50


def _word(cell: Cell) -> str:
    return cells.as_name(cell).lower()


def repeated_lots(table: Table, among: Mask, quantity: Array, remarks: Remarks) -> Mask:
    """The lots whose position also has a summary row. Other lots are positions themselves."""
    repeated = np.zeros(table.count, dtype=bool)
    is_lot = is_dated = among & _named_by_a_date(table)
    if (place := _level_column(table, among)) is not None:
        table.reassign(place, "level")
        is_lot = is_lot | (among & table.columns[place].where(lambda cell: _word(cell) in _LOTS))
    if not is_lot.any():
        return repeated

    accounts = [p for p in table.unassigned() if "account" in table.headers[p].words]
    places = [place for name in _IDENTIFYING for place in table.places.get(name, ())]
    columns = [texts_of(table.columns[p]) for p in places or table.places.get("product", [])]
    # A lot without a name belongs to the row above it.
    nameless = is_lot & np.all([column.where(lambda text: not text) for column in columns], axis=0)
    owner = np.maximum.accumulate(np.where(nameless | is_dated, 0, np.arange(table.count)))
    keys = [column.index[owner] for column in columns]
    keys += [texts_of(table.columns[account]).index[owner] for account in accounts]
    for rows in groups(among, *keys):
        lots, summaries = rows[is_lot[rows]], rows[among[rows] & ~is_lot[rows]]
        if len(lots) and len(summaries):
            repeated[lots] = True
            if not np.isclose(quantity[lots].sum(), quantity[summaries].sum()):
                remarks.warnings.append(
                    f"lots of {quantity[lots].sum():g} in all stand beside a summary of "
                    f"{quantity[summaries].sum():g}, and only that was counted"
                )
    return repeated


def _named_by_a_date(table: Table) -> Mask:
    """E*TRADE lists a position's lots below it, with the day of each in place of the symbol."""
    if "symbol" not in table.places:
        return np.zeros(table.count, dtype=bool)
    return table.columns[table.places["symbol"][0]].where(
        lambda cell: (
            isinstance(cell, dt.date) or (cells.has_numeric_order(cell) and len(cell.split()) == 1)
        )
    )


def _level_column(table: Table, among: Mask) -> int | None:
    """The column that says of each row whether it is a summary or a lot."""
    for place in table.unassigned():
        if len(table.columns[place].values) <= _MOST_LEVELS:
            words = set(map(_word, table.columns[place].take(among).values)) - {""}
            if words & _LOTS and words <= _LOTS | _SUMMARIES:
                return place
    return None
