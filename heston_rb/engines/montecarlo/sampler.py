"""Sums of a group's payoffs over paths, with given steps and with steps twice as long."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask
from heston_rb.base.threads import thread_map
from heston_rb.engines.montecarlo.brownian import Bridge
from heston_rb.engines.montecarlo.claims import Claim, ReplicateSums
from heston_rb.engines.montecarlo.random_bits import REPLICATES, replicated_bits
from heston_rb.engines.montecarlo.steps import PathModel, Steps
from heston_rb.engines.montecarlo.walk import walk

# Of each replicate. Later rounds double them.
FIRST_POINTS = 128
# A block has at most so many steps of single paths, and so many points. Their sums are kept for so
# many blocks, which is all the memory that more paths take.
_BLOCK_STEPS, _BLOCK_POINTS, _BLOCKS_AT_ONCE = 2**18, 1024, 32


class Sampler:
    """Sums claims over a coarse walk of `counts` steps in each period, and one twice as fine."""

    def __init__(self, model: PathModel, claims: Sequence[Claim], counts: Indices) -> None:
        self._claims, self._steps = claims, [Steps(model, 2 * counts), Steps(model, counts)]
        self._bridge = Bridge.over(self._steps[0].times)
        self._starts = np.cumsum([0, *(len(claim.constants.offset) for claim in claims)])

    def sums(self, start: int, stop: int, wanted: Mask) -> Array:
        """The wanted rows' sums over these points: shape (walk, field, row, replicate)."""
        rows = [np.flatnonzero(own) for own in np.split(wanted, self._starts[1:-1])]
        blocks = list(self._blocks(start, stop))
        total = np.zeros(
            (len(self._steps), len(ReplicateSums._fields), int(wanted.sum()), REPLICATES)
        )
        for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
            wave = blocks[first : first + _BLOCKS_AT_ONCE]
            for part in thread_map(partial(self._of_block, rows), wave):
                total += part
        return total

    def _blocks(self, start: int, stop: int) -> Iterator[range]:
        """The points in blocks, which are the same whether asked for in rounds or at once."""
        fitting = max(_BLOCK_STEPS // (REPLICATES * len(self._steps[0])), 1)
        most = min(1 << (fitting.bit_length() - 1), _BLOCK_POINTS)
        while start < stop:
            size = min(max(start, FIRST_POINTS), most)
            yield range(start, start + size)
            start += size

    def _of_block(self, rows: list[Indices], points: range) -> Array:
        motion = self._bridge.motion(*replicated_bits(len(self._steps[0]), points))
        sums = []
        for steps in self._steps:
            paths, asked = walk(steps, motion), zip(self._claims, rows, strict=True)
            parts = [claim.sums(paths, own) for claim, own in asked if len(own)]
            sums.append(np.concatenate(parts, axis=1))
        return np.array(sums)
