"""Scenarios from closing prices: whose each series is, their common days, and their moves."""

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import InputError, warn_user
from heston_rb.base.text import counted, listed
from heston_rb.files.closes import Closes
from heston_rb.files.options import ReadOptions
from heston_rb.files.series import pair_series
from heston_rb.finance.scenarios import ALLOWED_SHOCKS, Scenarios, scenarios_of_rows

USUAL_WINDOW = 500
# A day's move is taken for a split if it is this close, in its logarithm, to one of these ratios or
# their inverses. Any other move beyond this one is named.
_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50])
_NEAR_A_SPLIT, _LARGE_MOVE = 0.06, 0.3
# Two closes follow each other up to so many calendar days apart, which holds any holiday.
_LONGEST_PAUSE = 7
# If more than this share of a series is not positive, it holds moves.
_FEW = 0.05
_WEEKDAYS = 5


class HistoryOptions(NamedTuple):
    """As `read_history` has them. `vol_indices` names series by underlying, or under "" for all."""

    horizon: int
    vol_indices: Mapping[str, str]
    keep_splits: bool
    read: ReadOptions


@dataclass(frozen=True)
class History:
    """Moves over `horizon` trading days that end on `days`, oldest first: by (underlying, day)."""

    underlyings: list[str]
    days: list[dt.date]
    spot: Array
    vol_factor: Array
    horizon: int
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def days_passed(self) -> int:
        """The calendar days of a horizon that starts on a Monday."""
        return self.horizon + 2 * (self.horizon // _WEEKDAYS)

    def last(self, count: int) -> Scenarios:
        names, spot = list(map(str, self.days[-count:])), self.spot[:, -count:].ravel()
        shocks = {"spot": spot, "days": np.full(len(spot), float(self.days_passed))}
        shocks["vol_factor"] = self.vol_factor[:, -count:].ravel()
        whom = [name for name in self.underlyings for _ in names]
        return scenarios_of_rows(len(spot), shocks, names * len(self.underlyings), whom)


def read_history(
    source: Any,
    *,
    underlyings: Any = None,
    window: int = USUAL_WINDOW,
    horizon: int = 1,
    vol_index: str | Mapping[str, str] | None = None,
    keep_splits: bool = False,
    read: ReadOptions | None = None,
) -> Scenarios:
    """Scenarios from closing prices, as `heston-rb risk --history` makes them. See docs/history.md.

    Args:
        source: A file, a DataFrame, a list of those, or a dict of them by name.
        underlyings: The names that need a series, such as `book.underlying`. The default is every
            series but the vol indices.
        window: How many of the latest moves to take.
        horizon: The trading days of each move. As much time passes in each scenario.
        vol_index: The series whose ratio is the `vol_factor`, or a dict of those by underlying.
            Well-known ones, such as the VIX, are found without it.
        keep_splits: Keep the moves that look like splits.
        read: Settles what a file leaves open.

    Raises:
        InputError: If a file is unreadable, or an underlying has no prices.

    Example:
        >>> hr.read_history("docs/examples/closes.csv", window=250)
        Scenarios(250 scenarios that move spot, days, vol_factor)
    """
    require_count("window", window)
    names = None if underlyings is None else [str(name or "") for name in np.ravel(underlyings)]
    indices = {"": vol_index} if isinstance(vol_index, str) else vol_index or {}
    history = history_of(
        source, names, window, HistoryOptions(horizon, indices, keep_splits, read or ReadOptions())
    )
    for text in history.warnings:
        warn_user(text)
    return history.last(window)


def require_count(name: str, count: Any) -> None:
    if not isinstance(count, Integral) or isinstance(count, bool) or int(count) < 1:
        raise InputError(f"{name} = {count!r:.30} is invalid: it must be a whole number from 1")


def history_of(
    source: Any, underlyings: Collection[str] | None, most: int, options: HistoryOptions
) -> History:
    """The moves of these underlyings, up to the `most` latest."""
    horizon, vol_indices, keep_splits, read = options
    require_count("horizon", horizon)
    warnings: list[str] = []
    series, spots, vols, notes = pair_series(source, underlyings, vol_indices, read, warnings)
    used = [*spots.values(), *dict.fromkeys(filter(None, vols.values()))]
    days, prices = _aligned([series[key] for key in used], most + horizon, warnings)
    if len(days) <= horizon:
        raise InputError(
            f"the history has {counted(len(days), 'day')} on which every series has a price: a "
            f"horizon of {horizon} needs {horizon + 1}"
        )
    is_sound = _follow_each_other(days, warnings)
    is_sound &= _without_splits(
        list(spots), days, prices[: len(spots)], is_sound, keep_splits, warnings
    )
    ratios = prices[:, horizon:] / prices[:, :-horizon]
    spot = ratios[: len(spots)] - 1
    factor = np.array(
        [ratios[used.index(key)] if key else 1 + 0 * spot[0] for key in vols.values()]
    )
    is_kept = np.convolve(~is_sound, np.ones(horizon), "valid") == 0
    is_wild = ALLOWED_SHOCKS["spot"].excludes(spot) | ALLOWED_SHOCKS["vol_factor"].excludes(factor)
    ends = np.array(days[horizon:])
    if (is_wild := is_kept & is_wild.any(axis=0)).any():
        warnings.append(
            f"left out, as a price or a vol moves over tenfold: {listed(ends[is_wild])}"
        )
    if not (is_kept := is_kept & ~is_wild).any():
        raise InputError(f"the history has no move that can be used: {warnings[-1]}")
    moves = spot[:, is_kept], factor[:, is_kept]
    return History(list(spots), ends[is_kept].tolist(), *moves, horizon, notes, warnings)


def _aligned(series: list[Closes], most: int, warnings: list[str]) -> tuple[list[dt.date], Array]:
    """The last days on which every series has a price, and the prices by (series, day)."""
    known = []
    for one in series:
        unusable = sorted(day for day, price in one.prices.items() if price <= 0)
        if len(unusable) > _FEW * len(one.prices):
            raise InputError(
                f"{one.origin} is often 0 or less, so it holds no prices: --scenarios takes moves"
            )
        known.append(one.prices.keys() - unusable)
    days = sorted(set.intersection(*known))[-most:]
    if days:
        anyones = {
            day
            for one in series
            for day in one.prices
            if day >= days[0] and day.weekday() < _WEEKDAYS
        }
        for one, own in zip(series, known, strict=True):
            if lacking := sorted(anyones - own):
                warnings.append(
                    f"{one.name} has no price above 0 on {counted(len(lacking), 'day')}, which no "
                    f"scenario ends on: {listed(lacking, 5)}"
                )
    return days, np.array([[one.prices[day] for day in days] for one in series])


def _follow_each_other(days: list[dt.date], warnings: list[str]) -> Mask:
    """For each step between two days, whether it is one of a trading day."""
    steps = np.diff([day.toordinal() for day in days])
    if np.median(steps) > _WEEKDAYS:
        raise InputError(
            f"the closes are {np.median(steps):g} days apart: a history needs daily ones"
        )
    if len(gaps := np.flatnonzero(steps > _LONGEST_PAUSE)):
        spans = listed((f"{days[step]} to {days[step + 1]}" for step in gaps), 5)
        warnings.append(f"the moves across these gaps in the history were left out: {spans}")
    return np.asarray(steps <= _LONGEST_PAUSE)


def _without_splits(
    names: list[str],
    days: list[dt.date],
    prices: Array,
    among: Mask,
    keep: bool,
    warnings: list[str],
) -> Mask:
    """For each step between two days, whether to keep it though a price may have been split."""
    logs = np.diff(np.log(prices)) * among
    is_split = np.abs(np.abs(logs[..., None]) - np.log(_SPLITS)).min(axis=-1) < _NEAR_A_SPLIT
    is_split &= not keep

    def moves(chosen: Mask) -> str:
        return listed(
            f"{names[row]} {np.expm1(logs[row, step]):+.0%} on {days[step + 1]}".strip()
            for row, step in np.argwhere(chosen)
        )

    if is_split.any():
        warnings.append(f"left out as likely splits: {moves(is_split)}. --keep-splits keeps them")
    if (is_large := ~is_split & (np.abs(logs) > np.log1p(_LARGE_MOVE))).any():
        warnings.append(f"kept, but check for a split or a wrong price: {moves(is_large)}")
    return np.asarray(~is_split.any(axis=0))
