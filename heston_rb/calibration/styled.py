"""Quotes with their early exercise or cash dividends, and what those add to a European."""

from dataclasses import dataclass, replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.calibration import parity
from heston_rb.calibration.chain import Chain, european_contracts
from heston_rb.calibration.forwards import QuotesInMarket
from heston_rb.calibration.quote_pricer import with_parameters
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Engine, Request
from heston_rb.finance.choices import Exercise
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.market import present_value_of_cash
from heston_rb.finance.valuation import Valuation


@dataclass(frozen=True)
class QuoteStyle:
    """The contracts behind the quotes of `setting`. `carry` is the yield that exercise weighs."""

    setting: QuotesInMarket
    exercise: Exercise
    carry: float

    @classmethod
    def of(cls, setting: QuotesInMarket, chain: Chain) -> "QuoteStyle":
        """The style, with one yield: the stated one, else the long forwards' net of cash."""
        q, c = setting.quotes, chain.contracts
        exercise = Exercise.AMERICAN if q.exercise == "american" else Exercise.EUROPEAN
        if np.isfinite(q.dividend).any():
            return cls(setting, exercise, float(np.nanmedian(q.dividend)))
        cash = present_value_of_cash(setting.schedule, c.maturity, c.rate)
        yields = c.dividend + np.log(np.maximum(1 - cash / c.spot, 1e-9)) / c.maturity
        implied = float(np.average(yields, weights=c.maturity**2))
        return cls(setting, exercise, max(round(implied, 3), 0.0))

    @property
    def is_plain(self) -> bool:
        return self.exercise == Exercise.EUROPEAN and not self.setting.schedule.cash_dividends

    def contracts(self, european: Contracts) -> Contracts:
        """The real contracts, with each expiry's spot moved to keep the `european` forward.

        A yield for each expiry would do that too, but a spot that is a little off would then give
        the short ones a huge yield, and with it early exercise that the market does not have.
        """
        if self.is_plain:
            return european
        schedule = self.setting.schedule
        styled = european.changed(dividend=self.carry, exercise=self.exercise)
        styled = replace(styled, schedules=(schedule,)).with_zero_rates()
        growth = styled.rate - styled.dividend
        forward = european.strike * np.exp(european.moneyness)
        cash = present_value_of_cash(schedule, styled.maturity, growth)
        return styled.changed(spot=forward * np.exp(-growth * styled.maturity) + cash)

    def correction(self, engine: Engine, european: Contracts, values: Array) -> Valuation:
        """The price by `engine` less Fourier's European, in currency."""
        batch = with_parameters(self.contracts(european), values)
        is_premium = self.exercise == Exercise.AMERICAN and not self.setting.schedule.cash_dividends
        request = Request(tolerance=engine.policy.tolerance_in_fits)
        if is_premium and (premiums := engine.exercise_premiums(batch, request)) is not None:
            return premiums
        styled = engine.evaluate(batch, request)
        styled.value -= FourierEngine().evaluate(with_parameters(european, values), Request()).value
        if is_premium:
            styled.value = np.maximum(styled.value, 0.0)
        return styled

    def premiums(self, engine: Engine, values: Array, earlier: Array | float) -> Array:
        """What parity must take off the quotes that give the forwards, after `earlier` premiums."""
        q, rows = self.setting.quotes, parity.forward_rows(self.setting.pairs)
        premiums, forward = np.zeros(len(q.strike)), self.setting.forwards(earlier)
        rows = rows[forward[rows] > 0]
        if self.exercise == Exercise.AMERICAN and len(rows):
            european = european_contracts(q, rows, forward, q.type)
            covered = ~engine.refusals(with_parameters(self.contracts(european), values)).mask
            if covered.any():
                premiums[rows[covered]] = self.correction(
                    engine, european.take(covered), values
                ).value
        return premiums
