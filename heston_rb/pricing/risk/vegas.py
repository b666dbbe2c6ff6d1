"""A book's vega by expiry, or by expiry and strike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, groups, in_pieces
from heston_rb.base.ranks import shared_map
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.pricing.risk.exposure import PERCENT
from heston_rb.pricing.risk.positions import Positions
from heston_rb.pricing.risk.pricer import RiskEngines
from heston_rb.pricing.risk.sticky import StickyRows
from heston_rb.pricing.risk.tables import of_records
from heston_rb.pricing.smile.buckets import STRIKES

_ROWS_AT_ONCE = 5000


class HoldingVegas(NamedTuple):
    """The P&L of a vol point in each bucket of one underlying and currency: (expiry, strike)."""

    underlying: str
    currency: str
    expiries: Array
    vegas: Array


def bucket_vegas(
    positions: Positions,
    among: Indices,
    method: RiskEngines,
    by_strike: bool,
    progress: Callable[[int], None] | None = None,
) -> tuple[list[HoldingVegas], dict[int, str]]:
    """The vegas of these rows, which must have some; and why rows leave theirs incomplete."""
    holdings = positions.holdings

    @np.errstate(all="ignore")
    def of_holding(rows: Indices) -> tuple[HoldingVegas, dict[int, str], set[str]]:
        parts, failures = [], dict[int, str]()
        for part in in_pieces(rows, _ROWS_AT_ONCE):
            sticky = StickyRows(positions, part, method)
            parts.append(np.tensordot(positions.size[part], sticky.bucket_vegas(by_strike), 1))
            failures |= {int(part[place]): text for place, text in sticky.failures.items()}
            if progress:
                progress(len(part))
        name, code = holdings.values[holdings.index[rows[0]]]
        vegas = PERCENT * np.sum(parts, axis=0)
        return (
            HoldingVegas(name, code, positions.expiries_of(rows[0]), vegas),
            failures,
            set(method.used),
        )

    lots = [among[places] for places in groups(holdings.index[among])]
    found = list(map(of_holding, lots)) if method.is_collective else shared_map(of_holding, lots)
    # Other ranks have used engines too.
    method.used.update(*(used for _, _, used in found))
    failures = {row: text for _, own, _ in found for row, text in own.items()}
    return sorted((vegas for vegas, _, _ in found), key=lambda own: own[:2]), failures


def vega_columns(holdings: list[HoldingVegas], by_strike: bool) -> dict[str, AnyArray]:
    """A line for each bucket. A `strike` is a share of the spot."""
    records = [
        {
            "underlying": own.underlying,
            "currency": own.currency,
            "days": round(float(own.expiries[expiry]) * DAYS_PER_YEAR, 6),
            "strike": float(STRIKES[strike]),
            "vega": float(vega) + 0.0,
        }
        for own in holdings
        for (expiry, strike), vega in np.ndenumerate(
            own.vegas if by_strike else own.vegas.sum(axis=1, keepdims=True)
        )
    ]
    return of_records(records, "underlying", "currency", "days", *["strike"] * by_strike, "vega")
