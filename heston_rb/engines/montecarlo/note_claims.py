"""An autocallable's payments along each path."""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Indices
from heston_rb.engines.montecarlo.barriers import Barriers
from heston_rb.engines.montecarlo.claims import Claim, Known, Sums, by_replicate
from heston_rb.engines.montecarlo.steps import Course
from heston_rb.engines.montecarlo.walk import Walk
from heston_rb.finance.contracts import Contracts


class NoteShape(NamedTuple):
    """Each note is a claim of its own."""

    row: int
    knock_in: Barriers | None


class NoteClaim(Claim):
    def __init__(self, c: Contracts, course: Course, shape: NoteShape) -> None:
        row, barriers = shape
        note, spot, strike = c.schedule_of(row).note, float(c.spot[row]), float(c.strike[row])
        assert note
        self._note, self._barriers, self._moneyness = note, barriers, spot / strike
        self._periods = np.unique(course.timeline.periods_of(note.times))
        self._discounts = course.discounts[self._periods].astype(np.float32)
        self._autocall = math.log(note.autocall_level / spot)
        self._coupon = math.log(note.coupon_level / spot) if note.coupon_level else -math.inf
        self.known = Known.of(0.0, (0.0, 0.0), np.ones(1))

    def sums(self, walk: Walk, rows: Indices) -> Sums:
        note, logs = self._note, walk.log_spots(self._periods)
        value, alive, owed = np.zeros((3, logs.shape[1]), dtype=np.float32)
        alive += 1
        owed += note.coupon * note.missed_coupons
        for log, discount in zip(logs, self._discounts, strict=True):
            is_paid, is_called = log >= self._coupon, log >= self._autocall
            owed += note.coupon
            value += discount * alive * (owed * is_paid + is_called)
            owed *= ~is_paid & note.memory
            alive *= ~is_called

        loss = np.maximum(1 - self._moneyness * np.exp(logs[-1]), 0)
        if not note.knocked_in:
            loss *= 1 - self._barriers.survival(walk).alive() if self._barriers else 0
        value += self._discounts[-1] * alive * (1 - loss)
        payoffs = by_replicate(value[None])
        can_lose = note.knocked_in or self._barriers
        events = alive * (loss > 0.01) if can_lose else alive
        return Sums(payoffs, 0 * payoffs, by_replicate(events[None]), 0 * payoffs)
