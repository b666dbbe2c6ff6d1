"""Which series of closes moves each underlying, and which index moves its vols."""

import os
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.base.text import listed
from heston_rb.files.closes import Closes, read_closes
from heston_rb.files.options import ReadOptions
from heston_rb.finance.underlyings import underlying_key

# FRED's names for indices.
_ALIASES = {"SP500": "SPX", "NASDAQ100": "NDX", "DJIA": "DJI", "CBBTCUSD": "BTC", "V2TX": "VSTOXX"}
# Indices of implied vol, with the underlyings that each belongs to.
_VOL_INDICES = {
    "VIX": ("SPX", "SPY", "XSP", "/ES", "/MES"),
    "VXN": ("NDX", "QQQ", "XND", "/NQ", "/MNQ"),
    "RVX": ("RUT", "IWM", "/RTY"),
    "VXD": ("DJI", "DJX", "DIA"),
    "VSTOXX": ("SX5E", "STOXX50E"),
    "VDAX": ("DAX", "GDAXI"),
    "VXAPL": ("AAPL",),
    "GVZ": ("GLD", "/GC"),
    "OVX": ("USO", "/CL"),
    "DVOL": ("BTC",),
}


class Pairing(NamedTuple):
    """The `series` by key, and by underlying the key of its prices and of its vol index, or ""."""

    series: dict[str, Closes]
    spots: dict[str, str]
    vols: dict[str, str]
    notes: list[str]


def pair_series(
    source: Any,
    underlyings: Collection[str] | None,
    vol_indices: Mapping[str, str],
    read: ReadOptions,
    warnings: list[str],
) -> Pairing:
    """Reads the files. `vol_indices` names series by underlying, or under "" for all."""
    series = _by_key(list(_all_series(source, read, warnings)))
    stated = {_key(whose): _key(name) for whose, name in vol_indices.items()}
    for key in set(stated.values()) - series.keys():
        raise InputError(f"--vol-index {key} is none of the series {_names(series.values())}")
    indices = [key for key in series if key in _VOL_INDICES or key in stated.values()]
    spots = _of_underlyings(series, indices, underlyings, warnings)
    for key in stated.keys() - {"", *map(_key, spots)}:
        raise InputError(f"--vol-index names {key}, on which the book holds nothing")
    vols = {name: _vol_index(_key(name), stated, indices) for name in spots}
    return Pairing(series, spots, vols, list(_in_words(spots, vols, series)))


def _key(name: str) -> str:
    key = underlying_key(name.upper().removesuffix(".US"))
    key = key.removesuffix("CLS") if key.removesuffix("CLS") in _VOL_INDICES else key
    return _ALIASES.get(key, key)


def _all_series(source: Any, options: ReadOptions, warnings: list[str]) -> Iterator[Closes]:
    if isinstance(source, str) and "=" in source and not os.path.exists(source):  # noqa: PTH110
        source = dict([source.split("=", 1)])
    if isinstance(source, Mapping):
        for name, file in source.items():
            first, *others = read_closes(file, options, warnings)
            if others:
                raise InputError(
                    f"{name} is given a file of several series: {_names([first, *others])}"
                )
            yield first._replace(name=str(name).strip(), is_named=True)
    elif isinstance(source, list | tuple):
        for part in source:
            yield from _all_series(part, options, warnings)
    else:
        yield from read_closes(source, options, warnings)


def _names(series: Collection[Closes]) -> str:
    return listed(one.name for one in series)


def _by_key(series: list[Closes]) -> dict[str, Closes]:
    """The series by their names' keys. Parts of one, from several files, are joined."""
    found: dict[str, Closes] = {}
    for one in series:
        known = found.setdefault(_key(one.name), one)
        for day in sorted(known.prices.keys() & one.prices.keys()) if known is not one else ():
            if not np.isclose(known.prices[day], one.prices[day], rtol=1e-4):
                raise InputError(
                    f"{known.origin} and {one.origin} both give {one.name}, and differ on {day}: "
                    "name each as in --history NAME=FILE"
                )
        known.prices.update(one.prices)
    return found


def _of_underlyings(
    series: dict[str, Closes],
    indices: list[str],
    names: Collection[str] | None,
    warnings: list[str],
) -> dict[str, str]:
    """The key of each underlying's series."""
    prices = [key for key in series if key not in indices]
    if names is None:
        # FRED's SP500 must move a book's SPX.
        names = [series[key].name for key in prices]
        names = [name if underlying_key(name) == _key(name) else _key(name) for name in names]
    spelled = {underlying_key(name): name for name in names}
    found = {name: _key(name) for name in spelled.values()}
    if len(found) == len(prices) == 1 and not series.keys() & found.values():
        (name,), only = found, series[prices[0]]
        # A file's name in capitals is a ticker, and another ticker is another underlying.
        if not (name and (only.is_named or only.name.isupper())):
            warnings += [f"{only.origin} was taken for {name}: check that they are one"] * bool(
                name
            )
            return {name: prices[0]}
    if lacking := [
        name or "rows without an underlying" for name, key in found.items() if key not in series
    ]:
        raise InputError(
            f"the history has no prices of {listed(lacking)}, only of {_names(series.values())}: "
            "add them, or lend a series as in --history NAME=FILE"
        )
    if not found:
        raise InputError(f"the history has only indices of vol: {_names(series.values())}")
    return found


def _vol_index(key: str, stated: Mapping[str, str], indices: list[str]) -> str:
    """The index for an underlying: the stated one, its own, or else the only one or the VIX."""
    own = [index for index in indices if key in _VOL_INDICES.get(index, ())]
    free = [index for index in indices if index not in stated.values()]
    general = ["VIX"] if "VIX" in free else free if len(free) == 1 else []
    return next(filter(None, [stated.get(key), stated.get(""), *own, *general]), "")


def _in_words(
    spots: dict[str, str], vols: dict[str, str], series: dict[str, Closes]
) -> Iterator[str]:
    columns: dict[str, dict[str, None]] = {}
    for key in spots.values():
        columns.setdefault(series[key].file, {})[series[key].column] = None
    origins = [f"{file}: {listed(own, 4)}" for file, own in columns.items()]
    yield f"the closes are those of {listed(origins, 4)}"
    for index in dict.fromkeys(vols.values()):
        whose = listed(name or "the book" for name in vols if vols[name] == index)
        if index:
            yield f"the vols of {whose} move by the ratios of {series[index].name}"
        else:
            yield f"the vols of {whose} do not move: add an index such as the VIX, or --vol-index"
    if unused := [
        one for key, one in series.items() if key not in (*spots.values(), *vols.values())
    ]:
        yield f"not used in the history: {_names(unused)}"
