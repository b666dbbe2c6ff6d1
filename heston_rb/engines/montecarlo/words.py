"""Random words: from numpy's generator, and for a price's leading nodes from scipy's Sobol points.

Each block of paths has a seed of its own, so it does not matter which thread draws it, or when.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from heston_rb.engines import compiled
from heston_rb.engines.montecarlo.brownian import FACTORS, Words

# A price is the mean of so many independent ones, whose spread gives its error.
REPLICATES = 16
# The Sobol points serve so many nodes of the bridge. After the last point they are shifted anew.
_SOBOL_NODES, _SOBOL_POINTS = 32, 2**14
# Prices always draw the same numbers, from one stream for each purpose.
_SCRAMBLING, _SHIFTS, _LATER_NODES = range(3)
# More than the arrays of one block of paths take.
_BLOCK_BYTES = 2**24


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back unless it has once freed a larger array. Every block would
    then fault its pages in anew, which takes a third of the time."""
    np.empty(_BLOCK_BYTES, dtype=np.uint8)


def random_words(seed: Sequence[int], nodes: int, paths: int) -> Words:
    _keep_freed_memory()
    # Each draw has 64 bits, which are two words.
    generator, draws = np.random.SFC64(seed), np.empty(nodes * paths, dtype=np.uint64)
    if compiled.kernels is None:
        draws[:] = generator.random_raw(len(draws))
    else:
        compiled.kernels.draw_words(generator.state["state"]["state"], draws)
    return draws.view(np.uint32).reshape(nodes, FACTORS, paths)


@cache
def _sobol_points() -> Words:
    from scipy.stats import qmc

    sobol = qmc.Sobol(_SOBOL_NODES * FACTORS, bits=32, rng=_SCRAMBLING)
    words = (sobol.random(_SOBOL_POINTS) * 2.0**32).astype(np.uint32)
    return np.ascontiguousarray(words.T).reshape(_SOBOL_NODES, FACTORS, _SOBOL_POINTS)


def replicated_words(nodes: int, points: range) -> tuple[Words, Words]:
    """The leading words and the others, for these `points` of one replicate after another.

    A replicate is the scrambled points with a random digital shift. Their number must be a power
    of 2, and the first a multiple of it.
    """
    leading, paths = min(nodes, _SOBOL_NODES), REPLICATES * len(points)
    lap, first = divmod(points.start, _SOBOL_POINTS)
    shifts = _shifts(lap)[:leading, :, :, None]
    shifted = _sobol_points()[:leading, :, None, first : first + len(points)] ^ shifts
    others = random_words([_LATER_NODES, points.start], nodes - leading, paths)
    return shifted.reshape(leading, FACTORS, paths), others


@cache
def _shifts(lap: int) -> Words:
    return random_words([_SHIFTS, lap], _SOBOL_NODES, REPLICATES)
