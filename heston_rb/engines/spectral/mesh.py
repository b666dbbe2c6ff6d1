"""Spectral elements in the spot, with a lumped mass.

The polynomials are in the spot S and not in its logarithm, so cash and the asset are exact, and
with them parity, payoffs and the exercise region.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask
from heston_rb.engines.equation.projection import from_knots, quadrature
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.equation.unit_leverage import UnitLeverage
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.readout import weights_from
from heston_rb.engines.spectral.variance import FIRST, SECOND, ZEROTH
from heston_rb.method.spaces.interpolation import Axis
from heston_rb.method.spaces.mesh_lines import lobatto_points

# The Gauss points of a cell in which exercise leaves a kink.
_KINK_POINTS = 32


class _Side(NamedTuple):
    """What the cell on one side of each node adds to the node's row, for a cell of length 1."""

    cell: Indices
    mass: Array
    stiffness: Array


class _Template(NamedTuple):
    """The bands of a mesh apart from its cell lengths. `offsets` places each node in its cell."""

    below: _Side
    above: _Side
    convection: Array
    offsets: Array


@cache
def _element(degree: int) -> tuple[Array, Array, Array]:
    """The Gauss-Lobatto points of [0, 1], their weights, and the differentiation matrix."""
    points = lobatto_points(degree)
    moments = 1 / np.arange(1, degree + 2)
    weights = np.linalg.solve(np.vander(points, increasing=True).T, moments)
    return points, weights, Axis(points, degree + 1).matrix(points, 1)


@cache
def kink_quadrature(degree: int) -> Array:
    """Two tables over Gauss points of a cell: the nodes' polynomials there, and the weights that
    give the nodal values of a function's L2 projection onto them."""
    points, weights = np.polynomial.legendre.leggauss(_KINK_POINTS)
    samples = Axis(_element(degree)[0], degree + 1).matrix((points + 1) / 2, 0)
    weighted = weights[:, None] * samples
    return np.array([samples, weighted @ np.linalg.inv(samples.T @ weighted)])


@lru_cache(maxsize=256)
def _template(cells: int, degree: int) -> _Template:
    """A node inside a cell counts that cell as the one above it."""
    points, weights, slopes = _element(degree)
    convection = weights[:, None] * slopes
    stiffness = slopes.T @ convection
    count = cells * degree + 1
    cell, local = np.divmod(np.arange(count), degree)
    has_above, has_below = cell < cells, (local == 0) & (cell > 0)

    def banded(matrix: Array) -> Array:
        """Row i of the element's matrix, with its diagonal entry in the middle."""
        bands = np.zeros((degree + 1, 2 * degree + 1))
        for i, row in enumerate(matrix):
            bands[i, degree - i : 2 * degree + 1 - i] = row
        return bands

    above_rows, below_rows = has_above[:, None], has_below[:, None]
    above_stiffness = banded(stiffness)[local] * above_rows
    return _Template(
        below=_Side(
            np.maximum(cell - 1, 0), weights[-1] * has_below, banded(stiffness)[-1] * below_rows
        ),
        above=_Side(np.minimum(cell, cells - 1), weights[local] * has_above, above_stiffness),
        convection=banded(convection)[local] * above_rows + banded(convection)[-1] * below_rows,
        offsets=np.where(has_above, points[local], 1.0),
    )


class Remaps(NamedTuple):
    """Events as affine maps: node i becomes offsets[i] + sum weights[i, k] u[first[i] + k]."""

    first: Indices
    weights: Array
    offsets: Array


@lru_cache(maxsize=256)
def _no_remaps(count: int, points: int) -> Remaps:
    return Remaps(np.empty((0, count), np.intp), np.empty((0, count, points)), np.empty((0, count)))


class SpotMesh:
    """The nodes, with a ghost node beyond each end, and the bands of S^2 d_SS, S d_S and 1.

    An end and its ghost take the secant between them for d_S, and have no d_SS. So they follow the
    solution that is linear in S, through every event. At a continuous barrier both stand still.
    `mass` is that of the nodes without the ghosts.
    """

    def __init__(self, design: MeshDesign, level: int) -> None:
        log_lines, degree = design.lines(level), design.degree
        self.degree, self.lines = degree, np.exp(log_lines)
        template = _template(len(log_lines) - 1, degree)
        lengths = self.lines[1:] - self.lines[:-1]
        below, above = lengths[template.below.cell], lengths[template.above.cell]
        inner = self.lines[template.above.cell] + template.offsets * above
        self.nodes = np.concatenate([[0.0], inner, [2 * inner[-1]]])

        mass_above = template.above.mass * above
        mass = template.below.mass * below + mass_above
        self.mass = mass
        self.share_above = np.concatenate([[1.0], mass_above / mass, [1.0]])
        stiffness = (
            template.below.stiffness / below[:, None] + template.above.stiffness / above[:, None]
        )
        self.bands = np.zeros((3, len(self.nodes), 2 * degree + 1))
        self.bands[SECOND, 2:-2] = (stiffness * (-inner * inner / mass)[:, None])[1:-1]
        self.bands[FIRST, 2:-2] = (template.convection * (inner / mass)[:, None])[1:-1]
        self.bands[ZEROTH, :, degree] = 1.0

        self._walls: list[int] = []
        if design.domain.low_is_wall:
            self._walls += [0, 1]
        else:
            self.bands[FIRST, 1, degree - 1 : degree + 1] = -1.0, 1.0
        if design.domain.high_is_wall:
            self._walls += [-2, -1]
        else:
            self.bands[FIRST, -2, degree : degree + 2] = -1.0, 1.0
            self.bands[FIRST, -1, degree - 1 : degree + 1] = -2.0, 2.0
        self.bands[ZEROTH, self._walls] = 0.0

    def leverage(self, leverage: UnitLeverage | None) -> Array:
        """Shape (row, node)."""
        if leverage is None:
            return np.ones((1, len(self.nodes)))
        return np.exp(leverage.log_values @ self.from_knots(leverage.knots))

    def from_knots(self, knots: Array) -> Array:
        """Takes a line's values at these log-spots to the nodes: shape (knot, node)."""
        rule = quadrature(self.lines, self.degree, np.exp(knots))
        matrix = np.zeros((len(knots), len(self.nodes)))
        matrix[:, 1:-1] = from_knots(rule, np.log(rule.points), knots)
        return matrix

    def final_value(self, contract: UnitContract) -> Array:
        jumps = contract.barred or contract.type.name.startswith("DIGITAL")
        values = contract.final_value(self.nodes, self.share_above if jumps else None)
        if contract.barred:
            self._continue_linearly(values)
            values[self._walls] = contract.rebate
        return values

    def _continue_linearly(self, values: Array) -> None:
        """A barrier between an end and its ghost is out of reach: it must not bend the value."""
        nodes = self.nodes
        for ghost, end, inner in ((0, 1, 2), (-1, -2, -3)):
            slope = (values[end] - values[inner]) / (nodes[end] - nodes[inner])
            values[ghost] = values[end] + slope * (nodes[ghost] - nodes[end])

    def remaps(self, contract: UnitContract, drops: Array, monitored: Mask) -> Remaps:
        """One map for each event: the spot drops, and then perhaps the barriers count.

        Both are one map, because a jump at the barrier must not be interpolated across.
        """
        count, points = len(self.nodes), self.degree + 1
        if not len(drops):
            return _no_remaps(count, points)
        dropped = np.maximum(self.nodes - drops[:, None], 0.0)
        dropped[:, self._walls] = self.nodes[self._walls]
        first, weights = self.interpolation(dropped.ravel())
        alive = np.ones(dropped.shape)
        if monitored.any():
            alive[monitored] = contract.share_alive(
                self.nodes, self.share_above, drops[monitored, None]
            )
            alive[:, [0, -1]] = alive[:, [1, -2]]
        weights = weights.reshape(-1, count, points) * alive[:, :, None]
        return Remaps(first.reshape(-1, count), weights, (1 - alive) * contract.rebate)

    def interpolation(self, spots: Array) -> tuple[Indices, Array]:
        """By each cell's own polynomial, and linearly towards the ghosts."""
        nodes, points = self.nodes, self.degree + 1
        first = 1 + self.degree * self.lines[1:-1].searchsorted(spots)
        weights = weights_from(nodes, spots, first, points, 1)[0]
        below, above = spots < nodes[1], spots > nodes[-2]
        weights[below | above] = 0.0
        first[below], first[above] = 0, len(nodes) - points
        weights[below, 1] = spots[below] / nodes[1]
        weights[below, 0] = 1 - weights[below, 1]
        weights[above, -1] = spots[above] / nodes[-2] - 1
        weights[above, -2] = 1 - weights[above, -1]
        return first, weights
