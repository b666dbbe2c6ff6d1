"""The reduced space W_N of the evolution, with the Gram blocks of its residual."""

import math
from typing import Literal

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.offline.spatial_basis import SpatialBasis
from heston_rb.method.online.system import ROUND_OFF, ReducedSystem
from heston_rb.method.spaces.box import Point
from heston_rb.method.truth import stepping
from heston_rb.method.truth.discretisation import Truth

Extension = Literal["constant", "first-step"]
# The allowance for rounding is at least this multiple of the noise seen in the Riesz solves.
_NOISE_MARGIN = 4.0


class EvolutionSpace:
    """Reduced solutions are u_N = e(t) h + w, with h among the `modes` and w(0) = 0.

    The paper extends the initial value by the first hat function (`first-step`). The `constant`
    extension leaves a smoother w, and carries boundary values. The `stiff` one does what the time
    steps do to the roughest functions, so the operator never sees h: that suits a point mass.

    `functions[n]` holds the coordinates of a space-time function in the spatial basis, one row
    per time node: first the extended modes, then an X-orthonormal, nested basis of W_N. The Gram
    blocks are those of these compressed functions, so residuals are exact whatever `compression`.
    """

    def __init__(
        self,
        truth: Truth,
        modes: Array,
        compression: float,
        extension: Extension | Literal["stiff"] = "constant",
    ) -> None:
        self.truth = truth
        self.compression = compression
        self.spatial = SpatialBasis(truth, modes)
        self.profile = np.ones(len(truth.time) + 1)
        if extension == "first-step":
            if truth.total(np.abs(modes[:, truth.fixed]).sum()) > 0:
                raise InputError("the first-step extension needs zero boundary values")
            self.profile[1:] = 0.0
        elif extension == "stiff":
            # Below an implicitness of 1/2 the steps would let it grow.
            self.profile[1:] = np.cumprod(1 - 1 / np.maximum(truth.time.implicitness, 0.5))
        problem = truth.problem
        self._groups = [0, *problem.groups]
        self._term_profiles = truth.term_profiles
        self._source_profiles = truth.source_profiles
        self._source_count = sources = len(problem.sources)
        count = max(self._groups) + 1
        self._gram = np.zeros((count, count, sources, sources))
        weighted = self._source_profiles.T * truth.time.measure
        self._gram[0, 0] = (weighted @ self._source_profiles) * self.spatial.source_gram
        self.functions: list[Array] = []
        for mode in np.eye(len(modes)):
            self.append(np.outer(self.profile, mode))

    @property
    def modes(self) -> Array:
        return self.spatial.vectors[: self.spatial.mode_count]

    @property
    def size(self) -> int:
        return len(self.functions) - self.spatial.mode_count

    def snapshot(self, mu: Point, initial: Array) -> Array:
        """The truth solution whose initial value has these coordinates among the modes."""
        return stepping.solve(self.truth, mu, initial @ self.modes)

    def system(self) -> ReducedSystem:
        first, second = np.triu_indices(len(self._gram))
        blocks = self._gram[first, second]
        blocks = blocks + blocks.transpose(0, 2, 1)
        blocks[first == second] /= 2
        round_off = max(ROUND_OFF, _NOISE_MARGIN * self.spatial.noise)
        return ReducedSystem(blocks, self._source_count + self.spatial.mode_count, round_off)

    def coordinates(self, coefficients: Array) -> Array:
        """The spatial coordinates of the combination of `functions` in a reduced solution."""
        total = np.zeros((len(self.profile), len(self.spatial)))
        for weight, function in zip(
            coefficients[self._source_count :], self.functions, strict=False
        ):
            total[:, : function.shape[1]] += weight * function
        return total

    def reconstruct(self, coefficients: Array) -> Array:
        """A reduced solution on the full mesh."""
        return self.coordinates(coefficients) @ self.spatial.vectors

    def extend(self, trajectory: Array) -> bool:
        """Add a truth solution's evolution part. Returns False if the space already holds it."""
        evolution = trajectory - np.outer(self.profile, trajectory[0])
        if self._extend(evolution):
            return True
        # Its compressed form is in the space, so the compression is what limits accuracy.
        self.compression /= 10
        return self._extend(evolution)

    def _extend(self, evolution: Array) -> bool:
        function = self.spatial.absorb(evolution, self.compression)
        basis = self.functions[self.spatial.mode_count :]
        start = self._norm(function)
        # Gram-Schmidt twice: once is not enough for a snapshot that is nearly in the space.
        for _ in range(2):
            weights = _products(basis, self._trial_gram(function)[None])[0]
            for weight, other in zip(weights, basis, strict=True):
                function[:, : other.shape[1]] -= weight * other
        norm = self._norm(function)
        if not norm > 1e-11 * start:
            return False
        self.append(function / norm)
        return True

    def _norm(self, function: Array) -> float:
        return math.sqrt(max(float(np.vdot(function, self._trial_gram(function))), 0.0))

    def _trial_gram(self, function: Array) -> Array:
        time, measure = self.truth.time, self.truth.time.measure[:, None]
        rows = time.mean_transposed(measure * time.mean(function))
        rows += time.slope_transposed(measure * time.slope(function) @ self.spatial.images[0, 0])
        rows[-1] += time.weights[-1] * function[-1] @ self.spatial.masses
        return rows

    def append(self, function: Array) -> None:
        """Add a function as it is, and border the Gram blocks."""
        time, spatial, sources = self.truth.time, self.spatial, self._source_count
        self.functions.append(function)
        width, count = function.shape[1], len(self._gram)
        mean, measure = time.mean(function), time.measure[:, None]
        actions = [time.slope(function), *(p[:, None] * mean for p in self._term_profiles.T)]
        duals = np.zeros((count, count, len(self.profile), width))
        border = np.zeros((count, count, sources + len(self.functions)))
        for p, action in enumerate(actions):
            weighted = measure * action
            for q, group in enumerate(self._groups):
                image = weighted @ spatial.image_gram(p, q)[:width, :width]
                duals[self._groups[p], group] += (
                    time.mean_transposed(self._term_profiles[:, q - 1 : q] * image)
                    if q
                    else time.slope_transposed(image)
                )
            against_sources = weighted @ spatial.sources[p][:, :width].T
            border[self._groups[p], 0, :sources] -= (against_sources * self._source_profiles).sum(0)
        products = _products(self.functions, duals.reshape(count * count, -1, width))
        border[:, :, sources:] = products.reshape(count, count, -1)
        self._gram = np.pad(self._gram, ((0, 0), (0, 0), (0, 1), (0, 1)))
        self._gram[:, :, :, -1] = border.transpose(1, 0, 2)
        self._gram[:, :, -1, :] = border

    def truncate(self, size: int) -> None:
        """Forget all but the first `size` basis functions."""
        del self.functions[self.spatial.mode_count + size :]
        width = self._source_count + len(self.functions)
        self._gram = self._gram[:, :, :width, :width]

    def restrict(self, directions: Array) -> None:
        """Keep only the span of the orthonormal combinations of the basis in `directions`' rows."""
        fixed = self._source_count + self.spatial.mode_count
        change = np.zeros((fixed + len(directions), fixed + self.size))
        change[:fixed, :fixed] = np.eye(fixed)
        change[fixed:, fixed:] = directions
        self._gram = change @ self._gram @ change.T
        basis = self.stacked()[self.spatial.mode_count :]
        self.functions[self.spatial.mode_count :] = list(np.tensordot(directions, basis, 1))

    def stacked(self) -> Array:
        """`functions` as one array of shape (function, time node, spatial vector)."""
        stack = np.zeros((len(self.functions), len(self.profile), len(self.spatial)))
        for target, function in zip(stack, self.functions, strict=True):
            target[:, : function.shape[1]] = function
        return stack


def _products(functions: list[Array], duals: Array) -> Array:
    """Euclidean products of each dual with each function; older functions are narrower."""
    products = np.empty((len(duals), len(functions)))
    flat = duals.reshape(len(duals), -1)
    for start in range(0, len(functions), 16):
        batch = functions[start : start + 16]
        padded = np.zeros((len(batch), *duals.shape[1:]))
        for target, function in zip(padded, batch, strict=True):
            target[:, : function.shape[1]] = function
        products[:, start : start + 16] = flat @ padded.reshape(len(batch), -1).T
    return products
