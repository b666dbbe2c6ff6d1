"""The prices and values that a statement itself gives its positions."""

from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.files import vocabulary
from heston_rb.files.headers import Synonyms
from heston_rb.files.tables import Table

_SYNONYMS = Synonyms(vocabulary.MARKS)


class Marks(NamedTuple):
    """NaN where the file has none. `price` is that of one unit, and `value` of the position."""

    price: Array
    value: Array


def read_marks(table: Table) -> Marks:
    """These columns pass through all the same: an option's price is never taken from them."""
    best: dict[str, tuple[int, int]] = {}
    for place in table.unassigned():
        header = table.headers[place]
        if header.unit is None and (meaning := _SYNONYMS.meaning(header)):
            name, rank = meaning
            best[name] = min(best.get(name, (rank, place)), (rank, place))
    nothing = np.full(table.count, np.nan)
    return Marks(*(table.numbers(best[n][1]) if n in best else nothing for n in Marks._fields))
