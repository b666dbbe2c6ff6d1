"""Joins the sheets of a workbook that has one for each expiry."""

import datetime as dt

from heston_rb.files.headers import read_header
from heston_rb.files.options import ReadOptions
from heston_rb.files.quotes import matrix
from heston_rb.files.quotes.listing import SYNONYMS
from heston_rb.files.sources import Sheet
from heston_rb.files.tables import header_row
from heston_rb.files.titles import dates_in
from heston_rb.finance.dates import tenor


def joined_pages(sheet: Sheet, options: ReadOptions) -> Sheet:
    """The titles, such as "3M" or "2026-06-19", become a column of maturities.

    Unless all sheets have such titles and one header without a maturity, the largest stands alone.
    """
    times = [_time_in(title, options) for title in sheet.pages]
    if not times or None in times or len(set(times)) < len(times):
        return sheet
    pages = list(sheet.pages.values())
    tops = [_header_of(page, options) for page in pages]
    headers = [page.row(top) for page, top in zip(pages, tops, strict=True)]
    meanings = [SYNONYMS.meaning(read_header(cell)) for cell in headers[0]]
    has_maturity = any(meaning and meaning[0] == "maturity" for meaning in meanings)
    if has_maturity or any(header != headers[0] for header in headers):
        return sheet
    rows = [*pages[0].head[: tops[0]], [*headers[0], "maturity"]]
    for page, top, time in zip(pages, tops, times, strict=True):
        rows += [[*page.row(index), time] for index in range(top + 1, len(page.columns[0]))]
    joined = Sheet.of_rows(sheet.name, rows)
    joined.notes.append(f"the titles of the {len(pages)} sheets were read as their maturities")
    return joined


def _time_in(title: str, options: ReadOptions) -> str | dt.date | None:
    tenors = [word for word in title.replace("_", " ").split() if tenor(word) is not None]
    times: list[str | dt.date] = [*dates_in(title.replace("_", " "), options.date_order), *tenors]
    return times[0] if len(times) == 1 else None


def _header_of(page: Sheet, options: ReadOptions) -> int:
    top = matrix.header_of(page)
    return (header_row(page, SYNONYMS, options) or 0) if top is None else top
