"""The reduced Petrov-Galerkin system and its residual.

With the supremizers of the trial functions as test space, the reduced solution minimises the dual
norm of the residual, so one set of Gram blocks gives both. Write the residual as
sum_n y_n sum_q theta_q r_qn. The first `fixed` coefficients y_n are data (sources, then
initial modes); the others are the unknowns.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.consistency import is_number, require, require_array
from heston_rb.base.errors import SolverError

# Allowance for rounding in the expanded square of the residual, relative to the square of the
# sum of its terms' norms. The tests hold it against residuals computed on the full mesh.
ROUND_OFF = 64 * float(np.finfo(float).eps)
SINGULAR = "the reduced system is singular: the model's basis is degenerate"


@dataclass(frozen=True)
class Solution:
    """A row for each parameter set. `residual` is R_1; `ceiling` adds the round-off allowance."""

    coefficients: Array
    residual: Array
    ceiling: Array
    slopes: Array | None = None


@dataclass(frozen=True)
class ReducedSystem:
    """`blocks[pair(p, q)]` is (r_pm, r_qn)_Y' plus, for p < q, its transpose.

    `round_off` exceeds `ROUND_OFF` where the blocks' Riesz solves were seen to be noisier.
    """

    blocks: Array
    fixed: int
    round_off: float = ROUND_OFF

    @property
    def width(self) -> int:
        """The number of a solution's coefficients."""
        return int(self.blocks.shape[1])

    @property
    def size(self) -> int:
        """N_1, the number of evolution basis functions."""
        return self.width - self.fixed

    @cached_property
    def terms(self) -> int:
        """Q, the number of affine terms. There are Q (Q + 1) / 2 blocks."""
        return math.isqrt(2 * len(self.blocks))

    @cached_property
    def _pairs(self) -> tuple[Indices, ...]:
        return np.triu_indices(self.terms)

    @cached_property
    def term_norms(self) -> Array:
        first, second = self._pairs
        squares = np.diagonal(self.blocks[first == second], axis1=1, axis2=2)
        return np.asarray(np.sqrt(np.maximum(squares, 0.0)))

    def solve(
        self,
        thetas: Array,
        data: Array,
        theta_slopes: Array | None = None,
        data_slopes: Array | None = None,
    ) -> Solution:
        """Solve for each row of `thetas` and `data`, at a cost that the mesh does not enter.

        `theta_slopes[row, direction]` asks for the derivatives of the coefficients too, with
        `data_slopes` if the data move as well.
        """
        from scipy.linalg import lapack

        first, second = self._pairs
        pairs, width, fixed = len(self.blocks), self.blocks.shape[1], self.fixed
        left, right = thetas.take(first, axis=1), thetas.take(second, axis=1)
        grams = ((left * right) @ self.blocks.reshape(pairs, -1)).reshape(-1, width, width)
        y = np.zeros((len(thetas), width))
        y[:, :fixed] = data
        slopes = None
        if theta_slopes is not None:
            slopes = np.zeros((*theta_slopes.shape[:2], width))
            slopes[:, :, :fixed] = 0.0 if data_slopes is None else data_slopes
            pair_slopes = theta_slopes[:, :, first] * right[:, None]
            pair_slopes += theta_slopes[:, :, second] * left[:, None]
        loads = -(grams[:, fixed:, :fixed] @ y[:, :fixed, None])[:, :, 0]
        matrices, unknowns = grams[:, fixed:, fixed:].swapaxes(1, 2), y[:, fixed:]
        for row in range(len(y) if width > fixed else 0):
            factor, unknowns[row], failed = lapack.dposv(matrices[row], loads[row], lower=1)
            if failed:
                raise SolverError(SINGULAR)
            if slopes is not None:
                images = (self.blocks.reshape(-1, width) @ y[row]).reshape(pairs, width)
                moved = pair_slopes[row] @ images[:, fixed:]
                moved += slopes[row, :, :fixed] @ grams[row, :fixed, fixed:]
                slopes[row, :, fixed:] = -lapack.dpotrs(factor, moved.T, lower=1)[0].T
        square = np.maximum((y[:, None] @ grams @ y[:, :, None])[:, 0, 0], 0.0)
        scale = ((np.abs(thetas) @ self.term_norms) * np.abs(y)).sum(axis=1)
        return Solution(y, np.sqrt(square), np.sqrt(square + self.round_off * scale**2), slopes)

    def least_eigenvalue(self, thetas: Array) -> float:
        """The least R_1^2 of a unit vector of unknowns, with the allowance for round-off."""
        first, second = self._pairs
        gram = np.tensordot(thetas[first] * thetas[second], self.blocks, 1)
        sizes = (np.abs(thetas) @ self.term_norms)[self.fixed :]
        least = np.linalg.eigvalsh(gram[self.fixed :, self.fixed :])[0]
        return float(max(least, 0.0) + self.round_off * sizes @ sizes)

    def term_residual(self, term: int, coefficients: Array) -> Array:
        """|sum_n y_n r_qn|_Y' for the term q, and coefficients y along the last axis."""
        first, second = self._pairs
        block = self.blocks[np.flatnonzero(first == second)[term]]
        return np.asarray(np.sqrt(np.abs(np.vecdot(coefficients @ block, coefficients))))

    def truncated(self, size: int) -> "ReducedSystem":
        """The system of the first `size` basis functions."""
        width = self.fixed + size
        return replace(self, blocks=np.ascontiguousarray(self.blocks[:, :width, :width]))


def check_system(system: ReducedSystem, terms: int, width: int) -> None:
    """Raises ValueError unless a system that was read from a file is consistent."""
    require_array(system.blocks, terms * (terms + 1) // 2, width, width)
    require(is_number(system.round_off) and system.round_off > 0)
