"""The empirical interpolation of a field, online: its weights, and a bound on what it misses."""

from dataclasses import dataclass, replace

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.consistency import is_number, require, require_array
from heston_rb.method.online.coefficient import FieldCoefficient
from heston_rb.method.online.points import Points

# So many values of a field are made at once.
_VALUES_AT_ONCE = 2**20
# The share of a field's size that covers rounding in its interpolant.
_ROUNDING = 1e-13


@dataclass(frozen=True, kw_only=True)
class InterpolationProof:
    """What an error of at most 1 in the field, at the quadrature points `x`, can do.

    In the norm of Y' it adds at most sqrt(y @ `gram` @ y) + `offset` to the residual of the reduced
    solution y, and `continuity` |ebar|_L2(V) to that of an error e. `basis` has the
    interpolation's functions at `x`.
    """

    x: Array
    basis: Array
    gram: Array
    offset: float
    continuity: float


@dataclass(frozen=True, kw_only=True)
class Interpolation:
    """A field's values at its magic points, times `inverse`, weigh the terms at `places`.

    Places count along the thetas and then the sources. The last `spare` terms were added beyond the
    tolerance, and their size estimates what is left out. Only the `proof` grows with the mesh.
    """

    field: FieldCoefficient
    inverse: Array
    places: Indices
    spare: int
    proof: InterpolationProof | None = None

    def weights(self, points: Points) -> Array:
        """The weight of each of its functions, with a row for each point."""
        return self.field(points) @ self.inverse

    def largest_error(self, points: Points) -> Array:
        """For each point, the most by which the interpolant misses the field in the quadrature."""
        assert self.proof
        everywhere, errors = replace(self.field, x=self.proof.x), np.empty(len(points))
        at_once = _VALUES_AT_ONCE // self.proof.x.shape[1] + 1
        for first in range(0, len(points), at_once):
            rows = slice(first, first + at_once)
            values, weights = everywhere(points.part(rows)), self.weights(points.part(rows))
            errors[rows] = np.abs(values - weights @ self.proof.basis).max(axis=1)
            errors[rows] += _ROUNDING * np.abs(weights).sum(axis=1)
        return errors.reshape(points.shape)


def check_interpolation(interpolation: Interpolation, columns: int, width: int) -> None:
    """Raises ValueError unless an interpolation that was read from a file is consistent."""
    places, size = interpolation.places, len(interpolation.places)
    require(places.dtype.kind == "i" and places.ndim == 1)
    require(((places > 0) & (places < columns)).all())
    require(type(interpolation.spare) is int and 0 <= interpolation.spare <= size)
    require_array(interpolation.inverse, size, size)
    require_array(interpolation.field.x, 3, size)
    if (proof := interpolation.proof) is not None:
        require_array(proof.x, 3, None)
        require_array(proof.basis, size, proof.x.shape[1])
        require_array(proof.gram, width, width)
        require(all(is_number(n) and n >= 0 for n in (proof.offset, proof.continuity)))
