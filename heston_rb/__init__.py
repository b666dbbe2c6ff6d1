"""Heston pricing and calibration by a space-time reduced basis method.

The names in `__all__` and in `heston_rb.method` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from heston_rb.core.errors import (
    CoverageError,
    HestonRBError,
    InputError,
    MissingDependencyError,
    ModelFileError,
    SolverError,
)
from heston_rb.core.parameters import HestonParameters
from heston_rb.core.payoffs import Payoff
from heston_rb.core.results import PriceResult

if TYPE_CHECKING:
    from heston_rb.market.calibration import calibrate
    from heston_rb.market.fits import Fit, load_fit
    from heston_rb.market.pricing import exercise_boundary, price
    from heston_rb.market.tables import ReadOptions
    from heston_rb.online.model import Model, load_model

__all__ = [
    "CoverageError",
    "Fit",
    "HestonParameters",
    "HestonRBError",
    "InputError",
    "MissingDependencyError",
    "Model",
    "ModelFileError",
    "Payoff",
    "PriceResult",
    "ReadOptions",
    "SolverError",
    "calibrate",
    "exercise_boundary",
    "load_fit",
    "load_model",
    "price",
]

# Loaded on first use: the optimiser alone would double the start-up time of a price.
_HOMES = {
    "calibrate": "market.calibration",
    "Fit": "market.fits",
    "load_fit": "market.fits",
    "exercise_boundary": "market.pricing",
    "price": "market.pricing",
    "ReadOptions": "market.tables",
    "Model": "online.model",
    "load_model": "online.model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'heston_rb' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"heston_rb.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
