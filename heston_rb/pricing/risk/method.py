"""The engines of a revaluation."""

from dataclasses import dataclass

from heston_rb.base.errors import InputError
from heston_rb.engines.protocol import Engine
from heston_rb.finance.limits import require_tolerance
from heston_rb.pricing.choice import ENGINES, Resources, require_engine_name
from heston_rb.pricing.model import Model
from heston_rb.pricing.risk.pricer import CELLS_AT_ONCE

# Under `auto`. Fourier is smooth where the shipped model has seams, and fem takes seconds a solve.
_AUTOMATIC = ("fourier", "spectral", "montecarlo")
# Without a stated tolerance: a revaluation takes many prices, whose errors mostly cancel.
_SHARE_OF_WORK = 1 / 64


@dataclass(frozen=True)
class Method:
    """A reduced `model` prices each scenario by itself. The `engines` take what it leaves."""

    model: Engine | None
    engines: tuple[Engine, ...]
    tolerance: float | None

    @classmethod
    def of(cls, engine: str, model: Model | None, tolerance: float | None) -> "Method":
        require_engine_name(engine)
        if tolerance is not None:
            require_tolerance(tolerance)
        if model is not None and engine not in ("auto", "rb"):
            raise InputError(f"the {engine} engine takes no model: use --engine auto or rb")
        given = Resources(model)
        names = {"auto": _AUTOMATIC, "rb": ()}.get(engine, (engine,))
        engines = tuple(ENGINES[name](given) for name in names)
        for own in engines:
            own.rows_at_once = CELLS_AT_ONCE
            own.share_of_work = 1.0 if tolerance else _SHARE_OF_WORK
        has_model = engine == "rb" or model is not None
        return cls(ENGINES["rb"](given) if has_model else None, engines, tolerance)

    @property
    def lineup(self) -> tuple[Engine, ...]:
        return (self.model, *self.engines) if self.model else self.engines

    @property
    def is_collective(self) -> bool:
        return any(engine.is_collective for engine in self.engines)
