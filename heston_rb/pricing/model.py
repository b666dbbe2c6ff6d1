"""A stored reduced model."""

import copy
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from heston_rb.base.files import PathLike
from heston_rb.engines.rb import kernel
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.engines.rb.model_file import MODEL, VERSION, Archive
from heston_rb.finance.contracts import contract_fields
from heston_rb.finance.parameters import HestonParameters
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.results import PriceResult
from heston_rb.method.spaces.hierarchical import Function
from heston_rb.pricing.dispatch import OnError, price_arguments

DEFAULT_MODEL = Path(__file__).with_name("default.hrb")


class Model:
    """Made by `load_model`. It prices with the reduced basis engine and no other."""

    def __init__(self, archive: Archive) -> None:
        self._engine = ReducedEngine(archive)

    def price(
        self,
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
    ) -> PriceResult:
        """Price contracts given by `type` and `strike`, or by `payoff`. Arrays broadcast.

        A row that is invalid or outside the model raises `InputError` or `CoverageError`. With
        `errors="mark"` it gets a NaN price and a message instead.
        """
        fields = contract_fields(locals())
        return price_arguments(
            [self._engine], parameters, fields, payoff, greeks, implied_vol, errors
        )

    def info(self) -> dict[str, Any]:
        """Coverage, sizes, validated errors and provenance, as `heston-rb info` shows them."""
        header = self._engine.archive.header
        kinds = {job["stability"] for job in header["jobs"].values() if "stability" in job}
        shown = ("coverage", "validation", "jobs", "provenance", "config")
        return {
            "format_version": VERSION,
            "compiled_kernel": kernel.LIBRARY is not None,
            "stability": kinds.pop() if len(kinds) == 1 else "mixed",
            **{key: copy.deepcopy(header[key]) for key in shown},
        }


def engine_of(model: Model) -> ReducedEngine:
    return model._engine


def load_model(path: PathLike | None = None) -> Model:
    """Open a file made by `heston-rb build`, or without a path the shipped default model."""
    return _default_model() if path is None else Model(Archive(path, MODEL))


@cache
def _default_model() -> Model:
    return load_model(DEFAULT_MODEL)
