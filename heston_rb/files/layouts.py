"""Brings each layout of a quote file into long form: one entry per quote."""

import datetime as dt
import re
from dataclasses import dataclass, field

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.files import cells
from heston_rb.files.sources import Cell, Sheet
from heston_rb.files.tables import HEADER_SEARCH, ReadOptions, Table, header_row, mark_of, plain

NUMERIC = ("strike", "bid", "ask", "price", "vol", "spot", "rate", "dividend", "forward")
_SIDED = {
    "bid": "bid bidprice bestbid",
    "ask": "ask askprice offer bestoffer bestask",
    "price": "mid midprice price optionprice premium mark settle settlement close "
    "lastprice last lastsale",
    "vol": "impliedvol impliedvolatility iv ivol implvol implvolatility impvol midiv volatility "
    "ivpct volpct blackvol sigma vol",
}
_SHARED = {
    "strike": "strike strikeprice strikes k exerciseprice",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays",
    "maturity": "expiry expiration expirationdate expirydate expdate exdate maturitydate maturity "
    "tenor years timetomaturity timetoexpiry maturityyears ttm tte tau term t",
    "type": "type optiontype callput putcall cp cpflag right optionright kind side",
    "symbol": "contractsymbol optionsymbol occsymbol contractname contract calls symbol ticker",
    "spot": "spot spotprice underlyingprice underlyinglast stockprice s0 underlying s",
    "forward": "forward forwardprice fwd",
    "rate": "rate zerorate interestrate riskfreerate riskfree r",
    "dividend": "dividend dividendyield divyield div q",
    "date": "quotedate date datepulled valuationdate asof asofdate tradedate pricingdate",
    "traded": "lasttradedate",
}
COLUMNS = {name: words.split() for name, words in (_SHARED | _SIDED).items()}
for _side in ("call", "put"):
    for _name, _words in _SIDED.items():
        _forms = ("{side}{word}", "{side}s{word}", "{word}{side}", _side[0] + "{word}")
        COLUMNS[f"{_side}_{_name}"] = [
            f.format(side=_side, word=w) for w in _words.split() for f in _forms
        ]
    COLUMNS[f"{_side}_price"].append(_side)

_OCC = re.compile(r"(\d\d)(\d\d)(\d\d)([CP])(\d{8})\s*$", re.IGNORECASE)
# Cboe before 2019: "11 Jan 1075.00 (SPXW1128A1075-E)" is year 11, day 28, month A.
_OLD_CBOE = re.compile(r"([\d.]+) \([A-Z]+\d?(\d\d)(\d\d)([A-X])\d", re.IGNORECASE)
_LAST = re.compile(r"last:?\s*(.+)", re.IGNORECASE)


@dataclass
class Listing:
    name: str
    count: int
    mark: str
    numbers: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, list[Cell]] = field(default_factory=dict)
    maturity_unit: str | None = None
    month_first: bool = False
    vols_marked: bool = False
    prefers_vols: bool = False


def find_listing(sheet: Sheet, spot: float | None, options: ReadOptions) -> Listing:
    start = header_row(sheet, COLUMNS, options)
    table = None if start is None else _table_if_quotes(sheet, start, options)
    if table is not None:
        return _from_table(table, options)
    for index, row in enumerate(sheet.rows[:HEADER_SEARCH]):
        labels = [_is_label(cell) for cell in row[1:] if not cells.is_blank(cell)]
        below = any(_is_label(later[0]) for later in sheet.rows[index + 1 : index + 3])
        if sum(labels) >= max(2, 0.75 * len(labels)) and below:
            if cells.is_blank(row[0]) or not _is_label(row[0]):
                return _from_matrix(sheet, index, spot, options)
            break
    seen = ", ".join(map(str, sheet.rows[start or 0]))
    raise InputError(
        f"{sheet.name} has no column of prices (bid and ask, price or vol) and is no vol matrix: "
        f"map its columns ({seen:.200}) with --column, as in --column vol=HEADER"
    )


def _table_if_quotes(sheet: Sheet, start: int, options: ReadOptions) -> Table | None:
    valued = [name for name in COLUMNS if name.split("_")[-1] in _SIDED]
    keys = {word for name in valued for word in COLUMNS[name]}
    header = sheet.rows[start]
    if set(options.columns) & set(valued) or keys & set(map(plain, header)):
        named = sum(not cells.is_blank(cell) and not _is_label(cell) for cell in header)
        return Table(sheet, start, COLUMNS, options) if named > 1 else None
    return None


def _is_label(cell: Cell) -> bool:
    numeric = any(cells.number(cell, mark) is not None for mark in ".,")
    return numeric or cells.tenor(cell) is not None or cells.date(cell, False) is not None


def _unit_in(header: Cell) -> str | None:
    text = str(header).lower()
    return (
        "days" if re.search("day|dte", text) else "years" if re.search("year|yrs", text) else None
    )


def _from_table(table: Table, options: ReadOptions) -> Listing:
    places = table.places
    sides = _sides(table)
    copies = len(sides)
    listing = Listing(table.name, table.count * copies, table.mark)
    for name in NUMERIC:
        chosen = [side.get(name) for side in sides.values()]
        if name in _SHARED and name in places:
            chosen = [places[name][0]] * copies
        if None not in chosen:
            listing.numbers[name] = np.concatenate(
                [table.numbers(p)[0] for p in chosen if p is not None]
            )
    if (place := next(iter(sides.values())).get("vol")) is not None:
        listing.vols_marked = table.in_percent(place) or any(
            "%" in str(c) for c in table.columns[place]
        )
        # A last trade may be stale, and a vol can stand without a type.
        has_type = copies > 1 or "type" in places or "symbol" in places
        two_sided = "bid" in listing.numbers and "ask" in listing.numbers
        volume = plain(table.headers[place]) == "vol" and "price" in listing.numbers and has_type
        listing.prefers_vols = not (two_sided or volume or "price" in options.columns)
        if "vol" in options.columns:
            listing.prefers_vols = True
            listing.numbers.pop("bid", None)
            listing.numbers.pop("ask", None)
    for name in ("type", "date", "traded"):
        if name in places:
            listing.texts[name] = table.columns[places[name][0]] * copies
    term = "days" if "days" in places and "maturity" not in options.columns else "maturity"
    if term in places:
        listing.texts["maturity"] = table.columns[places[term][0]] * copies
        header = table.headers[places[term][0]]
        named_years = plain(header) in ("t", "ttm", "tte", "tau")
        listing.maturity_unit = "days" if term == "days" else _unit_in(header)
        if (
            listing.maturity_unit is None
            and named_years
            and np.nanmax([0, *table.numbers(places[term][0])[0]]) <= 30
        ):
            listing.maturity_unit = "years"
    if copies > 1:
        listing.texts["type"] = [side for side in sides for _ in range(table.count)]
    if "symbol" in places:
        _add_symbols(listing, table.columns[places["symbol"][0]] * copies)
    _add_titles(listing, table.titles)
    listing.month_first = {"calls", "puts", "lastsale"} <= set(map(plain, table.headers))
    for name, found in (("strike", listing.numbers), ("maturity", listing.texts)):
        if name not in found:
            raise InputError(
                f"{table.name} has no {name} column: set --column {name}=HEADER; {table.listing()}"
            )
    return listing


def _sides(table: Table) -> dict[str, dict[str, int]]:
    """The price columns of calls and of puts if they stand side by side, else of the one list."""
    places = table.places
    named = {
        s: {n: places[f"{s}_{n}"][0] for n in _SIDED if f"{s}_{n}" in places}
        for s in ("call", "put")
    }
    if all(named.values()):
        return named
    repeated = {name: places[name] for name in _SIDED if len(places.get(name, ())) == 2}
    if not repeated:
        return {"": {name: table.single(name) for name in _SIDED if name in places}}
    labels = [
        plain(cell).removesuffix("s") for row in (*table.titles[-1:], table.headers) for cell in row
    ]
    order = list(dict.fromkeys(label for label in labels if label in ("call", "put")))
    if len(order) < 2:
        raise InputError(
            f"{table.name} repeats its price columns without saying which are calls: "
            "name them as in call_bid and put_bid"
        )
    return {
        side: {name: pair[index] for name, pair in repeated.items()}
        for index, side in enumerate(order)
    }


def _parse_symbol(symbol: Cell) -> tuple[Cell, Cell, float]:
    """Expiry, type and strike."""
    try:
        if match := _OCC.search(str(symbol)):
            expiry = dt.date(2000 + int(match[1]), int(match[2]), int(match[3]))
            return expiry, match[4], int(match[5]) / 1000
        if match := _OLD_CBOE.search(str(symbol)):
            is_put, month = divmod(ord(match[4].upper()) - ord("A"), 12)
            return (
                dt.date(2000 + int(match[2]), month + 1, int(match[3])),
                "CP"[is_put],
                float(match[1]),
            )
    except ValueError:
        pass
    return "", "", np.nan


def _add_symbols(listing: Listing, symbols: list[Cell]) -> None:
    parsed = [_parse_symbol(symbol) for symbol in symbols]
    if any(expiry for expiry, _, _ in parsed):
        listing.texts.setdefault("maturity", [entry[0] for entry in parsed])
        listing.texts.setdefault("type", [entry[1] for entry in parsed])
        listing.numbers.setdefault("strike", np.array([entry[2] for entry in parsed]))


def _add_titles(listing: Listing, titles: list[list[Cell]]) -> None:
    """The spot and the time stamp that Cboe puts above its table, or labelled cells like them."""
    for row in titles:
        texts = [str(cell).strip() for cell in row if not cells.is_blank(cell)]
        spots = [match[1] for text in texts if (match := _LAST.fullmatch(text))]
        if len(texts) > 1 and (
            plain(texts[0]) in COLUMNS["spot"] or re.fullmatch(r"\S+ \(.+\)", texts[0])
        ):
            spots.append(texts[1])
        for text in spots:
            spot = cells.number(text, listing.mark) or cells.number(text, ".")
            if spot and np.isnan(listing.numbers.get("spot", np.nan)).all():
                listing.numbers["spot"] = np.full(listing.count, spot)
        labelled = re.match(r"(?:quote )?date:?\s*(.+)", " ".join(texts[:2]), re.IGNORECASE)
        if texts and (labelled or "@" in " ".join(texts[:2])):
            whole = labelled[1] if labelled else " ".join(texts[:2])
            stamp = re.split(r"\s+(?:bid:|at\s|@)", whole, flags=re.IGNORECASE)[0]
            if cells.date(stamp, False):
                listing.texts.setdefault("date", [stamp] * listing.count)


def _from_matrix(sheet: Sheet, start: int, spot: float | None, options: ReadOptions) -> Listing:
    """Vols under a missing or damaged label are kept, so that they are counted as unreadable."""
    header = sheet.rows[start]
    body = [row for row in sheet.rows[start + 1 :] if any(map(_is_label, row))]
    filled = {place for row in body for place, cell in enumerate(row) if not cells.is_blank(cell)}
    used = [place for place in range(1, len(header)) if place in filled]
    grid = [[row[place] if place < len(row) else "" for place in used] for row in body]
    mark = mark_of(sheet, [header, *body], options)
    listing = Listing(sheet.name, len(body) * len(used), mark, prefers_vols=True)
    _add_titles(listing, sheet.rows[:start])
    if spot is None and "spot" not in listing.numbers:
        raise InputError(f"{sheet.name} has no spot: set --spot")
    level = spot or float(listing.numbers["spot"][0])
    down = [row[0] for row in body for _ in used]
    across = [header[place] for place in used] * len(body)

    def strikes(labels: list[Cell]) -> Array:
        values = np.array([cells.number(label, mark) for label in labels], dtype=float)
        return np.asarray(values * np.where(["%" in str(label) for label in labels], level, 1.0))

    def like_strikes(labels: list[Cell]) -> bool:
        values = strikes(labels) / level
        known = values[np.isfinite(values)]
        most = 2 * len(known) > len(values)
        return bool(most and 0.6 < np.median(known) < 1.6 and known.min() > 0.15)

    by_rows = options.matrix_rows == "strikes"
    if options.matrix_rows is None:
        by_rows = like_strikes(down)
        if by_rows == like_strikes(across):
            raise InputError(
                f"{sheet.name}: a spot of {level:g} does not show which side of the matrix "
                "holds the strikes; check --spot, or set --matrix-rows strikes or maturities"
            )
    flat = [cell for row in grid for cell in row]
    listing.numbers["strike"] = strikes(down if by_rows else across)
    listing.numbers["vol"] = np.array([cells.number(cell, mark) for cell in flat], dtype=float)
    listing.texts["maturity"] = across if by_rows else down
    listing.maturity_unit = _unit_in(header[0])
    listing.vols_marked = any("%" in str(cell) for cell in [header[0], *flat])
    return listing
