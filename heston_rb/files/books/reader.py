"""From a book's table and the flags to contracts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.files.books import layout
from heston_rb.files.books.numbers import TermReader
from heston_rb.files.books.styles import Styles, read_styles
from heston_rb.files.descriptions import describe, mentions
from heston_rb.files.sources import Sheet, read_sheet
from heston_rb.files.tables import ReadOptions, Table, header_row
from heston_rb.finance.contracts import Contracts, Knock
from heston_rb.finance.faults import complaint
from heston_rb.finance.limits import ALLOWED
from heston_rb.finance.market import Market
from heston_rb.finance.parameters import HESTON_NAMES, Heston, ParameterSets
from heston_rb.finance.schedules import SCHEDULE_TERMS, has_dates
from heston_rb.finance.terms import ABSENT, UNSTATED, Coded, build_contracts

BOOK_LIMIT = 10**9


@dataclass(kw_only=True)
class BookFile:
    """A book as read. `parameters` is None unless the book and the flags give all five.

    `quantity` is the signed size of each position, and `notes` tell what had to be assumed.
    """

    table: Table
    contracts: Contracts
    parameters: ParameterSets | None
    quantity: Array | None
    faults: dict[int, str]
    notes: list[str] = field(default_factory=list)


def read_book_file(
    source: Any,
    flags: Mapping[str, Any],
    options: ReadOptions,
    *,
    market: Market | None = None,
    has_payoff: bool = False,
    needs_parameters: bool = True,
) -> BookFile:
    """The flags, then `market`, fill what the book lacks. Without a source there is one contract.

    The flags are those of `flags.parse_flags`.
    """
    table, notes = _open(source, flags, options)
    if has_payoff and {"type", "strike"} & {*table.places, *flags}:
        raise InputError("--payoff replaces type and strike: leave those out")
    notes += [
        f"the book has a {name} column, so the option fills only its empty cells"
        for name in flags
        if name in table.places
    ]
    known = {**_market_flags(market), **flags}
    terms = TermReader(table, known)
    needs_date = _needs_date(terms, known, market)
    if not needs_date:
        for place in table.places.get("date", []):
            table.reassign(place, None)
    _require_complete(table, terms, known, market, source is None, has_payoff, needs_parameters)

    today = terms.valuation_dates()
    styles = read_styles(table, flags, needs_type=not has_payoff)
    terms.fault(~styles.are("fault", ""), lambda row: styles.distinct[styles.index[row]].fault)
    values: dict[str, Any] = {"spot": terms.number("spot"), "maturity": terms.maturities(today)}
    values["strike"] = values["spot"] if has_payoff else terms.level("strike", values["spot"])
    values |= {name: terms.number(name) for name in ("rate", "dividend", "rebate", "dates")}
    values |= _barriers(table, terms, styles, values["spot"], notes)
    values |= {name: terms.schedule(name) for name in SCHEDULE_TERMS}
    if market is not None:
        _fill_from_market(values, market, notes)
    _require_cells(terms, values, notes)
    if "rebate" in flags and "rebate" not in table.places:
        values["rebate"] = float(flags["rebate"])
    parameters = _parameters(table, terms, known)

    codes = {
        name: Coded([getattr(s, name) for s in styles.distinct], styles.index)
        for name in ("type", "exercise")
    }
    contracts, _, schedule_faults = build_contracts({**values, **codes, "date": today})
    if unread := layout.unread_places(table):
        shown = ", ".join(table.headers[place].text or f"column {place + 1}" for place in unread)
        notes.append(f"passed through unread: {shown:.300}")
    return BookFile(
        table=table,
        contracts=contracts,
        parameters=parameters,
        quantity=_quantities(table, terms, styles),
        faults={**schedule_faults, **terms.faults},
        notes=notes,
    )


def _open(source: Any, flags: Mapping[str, Any], options: ReadOptions) -> tuple[Table, list[str]]:
    if source is None:
        return Table(Sheet.of_rows("the flags", [[""], [" "]]), 0, layout.SYNONYMS, options), []
    sheet = read_sheet(source, BOOK_LIMIT, options.encoding)
    start = header_row(sheet, layout.SYNONYMS, options)
    if start is None:
        raise InputError(
            f"{sheet.name} has no header row: it needs columns such as type, spot, strike"
        )
    table = Table(sheet, start, layout.SYNONYMS, options)
    layout.drop_totals(table, sheet.notes)
    if not table.count:
        raise InputError(f"{sheet.name} has a header but no rows")
    layout.settle_columns(table, flags, sheet.notes)
    if "ex_date" in table.places and "cash_dividends" not in table.places:
        table.reassign(table.places["ex_date"][0], None)
    return table, sheet.notes


def _market_flags(market: Market | None) -> dict[str, Any]:
    stated = {"spot": market.spot, "date": market.date} if market else {}
    return {name: value for name, value in stated.items() if value is not None}


def _needs_date(terms: TermReader, flags: Mapping[str, Any], market: Market | None) -> bool:
    in_book = any(map(terms.has_dates, ("maturity", "ex_date", *SCHEDULE_TERMS)))
    in_flags = any(has_dates(flags.get(name)) for name in ("maturity", *SCHEDULE_TERMS))
    return in_book or in_flags or bool(market and market.date and market.cash_dividends)


def _require_complete(
    table: Table,
    terms: TermReader,
    flags: Mapping[str, Any],
    market: Market | None,
    flags_only: bool,
    has_payoff: bool,
    needs_parameters: bool,
) -> None:
    """Name everything that is missing or unclear in one message."""
    given = {*table.places, *flags}
    for name in ("side", "product", "knock", "exercise"):
        words = (
            cell
            for place in table.places.get(name, ())
            for cell in table.columns[place].sample(100)
        )
        given |= (
            {"type"} if any("right" in (describe(c, name) or mentions(c)) for c in words) else set()
        )
    given |= {"rate"} if "rate_curve" in given or market else set()
    needed = (
        ["spot", "maturity", "rate"]
        if has_payoff
        else ["type", "spot", "strike", "maturity", "rate"]
    )
    needed += HESTON_NAMES * needs_parameters
    if _needs_date(terms, flags, None) and not _has_undated_maturity(table, terms, flags):
        needed.append("date")

    complaints = []
    if missing := [name for name in needed if name not in given]:
        wanted, as_flags = ", ".join(missing), ", ".join(f"--{name}" for name in missing)
        wanted = wanted.replace("date", "date (the valuation date)")
        complaints.append(
            f"missing {wanted}: give a book file, or {as_flags}"
            if flags_only
            else f"{table.name} lacks {wanted}: add the columns, map them with --column, or pass "
            f"{as_flags}"
        )
    complaints += layout.unread_terms(table)
    if complaints:
        raise InputError("; and ".join(complaints))


def _has_undated_maturity(table: Table, terms: TermReader, flags: Mapping[str, Any]) -> bool:
    """Days to expiry beside the expiry's date make the valuation date needless."""
    others = any(
        terms.has_dates(name) or has_dates(flags.get(name)) for name in ("ex_date", *SCHEDULE_TERMS)
    )
    columns = [table.columns[place] for place in table.places.get("maturity", ())]
    return not others and not all(map(terms.is_dated, columns))


def _barriers(
    table: Table, terms: TermReader, styles: Styles, spot: Array, notes: list[str]
) -> dict[str, Any]:
    """`lower`, `upper` and `knock`, from those columns or from a level and its words."""
    levels = {name: terms.level(name, spot) for name in ("lower", "upper")}
    knock = styles.column("knock")
    for name in ("lower", "upper", "barrier"):
        for place in table.places.get(name, ()):
            found = terms.level_column(name, place, spot)
            stated = found > 0
            # A header such as "KI Barrier" says what kind its levels are.
            for kind in table.headers[place].outer & {"in", "out"}:
                code = Knock[kind.upper()]
                terms.fault(
                    stated & (knock != UNSTATED) & (knock != code),
                    "the row has both a knock-in and a knock-out",
                )
                knock = np.where(stated, code, knock)
            if name == "barrier":
                _place_levels(found, levels, terms, styles, spot, notes)

    has_lower, has_upper = levels["lower"] > 0, levels["upper"] < np.inf
    barred = has_lower | has_upper
    terms.fault(
        styles.are("barrier", "yes") & ~barred, "the row names a barrier, but gives no level"
    )
    terms.fault(styles.are("barrier", "no") & barred, "the row says vanilla, but gives a barrier")
    for direction, wanted in (
        ("up", ~has_lower),
        ("down", ~has_upper),
        ("double", has_lower & has_upper),
    ):
        terms.fault(
            styles.are("direction", direction) & ~wanted,
            f"the row says {direction}, which does not fit its barrier levels",
        )
    if "barrier" in table.places and (barred & (knock == UNSTATED)).any():
        notes.append("barriers without a type were read as knock-outs: set --knock in if not")
    return {**levels, "knock": Coded(list(Knock), np.maximum(knock, Knock.OUT))}


def _place_levels(
    found: Array,
    levels: dict[str, Array],
    terms: TermReader,
    styles: Styles,
    spot: Array,
    notes: list[str],
) -> None:
    """Make each level a lower or an upper barrier, by the row's words or its side of the spot."""
    stated = (found != 0) & ~np.isnan(found)
    up, down = styles.are("direction", "up"), styles.are("direction", "down")
    guessed = stated & ~up & ~down
    if guessed.any():
        notes.append("barriers without up or down were placed by their side of the spot")
        terms.fault(
            guessed & (found == spot), "the barrier is at the spot: say whether it is up or down"
        )
    is_upper = up | (guessed & (found > spot))
    for name, rows in (("upper", stated & is_upper), ("lower", stated & ~is_upper)):
        terms.fault(rows & (np.abs(levels[name] - found) > 0), f"the row has two {name} barriers")
        levels[name][rows] = found[rows]


def _lacks(column: Coded | None, count: int) -> Any:
    if column is None:
        return np.ones(count, dtype=bool)
    return np.broadcast_to(
        np.array([value is None for value in column.values])[column.index], count
    )


def _fill_from_market(values: dict[str, Any], market: Market, notes: list[str]) -> None:
    """The market's dividends count only as a whole, since its curve is net of its cash."""
    count = len(values["spot"])
    no_rate = np.isnan(values["rate"]) & _lacks(values["rate_curve"], count)
    no_dividend = np.isnan(values["dividend"]) & _lacks(values["dividend_curve"], count)
    no_dividend &= _lacks(values["cash_dividends"], count)
    fills = {
        "rate_curve": (no_rate, market.rate_curve),
        "dividend_curve": (no_dividend, market.dividend_curve),
        "cash_dividends": (no_dividend, market.dated_dividends() or None),
    }
    for name, (rows, value) in fills.items():
        own = values[name] or Coded([None], np.zeros((), dtype=np.intp))
        values[name] = Coded([*own.values, value], np.where(rows, len(own.values), own.index))
    for what, rows in (("rates", no_rate), ("dividends", no_dividend)):
        if not rows.all():
            notes.append(
                f"{(~rows).sum()} of {count} rows have their own {what} in place of the market's"
            )


def _require_cells(terms: TermReader, values: dict[str, Any], notes: list[str]) -> None:
    """Fault the rows that lack a term, and fill in the optional ones."""
    count = len(values["spot"])
    for name in ("rate", "dividend"):
        replaced = ~_lacks(values[f"{name}_curve"], count)
        if (replaced & (np.abs(values[name]) > 0)).any():
            notes.append(f"{name}_curve replaces {name} where a row has both")
        values[name][replaced] = 0.0
    for name in ("spot", "strike", "maturity", "rate"):
        terms.fault(np.isnan(values[name]), f"{name} is empty: it must be {ALLOWED[name].wording}")
    for name, default in ABSENT.items():
        empty = np.isnan(values[name])
        values[name] = default if empty.all() else np.where(empty, default, values[name])


def _parameters(table: Table, terms: TermReader, flags: Mapping[str, Any]) -> ParameterSets | None:
    if not all(name in table.places or name in flags for name in HESTON_NAMES):
        return None
    if not table.places.keys() & HESTON_NAMES:
        return ParameterSets.shared(Heston(*(flags[name] for name in HESTON_NAMES)), table.count)
    columns = np.empty((len(HESTON_NAMES), table.count))
    for name, values in zip(HESTON_NAMES, columns, strict=True):
        values[:], allowed = terms.number(name), ALLOWED[name]
        terms.fault(np.isnan(values), f"{name} is empty: it must be {allowed.wording}")
        terms.fault(allowed.excludes(values), complaint(name, values))
    return ParameterSets.of_columns(columns)


def _quantities(table: Table, terms: TermReader, styles: Styles) -> Array | None:
    if "quantity" not in table.places:
        return None
    quantity, side = terms.number("quantity"), styles.column("side")
    terms.fault((side > 0) & (quantity < 0), "the row says buy, but its quantity is negative")
    multiplier = terms.number("multiplier") if "multiplier" in table.places else 1.0
    return np.asarray(np.where(side < 0, -np.abs(quantity), quantity) * multiplier)
