"""What the leverage is fitted to: smoothed European vols, and guides beyond the quotes."""

import math
from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.calibration.chain import Chain
from heston_rb.calibration.leverage.closeness import closeness_for
from heston_rb.calibration.leverage.smoothing import Gaps, noise_of, smoothed
from heston_rb.calibration.quote_pricer import heston_prices
from heston_rb.engines.protocol import Request
from heston_rb.finance import black
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.events import FittedEvents

# These were tuned on the real chains of scripts/bench/leverage.py: firmer guides pull the wings off
# their quotes, and looser ones let L run wild beyond them.
#
# Guides stand at these numbers of deviations from the forward, if they are this far beyond the
# quotes and worth this share of their deviation.
_GUIDES = np.array([-4.0, -3.0, -2.2, -1.5, -0.9, -0.4, 0.4, 0.9, 1.5, 2.2, 3.0])
_CLEARANCE, _LEAST_GUIDE = 0.35, 2e-3
# A guide's noise, as a share of its vol, for each deviation that it lies beyond the quotes.
_GUIDE_NOISE = 0.01
# Expiries within this ratio are neighbours. Beyond all their quotes the gap from Heston's smile
# follows its trend for this far in z.
_NEIGHBOURHOOD, _FOLLOWED = 1.6, 0.25
# Below a later expiry, a total variance leaves room to grow like this power of the maturity.
_ROOM = 0.3
# A premium of early exercise leaves at least this share of a quote's time value.
_LEAST_EUROPEAN = 0.05
# Heston's time value is held above this share of the strike, where Fourier still gives its vol.
_LEAST_VALUE = 1e-10


class Targets(NamedTuple):
    """European `contracts`, with their vols, the `noise` of those, and plain Heston's vols."""

    contracts: Contracts
    vol: Array
    noise: Array
    heston_vol: Array


class Smiles:
    """A chain and its guides, under the plain `heston` parameters with the `events`."""

    def __init__(self, chain: Chain, heston: Array, events: FittedEvents) -> None:
        self._chain, self._order = chain, np.concatenate(chain.expiries)
        c, counts = chain.contracts.take(self._order), np.array(list(map(len, chain.expiries)))
        firsts, lasts = counts.cumsum() - counts, counts.cumsum() - 1
        expiry, self._maturities = np.arange(len(counts)).repeat(counts), c.maturity[firsts]
        x = -chain.contracts.moneyness
        at_the_money = [np.interp(0.0, x[rows], chain.vol[rows]) for rows in chain.expiries]
        self._at_the_money = np.array(at_the_money)
        deviation = self._at_the_money * np.sqrt(self._maturities)

        # Each guide starts from the outermost quote on its side.
        outermost = np.where(_GUIDES < 0, firsts[:, None], lasts[:, None])
        beyond = np.sign(_GUIDES) * (_GUIDES + c.moneyness[outermost] / deviation[:, None])
        is_clear = beyond > _CLEARANCE
        nearest, moves = outermost[is_clear], (_GUIDES * deviation[:, None])[is_clear]
        rows: Indices = np.append(np.arange(len(c)), nearest)
        self._contracts = c.take(rows).changed(
            strike=np.append(c.strike, c.strike[nearest] * np.exp(c.moneyness[nearest] + moves)),
            type=np.append(c.type, np.where(moves < 0, OptionType.PUT, OptionType.CALL)),
        )
        self._expiry, self._sources = expiry[rows], self._order[rows]
        self._beyond = np.append(np.zeros(len(c)), beyond[is_clear])
        z = np.arcsinh(-self._contracts.moneyness / deviation[self._expiry])
        self._z = self._held_near_quotes(z, firsts, lasts)
        self._closeness = closeness_for(events)
        self._heston_vol = _vols(self._contracts, heston, events)

    def _held_near_quotes(self, z: Array, firsts: Indices, lasts: Indices) -> Array:
        """The z at which to read the gaps: beyond the quotes nearby, it soon levels off."""
        logs = np.log(self._maturities)
        is_near = np.abs(logs[:, None] - logs) < math.log(_NEIGHBOURHOOD)
        low = np.where(is_near, z[firsts], np.inf).min(axis=1)
        high = np.where(is_near, z[lasts], -np.inf).max(axis=1)
        inside = z.clip(low[self._expiry], high[self._expiry])
        return np.asarray(inside + _FOLLOWED * np.tanh((z - inside) / _FOLLOWED))

    def targets(self, premiums: Array) -> Targets:
        """The targets for the quotes less their `premiums` of early exercise, in currency."""
        chain, c, quoted = self._chain, self._contracts, slice(len(self._chain))
        value = np.maximum(chain.value - premiums / chain.unit, _LEAST_EUROPEAN * chain.value)
        root = np.sqrt(c.maturity)
        own = chain.contracts
        european = black.implied_deviation(own.moneyness, value) / np.sqrt(own.maturity)
        vol, noise = european[self._order], noise_of(chain, european)[self._sources]
        gap, share = np.log(vol / self._heston_vol[quoted]), noise[quoted] / vol
        expiry, drift = self._expiry[quoted], self._closeness.drift
        gaps = smoothed(self._maturities, expiry, self._z[quoted], gap, share, drift)

        cuts = _cuts(self._maturities, self._at_the_money, gaps)
        vol = self._heston_vol * np.exp(gaps.at(self._expiry, self._z) - cuts[self._expiry])
        noise = self._closeness.noise_left * noise + _GUIDE_NOISE * self._beyond * vol
        worth = black.time_value(np.abs(c.moneyness), vol * root)
        kept = (self._beyond == 0) | (worth > _LEAST_GUIDE * vol * root)
        return Targets(c.take(kept), vol[kept], noise[kept], self._heston_vol[kept])


def _cuts(maturities: Array, at_the_money: Array, gaps: Gaps) -> Array:
    """What to take off the logarithm of each expiry's vols, so that it does not spoil later ones.

    Where total variances cross, the expiry that strays further from Heston's fit is to blame. One
    that is too low costs only itself. One that is too high is brought below the others.
    """
    levels = gaps.at(np.arange(len(maturities)), np.zeros(len(maturities)))
    strays, logs = np.abs(levels - np.median(levels)), np.log(maturities)
    variances = 2 * np.log(at_the_money) + logs
    later_by, excess = logs - logs[:, None], variances[:, None] - variances
    is_to_blame = (later_by > 0) & (excess > 0) & (strays[:, None] > strays)
    return np.asarray(np.where(is_to_blame, excess + _ROOM * later_by, 0.0).max(axis=1) / 2)


def _vols(c: Contracts, heston: Array, events: FittedEvents) -> Array:
    request = Request(tolerance=_LEAST_VALUE / 10, stated=True)
    prices = heston_prices(c, heston, events, request).value
    value = prices / c.strike * np.exp(c.rate * c.maturity) - black.intrinsic(c)
    ceiling = (1 - 1e-9) * np.exp(np.minimum(c.moneyness, 0.0))
    deviation = black.implied_deviation(c.moneyness, np.fmin(np.fmax(value, _LEAST_VALUE), ceiling))
    return np.asarray(deviation / np.sqrt(c.maturity))
