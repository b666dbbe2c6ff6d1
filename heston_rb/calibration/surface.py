"""The implied vols of a fitted model, on a grid of strikes and maturities."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array, evenly_picked
from heston_rb.base.errors import InputError
from heston_rb.base.files import PathLike
from heston_rb.files.fits import FitRecord, market_of
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.leverage import HestonSLV, Leverage, Parameters
from heston_rb.finance.market import Market, escrowed
from heston_rb.finance.parameters import HestonParameters
from heston_rb.finance.results import PriceResult, as_frame
from heston_rb.pricing.book import Book, order_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A summary has this many maturities at most, and a strike for so many characters of the screen.
_MOST_ROWS, _COLUMN_WIDTH = 10, 10
_USUAL_STRIKES = 21
# Wings are worth little, so their vols need more than the usual accuracy.
_TOLERANCE = 1e-5
# Contracts are checked along with a model, whichever it is.
_ANY_MODEL = HestonParameters(v0=0.04, kappa=1.0, theta=0.04, sigma=0.5, rho=0.0)


@dataclass(frozen=True, kw_only=True, repr=False)
class VolSurface:
    """A model's implied vols. Each array has the shape (maturity, strike).

    Attributes:
        strike, maturity: In currency, and in years.
        vol: Black's vol of the European option, on the market's forward; 0.2 is 20%. NaN where the
            option is worth less than its error estimate.
        error_estimate: Of the vol.
        engine: The engine that priced the options.

    Example:
        >>> hr.calibrate("docs/examples/quotes.csv").vol_surface().vol.shape
        (4, 21)
    """

    strike: Array
    maturity: Array
    vol: Array
    error_estimate: Array
    engine: str

    def _repr_html_(self) -> str:
        from heston_rb.base.screen import html_summary

        return html_summary(self)

    def __repr__(self) -> str:
        from heston_rb.base.screen import screen_width, table_lines, wrapped
        from heston_rb.finance.wording import in_days

        down, across = self.vol.shape
        rows = evenly_picked(down, _MOST_ROWS)
        places = evenly_picked(across, screen_width() // _COLUMN_WIDTH - 1)
        columns = {"days": list(map(in_days, self.maturity[rows, 0]))}
        for place in places.tolist():
            cells = ["" if np.isnan(vol) else f"{vol:.2%}" for vol in self.vol[rows, place]]
            # Strikes may read the same. The spaces, which are not shown, keep them apart.
            columns[f"{self.strike[0, place]:.6g}" + " " * place] = cells
        title = f"VolSurface: {down} by {across} vols, by days and strike, from {self.engine}"
        is_cut = len(rows) < down or len(places) < across
        return "\n".join([wrapped(title + "; some of them:" * is_cut), *table_lines(columns)])

    def to_frame(self) -> Any:
        """The vols as a pandas DataFrame: a row for each maturity, a column for each strike.

        Raises:
            MissingDependencyError: If pandas is not installed.

        Example:
            >>> surface = hr.calibrate("docs/examples/quotes.csv").vol_surface([90, 100], [0.5])
            >>> surface.to_frame().columns.tolist()
            [90.0, 100.0]
        """
        frame = as_frame(dict(enumerate(self.vol.T)), self.maturity[:, 0])
        return frame.set_axis(self.strike[0], axis=1).rename_axis(
            index="maturity", columns="strike"
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class SurfaceTables:
    """A fit's surface as three tables. Each is a dict of columns, as `pandas.DataFrame` takes it.

    Every row has its `maturity`, `days` and any `expiry` date, and says whether it lies
    `beyond_quotes`. docs/calibration.md defines the columns.

    Attributes:
        vols: For each maturity and strike: `strike`, `delta`, `vol` and its `error_estimate`.
        terms: For each maturity: `forward`, `discount`, `atm_vol`, `forward_vol`,
            `forward_vol_without_events`, and the fair strike of a `variance_swap`, as a vol.
        density: The risk-neutral `density` of the spot, as a mean over a `width` around `strike`.
        is_by_delta: Whether the maturities share their deltas, and not their strikes.
        engine: The engine that priced the options.

    Example:
        >>> terms = hr.calibrate("docs/examples/quotes.csv").surface(maturities=["1Y"]).terms
        >>> terms["atm_vol"].round(2), terms["variance_swap"].round(2)
        (array([0.21]), array([0.24]))
    """

    vols: dict[str, AnyArray]
    terms: dict[str, AnyArray]
    density: dict[str, AnyArray]
    is_by_delta: bool
    engine: str

    def _repr_html_(self) -> str:
        from heston_rb.base.screen import html_summary

        return html_summary(self)

    def __repr__(self) -> str:
        from heston_rb.calibration.surface_text import surface_lines

        return "\n".join(surface_lines(self))

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the smiles, the term structure and the densities. Beyond the quotes they are dotted.

        Args:
            path: A .png, .pdf or .svg file to write.

        Example:
            >>> len(hr.calibrate("docs/examples/quotes.csv").surface().plot().axes)
            3
        """
        from heston_rb.calibration.surface_plots import plot_surface

        return plot_surface(path, self)


def vol_surface(fit: FitRecord, strikes: Any, maturities: Any) -> VolSurface:
    if strikes is None:
        quoted = fit.quotes["strike"]
        strikes = np.linspace(min(quoted), max(quoted), _USUAL_STRIKES)
    if maturities is None:
        maturities = np.unique(fit.quotes["maturity"])
    grid = as_axis("strikes", strikes), as_axis("maturities", maturities)[:, None]
    return smiles(market_of(fit), fit.parameters, *grid)


def as_axis(name: str, given: Any) -> AnyArray:
    is_list = isinstance(given, list | tuple)
    values = np.atleast_1d(np.array(given, dtype=object) if is_list else np.asanyarray(given))
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name} must be a list with at least one entry")
    return values


def smiles(
    market: Market, parameters: Parameters, strike: AnyArray, maturity: AnyArray
) -> VolSurface:
    """The model's vols. The two arrays broadcast to the shape (maturity, strike)."""
    # It needs scipy, which would slow down the start of every command.
    from heston_rb.finance import black

    on_forwards, result = europeans(market, parameters, strike, maturity)
    price, error, shape = result.price.ravel(), result.error_estimate.ravel(), result.price.shape
    vol = black.implied_vol(on_forwards, price, error)
    return VolSurface(
        strike=on_forwards.strike.reshape(shape),
        maturity=on_forwards.maturity.reshape(shape),
        vol=vol.reshape(shape),
        error_estimate=(error / black.vega(on_forwards, vol)).reshape(shape),
        engine=result.engine.flat[0],
    )


def on_their_forwards(
    market: Market, strike: Any, maturity: Any
) -> tuple[Contracts, tuple[int, ...]]:
    """Flat European puts with the market's forwards but no cash dividends, and their shape."""
    order = order_of(Book(type="put", market=market, strike=strike, maturity=maturity), _ANY_MODEL)
    if order.faults:
        raise InputError(order.faults[min(order.faults)])
    return _without_cash(order.batch.contracts), order.shape


def europeans(
    market: Market, parameters: Parameters, strike: AnyArray, maturity: AnyArray, kind: str = ""
) -> tuple[Contracts, PriceResult]:
    """Options out of the money `on_their_forwards`, and their prices; or those of this `kind`."""
    puts, shape = on_their_forwards(market, strike, maturity)
    is_call = puts.moneyness < 0
    types = kind or np.where(is_call, "call", "put").reshape(shape)
    book = Book(type=types, market=market, strike=strike, maturity=maturity)
    if market.cash_dividends and not isinstance(parameters, HestonSLV):
        # Under a leverage one march prices all strikes, where each would take a solve of its own.
        parameters = HestonSLV(heston=parameters, leverage=Leverage([1], [market.spot], [[1]]))
    if isinstance(parameters, HestonSLV):
        result = book.price(parameters, engine="spectral", tolerance=_TOLERANCE)
    else:
        result = book.price(parameters, engine="fourier")
    return puts.changed(type=is_call), result


def _without_cash(c: Contracts) -> Contracts:
    """The contracts without cash dividends, but with the same forwards and discount factors."""
    if ((found := escrowed(c)).spot <= 0).any():
        raise InputError("the cash dividends up to that maturity are worth more than the spot")
    return found
