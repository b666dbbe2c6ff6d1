"""The reduced space of initial values: by POD, or by Algorithm 1."""

from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.method.truth.discretisation import Truth


@dataclass(frozen=True)
class InitialSpace:
    """Reduces initial values sum_l c_l family_l at a cost that the mesh does not enter.

    `modes` are H-orthonormal. `decay` holds the Gramian's eigenvalues for a POD, and the worst
    R_0 before each step for a greedy.
    """

    modes: Array
    decay: Array
    _coordinates: Array
    _remainder: Array

    def project(self, coefficients: Array) -> Array:
        """The coordinates among the modes of the H-projection."""
        return coefficients @ self._coordinates

    def residual(self, coefficients: Array) -> float:
        """R_0, the H-norm of what the projection leaves out."""
        return float(np.linalg.norm(coefficients @ self._remainder))


def _orthonormal(truth: Truth, family: Array) -> tuple[Array, Array]:
    """An H-orthonormal frame, and the family's coordinates in it."""
    frame = np.empty((0, truth.local_size))
    for member in family:
        norms, rest = [], member
        for _ in range(3):
            image = truth.mass.apply(rest)
            norms.append(max(float(truth.inner(image, rest)), 0.0) ** 0.5)
            rest = rest - truth.inner(image, frame) @ frame
        if norms[-1] > 1e-12 * norms[0]:
            frame = np.vstack([frame, rest / norms[-1]])
    return frame, truth.inner(truth.mass.apply(family), frame)


def _space(
    truth: Truth, frame: Array, family: Array, directions: Array, decay: Array
) -> InitialSpace:
    coordinates = family @ directions.T
    remainder = family - coordinates @ directions
    lost = truth.total(np.abs(remainder @ frame[:, truth.fixed]).sum())
    if lost > 1e-9 * np.abs(family).sum():
        raise InputError("initial values that do not vanish on the boundary cannot be truncated")
    return InitialSpace(directions @ frame, decay, coordinates, remainder)


def initial_pod(truth: Truth, family: Array, size: int | None = None) -> InitialSpace:
    """A reduced space of initial values, by proper orthogonal decomposition in H.

    Args:
        truth: The assembled problem.
        family: Rows of nodal values. Every initial value is a combination of them.
        size: How many modes to keep. Without it nothing is lost, which is the paper's "skip the
            first step".

    Returns:
        Modes that are orthonormal in H, for `reduce`.

    Example:
        >>> len(method.initial_pod(truth, np.vstack([family, 2 * family])).modes)
        1
    """
    frame, coordinates = _orthonormal(truth, np.atleast_2d(family))
    _, strengths, directions = np.linalg.svd(coordinates, full_matrices=False)
    # The sign of a singular vector is arbitrary; make each mode lean on its family.
    directions *= np.where((coordinates @ directions.T).sum(axis=0) < 0, -1.0, 1.0)[:, None]
    return _space(truth, frame, coordinates, directions[:size], strengths**2)


def initial_greedy(
    truth: Truth, family: Array, training: Array, *, tolerance: float, max_size: int | None = None
) -> InitialSpace:
    """The paper's Algorithm 1: a reduced space of initial values, chosen greedily.

    Args:
        truth: The assembled problem.
        family: Rows of nodal values. Every initial value is a combination of them.
        training: Each row holds an initial value's coefficients in `family`.
        tolerance: The largest projection error over `training`, in the norm of H.
        max_size: The most modes to keep.

    Returns:
        Modes that are orthonormal in H, for `reduce`.

    Example:
        >>> training = np.array([[1.0], [2.0]])
        >>> len(method.initial_greedy(truth, family, training, tolerance=1e-8).modes)
        1
    """
    frame, coordinates = _orthonormal(truth, family)
    rest = training @ coordinates
    directions, decay = np.empty((0, len(frame))), []
    while True:
        errors = np.linalg.norm(rest, axis=1)
        decay.append(errors.max())
        small = decay[-1] < max(tolerance, 1e-13 * decay[0]) or not decay[-1]
        if small or len(directions) == min(max_size or len(frame), len(frame)):
            return _space(truth, frame, coordinates, directions, np.array(decay))
        worst = rest[errors.argmax()]
        worst = worst - worst @ directions.T @ directions
        directions = np.vstack([directions, worst / np.linalg.norm(worst)])
        rest = rest - np.outer(rest @ directions[-1], directions[-1])
