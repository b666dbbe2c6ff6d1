"""From a user's arguments to a result: each row goes to the first engine that accepts it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np

from heston_rb.base.arrays import AnyArray
from heston_rb.base.errors import CoverageError, InputError
from heston_rb.engines.protocol import Engine, PayoffEngine, evaluate_live
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import CALL, EUROPEAN, IN, OUT, Contracts
from heston_rb.finance.parameters import HESTON_NAMES, HestonParameters
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.results import PriceResult, greek_columns
from heston_rb.finance.valuation import Jet
from heston_rb.method.spaces.hierarchical import Function

OnError = Literal["raise", "mark"]
Progress = Callable[[int], None]

_CHUNK = 20_000
_STABILITY = np.array(["", "sampled", "rigorous"], dtype=object)


def price_arguments(
    engines: Iterable[Engine],
    parameters: HestonParameters,
    fields: Mapping[str, Any],
    payoff: Payoff | Function | None,
    greeks: bool,
    implied_vol: bool,
    errors: OnError,
) -> PriceResult:
    if not isinstance(parameters, HestonParameters):
        raise InputError("the first argument must be a HestonParameters")
    if errors not in ("raise", "mark"):
        raise InputError(f"errors = {errors!r} is invalid: it must be one of raise, mark")
    fields = {**fields, **{name: getattr(parameters, name) for name in HESTON_NAMES}}
    if payoff is not None:
        if fields["type"] is not None or fields["strike"] is not None or not callable(payoff):
            raise InputError("payoff must be a Payoff or a function, in place of type and strike")
        fields.update(type="call", strike=fields["spot"])
    contracts, shape = Contracts.broadcast(fields)
    columns = price_columns(engines, contracts, payoff, greeks, implied_vol, errors)
    if len(shape) != 1:
        columns = {name: column.reshape(shape)[()] for name, column in columns.items()}
    return PriceResult(**columns)


def price_columns(
    engines: Iterable[Engine],
    contracts: Contracts,
    payoff: Payoff | Function | None = None,
    greeks: bool = False,
    implied_vol: bool = False,
    errors: OnError = "mark",
    progress: Progress | None = None,
) -> dict[str, AnyArray]:
    """The fields of a `PriceResult`, flat. An engine is drawn from `engines` only when needed."""
    count = len(contracts)
    faults = contracts.faults()
    messages = faults.messages()
    if messages and errors == "raise":
        raise InputError(messages[min(messages)])
    waiting = (~faults.mask).nonzero()[0]
    simple = _simplified(contracts, payoff is None)
    values = Jet.zeros(count, greeks)
    values.data.fill(np.nan)
    names, chosen = [""], np.zeros(count, dtype=np.intp)
    reasons: dict[int, str] = {}
    for plain in engines if len(waiting) else ():
        engine = plain if payoff is None else PayoffEngine(plain, payoff)
        batch = simple if len(waiting) == count else simple.take(waiting)
        refusals = engine.refusals(batch)
        rows = waiting
        if refusals:
            refusals.mask &= ~batch.knocked
            rows, batch = waiting[~refusals.mask], batch.take(~refusals.mask)
            reasons = {int(waiting[row]): text for row, text in refusals.messages().items()}
        waiting = waiting[refusals.mask]
        chosen[rows] = len(names)
        names.append(engine.name)
        if len(rows):
            priced = _in_chunks(engine, batch, greeks, progress)
            values.put(slice(None) if len(rows) == count else rows, priced)
        if not len(waiting):
            break
    messages.update({row: reasons[row] for row in waiting.tolist()})
    data = values.data
    if not np.isfinite(data[jet.VALUE]).all():
        for row in np.flatnonzero(~np.isfinite(data[jet.VALUE])).tolist():
            messages.setdefault(row, "the price overflows: the inputs are too extreme")
            data[:, row], chosen[row] = np.nan, 0
    if messages and errors == "raise":
        raise CoverageError(messages[min(messages)])

    message = _STABILITY[:1].repeat(count)
    if messages:
        message[list(messages)] = list(messages.values())
    proved = ~np.isnan(data[jet.BOUND])
    columns: dict[str, AnyArray] = {
        "price": data[jet.VALUE],
        "engine": np.array(names, dtype=object).take(chosen),
        "error_estimate": data[jet.ESTIMATE],
        "error_bound": data[jet.BOUND],
        "error_indicator": np.where(proved, np.nan, data[jet.INDICATOR]),
        "stability": _STABILITY.take(np.add(proved, ~np.isnan(data[jet.INDICATOR]), dtype=np.intp)),
        "message": message,
    }
    if implied_vol:
        from heston_rb.finance import black

        priced_as = simple if payoff is None else simple.changed(type=-1.0)
        columns["implied_vol"] = black.implied_vol(priced_as, data[jet.VALUE], data[jet.ESTIMATE])
    return columns | greek_columns(contracts, values) if greeks else columns


def _simplified(contracts: Contracts, standard: bool) -> Contracts:
    """Make vanillas of options that are knocked in, or never worth exercising early."""
    c = contracts
    if not c.exotic:
        return c
    earned = np.where(c.type == CALL, c.dividend, c.rate)
    forgone = np.where(c.type == CALL, c.rate, c.dividend)
    pointless = (earned <= 0) & (forgone >= earned) & standard
    triggered = c.knocked & (c.knock == IN)
    return c.changed(
        exercise=np.where(pointless, EUROPEAN, c.exercise),
        lower=np.where(triggered, 0.0, c.lower),
        upper=np.where(triggered, np.inf, c.upper),
        knock=np.where(triggered, OUT, c.knock),
    )


def _in_chunks(
    engine: Engine, contracts: Contracts, greeks: bool, progress: Progress | None
) -> Jet:
    """Chunks keep memory flat. Rows are sorted first, so that equal parameters stay together."""
    size = _CHUNK // 100 if isinstance(engine, PayoffEngine) else _CHUNK

    def priced(chunk: Contracts) -> Jet:
        with np.errstate(over="ignore", invalid="ignore"):
            part = evaluate_live(engine, chunk, greeks)
        if progress:
            progress(len(chunk))
        return part

    if len(contracts) <= size:
        return priced(contracts)
    result, order = Jet.zeros(len(contracts), greeks), np.lexsort(contracts.heston)
    for rows in np.array_split(order, len(order) // size + 1):
        result.put(rows, priced(contracts.take(rows)))
    return result
