"""Calls and puts at their own implied vols, which scenarios move by a convention."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Mask
from heston_rb.engines.black.prices import BlackMarkets, BlackPrices, black_prices
from heston_rb.engines.protocol import DEFAULT_TOLERANCE
from heston_rb.engines.rules.greek_aims import greek_units
from heston_rb.finance import black
from heston_rb.finance.ageing import aged, without_model
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.features import STANDARD
from heston_rb.finance.market import cash_ahead, escrowed
from heston_rb.finance.scenarios import Shocks
from heston_rb.finance.smiles import LEAST_VOL
from heston_rb.finance.valuation import SPOT_POWERS
from heston_rb.pricing.implied import implied_vols
from heston_rb.pricing.smile.model_smiles import ModelSmiles, escrow_factors

# From options that may be exercised early, the prices of their Europeans and a tolerance, to the
# premiums of that and their error estimates.
PremiumPricer = Callable[[Batch, Array, float], tuple[Array, Array]]

# An option's vol is expected within this share of its European's.
_SPREAD = 0.05
# A premium below this share of the tolerance is Black's, and takes no solve.
_NEGLIGIBLE = 0.003
# A second solve aims at an error this much smaller.
_FINER = 5.0
# The bumps of the Greeks: of the spot in deviations, of the vol as a share, of the time as a share
# of the maturity, and of the rate.
_SPOT_BUMP, _VOL_BUMP, _TIME_BUMP, _RATE_BUMP = 0.01, 0.005, 0.002, 1e-4
# On a lattice, gamma takes about the gap between two nodes.
_GAMMA_BUMP = 0.1
# A Greek's estimate has these multiples of its change with longer bumps, and of a lattice's error.
# tests/risk/test_total_estimates.py judges them. Rounding is a share of the spot.
_PER_CHANGE, _PER_LATTICE, _ROUND_OFF = 2.0, 10.0, 1e-11


def is_listed(c: Contracts, has_payoff: bool) -> Mask:
    """The live calls and puts without barriers or fixings: those that have an implied vol."""
    is_plain = c.call_or_put & ~c.barred & ~c.rows_beyond(STANDARD)
    return np.asarray(is_plain & (c.maturity > 0) & (not has_payoff))


class Sensitivities(NamedTuple):
    """Derivatives by the spot, by the implied vol, by the years that pass, and by the rate."""

    delta: Array
    gamma: Array
    vega: Array
    time_decay: Array
    d_rate: Array


@dataclass(frozen=True)
class ListedOptions:
    """Calls and puts with the `vol` of each today, which is known to its `doubt`.

    A vol stays with its strike, unless it `follows_the_forward` along the model's `smiles`. Those
    also know the events.
    """

    batch: Batch
    vol: Array
    doubt: Array
    smiles: ModelSmiles | None = None
    tolerance: float = DEFAULT_TOLERANCE
    follows_the_forward: bool = False

    @classmethod
    def of_europeans(cls, batch: Batch, smiles: ModelSmiles, tolerance: float) -> "ListedOptions":
        """The rows at the vols of the model's Europeans."""
        c = batch.contracts
        vol, doubt = smiles.at(np.arange(len(c)), np.log(c.strike / smiles.forward)[:, None])
        return cls(batch, vol[:, 0], doubt[:, 0], smiles, tolerance)

    def with_own_vols(self, premiums_of: PremiumPricer, is_thorough: bool) -> "ListedOptions":
        """From `of_europeans`, the rows at the vols of their own prices.

        Such a price is the European's, which its smile gives accurately, plus the premium of early
        exercise. Where a vega is tiny even that says less than the European's vol does. So the two
        vols are weighed by their inverse variances. If it `is_thorough`, a premium that leaves much
        doubt in the vol is solved again.
        """
        c = self.batch.contracts
        if not len(rows := np.flatnonzero(c.path_dependent & ~np.isnan(self.vol))):
            return self
        batch, c, vol = self.batch.take(rows), c.take(rows), self.vol[rows]
        european = _prices(escrowed(c), vol * escrow_factors(c, c.strike))
        at_its_vol = _prices(c, vol)
        premium = at_its_vol - (_prices(c.vanilla(), vol) if c.pays_cash.any() else european)
        vega = np.maximum(_prices(c, (1 + _SPREAD) * vol) - at_its_vol, 1e-100) / (_SPREAD * vol)
        # Exercise that is worth next to nothing at this vol is so under the model too.
        error, allowed = np.abs(premium), self.tolerance * c.strike
        if len(pays := np.flatnonzero(error > _NEGLIGIBLE * allowed)):
            premium[pays], error[pays] = premiums_of(
                batch.take(pays), european[pays], self.tolerance
            )
        # Next to exercise a small error is a large one in vol, and a scenario brings its vega back.
        regained = black.ATM_VEGA * c.strike * np.sqrt(c.maturity) - vega
        is_telling = (2 * error * regained > allowed * vega) & (
            error < _FINER * _SPREAD * vol * vega
        )
        if is_thorough and len(again := np.intersect1d(pays, np.flatnonzero(is_telling))):
            premium[again], error[again] = premiums_of(
                batch.take(again), european[again], self.tolerance / _FINER
            )
        own, noise = (
            implied_vols(batch, european + premium, error, has_payoff=False).vol,
            error / vega,
        )
        weight = np.where(np.isnan(own), 0.0, 1 / (1 + (noise / (_SPREAD * vol)) ** 2))

        vols, doubts = self.vol.copy(), self.doubt.copy()
        vols[rows] = np.where(np.isnan(premium), np.nan, vol + weight * np.nan_to_num(own - vol))
        doubts[rows] += np.sqrt(weight) * noise
        return replace(self, vol=vols, doubt=doubts)

    def values(self, shocks: Shocks, years: Array | float) -> tuple[BlackPrices, Mask]:
        """The values by (row, scenario) so many years later, and the cells whose vol hit its floor.

        The shocks of the spot and the vol may be given by (row, scenario) too. An estimate holds
        what the doubt in the vol does to the difference from today.
        """
        c = self.batch.contracts
        later = aged(without_model(c), years)
        then, spots = later.batch.contracts, c.spot[:, None] * (1 + shocks.spot)
        vols, doubts = self._later_vols(then, spots, shocks, years)
        vols = shocks.shocked_vols(vols)
        is_floored, vols = (vols < LEAST_VOL) & (then.maturity > 0)[:, None], vols.clip(LEAST_VOL)

        markets = BlackMarkets(spots, vols, shocks.rate, shocks.dividend)
        value, estimate = black_prices(then, markets, self.tolerance / 2)
        vegas = _vegas(then, spots, vols)
        change = vegas * shocks.vol_factor - _vegas(c, c.spot[:, None], self.vol[:, None])
        estimate += self.doubt[:, None] * np.abs(change) + doubts * vegas
        return BlackPrices(later.with_payments(value, spots), estimate), is_floored

    def _later_vols(
        self, then: Contracts, spots: Array, shocks: Shocks, years: Array | float
    ) -> tuple[Array, Array | float]:
        """The vols before their own shocks, and the doubt in their move along the smile."""
        vols, rows, strike = self.vol[:, None], np.arange(len(then)), then.strike[:, None]
        if self.smiles is None:
            return np.broadcast_to(vols, spots.shape), 0.0
        today = np.log(strike / self.smiles.forward[:, None])
        if not self.follows_the_forward:
            return np.broadcast_to(
                self.smiles.aged(rows, today, vols, years, shocks.spot), spots.shape
            ), 0.0
        shift = np.where(then.rows_with("on_future")[:, None], 0.0, shocks.rate - shocks.dividend)
        growth = ((then.rate - then.dividend)[:, None] + shift) * then.maturity[:, None]
        x = np.log(strike / np.maximum(spots - cash_ahead(then)[:, None], 1e-9 * spots)) - growth
        on_the_smile, doubts = self.smiles.at(rows, x)
        move = on_the_smile - self.smiles.at(rows, today)[0]
        moved = np.maximum(vols + move, LEAST_VOL)
        return self.smiles.aged(rows, x, moved, years), np.minimum(doubts, np.abs(move))

    def estimates(self, found: Sensitivities) -> Array:
        """The estimates of the first four `sensitivities`, which were `found`, by (Greek, row).

        Longer bumps show the differences' own error. That of a lattice, and the doubt in a vol,
        count as bumps in the price.
        """
        c, variance = self.batch.contracts, self.vol**2
        of_bumps = _PER_CHANGE * np.abs(np.subtract(self.sensitivities(stretch=2.0), found))[:-1]
        of_lattices = self.values(Shocks.none(1), 0.0)[0].estimate[:, 0]
        # Far from the strike, each derivative multiplies by the number of deviations.
        distance = 1 + np.abs(c.moneyness) / np.sqrt(variance * c.maturity)
        of_vols = self.doubt * _vegas(c, c.spot[:, None], self.vol[:, None])[:, 0] * distance**2
        units = greek_units(variance, c.maturity) / c.spot**SPOT_POWERS
        return np.asarray(
            of_bumps + units * (_PER_LATTICE * of_lattices + of_vols + _ROUND_OFF * c.spot)
        )

    def sensitivities(self, stretch: float = 1.0) -> Sensitivities:
        """The derivatives of `values`, by central differences; in time, by forward ones.

        Each bump is `stretch` times its usual length.
        """
        c, shift = self.batch.contracts, stretch * _VOL_BUMP * self.vol
        deviation = stretch * np.fmin(self.vol * np.sqrt(c.maturity), 1.0)
        move, wide = (
            _SPOT_BUMP * deviation,
            np.where(c.path_dependent, _GAMMA_BUMP, _SPOT_BUMP) * deviation,
        )
        # Today comes first, and then each of four bumps up and down.
        by_spot, by_wide, by_vol, by_rate = np.eye(9)[1::2] - np.eye(9)[2::2]
        bumps = Shocks.none(9)._replace(
            spot=np.outer(move, by_spot) + np.outer(wide, by_wide),
            vol=np.outer(shift, by_vol),
            rate=_RATE_BUMP * by_rate,
        )
        values = self.values(bumps, 0.0)[0].value
        first_date = np.minimum(c.first_rough_time, c.of_schedule(lambda s: s.first_dividend))
        years = stretch * np.minimum(
            _TIME_BUMP * c.maturity, np.minimum(first_date, 1 / DAYS_PER_YEAR) / 4
        )
        today, later = values[:, 0], self.values(bumps, years)[0].value[:, 0]
        return Sensitivities(
            delta=values @ by_spot / (2 * move * c.spot),
            gamma=(values @ by_wide**2 - 2 * today) / (wide * c.spot) ** 2,
            vega=values @ by_vol / (2 * shift),
            time_decay=(later - today) / years,
            d_rate=values @ by_rate / (2 * _RATE_BUMP),
        )


def _prices(c: Contracts, vols: Array) -> Array:
    markets = BlackMarkets.unshifted(c.spot[:, None], vols[:, None])
    return black_prices(c, markets, DEFAULT_TOLERANCE).value[:, 0]


def _vegas(c: Contracts, spots: Array, vols: Array) -> Array:
    """The vegas by (row, market) of the rows as plain Europeans: a scale for errors in a vol."""
    root = np.sqrt(c.maturity)[:, None]
    x = c.moneyness[:, None] + np.log(spots / c.spot[:, None])
    return np.asarray(c.strike[:, None] * root * black.slope(x, np.maximum(vols * root, 1e-12)))
