"""The short way for the commonest call: prices of European calls and puts at one parameter set.

The kernels need a tenth of a millisecond for a surface, and `dispatch` several times that for its
bookkeeping. Whatever is unusual here, bad input included, gives None and is left to `dispatch`,
whose results these are.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import SolverError
from heston_rb.engines import compiled
from heston_rb.engines.fourier import engine as fourier
from heston_rb.engines.protocol import Request
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.engines.rules.parity import Forwards
from heston_rb.finance.contracts import Contracts, OptionType
from heston_rb.finance.labels import Labels, shared_labels
from heston_rb.finance.limits import ALLOWED
from heston_rb.finance.parameters import Heston, HestonParameters, ParameterSets
from heston_rb.finance.results import PriceResult, columns_of, with_index
from heston_rb.finance.valuation import Valuation
from heston_rb.pricing.acceptance import FOURIER_IN_AUTO, TIME_VALUE_SHARE

# The rows of the tables in compiled/parity.c. Expired contracts are no longer plain.
_NUMBERS = ("spot", "strike", "maturity", "rate", "dividend")
_STRIKE, _MATURITY = 2, 3
_MONEYNESS, _LEAST_PUT, _CASH, _ASSET, _UNIT = range(5)
_ALLOWED = np.array([(0.0, 1.0), *(ALLOWED[name][:2] for name in _NUMBERS)])
_ALLOWED[_MATURITY, 0] = sys.float_info.min
_TERMS = frozenset(("type", *_NUMBERS))
_IS_CALL = {"put": 0.0, "call": 1.0}
# More rows than this are priced in chunks, and then the bookkeeping no longer counts.
_MOST_ROWS = 50_000
_WORDS = {
    word: np.array([word], dtype=object) for word in ("", "rb", "fourier", "sampled", "rigorous")
}


class PlainEuropeans(NamedTuple):
    """`extent` holds the ends of the maturities, and then those of the moneyness."""

    shape: tuple[int, ...]
    strikes: Array
    forwards: Forwards
    parity: Array
    extent: list[float]
    set_index: Indices
    labels: Labels | None = None

    def price(
        self,
        parameters: HestonParameters | None,
        engine: str,
        reduced: ReducedEngine | None,
        tolerance: float | None,
    ) -> PriceResult | None:
        """`engine` is the user's choice, and `reduced` is needed unless that is Fourier."""
        heston, request = one_set(parameters), usual_request(tolerance)
        if heston is None or request is None or compiled.kernels is None:
            return None
        sets = ParameterSets(np.array([heston]), self.set_index)
        if engine == "fourier":
            values = fourier.unit_put(sets, self.forwards, request)
        elif reduced is not None and reduced.covers(heston, *self.extent):
            try:
                values = reduced.european.unit_put(sets, self.forwards, request)
            except SolverError:
                return None
        else:
            return None
        if compiled.kernels.apply_parity(self.parity, values.table):
            return None
        result = _result(values, "fourier" if engine == "fourier" else "rb")
        if engine == "auto" and not self._improve(result, values, sets, request):
            return None
        if len(self.shape) == 1:
            return with_index(result, self.labels)
        columns = columns_of(result).items()
        return PriceResult(**{name: column.reshape(self.shape)[()] for name, column in columns})

    def _improve(
        self, result: PriceResult, values: Valuation, sets: ParameterSets, request: Request
    ) -> bool:
        """Pass rb's poor rows to Fourier. False if that does not settle them."""
        p = self.parity
        time_value = values.value - (p[_LEAST_PUT] + p[_CASH] + p[_ASSET]) * p[_UNIT]
        allowed = np.minimum(request.tolerance * self.strikes, TIME_VALUE_SHARE * time_value)
        (rows,) = (values.estimate > allowed).nonzero()
        if not len(rows):
            return True
        tight = request._replace(tolerance=min(request.tolerance, FOURIER_IN_AUTO))
        exact = fourier.unit_put(sets.take(rows), self.forwards.take(rows), tight)
        failed = compiled.kernels.apply_parity(p.take(rows, axis=1), exact.table)
        wanted = np.minimum(request.tolerance * self.strikes[rows], values.estimate[rows])
        if failed or (exact.estimate >= wanted).any():
            return False
        values.put(rows, exact)
        result.engine[rows], result.stability[rows] = "fourier", ""
        return True


def plain_terms(terms: dict[str, Any]) -> PlainEuropeans | None:
    """From the arguments of `price`."""
    kind = terms.get("type")
    if not (terms.keys() <= _TERMS and type(kind) is str and kind in _IS_CALL):
        return None
    numbers = [terms.get(name, 0.0 if name == "dividend" else None) for name in _NUMBERS]
    labels = shared_labels(terms)
    try:
        arrays = [np.asarray(value) for value in numbers if type(value) not in (float, int)]
        if any(array.dtype.kind not in "fi" for array in arrays):
            return None
        return _tabulated(np.broadcast(0.0, *arrays).shape, labels, _IS_CALL[kind], *numbers)
    except (ValueError, OverflowError):
        return None


def plain_contracts(
    c: Contracts, shape: tuple[int, ...], labels: Labels | None
) -> PlainEuropeans | None:
    """From a book's valid contracts."""
    if not (c.all_plain and c.call_or_put.all()):
        return None
    columns = (c.type == OptionType.CALL, *(getattr(c, name) for name in _NUMBERS))
    return _tabulated(shape, labels, *(column.reshape(shape) for column in columns))


def _tabulated(
    shape: tuple[int, ...], labels: Labels | None, *columns: Any
) -> PlainEuropeans | None:
    terms = np.empty((len(columns), *shape))
    count = terms.size // len(columns)
    if compiled.kernels is None or not 0 < count <= _MOST_ROWS:
        return None
    for row, column in enumerate(columns):
        terms[row] = column
    terms, parity, extent = terms.reshape(-1, count), np.empty((_UNIT + 1, count)), np.empty(4)
    if compiled.kernels.tabulate_parity(terms, _ALLOWED, parity, extent):
        return None
    forwards = Forwards(terms[_MATURITY], parity[_MONEYNESS], np.zeros(count, dtype=bool))
    set_index = np.zeros(count, dtype=np.intp)
    return PlainEuropeans(
        shape, terms[_STRIKE], forwards, parity, extent.tolist(), set_index, labels
    )


def one_set(p: HestonParameters | None) -> Heston[float] | None:
    if not isinstance(p, HestonParameters):
        return None
    values = (p.v0, p.kappa, p.theta, p.sigma, p.rho)
    for value in values:
        if not isinstance(value, float | int):
            return None
    return Heston(*map(float, values))


def usual_request(tolerance: float | None) -> Request | None:
    if tolerance is None:
        return Request()
    low, high, _ = ALLOWED["tolerance"]
    usual = type(tolerance) is float and low <= tolerance <= high
    return Request(tolerance=tolerance, stated=True) if usual else None


def _result(values: Valuation, engine: str) -> PriceResult:
    """One patch prices all rows, so the first tells what kind of stability they have."""
    price, estimate, indicator, bound = values.table
    stability = "" if engine == "fourier" else "sampled"
    if bound[0] == bound[0]:
        stability = "rigorous"
        indicator.fill(np.nan)
    count = len(price)
    return PriceResult(
        price=price,
        engine=_WORDS[engine].repeat(count),
        error_estimate=estimate,
        error_bound=bound,
        error_indicator=indicator,
        stability=_WORDS[stability].repeat(count),
        message=_WORDS[""].repeat(count),
    )
