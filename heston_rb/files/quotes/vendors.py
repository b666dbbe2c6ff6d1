"""What is known of each vendor's files beyond their headers. This file is data."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Vendor:
    """A file is the vendor's if it has all the `headers`, in any spelling.

    `columns` gives our names to headers that mean something else there than elsewhere.
    With `one_underlying`, different option roots in a file do not mean different underlyings.
    """

    name: str = ""
    headers: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    one_underlying: bool = False
    trades_on_weekends: bool = False


VENDORS = (
    Vendor(
        name="Cboe", headers=("Calls", "Puts", "Last Sale"), date_order="mdy", one_underlying=True
    ),
    Vendor(
        name="Deribit",
        headers=("instrument_name", "underlying_price"),
        columns={"forward": "underlying_price", "spot": "estimated_delivery_price"},
        trades_on_weekends=True,
    ),
    Vendor(name="NSE", headers=("LTP", "OI", "Strike"), date_order="dmy"),
    Vendor(name="OptionsDX", headers=("C_BID", "P_BID", "UNDERLYING_LAST"), date_order="mdy"),
    Vendor(name="OptionMetrics", headers=("cp_flag", "exdate", "best_offer"), one_underlying=True),
)

# The OCC's symbol: AAPL251010C00110000 is the call of 2025-10-10 struck at 110.
OCC_SYMBOL = re.compile(
    r"(?P<root>[A-Z][A-Z.]*\d?)?\s*(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<type>[CP])"
    r"(?P<thousandths>\d{8})(-\w)?\s*$",
    re.IGNORECASE,
)
# Cboe before 2019: "11 Jan 1075.00 (SPXW1128A1075-E)" is year 11, day 28, month and type A.
OLD_CBOE_SYMBOL = re.compile(
    r"(?P<strike>[\d.]+) \((?P<root>[A-Z]+\d?)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X])\d",
    re.IGNORECASE,
)
# Deribit: BTC-22MAY20-9250-P.
DERIBIT_SYMBOL = re.compile(
    r"^(?P<root>[A-Z_]+)-(?P<day>\d\d?)(?P<month_name>[A-Z]{3})(?P<year>\d\d)-(?P<strike>[\d.]+)-"
    r"(?P<type>[CP])$",
    re.IGNORECASE,
)
SYMBOLS = (OCC_SYMBOL, OLD_CBOE_SYMBOL, DERIBIT_SYMBOL)
# Roots of weekly, afternoon and quarterly series, as in SPXW, extend their underlying's by these.
SERIES_SUFFIXES = ("W", "PM", "AM", "P", "Q")
# A root that ends in a digit is adjusted for a corporate action, or a mini.
ADJUSTED_ROOT = re.compile(r"[A-Z.]+\d", re.IGNORECASE)
# Titles above a Cboe table: "Last: 6632.19", or "SPX (S&P 500 INDEX)" before the spot.
TITLE_SPOT = re.compile(r"last:?\s*(.+)", re.IGNORECASE)
TITLE_NAME = re.compile(r"\S+ \(.+\)")
TITLE_DATE = re.compile(r"(?:quote |valuation )?(?:date|as of):?\s*(.+)", re.IGNORECASE)
