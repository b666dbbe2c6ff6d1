"""The reduced space of initial values: by POD, or by Algorithm 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, warn_user
from heston_rb.base.text import counted
from heston_rb.method.spaces.nodal import Field, family_weights, is_dolfinx_function
from heston_rb.method.truth.checks import require_inner_product
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.fields import largest_in_rows

# Smaller shares lie far within the bounds' allowance for rounding, which is about 1e-7.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class InitialSpace:
    """The result of `initial_pod` and `initial_greedy`: the modes that `reduce` starts from.

    Attributes:
        modes: Rows of nodal values, orthonormal in H.
        decay: The Gramian's eigenvalues for a POD, and the worst R_0 before each step for a greedy.
        coordinates: For each member of the family, its H-projection's coordinates among the modes.
        remainder: For each member, what that leaves out, in the coordinates of `frame`.
        frame: Rows of nodal values that span the family, orthonormal in H.
        functions: The family, if it was given as functions of the coordinates. A pickle lacks them.
    """

    modes: Array
    decay: Array
    coordinates: Array
    remainder: Array
    frame: Array
    functions: tuple[Field, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"functions": ()}

    def __repr__(self) -> str:
        modes = counted(len(self.modes), "mode")
        return f"<InitialSpace of {modes} for a family of {len(self.remainder)}>"

    def project(self, coefficients: Array) -> Array:
        """The coordinates among the modes of a combination of the family.

        Example:
            >>> method.initial_pod(truth, family).project([2.0]).round(2)
            array([1.41])
        """
        return family_weights(coefficients, len(self.remainder), "coefficients") @ self.coordinates

    def residual(self, coefficients: Array) -> float:
        """R_0, the H-norm of what the modes leave out of a combination of the family.

        Example:
            >>> method.initial_pod(truth, family).residual([2.0]) < 1e-12
            True
        """
        weights = family_weights(coefficients, len(self.remainder), "coefficients")
        return float(np.linalg.norm(weights @ self.remainder))


def _members(truth: Truth, family: Field) -> Array:
    members = np.atleast_2d(truth.fields.values(family, "the family"))
    if members.ndim > 2 or not len(members):
        raise InputError("the family must be a list of at least one initial value")
    return members


def require_own_modes(truth: Truth, initial: InitialSpace) -> None:
    """Refuses an initial space that was made in another H, where R_0 would be no norm."""
    modes = truth.nodal(initial.modes, "the initial space", len(initial.modes))
    frame = initial.frame
    gram = truth.inner(truth.mass.apply(frame), frame)
    if not np.allclose(gram, np.eye(len(frame)), rtol=0, atol=_ROUNDING):
        raise InputError("the initial space was made with another mass: make it from this Truth")
    _require_boundary_kept(truth, initial.coordinates @ modes, initial.remainder, frame)


def _require_boundary_kept(truth: Truth, kept: Array, remainder: Array, frame: Array) -> None:
    """Refuses modes that lose a member's boundary values, on that member's scale.

    The bounds need an error that vanishes on the boundary.
    """
    rest = remainder @ frame
    lost = largest_in_rows(truth.comm, rest[:, truth.fixed])
    if (lost > _ROUNDING * largest_in_rows(truth.comm, kept + rest)).any():
        raise InputError("initial values that do not vanish on the boundary cannot be truncated")


def _orthonormal(truth: Truth, family: Array) -> tuple[Array, Array]:
    """An H-orthonormal frame, and the family's coordinates in it."""
    has_boundary_values = truth.total(np.count_nonzero(family[:, truth.fixed])) > 0
    require_inner_product(truth.mass, truth.fixed & (not has_boundary_values), "mass")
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
    truth: Truth, family: Field, frame: Array, in_frame: Array, directions: Array, decay: Array
) -> InitialSpace:
    """The space of the `directions` in the frame, for a family with the coordinates `in_frame`."""
    coordinates = in_frame @ directions.T
    remainder = in_frame - coordinates @ directions
    modes = directions @ frame
    _require_boundary_kept(truth, coordinates @ modes, remainder, frame)
    members = tuple(family) if isinstance(family, list | tuple) else (family,)
    are_functions = all(callable(member) and not is_dolfinx_function(member) for member in members)
    return InitialSpace(modes, decay, coordinates, remainder, frame, members * are_functions)


def initial_pod(truth: Truth, family: Field, size: int | None = None) -> InitialSpace:
    """A reduced space of initial values, by proper orthogonal decomposition in H.

    Args:
        truth: The assembled problem.
        family: Initial values, as functions of the coordinates, DOLFINx Functions or rows of nodal
            values. The reduced problem is accurate for their combinations.
        size: How many modes to keep. Without it nothing is lost, which is the paper's "skip the
            first step".

    Returns:
        Modes that are orthonormal in H, for `reduce`.

    Example:
        >>> len(method.initial_pod(truth, np.vstack([family, 2 * family])).modes)
        1
    """
    if size is not None and size < 0:
        raise InputError(f"size = {size} is invalid: it counts the modes to keep")
    frame, coordinates = _orthonormal(truth, _members(truth, family))
    _, strengths, directions = np.linalg.svd(coordinates, full_matrices=False)
    # The sign of a singular vector is arbitrary; make each mode lean on its family.
    directions *= np.where((coordinates @ directions.T).sum(axis=0) < 0, -1.0, 1.0)[:, None]
    return _space(truth, family, frame, coordinates, directions[:size], strengths**2)


def initial_greedy(
    truth: Truth, family: Field, training: Array, *, tolerance: float, max_size: int | None = None
) -> InitialSpace:
    """The paper's Algorithm 1: a reduced space of initial values, chosen greedily.

    Args:
        truth: The assembled problem.
        family: Initial values, as functions of the coordinates, DOLFINx Functions or rows of nodal
            values. The reduced problem is accurate for their combinations.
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
    frame, coordinates = _orthonormal(truth, _members(truth, family))
    rest = np.atleast_2d(family_weights(training, len(coordinates), "training")) @ coordinates
    directions, decay = np.empty((0, len(frame))), []
    while True:
        errors = np.linalg.norm(rest, axis=1)
        decay.append(errors.max())
        small = decay[-1] < max(tolerance, 1e-13 * decay[0]) or not decay[-1]
        if small or len(directions) == min(max_size or len(frame), len(frame)):
            if not small and len(directions) < len(frame):
                warn_user(
                    f"the initial greedy stopped at max_size = {max_size} short of its tolerance, "
                    f"{tolerance:g}, with an error of {decay[-1]:.2g}"
                )
            return _space(truth, family, frame, coordinates, directions, np.array(decay))
        worst = rest[errors.argmax()]
        worst = worst - worst @ directions.T @ directions
        directions = np.vstack([directions, worst / np.linalg.norm(worst)])
        rest = rest - np.outer(rest @ directions[-1], directions[-1])
