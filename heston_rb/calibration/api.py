"""Calibration of the five Heston parameters to a file of quotes."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, Literal

from heston_rb.base.errors import InputError
from heston_rb.calibration.filters import Filters
from heston_rb.calibration.fits import Fit
from heston_rb.calibration.fitting import FitOptions, Loss, Residual, Weights
from heston_rb.calibration.search import Calibration, Say
from heston_rb.files.books.flags import parse_flags
from heston_rb.files.quotes.reader import Facts, read_quotes
from heston_rb.files.tables import ReadOptions
from heston_rb.finance.curves import Curve
from heston_rb.finance.parameters import HestonParameters
from heston_rb.finance.schedules import SCHEDULE_TERMS, Schedule, resolve_term
from heston_rb.pricing.choice import EngineName, require_engine_name
from heston_rb.pricing.model import Model


def calibrate(
    quotes: Any,
    *,
    spot: float | None = None,
    date: dt.date | str | None = None,
    rate: float | Curve | None = None,
    dividend: float | Curve | None = None,
    rate_curve: Any = None,
    dividend_curve: Any = None,
    cash_dividends: Any = None,
    exercise: Literal["european", "american"] | None = None,
    expiry: dt.date | str | float | None = None,
    underlying: str | None = None,
    engine: EngineName = "auto",
    model: Model | None = None,
    residual: Residual = "vol",
    weights: Weights = "equal",
    loss: Loss = "linear",
    fixed: Mapping[str, float] | None = None,
    start: HestonParameters | None = None,
    starts: int = 1,
    feller: bool = False,
    min_maturity: float | None = None,
    max_maturity: float | None = None,
    min_delta: float | None = None,
    max_delta: float | None = None,
    max_spread: float | None = None,
    max_outlier: float | None = None,
    read: ReadOptions | None = None,
    progress: Say | None = None,
) -> Fit:
    """Fit the five Heston parameters to option quotes. Give only what the file cannot.

    Args:
        quotes: The path of a CSV, JSON or xlsx file, which may be zipped; "-" for standard
            input; or a DataFrame. docs/files.md lists the layouts.
        spot, rate: They override the file's. European calls and puts give both by parity.
        date: The day of the quotes. It selects one from a file of several.
        dividend: The continuous yield, for expiries whose forward the quotes do not give.
        rate_curve, dividend_curve, cash_dividends: As for `Book`, or a file of two columns.
        exercise: The default is what the file says, else "european".
        expiry: For a file that does not say it; otherwise it selects one expiry.
        underlying: Selects one from a file of several.
        engine: "auto" uses rb where that is as good as Fourier, else Fourier; and spectral for
            early exercise or cash dividends.
        model: The reduced model of the rb engine, in place of the shipped one.
        residual: What is squared: the gap in "vol", in "price", or "relative" to the price.
        weights: "equal", or by the inverse bid-ask "spread".
        loss: "linear", or one that is robust beyond half a vol point.
        fixed: Parameters to hold, as in `{"kappa": 2.0}`.
        start: Where to start, in place of a guess from the at-the-money vols.
        starts: The number of deterministic starts.
        feller: Keep sigma^2 <= 2 kappa theta.
        min_maturity, max_maturity: In years. The defaults are 10 days and 2.5 years.
        min_delta: Drops far wings. The default is 0.005.
        max_delta: Drops quotes deep in the money. The default is 0.998.
        max_spread: The widest bid-ask spread in vol, as a share of the vol. The default is 0.5.
        max_outlier: How far a vol may be from its neighbours', as a share. The default is 0.5.
        read: Settles what the file leaves open.
        progress: Hears of the local model that `engine="rb"` builds for American quotes.

    Returns:
        The fit with its market. Read its `warnings`.

    Raises:
        InputError: If the file is unreadable or ambiguous, or has too few usable quotes.

    Example:
        >>> fit = hr.calibrate("docs/examples/quotes.csv", fixed={"kappa": 2.0})
        >>> print(f"{fit.parameters.v0:.3f}", fit.rmse_vol < 0.001)
        0.050 True
    """
    require_engine_name(engine)
    if exercise not in (None, "european", "american"):
        raise InputError(
            f"exercise = {exercise!r} is invalid: it must be one of european, american"
        )
    options = FitOptions(
        residual=residual,
        weights=weights,
        loss=loss,
        fixed=fixed or {},
        start=start,
        starts=starts,
        feller=feller,
    )
    filters = Filters(
        min_maturity=min_maturity,
        max_maturity=max_maturity,
        min_delta=min_delta,
        max_delta=max_delta,
        max_spread=max_spread,
        max_outlier=max_outlier,
    )
    read = read or ReadOptions()
    curves = {
        "rate_curve": rate_curve,
        "dividend_curve": dividend_curve,
        "cash_dividends": cash_dividends,
    }
    given = parse_flags(
        {
            "spot": spot,
            "date": date,
            "rate": rate,
            "dividend": dividend,
            "maturity": expiry,
            **curves,
        },
        read,
    )
    facts = Facts(
        **{name: given.get(name) for name in ("spot", "date", "rate", "dividend")},
        exercise=exercise,
        expiry=given.get("maturity"),
        underlying=underlying,
    )
    raw = read_quotes(quotes, facts, read)
    schedule = Schedule(
        **{name: resolve_term(name, given.get(name), raw.date) for name in SCHEDULE_TERMS}
    )
    return Calibration(raw, options, filters, schedule).run(
        engine, model, progress or (lambda _: None)
    )
