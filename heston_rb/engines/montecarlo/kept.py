"""One effort for a contract at all its spots, and in all markets that have hardly moved.

With the same steps and random numbers two prices have nearly the same error, which cancels in
their difference.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from heston_rb.base.threads import thread_map
from heston_rb.engines.montecarlo.refinement import Aim, Effort, Found, Refinement, work
from heston_rb.engines.montecarlo.sharing import Group
from heston_rb.engines.protocol import Memory
from heston_rb.finance.coded import Coded
from heston_rb.finance.contracts import Contracts

# An effort stands while its estimate is within this factor of today's, or of the tolerance.
_LEEWAY = 2.0


class _Kept(NamedTuple):
    effort: Effort
    estimate: float


def _key(c: Contracts, row: int) -> Hashable:
    """What no move of the market changes. Contracts that agree in it just share an effort."""
    schedule = c.schedule_of(row)
    dated = schedule.average or schedule.note
    dates = len(dated.times) + dated.due if dated else 0
    terms = (c.type, c.knock, c.strike, c.lower, c.upper)
    return "montecarlo", dates, *(column.item(row) for column in terms)


def refine_as_today(memory: Memory, c: Contracts, groups: list[Group], aim: Aim) -> list[Found]:
    """While the memory is open, each contract's hardest spot sets its effort."""
    keys = [Coded.of([_key(c, row) for row in group.rows.tolist()]) for group in groups]
    refinements = [
        Refinement(c, group, aim, own.index) for group, own in zip(groups, keys, strict=True)
    ]
    jobs = list(zip(groups, keys, refinements, strict=True))
    if memory.is_open:
        thread_map(lambda job: job[2].run(np.ones(len(job[1].index), dtype=bool)), jobs)
        for group, own, refinement in jobs:
            _keep(memory, group, own, refinement.found)
    thread_map(lambda job: _repeat(memory, aim.tolerance, *job), jobs)
    return [refinement.found for refinement in refinements]


def _keep(memory: Memory, group: Group, keys: Coded, found: Found) -> None:
    for number, effort, estimate in zip(keys.index, found.efforts, found.estimate, strict=True):
        by_maturity = memory.contents.setdefault(keys.values[number], {})
        old = by_maturity.get(group.course.timeline.maturity, _Kept(effort, estimate))
        harder = max(old.effort, effort, key=lambda own: (sum(own.counts), work(*own)))
        by_maturity[group.course.timeline.maturity] = _Kept(harder, max(old.estimate, estimate))


def _repeat(
    memory: Memory, tolerance: float, group: Group, keys: Coded, refinement: Refinement
) -> None:
    """Rows that the kept effort does not serve are refined afresh."""
    found, line = refinement.found, group.course.timeline
    chosen: list[_Kept | None] = []
    for key in keys.values:
        by_maturity: dict[float, _Kept] = memory.contents.get(key, {})
        nearest = min(by_maturity, key=lambda t: abs(t - memory.years - line.maturity), default=0)
        chosen.append(_for_periods(by_maturity.get(nearest), len(line)))
    kept = Coded(chosen, keys.index)
    efforts = kept.map(lambda own: own and own.effort)
    for number, effort in enumerate(efforts.values):
        is_new = np.array([done != effort for done in found.efforts])
        if effort and (rows := (efforts.index == number) & is_new).any():
            refinement.repeat(effort, rows)
    if not memory.is_open:
        limits = [_LEEWAY * max(own.estimate, tolerance) if own else -1.0 for own in chosen]
        is_poor = ~(found.estimate <= np.array(limits)[keys.index])
        refinement.run(np.isin(keys.index, keys.index[is_poor]))


def _for_periods(kept: _Kept | None, count: int) -> _Kept | None:
    """As days pass, the first periods are lost."""
    if kept is None or len(kept.effort.counts) < count:
        return None
    return kept._replace(effort=kept.effort._replace(counts=kept.effort.counts[-count:]))
