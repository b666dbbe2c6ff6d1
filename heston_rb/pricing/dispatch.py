"""The one road from an order to a result: rows go from engine to engine until priced well."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np

from heston_rb.base.arrays import AnyArray, Indices, Mask, in_pieces
from heston_rb.base.errors import (
    SOLVE_FAILURES,
    HestonRBError,
    InputError,
    ModelFileError,
    SolverError,
    one_line,
)
from heston_rb.engines.protocol import Baseline, Derivatives, Engine, Pricer, Request
from heston_rb.engines.rules.differences import FuturesEngine
from heston_rb.engines.rules.portfolio import TYPICAL_LEGS, PayoffEngine
from heston_rb.engines.rules.settled import SettlingEngine, settled_rows
from heston_rb.finance.contracts import Batch
from heston_rb.finance.limits import require_tolerance
from heston_rb.finance.results import PriceResult
from heston_rb.finance.valuation import Valuation
from heston_rb.pricing import acceptance
from heston_rb.pricing.ledger import Ledger
from heston_rb.pricing.prepared import Order

OnError = Literal["raise", "mark"]
Progress = Callable[[int], None]
# From this many parameter sets on, costs are worth comparing.
MANY_SETS = 8
_NO_ROWS = np.zeros(0, dtype=np.intp)
_PRICES, _WITH_GREEKS = Request(), Request(Derivatives.ALL)


class Options(NamedTuple):
    """The arguments of `Book.price`, and how the engines are to be driven.

    The `vanilla_engine` gives the limits of prices from engines that discretise. With `pass_on`, a
    row that is priced poorly moves on. With `by_cost`, so does one that the next engine prices
    faster. `rows_at_once` replaces each engine's own. The `baseline` and the `share_of_work`
    go into the `Request`.
    """

    vanilla_engine: Engine | None
    greeks: bool = False
    implied_vol: bool = False
    errors: OnError = "mark"
    tolerance: float | None = None
    pass_on: bool = False
    by_cost: bool = False
    progress: Progress | None = None
    rows_at_once: int | None = None
    baseline: Baseline | None = None
    share_of_work: float = 1.0
    black_greeks: bool = False


@np.errstate(all="ignore")
def price_order(engines: Iterable[Engine], order: Order, options: Options) -> PriceResult:
    """Prices an order. An engine is drawn from `engines` only when it is needed."""
    if options.errors not in ("raise", "mark"):
        raise InputError(f"errors = {options.errors!r} is invalid: it must be one of raise, mark")
    if order.faults and options.errors == "raise":
        raise InputError(order.faults[min(order.faults)])
    run, lineup, rival = _Run(order, options), iter(engines), None
    compares_costs = options.by_cost and len(order.batch.dynamics.table) >= MANY_SETS
    while run.is_waiting and (engine := rival or next(lineup, None)):
        rival = next(lineup, None) if compares_costs and engine.policy.cost else None
        run.try_engine(engine, rival)
    return run.ledger.result(options.implied_vol, options.black_greeks, options.errors == "raise")


def _request(options: Options) -> Request:
    request = _WITH_GREEKS if options.greeks else _PRICES
    if options.baseline or options.share_of_work != request.share_of_work:
        request = request._replace(baseline=options.baseline, share_of_work=options.share_of_work)
    if options.tolerance is None:
        return request
    require_tolerance(options.tolerance)
    return request._replace(tolerance=float(options.tolerance), stated=True)


class _Run:
    """One order on its way through the engines. For rows, None is all: that spares indexing."""

    def __init__(self, order: Order, options: Options) -> None:
        self._order, self._options, self._request = order, options, _request(options)
        self._count = count = len(order.batch)
        self.ledger = Ledger(order, self._request)
        self._waiting: Indices | None = None
        if order.faults or not count:
            self._waiting = np.delete(np.arange(count), list(order.faults))

    @property
    def is_waiting(self) -> bool:
        return self._waiting is None or len(self._waiting) > 0

    def _listed(self, rows: Indices | None) -> Indices:
        return np.arange(self._count) if rows is None else rows

    def _extended(self, engine: Engine) -> Pricer:
        pricer: Pricer = engine
        if self._order.batch.contracts.derived(settled_rows) is not None:
            pricer = SettlingEngine(pricer)
        if self._options.greeks and "on_future" in self._order.batch.contracts.features:
            pricer = FuturesEngine(pricer)
        return pricer if self._order.payoff is None else PayoffEngine(pricer, self._order.payoff)

    def try_engine(self, engine: Engine, rival: Engine | None) -> None:
        """Price the waiting rows that `engine` accepts, unless `rival` is faster on them."""
        rows, pricer, passed = self._waiting, self._extended(engine), _NO_ROWS
        batch = self._order.batch if rows is None else self._order.batch.take(rows)
        refusals = pricer.refusals(batch)
        if self._options.pass_on and (left := engine.leaves(batch, self._request)) is not None:
            if left.all():
                return
            refusals.add(left, f"{engine.title} takes it only if asked by name")
        if refusals or rival:
            self.ledger.refuse(rows, refusals, is_one_of_many=self._options.pass_on)
            if refusals.refuses_all:
                return
            rows, skipped = self._listed(rows), refusals.mask
            if rival:
                skipped = skipped | self._is_cheaper(rival, engine, batch)
            if skipped.all():
                return
            if skipped.any():
                passed, rows, batch = rows[skipped], rows[~skipped], batch.take(~skipped)

        most = self._options.rows_at_once or engine.rows_at_once
        if self._order.payoff is not None:
            most = max(most // TYPICAL_LEGS, 1)
        if len(batch) <= most:
            poor = [self._price(engine, pricer, batch, rows)]
        else:
            rows, chunks = self._listed(rows), _chunks(batch, engine, most)
            poor = [self._price(engine, pricer, batch.take(part), rows[part]) for part in chunks]
        is_whole = len(poor) == 1 and not len(passed)
        self._waiting = poor[0] if is_whole else np.sort(np.concatenate([passed, *poor]))

    def _is_cheaper(self, rival: Engine, engine: Engine, batch: Batch) -> Mask:
        """The rows of the parameter sets that `rival` prices in less time."""
        ours, theirs = engine.policy.cost_of(self._request), rival.policy.cost_of(self._request)
        if ours is None or theirs is None:
            return np.zeros(len(batch), dtype=bool)
        payoff = self._order.payoff
        legs = 1 if payoff is None else PayoffEngine(engine, payoff).legs_per_row
        is_cheaper = theirs.by_set(batch, legs) < ours.by_set(batch, legs)
        return np.asarray(is_cheaper[batch.dynamics.index] & ~rival.refusals(batch).mask)

    def _price(self, engine: Engine, pricer: Pricer, batch: Batch, rows: Indices | None) -> Indices:
        """Price these rows, enter them in the ledger, and return the poor ones."""
        options, policy, has_payoff = self._options, engine.policy, self._order.payoff is not None
        request = asked = self._request
        if options.pass_on and policy.aim < request.tolerance:
            asked = Request(request.derivatives, policy.aim, *request[2:])
        values = self._evaluate(engine.name, pricer, batch, asked, rows)
        # The compiled passes need this, whatever layout the engine chose.
        values.table = np.ascontiguousarray(values.table)
        if policy.discretises and options.vanilla_engine and not has_payoff:
            acceptance.keep_within_vanilla(batch, values, options.vanilla_engine)

        poor = _NO_ROWS
        if options.pass_on:
            poor = acceptance.poor_rows(batch, values, request, policy, has_payoff)
        self.ledger.enter(rows, values, engine.name)
        if options.progress:
            options.progress(len(batch) - len(poor))
        return poor if rows is None else rows[poor]

    def _evaluate(
        self, name: str, pricer: Pricer, batch: Batch, request: Request, rows: Indices | None
    ) -> Valuation:
        """The pricer's values. A failed solve costs only its own rows, which halving finds."""
        try:
            return pricer.evaluate(batch, request)
        except ModelFileError:
            raise
        except SOLVE_FAILURES as error:
            rows, values = self._listed(rows), request.zeros(batch)
            if len(batch) == 1:
                values.table.fill(np.nan)
                self.ledger.fail(int(rows[0]), _as_problem(name, error))
                return values
        for half in (slice(len(batch) // 2), slice(len(batch) // 2, None)):
            values.put(half, self._evaluate(name, pricer, batch.take(half), request, rows[half]))
        return values


def _chunks(batch: Batch, engine: Engine, size: int) -> Iterable[Indices]:
    """The rows in chunks that keep memory flat, sorted so that shared work stays together."""
    c = batch.contracts
    keys: list[AnyArray] = [batch.dynamics.index]
    if engine.policy.discretises:
        keys = [c.maturity, c.type, c.exercise, c.dividend, c.rate, c.schedule, *keys]
    return in_pieces(np.lexsort(keys), size)


def _as_problem(name: str, error: Exception) -> HestonRBError:
    if isinstance(error, HestonRBError):
        return error
    return SolverError(f"the {name} engine failed: {one_line(error)}")
