"""Goes through the expiries in order, and fits each period's leverage on the transposed march."""

import math
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array, Indices, members
from heston_rb.calibration.leverage.closeness import Closeness, closeness_for
from heston_rb.calibration.leverage.newton import LIMITS, PERSISTENCE, Trial, gauss_newton
from heston_rb.calibration.leverage.rows import plan_rows
from heston_rb.calibration.leverage.targets import Targets
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.engines.spectral.density import DensityMarch, DensityMesh
from heston_rb.engines.spectral.mesh import Scaling, SpotMesh
from heston_rb.engines.spectral.payoffs import Payoffs
from heston_rb.engines.spectral.program import RECORD, ROW, forward_program
from heston_rb.engines.spectral.surface import Surface
from heston_rb.engines.spectral.variance import VarianceGrid
from heston_rb.finance import black
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.events import FittedEvents
from heston_rb.finance.leverage import Leverage, LeveragedLaw
from heston_rb.finance.leverage_splines import Spline, shared_knots
from heston_rb.finance.parameters import Heston

# The mesh is laid out for this leverage at these log-spots, to hold the tails that the fit adds.
_WIDE_AT, _WIDE = np.array([-0.5, 0.0, 0.5]), [1.5, 1.0, 1.5]
# The coefficients of a spline with few targets.
_FEW = 8
# Below this share of its target, a time value counts linearly and no longer by its logarithm.
_SOFT_SHARE = 0.3
# Under a stated move, ln L may stray this far from its level: enough for a smile, not another move.
_STATED_LIMITS = (-0.1, 0.1)
# The first guess takes the rise in variance at the money to be within these factors of Heston's.
_GUESSED_RISE = (0.3, 4.0)


def fit_periods(
    targets: Targets,
    contracts: Contracts,
    heston: Heston[float],
    mixing: float,
    events: FittedEvents,
) -> Leverage:
    """The leverage that meets the targets, which are `contracts` in the fit's market.

    `heston` has the sigma before mixing.
    """
    spot, plan = float(contracts.spot[0]), plan_rows(np.unique(contracts.maturity), heston, events)
    wide = Leverage(plan.ends, spot * np.exp(_WIDE_AT), np.outer(plan.levels, _WIDE))
    dynamics = Dynamics.shared(LeveragedLaw(wide), heston, len(contracts))
    surface = Surface.of(Batch(contracts, dynamics))
    closeness = closeness_for(events)
    levels = closeness.levels
    mesh = SpotMesh(surface.design(DEFAULT_TOLERANCE), levels.spot)
    mixed = replace(surface.problem, heston=heston._replace(sigma=mixing * heston.sigma))
    program = forward_program(surface.problem, surface.expiries, levels.time)
    density = DensityMarch(DensityMesh(mesh, program.drops), VarianceGrid(mixed, levels.variance))

    payoffs = Payoffs(mesh, surface.types, surface.strikes, surface.records).at_nodes()
    expiries = [
        _ExpiryTargets(targets, rows, surface.strikes[rows], payoffs[rows], closeness)
        for rows in members(surface.records)
    ]
    knots = shared_knots([expiry.spline for expiry in expiries])
    to_nodes = mesh.from_knots(knots)
    periods = np.split(program.steps, np.flatnonzero(program.steps[:, RECORD])[:-1] + 1)
    # Each row of ln L starts at its level, which is 0 but for an event.
    state, logs = density.start()[0], np.outer(np.log(plan.levels), np.ones(len(knots)))
    centres, ordinary = np.zeros(1), np.zeros(1)
    for expiry, steps, rise in zip(expiries, periods, _level_changes(expiries), strict=True):
        basis, rows = expiry.spline.basis(knots), np.unique(steps[:, ROW]).astype(np.intp)
        before, centres = np.interp(expiry.spline.centres, centres, ordinary), expiry.spline.centres
        period = _PeriodMarch(density, state, steps, basis, to_nodes, expiry, closeness.least_gain)
        days, leading = rows[~plan.is_event[rows]], rows[plan.leads[rows]]
        is_open = plan.is_open[leading].any()
        if len(leading):
            # The few ordinary days could make up for a miss of such an event only by absurd values.
            ordinary = PERSISTENCE * before
            logs[days] = ordinary @ basis
            limits = LIMITS if is_open else _STATED_LIMITS
            _, state = period.fit(logs, leading, 0 * before, 0 * before, limits)
        if len(days) and not is_open:
            logs[days] = 0.0
            ordinary, state = period.fit(logs, days, before + rise, before, LIMITS)
    logs[(np.arange(len(logs)) > rows[-1]) & ~plan.is_event] = ordinary @ basis
    return Leverage(plan.ends, spot * np.exp(knots), np.exp(logs))


class _ExpiryTargets:
    """One expiry's spline, and its targets as residuals in units of their noise."""

    def __init__(
        self, targets: Targets, rows: Indices, strikes: Array, payoffs: Array, closeness: Closeness
    ) -> None:
        """`strikes` and `payoffs` are those of these rows, on the mesh."""
        c = targets.contracts
        maturity, x = float(c.maturity[rows[0]]), c.moneyness[rows]
        root, nearest = math.sqrt(maturity), rows[np.abs(x).argmin()]
        deviations, logs = targets.vol[rows] * root, np.log(strikes)
        self.heston_variance = float(targets.heston_vol[nearest] ** 2 * maturity)
        count = closeness.many_coefficients if len(rows) >= closeness.many_targets else _FEW
        self.spline = Spline.across(logs, logs[0] + x[0], targets.vol[nearest] * root, count)

        self._payoffs = payoffs.T * np.exp(c.rate[rows] * maturity)
        self._intrinsic = c.derived(black.intrinsic)[rows]
        self._soft = _SOFT_SHARE * black.time_value(x, deviations)
        noise = targets.noise[rows] * root * black.slope(x, deviations)
        self._weights = self._soft * math.hypot(1, 1 / _SOFT_SHARE) / noise

    def residuals(self, weights: Array) -> tuple[Array, Array]:
        """The residuals of the march's first field, and their slopes from the others.

        Far out, a vol follows the logarithm of the price. arcsinh is like it, and defined below 0.
        """
        prices = weights @ self._payoffs
        ratio = (prices[0] - self._intrinsic) / self._soft
        residuals = self._weights * (np.arcsinh(ratio) - math.asinh(1 / _SOFT_SHARE))
        return residuals, prices[1:] * (self._weights / self._soft / np.hypot(1, ratio))


def _level_changes(expiries: list[_ExpiryTargets]) -> Array:
    """How far ln L may move into each period, from the variance that the period adds."""
    market = np.diff([expiry.spline.deviation**2 for expiry in expiries], prepend=0.0)
    heston = np.diff([expiry.heston_variance for expiry in expiries], prepend=0.0)
    levels = np.log(np.clip(market / np.maximum(heston, 1e-300), *_GUESSED_RISE)) / 2
    return np.asarray(np.diff(levels, prepend=0.0))


class _PeriodMarch:
    """The march of these `steps`, from one expiry to the next.

    `basis` has the splines at the knots, and `to_nodes` leads from those to the mesh.
    """

    def __init__(
        self,
        density: DensityMarch,
        start: Array,
        steps: Array,
        basis: Array,
        to_nodes: Array,
        expiry: _ExpiryTargets,
        least_gain: float,
    ) -> None:
        self._density, self._start, self._expiry = density, start, expiry
        self._basis, self._to_nodes, self._least_gain = basis, to_nodes, least_gain
        self._steps = {int(row): _under_row(steps, row) for row in np.unique(steps[:, ROW])}

    def fit(
        self, logs: Array, free: Indices, guess: Array, before: Array, limits: tuple[float, float]
    ) -> tuple[Array, Array]:
        """Adds the best spline to the `free` rows of ln L. Returns it, and the last state."""
        fixed = {row: logs[row] @ self._to_nodes for row in self._steps}
        slopes = np.ascontiguousarray((self._basis @ self._to_nodes).T)

        def march(coefficients: Array, tangents: bool) -> Trial:
            state = np.zeros((1 + tangents * len(coefficients), *self._start.shape))
            state[0] = self._start
            for row, steps in self._steps.items():
                own = slopes if row in free else 0 * slopes
                values = np.exp(fixed[row] + own @ coefficients)[None]
                leverage = Scaling(values, own) if tangents else Scaling.fixed(values)
                weights = self._density.advance(state, steps, leverage)
            return Trial(state, *self._expiry.residuals(weights[0]))

        coefficients, state = gauss_newton(march, guess, before, limits, self._least_gain)
        logs[free] += coefficients @ self._basis
        return coefficients, state


def _under_row(steps: Array, row: float) -> Array:
    """The steps of one row of the leverage, for a march that is given that row alone."""
    own: Array = steps[steps[:, ROW] == row]
    own[:, ROW] = 0
    return own
