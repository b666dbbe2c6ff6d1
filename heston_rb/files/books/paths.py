"""Reads the columns of Asians, forward starts and autocallables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.files.books.market import lacks
from heston_rb.files.books.numbers import TermReader
from heston_rb.files.books.styles import Styles
from heston_rb.files.tables import Table
from heston_rb.finance.choices import Mean, OptionType
from heston_rb.finance.coded import Coded
from heston_rb.finance.path_terms import NOTE_ANSWERS, NOTE_LEVELS, NOTE_TERMS

# As in "ATM+2", which no share of a later spot can mean.
_CASH_FROM_THE_MONEY = re.compile(r"[a-z].*[-+][\s\d.,]+", re.IGNORECASE)


class PathReader:
    """Knows each row's kind, on which it depends what its strike and its levels are shares of."""

    def __init__(
        self, table: Table, terms: TermReader, styles: Styles, flags: Mapping[str, Any]
    ) -> None:
        self._table, self._terms, self._styles, self._flags = table, terms, styles, flags
        self.is_note: Mask = styles.column("type") == OptionType.AUTOCALLABLE
        self._start = self._filled("start_time", terms.times("start_time"), ~self.is_note)
        self.starts_later = self._has(self._start) & ~self.is_note
        terms.fault(
            styles.are("path", "forward start") & ~self.starts_later,
            "the row says forward start, but gives no start_time",
        )
        for place in table.places.get("strike", ()) if self.starts_later.any() else ():
            in_cash = table.columns[place].where(lambda c: _CASH_FROM_THE_MONEY.fullmatch(str(c)))
            terms.fault(in_cash & self.starts_later, "a forward start's strike must be a share")

    def _has(self, values: Coded | None) -> Mask:
        return ~lacks(values, self._table.count)

    def _filled(self, name: str, own: Coded | None, suits: Mask) -> Coded | None:
        """A flag fills the empty cells of the rows that it suits."""
        if name not in self._flags:
            return own
        flag = Coded([self._flags[name]], np.zeros((), dtype=np.intp))
        return flag if own is None else own.filled(flag.only(suits))

    def read(self, strike: Array, barred: Mask) -> dict[str, Coded | None]:
        """All the terms, and with them `monitoring_times`."""
        terms, means = self._terms, self._means()
        says_asian = self._has(means) | self._styles.are("path", "asian")
        own = self._dates(says_asian, barred)
        own |= {name: terms.words(name) for name in NOTE_ANSWERS}
        for name in ("past_average", "coupon", "missed_coupons", *NOTE_LEVELS):
            own[name] = self._numbers(name, strike)

        averaged = says_asian | self._has(own["fixing_times"])
        found = {name: self._filled(name, own[name], self.is_note) for name in NOTE_TERMS}
        found["average"] = self._filled("average", means, averaged)
        for name in ("fixing_times", "past_average"):
            found[name] = self._filled(name, own[name], averaged)
        found["monitoring_times"] = self._filled(
            "monitoring_times", own["monitoring_times"], barred
        )
        terms.fault(
            says_asian & ~self._has(found["fixing_times"]),
            "the row says Asian, but gives no fixing_times",
        )
        return found | {"start_time": self._start}

    def _numbers(self, name: str, strike: Array) -> Coded | None:
        if name not in self._table.places:
            return None
        terms = self._terms
        numbers = terms.own_level(name, strike) if name in NOTE_LEVELS else terms.own_number(name)
        distinct, index = np.unique(numbers, return_inverse=True)
        return Coded([None if np.isnan(value) else value for value in distinct.tolist()], index)

    def _means(self) -> Coded | None:
        """From their own column, or from words such as "Geometric Asian Call"."""
        stated, said = self._terms.words("average"), self._styles.column("mean")
        if not said.any():
            return stated
        in_words = Coded([None, *Mean], said)
        if stated is None:
            return in_words
        codes = np.array([mean or 0 for mean in stated.values])[stated.index]
        self._terms.fault(
            (said > 0) & (codes > 0) & (said != codes),
            "the row contradicts itself: it says arithmetic and geometric",
        )
        return stated.filled(in_words)

    def _dates(self, is_asian: Mask, barred: Mask) -> dict[str, Coded | None]:
        """People call the dates of all three kinds fixings, or observations.

        A row that lacks its own kind of dates takes those.
        """
        is_asian = is_asian | ("average" in self._flags and ~self.is_note & ~barred)
        kinds = {"fixing_times": is_asian, "observation_times": self.is_note}
        kinds["monitoring_times"] = barred & ~is_asian & ~self.is_note
        found = {name: self._terms.own_schedule(name) for name in kinds}
        for loose in ("fixing_times", "observation_times"):
            for name, rows in kinds.items():
                moves = rows & self._has(found[loose]) & ~self._has(found[name])
                if loose == "fixing_times" and "average" in self._flags:
                    moves &= self.is_note
                source, own = found[loose], found[name]
                if source and moves.any():
                    taken = source.only(moves)
                    found[name] = taken if own is None else own.filled(taken)
                    found[loose] = source.only(~moves)
        return found
