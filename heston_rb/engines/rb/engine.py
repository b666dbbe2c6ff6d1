"""The reduced basis engine: prices from a stored model."""

import numpy as np

from heston_rb.base.archive import Archive
from heston_rb.base.arrays import Array, distinct_columns, groups
from heston_rb.base.threads import one_thread
from heston_rb.engines.protocol import Cost, Derivatives, Engine, Policy, Request
from heston_rb.engines.rb.barrier import barrier_unit, knock_out, operators_of
from heston_rb.engines.rb.coverage import ELSEWHERE, covered_features, refuse_uncovered
from heston_rb.engines.rb.european import EuropeanPatches, pieces
from heston_rb.engines.rb.greek_estimates import greek_estimates
from heston_rb.engines.rb.premium import Premium
from heston_rb.engines.rules.parity import Extent, Parity, european_valuation
from heston_rb.engines.rules.styles import by_style
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch
from heston_rb.finance.parameters import HestonLaw
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.valuation import Valuation

# A function's outer knots stay this share inside the coverage, clear of rounding.
_INSIDE = 0.9999


class ReducedEngine(Engine):
    """Prices from a stored model. It never extrapolates, and never calls another engine."""

    name = "rb"
    laws = (HestonLaw,)
    # An estimate above this share of the time value spoils implied vols and the signs of Greeks.
    policy = Policy(
        time_value_share=0.01,
        passes_on_poor_greeks=True,
        cost=Cost(per_set=50, per_expiry=0, per_row=0.26),
        cost_with_derivatives=Cost(per_set=290, per_expiry=1.3, per_row=1.2),
    )
    rows_at_once = 50_000

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.coverage = archive.header["coverage"]
        self.features = covered_features(self.coverage)
        self.european = EuropeanPatches(archive)

    @property
    def title(self) -> str:
        return ELSEWHERE

    def refusals(self, batch: Batch) -> Refusals:
        refusals = super().refusals(batch)
        if not refusals.refuses_all:
            # Rows that go in one call need their parity anyway. For more it would waste memory.
            c = batch.contracts
            extent = c.derived(Parity).extent if len(c.spot) <= self.rows_at_once else Extent.of(c)
            refuse_uncovered(self.coverage, batch, extent, refusals)
        return refusals

    def strike_range(self, batch: Batch) -> Array:
        c, reach = batch.contracts, _INSIDE * np.array(self.coverage["moneyness"])[:, None]
        strikes = c.spot * np.exp((c.rate - c.dividend) * c.maturity + reach)
        if "barrier" in self.coverage:
            knots = np.array(self.coverage["barrier"]["knots"])[[0, -1], None]
            strikes = np.where(c.barred, knots * barrier_unit(c), strikes)
        return np.asarray(strikes)

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        result = by_style(batch, request, self._european, self._path_dependent)
        if request.derivatives == Derivatives.ALL:
            degree = self.archive.header["config"]["truth"]["degree"]
            result.greek_estimates += greek_estimates(batch, result.estimate, degree)
        return result

    def _european(self, batch: Batch, request: Request) -> Valuation:
        return european_valuation(batch, request, self.european.unit_put)

    def _path_dependent(self, batch: Batch, request: Request) -> Valuation:
        barred, result = batch.contracts.barred, request.zeros(batch)
        with one_thread():
            if barred.any():
                result.put(
                    barred, knock_out(self.archive, batch.take(barred), request.with_derivatives)
                )
            if not barred.all():
                americans = batch.take(~barred)
                european = self._european(americans.vanilla(), request)
                result.put(~barred, european + self._premium(americans, request))
        return result

    def _premium(self, batch: Batch, request: Request) -> Valuation:
        """American less European, in currency. A type that is never exercised early has no part."""
        c, result = batch.contracts, request.zeros(batch)
        x, v0, operators = np.log(c.spot / c.strike), batch.dynamics.by_row.v0, operators_of(batch)
        for of_type in groups(c.type):
            name = f"premium/{OptionType(c.type[of_type[0]]).word}"
            if name not in self.archive:
                continue
            model: Premium = self.archive[name]
            sets, index = distinct_columns(np.vstack([v0[of_type], operators[of_type].T]))
            for chosen, among_type, place in pieces(index, np.zeros(sets.shape[1], dtype=np.intp)):
                rows, of_sets = of_type[among_type], sets[:, chosen]
                where = (of_sets[1:].T, of_sets[0], place, c.maturity[rows], x[rows])
                result.put(rows, model.evaluate(*where, request.with_derivatives))
        return result.times(c.strike)
