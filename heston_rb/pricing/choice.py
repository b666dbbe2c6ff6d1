"""The choice of engine."""

from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, MissingDependencyError
from heston_rb.engines.fourier import FourierEngine
from heston_rb.engines.protocol import Engine, wide_strike_range
from heston_rb.finance.contracts import Contracts, Refusals, contract_fields
from heston_rb.finance.parameters import HestonParameters
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.results import PriceResult
from heston_rb.finance.valuation import Jet
from heston_rb.method.spaces.hierarchical import Function
from heston_rb.pricing.dispatch import OnError, price_arguments
from heston_rb.pricing.model import Model, engine_of, load_model

EngineName = Literal["auto", "rb", "fem", "fourier"]


class _Unavailable:
    """Stands in for finite elements under `auto`, so that the other rows are still priced."""

    name = "fem"
    strike_range = staticmethod(wide_strike_range)

    def __init__(self, error: MissingDependencyError) -> None:
        self._error = error

    def refusals(self, contracts: Contracts) -> Refusals:
        refusals = Refusals(len(contracts))
        refusals.add(
            np.ones(len(contracts), dtype=bool), f"the model does not cover it, so {self._error}"
        )
        return refusals

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        raise self._error


def engines(name: str, model: Model | None, ranks_per_mesh: int = 1) -> Iterator[Engine]:
    """The engines to try, in order. Each is loaded only if a row gets that far."""
    if name not in get_args(EngineName):
        raise InputError(f"engine = {name!r} is invalid: it must be one of auto, rb, fem, fourier")
    if name in ("auto", "rb"):
        yield engine_of(model or load_model())
    if name in ("auto", "fourier"):
        yield FourierEngine()
    if name in ("auto", "fem"):
        try:
            from heston_rb.engines.fem.engine import FiniteElementEngine
        except MissingDependencyError as error:
            if name == "fem":
                raise
            yield _Unavailable(error)
        else:
            yield FiniteElementEngine(ranks_per_mesh)


def price(
    parameters: HestonParameters,
    *,
    spot: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    dividend: ArrayLike = 0.0,
    type: ArrayLike | None = None,
    strike: ArrayLike | None = None,
    payoff: Payoff | Function | None = None,
    exercise: ArrayLike = "european",
    dates: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    knock: ArrayLike = "out",
    greeks: bool = False,
    implied_vol: bool = False,
    errors: OnError = "raise",
    engine: EngineName = "auto",
    model: Model | None = None,
) -> PriceResult:
    """Like `Model.price`, on any engine.

    `auto` takes `model` (or the default model) where it covers a row, else Fourier, else finite
    elements. The result names the engine of each row.
    """
    fields = contract_fields(locals())
    return price_arguments(
        engines(engine, model), parameters, fields, payoff, greeks, implied_vol, errors
    )


def exercise_boundary(
    parameters: HestonParameters,
    *,
    type: str,
    strike: float,
    maturity: ArrayLike,
    rate: float,
    dividend: float = 0.0,
) -> Array:
    """The spot at which an American option should be exercised, by finite elements.

    One value for each time to `maturity`, at the variance v0. NaN where exercise is never optimal.
    """
    from heston_rb.engines.fem.boundary import critical_spots

    fields = {
        **vars(parameters),
        **contract_fields(locals()),
        "spot": strike,
        "exercise": "american",
    }
    contracts, shape = Contracts.broadcast(fields)
    if messages := contracts.faults().messages():
        raise InputError(messages[min(messages)])
    return critical_spots(contracts).reshape(shape)
