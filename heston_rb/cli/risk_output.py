"""Writes a risk report: to read on a screen, or as data."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from heston_rb.base.arrays import AnyArray, groups
from heston_rb.base.digits import rounded_up
from heston_rb.base.screen import wrapped
from heston_rb.cli.risk_reports import RiskReport
from heston_rb.files.writers import (
    Columns,
    as_table,
    write_columns,
    write_lines,
    write_tables,
)
from heston_rb.finance.categorical import Categorical
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.wording import in_days
from heston_rb.pricing.risk.tables import as_money, for_reading, titles_of

# On a screen, a longer list of scenarios is cut to the worst, and more ladders to the totals'.
_MOST_SCENARIOS, _WORST_SHOWN, _MOST_LADDERS = 30, 10, 6
_SAID_IN_WORDS = ("smile", "vega_per")
# A grid of vegas is shown down to this share of its largest.
_OF_A_BUCKET = 0.002


def write_report(report: RiskReport, only: str | None, style: str, path: Path | None) -> None:
    """Writes a report's tables. With `only`, that one table is written whole."""
    if only and style != "table":
        write_columns(report.tables[only], style, path)
    elif style in ("xlsx", "json"):
        write_tables(report.tables, report.conventions, report.engines, style, path)
    else:
        write_lines(_lines(report, only), path)


def _lines(report: RiskReport, only: str | None) -> Iterator[str]:
    for name in [only] if only else report.tables:
        columns = {
            key: np.asarray(cells)
            for key, cells in report.tables[name].items()
            if key not in _SAID_IN_WORDS
        }
        if not len(next(iter(columns.values()))):
            continue
        yield wrapped(report.conventions[name])
        show = {"ladder": _ladders, "scenarios": _scenarios, "vega_by_strike": _vega_grids}.get(
            name
        )
        for part in show(columns, is_whole=bool(only)) if show else [for_reading(columns)]:
            yield from [wrapped(part)] if isinstance(part, str) else chain([""], as_table(part))
        yield ""
    yield wrapped(report.conventions["smile"])
    yield f"Engines: {', '.join(report.engines) or 'none'}"


def _ladders(columns: dict[str, AnyArray], is_whole: bool) -> Iterator[Columns | str]:
    """A grid for each underlying, with the spot down its side."""
    currency = columns.get("currency", np.full(len(columns["pnl"]), "", dtype=object))
    titles = Categorical.of(titles_of(columns))
    grids, vols = groups(titles.index), np.unique(columns["vol"])
    shown = grids
    if len(grids) > _MOST_LADDERS and not is_whole:
        last_of_currency = {currency[rows[0]]: rows for rows in grids}
        shown = list(last_of_currency.values())
    for rows in shown:
        amounts = as_money(columns["pnl"][rows], columns["error_estimate"][rows].max())
        cells = np.array(amounts[:], dtype=object).reshape(-1, len(vols))
        side = [f"spot {100 * move:+.6g}%" for move in columns["spot"][rows][:: len(vols)]]
        grid = {f"vol {100 * shift:+.6g}%": cells[:, place] for place, shift in enumerate(vols)}
        yield {titles.values[titles.index[rows[0]]]: side, **grid}
        for name in ("error_estimate", "error_bound"):
            if not np.isnan(largest := columns[name][rows].max()):
                yield f"The largest {name.replace('_', ' ')} is {rounded_up(largest)}."
    if len(shown) < len(grids):
        yield f"--table ladder also shows the {len(grids) - len(shown)} underlyings."


def _vega_grids(columns: dict[str, AnyArray], is_whole: bool) -> Iterator[Columns | str]:
    """A grid for each underlying, with the days down its side."""
    titles, strikes = Categorical.of(titles_of(columns)), np.unique(columns["strike"])
    for rows in groups(titles.index):
        vegas = columns["vega"][rows].astype(float)
        amounts = as_money(vegas, _OF_A_BUCKET * np.abs(vegas).max())
        cells = np.array(amounts[:], dtype=object).reshape(-1, len(strikes))
        side = [
            f"{in_days(days / DAYS_PER_YEAR)} days"
            for days in columns["days"][rows][:: len(strikes)]
        ]
        grid = {f"{strike:.0%}": cells[:, place] for place, strike in enumerate(strikes)}
        yield {titles.values[titles.index[rows[0]]] or "expiry": side, **grid}


def _scenarios(columns: dict[str, AnyArray], is_whole: bool) -> Iterator[Columns | str]:
    for rows in groups(
        Categorical.of(list(columns.get("currency", [""] * len(columns["pnl"])))).index
    ):
        is_cut = len(rows) > _MOST_SCENARIOS and not is_whole
        shown = rows
        if is_cut:
            shown = rows[np.argsort(columns["pnl"][rows], kind="stable")[:_WORST_SHOWN]]
        yield for_reading({name: cells[shown] for name, cells in columns.items()})
        if is_cut:
            yield f"These are the worst of {len(rows)}: --table scenarios has all."
