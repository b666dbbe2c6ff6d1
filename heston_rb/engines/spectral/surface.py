"""Europeans of any strikes and maturities, from one transposed march."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices
from heston_rb.engines.equation.affine import DIRECTION_NAMES
from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.equation.unit_leverage import UnitLeverage
from heston_rb.engines.spectral.density import STARTS, DensityMarch, DensityMesh
from heston_rb.engines.spectral.error_estimate import with_neighbours
from heston_rb.engines.spectral.foci import density_foci
from heston_rb.engines.spectral.mesh import Scaling, SpotMesh
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.payoffs import Payoffs
from heston_rb.engines.spectral.problem import Levels, Problem, Purpose
from heston_rb.engines.spectral.program import Program, forward_program
from heston_rb.engines.spectral.solver import BaseSolver
from heston_rb.engines.spectral.windows import GreekReadings, Windows
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch
from heston_rb.finance.dates import SAME_TIME
from heston_rb.finance.leverage import leverage_at
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.timeline import timeline_of
from heston_rb.finance.valuation import Valuation


@dataclass(frozen=True)
class Surface:
    """Europeans with one spot, market and dynamics, in units of that spot.

    The `problem` has a period that ends at each maturity. `expiries` lists those periods, and row i
    matures with the one at `records[i]`.
    """

    problem: Problem
    types: AnyArray
    strikes: Array
    expiries: Indices
    records: Indices

    @classmethod
    def of(cls, batch: Batch) -> Self:
        c, law = batch.contracts, leverage_at(batch.dynamics, 0)
        spot, longest = float(c.spot[0]), int(c.maturity.argmax())
        breaks = np.append(law.switches if law else [], np.unique(c.maturity))
        line = timeline_of(c, longest, breaks)
        leverage = UnitLeverage.of(law, line.ends, spot) if law else None
        cash = UnitContract(
            type=OptionType.CASH, timeline=line, cash=line.cash / spot, leverage=leverage
        )
        periods = line.ends[:-1].searchsorted(c.maturity - SAME_TIME / 1000)
        expiries, records = np.unique(periods, return_inverse=True)
        problem = Problem(cash, batch.dynamics.at(0), np.ones(1), line.ends[expiries])
        least_strike = min(float(c.strike.min()) / spot, 1.0)
        problem = replace(problem, least_strike=least_strike)
        return cls(problem, c.type, c.strike / spot, expiries, records)

    def design(self, tolerance: float) -> MeshDesign:
        return MeshDesign(self.problem, tolerance, density_foci(self.problem))


class _DensityLevel(NamedTuple):
    """A mesh, the leverage on it, and the payoffs at the probes."""

    spots: DensityMesh
    leverage: Scaling
    payoffs: Payoffs


class SurfaceSolver(BaseSolver):
    """Marches a surface's density forwards. Its probes move the strike, and not the spot."""

    def __init__(self, surface: Surface, tolerance: float) -> None:
        super().__init__(surface.problem, surface.design(tolerance))
        self._surface = surface
        deviations = np.minimum(self.problem.deviations[surface.records], 1.0)
        self._probes = with_neighbours(surface.strikes, deviations)
        self._spot_levels: dict[int, _DensityLevel] = {}
        self._programs: dict[int, Program] = {}
        self._values: dict[Levels, Array] = {}

    def program(self, level: int) -> Program:
        if level not in self._programs:
            self._programs[level] = forward_program(self.problem, self._surface.expiries, level)
        return self._programs[level]

    def values(self, levels: Levels) -> Array:
        if levels not in self._values:
            payoffs = self._on_spots(levels.spot).payoffs
            prices = payoffs.prices(self._weights(levels)).reshape(len(self._probes), -1)
            # One march has no slope in the variance to compare.
            self._values[levels] = np.vstack([prices, np.zeros_like(prices[0])])
        return self._values[levels]

    @cached_property
    def _windows(self) -> Windows:
        """The windows of the shortest maturity: one march has one start for all rows."""
        shortest = replace(self.problem, maturities=self.problem.maturities[:1])
        return Windows(shortest, self.design.domain)

    def greeks(self, levels: Levels) -> GreekReadings:
        spots, leverage, payoffs = self._on_spots(levels.spot)
        density = DensityMarch(spots, self.on_variances(levels.variance, Purpose.GREEKS))
        steps, by_window = self.program(levels.time).steps, self._windows.on_nodes(spots.mesh.nodes)
        starts = np.vstack([density.starts_of_greeks(own, steps[0], leverage) for own in by_window])
        prices = payoffs.prices(density.advance_columns(starts[:, None], steps, leverage)[:, :, 0])
        by_greek = prices.reshape(len(by_window), len(STARTS), *self._probes.shape).swapaxes(0, 1)
        return GreekReadings(by_greek)

    def derivatives(self, levels: Levels) -> Array:
        weights = self._weights(levels, Purpose.TANGENTS)
        prices = self._on_spots(levels.spot).payoffs.prices(weights)
        _, *others, slope, bend, by_v0, by_maturity = prices[:, : len(self._surface.strikes)]
        result = Valuation.zeros(len(slope), with_derivatives=True, parameters=HESTON_NAMES)
        result.set_by((*DIRECTION_NAMES, "v0", "maturity"), [*others, by_v0, by_maturity])
        result.d_x, result.d_xx = slope, slope + bend
        return result.derivatives

    def _on_spots(self, level: int) -> _DensityLevel:
        if level not in self._spot_levels:
            surface, mesh, copies = self._surface, SpotMesh(self.design, level), len(self._probes)
            types, records = np.tile(surface.types, copies), np.tile(surface.records, copies)
            density_mesh = DensityMesh(mesh, self.program(0).drops)
            on_mesh = mesh.leverage(self.problem.contract.leverage)
            payoffs = Payoffs(mesh, types, self._probes.ravel(), records)
            self._spot_levels[level] = _DensityLevel(density_mesh, on_mesh, payoffs)
        return self._spot_levels[level]

    def _weights(self, levels: Levels, purpose: Purpose = Purpose.PRICES) -> Array:
        spots, leverage, _ = self._on_spots(levels.spot)
        density = DensityMarch(spots, self.on_variances(levels.variance, purpose))
        steps, state = self.program(levels.time).steps, density.start()
        if purpose == Purpose.TANGENTS:
            state[-len(STARTS) :] = density.starts_of_greeks(spots.at_spot, steps[0], leverage)
        return density.advance(state, steps, leverage)
