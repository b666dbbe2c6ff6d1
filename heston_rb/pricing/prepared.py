"""Contracts that are checked once, to be priced many times."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from heston_rb.base.errors import InputError
from heston_rb.finance.contracts import Batch, Contracts, Exercise, Knock, OptionType
from heston_rb.finance.faults import find_faults
from heston_rb.finance.labels import Labels, shared_labels
from heston_rb.finance.parameters import Heston, HestonParameters, ParameterSets
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.terms import Terms, build_contracts, labels_of
from heston_rb.method.spaces.hierarchical import Function

Signed = TypeVar("Signed", bound=Callable[..., Any])


def takes_terms(*left_out: str) -> Callable[[Signed], Signed]:
    """Spell out a function's `**terms` as the fields of `Terms`, for help() and editors."""

    def decorate(function: Signed) -> Signed:
        own = inspect.signature(function)
        kept = [p for p in own.parameters.values() if p.kind != p.VAR_KEYWORD]
        terms = inspect.signature(Terms).parameters.values()
        added = [p for p in terms if p.name not in (*left_out, *own.parameters)]
        positional = [p for p in kept if p.kind != p.KEYWORD_ONLY]
        listed = [*positional, *added, *kept[len(positional) :]]
        function.__signature__ = own.replace(parameters=listed)  # type: ignore[attr-defined]
        return function

    return decorate


class Prepared:
    """Flat `contracts` in their simplest form, their `shape`, and the `faults` of invalid rows."""

    def __init__(
        self,
        contracts: Contracts,
        shape: tuple[int, ...],
        faults: Mapping[int, str],
        payoff: Payoff | Function | None = None,
        labels: Labels | None = None,
    ) -> None:
        self.stated, self.shape, self.payoff = contracts, shape, payoff
        self.labels = labels
        self.faults = {**find_faults(contracts), **faults}
        if payoff is not None and contracts.early.any():
            for row in np.flatnonzero(contracts.early).tolist():
                self.faults.setdefault(row, "exercise must be european for a custom payoff")
        self.contracts = contracts if contracts.all_plain else _simplified(contracts)

    @classmethod
    def of_terms(cls, terms: dict[str, Any], labels: Labels | None = None) -> "Prepared":
        labels = labels or labels_of(terms)
        return cls(*build_contracts(terms), terms.get("payoff"), labels)

    def with_parameters(self, parameters: HestonParameters | None) -> "Order":
        """Broadcast the contracts against the parameters."""
        if not isinstance(parameters, HestonParameters):
            raise InputError("the first argument must be a HestonParameters")
        p = parameters
        values = Heston(p.v0, p.kappa, p.theta, p.sigma, p.rho)
        if all(isinstance(value, float | int) for value in values):
            sets = ParameterSets.shared(values, len(self.contracts))  # type: ignore[arg-type]
            return self.with_sets(sets)

        labels = shared_labels(values._asdict(), self.labels)
        try:
            columns = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in values))
            shape = np.broadcast_shapes(columns[0].shape, self.shape)
        except ValueError:
            shapes = ", ".join(f"{n} {np.shape(v)}" for n, v in vars(p).items() if np.ndim(v))
            raise InputError(
                f"these shapes do not broadcast together: {shapes}, the contracts {self.shape}"
            ) from None
        sets = ParameterSets.of_rows(Heston(*(column.ravel() for column in columns)))
        index = np.broadcast_to(sets.index.reshape(columns[0].shape), shape).ravel()
        sets = ParameterSets(sets.table if len(index) else sets.table[:0], index)
        if math.prod(shape) == len(self.contracts):
            return Order(Batch(self.contracts, sets), shape, self.faults, self.payoff, labels)
        copies = np.broadcast_to(np.arange(len(self.contracts)).reshape(self.shape), shape).ravel()
        wrong = np.flatnonzero(np.isin(copies, list(self.faults))).tolist() if self.faults else []
        faults = {row: self.faults[copies[row]] for row in wrong}
        return Order(Batch(self.contracts.take(copies), sets), shape, faults, self.payoff, labels)

    def with_sets(self, sets: ParameterSets) -> "Order":
        """`sets` has parameters for each row."""
        return Order(Batch(self.contracts, sets), self.shape, self.faults, self.payoff, self.labels)


class Order(NamedTuple):
    """All that is to be priced: contracts with their parameters."""

    batch: Batch
    shape: tuple[int, ...]
    faults: Mapping[int, str]
    payoff: Payoff | Function | None
    labels: Labels | None = None


def _simplified(c: Contracts) -> Contracts:
    """Make vanillas of options that are knocked in, or never worth exercising early."""
    is_call = c.type == OptionType.CALL
    earned = np.where(is_call, c.dividend, c.rate)
    forgone = np.where(is_call, c.rate, c.dividend)
    pointless = c.early & (earned <= 0) & (forgone >= earned)
    if c.scheduled:
        # A Bermudan put is not paid a drop at maturity, which the European is.
        pointless &= ~c.curved & ~(c.pays_cash & (is_call | (c.exercise == Exercise.BERMUDAN)))
    triggered = c.knock_in & c.knocked
    if not (pointless.any() or triggered.any()):
        return c
    return c.changed(
        exercise=np.where(pointless, Exercise.EUROPEAN, c.exercise),
        lower=np.where(triggered, 0.0, c.lower),
        upper=np.where(triggered, np.inf, c.upper),
        rebate=np.where(triggered, 0.0, c.rebate),
        knock=np.where(triggered, Knock.OUT, c.knock),
    )
