"""Which rows share their paths, and the claims that they make on them.

Rows share paths if they have the same dynamics, market and dates. So a row's steps are the same in
any company, and with them its price.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Indices, groups
from heston_rb.engines.montecarlo.barriers import Barriers
from heston_rb.engines.montecarlo.claims import Claim
from heston_rb.engines.montecarlo.note_claims import NoteClaim, NoteShape
from heston_rb.engines.montecarlo.option_claims import OptionClaim
from heston_rb.engines.montecarlo.option_terms import Shape
from heston_rb.engines.montecarlo.shadow import ShadowedClaim, has_shadow
from heston_rb.engines.montecarlo.steps import Course
from heston_rb.engines.montecarlo.twin import TwinClaim, has_twin
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.leverage import highest_leverage


@dataclass(frozen=True)
class Group:
    """Rows of a batch on one course. `shapes` has the rows of each claim.

    With a leverage or a continuous barrier, the steps' bias `is_first_order`.
    """

    course: Course
    is_first_order: bool
    shapes: dict[Shape | NoteShape, list[int]]

    @property
    def rows(self) -> Indices:
        return np.concatenate(list(self.shapes.values()))

    def claims(self, c: Contracts) -> list[Claim]:
        return [self._claim(c, shape, rows) for shape, rows in self.shapes.items()]

    def _claim(self, c: Contracts, shape: Shape | NoteShape, rows: list[int]) -> Claim:
        if isinstance(shape, NoteShape):
            return NoteClaim(c, self.course, shape)
        given = c.take(np.array(rows)), self.course, shape
        if has_twin(self.course, shape):
            return TwinClaim(*given)
        return ShadowedClaim(*given) if has_shadow(self.course, shape) else OptionClaim(*given)


def shared_groups(batch: Batch) -> list[Group]:
    c, leverage = batch.contracts, highest_leverage(batch.dynamics)
    # Without these, paths from another spot are the same ones scaled.
    spots = c.spot * (c.pays_cash | (leverage is not None and leverage > 0))
    market = batch.dynamics.index, spots, c.rate, c.dividend
    found: dict[Hashable, Group] = {}
    for alike in groups(*market, c.maturity, c.schedule, c.barred):
        first = int(alike[0])
        course = Course.of_row(batch, first)
        line = course.timeline
        periods = np.array([line.ends, line.rates, line.yields, line.cash]).tobytes()
        is_first_order = bool(course.leverage or (c.barred[first] and not c.discrete[first]))
        key = course.heston, course.leverage, spots[first], periods, is_first_order
        shapes = found.setdefault(key, Group(course, is_first_order, {})).shapes
        levels = [c.lower[alike] / c.spot[alike], c.upper[alike] / c.spot[alike]]
        for places in groups(c.type[alike], c.knock[alike], *levels, alike * c.is_note[alike]):
            shape = _shape_of(c, int(alike[places[0]]), course)
            shapes.setdefault(shape, []).extend(alike[places].tolist())
    return list(found.values())


def _shape_of(c: Contracts, row: int, course: Course) -> Shape | NoteShape:
    line, schedule, barriers = course.timeline, c.schedule_of(row), None
    if c.barred[row]:
        barriers = Barriers.of_row(c, row, tuple(np.flatnonzero(line.monitored).tolist()))
    if c.is_note[row]:
        return NoteShape(row, barriers)
    periods, power, start = (len(line) - 1,), None, None
    if average := schedule.average:
        periods = tuple(line.periods_of(average.times).tolist())
        power = average.open_share if average.is_geometric else None
    if schedule.start_time:
        start = int(line.periods_of((schedule.start_time,))[0])
    return Shape(OptionType(c.type[row]), periods, power, start, barriers, bool(c.knock_in[row]))
