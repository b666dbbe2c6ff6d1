"""From a book's table and the flags to contracts."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import InputError
from heston_rb.base.text import counted
from heston_rb.files.baskets import first_members, with_basket_markets
from heston_rb.files.books import exotics, layout, market
from heston_rb.files.books.barriers import read_barriers
from heston_rb.files.books.baskets import BasketRows
from heston_rb.files.books.completeness import needs_date, require_complete
from heston_rb.files.books.flags import with_dated_curves
from heston_rb.files.books.marks import UnitMarks, doubt_spots, read_marks, unit_marks
from heston_rb.files.books.names import STRIKE_SCALE, date_order
from heston_rb.files.books.note_columns import has_frequencies
from heston_rb.files.books.numbers import TermReader
from heston_rb.files.books.opening import OpenBook, open_book
from heston_rb.files.books.paths import PathReader
from heston_rb.files.books.sizes import Sizes, read_sizes
from heston_rb.files.books.styles import read_styles
from heston_rb.files.markets import FittedMarket, Origin
from heston_rb.files.options import ReadOptions
from heston_rb.files.points import UndatedCurve
from heston_rb.files.tables import Remarks, Table
from heston_rb.finance.assembly import build_contracts
from heston_rb.finance.calendars import Frequency, convention_in_words
from heston_rb.finance.categorical import Categorical
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.dynamics import Dynamics, unpack
from heston_rb.finance.terms import ABSENT, TERMS, scheduled_terms

# A listed strike is within this factor of the spot.
_STRIKE_FACTOR = 8.0


@dataclass(kw_only=True)
class BookFile:
    """A book as read. `dynamics` is None unless the book, the flags and the fits give it all.

    `underlying` and `currency` are "" where unknown. `labels` is a DataFrame's index of the rows.
    """

    table: Table
    flags: Mapping[str, Any]
    contracts: Contracts
    dynamics: Dynamics | None
    sizes: Sizes | None
    underlying: Categorical
    currency: Categorical
    origin: Origin | None
    labels: Any
    faults: dict[int, str]
    # The rows whose words could not be read.
    unstyled: Mask
    remarks: Remarks
    marks: UnitMarks | None
    # The terms as read, and the function that makes `contracts` and `faults` of them or of others.
    terms: dict[str, Any]
    assemble: Callable[[dict[str, Any]], tuple[Contracts, dict[int, str]]]


def read_book_file(
    source: Any,
    flags: Mapping[str, Any],
    options: ReadOptions,
    *,
    fits: Sequence[FittedMarket] = (),
    parameters: object = None,
    has_payoff: bool = False,
    needs_parameters: bool = True,
    at_marks: bool = False,
    correlation: Any = None,
) -> BookFile:
    """Reads a book. The flags, the `parameters` and the fits, in turn, fill what it lacks.

    The flags are those of `flags.parse_flags`. Without a source there is one contract. A book
    `at_marks` needs no parameters, and its stocks' prices are their options' spots.
    """
    flags = {**({} if parameters is None else _single_numbers(parameters)), **flags}
    book = open_book(source, {**flags, "payoff": True} if has_payoff else flags, options, fits)
    table, positions, notes = book.table, book.positions, book.remarks.notes
    if has_payoff and {"type", "strike"} & {*table.places, *flags}:
        raise InputError("--payoff replaces type and strike: leave those out")
    terms = TermReader(table, flags, date_order(table, positions.names), book.date_order)
    terms.faults |= positions.faults
    in_words = has_frequencies(table, flags)
    has_undated_curve = any(isinstance(flag, UndatedCurve) for flag in flags.values())
    if in_words or has_undated_curve or needs_date(terms, flags, fits):
        market.drop_trade_dates(book, terms, flags, fits)
    else:
        for place in table.places.get("date", []):
            table.reassign(place, None)
    notes += [
        f"the book has a {name} column, so the option fills only its empty cells"
        for name in flags
        if name in table.places
    ]
    baskets = BasketRows(book, terms, flags)
    underlying = first_members(baskets.underlyings, _underlyings(book, flags))
    marked_spots = (
        market.spots_of_stocks(book, underlying) if at_marks else np.full(table.count, np.nan)
    )
    given = flags if np.isnan(marked_spots).all() else {**flags, "spot": marked_spots}
    require_complete(
        book, terms, given, fits, source is None, has_payoff, needs_parameters and not at_marks
    )

    markets = market.find_markets(
        book, terms, underlying, flags, fits, marked_spots, baskets.members
    )
    # Shares of a basket are shares of 1.
    markets.spot[baskets.rows] = 1.0
    flags |= with_dated_curves(flags, markets.today.in_use().values, book.remarks)
    terms.fault(
        np.isnan(markets.spot), f"spot is empty: it must be {TERMS['spot'].allowed.wording}"
    )
    styles = read_styles(table, flags, positions, needs_type=not has_payoff)
    terms.fault(~styles.are("fault", ""), lambda row: styles.fault_of(table, row))
    sizes = read_sizes(table, terms, positions, styles.column("side"), flags, book.remarks)

    # All further terms are those of options.
    terms.excused = positions.delta_one
    maturity = terms.maturities(markets.today, market.settlements(book, markets), notes)
    values: dict[str, Any] = {"spot": markets.spot, "maturity": maturity.years}
    paths = PathReader(table, terms, styles, flags, markets.today)
    # Levels such as 95% are shares of the spot at the start.
    initial = terms.own_number("initial_level")
    start = np.where(initial > 0, initial, markets.spot)
    strike = markets.spot
    if not has_payoff:
        strike = _strikes(book, terms, np.where(paths.starts_later, 1.0, start), fits)
        strike = paths.with_initial_levels(strike, initial)
        strike[baskets.rows & paths.is_note & np.isnan(strike)] = 1.0
    values |= {name: terms.number(name) for name in ("rate", "dividend", "rebate", "dates")}
    whole = np.where(paths.is_note, strike, start)
    values |= {"strike": strike, **read_barriers(table, terms, styles, whole, notes)}
    barred = (values["lower"] > 0) | (values["upper"] < np.inf)
    values |= paths.read(strike, barred)
    if baskets.members:
        values["underlyings"] = baskets.underlyings
    values |= {
        name: terms.scheduled(name, strike) for name in scheduled_terms() if name not in values
    }
    if fits:
        market.fill_curves(values, markets.assignment, book)
    _require_cells(terms, values, paths.is_note, book)
    values["type"] = Categorical([style.type for style in styles.distinct], styles.index)
    vanilla = _could_be_american(values, table.count) & (not has_payoff)
    values["exercise"] = market.exercise_styles(
        styles.column("exercise"), vanilla, markets.assignment, book, at_marks
    )
    if "rebate" in flags and "rebate" not in table.places:
        values["rebate"] = float(flags["rebate"])
    exotics.check_words(book, terms, styles, values, barred)
    dynamics = market.read_dynamics(book, terms, flags, markets, parameters)

    today = markets.today if any(markets.today.values) else None
    values |= {"date": today, "maturity": maturity}
    origin, currency = (
        Origin(markets.assignment, markets.today),
        market.currencies(book, underlying),
    )
    of_baskets = baskets.inputs(origin, correlation, underlying, currency)

    def assemble(given: dict[str, Any]) -> tuple[Contracts, dict[int, str]]:
        contracts, _, of_schedules = build_contracts(given)
        contracts = market.without_carry(contracts, book, markets)
        contracts, of_markets = with_basket_markets(contracts, of_baskets, book.remarks.warnings)
        return contracts, of_markets | of_schedules | terms.faults

    contracts, faults = assemble(values)
    if in_words and has_frequencies(table, flags, but=Frequency.AT_MATURITY):
        notes.append(convention_in_words(today is not None, values["calendar"] is not None))
    is_sound = np.isin(np.arange(table.count), list(faults), invert=True)
    in_coins = positions.names.symbol.where(lambda symbol: symbol and symbol.crypto)
    book.remarks.warnings += doubt_spots(read_marks(table), contracts, is_sound & ~in_coins)
    size = np.full(table.count, np.nan) if sizes is None else sizes.total
    multiplier = 1.0 if sizes is None or sizes.multiplier is None else sizes.multiplier
    marks = unit_marks(table, contracts, size, multiplier, in_coins)
    if marks:
        use = "give calls and puts their vols" if at_marks else "are marks, and change no result"
        notes.append(f"the amounts under {table.headers[marks.place].text!r:.60} {use}")
    elif at_marks:
        raise InputError(f"--marks needs a column of prices, such as Mark or Last, in {table.name}")
    exotics.check_columns(book, contracts, _has_other_rho(flags, fits))
    if unread := [p for p in layout.unread_places(table) if not (marks and p == marks.place)]:
        shown = ", ".join(table.headers[place].text or f"column {place + 1}" for place in unread)
        notes.append(f"passed through unread: {shown:.300}")
    return BookFile(
        table=table,
        flags=flags,
        contracts=contracts,
        dynamics=dynamics,
        sizes=sizes,
        underlying=baskets.underlyings.map(lambda names: names and "").filled(underlying).in_use(),
        currency=currency,
        origin=origin if fits else None,
        labels=book.labels,
        faults=faults,
        unstyled=~styles.are("fault", ""),
        remarks=book.remarks,
        marks=marks,
        terms=values,
        assemble=assemble,
    )


def _single_numbers(parameters: object) -> dict[str, float]:
    _, values = unpack(parameters)
    if any(map(np.ndim, values)):
        raise InputError("parameters must be single values: columns give some for each row")
    return {name: float(value) for name, value in values._asdict().items()}


def _underlyings(book: OpenBook, flags: Mapping[str, Any]) -> Categorical:
    """Each row's underlying. A stock is its own."""
    names, stock = book.positions.names, book.positions.stock
    none = len(names.label.values)
    labels = Categorical([*names.label.values, None], np.where(stock, names.label.index, none))
    default = Categorical.repeated(flags.get("underlying", ""), len(stock))
    return names.underlying.filled(labels).filled(default).in_use()


def _has_other_rho(flags: Mapping[str, Any], fits: Sequence[FittedMarket]) -> bool:
    return "rho" in flags or any(fit.parameters for fit in fits)


def _strikes(book: OpenBook, terms: TermReader, spot: Array, fits: Sequence[FittedMarket]) -> Array:
    """The strikes. Some systems store them in thousandths, as the OCC's symbols do."""
    table, strikes = book.table, terms.level("strike", spot)
    with np.errstate(all="ignore"):
        ratio = np.where(book.positions.delta_one, np.nan, strikes / spot)
    scaled = _is_near(ratio / STRIKE_SCALE) & (strikes == np.round(strikes))
    holds_positions = "quantity" in table.places
    if scaled.any() and "strike" in table.places:
        column = table.columns[table.places["strike"][-1]]
        is_padded = column.where(lambda cell: re.fullmatch(r"0\d{7}", str(cell).strip()))
        is_usual = holds_positions and not _is_near(ratio).any()
        if (divided := scaled & (is_padded | is_usual)).any():
            strikes[divided] /= STRIKE_SCALE
            ratio[divided] /= STRIKE_SCALE
            book.remarks.warnings.append(
                f"the strikes of {counted(int(divided.sum()), 'row')} are 1,000 times the spot's "
                "level, and were divided by that"
            )
    far = (ratio > 0) & ~_is_near(ratio) & (scaled | holds_positions | bool(fits))
    if far.any():
        row = int(far.argmax())
        book.remarks.warnings.append(
            f"the strike of row {row + 1}, {strikes[row]:g}, is far from its spot, {spot[row]:g} "
            f"({counted(int(far.sum()), 'row')} in all): check its unit and its underlying"
        )
    return strikes


def _is_near(ratio: Array) -> Mask:
    return (ratio > 1 / _STRIKE_FACTOR) & (ratio < _STRIKE_FACTOR)


def _require_cells(
    terms: TermReader, values: dict[str, Any], is_note: Mask, book: OpenBook
) -> None:
    """Fault the rows that lack a term, and fill in the optional ones."""
    count, notes = len(values["spot"]), book.remarks.notes
    lacks_day = book.positions.names.symbol.where(lambda symbol: symbol and not symbol.has_day)
    terms.fault(
        lacks_day & np.isnan(values["maturity"]),
        "the symbol has only the month of its expiry: add a column 'expiry' with the date",
    )
    book.remarks.warnings += terms.doubt_percentages("rate") + terms.doubt_percentages("dividend")
    for name in ("rate", "dividend"):
        replaced = ~market.lacks(values[f"{name}_curve"], count)
        if (replaced & (np.abs(values[name]) > 0)).any():
            notes.append(f"{name}_curve replaces {name} where a row has both")
        values[name][replaced] = 0.0
    for name in ("strike", "maturity", "rate"):
        # A note matures at its last observation.
        is_empty = np.isnan(values[name]) & ~(is_note & (name == "maturity"))
        terms.fault(is_empty, f"{name} is empty: it must be {TERMS[name].allowed.wording}")
    for name, default in ABSENT.items():
        empty = np.isnan(values[name])
        values[name] = default if empty.all() else np.where(empty, default, values[name])


def _could_be_american(values: dict[str, Any], count: int) -> Mask:
    """Calls and puts without barriers, exercise dates or fixings."""
    plain = (values["lower"] == 0) & (values["upper"] == np.inf) & (values["dates"] == 0)
    for name in ("exercise_times", "fixing_times", "start_time", "underlyings"):
        plain = plain & market.lacks(values[name], count)
    return np.asarray(plain & values["type"].where(lambda kind: kind <= OptionType.CALL))
