"""From a Heston fit to one with leverage, whose figures come from the public engine."""

from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.calibration.chain import Chain
from heston_rb.calibration.event_search import EventFit
from heston_rb.calibration.leverage.periods import fit_periods
from heston_rb.calibration.leverage.targets import Smiles
from heston_rb.calibration.quote_pricer import QuotePricer, heston_prices, with_parameters
from heston_rb.calibration.report import Leveraged, SearchOutcome
from heston_rb.calibration.styled import QuoteStyle
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import DEFAULT_TOLERANCE, Request
from heston_rb.engines.spectral.engine import SpectralEngine
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.leverage import Leverage, LeveragedLaw
from heston_rb.finance.market import Market, market_schedule
from heston_rb.finance.parameters import Heston

# The first fit takes Heston's premiums of early exercise off the quotes, and the second its own.
# Below this share of the strike, which is half their tolerance, Heston's stand.
_SMALL_PREMIUM = DEFAULT_TOLERANCE / 2


def _in_market(c: Contracts, market: Market) -> Contracts:
    """The contracts in a fit's market, as `price(market=...)` makes them."""
    schedule = market_schedule(market, None)
    return replace(c.changed(spot=market.spot, schedule=0), schedules=(schedule,)).with_zero_rates()


def _heston_premiums(with_curves: Contracts, flat: Contracts, values: Array) -> Array:
    """The quotes' premiums of early exercise under plain Heston, in currency.

    Puts take `flat` rates, under which their maturities share a march. Calls need the curves: a
    step of the yield may be all that makes their exercise pay.
    """
    premiums, is_call = np.zeros(len(flat)), flat.type == OptionType.CALL
    for contracts, rows in ((with_curves, is_call), (flat, ~is_call)):
        if rows.any():
            batch = with_parameters(contracts.take(rows), values)
            premiums[rows] = SpectralEngine().exercise_premiums(batch, Request()).value
    return premiums


def fit_leverage(
    chain: Chain, market: Market, style: QuoteStyle, base: EventFit, mixing: float
) -> SearchOutcome:
    """Fits a leverage on top of the `base` fit of plain Heston and any events."""
    optimum, events = base
    heston, engine = Heston(*optimum.values.tolist()), SpectralEngine()
    mixed = heston._replace(sigma=mixing * heston.sigma)
    contracts = _in_market(chain.contracts, market).changed(exercise=style.exercise)
    smiles = Smiles(chain, optimum.values, events)

    def fitted(premiums: Array) -> tuple[Leverage, Batch]:
        targets = smiles.targets(premiums)
        in_market = _in_market(targets.contracts, market)
        leverage = fit_periods(targets, in_market, heston, mixing, events)
        dynamics = Dynamics.shared(LeveragedLaw(leverage), mixed, len(chain))
        return leverage, Batch(contracts, dynamics)

    premiums = np.zeros(len(chain))
    if style.exercise:
        premiums = _heston_premiums(contracts, style.contracts(chain.contracts), optimum.values)
    leverage, batch = fitted(premiums)
    if (matters := premiums > _SMALL_PREMIUM * contracts.strike).any():
        premiums[matters] = engine.exercise_premiums(batch.take(matters), Request()).value
        leverage, batch = fitted(premiums)

    pricer = QuotePricer(chain, FourierEngine())
    plain = heston_prices(chain.contracts, optimum.values, events, Request())
    if not style.is_plain:
        plain.value += style.correction(engine, chain.contracts, optimum.values).value
    leveraged = Leveraged(leverage, mixing, pricer.in_vols(plain).vol, events)
    model = pricer.in_vols(engine.evaluate(batch, Request()))
    return SearchOutcome(chain, contracts, engine.name, optimum, model, model.vol, leveraged)
