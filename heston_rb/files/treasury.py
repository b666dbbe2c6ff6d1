"""The daily rates of the US Treasury and of FRED, as they are downloaded: a row for each day."""

import datetime as dt
import math
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.files import cells
from heston_rb.files.columns import Cell
from heston_rb.files.sources import Sheet
from heston_rb.finance.curves import Curve
from heston_rb.finance.dates import DAYS_PER_YEAR, tenor

_TREASURY_TENOR = re.compile(r"[\d.]+ (Mo|Month|Yr)")
_FRED_PAR_YIELD = re.compile(r"DGS(\d+)(MO)?")
# FRED's bills, with their days to maturity.
_FRED_BILLS = {"DTB4WK": 28, "DTB3": 91, "DTB6": 182, "DTB1YR": 364}
_FRED_OVERNIGHT = ("SOFR", "DFF", "EFFR")
_MONEY_MARKET_YEAR = 360
_COUPON_PERIOD = 0.5
# A weekend with holidays is shorter than this. An older row is another market's.
_MOST_DAYS_OLD = 7
# No rate of these series has been beyond this, in percent.
_MOST_PERCENT = 30.0


class Series(NamedTuple):
    """How a column's rates are quoted, and for how many years."""

    quoted: Literal["par", "discount", "overnight"]
    years: float


def _series(header: Cell) -> Series | None:
    text = str(header).strip()
    if _TREASURY_TENOR.fullmatch(text) and (years := tenor(text)):
        return Series("par", years)
    if match := _FRED_PAR_YIELD.fullmatch(text):
        return Series("par", int(match[1]) / (12 if match[2] else 1))
    if text in _FRED_BILLS:
        return Series("discount", _FRED_BILLS[text] / DAYS_PER_YEAR)
    return Series("overnight", 1 / DAYS_PER_YEAR) if text in _FRED_OVERNIGHT else None


@dataclass(frozen=True)
class DailyRates:
    """For each day, the rates of those series that have one, as fractions."""

    name: str
    by_day: dict[dt.date, dict[Series, float]]

    def on(self, today: dt.date | None, notes: list[str], warnings: list[str]) -> Curve:
        """The curve of the last day up to `today`."""
        day = max((day for day in self.by_day if today is None or day <= today), default=None)
        if day is None or (today and (today - day).days > _MOST_DAYS_OLD):
            raise InputError(
                f"{self.name} has no rates of {today} or the week before: it runs from "
                f"{min(self.by_day)} to {max(self.by_day)}"
            )
        if today is None and len(self.by_day) > 1:
            warnings.append(f"of {self.name} the last day, {day}, was used: set --date if not")
        notes.append(
            f"the rates of {day} in {self.name} were read as percentages, and converted to "
            "continuous zero rates; par yields as those of bonds with two coupons a year"
        )
        discounts = discount_factors(self.by_day[day])
        if not all(discount > 0 for discount in discounts.values()):
            raise InputError(f"{self.name}: the yields of {day} rise too steeply to be par yields")
        times = sorted(discounts)
        return Curve(times, [-math.log(discounts[time]) / time for time in times])


def discount_factors(rates: dict[Series, float]) -> dict[float, float]:
    """By their times in years. Bills and overnight rates count only before the first par yield."""
    par = {series.years: rate for series, rate in sorted(rates.items()) if series.quoted == "par"}
    found = _of_par_yields(par) if par else {}
    for series, rate in rates.items():
        if series.quoted != "par" and series.years < min(par, default=math.inf) - 0.02:
            interest = rate * series.years * DAYS_PER_YEAR / _MONEY_MARKET_YEAR
            discount = 1 - interest if series.quoted == "discount" else 1 / (1 + interest)
            found.setdefault(series.years, discount)
    return found


def _of_par_yields(par: dict[float, float]) -> dict[float, float]:
    """Up to half a year D = 1 / (1 + y t). Beyond, a bond that pays y / 2 twice a year is worth 1.

    Between the quoted times the par yield y is linear, and before the first it is flat.
    """
    found = {time: 1 / (1 + rate * time) for time, rate in par.items() if time < _COUPON_PERIOD}
    annuity = 0.0
    for period in range(1, int(max(par) / _COUPON_PERIOD) + 1):
        time = period * _COUPON_PERIOD
        coupon = _COUPON_PERIOD * float(np.interp(time, list(par), list(par.values())))
        found[time] = (1 - coupon * annuity) / (1 + coupon)
        annuity += found[time]
    return found


def read_daily_rates(sheet: Sheet) -> DailyRates | None:
    """None for a file of another layout."""
    first, *headers = (str(cell).strip() for cell in sheet.head[0])
    series = list(map(_series, headers))
    if first.lower() not in ("date", "observation_date"):
        return None
    if not any(series) and first != "observation_date":
        return None
    for header in (text for text, found in zip(headers, series, strict=True) if text and not found):
        raise InputError(
            f"{sheet.name}: {header!r:.60} is no rate that is known: the Treasury's par yields "
            f"are, and FRED's DGS1MO to DGS30, {', '.join([*_FRED_BILLS, *_FRED_OVERNIGHT])}"
        )
    if sheet.widths is not None and (uneven := sheet.widths != sheet.widths[0]).any():
        raise InputError(
            f"{sheet.name}: row {uneven.argmax()} has {sheet.widths[uneven][0]} cells but the "
            f"header has {sheet.widths[0]}, so the file may be damaged"
        )
    by_day: dict[dt.date, dict[Series, float]] = {}
    for row in range(1, len(sheet.columns[0])):
        day, rates = _day_and_rates(sheet, row, series)
        if rates and by_day.setdefault(day, rates) != rates:
            raise InputError(f"{sheet.name} has two different rows of {day}")
    if not by_day:
        raise InputError(f"{sheet.name} has a header but no rates")
    return DailyRates(sheet.name, by_day)


def _day_and_rates(
    sheet: Sheet, row: int, series: list[Series | None]
) -> tuple[dt.date, dict[Series, float]]:
    """Both write the month first. FRED has a point, or nothing, for a day without a rate."""
    written, *others = sheet.row(row)
    day = cells.date(written, False)
    if day is None or re.match(r"(1[3-9]|[23]\d)[/-]\d\d?[/-]|\d\d?\.", str(written)):
        raise InputError(
            f"{sheet.name}, row {row}: {str(written)!r:.40} must be a date such as 2026-06-30 or "
            "06/30/2026"
        )
    rates = {}
    for found, cell in zip(series, others, strict=False):
        if found and not cells.is_blank(cell) and str(cell).strip() != ".":
            number = cells.number(cell, "," if sheet.delimiter == ";" and "," in cell else ".")
            percent = math.nan if number is None else number * (100 if cells.has_unit(cell) else 1)
            if not abs(percent) < _MOST_PERCENT:
                raise InputError(f"{sheet.name}, row {row}: {str(cell)!r:.40} must be a rate in %")
            rates[found] = percent / 100
    return day, rates
