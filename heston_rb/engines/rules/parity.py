"""European prices in currency, from the undiscounted put of strike 1."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask, Rows
from heston_rb.engines import compiled
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.finance import features
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.payoffs import PAYOFF_LINES
from heston_rb.finance.valuation import DECAY, DELTA, GAMMA, Valuation

_ROUND_OFF = 4 * float(np.finfo(float).eps)


class _Multiples(NamedTuple):
    """A type's undiscounted price as multiples of the unit put, of 1 and of F / K.

    That is in units of the strike if `per_strike`. compiled/parity.c has the same order.
    """

    put: float = 0.0
    cash: float = 0.0
    forward: float = 0.0
    per_strike: bool = False


def _multiples(kind: OptionType) -> _Multiples:
    """A type's multiples. Notes and futures never come here, and have zeros."""
    if kind > OptionType.ASSET:
        return _Multiples()
    cash_below, asset_below, cash, asset = PAYOFF_LINES[kind].tolist()
    return _Multiples(cash_below - cash, cash, asset, per_strike=bool(asset_below or asset))


MULTIPLES = np.array(list(map(_multiples, OptionType)), dtype=float)


class Forwards(NamedTuple):
    """All that a European price needs besides the model. x is ln(F / K)."""

    maturity: Array
    x: Array
    digital: Mask

    def take(self, rows: Rows) -> "Forwards":
        return Forwards(self.maturity[rows], self.x[rows], self.digital[rows])


# Gives the put P of strike 1, or for a digital the digital put P - P_x.
UnitPut = Callable[[Dynamics, Forwards, Request], Valuation]


class _ParityRows(NamedTuple):
    """The rows of a `Parity.table`. A limit that a price does not have is infinite."""

    moneyness: Array
    forward: Array
    least_put: Array
    puts: Array
    cash: Array
    asset: Array
    unit: Array
    least_price: Array
    most_price: Array


class Extent(NamedTuple):
    """The ends of the maturities, and the largest absolute moneyness."""

    shortest: float
    longest: float
    widest: float

    @classmethod
    def of(cls, c: Contracts) -> "Extent":
        widest = np.fmax.reduce(np.abs(c.moneyness), initial=0.0)
        return cls(c.maturity.min(initial=np.inf), c.maturity.max(initial=0), widest)


class Parity:
    """The parts of a European price that need no model: price = unit (puts P + cash + asset)."""

    def __init__(self, c: Contracts) -> None:
        if compiled.kernels is None:
            self.table, self.extent = np.array(_tabulated(c)), Extent.of(c)
        else:
            self.table, extent = np.empty((len(_ParityRows._fields), len(c))), np.empty(3)
            market = (c.spot, c.strike, c.maturity, c.rate, c.dividend)
            compiled.kernels.tabulate_parity(MULTIPLES, c.type, *market, self.table, extent)
            self.extent = Extent(*extent.tolist())
        self.forwards = Forwards(c.maturity, self.table[0], c.digital)
        self.all_struck = features.UNSTRUCK.isdisjoint(c.features) or bool(c.struck.all())

    @cached_property
    def rows(self) -> _ParityRows:
        return _ParityRows(*self.table)

    @property
    def price_limits(self) -> Array:
        """The rows `least_price` and `most_price`."""
        return self.table[-2:]


def _tabulated(c: Contracts) -> _ParityRows:
    forward, unit = np.exp(c.moneyness), c.scale * np.exp(-c.rate * c.maturity)
    puts, cash, forwards, _ = MULTIPLES.take(c.type, axis=0).T
    asset, is_alive = forwards * forward, c.maturity != 0
    least_put = np.where(c.call_or_put, np.maximum(1 - forward, 0.0), 0.0)
    intrinsic = np.where(c.call_or_put, (least_put + cash + asset) * unit, 0.0)
    least_price = np.where(is_alive, intrinsic, -np.inf)
    most_price = np.where(is_alive & c.digital, unit, np.inf)
    return _ParityRows(
        c.moneyness, forward, least_put, puts, cash, asset, unit, least_price, most_price
    )


def european_valuation(
    batch: Batch, request: Request, unit_put: UnitPut, *, clip: bool = True
) -> Valuation:
    """Apply homogeneity, parity and discounting, and `clip` to the no-arbitrage limits."""
    c = batch.contracts
    parity = c.derived(Parity)
    if parity.all_struck:
        result = unit_put(batch.dynamics, parity.forwards, request)
    else:
        result = request.zeros(batch)
        if c.struck.any():
            options = (batch.dynamics.take(c.struck), parity.forwards.take(c.struck))
            result.put(c.struck, unit_put(*options, request))
    if clip and not request.derivatives and compiled.kernels is not None:
        compiled.kernels.apply_parity(_ROUND_OFF, parity.table, result.table)
    else:
        _apply_parity(c, parity.rows, result, request, clip)
    return result


def _apply_parity(
    c: Contracts, parity: _ParityRows, result: Valuation, request: Request, clip: bool
) -> None:
    if clip:
        result.clip_value(parity.least_put, 1.0)
    value = result.value
    # In this order, rounding cannot lift a call above the forward.
    value *= parity.puts
    value += parity.cash
    value += parity.asset
    if clip:
        np.maximum(value, 0.0, out=value)
    result.estimate += _ROUND_OFF * value

    if clip and request.derivatives == Derivatives.ALL:
        _clip_spot_derivatives(result, parity.forward, c.call_or_put)
    if request.with_derivatives:
        result.derivatives *= parity.puts
        result.by_x += parity.asset
        result.d_rate = c.maturity * (result.d_x - value)
        rate, dividend = c.short_rates
        result.d_maturity += (rate - dividend) * result.d_x - rate * value
        of_greeks = result.greek_estimates
        of_greeks *= np.abs(parity.puts)
        of_greeks[: GAMMA + 1] += _ROUND_OFF * np.abs(result.by_x)
        of_greeks[DECAY] += _ROUND_OFF * np.abs(result.d_maturity)
        of_greeks[DECAY] += (
            np.abs(rate - dividend) * of_greeks[DELTA] + np.abs(rate) * result.estimate
        )
    result.table *= parity.unit


def _clip_spot_derivatives(put: Valuation, forward: Array, vanilla: Mask) -> None:
    """Keeps a put's delta between -1 and 0, and its gamma from being negative."""
    convexity = np.maximum(put.d_xx - put.d_x, 0.0)
    slope = np.minimum(np.maximum(put.d_x, -forward), 0.0)
    put.d_x_bound += vanilla * np.abs(slope - put.d_x)
    put.d_x = np.where(vanilla, slope, put.d_x)
    put.d_xx = np.where(vanilla, slope + convexity, put.d_xx)
