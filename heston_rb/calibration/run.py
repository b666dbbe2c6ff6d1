"""Calibration of the five Heston parameters to a file of quotes."""

import datetime as dt
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from heston_rb.base.arrays import Array, members
from heston_rb.base.blas import one_thread
from heston_rb.base.errors import InputError
from heston_rb.calibration import american
from heston_rb.calibration.chain import Chain, select
from heston_rb.calibration.fits import Fit
from heston_rb.calibration.fitting import (
    FitOptions,
    Loss,
    Optimum,
    Pricer,
    Residual,
    Weights,
    fit,
    with_parameters,
)
from heston_rb.engines.fourier import FourierEngine
from heston_rb.engines.protocol import Engine
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.files.quotes import Market, Quotes, read_quotes
from heston_rb.files.tables import ReadOptions
from heston_rb.finance import black
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import AMERICAN, CHOICES, Contracts
from heston_rb.finance.parameters import HESTON_NAMES, HestonParameters
from heston_rb.finance.valuation import Jet
from heston_rb.method.spaces.box import Box
from heston_rb.pricing.choice import EngineName, engines
from heston_rb.pricing.model import Model, engine_of

Say = Callable[[str], None]
LEAST_QUOTES = 5
_WIDE = Box.of(
    v0=(1e-4, 4.0), kappa=(0.01, 50.0), theta=(1e-4, 4.0), sigma=(0.01, 10.0), rho=(-0.999, 0.999)
)


def calibrate(
    quotes: Any,
    *,
    spot: float | None = None,
    date: dt.date | str | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    exercise: Literal["european", "american"] = "european",
    engine: EngineName = "auto",
    model: Model | None = None,
    residual: Residual = "vol",
    weights: Weights = "equal",
    loss: Loss = "linear",
    fixed: Mapping[str, float] | None = None,
    start: HestonParameters | None = None,
    starts: int = 1,
    feller: bool = False,
    min_maturity: float = 0.0,
    max_maturity: float = 100.0,
    read: ReadOptions | None = None,
    progress: Say | None = None,
) -> Fit:
    """Fit to `quotes`: a path, "-" for standard input, or a pandas DataFrame.

    The arguments are the flags of `heston-rb calibrate`. `progress` hears of the local model that
    American quotes may need.
    """
    if exercise not in ("european", "american"):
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
    market = Market(spot=spot, date=date, rate=rate, dividend=dividend)
    raw = read_quotes(quotes, market, read or ReadOptions())
    calibration = Calibration(raw, options, (min_maturity, max_maturity))
    if exercise == "american":
        return calibration.american(engine, model, progress or (lambda _: None))
    return calibration.european(engine, model)


def _limits(engine: Engine) -> Box:
    if isinstance(engine, ReducedEngine):
        return Box.of(**{name: tuple(engine.coverage[name]) for name in HESTON_NAMES})
    return _WIDE


class Calibration:
    """One run, timed from after the file is read."""

    def __init__(
        self, quotes: Quotes, options: FitOptions, maturities: tuple[float, float] = (0, 100)
    ) -> None:
        self._quotes, self._options, self._maturities = quotes, options, maturities
        self._started = time.perf_counter()
        self._warnings = list(quotes.notes)

    def _select(self, premiums: Array | float = 0.0) -> Chain:
        chain = select(self._quotes, premiums)
        maturity = chain.contracts.maturity
        return chain.without(
            (maturity < self._maturities[0]) | (maturity > self._maturities[1]), "maturity_filter"
        )

    def _covered(self, chain: Chain, engine: Engine) -> Chain:
        refused = engine.refusals(with_parameters(chain.contracts, _limits(engine).centre))
        return chain.without(refused.mask, "outside_model")

    def _fit(self, chain: Chain, engine: Engine, start: Array | None = None) -> Optimum:
        if len(chain) < LEAST_QUOTES:
            reasons = (
                ", ".join(f"{count} {reason}" for reason, count in chain.dropped.items()) or "none"
            )
            raise InputError(
                f"too few quotes: {len(chain)} usable, and a fit needs {LEAST_QUOTES} "
                f"(dropped: {reasons})"
            )
        options = self._options
        if start is not None:
            options = replace(options, start=HestonParameters(**_named(start)), starts=1)
        if isinstance(engine, ReducedEngine):
            engine = engine.without_gamma()
        with one_thread:
            return fit(chain, engine, _limits(engine), options)

    def _european(self, name: str, model: Model | None) -> tuple[Chain, Engine, Optimum]:
        """`auto` turns to Fourier if the model covers too few of the quotes."""
        chain, engine = self._select(), next(engines(name, model))
        covered = self._covered(chain, engine)
        if name == "auto" and len(covered) < LEAST_QUOTES <= len(chain):
            covered, engine = chain, FourierEngine()
        return covered, engine, self._fit(covered, engine)

    def european(self, name: str, model: Model | None) -> Fit:
        return self._report(*self._european(name, model))

    def american(self, name: str, model: Model | None, say: Say) -> Fit:
        """From a European fit, alternate between fitting and forwards net of the premium."""
        if name == "fourier":
            raise InputError(
                "the fourier engine has no early exercise: use --engine auto, rb or fem"
            )
        chain, _, optimum = self._european("rb" if name == "rb" else "auto", model)
        carry = american.dividend_yield(chain, self._quotes)
        local = name != "fem" and not (model and "american" in engine_of(model).coverage)
        for _ in range(3):
            if local:
                model = american.local_model(chain, optimum.values, carry, say)
            engine = next(engines("fem" if name == "fem" else "rb", model))
            if isinstance(engine, ReducedEngine):
                carry = float(np.clip(carry, *engine.coverage["dividend"]))
            for _ in range(2):
                values = np.clip(optimum.values, _limits(engine).lower, _limits(engine).upper)
                premiums = american.premiums(self._quotes, engine, values, carry)
                chain = self._covered(american.as_american(self._select(premiums), carry), engine)
                optimum = self._fit(chain, engine, values)
            if not (local and self._on_bounds(optimum, _limits(engine))):
                break
        return self._report(chain, engine, optimum)

    def _on_bounds(self, optimum: Optimum, limits: Box) -> dict[str, str]:
        found = {}
        for (name, (low, high)), value in zip(limits.ranges().items(), optimum.values, strict=True):
            for side, end in (("lower", low), ("upper", high)):
                near = abs(value - end) < 2e-3 * (1.0 if name == "rho" else end)
                if near and low < high and name not in self._options.fixed:
                    found[name] = f"{side} bound, {end:g}"
        return found

    def _report(self, chain: Chain, engine: Engine, optimum: Optimum) -> Fit:
        warnings, parameters = self._warnings, _named(optimum.values)
        hint = ": --engine fourier allows a wider range" if engine.name == "rb" else ""
        for name, bound in self._on_bounds(optimum, _limits(engine)).items():
            warnings.append(f"{name} ended on its {bound}{hint}")
        errors = _named(optimum.errors)
        for name, error in errors.items():
            if error > (0.25 if name == "rho" else 0.5 * parameters[name]):
                warnings.append(
                    f"{name} is poorly determined: {parameters[name]:.3g} "
                    f"with standard error {error:.2g}"
                )
        if not optimum.converged:
            warnings.append("the optimiser stopped before it converged: try --starts 5")

        resolved = chain.value > optimum.model.estimate
        if resolved.sum() >= LEAST_QUOTES:
            chain = chain.without(~resolved, "below_resolution")
        else:
            warnings.append("most prices are below the engine's error: use --engine fourier")
            resolved[:] = True
        c, model = chain.contracts, optimum.model
        gaps = model.vol[resolved] - chain.vol
        checked = Pricer(chain, _FourierCheck(engine))(optimum.values, slopes=False).vol - chain.vol
        if abs(_rms(checked) - _rms(gaps)) > max(0.1 * _rms(gaps), 5e-4):
            warnings.append("Fourier disagrees with the engine's RMSE: refit with --engine fourier")
        unit, intrinsic = chain.unit, black.intrinsic(c)
        forward = c.strike * np.exp(c.moneyness)
        columns = {
            "type": np.array(CHOICES["type"])[c.type.astype(int)],
            **{
                name: getattr(c, name)
                for name in ("spot", "strike", "maturity", "rate", "dividend")
            },
            "market_price": (chain.value + intrinsic) * unit,
            "model_price": (model.value[resolved] + intrinsic) * unit,
            "error_estimate": model.estimate[resolved] * unit,
            "market_vol": chain.vol,
            "model_vol": model.vol[resolved],
        }
        expiries = [
            {
                "maturity": float(c.maturity[rows[0]]),
                "forward": float(forward[rows[0]]),
                "quotes": len(rows),
                "rmse_vol": _rms(gaps[rows]),
                "worst_vol": float(np.abs(gaps[rows]).max()),
            }
            for rows in members(np.unique(c.maturity, return_inverse=True)[1])
        ]
        return Fit(
            parameters=HestonParameters(**parameters),
            standard_errors=errors,
            rmse_vol=_rms(gaps),
            rmse_vol_fourier=_rms(checked),
            quotes_used=len(chain),
            quotes_dropped=dict(chain.dropped),
            engine=engine.name,
            exercise="american" if (c.exercise == AMERICAN).any() else "european",
            warnings=warnings,
            expiries=expiries,
            quotes={name: column.tolist() for name, column in columns.items()},
            seconds=time.perf_counter() - self._started,
        )


class _FourierCheck(FourierEngine):
    """Fourier for the European price, plus any premium of early exercise from `engine`."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        result = super().evaluate(contracts.vanilla(), greeks)
        if contracts.early.any():
            result.data[jet.VALUE] += american.premium(self._engine, contracts)
        return result


def _named(values: Array) -> dict[str, float]:
    return dict(zip(HESTON_NAMES, values.tolist(), strict=True))


def _rms(values: Array) -> float:
    return float(np.sqrt(values @ values / len(values)))
