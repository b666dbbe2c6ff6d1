"""The spatial basis in which all space-time functions of a model are stored."""

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.truth.discretisation import Truth

# A direction counts as new if this share of its square is left after the projection.
_LEAST_NEW = 1e-6


class SpatialBasis:
    """The initial modes, then V-orthonormal vectors that vanish on the boundary.

    Operator 0 is the mass matrix and operator q the q-th term.
    `images[p][q][s, t]` is (A_p phi_s, A_q phi_t)_V' for p <= q, and `sources[q][j, s]` is
    (g_j, A_q phi_s)_V'. `projected[p, s, t]` is (A_p phi_s, phi_t), if phi_t vanishes on the
    boundary.

    `noise` is the largest relative error seen in the images' Gram matrix: its asymmetry, which is
    the rounding of the Riesz solves on this mesh, and what the residuals of iterative solves add.
    """

    def __init__(self, truth: Truth, modes: Array) -> None:
        self.truth = truth
        self.mode_count = len(modes)
        self._operators = [truth.mass, *truth.terms]
        count = len(self._operators)
        self._source_representers = truth.riesz(truth.sources)
        self.source_gram = truth.inner(self._source_representers, truth.sources)
        self._rows = _GrowingMatrix(truth.local_size)
        self._images = [_GrowingMatrix(truth.local_size) for _ in range(count)]
        self.images = {(p, q): np.empty((0, 0)) for p in range(count) for q in range(p, count)}
        self.projected = np.empty((count, 0, 0))
        self.sources = [np.empty((len(truth.sources), 0)) for _ in range(count)]
        self.noise = 0.0
        self.append(modes)

    @property
    def vectors(self) -> Array:
        return self._rows.filled

    def __len__(self) -> int:
        return len(self.vectors)

    def image_gram(self, p: int, q: int) -> Array:
        return self.images[p, q] if p <= q else self.images[q, p].T

    def tested(self, tests: Array) -> Array:
        """(A_p phi_s, z) for each row z of `tests`, as [operator, spatial vector, test]."""
        return np.array([self.truth.inner(images.filled, tests) for images in self._images])

    def absorb(self, trajectory: Array, tolerance: float) -> Array:
        """Extend the basis to hold `trajectory` to about `tolerance` in X; return its coordinates.

        Each pass takes a POD of what is left, and trusts only the leading six digits of it.
        """
        truth, scale = self.truth, self._node_weights(trajectory[1])[:, None]
        rest = trajectory * scale
        coordinates = self._remove(rest, self.vectors[self.mode_count :])
        fresh = np.empty((0, truth.local_size))
        floor = None
        while True:
            values, directions = np.linalg.eigh(truth.inner(rest, truth.energy.apply(rest)))
            if floor is None:
                floor = max(tolerance**2, 1e-24 * (values.sum() + (coordinates**2).sum()))
            keep = values > max(floor, 1e-12 * values[-1])
            if not keep.any():
                break
            block = (directions[:, keep] / np.sqrt(values[keep])).T[::-1] @ rest
            self._remove(block, self.vectors[self.mode_count :])
            self._remove(block, fresh)
            block = self._orthonormalised(block)
            if not len(block):
                break
            fresh = np.vstack([fresh, block])
            coordinates = np.hstack([coordinates, self._remove(rest, block)])
            if 1e-12 * values[-1] <= floor:
                break
        self.append(fresh)
        return np.hstack([np.zeros((len(rest), self.mode_count)), coordinates / scale])

    def _orthonormalised(self, block: Array) -> Array:
        """An orthonormal basis of projected rows, which had norm 1 before.

        A row that has lost most of that was rounding, and is dropped.
        """
        gram = self.truth.inner(block, self.truth.energy.apply(block))
        squares, directions = np.linalg.eigh((gram + gram.T) / 2)
        if squares[0] > _LEAST_NEW:
            return np.asarray(np.linalg.inv(np.linalg.cholesky(gram)) @ block)
        new = squares > _LEAST_NEW
        return np.asarray((directions[:, new] / np.sqrt(squares[new])).T @ block)

    def _node_weights(self, rough: Array) -> Array:
        """What an error in V at each time node costs in X, where it also enters divided by dt."""
        truth, time = self.truth, self.truth.time
        energy = float(truth.inner(rough, truth.energy.apply(rough)))
        weaker = float(truth.inner(rough, truth.mass.apply(rough))) / energy if energy else 0.0
        weights = np.sqrt(time.measure) * (1 + weaker / time.steps)
        return np.concatenate([weights[:1], weights])

    def _remove(self, vectors: Array, orthonormal: Array) -> Array:
        """Subtract the V-projection in place, and return its coordinates."""
        coordinates = self.truth.inner(self.truth.energy.apply(vectors), orthonormal)
        vectors -= coordinates @ orthonormal
        return coordinates

    def append(self, vectors: Array) -> None:
        """Add vectors as they are, with one Riesz solve for each of them and each operator."""
        truth, added = self.truth, len(vectors)
        if not added:
            return
        self._rows.extend(vectors)
        images = [operator.apply(vectors) * truth.free for operator in self._operators]
        representers = truth.riesz(np.vstack(images))
        products = []
        for index, (stored, image) in enumerate(zip(self._images, images, strict=True)):
            stored.extend(image)
            products.append(np.split(truth.inner(representers, stored.filled), len(images)))
            new = truth.inner(self._source_representers, image)
            self.sources[index] = np.hstack([self.sources[index], new])
        newest = np.block(
            [[part[:, -added:] for part in row] for row in zip(*products, strict=True)]
        )
        errors = np.abs(newest - newest.T)
        if truth.iterates_for_riesz:
            # With the residual r of f's solve, (f, g)_V' is off by r(g's representer).
            residuals = np.vstack(images) - truth.energy.apply(representers) * truth.free
            errors += np.abs(truth.inner(residuals, representers))
        norms = np.sqrt(np.abs(np.diag(newest))) + 1e-150
        self.noise = max(self.noise, float((errors / norms / norms[:, None]).max()))
        for (p, q), gram in self.images.items():
            self.images[p, q] = _bordered(gram, products[q][p], products[p][q].T)
        rows = [truth.inner(image, self.vectors) for image in images]
        self.projected = np.array(list(map(_bordered, self.projected, rows, self.tested(vectors))))


def _bordered(matrix: Array, rows: Array, columns: Array) -> Array:
    old = len(matrix)
    return np.vstack([np.hstack([matrix, columns[:old]]), rows])


class _GrowingMatrix:
    """A matrix that grows by rows without being copied each time."""

    def __init__(self, width: int) -> None:
        self._store = np.empty((0, width))
        self.filled = self._store

    def extend(self, rows: Array) -> None:
        old, new = len(self.filled), len(self.filled) + len(rows)
        if new > len(self._store):
            self._store = np.empty((2 * new, self._store.shape[1]))
            self._store[:old] = self.filled
        self._store[old:new] = rows
        self.filled = self._store[:new]
