"""Solves one problem on any levels, and keeps what the levels share."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.engines.spectral.march import Discretisation, march
from heston_rb.engines.spectral.mesh import Remaps, SpotMesh
from heston_rb.engines.spectral.mesh_design import Focus, MeshDesign
from heston_rb.engines.spectral.problem import Levels, Problem
from heston_rb.engines.spectral.program import Program, build_program
from heston_rb.engines.spectral.readout import stencils
from heston_rb.engines.spectral.variance import POINTS, VarianceGrid
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.interpolation import SPACE_POINTS, TIME_POINTS

# A difference of two solves can vanish by accident at one spot, so these neighbours count too.
# They are in standard deviations of the log-spot, and the spot itself comes first.
_NEIGHBOURS = np.array([[0.0], [-0.25], [0.25]])
# The most multiply-adds in one solve, about half a second, and the most entries in its factors.
_MOST_WORK, _MOST_ENTRIES = 3e9, 1e7


class _SpotLevel(NamedTuple):
    """A mesh, the contract on it, and the stencils that read the rows and their neighbours."""

    mesh: SpotMesh
    final_value: Array
    obstacle: Array
    nodes: Indices
    weights: Array


class _TimeLevel(NamedTuple):
    """A program, and for several maturities the stencils that read each from its records."""

    program: Program
    records: Indices | None
    weights: Array | None


class Solver:
    def __init__(self, problem: Problem, extra_foci: Sequence[Focus] = ()) -> None:
        self.problem = problem
        self._design = MeshDesign(problem, extra_foci)
        self._spot_levels: dict[int, _SpotLevel] = {}
        self._variance_levels: dict[int, tuple[VarianceGrid, Array]] = {}
        self._time_levels: dict[int, _TimeLevel] = {}
        self._remaps: dict[tuple[int, float], Remaps] = {}

    @cached_property
    def _probes(self) -> Array:
        """The rows' spots and their neighbours, which stay between continuous barriers."""
        problem = self.problem
        low, high = np.exp(self._design.walls)
        spots = problem.spots * np.exp(_NEIGHBOURS * np.minimum(problem.deviations, 1.0))
        return np.asarray(np.minimum(np.maximum(spots, low), high).ravel())

    def on_spots(self, level: int) -> _SpotLevel:
        if level not in self._spot_levels:
            contract, mesh = self.problem.contract, SpotMesh(self._design, level)
            payoff = contract.exercise_value(mesh.nodes)
            nodes, weights = stencils(mesh.nodes[1:-1], self._probes, SPACE_POINTS)
            self._spot_levels[level] = _SpotLevel(
                mesh,
                mesh.final_value(contract),
                np.where(payoff > 0, payoff, -np.inf),
                nodes + 1,
                weights[0],
            )
        return self._spot_levels[level]

    def _on_variances(self, level: int) -> tuple[VarianceGrid, Array]:
        if level not in self._variance_levels:
            grid = VarianceGrid(self.problem, level)
            self._variance_levels[level] = grid, grid.couplings(tangents=False)
        return self._variance_levels[level]

    def _in_time(self, level: int) -> _TimeLevel:
        if level not in self._time_levels:
            program = build_program(self.problem, level)
            self._time_levels[level] = _TimeLevel(program, None, None)
            if len(program.times) > 1:
                # Prices are smoother in the root of time.
                roots = np.sqrt(program.times), np.sqrt(self.problem.maturities)
                records, weights = stencils(*roots, TIME_POINTS)
                self._time_levels[level] = _TimeLevel(program, records, weights[0])
        return self._time_levels[level]

    def affordable(self, levels: Levels) -> bool:
        """Whether a solve on these levels stays within the cap on work and memory."""
        if levels.variance >= len(POINTS):
            return False
        points, degree = POINTS[levels.variance], self._design.degree
        entries = degree * (len(self._design.lines(levels.spot)) - 1) * (degree + 2) * points**2
        known = min(self._time_levels, key=lambda level: abs(level - levels.time), default=0)
        program = self._in_time(known).program
        solves = program.solves * 2.0 ** (levels.time - known)
        work = entries * (solves + program.factorisations * points / 2)
        return bool(entries <= _MOST_ENTRIES and work <= _MOST_WORK)

    def lines(self, levels: Levels, tangents: bool = False, cash_factor: float = 1.0) -> Array:
        """The result of `march`, with the cash dividends times `cash_factor`."""
        spots, program = self.on_spots(levels.spot), self._in_time(levels.time).program
        grid, couplings = self._on_variances(levels.variance)
        key = (levels.spot, cash_factor)
        if key not in self._remaps:
            self._remaps[key] = spots.mesh.remaps(
                self.problem.contract, program.drops * cash_factor
            )
        system = Discretisation(
            spots.mesh.bands,
            grid.couplings(tangents) if tangents else couplings,
            program.steps,
            spots.obstacle,
            self._remaps[key],
            grid.readout,
        )
        return march(system, spots.final_value, len(program.times))

    def values(self, levels: Levels, cash_factor: float = 1.0) -> Array:
        """The value at each row's spot, and in further rows at its neighbours."""
        spots = self.on_spots(levels.spot)
        nodes = spots.nodes.reshape(len(_NEIGHBOURS), len(self.problem.spots), -1)
        local = self._at_maturities(self.lines(levels, False, cash_factor)[:, 0], nodes, levels)
        return np.asarray(np.vecdot(local, spots.weights.reshape(nodes.shape)))

    def derivatives(self, levels: Levels, cash_factor: float = 1.0) -> Array:
        """The `derivatives` of a valuation, from one solve with tangents."""
        spots, mesh = self.problem.spots, self.on_spots(levels.spot).mesh
        nodes, (at_spot, slope, bend) = stencils(mesh.nodes[1:-1], spots, SPACE_POINTS, 3)
        lines = self.lines(levels, True, cash_factor).swapaxes(0, 1)
        value, *others = (self._at_maturities(line, nodes + 1, levels) for line in lines)
        result = Valuation.zeros(len(spots), with_derivatives=True)
        *by_operator, result.d_v0, result.d_maturity = np.vecdot(others, at_spot)
        result.by_operator = np.array(by_operator)
        result.d_x = spots * np.vecdot(value, slope)
        result.d_xx = result.d_x + spots**2 * np.vecdot(value, bend)
        return result.derivatives

    def _at_maturities(self, line: Array, nodes: Indices, levels: Levels) -> Array:
        """`line[record, node]` at `nodes[..., row, :]`, each row at its own maturity."""
        _, records, weights = self._in_time(levels.time)
        if records is None or weights is None:
            return np.asarray(line[0][nodes])
        return np.asarray(np.vecdot(line[records[:, None, :], nodes[..., None]], weights[:, None]))
