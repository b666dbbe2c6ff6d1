"""The spectral engine: what it prices, refuses, and leaves to a faster one."""

from functools import partial

import numpy as np

from heston_rb.base.arrays import Mask
from heston_rb.engines.protocol import BEYOND_FEM, DEFAULT_TOLERANCE, Engine, Policy, Request
from heston_rb.engines.rules.deterministic import lack_variance, with_deterministic_limit
from heston_rb.engines.rules.styles import by_style, with_notes
from heston_rb.engines.spectral.fixings import scale_with_strike
from heston_rb.engines.spectral.jobs import exercise_premiums, solve_rows
from heston_rb.finance.contracts import Batch
from heston_rb.finance.features import FIXINGS, NOTES, STANDARD
from heston_rb.finance.leverage import LeveragedLaw, highest_leverage
from heston_rb.finance.parameters import HestonLaw
from heston_rb.finance.refusals import Refusals
from heston_rb.finance.valuation import Valuation


class SpectralEngine(Engine):
    name = "spectral"
    laws = (HestonLaw, LeveragedLaw)
    features = STANDARD | NOTES | FIXINGS
    # In a fit, an at-the-money vol is then good to 0.01 points.
    policy = Policy(discretises=True, tolerance_in_fits=4e-5, final_estimate=BEYOND_FEM)

    def refusals(self, batch: Batch) -> Refusals:
        c, refusals = batch.contracts, super().refusals(batch)
        if FIXINGS.isdisjoint(c.features):
            return refusals
        is_geometric = c.of_schedule(lambda s: bool(s.average and s.average.is_geometric)) > 0
        refusals.add(is_geometric, f"average must not be geometric for {self.title}")
        has_fixings, where = c.has_fixings, f"with an average or a start_time for {self.title}"
        refusals.add(has_fixings & c.barred, f"lower and upper must be empty {where}")
        # A grid of strikes cannot follow a digital's jump, which stays sharp near v = 0.
        is_priced = c.call_or_put | (c.digital & scale_with_strike(batch))
        refusals.add(has_fixings & ~is_priced, f"type must be call or put {where}")
        refusals.add(has_fixings & lack_variance(batch), f"the variance must not vanish {where}")
        return refusals

    def leaves(self, batch: Batch, request: Request) -> Mask | None:
        """The rows that need a grid of strikes and have no leverage, if only prices are asked for.

        A simulation with plain Heston as its control is ten times as fast for those.
        """
        c = batch.contracts
        is_one_of_many = request.baseline is not None or request.share_of_work < 1
        needs_more = request.with_derivatives or request.tolerance < DEFAULT_TOLERANCE
        if FIXINGS.isdisjoint(c.features) or is_one_of_many or needs_more:
            return None
        leverage = highest_leverage(batch.dynamics)
        needs_grid = c.has_fixings & ~scale_with_strike(batch)
        return np.asarray(needs_grid & (leverage is None or leverage == 0))

    def exercise_premiums(self, batch: Batch, request: Request) -> Valuation:
        return exercise_premiums(batch, request)

    def evaluate(self, batch: Batch, request: Request) -> Valuation:
        pricer = partial(with_deterministic_limit, solve=solve_rows)
        options = partial(by_style, european=pricer, path_dependent=pricer)
        return with_notes(batch, request, options, pricer)
