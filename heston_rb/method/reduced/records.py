"""All that a reduced problem consists of. The names and fields are its file format."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.method.online.affine import AffineCoefficients
from heston_rb.method.online.coefficient import Coefficient
from heston_rb.method.online.empirical import Interpolation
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
    """A reduced dual solution, and what it adds to the flat `entries` of an output.

    Let `system` find the coefficients z, and let the reduced solution have y. The evolution's
    residual adds sum_q theta_q z @ `pairings[entry, q]` @ y. An error g in the initial value adds
    z @ `tests[entry]` @ g, which for the family's members is a column of z @ `family[entry]`.
    What these leave is at most `shares[entry]` times the dual's residual times the norm of the
    error in L2(V). z @ `gram` @ z is the dual's own squared norm there.

    A part that is None is not corrected. Format 1 has `tests` alone, for one entry.
    """

    system: ReducedSystem
    tests: Array | None = None
    entries: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    shares: Array = field(default_factory=lambda: np.empty(0))
    pairings: Array | None = None
    family: Array | None = None
    gram: Array | None = None


@dataclass(frozen=True, kw_only=True)
class ReducedOutput:
    """The first axis of `values` runs over a solution's coefficients; the others are the output's.

    With the error e, |output(e)| <= `gain` sqrt(R_0^2 + 2 |e|_X^2). In a cell of the problem's own
    rigorous stability constant it is also at most `cell_gains[cell]` R / beta(mu). If it has
    `duals`, they serve all its entries.

    `mesh_changes[sample]` is the finer truth's output less this truth's, at some parameters: a row
    for the sources, and one for each initial mode.
    """

    name: str
    values: Array
    gain: Array
    cell_gains: Array
    duals: tuple[ReducedDual, ...]
    mesh_changes: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Reduction:
    """Only `basis`, the duals' tests and the interpolations' proofs grow with the mesh.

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
    interpolations: tuple[Interpolation, ...] = ()

    @cached_property
    def coefficients(self) -> AffineCoefficients:
        return AffineCoefficients(
            terms=self.terms, sources=self.sources, interpolations=self.interpolations
        )

    def with_coefficients(self, new: AffineCoefficients) -> "Reduction":
        return replace(
            self, terms=new.terms, sources=new.sources, interpolations=new.interpolations
        )

    def without_basis(self) -> "Reduction":
        def without_tests(output: ReducedOutput) -> ReducedOutput:
            duals = (replace(d, tests=None) for d in output.duals if d.pairings is not None)
            return replace(output, duals=tuple(duals))

        return replace(
            self,
            basis=None,
            outputs=tuple(map(without_tests, self.outputs)),
            interpolations=tuple(replace(each, proof=None) for each in self.interpolations),
        )

    def probe_points(self) -> Points:
        return Points.of(self.probes, self.names)
