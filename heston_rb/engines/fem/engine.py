"""The finite element engine: any valid contract, on a mesh chosen for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask, distinct_columns, members
from heston_rb.base.blas import one_thread
from heston_rb.base.errors import SolverError
from heston_rb.engines.european import european_jet
from heston_rb.engines.exotic import by_style, currency_unit
from heston_rb.engines.fem.design import Demand, Resolution, design
from heston_rb.engines.fem.heston import heston_problem
from heston_rb.engines.fem.march import initial_value, march
from heston_rb.engines.protocol import wide_strike_range
from heston_rb.engines.surface import Grid, read_nodal
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import BERMUDAN, CALL, CASH, EUROPEAN, PUT, Contracts, Refusals
from heston_rb.finance.valuation import Jet
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.parallel import Team

SMOOTH = Resolution(degree=4, fineness=1.0, steps=28)
# A free boundary caps the regularity, so low order on a finer mesh is the better buy.
EARLY = Resolution(degree=2, fineness=1.3, steps=20)
_COARSER = 1.5
_TARGET = 1e-4


@dataclass(frozen=True, kw_only=True)
class Task:
    """Rows that one solve serves. x is measured from the strike."""

    operator: Array
    v0: Array
    maturity: Array
    x: Array
    digital: Mask | None = None
    kind: int = PUT
    exercise: int = EUROPEAN
    dates: int = 1
    barriers: tuple[float, float] = (-np.inf, np.inf)
    forward: bool = False

    def read(self, grid: Grid, fields: Array, x: Array) -> Jet:
        return read_nodal(grid, fields, self.maturity, x, self.v0, self.digital)

    def demand(self) -> Demand:
        periods = self.maturity / self.dates
        return Demand(
            operators=self.operator[None],
            v0=(self.v0.min(), self.v0.max()),
            maturity=(periods.min(), self.maturity.max()),
            read=(self.x.min(), self.x.max()),
            barriers=self.barriers,
            forward=self.forward,
            exercise_side=0 if self.exercise == EUROPEAN else 1 if self.kind == CALL else -1,
        )


class FiniteElementEngine:
    """Collective over MPI_COMM_WORLD: `ranks_per_mesh` ranks share each solve."""

    name = "fem"
    strike_range = staticmethod(wide_strike_range)

    def __init__(self, ranks_per_mesh: int = 1) -> None:
        self._ranks_per_mesh = ranks_per_mesh

    def refusals(self, contracts: Contracts) -> Refusals:
        return Refusals(len(contracts))

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        with one_thread:
            return by_style(contracts, greeks, self._european, self._in_spot, self._in_spot)

    def _european(self, contracts: Contracts, greeks: bool) -> Jet:
        return european_jet(contracts, greeks, self._unit_put)

    def _unit_put(
        self, heston: Array, maturity: Array, x: Array, digital: Mask, greeks: bool
    ) -> Jet:
        groups = members(distinct_columns(heston[1:])[1])
        tasks = [
            Task(
                operator=np.append(heston[1:, rows[0]], [0.0, 0.0]),
                v0=heston[0, rows],
                maturity=maturity[rows],
                x=x[rows],
                digital=digital[rows],
                forward=True,
            )
            for rows in groups
        ]
        return self._run(tasks, groups, greeks)

    def _in_spot(self, contracts: Contracts, greeks: bool) -> Jet:
        c = contracts
        bermudan = c.exercise == BERMUDAN
        # Cash and the asset have no strike, so a barrier serves as their unit.
        unit = np.where(c.type < CASH, c.strike, np.where(c.lower > 0, c.lower, c.upper))
        with np.errstate(divide="ignore"):
            barriers = np.log([c.lower / unit, c.upper / unit])
        dates = np.where(bermudan, c.dates, 1.0)
        styles = [c.type, c.exercise, dates, bermudan * c.maturity]
        groups = members(distinct_columns(np.vstack([c.operator, barriers.round(13), *styles]))[1])
        tasks = [
            Task(
                operator=c.operator[:, rows[0]],
                v0=c.v0[rows],
                maturity=c.maturity[rows],
                x=np.log(c.spot / unit)[rows],
                kind=int(c.type[rows[0]]),
                exercise=int(c.exercise[rows[0]]),
                dates=int(dates[rows[0]]),
                barriers=(barriers[0, rows[0]], barriers[1, rows[0]]),
            )
            for rows in groups
        ]
        return self._run(tasks, groups, greeks).times(currency_unit(c, unit))

    def _run(self, tasks: list[Task], groups: list[Indices], greeks: bool) -> Jet:
        team = Team.of_world(self._ranks_per_mesh)
        solved = team.map(lambda task: estimated_jet(task, greeks, team.group), tasks)
        team.free()
        result = Jet.zeros(sum(map(len, groups)), greeks)
        for rows, part in zip(groups, solved, strict=True):
            result.put(rows, part)
        return result


def estimated_jet(task: Task, greeks: bool, comm: Any) -> Jet:
    """Solve on finer and larger meshes until two in a row agree; their distance is the estimate.

    A difference can vanish by accident at one point, so its neighbours in x count too.
    """
    resolution = SMOOTH if task.exercise == EUROPEAN else EARLY
    grid, fields = solve_task(task, _scaled(resolution, 1 / _COARSER), False, comm)
    cells = np.diff(grid.x.nodes)[grid.x.nodes[1:-1].searchsorted(task.x)]
    around = task.x + np.array([[0.0], [-3.0], [-1.5], [1.5], [3.0]]) * cells
    around = np.clip(around, grid.x.nodes[0], grid.x.nodes[-1])

    def nearby() -> Array:
        return np.array([task.read(grid, fields[:1], x).data[jet.VALUE] for x in around])

    before = nearby()
    for _ in range(2):
        grid, fields = solve_task(task, resolution, greeks, comm)
        after = nearby()
        change = np.abs(after - before).max(axis=0)
        if change.max() < _TARGET:
            break
        before, resolution = after, _scaled(resolution, _COARSER)
    if not np.isfinite(change).all():
        raise SolverError("the finite element solution is not finite for these parameters")
    result = task.read(grid, fields, task.x)
    result.data[jet.ESTIMATE] = 3 * change + 2e-8
    result.data[jet.INDICATOR_AND_BOUND] = np.nan
    return result


def _scaled(resolution: Resolution, factor: float) -> Resolution:
    return replace(
        resolution,
        # The error in space falls much faster than the error in time, unless a boundary is free.
        fineness=resolution.fineness * factor ** min(3 / resolution.degree, 1),
        steps=round(resolution.steps * factor),
        reach=resolution.reach * factor**0.5,
    )


def solve_task(task: Task, resolution: Resolution, greeks: bool, comm: Any) -> tuple[Grid, Array]:
    """The grid, and the fields of `march` on it: shape (field, t, x, v)."""
    demand = task.demand()
    setup = design(demand, resolution)
    start = 0.0
    if task.dates > 1:
        period = float(task.maturity[0]) / task.dates
        steps = max(round(resolution.steps / task.dates**0.4), resolution.steps // 5)
        setup = replace(setup, time=TimeGrid.graded(period, period, steps))
        start = period * (task.dates - 1)
    with Truth(heston_problem(setup, comm)) as truth:
        payoff = initial_value(truth, setup, demand, task.kind, 0.0)
        style = {"kind": task.kind, "exercise": task.exercise, "dates": task.dates}
        fields = truth.gather(march(truth, task.operator, payoff, tangents=greeks, **style))
    grid = Grid(start + setup.time.nodes, setup.mesh.x, setup.mesh.v)
    return grid, fields.reshape(*fields.shape[:2], len(setup.mesh.x), -1)
