"""Values in many scenarios from a few of them, where each scenario needs a fit of its own.

The value is a polynomial in the shocks, whose degree rises until the next would not matter. Its
nodes are scenarios, which Gaussian elimination picks: these are discrete Leja points (Bos, De
Marchi, Sommariva and Vianello, 2010). So no scenario is priced twice, and none in vain.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from heston_rb.base.arrays import Array, Indices, Mask
from heston_rb.finance.scenarios import Shocks
from heston_rb.pricing.risk.pricer import Values

# From places among the rows and a scenario's number to their values in it.
ScenarioValues = Callable[[Indices, int], Values]

# A lower degree may seem to have converged by accident. A price that needs a higher one is not
# smooth, and is priced in each scenario.
_LEAST_DEGREE, _MOST_DEGREE = 3, 9
# Changes fall no faster than this from degree to degree: an odd or an even one may nearly vanish.
_FASTEST_FALL = 0.25
# A change below this share of a row's own estimates may be their noise.
_NOISE_SHARE = 0.5
# A scenario that has its fit already is preferred as a node, unless another is this much better.
_PREFERENCE = 3.0
# A term that is this small in every scenario is a sum of earlier ones.
_DEPENDENT = 1e-7


def by_sampling(price: ScenarioValues, shocks: Shocks, is_fitted: Mask, allowed: Array) -> Values:
    """The values by (row, scenario), until a degree changes each row by less than it is `allowed`.

    The last change joins the estimates.
    """
    values = Values.missing(len(allowed), len(is_fitted))
    so_far, (noise, last_change) = np.zeros(values.value.shape), np.zeros((2, len(allowed)))
    is_priced, waiting = np.zeros(len(is_fitted), dtype=bool), np.arange(len(allowed))
    for degree, terms in enumerate(_newton_terms(shocks, is_fitted)):
        before = so_far[waiting]
        for node, term in terms:
            found = price(waiting, node)
            values.put((waiting, node), found)
            so_far[waiting] += np.outer(found.value - so_far[waiting, node], term)
            noise[waiting], is_priced[node] = np.maximum(noise[waiting], found.estimate), True
        change = np.abs(so_far[waiting] - before).max(axis=1)
        change, last_change[waiting] = (
            np.maximum(change, _FASTEST_FALL * last_change[waiting]),
            change,
        )
        is_done = (degree >= _LEAST_DEGREE) & (
            change <= np.maximum(allowed, _NOISE_SHARE * noise)[waiting]
        )
        done = waiting[is_done]
        cells = np.ix_(done, np.flatnonzero(~is_priced))
        values.value[cells] = so_far[cells]
        values.estimate[cells] = (noise[done] + change[is_done])[:, None]
        values.engine[cells] = values.engine[done, is_priced.argmax(), None]
        if not len(waiting := waiting[~is_done]):
            return values
    for scenario in np.flatnonzero(~is_priced).tolist():
        values.put((waiting, scenario), price(waiting, scenario))
    return values


def _newton_terms(shocks: Shocks, is_fitted: Mask) -> Iterator[list[tuple[int, Array]]]:
    """For each degree, its terms: a node, and a polynomial that is 1 there, 0 at earlier ones."""
    moves = (
        np.log1p(shocks.spot),
        shocks.vol,
        np.log(shocks.vol_factor),
        shocks.rate,
        shocks.dividend,
    )
    axes = [chebvander(2 * (x - x.min()) / np.ptp(x) - 1, _MOST_DEGREE) for x in moves if np.ptp(x)]
    earlier: list[tuple[int, Array]] = []
    for degree in range(_MOST_DEGREE + 1):
        count = len(earlier)
        for chosen in combinations_with_replacement(range(len(axes)), degree):
            term = np.ones(len(is_fitted))
            for number, axis in enumerate(axes):
                term *= axis[:, chosen.count(number)]
            for node, other in earlier:
                term -= term[node] * other
            if np.abs(term).max() > _DEPENDENT:
                node = int((np.abs(term) * np.where(is_fitted, _PREFERENCE, 1.0)).argmax())
                earlier.append((node, term / term[node]))
        if len(earlier) == count:
            return
        yield earlier[count:]
