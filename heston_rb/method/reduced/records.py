"""All that a reduced problem consists of. The names and fields are its file format."""

from dataclasses import dataclass, replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.method.online.coefficient import Coefficient
from heston_rb.method.online.points import Points
from heston_rb.method.online.quadratic import QuadraticSystem
from heston_rb.method.online.signature import Signature
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.online.system import ReducedSystem
from heston_rb.method.reduced.basis import Basis
from heston_rb.method.spaces.box import Point


@dataclass(frozen=True, kw_only=True)
class Convergence:
    """The greedy's worst training error at each size, in the `measure` that it drove down."""

    sizes: tuple[int, ...]
    errors: Array
    measure: str
    tolerance: float
    converged: bool
    chosen: tuple[Point, ...]


@dataclass(frozen=True, kw_only=True)
class ReducedDual:
    """With the coefficients y that `system` finds, an initial value g adds y @ `tests` @ g to the
    output, give or take the system's residual times |g|_H / beta(mu)."""

    system: ReducedSystem
    tests: Array


@dataclass(frozen=True, kw_only=True)
class ReducedOutput:
    """The first axis of `values` runs over a solution's coefficients; the others are the output's.

    With the error e, |output(e)| <= `gain` sqrt(R_0^2 + 2 |e|_X^2). In a cell of the problem's own
    rigorous stability constant it is also at most `cell_gains[cell]` R / beta(mu). It has no
    `duals`, or one for each entry.
    """

    name: str
    values: Array
    gain: Array
    cell_gains: Array
    duals: tuple[ReducedDual, ...]


@dataclass(frozen=True, kw_only=True)
class Reduction:
    """Nothing but `basis` and the outputs' duals depends on the size of the mesh.

    `terms` are the coefficients of the operator, after the leading 1. An initial value with the
    coefficients c has the coordinates c @ `family_coordinates` among the modes, and R_0 is the
    length of c @ `family_remainder`. `probes` are some of the training points. Format 1 has no
    `signature`.
    """

    names: tuple[str, ...]
    probes: tuple[Point, ...]
    terms: tuple[Coefficient, ...]
    sources: tuple[Coefficient, ...]
    stability: StabilityConstant | Coefficient | None
    family_coordinates: Array
    family_remainder: Array
    system: ReducedSystem | QuadraticSystem
    outputs: tuple[ReducedOutput, ...]
    times: Array
    convergence: Convergence
    basis: Basis | None
    signature: Signature | None = None

    def without_basis(self) -> "Reduction":
        outputs = tuple(replace(output, duals=()) for output in self.outputs)
        return replace(self, basis=None, outputs=outputs)

    def probe_points(self) -> Points:
        return Points.of(self.probes, self.names)

    def thetas(self, points: Points) -> tuple[Array, Array]:
        """The coefficients of the operator and of the sources, along a last axis."""
        count = 1 + len(self.terms)
        table = np.ones((*points.shape, count + len(self.sources)))
        for place, coefficient in enumerate((*self.terms, *self.sources), 1):
            table[..., place] = coefficient(points).reshape(points.shape)
        return table[..., :count], table[..., count:]
