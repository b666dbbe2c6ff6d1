"""The prices and values that a statement gives its positions, and how our reading compares."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.text import counted
from heston_rb.files import vocabulary
from heston_rb.files.columns import Column
from heston_rb.files.contract_sizes import AMERICAN_LOT
from heston_rb.files.headers import Header, Synonyms
from heston_rb.files.tables import Table, numbers_of
from heston_rb.finance.contracts import Contracts

_SYNONYMS = Synonyms(vocabulary.MARKS)
# Interactive Brokers' workstation marks a price that is the last close.
_CLOSE_PREFIX = re.compile(r"^\s*C(?=[\d.])")
# The file's value of a position may be this far from its price times its size, for it may be in
# another currency.
_VALUE_FACTOR = 2.0
# A stock's price may differ from the spot by this factor, which leaves room for a stale file or a
# what-if. An option's price may fall short of its payoff by as much of the spot.
_PRICE_FACTOR = 1.25
# A total may differ from the sum of its rows by this share of their sizes: values are rounded.
_TOTAL_SHARE = 0.005


class Marks(NamedTuple):
    """A statement's own `price` of one unit and `value` of each position. NaN where it has none."""

    price: Array
    value: Array

    def size_of(self, quantity: Array) -> Array:
        """How many times its price each unit of the quantity is worth, with its sign."""
        with np.errstate(all="ignore"):
            ratio = self.value / (self.price * quantity)
        ratio[~np.isfinite(ratio) | (ratio == 0)] = np.nan
        # Some statements give values without a sign.
        return ratio if (self.value < 0).any() else np.abs(ratio)


def mark_meaning(header: Header) -> tuple[str, int] | None:
    """A header's meaning, "price" or "value", and the rank of its phrase; in any currency."""
    bare = replace(header, words=header.words - {"cash"}, outer=header.outer - {"cash"})
    return _SYNONYMS.meaning(bare) if header.unit is None else None


def read_marks(table: Table) -> Marks:
    """A statement's prices and values. Their columns pass through."""
    places, nothing = _mark_places(table), np.full(table.count, np.nan)
    return Marks(*(_numbers(table, places[n]) if n in places else nothing for n in Marks._fields))


def _mark_places(table: Table) -> dict[str, int]:
    best: dict[str, tuple[int, int]] = {}
    for place in table.unassigned():
        if meaning := mark_meaning(table.headers[place]):
            name, rank = meaning
            best[name] = min(best.get(name, (rank, place)), (rank, place))
    return {name: place for name, (_, place) in best.items()}


class UnitMarks(NamedTuple):
    """A file's own `price` of one unit of each row, or NaN; and the `place` of its column."""

    price: Array
    place: int


def unit_marks(
    table: Table, c: Contracts, size: Array, multiplier: Array | float, in_coins: Mask
) -> UnitMarks | None:
    """The marks in the currency of the strike, from the prices or else the values. None without.

    A future's price is its spot, and no mark.
    """
    places, marks = _mark_places(table), read_marks(table)
    price = np.abs(marks.price)
    with np.errstate(all="ignore"):
        of_values = np.abs(marks.value / size)
        # Some give the price of a whole contract.
        is_whole = np.isclose(price / multiplier, of_values, rtol=0.05, atol=0.0)
    price = np.where(is_whole, price / multiplier, price) if "price" in places else of_values
    on_coins = in_coins & ~c.is_delta_one
    if not (price[on_coins] >= 1).any():
        # A price in the coin itself is a share of the spot.
        price[on_coins] *= c.spot[on_coins]
    price[c.rows_with("type = future") | np.isinf(price)] = np.nan
    if np.isnan(price).all():
        return None
    return UnitMarks(price, places["price" if "price" in places else "value"])


def settle_share_price(table: Table, listed: Mask, quantity: Array) -> None:
    """Leaves Vanguard's "Share Price" unread where the values show it is each row's own."""
    for place in list(table.places.get("spot", ())) if "spot" not in table.mapped else ():
        if listed.any() and mark_meaning(table.headers[place]):
            own = Marks(table.numbers(place), read_marks(table).value)
            if np.isclose(np.abs(own.size_of(quantity))[listed], AMERICAN_LOT, rtol=0.01).all():
                table.reassign(place, None)


def _numbers(table: Table, place: int) -> Array:
    numbers = table.numbers(place)
    if (unread := np.isnan(numbers)).any():
        texts = table.columns[place].take(unread).map(lambda cell: _CLOSE_PREFIX.sub("", str(cell)))
        numbers[unread] = numbers_of(Column.of(texts.tolist()), None, table.mark)
    return numbers


def doubt_sizes(marks: Marks, quantity: Array, multiplier: Array, is_share: Mask) -> list[str]:
    """A warning if a statement's own prices and values contradict the sizes that were read."""
    ratio = marks.size_of(quantity) / multiplier
    # Some give the price of a whole contract.
    per_contract = np.isclose(ratio * multiplier, 1, rtol=0.05) & ~is_share
    per_contract |= np.isclose(ratio, 1 / AMERICAN_LOT, rtol=0.05) & ~is_share
    wrong = ~per_contract & ((ratio <= 1 / _VALUE_FACTOR) | (ratio >= _VALUE_FACTOR))
    if not wrong.any():
        return []
    row = int(wrong.argmax())
    size = quantity[row] * multiplier[row]
    return [
        f"the file's own price and value give row {row + 1} a size of {size * ratio[row]:.4g}, but "
        f"{size:g} was read ({counted(int(wrong.sum()), 'row')} in all): check the side, the "
        "multiplier and the currency"
    ]


def doubt_spots(marks: Marks, c: Contracts, among: Mask) -> list[str]:
    """A warning if a position's own price shows a spot of another underlying, or unit."""
    price = np.abs(marks.price)
    with np.errstate(all="ignore"):
        is_far = c.is_delta_one & (np.abs(np.log(price / c.spot)) > np.log(_PRICE_FACTOR))
        forward = c.spot * np.exp(-c.dividend * c.maturity)
        call_payoff = forward - c.strike * np.exp(-c.rate * c.maturity)
    payoff = np.where(c.rows_with("type = call"), call_payoff, -call_payoff)
    is_vanilla = c.call_or_put & (c.early | ~c.path_dependent)
    is_low = is_vanilla & (payoff - price > (_PRICE_FACTOR - 1) * np.minimum(c.spot, c.strike))
    wrong = among & (price > 0) & (is_far | is_low)
    if not wrong.any():
        return []
    row = int(wrong.argmax())
    return [
        f"the file's own price of row {row + 1}, {price[row]:g}, does not fit its spot of "
        f"{c.spot[row]:g} ({counted(int(wrong.sum()), 'row')} in all): check the spot and its unit"
    ]


def doubt_totals(values: Array, is_total: Mask, is_position: Mask, is_cash: Mask) -> list[str]:
    """A warning if a total is no sum of the last rows above it, or of all, with cash or without.

    One that is not shows rows that were lost, or read twice.
    """
    if not np.isfinite(values[is_position]).all() or not is_position.any():
        return []
    parts = [
        np.where(rows, np.nan_to_num(values), 0.0) for rows in (is_position, is_position | is_cash)
    ]
    running = np.cumsum(np.pad(parts, ((0, 0), (1, 0))), axis=1)
    slack = _TOTAL_SHARE * np.abs(parts[1]).sum()
    # A group of rows starts at the top, or after a row of another kind.
    starts = np.flatnonzero(np.append(True, ~is_position))
    for row in np.flatnonzero(is_total & np.isfinite(values) & (values != 0)).tolist():
        above = running[:, [row]] - running[:, starts[starts <= row]]
        below = running[:, np.append(starts[starts > row], -1)] - running[:, [row]]
        sums = np.concatenate([above.ravel(), below.ravel(), running[:, -1]])
        if np.abs(np.abs(sums) - abs(values[row])).min() > slack:
            return [
                f"the file states a total of {values[row]:.10g}, but its rows add up to "
                f"{running[1, -1]:.10g}: check that no position is missing or listed twice"
            ]
    return []
