"""From an order to a result: each row goes from engine to engine until one prices it well."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Indices, in_pieces
from heston_rb.base.errors import (
    SOLVE_FAILURES,
    CoverageError,
    HestonRBError,
    InputError,
    ModelFileError,
    SolverError,
    one_line,
)
from heston_rb.engines.protocol import DEFAULT_TOLERANCE, Derivatives, Engine, Request
from heston_rb.engines.rules.portfolio import PayoffEngine
from heston_rb.engines.rules.settled import SettlingEngine, settled_rows
from heston_rb.finance.contracts import Batch, OptionType
from heston_rb.finance.limits import require_allowed
from heston_rb.finance.results import PriceResult, greek_columns, with_index
from heston_rb.finance.valuation import Valuation
from heston_rb.pricing import acceptance
from heston_rb.pricing.prepared import Order

OnError = Literal["raise", "mark"]
Progress = Callable[[int], None]

# These engines discretise each contract, and their prices are kept within the vanilla's.
_DISCRETISING = ("spectral", "fem")
# Under `auto`, finite elements are not asked to improve on an estimate below this share.
_BEYOND_FEM = 2e-6
_STABILITY = np.array(["", "sampled", "rigorous"], dtype=object)
_OVERFLOW = "the price is not finite: the inputs are too extreme"
_UNSETTLED = "the Greeks have not converged for these parameters"


class Options(NamedTuple):
    """The arguments of `Book.price`. With `pass_on`, a row that is priced poorly moves on."""

    greeks: bool = False
    implied_vol: bool = False
    errors: OnError = "mark"
    tolerance: float | None = None
    pass_on: bool = False
    progress: Progress | None = None

    @property
    def prices_only(self) -> bool:
        return not (self.greeks or self.implied_vol) and self.errors in ("raise", "mark")


def price_order(engines: Iterable[Engine], order: Order, options: Options) -> PriceResult:
    """An engine is drawn from `engines` only when a row needs it."""
    if options.errors not in ("raise", "mark"):
        raise InputError(f"errors = {options.errors!r} is invalid: it must be one of raise, mark")
    if order.faults and options.errors == "raise":
        raise InputError(order.faults[min(order.faults)])
    with np.errstate(all="ignore"):
        run = _Run(order, options)
        for engine in engines if run.is_waiting else ():
            run.try_engine(engine)
            if not run.is_waiting:
                break
        columns = run.columns()
    if len(order.shape) != 1:
        columns = {name: column.reshape(order.shape)[()] for name, column in columns.items()}
    return with_index(PriceResult(**columns), order.labels)


def _request(options: Options) -> Request:
    derivatives = Derivatives.ALL if options.greeks else Derivatives.NONE
    if options.tolerance is None:
        return Request(derivatives, DEFAULT_TOLERANCE)
    require_allowed("tolerance", options.tolerance)
    if np.ndim(options.tolerance):
        raise InputError("tolerance must be one number for all contracts")
    return Request(derivatives, float(options.tolerance), stated=True)


class _Run:
    """The best price so far for each row, and the rows that still wait for a better one."""

    def __init__(self, order: Order, options: Options) -> None:
        self._order, self._options, self._request = order, options, _request(options)
        self._count = count = len(order.batch)
        # None stands for all rows, which spares the usual call its indexing.
        self._waiting: Indices | None = None
        if order.faults or not count:
            self._waiting = np.delete(np.arange(count), list(order.faults))
        self._values: Valuation | None = None
        self._names, self._engine_of = [""], np.zeros(count, dtype=np.intp)
        self._problems: dict[int, HestonRBError] = {}

    @property
    def is_waiting(self) -> bool:
        return self._waiting is None or len(self._waiting) > 0

    @property
    def _best(self) -> Valuation:
        if self._values is None:
            self._values = Valuation.zeros(self._count, self._options.greeks)
            self._values.table.fill(np.nan)
        return self._values

    def try_engine(self, plain: Engine) -> None:
        order, rows = self._order, self._waiting
        batch = order.batch if rows is None else order.batch.take(rows)
        engine = plain
        if order.batch.contracts.derived(settled_rows) is not None:
            engine = SettlingEngine(engine)
        if order.payoff is not None:
            engine = PayoffEngine(engine, order.payoff)

        refused = np.zeros(0, dtype=np.intp)
        if refusals := engine.refusals(batch):
            rows = np.arange(self._count) if rows is None else rows
            # Under `auto` the spectral engine takes what is left, so no refusal is final.
            for row, text in ({} if self._options.pass_on else refusals.messages()).items():
                self._problems[int(rows[row])] = CoverageError(text)
            refused, rows = rows[refusals.mask], rows[~refusals.mask]
            if not len(rows):
                return
            batch = batch.take(~refusals.mask)

        self._names.append(engine.name)
        poor = [refused]
        if rows is None and self._count <= engine.rows_at_once:
            poor.append(self._price(engine, batch, None))
        else:
            rows = np.arange(self._count) if rows is None else rows
            poor += [self._price(engine, batch.take(p), rows[p]) for p in _chunks(batch, engine)]
        self._waiting = np.sort(np.concatenate(poor)) if any(map(len, poor)) else refused

    def _price(self, engine: Engine, batch: Batch, rows: Indices | None) -> Indices:
        """Price these rows, keep what improves on earlier engines, and return the poor ones."""
        request = self._request
        if self._options.pass_on and engine.name == "fourier":
            request = request._replace(tolerance=min(request.tolerance, acceptance.FOURIER_IN_AUTO))
        values = self._evaluate(engine, batch, request, rows)
        if engine.name in _DISCRETISING and self._order.payoff is None:
            acceptance.keep_within_vanilla(batch, values, request)
        self._keep_better(values, rows)
        poor = self._poor_rows(engine, batch, values)
        if self._options.progress:
            self._options.progress(len(batch) - len(poor))
        return poor if rows is None else rows[poor]

    def _evaluate(
        self, engine: Engine, batch: Batch, request: Request, rows: Indices | None
    ) -> Valuation:
        """A failed solve costs only the rows that cause it, which are found by halving."""
        try:
            return engine.evaluate(batch, request)
        except SOLVE_FAILURES as error:
            if isinstance(error, ModelFileError):
                raise
            rows = np.arange(len(batch)) if rows is None else rows
            values = Valuation.zeros(len(batch), request.with_derivatives)
            if len(batch) == 1:
                values.table.fill(np.nan)
                self._problems.setdefault(int(rows[0]), _as_problem(engine, error))
                return values
        for half in (slice(len(batch) // 2), slice(len(batch) // 2, None)):
            values.put(half, self._evaluate(engine, batch.take(half), request, rows[half]))
        return values

    def _keep_better(self, values: Valuation, rows: Indices | None) -> None:
        number = len(self._names) - 1
        if rows is None and self._values is None:
            self._values = values
            self._engine_of.fill(number)
            return
        rows, best = np.arange(self._count) if rows is None else rows, self._best
        better = np.isfinite(values.value) & ~(values.estimate >= best.estimate[rows])
        if self._options.greeks:
            # Greeks that have converged are worth more than digits beyond the tolerance.
            scale = self._order.batch.contracts.scale[rows]
            gains_greeks = np.isnan(best.d_x[rows]) & (
                values.estimate <= self._request.tolerance * scale
            )
            better = (better | gains_greeks) & (np.isnan(best.d_x[rows]) | ~np.isnan(values.d_x))
        best.put(rows[better], values.take(better))
        self._engine_of[rows[better]] = number

    def _poor_rows(self, engine: Engine, batch: Batch, values: Valuation) -> Indices:
        if not self._options.pass_on:
            return np.zeros(0, dtype=np.intp)
        request = self._request
        if engine.name == "spectral":
            request = request._replace(tolerance=max(request.tolerance, _BEYOND_FEM))
        good = acceptance.meets_tolerance(batch.contracts, values, request)
        if engine.name == "rb" and self._order.payoff is None:
            good &= acceptance.resolves_time_value(batch.contracts, values)
        if engine.name == "fourier":
            # No discretisation improves on a converged integral, or on a payoff's own misfit.
            converged = values.estimate <= _BEYOND_FEM * batch.contracts.scale
            converged |= self._order.payoff is not None
            good |= converged & np.isfinite(
                values.d_x if request.with_derivatives else values.value
            )
        return (~good).nonzero()[0]

    def _messages(self) -> AnyArray:
        """Blank the rows that have no price, and say why."""
        values, messages = self._best, _STABILITY[:1].repeat(self._count)
        last = values.d_x if self._options.greeks else values.value
        if np.isfinite(values.value @ last + values.estimate @ values.estimate):
            return messages
        unpriced = ~(np.isfinite(values.value) & np.isfinite(values.estimate))
        values.table[:, unpriced], self._engine_of[unpriced] = np.nan, 0
        for row in np.flatnonzero(unpriced | np.isnan(last)).tolist():
            problem = self._problems.get(row) if unpriced[row] else SolverError(_UNSETTLED)
            if self._options.errors == "raise":
                raise problem or CoverageError(_OVERFLOW)
            messages[row] = self._order.faults.get(row) or str(problem or _OVERFLOW)
        return messages

    def columns(self) -> dict[str, AnyArray]:
        """The fields of a `PriceResult`, flat."""
        messages, values, batch = self._messages(), self._best, self._order.batch
        proved, indicated = values.bound == values.bound, values.indicator == values.indicator
        values.indicator[proved] = np.nan
        columns: dict[str, AnyArray] = {
            "price": values.value,
            "engine": np.array(self._names, dtype=object).take(self._engine_of),
            "error_estimate": values.estimate,
            "error_bound": values.bound,
            "error_indicator": values.indicator,
            "stability": _STABILITY.take(np.add(proved, indicated, dtype=np.intp)),
            "message": messages,
        }
        if batch.contracts.derived(settled_rows) is not None:
            stock = (batch.contracts.type == OptionType.ASSET) & (self._engine_of > 0)
            columns["engine"][stock] = "spot"
        if self._options.implied_vol:
            from heston_rb.pricing.implied import implied_vols

            has_payoff = self._order.payoff is not None
            implied = implied_vols(batch, values.value, values.estimate, has_payoff)
            columns["implied_vol"], columns["implied_vol_reason"] = implied
        return columns | greek_columns(batch, values) if self._options.greeks else columns


def _chunks(batch: Batch, engine: Engine) -> Iterable[Indices | slice]:
    """Chunks keep memory flat. Rows are sorted first, to keep those that share work together."""
    if len(batch) <= engine.rows_at_once:
        return [slice(None)]
    c = batch.contracts
    keys: list[AnyArray] = [batch.parameters.index]
    if engine.name in _DISCRETISING:
        keys = [c.maturity, c.type, c.exercise, c.dividend, c.rate, c.schedule, *keys]
    return in_pieces(np.lexsort(keys), engine.rows_at_once)


def _as_problem(engine: Engine, error: Exception) -> HestonRBError:
    if isinstance(error, HestonRBError):
        return error
    return SolverError(f"the {engine.name} engine failed: {one_line(error)}")
