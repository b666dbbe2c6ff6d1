"""Prices of calls and puts in many markets, each with its own spot, vol and rates.

A European without cash dividends has Black's formula. Any other is read from a few lattices, as
each of those holds all spots.
"""

from typing import NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices, distinct_columns, groups, in_pieces
from heston_rb.engines.black.lattice import Lattices, LatticeSolves
from heston_rb.finance import black
from heston_rb.finance.choices import Exercise, OptionType
from heston_rb.finance.contracts import Contracts

# As a result names it.
BLACK_ENGINE = "black"
# Between two lattices, in the logarithm of the vol. At twice this, many markets next to the
# exercise boundary miss the tolerance and take a lattice of their own.
_VOL_GAP = 0.08
# The polynomials in the vol have this degree. They err by up to this share of their last
# difference, even across the exercise boundary.
_DEGREE, _ERROR_PER_DIFFERENCE = 4, 0.1
# In a rate, the parabola errs by this share of its distance from the chord.
_ERROR_PER_BEND = 0.25
# So few markets are solved each. Rows times markets at a time are limited for the memory.
_FEW_MARKETS, _CELLS_AT_ONCE = 10, 50_000


class BlackMarkets(NamedTuple):
    """`spot` and `vol` by (row, market), and each market's shifts of the two rates."""

    spot: Array
    vol: Array
    rate: Array
    dividend: Array

    @classmethod
    def unshifted(cls, spot: Array, vol: Array) -> "BlackMarkets":
        return cls(spot, vol, np.zeros(spot.shape[1]), np.zeros(spot.shape[1]))

    def of_rows(self, rows: Indices) -> "BlackMarkets":
        return self._replace(spot=self.spot[rows], vol=self.vol[rows])


class BlackPrices(NamedTuple):
    """Prices and their error estimates in currency, by (row, market)."""

    value: Array
    estimate: Array


def black_prices(c: Contracts, markets: BlackMarkets, tolerance: float) -> BlackPrices:
    """Prices calls and puts without barriers, within this share of the strike."""
    found = BlackPrices(np.full(markets.spot.shape, np.nan), np.zeros(markets.spot.shape))
    kinds = c.maturity == 0, c.early | c.pays_cash, c.rows_with("on_future")
    has_vols = np.flatnonzero(np.isfinite(markets.vol).all(axis=1) | kinds[0])
    for places in groups(*(kind[has_vols] for kind in kinds)):
        is_expired, needs_lattice, is_on_future = (kind[has_vols[places[0]]] for kind in kinds)
        # A future's yield is the interest rate.
        shifted = markets._replace(dividend=markets.rate) if is_on_future else markets
        for rows in in_pieces(has_vols[places], max(_CELLS_AT_ONCE // len(markets.rate), 1)):
            own, part = c.take(rows), shifted.of_rows(rows)
            if is_expired:
                found.value[rows] = np.maximum(own.exercise_gain(part.spot.T).T, 0.0)
            elif needs_lattice:
                found.value[rows], found.estimate[rows] = _by_lattices(own, part, tolerance)
            else:
                found.value[rows] = _by_formula(own, part)
    return found


def _by_formula(c: Contracts, markets: BlackMarkets) -> Array:
    maturity, strike = c.maturity[:, None], c.strike[:, None]
    rate, dividend = c.rate[:, None] + markets.rate, c.dividend[:, None] + markets.dividend
    x = np.log(markets.spot / strike) + (rate - dividend) * maturity
    side = np.where(c.type == OptionType.CALL, 1.0, -1.0)[:, None]
    value = np.maximum(side * np.expm1(x), 0.0) + black.time_value(x, markets.vol * maturity**0.5)
    return np.asarray(strike * np.exp(-rate * maturity) * value)


def _by_lattices(c: Contracts, markets: BlackMarkets, tolerance: float) -> BlackPrices:
    lattices = Lattices(c, tolerance)
    distinct, place = distinct_columns(np.vstack([markets.vol, markets.rate, markets.dividend]))
    if distinct.shape[1] <= _FEW_MARKETS:
        rates = np.tile(distinct[-2:], len(c))
        solves = LatticeSolves(
            np.arange(len(c)).repeat(distinct.shape[1]), distinct[:-2].ravel(), *rates
        )
        prices, estimates = lattices.prices(np.arange(len(c)), markets.spot, solves)
        of_cells = np.arange(len(c))[:, None] * distinct.shape[1] + place
        value, estimate = prices[of_cells, np.arange(len(place))], estimates[of_cells]
    else:
        value, estimate = _interpolated(c, lattices, markets, tolerance)
    gain = np.where(
        (c.exercise == Exercise.AMERICAN)[:, None], c.exercise_gain(markets.spot.T).T, 0
    )
    return BlackPrices(np.maximum(value, np.maximum(gain, 0.0)), estimate)


def _interpolated(
    c: Contracts, lattices: Lattices, markets: BlackMarkets, tolerance: float
) -> BlackPrices:
    """Reads the markets between lattices. One that errs too much there gets its own."""
    value, estimate, reading = np.full((3, *markets.vol.shape), np.inf)
    rates = _RateNodes.of(markets)
    counts = np.ceil(np.ptp(np.log(markets.vol), axis=1) / _VOL_GAP).astype(np.intp) + 1
    counts = np.maximum(counts, _DEGREE + 1)
    for rows in groups(counts):
        if (count := int(counts[rows[0]])) * len(rates.rate) < len(markets.rate):
            found = _between_vols(lattices, rows, markets.of_rows(rows), count, rates)
            value[rows], estimate[rows], reading[rows] = found
    rows, columns = np.nonzero(reading > tolerance * c.strike[:, None])
    if len(rows):
        own = markets.vol[rows, columns], markets.rate[columns], markets.dividend[columns]
        solves = LatticeSolves(np.arange(len(rows)), *own)
        prices, estimates = lattices.prices(rows, markets.spot[rows, columns, None], solves)
        value[rows, columns], estimate[rows, columns] = prices[:, 0], estimates
        reading[rows, columns] = 0.0
    return BlackPrices(value, estimate + reading)


class _RateNodes(NamedTuple):
    """Shifts at which to solve, and by (node, market) the weights of a price and of its error."""

    rate: Array
    dividend: Array
    weights: Array
    error_weights: Array

    @classmethod
    def of(cls, markets: BlackMarkets) -> "_RateNodes":
        rate, *by_rate = _parabola(markets.rate)
        dividend, *by_dividend = _parabola(markets.dividend)
        weights, of_chords = (
            (first[:, None] * second).reshape(-1, len(markets.rate))
            for first, second in zip(by_rate, by_dividend, strict=True)
        )
        nodes = rate.repeat(len(dividend)), np.tile(dividend, len(rate))
        return cls(*nodes, weights, _ERROR_PER_BEND * (weights - of_chords))


def _parabola(shifts: Array) -> tuple[Array, Array, Array]:
    """Up to three nodes, and by (node, shift) the weights of their parabola and of its chord."""
    nodes = np.unique(shifts)
    if len(nodes) <= 3:
        weights = (nodes[:, None] == shifts).astype(float)
        return nodes, weights, weights
    t = (shifts - nodes[0]) / (nodes[-1] - nodes[0])
    chord = np.array([1 - t, 0 * t, t])
    return np.linspace(nodes[0], nodes[-1], 3), chord + np.outer([-2, 4, -2], t * (1 - t)), chord


def _between_vols(
    lattices: Lattices, rows: Indices, markets: BlackMarkets, count: int, rates: _RateNodes
) -> tuple[Array, Array, Array]:
    """Prices from `count` vols for each row, the lattices' estimates, and that of the reading."""
    logs = np.log(markets.vol)
    low = logs.min(axis=1, keepdims=True)
    gap = np.maximum(np.ptp(logs, axis=1, keepdims=True), 1e-3) / (count - 1)
    vols = np.exp(low + gap * np.arange(count))
    row, vol, node = np.indices((len(rows), count, len(rates.rate))).reshape(3, -1)
    solves = LatticeSolves(row, vols[row, vol], rates.rate[node], rates.dividend[node])
    prices, estimates = lattices.prices(rows, markets.spot, solves)
    prices = prices.reshape(len(rows), count, len(rates.rate), -1)

    # Each market reads the vols around its own, by Newton's differences.
    place = (logs - low) / gap
    first = (np.rint(place).astype(np.intp) - 2).clip(0, count - _DEGREE - 1)
    stencil = (first[:, None] + np.arange(_DEGREE + 1)[:, None])[:, :, None]
    around = np.take_along_axis(prices, stencil, axis=1)
    lines = np.einsum("rvnm,nm->vrm", around, rates.weights)
    value, differences, t = lines[0], lines, place - first
    factor = np.ones_like(t)
    for order in range(1, _DEGREE + 1):
        differences, factor = np.diff(differences, axis=0), factor * (t - order + 1) / order
        value = value + factor * differences[0]
    reading = _ERROR_PER_DIFFERENCE * np.abs(differences[0])
    reading += np.abs(np.einsum("rnm,nm->rm", around[:, 2], rates.error_weights))
    of_rows = estimates.reshape(len(rows), -1).max(axis=1, keepdims=True)
    return value, np.broadcast_to(of_rows, value.shape), reading
