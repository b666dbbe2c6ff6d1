"""The list of engines."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from heston_rb.base.errors import InputError, MissingDependencyError
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Engine
from heston_rb.engines.spectral.engine import SpectralEngine
from heston_rb.pricing.model import Model, engine_of, load_model


class Resources(NamedTuple):
    """What a user can give an engine to work with."""

    model: Model | None = None
    ranks_per_mesh: int = 1


def _monte_carlo(_: Resources) -> Engine:
    from heston_rb.engines.montecarlo.engine import MonteCarloEngine

    return MonteCarloEngine()


def _finite_elements(given: Resources) -> Engine:
    from heston_rb.engines.fem.engine import FiniteElementEngine

    return FiniteElementEngine(given.ranks_per_mesh)


# In the order in which `auto` tries them.
ENGINES: dict[str, Callable[[Resources], Engine]] = {
    "rb": lambda given: engine_of(given.model or load_model()),
    "fourier": lambda _: FourierEngine(),
    "spectral": lambda _: SpectralEngine(),
    "montecarlo": _monte_carlo,
    "fem": _finite_elements,
}
# The same names, for type checkers and for `--engine`.
EngineName = Literal["auto", "rb", "fourier", "spectral", "montecarlo", "fem"]


def require_engine_name(name: str) -> None:
    if name != "auto" and not (isinstance(name, str) and name in ENGINES):
        raise InputError(
            f"engine = {name!r} is invalid: it must be one of auto, {', '.join(ENGINES)}"
        )


def every_engine(given: Resources) -> Iterator[Engine]:
    """Those that are installed. Each is loaded only if a row gets that far."""
    for load in ENGINES.values():
        try:
            engine = load(given)
        except MissingDependencyError:
            continue
        yield engine
