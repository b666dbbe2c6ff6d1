"""The result of a calibration, and its file."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from heston_rb.base.errors import InputError
from heston_rb.base.files import PathLike, replacing
from heston_rb.finance.parameters import HESTON_NAMES, HestonParameters

FIT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Vols are fractions: an RMSE of 0.01 is one vol point.

    `rmse_vol` is by `engine`, and `rmse_vol_fourier` is the same quotes repriced by Fourier (plus
    the engine's premium for American quotes). `quotes` holds columns, one entry per quote used.
    """

    parameters: HestonParameters
    standard_errors: dict[str, float]
    rmse_vol: float
    rmse_vol_fourier: float
    quotes_used: int
    quotes_dropped: dict[str, int]
    engine: str
    exercise: str
    seconds: float
    warnings: list[str]
    expiries: list[dict[str, float]]
    quotes: dict[str, list[Any]]

    def to_json(self) -> str:
        return json.dumps({"format_version": FIT_VERSION, **asdict(self)}, allow_nan=False)

    def save(self, path: PathLike) -> None:
        with replacing(path) as scratch:
            scratch.write_text(self.to_json() + "\n", encoding="utf-8")


def _document(path: PathLike) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a fit: it must hold one JSON object")
    version = document.pop("format_version", FIT_VERSION)
    if not isinstance(version, int | float):
        raise InputError(f"{path}: format_version = {version!r} is invalid: it must be a number")
    if version > FIT_VERSION:
        raise InputError(f"{path} has format version {version}: upgrade heston-rb")
    return document


def _parameters(path: PathLike, values: Any) -> HestonParameters:
    for name in HESTON_NAMES:
        if not isinstance(values, dict) or type(values.get(name)) not in (int, float):
            raise InputError(f"{path} has no number for {name}: it needs {', '.join(HESTON_NAMES)}")
    return HestonParameters(**{name: float(values[name]) for name in HESTON_NAMES})


def read_parameters(path: PathLike) -> HestonParameters:
    """From a fit, or from a JSON object of just the five parameters."""
    document = _document(path)
    return _parameters(path, document.get("parameters", document))


def load_fit(path: PathLike) -> Fit:
    """Open a file written by `Fit.save` or `heston-rb calibrate`."""
    document = _document(path)
    try:
        return Fit(**{**document, "parameters": _parameters(path, document.get("parameters"))})
    except TypeError:
        raise InputError(f"{path} is not a fit written by heston-rb calibrate") from None
