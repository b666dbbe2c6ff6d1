"""The size of each position: its quantity, its side and its multiplier."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.text import counted, listed
from heston_rb.files import cells
from heston_rb.files.books import layout
from heston_rb.files.books.marks import read_marks
from heston_rb.files.books.numbers import TermReader
from heston_rb.files.books.remarks import Remarks
from heston_rb.files.books.rows import Positions
from heston_rb.files.columns import Cell, Column
from heston_rb.files.descriptions import describe
from heston_rb.files.tables import Table
from heston_rb.finance.faults import complaint

# Under these words Buy and Long are an opinion or a holding period, and no side.
_NOT_A_SIDE = re.compile(r"rating|recommend|signal|view|outlook|term|period|bias", re.IGNORECASE)
# Under these, a quantity is not the position's.
_OTHER_QUANTITY = re.compile(
    r"bid|ask|prior|prev|change|closed|order|trad|avail|min|max", re.IGNORECASE
)
# Under these, cells that we cannot read may well give the side, or a multiplier.
_SIDE_WORDS = {"action", "side", "sign", "direction", "buy", "sell", "transaction"}
_FACTOR_WORDS = {"ratio", "factor", "conversion", "parity", "contract", "size", "scale"}
_SIGN_WORDS = {"+": "long", "-": "short"}
_SAMPLE = 200
_USUAL_MULTIPLIER = 100.0
# The file's own value of a position may be this far from its price times its size, for it may be
# in another currency.
_VALUE_FACTOR = 2.0


class Sizes(NamedTuple):
    """`quantity` is signed. `multiplier` is None unless the book or a flag implies any."""

    quantity: Array
    multiplier: Array | None

    @property
    def total(self) -> Array:
        return self.quantity if self.multiplier is None else self.quantity * self.multiplier


def settle_quantity(table: Table) -> None:
    """Leave the table with columns of counts as its quantity, whatever their headers."""
    for place in list(table.places.get("quantity", ())) if "quantity" not in table.mapped else ():
        column = table.columns[place]
        if not layout.mostly(column, _has_a_count):
            is_side = _holds_sides("", column) or _words(column) in ({"S"}, {"B"}, {"L"})
            table.reassign(place, "side" if is_side else None)
    pair = [table.places[name][0] for name in ("long", "short") if name in table.places]
    counts = [place for place in pair if layout.mostly(table.columns[place], _has_a_count)]
    if "quantity" not in table.places and counts:
        table.derive("quantity", _net_quantities(table), table.headers[counts[0]].text)
        return
    for place in pair:
        table.reassign(place, None)
    others = [
        place
        for place in table.unassigned()
        if table.headers[place].words & {"quantity", "share"}
        and not _OTHER_QUANTITY.search(table.headers[place].text)
        and ("quantity" in table.headers[place].words or len(table.headers[place].words) == 1)
        and layout.mostly(table.columns[place], _has_a_count)
    ]
    if "quantity" not in table.places and len(others) == 1:
        table.reassign(others[0], "quantity")


def _has_a_count(cell: Cell) -> bool:
    """Also "3 lots" or "short 3": such a cell is refused, where a name would pass through."""
    count = r"[-+(\u2212$]*\s*[\d.,][\d.,' \u00a0\u202f]*(e[-+]?\d+)?"
    is_worded = re.fullmatch(rf"(?i)(long|short)?\s*{count}[-)]?\s*[a-z]*", str(cell).strip())
    return bool(is_worded) or cells.number(cell, ".") is not None


def _net_quantities(table: Table) -> Column:
    """Long less short, whatever the sign of the short. A bad cell is kept, to be quoted."""

    def net(long: Cell, short: Cell) -> Cell:
        if cells.is_blank(long) and cells.is_blank(short):
            return ""
        bought, sold = (
            0.0 if cells.is_blank(c) else cells.number(c, table.mark) for c in (long, short)
        )
        if bought is None or sold is None:
            return long if bought is None else short
        return bought - abs(sold)

    empty = Column.repeated("", table.count)
    long, short = (
        table.columns[table.single(name)] if name in table.places else empty
        for name in ("long", "short")
    )
    return Column.of(list(map(net, long[:], short[:])))


def find_side(table: Table, remarks: Remarks) -> None:
    """A column of buys and sells gives the side of quantities without a sign, under any header."""
    if "quantity" not in table.places:
        return
    for place in (*table.places.get("side", ()), *table.unassigned()):
        # A lone minus is a blank anywhere else.
        if _words(table.columns[place]) == {"+", "-"}:
            signs = table.columns[place].map(lambda cell: _SIGN_WORDS.get(str(cell).strip(), ""))
            table.reassign(place, "sign")
            table.derive("side", Column.of(signs.tolist()), table.headers[place].text)
    if any(_sides_in(table.columns[place]).any() for place in table.places.get("side", ())):
        return
    quantity = table.numbers(table.places["quantity"][0])
    is_signed = (quantity < 0).any()
    for place in table.unassigned():
        header, column = table.headers[place], table.columns[place]
        if not _holds_sides(header.text, column):
            if not is_signed and header.words & _SIDE_WORDS and len(_words(column)) > 1:
                remarks.warnings.append(
                    f"{header.text!r} was not understood, and every position is taken as long: "
                    "write buy and sell there if it gives the side"
                )
        elif not is_signed:
            table.reassign(place, "side")
            remarks.notes.append(f"{header.text!r} was read as the side: --ignore it if not")
            return
        elif (_sides_in(column) * quantity < 0).any():
            remarks.warnings.append(
                f"{header.text!r} disagrees with the signs of the quantities, which were used: "
                f"set --column 'side={header.text}' if it gives the side"
            )


def _words(column: Column) -> set[str]:
    return {str(cell).strip().removesuffix(".0") for cell in column.sample(_SAMPLE)} - {""}


def _holds_sides(header: str, column: Column) -> bool:
    words = _words(column)
    # One letter on every row may mean anything.
    if _NOT_A_SIDE.search(header) or (len(words) == 1 and len(min(words)) == 1):
        return False
    return words in ({"1", "-1"}, {"+1", "-1"}) or 2 * sum(map(_says_a_side, words)) > len(words)


def _says_a_side(cell: Cell) -> bool:
    return (describe(cell, "side") or {}).keys() == {"side"} and cells.number(cell, ".") is None


def _sides_in(column: Column) -> Array:
    signs = {"long": 1.0, "short": -1.0}
    return column.map(lambda c: signs.get((describe(c, "side") or {}).get("side", ""), 0.0), float)


def read_sizes(
    table: Table,
    terms: TermReader,
    positions: Positions,
    side: Array,
    flags: Mapping[str, Any],
    remarks: Remarks,
) -> Sizes | None:
    """`side` is what each row's words say: 1, -1 or 0. None for a book without quantities."""
    if "quantity" not in table.places and "quantity" not in flags:
        if "multiplier" in flags:
            remarks.warnings.append("the multiplier has no effect without a quantity")
        return None
    quantity = terms.number("quantity")
    terms.fault(np.isinf(quantity), complaint("quantity", quantity))
    terms.fault(np.isnan(quantity), "quantity is empty: give it, or 0, or set --quantity")
    terms.fault((side > 0) & (quantity < 0), "the row says buy, but its quantity is negative")
    side = np.where(side == 0, positions.heading_side, side)
    if (
        "side" in table.places
        and (side > 0).any()
        and (side < 0).any()
        and not (quantity < 0).any()
    ):
        terms.fault((side == 0) & (quantity > 0), "side is empty: it must be one of buy, sell")
    quantity = np.where(side < 0, -np.abs(quantity), quantity)
    sizes = Sizes(quantity, _multipliers(table, terms, positions, flags, remarks))
    _compare_with_stated_values(table, sizes.total, remarks)
    return sizes


def _multipliers(
    table: Table,
    terms: TermReader,
    positions: Positions,
    flags: Mapping[str, Any],
    remarks: Remarks,
) -> Array | None:
    """The row's own, else the flag's, else its symbol's. A stock's is 1."""
    names, stock = positions.names, positions.stock
    multiplier = terms.own_number("multiplier")
    has_own = bool((multiplier[~stock] > 0).any())
    multiplier[stock & ~(multiplier > 0)] = 1.0
    multiplier[np.isnan(multiplier)] = flags.get("multiplier", np.nan)
    if (lacking := np.isnan(multiplier) & names.listed).any():
        implied = np.array([getattr(s, "multiplier", np.nan) for s in names.symbol.values])
        multiplier[lacking] = implied[names.symbol.index[lacking]]
        # The same symbols stand for other sizes outside America.
        multiplier[lacking & (multiplier == _USUAL_MULTIPLIER) & _is_abroad(table)] = np.nan
        _tell_of_implied(multiplier[lacking], has_own, remarks)

    if has_own:
        terms.fault(np.isnan(multiplier), "multiplier is empty: give it, or set --multiplier")
    elif np.isnan(multiplier[~stock]).all():
        _suspect_multipliers(table, ~stock, remarks)
    terms.fault(
        (multiplier <= 0) | np.isinf(multiplier),
        lambda row: f"multiplier = {multiplier[row]:g} is invalid: it must be greater than 0",
    )
    if np.isnan(multiplier[~stock]).all() and (multiplier[stock] == 1).all():
        return None
    return multiplier if has_own else np.where(np.isnan(multiplier), 1.0, multiplier)


def _is_abroad(table: Table) -> Mask:
    if "currency" not in table.places:
        return np.zeros(table.count, dtype=bool)
    currency = table.columns[table.places["currency"][0]]
    return currency.where(lambda cell: cells.as_name(cell).upper() not in ("", "USD", "CAD", "$"))


def _tell_of_implied(implied: Array, has_own: bool, remarks: Remarks) -> None:
    if len(known := implied[~np.isnan(implied)]):
        shown = listed(f"{value:g}" for value in np.unique(known))
        remarks.notes.append(
            f"the symbols of {counted(len(known), 'row')} imply a multiplier of {shown}: set "
            "--multiplier if not"
        )
    if len(known) < len(implied) and not has_own:
        remarks.warnings.append(
            f"the symbols of {counted(len(implied) - len(known), 'row')} do not give the "
            "multiplier, which was taken as 1: add that column, or set --multiplier"
        )


def _suspect_multipliers(table: Table, options: Mask, remarks: Remarks) -> None:
    for place in table.unassigned() if options.any() else ():
        column = table.columns[place].take(options)
        values = {cells.number(cell, table.mark) for cell in column.sample(_SAMPLE)}
        header = table.headers[place]
        is_factor = header.words and header.words <= _FACTOR_WORDS and values - {None, 1.0}
        if is_factor or values == {_USUAL_MULTIPLIER}:
            remarks.warnings.append(
                f"{header.text!r} looks like a multiplier, but that was taken as 1: set --column "
                f"'multiplier={header.text}', or --ignore it"
            )


def _compare_with_stated_values(table: Table, total: Array, remarks: Remarks) -> None:
    """A statement's own prices and values show each position's size, with its sign."""
    marks = read_marks(table)
    with np.errstate(all="ignore"):
        ratio = marks.value / (marks.price * total)
    known = np.isfinite(ratio) & (ratio != 0)
    # Some statements give values without a sign.
    signed = ratio if (marks.value < 0).any() else np.abs(ratio)
    # And some give the price of a whole contract.
    per_contract = np.isclose(signed, 1 / _USUAL_MULTIPLIER, rtol=0.05)
    wrong = known & ~per_contract & ~((signed > 1 / _VALUE_FACTOR) & (signed < _VALUE_FACTOR))
    if wrong.any():
        row = int(wrong.argmax())
        remarks.warnings.append(
            f"the file's own price and value give row {row + 1} a size of "
            f"{total[row] * signed[row]:.4g}, but {total[row]:g} was read "
            f"({counted(int(wrong.sum()), 'row')} in all): check the side, and --multiplier"
        )
