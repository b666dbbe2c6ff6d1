"""The reduced space W_N of the evolution, with the Gram blocks of its residual."""

import math
from copy import copy
from itertools import pairwise, starmap
from typing import Literal

import numpy as np
from scipy.linalg import lapack

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.offline.spatial_basis import SpatialBasis
from heston_rb.method.online.system import ROUND_OFF, ReducedSystem
from heston_rb.method.spaces.box import Point
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.linear import Matrix
from heston_rb.method.truth.stepping import TruthSolver

Extension = Literal["constant", "first-step"]
# The allowance for rounding is at least this multiple of the noise seen in the Riesz solves.
_NOISE_MARGIN = 4.0


def stiff_profile(time: TimeGrid) -> Array:
    """What the steps make of a 1 that the operator damps at once: its mean on each step is 0.

    Below an implicitness of 1/2 that would grow, so there it merely changes its sign.
    """
    return np.cumprod([1.0, *(1 - 1 / np.maximum(time.implicitness, 0.5))])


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
        self._solver = truth.own(TruthSolver(truth))
        self.spatial = SpatialBasis(truth, modes)
        self.profile = np.ones(len(truth.time) + 1)
        if extension == "first-step":
            if truth.total(np.abs(modes[:, truth.fixed]).sum()) > 0:
                raise InputError("the first-step extension needs zero boundary values")
            self.profile[1:] = 0.0
        elif extension == "stiff":
            self.profile = stiff_profile(truth.time)
        problem = truth.problem
        # For each operator of the spatial basis: its theta, its factor on each step, and whether it
        # acts on the time derivative. Mass terms take the place of the first, which is H's mass.
        self.groups = [0, *problem.groups]
        of_mass = np.full(len(truth.time), 0.0 if problem.mass_terms else 1.0)
        self._profiles = np.vstack([of_mass, truth.term_profiles.T])[:, :, None]
        self._on_slope = [True, *[False] * len(problem.terms), *[True] * len(problem.mass_terms)]
        self._source_profiles = truth.source_profiles
        self._source_count = sources = len(problem.sources)
        count = max(self.groups) + 1
        self._gram = np.zeros((count, count, sources, sources))
        weighted = self._source_profiles.T * truth.time.measure
        self._gram[0, 0] = (weighted @ self._source_profiles) * self.spatial.source_gram
        self._system: tuple[Array, ReducedSystem] | None = None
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
        return self._solver.trajectory(mu, initial @ self.modes)

    def release_solver(self) -> None:
        """Frees the snapshots' factorisation, ahead of the truth's closing."""
        self._solver.close()

    def system(self) -> ReducedSystem:
        # Each change of the space makes a new `_gram`.
        if self._system is None or self._system[0] is not self._gram:
            self._system = self._gram, self._folded_system()
        return self._system[1]

    def _folded_system(self) -> ReducedSystem:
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

    def projected_snapshot(self, mu: Point, initial: Array) -> Array:
        """The spatial coordinates of a snapshot's evolution part, by Galerkin in the spatial basis.

        It takes no solve on the mesh. It is close to the truth's once the basis holds that.
        """
        truth, spatial, modes = self.truth, self.spatial, self.spatial.mode_count
        time, thetas = truth.time, truth.problem.thetas(mu)[self.groups]
        tested, on_slope = spatial.projected[:, :, modes:], np.array(self._on_slope)
        start = thetas[:, None, None] * self.actions(np.outer(self.profile, initial))
        sources = self._source_profiles * truth.problem.source_thetas(mu)
        loads = sources @ truth.inner(truth.sources, spatial.vectors[modes:])
        loads -= (start @ tested[:, :modes]).sum(axis=0)

        factors = (thetas[:, None] * self._profiles[:, :, 0]).T
        mass = np.tensordot(factors[0] * on_slope, tested[:, modes:], 1)
        states = np.zeros((len(time) + 1, len(spatial) - modes))
        for run in _equal_runs(np.column_stack([time.steps, time.implicitness, factors])):
            dt, late = time.steps[run.start], time.implicitness[run.start]
            operator = np.tensordot(factors[run.start] * ~on_slope, tested[:, modes:], 1)
            lu, pivots, _ = lapack.dgetrf((mass / dt + late * operator).T)
            for step in run:
                change, _ = lapack.dgetrs(lu, pivots, loads[step] - states[step] @ operator)
                states[step + 1] = states[step] + change
        return np.hstack([np.zeros((len(states), modes)), states])

    def extend(self, trajectory: Array) -> bool:
        """Add a truth solution's evolution part. Returns False if the space already holds it."""
        evolution = trajectory - np.outer(self.profile, trajectory[0])
        if self._extend(evolution):
            return True
        # Its compressed form is in the space, so the compression is what limits accuracy.
        self.compression /= 10
        return self._extend(evolution)

    def _extend(self, evolution: Array) -> bool:
        return self.add(self.spatial.absorb(evolution, self.compression))

    def add(self, function: Array) -> bool:
        """Add what is new in an evolution with these spatial coordinates, if anything is."""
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
        rows[-1] += time.weights[-1] * function[-1] @ self.spatial.projected[0]
        return rows

    def actions(self, function: Array) -> Array:
        """What each operator of the spatial basis acts on, as [operator, step, spatial vector]."""
        time = self.truth.time
        on_slope = np.reshape(self._on_slope, (-1, 1, 1))
        arguments = np.where(on_slope, time.slope(function), time.mean(function))
        return np.asarray(self._profiles * arguments)

    def append(self, function: Array) -> None:
        """Add a function as it is, and border the Gram blocks."""
        time, spatial, sources = self.truth.time, self.spatial, self._source_count
        self.functions.append(function)
        width, count = function.shape[1], len(self._gram)
        duals = np.zeros((count, count, len(self.profile), width))
        border = np.zeros((count, count, sources + len(self.functions)))
        for p, weighted in enumerate(time.measure[:, None] * self.actions(function)):
            for q, group in enumerate(self.groups):
                image = self._profiles[q] * (weighted @ spatial.image_gram(p, q)[:width, :width])
                to_nodes = time.slope_transposed if self._on_slope[q] else time.mean_transposed
                duals[self.groups[p], group] += to_nodes(image)
            against_sources = weighted @ spatial.sources[p][:, :width].T
            border[self.groups[p], 0, :sources] -= (against_sources * self._source_profiles).sum(0)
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

    def first(self, size: int) -> "EvolutionSpace":
        """A space of the first `size` basis functions, to solve in and not to extend."""
        smaller = copy(self)
        smaller.functions = [*self.functions]
        smaller.truncate(size)
        return smaller

    def restrict(self, directions: Array) -> None:
        """Keep only the span of the orthonormal combinations of the basis in `directions`' rows."""
        fixed = self._source_count + self.spatial.mode_count
        change = np.zeros((fixed + len(directions), fixed + self.size))
        change[:fixed, :fixed] = np.eye(fixed)
        change[fixed:, fixed:] = directions
        self._gram = change @ self._gram @ change.T
        basis = self.stacked()[self.spatial.mode_count :]
        self.functions[self.spatial.mode_count :] = list(np.tensordot(directions, basis, 1))

    def gram(self, matrix: Matrix, measure: Array) -> Array:
        """sum_k measure_k matrix(ubar^k, ubar^k) as a form in a reduced solution's coefficients."""
        truth, vectors = self.truth, self.spatial.vectors
        means = self.means()
        images = measure[:, None] * (means @ truth.inner(matrix.apply(vectors), vectors))
        return np.tensordot(images, means, ((1, 2), (1, 2)))

    def means(self) -> Array:
        """ubar as [coefficient, step, spatial vector]. The sources come first, and have zeros."""
        time, sources = self.truth.time, self._source_count
        means = np.zeros((sources + len(self.functions), len(time), len(self.spatial)))
        for target, function in zip(means[sources:], self.functions, strict=True):
            target[:, : function.shape[1]] = time.mean(function)
        return means

    def stacked(self) -> Array:
        """`functions` as one array of shape (function, time node, spatial vector)."""
        stack = np.zeros((len(self.functions), len(self.profile), len(self.spatial)))
        for target, function in zip(stack, self.functions, strict=True):
            target[:, : function.shape[1]] = function
        return stack


def _equal_runs(rows: Array) -> list[range]:
    """The stretches of consecutive rows that are equal."""
    changes = np.flatnonzero(np.diff(rows, axis=0).any(axis=1)) + 1
    return list(starmap(range, pairwise([0, *changes.tolist(), len(rows)])))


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
