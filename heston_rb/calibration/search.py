"""One calibration: which engine fits the quotes, and when it tries again."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.blas import one_thread
from heston_rb.base.errors import InputError
from heston_rb.calibration import parity
from heston_rb.calibration.chain import Chain, build_chain, usable, vol_mismatch
from heston_rb.calibration.deltas import with_strikes
from heston_rb.calibration.diagnosis import dropped_expiries, far_fit
from heston_rb.calibration.filters import Filters, apply_filters
from heston_rb.calibration.fitting import FitOptions, Optimum, fit, further_starts, possible_gain
from heston_rb.calibration.forwards import Setting
from heston_rb.calibration.quote_pricer import QuotePricer, with_parameters
from heston_rb.calibration.readings import settle_readings
from heston_rb.calibration.report import Outcome, make_fit, rms
from heston_rb.calibration.styled import Style
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Engine, Request
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.files.fits import Fit
from heston_rb.files.quotes.reader import Quotes
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.schedules import NO_SCHEDULE, Schedule
from heston_rb.method.spaces.box import Box
from heston_rb.pricing.choice import engines
from heston_rb.pricing.model import Model, engine_of, load_model

Say = Callable[[str], None]
LEAST_QUOTES = 5
WIDE = Box.of(
    v0=(1e-4, 9.0), kappa=(0.01, 100.0), theta=(1e-4, 9.0), sigma=(0.01, 25.0), rho=(-0.999, 0.999)
)
# A fit is far from the quotes with an RMSE above this share of their mean vol.
_FAR = 0.05
# Under `auto`, rb's fit stands if Fourier could move its RMSE by less than this vol, or this share.
_NEGLIGIBLE_VOL, _NEGLIGIBLE_SHARE = 3e-5, 1e-3
# Premiums and parameters are renewed in turn, at most this often, until no vol moves by this much.
_MOST_ROUNDS, _SETTLED_VOL = 8, 5e-5
# A local model is rebuilt around a fit that ends on its edge, up to this many builds in all.
_MOST_BUILDS = 3


def _limits(engine: ReducedEngine) -> Box:
    return Box.of(**{name: tuple(engine.coverage[name]) for name in HESTON_NAMES})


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
        with one_thread():
            if style.is_plain and engine in ("auto", "rb", "fourier"):
                outcome = self._european(chain, engine, model)
            else:
                outcome = self._styled(chain, style, engine, model, say)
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
        return _enough(apply_filters(chain, self._filters, is_surface, self._warnings))

    def _european(self, chain: Chain, name: str, model: Model | None) -> Outcome:
        """`auto` keeps rb's fit only if it covers every quote and Fourier cannot improve it."""
        if name == "fourier":
            return self._by_fourier(chain)
        reduced = engine_of(model or load_model())
        if name == "rb":
            return self._by_rb(chain, reduced)
        limits = _limits(reduced)
        ranges, fixed = limits.ranges(), self._options.fixed
        has_room = any(low < high and name not in fixed for name, (low, high) in ranges.items())
        holds_fixed = all(
            ranges[name][0] <= value <= ranges[name][1] for name, value in fixed.items()
        )
        if not (has_room and holds_fixed) or reduced.refusals(
            with_parameters(chain.contracts, limits.centre)
        ):
            return self._by_fourier(chain)
        try:
            optimum = fit(QuotePricer(chain, reduced), limits, self._options)
        except InputError:
            return self._by_fourier(chain)

        exact = QuotePricer(chain, FourierEngine())
        vols = exact(optimum.values).vol
        rmse = rms(vols - chain.vol)
        gain = max(
            possible_gain(exact, WIDE, self._options, optimum.values),
            abs(rmse - rms(optimum.model.vol - chain.vol)),
        )
        if self._ended_badly(chain, optimum) or gain > max(
            _NEGLIGIBLE_VOL, _NEGLIGIBLE_SHARE * rmse
        ):
            return self._by_fourier(chain, optimum)
        return Outcome(chain, chain.contracts, reduced.name, optimum, optimum.model, vols)

    def _ended_badly(self, chain: Chain, optimum: Optimum) -> bool:
        far = rms(optimum.model.vol - chain.vol) > _FAR * float(chain.vol.mean())
        return far or bool(optimum.on_bounds) or not optimum.converged

    def _with_retries(
        self, pricer: QuotePricer, limits: Box, earlier: Optimum | None = None
    ) -> Optimum:
        """An `earlier` optimum on a bound may be in the wrong valley, so start afresh too."""
        found = [] if earlier is None else [fit(pricer, limits, self._options, [earlier.values])]
        if earlier is None or self._ended_badly(pricer.chain, earlier):
            found.append(fit(pricer, limits, self._options))
        best = min(found, key=lambda optimum: optimum.cost)
        if self._ended_badly(pricer.chain, best):
            other = fit(pricer, limits, self._options, further_starts(pricer.chain))
            best = other if other.cost < (1 - _NEGLIGIBLE_SHARE) * best.cost else best
        return best

    def _by_fourier(self, chain: Chain, earlier: Optimum | None = None) -> Outcome:
        optimum = self._with_retries(QuotePricer(chain, FourierEngine()), WIDE, earlier)
        return Outcome(chain, chain.contracts, "fourier", optimum, optimum.model, optimum.model.vol)

    def _by_rb(
        self,
        chain: Chain,
        engine: ReducedEngine,
        style: Style | None = None,
        start: Array | None = None,
    ) -> Outcome:
        """The model alone, on the quotes that it covers and resolves."""

        def contracts_of(chain: Chain) -> Contracts:
            return chain.contracts if style is None else style.contracts(chain.contracts)

        limits = _limits(engine)
        refusals = engine.refusals(with_parameters(contracts_of(chain), limits.centre))
        chain = _enough(chain.without(refusals.mask, "outside_model"))
        pricer = QuotePricer(chain, engine, contracts_of(chain))
        optimum = (
            self._with_retries(pricer, limits)
            if start is None
            else fit(pricer, limits, self._options, [start])
        )

        model, resolved = optimum.model, chain.value > optimum.model.estimate
        if resolved.sum() < LEAST_QUOTES:
            self._warnings.append("most prices are below the engine's error: use --engine auto")
        elif not resolved.all():
            chain = chain.without(~resolved, "below_resolution")
            model = QuotePricer(chain, engine, contracts_of(chain))(optimum.values)
        premium = None
        if style is not None:
            american, european = (
                engine.evaluate(with_parameters(c, optimum.values), Request())
                for c in (contracts_of(chain), contracts_of(chain).vanilla())
            )
            premium = american + european.times(-1.0)
        vols = QuotePricer(chain, FourierEngine(), correction=premium)(optimum.values).vol
        ours, exact = rms(model.vol - chain.vol), rms(vols - chain.vol)
        if abs(exact - ours) > max(0.1 * ours, 5e-4):
            self._warnings.append(
                "Fourier disagrees with the engine's RMSE: refit with --engine auto"
            )
        return Outcome(chain, contracts_of(chain), engine.name, optimum, model, vols)

    def _styled(
        self, chain: Chain, style: Style, name: str, model: Model | None, say: Say
    ) -> Outcome:
        """From a European fit, alternate between the premiums and the parameters."""
        schedule = self._setting.schedule
        if name == "fourier" or (name == "rb" and schedule != NO_SCHEDULE):
            lacks = "early exercise" if name == "fourier" and style.exercise else "cash dividends"
            lacks = (
                "curves or cash dividends with early exercise"
                if name == "rb" and style.exercise
                else lacks
            )
            raise InputError(f"the {name} engine has no {lacks}: use --engine auto")
        start = self._by_fourier(chain).optimum
        has_model = model is not None and "american" in engine_of(model).coverage
        if name == "rb":
            return self._american_by_rb(
                chain, style, start.values, model if has_model else None, say
            )
        if name == "auto" and model is not None and has_model and schedule == NO_SCHEDULE:
            outcome = self._american_if_covered(chain, style, start.values, model)
            if outcome is not None:
                return outcome
        return self._corrected(
            chain, style, start, next(engines("fem" if name == "fem" else "spectral", None))
        )

    def _corrected(self, chain: Chain, style: Style, optimum: Optimum, engine: Engine) -> Outcome:
        """Fit Fourier's price plus the engine's difference from it, and renew that difference.

        The difference changes slowly with the parameters, so few rounds are needed, and Fourier's
        derivatives serve for the whole price.
        """
        premiums: Array | float = 0.0
        last = None
        for number in range(_MOST_ROUNDS + 1):
            if style.exercise and number < _MOST_ROUNDS:
                premiums = style.premiums(engine, optimum.values, premiums)
                chain = self._chain(premiums)
                style = Style.of(self._setting, chain)
            correction = style.correction(engine, chain.contracts, optimum.values)
            model = QuotePricer(chain, FourierEngine(), correction=correction)(optimum.values)
            gaps = model.vol - chain.vol
            settled = (
                last is not None and len(last) == len(gaps) and rms(gaps - last) < _SETTLED_VOL
            )
            if settled or number == _MOST_ROUNDS:
                break
            # The engine's error must not fade out quotes, so the fit sees the values alone.
            correction.estimate = 0.0
            optimum = fit(
                QuotePricer(chain, FourierEngine(), correction=correction),
                WIDE,
                self._options,
                [optimum.values],
            )
            last = optimum.model.vol - chain.vol
        return Outcome(
            chain, style.contracts(chain.contracts), engine.name, optimum, model, model.vol
        )

    def _american_if_covered(
        self, chain: Chain, style: Style, start: Array, model: Model
    ) -> Outcome | None:
        warnings = list(self._warnings)
        try:
            outcome = self._american_by_rb(chain, style, start, model, lambda _: None)
            lost = outcome.chain.counts.keys() - chain.counts.keys() & {
                "outside_model",
                "below_resolution",
            }
            if not (lost or self._ended_badly(outcome.chain, outcome.optimum)):
                return outcome
        except InputError:
            pass
        self._warnings = warnings
        return None

    def _american_by_rb(
        self, chain: Chain, style: Style, values: Array, given: Model | None, say: Say
    ) -> Outcome:
        """On the user's American model, or on local ones that are built as needed."""
        from heston_rb.calibration.local_model import local_model

        for _ in range(_MOST_BUILDS):
            engine = engine_of(given or local_model(chain, values, max(style.carry, 0.0), say))
            style = replace(style, carry=float(np.clip(style.carry, *engine.coverage["dividend"])))
            premiums: Array | float = 0.0
            for _ in range(2):
                values = np.clip(values, _limits(engine).lower, _limits(engine).upper)
                premiums = style.premiums(engine, values, premiums)
                outcome = self._by_rb(self._chain(premiums), engine, style, values)
                values = outcome.optimum.values
            if given is not None or not outcome.optimum.on_bounds:
                break
        return outcome


def _enough(chain: Chain) -> Chain:
    if len(chain) < LEAST_QUOTES:
        reasons = ", ".join(f"{count} {reason}" for reason, count in chain.counts.items()) or "none"
        raise InputError(
            f"too few quotes: {len(chain)} usable, and a fit needs {LEAST_QUOTES} (dropped: "
            f"{reasons})"
        )
    return chain
