"""The choice of engine."""

from collections.abc import Iterator
from typing import Literal, get_args

from heston_rb.base.errors import InputError, MissingDependencyError
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Engine
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.engines.spectral.engine import SpectralEngine
from heston_rb.pricing.model import Model, engine_of, load_model

EngineName = Literal["auto", "rb", "fourier", "spectral", "fem"]
ENGINE_NAMES: tuple[str, ...] = get_args(EngineName)


def require_engine_name(name: str) -> None:
    if name not in ENGINE_NAMES:
        raise InputError(
            f"engine = {name!r} is invalid: it must be one of {', '.join(ENGINE_NAMES)}"
        )


def reduced_engine(name: str, model: Model | None) -> ReducedEngine | None:
    """None if the engine `name` has no use for a model."""
    return engine_of(model or load_model()) if name in ("auto", "rb") else None


def engines(name: str, model: Model | None, ranks_per_mesh: int = 1) -> Iterator[Engine]:
    """The engines to try, in order. Each is loaded only if a row gets that far."""
    if reduced := reduced_engine(name, model):
        yield reduced
    if name in ("auto", "fourier"):
        yield FourierEngine()
    if name in ("auto", "spectral"):
        yield SpectralEngine()
    if name in ("auto", "fem"):
        try:
            from heston_rb.engines.fem.engine import FiniteElementEngine
        except MissingDependencyError:
            if name == "fem":
                raise
        else:
            yield FiniteElementEngine(ranks_per_mesh)
