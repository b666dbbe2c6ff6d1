"""The result of a calibration, and its file."""

import json
import math
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heston_rb.base.errors import InputError, system_reason
from heston_rb.base.files import PathLike, replacing
from heston_rb.base.ranks import note_input
from heston_rb.finance.curves import Curve
from heston_rb.finance.dates import require_date
from heston_rb.finance.leverage import HestonSLV, Leverage, Parameters, Reach, heston_of, set_reach
from heston_rb.finance.limits import require_allowed
from heston_rb.finance.market import Market
from heston_rb.finance.parameters import HESTON_NAMES, HestonParameters
from heston_rb.finance.schedules import parse_term, resolve_term
from heston_rb.finance.vol_surface import VolSurface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIT_VERSION = 4
# In such a file the command writes a row of figures about a fit.
TABLE_SUFFIXES = (".csv", ".parquet", ".xlsx")
_LIMIT = 200 * 10**6
# The fields that each version added.
_ADDED = {2: ("market", "dropped"), 3: ("underlying",), 4: ("inside_spread", "mixing")}
_LEVERAGE_FIELDS = ("times", "spots", "values")


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit:
    """The result of `calibrate`. Vols are fractions: an RMSE of 0.01 is one vol point.

    Attributes:
        parameters: The fitted Heston parameters; with a leverage, a `HestonSLV`.
        standard_errors: By parameter, as if the residuals were independent; 0 if it was fixed.
        rmse_vol: The root mean square of model vol less market vol, by `engine`.
        rmse_vol_fourier: The same by Fourier, plus what early exercise, cash dividends or a
            leverage add.
        quotes_used: How many quotes were fitted.
        quotes_dropped: How many were not, by reason.
        engine: The engine that produced the result.
        exercise: "european" or "american".
        seconds: The time taken, without reading the file.
        warnings: What had to be assumed, and what is doubtful about the result.
        expiries: For each: `maturity`, `forward`, `quotes`, `rmse_vol` and `worst_vol`.
        quotes: The fitted contracts as columns, with market and model prices and vols. With a
            leverage, `heston_vol` has the vols of the plain fit.
        market: The spot, date, curves and dividends. None in a fit of format 1.
        dropped: The dropped quotes that have a vol, as columns, with their reasons.
        underlying: Its name, if the file or the user gave one. `market=` matches rows by it.
        inside_spread: The share of the quotes that are priced between their bid and ask. None if
            they have none.
        mixing: The factor on the fitted sigma under a leverage; else None.

    Example:
        >>> fit = hr.calibrate("docs/examples/quotes.csv")
        >>> print(fit.exercise, f"{fit.parameters.rho:.2f}", fit.market.spot)
        european -0.65 100.0
    """

    parameters: HestonParameters | HestonSLV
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
    market: Market | None = None
    dropped: dict[str, list[Any]] = field(default_factory=dict)
    underlying: str | None = None
    inside_spread: float | None = None
    mixing: float | None = None

    # No field: `load_fit` sets it, so that a fit that is only opened and saved keeps its format.
    _version = FIT_VERSION

    def __post_init__(self) -> None:
        _note_the_reach(self.parameters, self.quotes)

    def __repr__(self) -> str:
        from heston_rb.calibration.summary import short_lines

        return "\n".join(short_lines(self))

    def vol_surface(self, strikes: Any = None, maturities: Any = None) -> VolSurface:
        """The fitted model's implied vols, for every maturity with every strike.

        They are Black's vols of European options on the fit's forwards, also after a fit to
        American quotes.

        Args:
            strikes: In currency, or shares of the spot such as "95%". The default is 21 from the
                lowest that was fitted to the highest.
            maturities: Years, tenors or dates. The default is the fitted expiries.

        Raises:
            InputError: If a strike or a maturity is invalid.

        Example:
            >>> fit = hr.calibrate("docs/examples/quotes.csv")
            >>> fit.vol_surface([90, 100, 110], ["3M", "1Y"]).vol.round(2)
            array([[0.25, 0.22, 0.18],
                   [0.24, 0.22, 0.2 ]])
        """
        from heston_rb.calibration.surface import vol_surface

        return vol_surface(self, strikes, maturities)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw each expiry's quotes with the model's smile, the residuals, and any leverage.

        Args:
            path: A .png, .pdf or .svg file to write.

        Returns:
            The matplotlib figure, which a notebook shows.

        Example:
            >>> len(hr.calibrate("docs/examples/quotes.csv").plot("fit.png").axes)
            8
        """
        from heston_rb.plots.fits import plot_fit

        return plot_fit(path, self)

    def to_json(self) -> str:
        """The fit as the text that `save` writes. One that was opened keeps its format.

        Example:
            >>> hr.calibrate("docs/examples/quotes.csv").to_json()[:21]
            '{"format_version": 4,'
        """
        document = asdict(replace(self, parameters=heston_of(self.parameters)))
        if isinstance(self.parameters, HestonSLV):
            document["parameters"]["leverage"] = asdict(self.parameters.leverage)
        for version in range(self._version + 1, FIT_VERSION + 1):
            for name in _ADDED[version]:
                del document[name]
        document = {"format_version": self._version, **document}
        return json.dumps(document, allow_nan=False, default=str)

    def save(self, path: PathLike) -> None:
        """Write the fit as JSON, atomically. `load_fit` opens it again.

        Raises:
            InputError: If the file cannot be written.

        Example:
            >>> hr.calibrate("docs/examples/quotes.csv").save("fit.json")
        """
        with replacing(path) as scratch:
            scratch.write_text(self.to_json() + "\n", encoding="utf-8")


def _document(path: PathLike) -> dict[str, Any]:
    try:
        with Path(path).open("rb") as file:
            content = file.read(_LIMIT + 1)
        if len(content) > _LIMIT:
            raise InputError(f"{path} is too large for a fit: the limit is {_LIMIT // 10**6} MB")
        note_input(path, content)
        document = json.loads(content)
    except OSError as error:
        raise InputError(f"cannot read {path}: {system_reason(error)}") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        if Path(path).suffix.lower() in TABLE_SUFFIXES:
            raise InputError(
                f"{path} is not a fit, as only JSON holds a whole one: calibrate with -o FIT.json"
            ) from None
        raise InputError(f"{path} is not valid JSON: {error!s:.100}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a fit: it must hold one JSON object")
    version = document.get("format_version", FIT_VERSION)
    if not _is_number(version):
        raise InputError(f"{path}: format_version is invalid: it must be a number")
    if version > FIT_VERSION:
        raise InputError(f"{path} has format version {version}: upgrade heston-rb")
    return document


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _parameters(path: PathLike, values: Any, document: dict[str, Any]) -> Parameters:
    """From the `values` in a `document`."""
    for name in HESTON_NAMES:
        if not isinstance(values, dict) or not _is_number(values.get(name)):
            raise InputError(f"{path} has no number for {name}: it needs {', '.join(HESTON_NAMES)}")
    heston = HestonParameters(**{name: float(values[name]) for name in HESTON_NAMES})
    if "leverage" in values:
        return HestonSLV(heston=heston, leverage=_leverage(path, values["leverage"]))
    if "leverage" in document or document.get("mixing") is not None:
        raise InputError(f"{path} is damaged: the leverage is missing from its parameters")
    return heston


def _leverage(path: PathLike, stored: Any) -> Leverage:
    try:
        if not isinstance(stored, dict) or stored.keys() != set(_LEVERAGE_FIELDS):
            raise InputError(f"it must have just {', '.join(_LEVERAGE_FIELDS)}")
        leverage = Leverage(**stored)
        # numpy has also taken texts and flags for numbers.
        if not all(map(_is_number, chain(stored["times"], stored["spots"], *stored["values"]))):
            raise InputError("it must hold only numbers")
    except InputError as error:
        raise InputError(f"{path} has a damaged leverage: {error}") from None
    return leverage


def read_parameters(path: PathLike) -> Parameters:
    """From a fit, or from a JSON object of just the five parameters and perhaps a leverage."""
    document = _document(path)
    parameters = _parameters(path, document.get("parameters", document), document)
    _note_the_reach(parameters, document.get("quotes"))
    return parameters


def _note_the_reach(parameters: Parameters, quotes: Any) -> None:
    """Tell a leverage how far its quotes went. Damaged ones are reported elsewhere, or unused."""
    if isinstance(parameters, HestonSLV):
        with suppress(TypeError, KeyError, ValueError, OverflowError):
            strikes, last = quotes["strike"], max(quotes["maturity"])
            set_reach(parameters.leverage, Reach(*map(float, (min(strikes), max(strikes), last))))


def as_parameters(given: Any) -> Any:
    """Those of a fit or of its file. Parameters, and None, stay as they are."""
    if isinstance(given, str | os.PathLike):
        return read_parameters(given)
    return given.parameters if isinstance(given, Fit) else given


def _market(stored: dict[str, Any]) -> Market:
    require_allowed("spot", float(stored["spot"]))
    cash = resolve_term(
        "cash_dividends", parse_term("cash_dividends", stored["cash_dividends"]), None
    )
    return Market(
        spot=float(stored["spot"]),
        date=None if stored["date"] is None else require_date("date", stored["date"]),
        rate_curve=Curve(**stored["rate_curve"]),
        dividend_curve=Curve(**stored["dividend_curve"]),
        cash_dividends=cash,
    )


def _is_consistent(fit: Fit) -> bool:
    """Whether the fields have the types that their readers rely on."""
    numbers: tuple[Any, ...] = (fit.rmse_vol, fit.rmse_vol_fourier, fit.quotes_used, fit.seconds)
    numbers += (*fit.standard_errors.values(), *fit.quotes_dropped.values())
    numbers += tuple(value for expiry in fit.expiries for value in expiry.values())
    numbers += tuple(value for value in (fit.inside_spread, fit.mixing) if value is not None)
    columns = [fit.quotes[name] for name in ("spot", "strike", "maturity", "rate", "dividend")]
    numbers += tuple(value for column in columns for value in column)
    texts = (fit.engine, fit.exercise, *fit.warnings)
    texts += () if fit.underlying is None else (fit.underlying,)
    tables = all(isinstance(c, list) for c in (*fit.quotes.values(), *fit.dropped.values()))
    complete = len({len(column) for column in columns}) == 1
    return (
        tables
        and complete
        and all(map(_is_number, numbers))
        and all(isinstance(t, str) for t in texts)
    )


def _in_its_format(fit: Fit, document: dict[str, Any]) -> Fit:
    """Formats before 4 lack `inside_spread`, which their quotes give."""
    version = max((v for v, names in _ADDED.items() if document.keys() & names), default=1)
    if isinstance(fit.parameters, HestonSLV):
        version = FIT_VERSION
    if "inside_spread" not in document:
        vols = (fit.quotes.get(name, ()) for name in ("bid_vol", "model_vol", "ask_vol"))
        quoted = [row for row in zip(*vols, strict=False) if all(map(_is_number, row[1:]))]
        inside = [(bid if _is_number(bid) else 0) <= model <= ask for bid, model, ask in quoted]
        fit = replace(fit, inside_spread=sum(inside) / len(inside) if inside else None)
    object.__setattr__(fit, "_version", version)
    return fit


def load_fit(path: PathLike) -> Fit:
    """Open a file written by `Fit.save` or `heston-rb calibrate`, of any format version so far.

    Raises:
        InputError: If the file is missing, no fit, damaged, or of a newer format.

    Example:
        >>> hr.calibrate("docs/examples/quotes.csv").save("fit.json")
        >>> hr.load_fit("fit.json").exercise
        'european'
    """
    document = _document(path)
    document.pop("format_version", None)
    document["parameters"] = _parameters(path, document.get("parameters"), document)
    cause = ""
    try:
        if document.get("market") is not None:
            document["market"] = _market(document["market"])
        if _is_consistent(fit := Fit(**document)):
            return _in_its_format(fit, document)
    except InputError as error:
        cause = f": {error}"
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError):
        pass
    raise InputError(f"{path} is not a fit written by heston-rb calibrate, or is damaged{cause}")


def market_of(fit: Fit) -> Market:
    """A fit of format 1 stores no market, but its quotes have the spot and each expiry's rates."""
    if fit.market is not None:
        return fit.market
    names = ("maturity", "spot", "rate", "dividend")
    by_expiry = dict(
        sorted(
            {
                row[0]: row[1:] for row in zip(*map(fit.quotes.__getitem__, names), strict=True)
            }.items()
        )
    )
    if not by_expiry or min(by_expiry) <= 0 or min(spot for spot, _, _ in by_expiry.values()) <= 0:
        raise InputError("the fit has no quotes from which to take its market")
    spots, rates, dividends = zip(*by_expiry.values(), strict=True)
    # American fits moved each expiry's spot to keep its forward.
    yields = [
        q - math.log(s / spots[0]) / t for t, s, q in zip(by_expiry, spots, dividends, strict=True)
    ]
    times = list(by_expiry)
    return Market(
        spot=spots[0], rate_curve=Curve(times, rates), dividend_curve=Curve(times, yields)
    )
