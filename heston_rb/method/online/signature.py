"""What identifies an operator and its norms, so that a proof serves only its own problem."""

from dataclasses import dataclass

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.consistency import require, require_array

# Another numbering or partition of the mesh changes the figures by about 1e-15 of their size.
_SAME = 1e-11


@dataclass(frozen=True, kw_only=True)
class Signature:
    """All that the inf-sup constant depends on, in a size that does not grow with the mesh.

    `time` has the steps, their implicitness and their weights as rows. `profiles` has a row of
    values for each term. `matrices` has a row of projections for the mass, the energy, each
    term, and the energy's diagonal. `coefficients` has each term's `Formula.digest`, or "" if it is
    no formula.
    """

    time: Array
    profiles: Array
    matrices: Array
    coefficients: tuple[str, ...]

    def difference(self, other: "Signature") -> str | None:
        """A name for the first part in which the two differ."""
        if not _same_rows(self.time, other.time):
            return "time grid"
        if not _same_rows(self.matrices, other.matrices):
            return "mesh, boundary or form"
        if not _same_rows(self.profiles, other.profiles):
            return "time profile"
        return None if self.coefficients == other.coefficients else "coefficient"


def _same_rows(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    sizes = np.abs(first).max(axis=1, keepdims=True)
    return bool((np.abs(first - second) <= _SAME * sizes).all())


def check_signature(signature: Signature | None) -> None:
    """Raise ValueError unless a signature that was read from a file is consistent."""
    if signature is not None:
        terms = len(signature.coefficients)
        require(all(isinstance(digest, str) for digest in signature.coefficients))
        require_array(signature.time, 3, None)
        require_array(signature.profiles, terms, signature.time.shape[1])
        require_array(signature.matrices, 3 + terms, None)
