"""One calibration: from the quotes as read to a chain, through a search, to a `Fit`."""

import time

from heston_rb.base.arrays import Array
from heston_rb.base.blas import one_thread
from heston_rb.calibration import parity
from heston_rb.calibration.chain import Chain, build_chain, require_enough, usable, vol_mismatch
from heston_rb.calibration.deltas import with_strikes
from heston_rb.calibration.diagnosis import dropped_expiries, far_fit
from heston_rb.calibration.european_search import EuropeanSearch
from heston_rb.calibration.filters import Filters, apply_filters
from heston_rb.calibration.fitting import FitOptions
from heston_rb.calibration.forwards import Setting
from heston_rb.calibration.readings import settle_readings
from heston_rb.calibration.report import make_fit
from heston_rb.calibration.styled import Style
from heston_rb.calibration.styled_search import Say, StyledSearch
from heston_rb.files.fits import Fit
from heston_rb.files.quotes.reader import Quotes
from heston_rb.finance.schedules import NO_SCHEDULE, Schedule
from heston_rb.pricing.model import Model


class Calibration:
    """One run, timed from after the file is read."""

    def __init__(
        self,
        quotes: Quotes,
        options: FitOptions,
        filters: Filters | None = None,
        schedule: Schedule = NO_SCHEDULE,
    ) -> None:
        self._started = time.perf_counter()
        self._options, self._filters = options, filters or Filters()
        self._warnings = list(quotes.notes)
        quotes = with_strikes(quotes, schedule, self._warnings)
        live, self._counts = usable(quotes)
        if others := self._counts["other_underlying"]:
            self._warnings.append(
                f"the file holds two underlyings: {others} quotes of the one that is not at the "
                "spot were dropped"
            )
        quotes = settle_readings(quotes, live, schedule, self._warnings)
        self._setting = Setting.complete(quotes, live, schedule, self._warnings)
        self._warnings += vol_mismatch(self._setting)
        if quotes.exercise is None and parity.shows_early_exercise(quotes, self._setting.pairs):
            self._warnings.append(
                "puts in the money cost more than parity allows, as with early exercise: set "
                "--exercise american, or --exercise european if they are not"
            )

    def run(self, engine: str, model: Model | None, say: Say = lambda _: None) -> Fit:
        chain = self._chain()
        style = Style.of(self._setting, chain)
        european = EuropeanSearch(self._options, self._warnings)
        with one_thread():
            if style.is_plain and engine in ("auto", "rb", "fourier"):
                outcome = european.run(chain, engine, model)
            else:
                outcome = StyledSearch(european, self._chain, say).run(chain, style, engine, model)
        gaps = outcome.model.vol - outcome.chain.vol
        is_restricted = bool(self._options.fixed) or self._options.feller or engine == "rb"
        self._warnings += dropped_expiries(outcome.chain, self._filters)
        self._warnings += far_fit(outcome.chain, gaps, self._setting.quotes, is_restricted)
        return make_fit(
            outcome, self._setting, self._warnings, lambda: time.perf_counter() - self._started
        )

    def _chain(self, premiums: Array | float = 0.0) -> Chain:
        chain = build_chain(self._setting, self._counts, premiums)
        is_surface = self._setting.quotes.are_vols and not self._setting.quotes.per_contract
        return require_enough(apply_filters(chain, self._filters, is_surface, self._warnings))
