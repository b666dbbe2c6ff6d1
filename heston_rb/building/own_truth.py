"""A model's own finite element solution: what its error bounds refer to."""

import numpy as np
from mpi4py import MPI

from heston_rb.base.arrays import Array, Mask, distinct_columns, members
from heston_rb.base.blas import one_thread
from heston_rb.building import regions
from heston_rb.building.config import parse_config
from heston_rb.building.jobs import resolution
from heston_rb.building.probe import Probe
from heston_rb.engines.european import european_jet
from heston_rb.engines.exotic import by_style, currency_unit
from heston_rb.engines.fem.design import design
from heston_rb.engines.fem.heston import heston_problem
from heston_rb.engines.fem.march import march
from heston_rb.engines.rb.barrier import barrier_unit
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.engines.surface import read_nodal
from heston_rb.finance.contracts import CASH, PUT, Contracts, Refusals
from heston_rb.finance.payoffs import unit_payoff
from heston_rb.finance.valuation import Jet
from heston_rb.method.truth.discretisation import Truth


class OwnTruthEngine:
    """Solves on the mesh that a model was built on, and reads prices in the same way."""

    name = "fem"

    def __init__(self, model: ReducedEngine) -> None:
        self._model = model
        self._config = parse_config(model.archive.header["config"])
        self._regions = regions.european_regions(self._config)
        self.strike_range = model.strike_range

    def refusals(self, contracts: Contracts) -> Refusals:
        return self._model.refusals(contracts)

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        def european(rows: Contracts, _: bool) -> Jet:
            return european_jet(rows, False, self._unit_put)

        with one_thread:
            return by_style(contracts, False, european, self._knock_out, self._no_exercise)

    def _no_exercise(self, contracts: Contracts, greeks: bool) -> Jet:
        raise ValueError("early exercise has no error bound, and so no truth of its own")

    def _solve(
        self, region: regions.Region, operator: Array, kind: int, strike: float
    ) -> tuple[Probe, Array]:
        setup = design(region.demand, resolution(self._config))
        x, (lower, upper) = setup.mesh.x, region.demand.barriers
        values = unit_payoff(kind, np.exp(x), strike) * ((x > lower) & (x < upper))
        probe = Probe(region, setup)
        with Truth(heston_problem(setup, MPI.COMM_SELF)) as truth:
            payoff = values[truth.natural // len(setup.mesh.v)]
            return probe, probe.crop(
                truth.gather(march(truth, operator, payoff, kind=kind)[0, probe.t])
            )[None]

    def _unit_put(
        self, heston: Array, maturity: Array, x: Array, digital: Mask, greeks: bool
    ) -> Jet:
        result = Jet.zeros(len(x), False)
        for rows in members(distinct_columns(heston[1:])[1]):
            owner, _, operator, scale = self._model.european.locate(heston[:, rows[:1]])
            probe, fields = self._solve(self._regions[owner[0]], operator[0], PUT, 1.0)
            at = (maturity[rows] * scale, x[rows], heston[0, rows] / scale)
            result.put(rows, read_nodal(probe.grid, fields, *at, digital[rows]))
        return result

    def _knock_out(self, contracts: Contracts, greeks: bool) -> Jet:
        c, unit, result = contracts, barrier_unit(contracts), Jet.zeros(len(contracts), False)
        strikes = np.where(c.type < CASH, c.strike / unit, 1.0)
        region = regions.barrier_region(self._config)
        for rows in members(distinct_columns(np.vstack([c.operator, c.type, strikes]))[1]):
            first = rows[0]
            probe, fields = self._solve(
                region, c.operator[:, first], int(c.type[first]), strikes[first]
            )
            result.put(
                rows,
                read_nodal(
                    probe.grid, fields, c.maturity[rows], np.log(c.spot / unit)[rows], c.v0[rows]
                ),
            )
        return result.times(currency_unit(c, unit))
