"""The result of a calibration as users get it, and its text for a screen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from heston_rb.base.digits import significant
from heston_rb.base.files import PathLike, replacing
from heston_rb.base.screen import html_summary, table_lines, wrapped
from heston_rb.base.text import one_line_of
from heston_rb.calibration.surface import SurfaceTables, VolSurface, vol_surface
from heston_rb.files.fits import FitRecord, fit_as_json, read_fit
from heston_rb.finance.clock import has_time, is_on_coin_clock, moment_in_words
from heston_rb.finance.events import event_in_words
from heston_rb.finance.leverage import HestonSLV, heston_of
from heston_rb.finance.wording import in_exact_days

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WARNINGS = 3


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit(FitRecord):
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
        currency: The code that the quotes state, if any. A basket's fits must have the same.
        inside_spread: The share of the quotes that are priced between their bid and ask. None if
            they have none.
        mixing: The factor on the fitted sigma under a leverage; else None.
        events: Pairs of a time in years and a move, which is a standard deviation: 0.05 is 5%.
        event_errors: The standard error of each move; 0 if it was stated.

    Example:
        >>> fit = hr.calibrate("docs/examples/quotes.csv")
        >>> print(fit.exercise, f"{fit.parameters.rho:.2f}", fit.market.spot)
        european -0.65 100.0
    """

    def _repr_html_(self) -> str:
        return html_summary(self)

    def __repr__(self) -> str:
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
        return vol_surface(self, strikes, maturities)

    def surface(
        self, strikes: Any = None, maturities: Any = None, *, deltas: Any = None
    ) -> SurfaceTables:
        """The tables of `heston-rb surface`: vols, forwards, forward vols, variance swaps, density.

        Args:
            strikes: In currency, or shares of the spot such as "95%".
            maturities: Years, tenors or dates. The default is the fitted expiries.
            deltas: In place of strikes: Black's forward deltas, which are negative for puts. The
                default is -0.1, -0.25, 0.5, 0.25 and 0.1.

        Raises:
            InputError: If a strike, a delta or a maturity is invalid.

        Example:
            >>> fit = hr.calibrate("docs/examples/quotes.csv")
            >>> fit.surface(deltas=[-0.25, 0.25], maturities=["1Y"]).vols["vol"].round(2)
            array([0.24, 0.19])
        """
        from heston_rb.calibration.surface_tables import surface_tables

        return surface_tables(self, strikes, deltas, maturities)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw each expiry's quotes with the model's smile, the residuals, any leverage and events.

        Args:
            path: A .png, .pdf or .svg file to write.

        Returns:
            The matplotlib figure, which a notebook shows.

        Example:
            >>> len(hr.calibrate("docs/examples/quotes.csv").plot("fit.png").axes)
            8
        """
        from heston_rb.calibration.plots import plot_fit

        return plot_fit(path, self)

    def to_json(self) -> str:
        """The fit as the text that `save` writes. One that was opened keeps its format.

        Example:
            >>> hr.calibrate("docs/examples/quotes.csv").to_json()[:21]
            '{"format_version": 5,'
        """
        return fit_as_json(self)

    def save(self, path: PathLike) -> None:
        """Write the fit as JSON, atomically. `load_fit` opens it again.

        Raises:
            InputError: If the file cannot be written.

        Example:
            >>> hr.calibrate("docs/examples/quotes.csv").save("fit.json")
        """
        with replacing(path) as scratch:
            scratch.write_text(self.to_json() + "\n", encoding="utf-8")


def load_fit(path: PathLike) -> Fit:
    """Open a file written by `Fit.save` or `heston-rb calibrate`, of any format version so far.

    Raises:
        InputError: If the file is missing, no fit, damaged, or of a newer format.

    Example:
        >>> hr.calibrate("docs/examples/quotes.csv").save("fit.json")
        >>> hr.load_fit("fit.json").exercise
        'european'
    """
    return read_fit(path, Fit)


def short_lines(fit: FitRecord) -> Iterator[str]:
    day = fit.market and fit.market.moment and moment_in_words(fit.market.moment)
    whose = f" of {fit.underlying}" * bool(fit.underlying) + f" on {day}" * bool(day)
    count = len(fit.expiries)
    expiries = "1 expiry" if count == 1 else f"{count} expiries"
    yield wrapped(one_line_of(f"Fit{whose}: {fit.quotes_used} {fit.exercise} quotes, {expiries}"))
    yield from _parameters(fit)
    yield wrapped(_quality(fit))
    for warning in fit.warnings[:_MOST_WARNINGS]:
        yield wrapped(one_line_of(f"warning: {warning}"), indent=2)
    if len(fit.warnings) > _MOST_WARNINGS:
        yield f"and {len(fit.warnings) - _MOST_WARNINGS} more in .warnings"


def long_lines(fit: FitRecord) -> Iterator[str]:
    yield from _parameters(fit)
    yield ""
    yield from table_lines(
        {
            "days": [in_exact_days(expiry["maturity"]) for expiry in fit.expiries],
            "forward": [f"{expiry['forward']:#.6g}".rstrip(".") for expiry in fit.expiries],
            "quotes": [str(expiry["quotes"]) for expiry in fit.expiries],
            "rmse (vol points)": [f"{100 * expiry['rmse_vol']:.3f}" for expiry in fit.expiries],
            "worst": [f"{100 * expiry['worst_vol']:.3f}" for expiry in fit.expiries],
        }
    )
    yield ""
    if (today := fit.market and fit.market.moment) and has_time(today):
        close = "08:00 UTC" if is_on_coin_clock(today) else "16:00 in New York"
        yield wrapped(f"days count from {moment_in_words(today)}; a bare date is {close}")
    dropped = ", ".join(f"{count} {reason}" for reason, count in fit.quotes_dropped.items())
    yield wrapped(f"{fit.quotes_used} {fit.exercise} quotes used; dropped: {dropped or 'none'}")
    yield wrapped(f"{_quality(fit)}; {fit.seconds:.2g} s")


def _parameters(fit: FitRecord) -> Iterator[str]:
    columns = {"": ["value", "std error"]}
    for name, value in vars(heston_of(fit.parameters)).items():
        error = fit.standard_errors.get(name)
        columns[name] = [significant(value), significant(error, 2) if error else "fixed"]
    yield from table_lines(columns)
    if isinstance(fit.parameters, HestonSLV):
        mixing = "" if fit.mixing is None else f"mixing {fit.mixing:g} and "
        yield wrapped(f"with {mixing}{fit.parameters.leverage}", indent=2)
    for (time, move), error in zip(fit.events, fit.event_errors, strict=True):
        when = event_in_words(time, fit.market.moment if fit.market else None)
        doubt = f"with a standard error of {significant(100 * error, 1)}%" if error else "as stated"
        yield wrapped(f"the event {when} has a move of {move:.2%}, {doubt}", indent=2)


def _quality(fit: FitRecord) -> str:
    """A fit's RMSE and its share inside the spread. Fourier's RMSE stands only where it differs."""
    own, repriced = (f"{100 * rmse:.3f}" for rmse in (fit.rmse_vol, fit.rmse_vol_fourier))
    text = f"RMSE {own} vol points by {fit.engine}"
    if repriced != own and not isinstance(fit.parameters, HestonSLV):
        text += f", {repriced} repriced by Fourier"
    if fit.inside_spread is not None:
        text += f"; {fit.inside_spread:.1%} inside the spread"
    return text
