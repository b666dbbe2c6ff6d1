"""Bounded least squares on a chain, with the engine's own derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
from scipy.optimize import least_squares

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, SolverError
from heston_rb.calibration.chain import Chain
from heston_rb.engines.protocol import Engine
from heston_rb.finance import black
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import Contracts
from heston_rb.finance.parameters import HESTON_NAMES, HestonParameters
from heston_rb.method.spaces.box import Box

Residual = Literal["vol", "price", "relative"]
Weights = Literal["equal", "spread"]
Loss = Literal["linear", "soft_l1", "huber", "cauchy"]

_LOGARITHMIC = np.array([True, True, True, True, False])
_FELLER = np.array([0.0, -1.0, -1.0, 2.0, 0.0])
_FIRST_NOISE, _LEAST_NOISE = 0.005, 1e-4


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    residual: Residual = "vol"
    weights: Weights = "equal"
    loss: Loss = "linear"
    fixed: Mapping[str, float] = field(default_factory=dict)
    start: HestonParameters | None = None
    starts: int = 1
    feller: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("residual", Residual), ("weights", Weights), ("loss", Loss)):
            if getattr(self, name) not in get_args(choices):
                allowed = ", ".join(get_args(choices))
                raise InputError(
                    f"{name} = {getattr(self, name)!r} is invalid: it must be one of {allowed}"
                )
        for name in self.fixed.keys() - set(HESTON_NAMES):
            raise InputError(f"cannot fix {name}: it must be one of {', '.join(HESTON_NAMES)}")
        if len(self.fixed) == len(HESTON_NAMES):
            raise InputError("all five parameters are fixed: there is nothing to fit")
        if not 1 <= self.starts <= 1000:
            raise InputError(f"starts = {self.starts} is invalid: it must be in [1, 1000]")


@dataclass(frozen=True)
class Evaluation:
    """The model on a chain, in the chain's units. `slopes` has a row for each parameter."""

    value: Array
    estimate: Array
    slopes: Array
    vol: Array
    vega: Array


@dataclass(frozen=True)
class Optimum:
    values: Array
    model: Evaluation
    errors: Array
    converged: bool
    evaluations: int


def with_parameters(contracts: Contracts, values: Array) -> Contracts:
    table = contracts.table.copy()
    table[: len(HESTON_NAMES)] = values[:, None]
    return Contracts(table)


class Pricer:
    """Prices a chain on one engine, and inverts the prices to vols."""

    def __init__(self, chain: Chain, engine: Engine) -> None:
        self._chain, self._engine = chain, engine
        c = chain.contracts
        self._x, self._root = c.moneyness, np.sqrt(c.maturity)
        self._unit, self._intrinsic = chain.unit, black.intrinsic(c)
        self._deviation = chain.vol * self._root
        self._ceiling = (1 - 1e-9) * np.exp(np.minimum(self._x, 0.0))
        self.market_vega = black.slope(self._x, self._deviation) * self._root + 1e-300
        self._last: tuple[bytes, Evaluation] | None = None

    def __call__(self, values: Array, slopes: bool = True) -> Evaluation:
        """Where the time value drowns in the engine's error, the vol is continued linearly."""
        if self._last is not None and self._last[0] == values.tobytes():
            return self._last[1]
        contracts = with_parameters(self._chain.contracts, values)
        data = self._engine.evaluate(contracts, slopes).data / self._unit
        value, estimate = data[jet.VALUE] - self._intrinsic, data[jet.ESTIMATE]
        floor = np.maximum(np.minimum(estimate, self._chain.value), 1e-30)
        held = np.minimum(np.maximum(value, floor), self._ceiling)
        self._deviation = black.implied_deviation(self._x, held, self._deviation)
        vega = black.slope(self._x, self._deviation) * self._root + 1e-300
        vol = self._deviation / self._root + np.clip(value - held, -floor, floor) / vega
        if not np.isfinite(vol).all():
            raise SolverError(f"the engine returned no price at {values.tolist()}")
        evaluation = Evaluation(value, estimate, data[jet.PARAMETERS], vol, vega)
        self._last = (values.tobytes(), evaluation) if slopes else None
        return evaluation


def default_start(chain: Chain) -> Array:
    """Variances from the shortest and longest at-the-money vols; the rest as for equities."""
    c = chain.contracts
    ends = [np.flatnonzero(c.maturity == end) for end in (c.maturity.min(), c.maturity.max())]
    short, long = (chain.vol[rows[np.abs(c.moneyness[rows]).argmin()]] ** 2 for rows in ends)
    return np.array([short, 3.0, long, 0.7, -0.5])


class _Objective:
    """The residuals as a function of the free parameters, the positive ones by their logarithm."""

    def __init__(self, chain: Chain, engine: Engine, box: Box, options: FitOptions) -> None:
        self.chain, self.options, self.pricer = chain, options, Pricer(chain, engine)
        self.free = box.lower < box.upper
        self._box = box
        self.bounds = self.coordinates(box.lower), self.coordinates(box.upper)
        vega = self.pricer.market_vega
        # What one unit of the residual is worth in time value, at the market.
        self._unit = {
            "vol": vega,
            "price": chain.contracts.spot / chain.unit,
            "relative": chain.value + black.intrinsic(chain.contracts) + 1e-300,
        }[options.residual]
        self.base = np.ones(len(chain))
        if options.weights == "spread":
            if np.isnan(chain.spread).any():
                raise InputError("--weights spread needs bid and ask columns")
            width = chain.spread / self._unit
            typical = float(np.median(width)) or 1.0
            self.base = typical / np.maximum(width, typical / 10)
        self.one_vol_point = 0.01 * float(np.median(vega / self._unit))
        self.weights, self.penalty, self.evaluations = self.base, 10.0 * options.feller, 0

    def coordinates(self, values: Array) -> Array:
        inside = np.clip(values, self._box.lower, self._box.upper)
        return np.asarray(np.log(inside, out=inside, where=_LOGARITHMIC & self.free)[self.free])

    def values(self, coordinates: Array) -> Array:
        values = self._box.lower.copy()
        values[self.free] = np.where(_LOGARITHMIC[self.free], np.exp(coordinates), coordinates)
        return np.minimum(np.maximum(values, self._box.lower), self._box.upper)

    def trust(self, model: Evaluation, noise: float) -> Array:
        """Weights that fade out quotes whose vol the engine knows less well than `noise`."""
        doubt = model.estimate / 4 / self._unit / (noise * 100 * self.one_vol_point)
        return np.asarray(self.base / np.hypot(1.0, doubt))

    def excess(self, values: Array) -> float:
        """ln(sigma^2 / (2 kappa theta)): positive where the Feller condition fails."""
        return float(np.log(max(values[3] ** 2, 1e-300) / max(2 * values[1] * values[2], 1e-300)))

    def residuals(self, coordinates: Array) -> Array:
        self.evaluations += 1
        values = self.values(coordinates)
        model = self.pricer(values)
        if self.options.residual == "vol":
            gaps = model.vol - self.chain.vol
        else:
            gaps = (model.value - self.chain.value) / self._unit
        return np.append(self.weights * gaps, self.penalty * max(self.excess(values) + 1e-4, 0.0))

    def jacobian(self, coordinates: Array) -> Array:
        values = self.values(coordinates)
        model = self.pricer(values)
        unit = model.vega if self.options.residual == "vol" else self._unit
        rows = (model.slopes * (self.weights / unit)).T * np.where(_LOGARITHMIC, values, 1.0)
        feller = self.penalty * _FELLER * (self.excess(values) + 1e-4 > 0)
        return np.vstack([rows, feller])[:, self.free]

    def minimise(self, coordinates: Array) -> tuple[float, Array, bool]:
        found = least_squares(
            *(self.residuals, coordinates, self.jacobian, self.bounds),
            loss=self.options.loss,
            f_scale=self.one_vol_point / 2,
            ftol=1e-4,
            xtol=1e-7,
            gtol=None,
            max_nfev=200,
        )
        return found.cost, found.x, found.status > 0


def fit(chain: Chain, engine: Engine, limits: Box, options: FitOptions) -> Optimum:
    """The best of `options.starts` runs, then refined with weights that suit its noise level."""
    ranges = limits.ranges()
    for name, value in options.fixed.items():
        low, high = ranges[name]
        if not low <= value <= high:
            raise InputError(
                f"fixed {name} = {value:g} must be in [{low:g}, {high:g}] for this engine"
            )
        ranges[name] = (value, value)
    box = Box.of(**ranges)
    if not (box.lower < box.upper).any():
        raise InputError("the model and the fixed parameters leave nothing to fit")
    objective = _Objective(chain, engine, box, options)
    start = (
        np.array(list(vars(options.start).values()), float)
        if options.start
        else default_start(chain)
    )
    starts = [objective.coordinates(start)]
    if options.starts > 1:
        spread = Box(tuple(np.array(box.names)[objective.free]), *objective.bounds)
        starts += list(spread.sample(options.starts - 1, seed=0))
    objective.weights = objective.trust(objective.pricer(objective.values(starts[0])), _FIRST_NOISE)
    _, best, converged = min(map(objective.minimise, starts), key=lambda run: run[0])

    for _ in range(6):
        values = objective.values(best)
        size = np.sqrt(np.mean(objective.residuals(best)[:-1] ** 2))
        noise = max(0.01 * size / objective.one_vol_point, _LEAST_NOISE)
        weights = objective.trust(objective.pricer(values), noise)
        violated = options.feller and objective.excess(values) > 0
        if not violated and np.abs((weights - objective.weights) / objective.base).max() < 0.15:
            break
        objective.weights = weights
        objective.penalty *= 10 if violated else 1
        _, best, converged = objective.minimise(best)
    values = objective.values(best)
    if options.feller and objective.excess(values) > 0:
        raise InputError("the Feller condition cannot hold with these fixed parameters and bounds")
    errors = _standard_errors(objective, best)
    return Optimum(values, objective.pricer(values), errors, converged, objective.evaluations)


def _standard_errors(objective: _Objective, best: Array) -> Array:
    """From s^2 (J^T J)^-1, as if the residuals were independent. 0 for a fixed parameter."""
    residuals, jacobian = objective.residuals(best)[:-1], objective.jacobian(best)[:-1]
    variance = float(residuals @ residuals) / max(len(residuals) - len(best), 1)
    _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    # A floor on the noise keeps a perfect fit from hiding a direction that the quotes do not see.
    variance = max(variance, (1e-2 * objective.one_vol_point) ** 2)
    errors = np.zeros(len(HESTON_NAMES))
    errors[objective.free] = np.sqrt(
        variance * ((directions.T / (strengths + 1e-30)) ** 2).sum(axis=1)
    )
    return errors * np.where(_LOGARITHMIC, objective.values(best), 1.0)
