"""Heston pricing and calibration by a space-time reduced basis method.

The names in `__all__` and in `heston_rb.method` are the public interface.
"""

from typing import TYPE_CHECKING, Any

from heston_rb.base.errors import (
    CoverageError,
    HestonRBError,
    InputError,
    MissingDependencyError,
    ModelFileError,
    SolverError,
)
from heston_rb.base.lazy import load_name
from heston_rb.finance.parameters import HestonParameters
from heston_rb.finance.payoffs import Payoff
from heston_rb.finance.results import PriceResult

if TYPE_CHECKING:
    from heston_rb.calibration.fits import Fit, load_fit
    from heston_rb.calibration.run import calibrate
    from heston_rb.files.tables import ReadOptions
    from heston_rb.pricing.choice import exercise_boundary, price
    from heston_rb.pricing.model import Model, load_model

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
    "calibrate": "calibration.run",
    "Fit": "calibration.fits",
    "load_fit": "calibration.fits",
    "exercise_boundary": "pricing.choice",
    "price": "pricing.choice",
    "ReadOptions": "files.tables",
    "Model": "pricing.model",
    "load_model": "pricing.model",
}


def __getattr__(name: str) -> Any:
    return load_name(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return __all__
