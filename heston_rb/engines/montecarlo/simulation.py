"""Independent paths at a user's times."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.threads import thread_map
from heston_rb.engines import compiled
from heston_rb.engines.montecarlo.brownian import Bridge
from heston_rb.engines.montecarlo.step_sizes import step_for_paths
from heston_rb.engines.montecarlo.steps import Course, Steps
from heston_rb.engines.montecarlo.walk import walk
from heston_rb.engines.montecarlo.words import random_words

# A block has about so many steps of single paths, and a multiple of so many paths.
_BLOCK_STEPS, _VECTOR = 2**17, 16


def simulate_course(course: Course, times: Array, count: int, seed: int) -> tuple[Array, Array]:
    """The spots and the variances, by time and then by path. Each time must be 0 or end a period.

    The blocks do not depend on `count`, so more paths only add to fewer.
    """
    steps = Steps(course, course.counts(step_for_paths(course)))
    bridge = Bridge.over(steps.times)
    wanted = np.where(times > 0, steps.ends[course.timeline.periods_of(times)], 0)
    forwards = course.spot * np.exp(steps.growth[wanted])
    block = _VECTOR * max(_BLOCK_STEPS // (_VECTOR * len(steps)), 4)
    spots, variances = np.empty((len(times), count)), np.empty((len(times), count))

    def fill(first: int) -> None:
        words = random_words([seed, first], len(steps), block)
        found = walk(steps, bridge.motion(words[:0], words))
        if compiled.kernels is not None:
            block_of = first, wanted, forwards, found.logs, found.variances
            compiled.kernels.record_paths(*block_of, spots, variances)
            return
        own, kept = slice(first, first + block), slice(count - first)
        spots[:, own] = forwards[:, None] * np.exp(found.logs[wanted, kept])
        variances[:, own] = found.variances[wanted, kept]

    thread_map(fill, range(0, count, block))
    variances[times == 0] = course.heston.v0
    return spots, variances
