"""The implied vols of a model's Europeans at any strike, from a table for each maturity."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, Indices, distinct_columns
from heston_rb.engines.equation.nodal import stencils
from heston_rb.finance import black
from heston_rb.finance.categorical import Categorical
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.market import cash_ahead
from heston_rb.finance.parameters import total_variance
from heston_rb.finance.schedules import Schedule
from heston_rb.finance.smiles import LEAST_VOL, event_variance

# From Europeans to their prices and error estimates.
EuropeanPricer = Callable[[Batch], tuple[Array, Array]]

# The table's strikes, as z = arcsinh(ln(K / F) / deviation). At twice the step, the reading of an
# index's weekly smile errs by hundredths of a vol point.
_STEP, _BELOW, _ABOVE = 0.15, 25, 20
_Z: Array = _STEP * np.arange(-_BELOW, _ABOVE + 1, dtype=float)
# Strikes beyond this distance in ln(K / F) and in z are not priced: they would stretch the mesh.
_FARTHEST, _ALWAYS_PRICED = 2.5, 1.5
# A vol counts if it is known to this share. Beyond the last that does, the smile goes on straight
# in z, and its doubt grows by this share of the vol for each unit of z.
_KNOWN, _DOUBT_GROWTH = 0.1, 0.2
_STENCIL, _ERROR_PER_DIFFERENCE = 6, 0.02


def european_puts(c: Contracts) -> Contracts:
    """Plain puts with the rows' markets and maturities. Equal markets share one schedule."""
    markets = Categorical.of(
        [
            Schedule(
                cash_dividends=own.cash_dividends,
                rate_curve=own.rate_curve,
                dividend_curve=own.dividend_curve,
                on_future=own.on_future,
            )
            for own in c.schedules
        ]
    )
    puts = c.vanilla().changed(type=OptionType.PUT)
    return replace(puts, schedule=markets.index[c.schedule], schedules=tuple(markets.values))


def market_keys(batch: Batch) -> list[AnyArray]:
    """What rows must agree in to have one surface of implied vols."""
    c = european_puts(batch.contracts)
    return [batch.dynamics.index, c.schedule, c.spot, *c.short_rates]


def forwards(c: Contracts) -> Array:
    """Each row's forward at its maturity, net of its cash dividends."""
    return np.asarray((c.spot - cash_ahead(c)) * np.exp((c.rate - c.dividend) * c.maturity))


class ModelSmiles:
    """Black's vols on the `forward` of each row, at its maturity. NaN if the model gives none."""

    def __init__(self, batch: Batch, price: EuropeanPricer) -> None:
        self.forward = forwards(batch.contracts)
        keys = np.array([*market_keys(batch), batch.contracts.maturity], dtype=float)
        _, self._smile_of = distinct_columns(keys)
        firsts = np.unique(self._smile_of, return_index=True)[1]
        puts = Batch(european_puts(batch.contracts), batch.dynamics).take(firsts)
        maturity = puts.contracts.maturity
        variance = total_variance(puts.dynamics.by_row, maturity)
        variance += event_variance(puts.dynamics, 0.0, maturity)
        self._deviation = np.sqrt(np.maximum(variance, LEAST_VOL**2 * maturity))

        vols, doubts = self._priced(puts, self.forward[firsts], price)
        for wing in (np.s_[:, _BELOW:], np.s_[:, _BELOW::-1]):
            _extend(vols[wing], doubts[wing])
        roughness = np.abs(np.diff(vols, _STENCIL))
        doubts += _ERROR_PER_DIFFERENCE * np.pad(roughness, [(0,), (_STENCIL // 2,)], "edge")
        self._vols, self._doubts = vols, doubts

    def _priced(self, puts: Batch, forward: Array, price: EuropeanPricer) -> tuple[Array, Array]:
        """The vols by (smile, strike) of options out of the money, and their error estimates."""
        x = np.outer(self._deviation, np.sinh(_Z))
        is_priced = ((np.abs(x) < _FARTHEST) | (np.abs(_Z) < _ALWAYS_PRICED)) & (forward > 0)[
            :, None
        ]
        smile, x = np.nonzero(is_priced)[0], x[is_priced]
        kind = np.where(x > 0, OptionType.CALL, OptionType.PUT)
        options = puts.take(smile).changed(strike=forward[smile] * np.exp(x), type=kind)
        c, (value, error) = options.contracts, price(options)
        unit, root = c.strike * np.exp(-c.rate * c.maturity), np.sqrt(c.maturity)
        deviation = black.implied_deviation(-x, value / unit)
        vols, doubts = np.full((2, *is_priced.shape), np.nan)
        vols[is_priced] = deviation / root
        doubts[is_priced] = error / np.maximum(unit * root * black.slope(-x, deviation), 1e-300)
        return vols, doubts

    def at(self, rows: Indices, log_moneyness: Array) -> tuple[Array, Array]:
        """The vols of these rows at `log_moneyness[row, :]` = ln(K / F), and their estimates."""
        smile = self._smile_of[rows, None]
        z = np.nan_to_num(np.arcsinh(log_moneyness / self._deviation[smile])).clip(_Z[0], _Z[-1])
        first, weights = stencils(_Z, z.ravel(), _STENCIL)
        nodes = (len(_Z) * smile + first.reshape(z.shape))[..., None] + np.arange(_STENCIL)
        vols = np.vecdot(self._vols.take(nodes), weights.reshape(nodes.shape))
        return vols, self._doubts[smile, np.rint(z / _STEP).astype(np.intp) + _BELOW]


def _extend(vols: Array, doubts: Array) -> None:
    """Fills in each wing beyond its last vol that is known. The columns run outwards."""
    is_known = doubts < _KNOWN * vols
    # At the money even a rough vol is the best there is.
    is_known[:, 0] = True
    last = np.logical_and.accumulate(is_known, axis=1).sum(axis=1, keepdims=True) - 1
    edge, before = (np.take_along_axis(vols, np.maximum(k, 0), 1) for k in (last, last - 1))
    beyond = np.arange(vols.shape[1]) - last
    doubt = np.take_along_axis(doubts, last, 1) + _DOUBT_GROWTH * edge * _STEP * beyond
    np.copyto(vols, edge + np.maximum(edge - before, 0.0) * beyond, where=beyond > 0)
    np.copyto(doubts, doubt, where=beyond > 0)
