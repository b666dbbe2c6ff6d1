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
from heston_rb.finance.leverage import highest_leverage
from heston_rb.finance.market import cash_ahead, escrowed
from heston_rb.finance.parameters import total_variance
from heston_rb.finance.schedules import Schedule
from heston_rb.finance.smiles import LEAST_VOL, event_variance, without_events

# From Europeans to their prices and error estimates.
EuropeanPricer = Callable[[Batch], tuple[Array, Array]]

# The table's strikes, as z = arcsinh(ln(K / F) / deviation). At twice the step, the reading of an
# index's weekly smile errs by hundredths of a vol point.
_STEP, _BELOW, _ABOVE = 0.15, 25, 20
_Z: Array = _STEP * np.arange(-_BELOW, _ABOVE + 1, dtype=float)
# Strikes beyond this distance in ln(K / F) and in z are not priced: they would stretch the mesh.
_FARTHEST, _ALWAYS_PRICED = 2.5, 1.5
# A vol counts if it is known to this share. Beyond the last that does, the smile goes on straight
# in z, and its doubt grows by so many of these shares for each unit of z.
_KNOWN, _DOUBT_GROWTH = 0.1, 2.0
# Where Fourier gives the wings, a solve's correction of them counts if it is known to this share.
_CORRECTION_KNOWN = 0.002
# Events hold at most this share of an option's variance. A fitted move can exceed what a mark has.
_MOST_OF_EVENTS = 0.99
# An event explains a move of the spot up to about so many of its standard deviations.
_EXPLAINED = 3.0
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


def escrow_factors(c: Contracts, strikes: Array) -> Array:
    """Roughly, Black's vol on the forward over the vol of a spot that drops by its cash dividends.

    Until its ex-date a dividend is part of the spot, and so adds to its variance. The
    `strikes` replace the rows' own, and may have a first axis more.
    """
    weighted = np.zeros(len(c))
    for rows, schedule in c.by_schedule(c.pays_cash):
        for time, amount in schedule.cash_dividends:
            weighted[rows] += amount * time / c.maturity[rows] * (time <= c.maturity[rows])
    return np.asarray(1 + weighted / np.sqrt(c.spot * strikes))


class ModelSmiles:
    """The vols at each row's maturity, around its `forward`. NaN if the model gives none.

    With cash dividends they are those of a spot that drops by them, as an option's own vol is.
    """

    def __init__(self, batch: Batch, price: EuropeanPricer) -> None:
        self._batch, self._price, self._calm = batch, price, dict[bytes, ModelSmiles]()
        self.forward = forwards(batch.contracts)
        keys = np.array([*market_keys(batch), batch.contracts.maturity], dtype=float)
        _, self._smile_of = distinct_columns(keys)
        firsts = np.unique(self._smile_of, return_index=True)[1]
        puts = Batch(european_puts(batch.contracts), batch.dynamics).take(firsts)
        maturity = puts.contracts.maturity
        variance = total_variance(puts.dynamics.by_row, maturity)
        variance += event_variance(puts.dynamics, 0.0, maturity)
        self._deviation = np.sqrt(np.maximum(variance, LEAST_VOL**2 * maturity))

        vols, doubts = self._table(puts, self.forward[firsts], price)
        roughness = np.abs(np.diff(vols, _STENCIL))
        doubts += _ERROR_PER_DIFFERENCE * np.pad(roughness, [(0,), (_STENCIL // 2,)], "edge")
        self._vols, self._doubts = vols, doubts

    def _table(self, puts: Batch, forward: Array, price: EuropeanPricer) -> tuple[Array, Array]:
        """The vols by (smile, strike) of options out of the money, and their error estimates."""
        x = np.outer(self._deviation, np.sinh(_Z))
        is_near = (np.abs(x) < _FARTHEST) | (np.abs(_Z) < _ALWAYS_PRICED)
        is_priced = is_near & (forward > 0)[:, None]
        smile, x = np.nonzero(is_priced)[0], x[is_priced]
        kind = np.where(x > 0, OptionType.CALL, OptionType.PUT)
        options = puts.take(smile).changed(strike=forward[smile] * np.exp(x), type=kind)
        table = np.full((2, *is_priced.shape), np.nan)
        c = options.contracts
        table[:, is_priced] = _vols(options, x, price) / escrow_factors(c, c.strike)
        if not c.pays_cash.any() or highest_leverage(puts.dynamics) is not None:
            return _extended(table, _KNOWN, rises=True)

        # Cash dividends take a solve, which is blind in the wings. Fourier sees them without.
        guide = np.full_like(table, np.nan)
        guide[:, is_priced] = _vols(Batch(escrowed(c), options.dynamics), x, price)
        guide_vols, guide_doubts = _extended(guide, _KNOWN, rises=True)
        ratios, doubts = _extended(table / guide_vols, _CORRECTION_KNOWN, rises=False)
        return ratios * guide_vols, doubts * guide_vols + guide_doubts

    def at(self, rows: Indices, log_moneyness: Array) -> tuple[Array, Array]:
        """The vols of these rows at `log_moneyness[row, :]` = ln(K / F), and their estimates."""
        smile = self._smile_of[rows, None]
        z = np.nan_to_num(np.arcsinh(log_moneyness / self._deviation[smile])).clip(_Z[0], _Z[-1])
        first, weights = stencils(_Z, z.ravel(), _STENCIL)
        nodes = (len(_Z) * smile + first.reshape(z.shape))[..., None] + np.arange(_STENCIL)
        vols = np.vecdot(self._vols.take(nodes), weights.reshape(nodes.shape))
        return vols, self._doubts[smile, np.rint(z / _STEP).astype(np.intp) + _BELOW]

    def aged(
        self,
        rows: Indices,
        log_moneyness: Array,
        vols: Array,
        years: Array | float,
        moves: Array | float = 0.0,
    ) -> Array:
        """`vols[row, :]` at this ln(K / F), so many years later: each stays but for its events.

        With the events' variance E up to the maturity T, and E' of it still to come, vol^2 - E / T
        stays, and E' over the time that is left is added. An event that passes leaves the smile
        that the model has without it. Today's smile holds that one around each place to which the
        spot may jump, so it goes along with the spot's `moves`, as far as the event explains them.
        """
        dynamics, maturity = self._batch.dynamics.take(rows), self._batch.contracts.maturity[rows]
        today = event_variance(dynamics, 0.0, maturity)
        if not (np.any(years) and today.any()):
            return vols
        to_come = event_variance(dynamics, years, maturity)
        per_year, latest = (today / maturity)[:, None], float(np.max(years))
        if (begun := event_variance(dynamics, 0.0, maturity, latest)).any():
            reach = _EXPLAINED * np.sqrt(np.maximum(begun, 1e-300))[:, None]
            carried = log_moneyness - reach * np.tanh(np.log1p(moves) / reach)
            calm, _ = self._without_events(latest).at(rows, carried)
            added = self.at(rows, log_moneyness)[0] ** 2 - calm**2
            passed = (today - to_come) / np.maximum(begun, 1e-300)
            per_year = per_year + passed[:, None] * (added - (begun / maturity)[:, None])
        share = _MOST_OF_EVENTS * vols**2 / np.maximum(per_year, _MOST_OF_EVENTS * vols**2)
        later = (to_come / np.maximum(maturity - years, 1e-300))[:, None]
        return np.asarray(np.sqrt(vols**2 + share * (later - per_year)))

    def _without_events(self, years: float) -> "ModelSmiles":
        """The smiles without the events that begin within so many years."""
        c, dynamics = self._batch.contracts, self._batch.dynamics
        if (key := event_variance(dynamics, 0.0, c.maturity, years).tobytes()) not in self._calm:
            self._calm[key] = ModelSmiles(Batch(c, without_events(dynamics, years)), self._price)
        return self._calm[key]


def _vols(options: Batch, log_moneyness: Array, price: EuropeanPricer) -> Array:
    """Two rows: Black's vols of Europeans out of the money, and their error estimates."""
    c, (value, error) = options.contracts, price(options)
    unit, root = c.strike * np.exp(-c.rate * c.maturity), np.sqrt(c.maturity)
    deviation = black.implied_deviation(-log_moneyness, value / unit)
    vega = unit * root * black.slope(-log_moneyness, deviation)
    return np.array([deviation / root, error / np.maximum(vega, 1e-300)])


def _extended(table: Array, known: float, rises: bool) -> tuple[Array, Array]:
    """Values and doubts by (smile, strike), with new ones beyond the last `known` to this share.

    Those go on straight where the wing `rises`, and otherwise flat.
    """
    for wing in (np.s_[:, _BELOW:], np.s_[:, _BELOW::-1]):
        values, doubts = table[0][wing], table[1][wing]
        is_known = doubts < known * values
        # At the money even a rough vol is the best there is.
        is_known[:, 0] = True
        last = np.logical_and.accumulate(is_known, axis=1).sum(axis=1, keepdims=True) - 1
        edge, before = (np.take_along_axis(values, np.maximum(k, 0), 1) for k in (last, last - 1))
        beyond = np.arange(values.shape[1]) - last
        growth = _DOUBT_GROWTH * known * edge * _STEP * beyond
        np.copyto(doubts, np.take_along_axis(doubts, last, 1) + growth, where=beyond > 0)
        np.copyto(values, edge + rises * np.maximum(edge - before, 0.0) * beyond, where=beyond > 0)
    return table[0], table[1]
