"""Whether scenarios suit a book: what is refused, and what gets a warning."""

from collections.abc import Iterator

import numpy as np

from heston_rb.base.arrays import Indices, members
from heston_rb.base.errors import InputError
from heston_rb.base.text import counted, listed
from heston_rb.finance.dates import DAYS_PER_YEAR, SAME_TIME
from heston_rb.finance.limits import YIELD
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.scenarios import (
    LADDER_VOLS,
    Scenarios,
    Shocks,
    moves_everyone,
    named_underlyings,
    shocks_of,
)
from heston_rb.finance.smiles import Smile
from heston_rb.pricing.risk.positions import Positions

# A shift may take a vol below 0 by this much, through rounding.
_ROUNDING = 1e-12
# Up to this share of the scenarios may do so by more, as a history's wildest days. If more do, the
# shifts are surely wrong.
_FEW_OF_A_HISTORY = 0.02
# A scenario, a row, and what is wrong with the two together.
Complaint = tuple[int, int, str]


def usual_vol_shocks(positions: Positions, smile: Smile, warnings: list[str]) -> list[float]:
    """The default ladder's shifts of the vol that leave every row's model a vol."""
    if smile != "model":
        return list(LADDER_VOLS)
    rows, heston = np.flatnonzero(positions.has_vega), positions.batch.dynamics.by_row
    vols = np.sqrt(np.minimum(heston.v0, heston.theta)[rows])
    kept = [shift for shift in LADDER_VOLS if shift + vols.min(initial=1.0) >= -_ROUNDING]
    if len(kept) < len(LADDER_VOLS):
        warnings.append(
            f"the ladder has no fall of the vol, because sqrt(v0) or sqrt(theta) of "
            f"{positions.title(rows[vols.argmin()])} is only {vols.min():.2%}: set --vol-shocks"
        )
    return kept


def require_suitable(
    positions: Positions, scenarios: Scenarios, smile: Smile, warnings: list[str]
) -> None:
    warnings += _strangers(positions, scenarios)
    named, keys, c = named_underlyings(scenarios), positions.keys, positions.batch.contracts
    live = positions.valid[(c.maturity > 0)[positions.valid] & ~c.knocked[positions.valid]]
    moved_as = keys.map(lambda key: key if key in named else "")
    passes_dividends, held_at_zero = False, set[int]()
    for places in members(moved_as.index[live]):
        rows = live[places]
        shocks = shocks_of(scenarios, moved_as.values[moved_as.index[rows[0]]])
        refused = list(_rates_out_of_range(positions, rows, shocks))
        if smile != "model":
            refused += _new_parameters(rows, shocks, smile)
        elif len(options := rows[positions.has_vega[rows]]):
            below_zero = list(_vols_below_zero(positions, options, shocks))
            held_at_zero |= {scenario for scenario, _, _ in below_zero}
            if len(held_at_zero) > _FEW_OF_A_HISTORY * len(scenarios):
                refused += below_zero
        for scenario, row, complaint in refused:
            name = scenarios.names[scenario]
            raise InputError(
                f"scenario {name!r:.60} is invalid for {positions.title(row)}: {complaint}"
            )
        first = c.take(rows).of_schedule(lambda s: s.first_dividend).min()
        passes_dividends |= bool(first - SAME_TIME < shocks.days.max() / DAYS_PER_YEAR > 0)
    if held_at_zero:
        names = listed(scenarios.names[number] for number in sorted(held_at_zero))
        warnings.append(
            f"sqrt(v0) or sqrt(theta) would fall below 0, and was held there, in {names}"
        )
    if passes_dividends:
        warnings.append(
            "the days pass an ex-date. The spot's move is taken as all of it, with the drop by the "
            "dividend: put that drop into the scenario, if it is not there"
        )


def _strangers(positions: Positions, scenarios: Scenarios) -> Iterator[str]:
    """Warnings about underlyings that only the scenarios have, or only the book."""
    named, held = named_underlyings(scenarios), set(positions.keys.values)
    if not named:
        return
    if not named.keys() & held:
        own = listed(name for name in positions.underlying.values if name)
        cure = (
            f"holds {own}" if own else "names no underlying: add that column, or set --underlying"
        )
        raise InputError(f"the scenarios move {listed(named.values())}, but the book {cure}")
    if unheld := [name for key, name in named.items() if key not in held]:
        yield f"the book holds nothing on {listed(unheld)}, which the scenarios move"
    is_unnamed = positions.keys.where(lambda key: key not in named)
    if is_unnamed.any() and not moves_everyone(scenarios):
        names = positions.underlying
        still = (names.values[place] or "(no name)" for place in np.unique(names.index[is_unnamed]))
        yield f"no scenario moves {listed(still)}, in {counted(int(is_unnamed.sum()), 'row')}"


def _new_parameters(rows: Indices, shocks: Shocks, smile: Smile) -> Iterator[Complaint]:
    for name in HESTON_NAMES:
        for place in np.flatnonzero(~np.isnan(getattr(shocks, name))).tolist():
            yield (
                place,
                int(rows[0]),
                f"{smile} holds the vols, so a new {name} needs --smile model",
            )


def _vols_below_zero(positions: Positions, rows: Indices, shocks: Shocks) -> Iterator[Complaint]:
    heston = positions.batch.dynamics.by_row
    for name in ("v0", "theta"):
        row, new = int(rows[getattr(heston, name)[rows].argmin()]), getattr(shocks, name)
        vols = np.sqrt(np.where(np.isnan(new), getattr(heston, name)[row], new))
        for place in np.flatnonzero(shocks.shocked_vols(vols) < -_ROUNDING).tolist():
            shift = f"vol = {shocks.vol[place]:g}"
            yield place, row, f"{shift} would take sqrt({name}) = {vols[place]:.4g} below 0"


def _rates_out_of_range(positions: Positions, rows: Indices, shocks: Shocks) -> Iterator[Complaint]:
    c = positions.batch.contracts
    for name in ("rate", "dividend"):
        own = getattr(c, name)
        for row in (int(rows[own[rows].argmin()]), int(rows[own[rows].argmax()])):
            moved = own[row] + getattr(shocks, name)
            for place in np.flatnonzero(YIELD.excludes(moved)).tolist():
                yield place, row, YIELD.complaint(name, moved[place])
