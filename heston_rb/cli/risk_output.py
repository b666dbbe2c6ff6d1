"""Writes a risk report: to read on a screen, or as data."""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, groups
from heston_rb.cli.risk_reports import Report
from heston_rb.files.writers import (
    Columns,
    as_records,
    text_output,
    write_columns,
    write_sheets,
    write_table,
)
from heston_rb.finance.coded import Coded

# On a screen, a longer list of scenarios is cut to the worst, and more ladders to the totals'.
_MOST_SCENARIOS, _WORST_SHOWN, _MOST_LADDERS = 30, 10, 6
_DIGITS, _WIDTH = 6, 100
_NO_MONEY = ("level", "size", "row", "error_estimate")


def write_report(report: Report, only: str | None, style: str, path: Path | None) -> None:
    """With `only`, that one table is written whole."""
    if only and (style != "table" or only == "positions"):
        write_columns(report.tables[only], style, path)
    elif style == "xlsx":
        assert path is not None
        texts = report.conventions | {"engines": ", ".join(report.engines)}
        conventions = {"table": list(texts), "convention": list(texts.values())}
        write_sheets({**report.tables, "conventions": conventions}, path)
    else:
        with text_output(path) as stream:
            if style == "json":
                _write_json(report, stream)
            else:
                _write_text(report, only, stream)


def _write_json(report: Report, stream: TextIO) -> None:
    tables = {name: as_records(columns) for name, columns in report.tables.items()}
    json.dump(
        {**tables, "conventions": report.conventions, "engines": report.engines},
        stream,
        allow_nan=False,
    )
    stream.write("\n")


def _write_text(report: Report, only: str | None, stream: TextIO) -> None:
    for name in [only] if only else report.tables:
        columns = {key: np.asarray(cells) for key, cells in report.tables[name].items()}
        if not len(next(iter(columns.values()))):
            continue
        stream.write(textwrap.fill(report.conventions[name], _WIDTH) + "\n")
        show = {"ladder": _ladders, "scenarios": _scenarios}.get(name)
        for part in show(columns, is_whole=bool(only)) if show else [_for_reading(columns)]:
            if isinstance(part, str):
                stream.write(part + "\n")
            else:
                stream.write("\n")
                write_table(part, stream)
        stream.write("\n")
    stream.write(f"Engines: {', '.join(report.engines) or 'none'}\n")


def _ladders(columns: dict[str, AnyArray], is_whole: bool) -> Iterator[Columns | str]:
    """A grid for each underlying, with the spot down its side."""
    currency = columns.get("currency", np.full(len(columns["pnl"]), "", dtype=object))
    titles = Coded.of(
        [f"{a} {b}".strip() for a, b in zip(columns["underlying"], currency, strict=True)]
    )
    grids, vols = groups(titles.index), np.unique(columns["vol"])
    shown = grids
    if len(grids) > _MOST_LADDERS and not is_whole:
        last_of_currency = {currency[rows[0]]: rows for rows in grids}
        shown = list(last_of_currency.values())
    for rows in shown:
        cells = _as_money(columns["pnl"][rows]).reshape(-1, len(vols))
        side = [f"spot {100 * move:+.6g}%" for move in columns["spot"][rows][:: len(vols)]]
        grid = {f"vol {100 * shift:+.6g}%": cells[:, place] for place, shift in enumerate(vols)}
        yield {titles.values[titles.index[rows[0]]]: side, **grid}
        for name in ("error_estimate", "error_bound"):
            if not np.isnan(largest := columns[name][rows].max()):
                yield f"The largest {name.replace('_', ' ')} is {largest:.2g}."
    if len(shown) < len(grids):
        yield f"--table ladder also shows the {len(grids) - len(shown)} underlyings."


def _scenarios(columns: dict[str, AnyArray], is_whole: bool) -> Iterator[Columns | str]:
    for rows in groups(Coded.of(list(columns.get("currency", [""] * len(columns["pnl"])))).index):
        is_cut = len(rows) > _MOST_SCENARIOS and not is_whole
        shown = (
            rows[np.argsort(columns["pnl"][rows], kind="stable")[:_WORST_SHOWN]] if is_cut else rows
        )
        yield _for_reading({name: cells[shown] for name, cells in columns.items()})
        if is_cut:
            yield f"These are the worst of {len(rows)}: --table scenarios has all."


def _for_reading(columns: dict[str, AnyArray]) -> Columns:
    shown: dict[str, AnyArray] = {}
    for name, cells in columns.items():
        if isinstance(cells[0], str):
            shown |= {name: cells} if any(cells) else {}
        elif name in _NO_MONEY:
            shown[name] = cells
        elif name != "error_bound":
            shown[name] = _as_money(cells.astype(float))
        elif not np.isnan(cells.astype(float)).all():
            shown[name] = cells
    return shown


def _as_money(amounts: Array) -> AnyArray:
    """With as many decimals as suit the largest."""
    largest = np.abs(amounts[np.isfinite(amounts)]).max(initial=0.0) or 1.0
    decimals = int(np.clip(_DIGITS - 2 - np.floor(np.log10(largest)), 0, 8))
    return np.array(
        [f"{round(a, decimals) + 0.0:,.{decimals}f}" if a == a else "" for a in amounts.tolist()],
        dtype=object,
    )
