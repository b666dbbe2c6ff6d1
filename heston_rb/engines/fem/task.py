"""One finite element problem: its discretisation, its solves and its estimate."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.base.errors import SolverError
from heston_rb.engines.equation import affine
from heston_rb.engines.equation.nodal import Grid, read_nodal
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.fem.design import Resolution, Scope, design
from heston_rb.engines.fem.heston import LeverageCoefficient, heston_problem
from heston_rb.engines.fem.march import March
from heston_rb.engines.protocol import Request
from heston_rb.engines.rules.greek_aims import greek_aims, greek_units
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.timegrid import TimeGrid
from heston_rb.method.truth.discretisation import Truth

SMOOTH = Resolution(degree=4, fineness=1.0, steps=28)
# A free boundary caps the regularity, so low order on a finer mesh is the better buy.
EARLY = Resolution(degree=2, fineness=1.3, steps=20)
# Each solve is this much finer than the last, and there are at most this many after the first.
_REFINEMENT, _MOST_REFINEMENTS = 1.5, 2
# The estimate is this multiple of the last change, and at least the floor. Below 2 it would fail
# for an error of first order, which a refinement by 1.5 lowers by a third.
_SAFETY, _FLOOR = 3.0, 2e-8
# The same for a Greek, whose changes at the neighbours are the larger already.
_GREEK_SAFETY = 2.0
# A difference can vanish by accident at one point, so these neighbours count too, in cells.
_NEIGHBOURS = np.array([[0.0], [-3.0], [-1.5], [1.5], [3.0]])
# The most time steps in the first solve. Beyond them a price would take hours.
_MOST_STEPS = 100_000


@dataclass(frozen=True, kw_only=True)
class Task:
    """Rows that one solve serves. x is the log-spot, or with `forward` ln(F / K).

    Only a contract without dates may be read at a `maturity` below its own.
    """

    contract: UnitContract
    operator: Array
    v0: Array
    maturity: Array
    x: Array
    digital: Mask | None = None
    forward: bool = False

    def read(self, grid: Grid, fields: Array, x: Array, derivatives: bool = False) -> Valuation:
        return read_nodal(grid, fields, self.maturity, x, self.v0, self.digital, derivatives)

    def scope(self) -> Scope:
        contract, line = self.contract, self.contract.timeline
        operators = np.tile(self.operator, (len(line), 1))
        mu = affine.named(operators)
        mu.rate[:], mu.dividend[:] = line.rates, line.yields
        with np.errstate(divide="ignore"):
            barriers = np.log([contract.lower, contract.upper])
        monitored = () if contract.continuous else tuple(barriers[np.isfinite(barriers)])
        shortest = float(self.maturity.min()) / len(line)
        # Cash dividends carry the spot down, and a first event leaves a sharp kink today.
        lowest = math.log(
            max(math.exp(self.x.min()) - contract.cash.sum(), 0.05 * math.exp(self.x.min()))
        )
        leverage = self._leverage_range()
        width = leverage[0] * math.sqrt(max(self.v0.max(), 1e-4) * line.ends[0])
        foci = [(float(self.x.mean()), max(2 * width, np.ptp(self.x) / 2))] * (len(line) > 1)
        return Scope(
            operators=operators,
            v0=(self.v0.min(), self.v0.max()),
            maturity=(shortest, line.maturity),
            read=(min(lowest, self.x.min()), self.x.max()),
            kinks=(math.log(contract.kink), *monitored),
            barriers=tuple(barriers) if contract.continuous else (-np.inf, np.inf),
            forward=self.forward,
            exercise_side=contract.exercise_side,
            foci=tuple(foci),
            leverage=leverage,
        )

    def _leverage_range(self) -> tuple[float, float]:
        """The leverage's rms over time: its least at the rows, and its greatest anywhere."""
        leverage, line = self.contract.leverage, self.contract.timeline
        if leverage is None:
            return 1.0, 1.0
        at_rows, anywhere = (
            np.sqrt(line.lengths @ leverage.at(x) ** 2 / line.maturity)
            for x in (self.x, leverage.knots)
        )
        return float(at_rows.min()), float(anywhere.max())


def estimated(task: Task, request: Request, comm: Any) -> Valuation:
    """Solve on finer and larger meshes until two in a row agree; their distance is the estimate."""
    resolution = EARLY if task.contract.exercise_side else SMOOTH
    grid, fields = solve_task(task, _scaled(resolution, 1 / _REFINEMENT), False, comm)
    cells = np.diff(grid.x.nodes)[grid.x.nodes[1:-1].searchsorted(task.x)]
    around = np.clip(task.x + _NEIGHBOURS * cells, grid.x.nodes[0], grid.x.nodes[-1])

    def read_at(x: Array) -> list[Array]:
        found = task.read(grid, fields[:1], x, request.with_derivatives)
        if not request.with_derivatives:
            return [found.value]
        return [found.value, *found.main_greeks(2 * np.sqrt(task.v0) * found.by("v0"))]

    def nearby() -> Array:
        """The value, and any main Greeks, by (neighbour, quantity, row)."""
        return np.array([read_at(x) for x in around])

    units = greek_units(np.maximum(task.v0, affine.named(task.operator).theta), task.maturity)
    before = nearby()
    for _ in range(_MOST_REFINEMENTS):
        grid, fields = solve_task(task, resolution, request.with_derivatives, comm)
        after = nearby()
        changes = np.abs(after - before).max(axis=0)
        estimate = _SAFETY * changes[0] + _FLOOR
        is_met = estimate.max() < request.tolerance
        if request.with_derivatives:
            of_greeks = _GREEK_SAFETY * changes[1:] + _FLOOR * units
            sizes = np.abs(after[:, 1:]).max(axis=0)
            is_met &= (of_greeks <= greek_aims(sizes, units, request.tolerance)).all()
        if is_met:
            break
        before, resolution = after, _scaled(resolution, _REFINEMENT)
    if not np.isfinite(estimate).all():
        raise SolverError("the finite element solution is not finite for these parameters")
    result = task.read(grid, fields, task.x)
    result.estimate = estimate
    if request.with_derivatives:
        result.greek_estimates = of_greeks
    return result


def _scaled(resolution: Resolution, factor: float) -> Resolution:
    # The error in space falls much faster than the error in time, unless a boundary is free.
    fineness = resolution.fineness * factor ** min(3 / resolution.degree, 1)
    steps, reach = round(resolution.steps * factor), resolution.reach * factor**0.5
    return replace(resolution, fineness=fineness, steps=steps, reach=reach)


def _period_grids(task: Task, resolution: Resolution) -> list[TimeGrid]:
    """Each period's time grid, from maturity back. Short periods take fewer steps."""
    line = task.contract.timeline
    return [
        TimeGrid.graded(length, length, max(round(steps), resolution.steps // 5))
        for length in line.lengths[::-1]
        for steps in [resolution.steps * (length / line.maturity) ** 0.4]
    ]


def solve_task(task: Task, resolution: Resolution, tangents: bool, comm: Any) -> tuple[Grid, Array]:
    """The grid of the first period, and the fields of `March` on it: shape (field, t, x, v)."""
    setup = design(task.scope(), resolution)
    grids = [setup.time] if len(task.contract.timeline) == 1 else _period_grids(task, resolution)
    starts = [0, *accumulate(map(len, grids))]
    if starts[-1] > _MOST_STEPS:
        raise SolverError("the contract has too many dates for finite elements: use spectral")
    steps = [range(*ends) for ends in pairwise(starts)][::-1]
    setup = replace(setup, time=TimeGrid.joined(grids))
    given = task.contract.leverage
    leverage = LeverageCoefficient(given, setup.mesh) if given else None
    with Truth(heston_problem(setup, comm, leverage)) as truth:
        run = March(truth, setup.mesh, task.contract, task.operator, steps, tangents, leverage)
        fields = truth.gather(run.run())
    grid = Grid(setup.time.nodes[starts[-2] :], setup.mesh.x, setup.mesh.v)
    return grid, fields.reshape(*fields.shape[:2], len(setup.mesh.x), -1)
