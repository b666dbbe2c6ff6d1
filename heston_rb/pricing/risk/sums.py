"""Runs the lots, and adds up their P&Ls as they come. Only on request is each one kept."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np

from heston_rb.base.arrays import Array, Indices, members
from heston_rb.base.digits import rounded_up
from heston_rb.base.ranks import shared_map, sharing_ranks
from heston_rb.base.text import counted
from heston_rb.finance.categorical import Categorical
from heston_rb.pricing.risk.positions import Positions
from heston_rb.pricing.risk.pricer import RiskEngines, Values

# Of each scenario, the rows with the largest losses are remembered.
DRIVERS = 5
# Lots times scenarios between two gatherings of the threads or ranks.
_SUMS_AT_ONCE = 200_000
_LEAST_LOTS_AT_ONCE = 8


class Doubt(Enum):
    """What a user must hear about the P&Ls of some rows."""

    VOL_AT_ITS_FLOOR = "a scenario would take the implied vol below 0.1%, where it was held, for {}"
    SURFACE_MISSED = (
        "no leverage matches a scenario's vols, which may hold an arbitrage: the miss is in the "
        "error estimates of {}"
    )


class LotResult(NamedTuple):
    """The P&L of one unit, as [row, scenario], and messages and doubts by the places of the rows.

    Under the frozen model, `gaps[row, :]` is what sticky strike would add in some scenarios.
    """

    profits: Values
    failures: dict[int, str]
    doubts: Mapping[Doubt, Indices] = MappingProxyType({})
    gaps: Array | None = None


class Source(Protocol):
    """What is revalued: scenarios, or the parts of a day's P&L."""

    @property
    def positions(self) -> Positions: ...

    @property
    def method(self) -> RiskEngines: ...

    @property
    def names(self) -> list[str]: ...

    @property
    def lots(self) -> list[Indices]: ...

    def of_lot(self, rows: Indices) -> LotResult: ...


class Total(NamedTuple):
    """The P&L of several positions together, with an entry for each scenario.

    It is NaN if one of theirs is. The errors are the sums of theirs, as if none cancelled.
    """

    pnl: Array
    error_estimate: Array
    error_bound: Array

    def __repr__(self) -> str:
        pnl = f"P&L from {self.pnl.min():.6g} to {self.pnl.max():.6g}"
        error = f"error estimates up to {rounded_up(self.error_estimate.max()) or 'nan'}"
        return f"Total({counted(self.pnl.size, 'scenario')}, {pnl}, {error})"


class Losses(NamedTuple):
    """The lowest P&Ls of each scenario, and their rows: shape (scenario, driver), unordered."""

    pnl: Array
    rows: Indices

    def lowest(self) -> "Losses":
        if self.pnl.shape[1] <= DRIVERS:
            return self
        places = np.argpartition(self.pnl, DRIVERS - 1, axis=1)[:, :DRIVERS]
        return Losses(
            np.take_along_axis(self.pnl, places, 1), np.take_along_axis(self.rows, places, 1)
        )

    def joined(self, other: "Losses") -> "Losses":
        return Losses(np.hstack([self.pnl, other.pnl]), np.hstack([self.rows, other.rows])).lowest()


class _LotTotals(NamedTuple):
    """What one lot adds. `worst` has each row's largest estimate, as a share of its scale."""

    totals: dict[int, Array]
    losses: dict[int, Losses]
    failures: dict[int, str]
    worst: Array
    engines: set[str]
    table: Values | None
    doubts: dict[Doubt, Indices]
    gaps: dict[int, Array]


@dataclass
class RunningTotals:
    """The sums so far. `totals[group]` has the rows of a `Total`; `table` is [scenario, row]."""

    totals: Array
    losses: dict[int, Losses]
    failures: dict[int, str]
    worst: Array
    engines: set[str]
    table: Values | None
    doubts: dict[Doubt, list[int]] = field(default_factory=dict)
    gaps: dict[int, Array] = field(default_factory=dict)

    def add(self, rows: Indices, part: _LotTotals) -> None:
        for doubt, doubted in part.doubts.items():
            self.doubts.setdefault(doubt, []).extend(doubted.tolist())
        for group, gap in part.gaps.items():
            self.gaps[group] = self.gaps.get(group, 0.0) + gap
        for group, total in part.totals.items():
            self.totals[group] += total
        for group, losses in part.losses.items():
            earlier = self.losses.get(group)
            self.losses[group] = losses if earlier is None else earlier.joined(losses)
        self.failures |= part.failures
        self.worst[rows] = part.worst
        self.engines |= part.engines
        if self.table is not None and part.table is not None:
            self.table.put(np.s_[:, rows], Values(*(column.T for column in part.table)))


def add_up(
    source: Source,
    groups: Categorical,
    keeps_table: bool,
    progress: Callable[[int], None] | None = None,
    skips_faults: bool = False,
) -> RunningTotals:
    """Revalues every lot, and adds the P&Ls in the order of the lots, whoever computed them."""
    positions, count = source.positions, len(source.names)
    table = Values.missing(count, len(positions)) if keeps_table else None
    totals = np.zeros((len(groups.values), len(Total._fields), count))
    sums = RunningTotals(totals, {}, dict(positions.faults), np.zeros(len(positions)), set(), table)
    if not skips_faults:
        totals[groups.index[list(positions.faults)]] = np.nan
    is_collective = source.method.is_collective
    lock, ranks = threading.Lock(), 1 if is_collective else min(sharing_ranks(), len(source.lots))

    def part_of(rows: Indices) -> _LotTotals:
        part = _part(source, rows, groups.index[rows], keeps_table)
        if progress:
            # The other ranks are about as far.
            with lock:
                progress(ranks * len(rows))
        return part

    def parts_of(lots: list[Indices]) -> list[_LotTotals]:
        return list(map(part_of, lots)) if is_collective else shared_map(part_of, lots)

    step = max(_SUMS_AT_ONCE // count, _LEAST_LOTS_AT_ONCE)
    for start in range(0, len(source.lots), step):
        lots = source.lots[start : start + step]
        for rows, part in zip(lots, parts_of(lots), strict=True):
            sums.add(rows, part)
    return sums


@np.errstate(all="ignore")
def _part(source: Source, rows: Indices, groups: Indices, keeps_table: bool) -> _LotTotals:
    (value, estimate, bound, engine), failures, doubts, unit_gaps = source.of_lot(rows)
    size = source.positions.size[rows, None]
    worst = np.fmax.reduce(estimate, axis=1) / source.positions.batch.contracts.scale[rows]
    # Adding 0 turns the -0 of a short position into 0.
    table = Values(value * size + 0.0, estimate * np.abs(size), bound * np.abs(size), engine)
    totals, losses, gaps = {}, {}, {}
    for places in members(groups):
        group, own = int(groups[places[0]]), places if len(places) < len(rows) else slice(None)
        totals[group] = np.array([column[own].sum(axis=0) for column in table[:3]])
        if unit_gaps is not None:
            gaps[group] = (size * unit_gaps)[own].sum(axis=0)
        pnl = table.value[own].T
        losses[group] = Losses(pnl, np.broadcast_to(rows[own], pnl.shape)).lowest()
    messages = {}
    for place in np.flatnonzero(np.isnan(value).any(axis=1)).tolist():
        name = source.names[int(np.isnan(value[place]).argmax())]
        where = "" if np.isnan(value[place]).all() else f"in scenario {name!r:.60}: "
        messages[int(rows[place])] = where + failures.get(place, "it has no price")
    engines = set(engine.ravel().tolist()) - {""}
    doubted = {doubt: rows[places] for doubt, places in doubts.items() if len(places)}
    kept = table if keeps_table else None
    return _LotTotals(totals, losses, messages, worst, engines, kept, doubted, gaps)
