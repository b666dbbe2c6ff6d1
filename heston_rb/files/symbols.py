"""Reads the symbol of a listed option, as brokers, vendors and exchanges write it."""

import datetime as dt
import math
import re
from typing import NamedTuple

from heston_rb.files.cells import as_name
from heston_rb.files.columns import Cell
from heston_rb.finance.underlyings import underlying_key


class Symbol(NamedTuple):
    """`right` is "call" or "put". `multiplier` is NaN where the symbol does not settle it.

    `root` is "" if the symbol leaves it out. An `adjusted` contract has been changed by a
    corporate action, and delivers something else than the usual lot of its underlying.
    """

    root: str
    expiry: dt.date
    right: str
    strike: float
    multiplier: float
    adjusted: bool = False
    crypto: bool = False


class _Form(NamedTuple):
    pattern: re.Pattern[str]
    # By the underlying; the entry "" is for all others.
    multipliers: dict[str, float]
    crypto: bool = False


_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_PARTS = {
    "root": r"(?P<root>[A-Z][A-Z./]*\d?)",
    "name": r"[$^]?(?P<root>[A-Z0-9]*[A-Z][A-Z0-9]*(?:[./ ][A-Z])?)",
    "coin": r"(?P<root>[A-Z]+(?:_[A-Z]+)?)",
    "y": r"(?P<year>\d\d)",
    "yyyy": r"(?P<year>20\d\d)",
    "year": r"(?P<year>(?:20)?\d\d)",
    "m": r"(?P<month>\d\d)",
    "month": r"(?P<month>\d\d?)",
    "mon": rf"(?P<month>{'|'.join(_MONTHS)})",
    "d": r"(?P<day>\d\d)",
    "day": r"(?P<day>\d\d?)",
    "right": r"(?P<right>C(?:ALL)?|P(?:UT)?)",
    "strike": r"\$?(?P<strike>\d+(?:,\d\d\d)*(?:[.D]\d*)?|\.\d+)",
    "thousandths": r"(?P<thousandths>\d{8})",
    "remark": r"(?: \([^()]*\))?",
}
# Options listed in the US deliver 100 shares. These indices trade elsewhere, in other sizes.
_FOREIGN_INDICES = (
    *("AEX", "BANKNIFTY", "CAC", "CAC40", "DAX", "ESTX50", "ESX", "FTSE", "HSCEI", "HSI", "IBEX"),
    *("KOSPI2", "N225", "NIFTY", "NKY", "ODAX", "OESX", "OMX", "SMI", "SX5E", "SX7E", "UKX"),
)
_US = {"": 100.0, **dict.fromkeys(_FOREIGN_INDICES, math.nan)}
_UNKNOWN = {"": math.nan}


def _form(template: str, multipliers: dict[str, float], crypto: bool = False) -> _Form:
    return _Form(re.compile(template.format(**_PARTS)), multipliers, crypto)


# The examples are all the call of 2026-06-19 struck at 105.
_FORMS = (
    # OCC, also inside other text: "AAA   260619C00105000", "O:AAA260619C00105000".
    _form(r"(?:.*[^A-Z./\d ]|.*? )??\.?{root}? ?{y}{m}{d}{right}{thousandths}(?:\W.*)?", _US),
    # Fidelity, thinkorswim and tastytrade: "-AAA260619C105", ".AAA260619C105".
    _form(r"'?[-+.]?{root} ?{y}{m}{d}{right}{strike}", _US),
    # TD Ameritrade: "AAA_061926C105".
    _form(r"{root}_{m}{d}{y}{right}{strike}", _US),
    # Barchart: "AAA|20260619|105.00C".
    _form(r"{name}\|{yyyy}{m}{d}\|{strike}W?{right}", _US),
    # Schwab: "AAA 06/19/2026 105.00 C".
    _form(r"{name} {month}/{day}/{year} {strike} ?{right}", _US),
    # Interactive Brokers' statements: "AAA 19JUN26 105 C".
    _form(r"{name} {day}{mon}{y} {strike} ?{right}", _US),
    # Its workstation, and Fidelity's and TD's descriptions: "AAA Jun19'26 105 CALL",
    # "AAA JUN 19 2026 $105 CALL".
    _form(r"{name}{remark} {mon} ?{day}(?:,? '?|'){year} {strike} {right}{remark}(?: @\w+)?", _US),
    # thinkorswim's descriptions: "AAA 100 (Weeklys) 19 JUN 26 105 CALL".
    _form(
        r"(?:{name} )?(?:(?P<size>\d+){remark} )?{day} {mon} {y}(?: \[\w+\])? {strike} {right}", _US
    ),
    # Bloomberg: "AAA US 06/19/26 C105 Equity".
    _form(
        r"(?P<root>[A-Z0-9/]+)(?: (?P<country>[A-Z][A-Z]))? {month}/{day}/{y} {right}{strike}"
        r"(?: EQUITY| INDEX)?",
        _US,
    ),
    # Cboe before 2019: "26 Jun 105.00 (AAA2619F105-E)". The letter gives the month and the right.
    _form(r"(?:.* )?(?P<strike>[\d.]+) \((?P<root>[A-Z]+\d?){y}{d}(?P<letter>[A-X])\d.*", _US),
    # Deribit and Bybit count positions in coins: "BTC-19JUN26-105-C". Deribit writes 0d625.
    _form(r"{coin}-{day}{mon}{y}-{strike}-{right}(?:-USD[TC]?)?", {"": 1.0}, crypto=True),
    # OKX: "BTC-USD-260619-105-C".
    _form(
        r"{coin}-USD(?:_UM)?-{y}{m}{d}-{strike}-{right}",
        {"BTC": 0.01, "ETH": 0.1, **_UNKNOWN},
        crypto=True,
    ),
    # Binance: "BTC-260619-105-C".
    _form(r"{coin}-{y}{m}{d}-{strike}-{right}", {"BTC": 1.0, "ETH": 1.0, **_UNKNOWN}, crypto=True),
    # Gate and the ccxt library: "BTC_USDT-20260619-105-C", "BTC/USD:BTC-260619-105-C".
    _form(r"{coin}(?:/\w+:\w+)?-{year}{m}{d}-{strike}-{right}", _UNKNOWN, crypto=True),
    # Delta Exchange: "C-BTC-105-190626".
    _form(r"{right}-{coin}-{strike}-{d}{m}{y}", _UNKNOWN, crypto=True),
)
# The OCC marks an adjusted contract by a digit after its root.
ADJUSTED_ROOT = re.compile(r"[A-Z.]+\d", re.IGNORECASE)
_LONGEST = 100
# Every form has two digits together, and the letter of its right or Cboe's bracket.
_COULD_BE_SYMBOL = re.compile(r"(?=.*\d\d).*[CP(]")


def parse_symbol(cell: Cell) -> Symbol | None:
    """None unless the text has one of the forms, with a date that exists."""
    if not isinstance(cell, str) or len(cell) > _LONGEST:
        return None
    text = " ".join(as_name(cell).upper().split())
    for form in _FORMS if _COULD_BE_SYMBOL.match(text) else ():
        if match := form.pattern.fullmatch(text):
            try:
                return _symbol(form, {k: v for k, v in match.groupdict().items() if v is not None})
            except ValueError:
                continue
    return None


def _symbol(form: _Form, parts: dict[str, str]) -> Symbol:
    if "letter" in parts:
        is_put, month_index = divmod(ord(parts["letter"]) - ord("A"), len(_MONTHS))
        parts |= {"month": _MONTHS[month_index], "right": "CP"[is_put]}
    month = _MONTHS.index(parts["month"]) + 1 if parts["month"].isalpha() else int(parts["month"])
    expiry = dt.date(2000 + int(parts["year"][-2:]), month, int(parts["day"]))
    if "thousandths" in parts:
        strike = int(parts["thousandths"]) / 1000
    else:
        strike = float(parts["strike"].replace(",", "").replace("D", "."))

    root = parts.get("root", "")
    multiplier = form.multipliers.get(underlying_key(root), form.multipliers[""])
    adjusted = multiplier == _US[""] and bool(ADJUSTED_ROOT.fullmatch(root))
    if parts.get("country", "US") != "US":
        root, multiplier, adjusted = f"{root} {parts['country']}", math.nan, False
    return Symbol(
        root=root,
        expiry=expiry,
        right="call" if parts["right"].startswith("C") else "put",
        strike=strike,
        multiplier=float(parts.get("size", math.nan if adjusted else multiplier)),
        adjusted=adjusted,
        crypto=form.crypto,
    )
