"""What calibration to American quotes adds: the premium, and a local model that supplies it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.cache import cache_directory
from heston_rb.base.errors import ModelFileError
from heston_rb.building.config import parse_config
from heston_rb.calibration.chain import Chain, usable
from heston_rb.calibration.fitting import with_parameters
from heston_rb.engines.protocol import Engine
from heston_rb.files.quotes import Quotes
from heston_rb.finance import valuation as jet
from heston_rb.finance.contracts import AMERICAN, Contracts
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.pricing.model import Model, load_model

_FACTORS = {"v0": 1.4, "kappa": 1.5, "theta": 1.3, "sigma": 1.35}
_RHO_REACH = 0.15
_SNAPSHOTS = 80


def dividend_yield(chain: Chain, quotes: Quotes) -> float:
    """One yield for the exercise decision: the stated one, else that of the long forwards."""
    stated = quotes.dividend[np.isfinite(quotes.dividend)]
    c = chain.contracts
    implied = np.average(c.dividend, weights=c.maturity**2)
    return max(float(np.median(stated)) if len(stated) else round(float(implied), 3), 0.0)


def as_american(chain: Chain, carry: float) -> Chain:
    """Use the yield `carry`, and move each expiry's spot so that it keeps its forward."""
    c = chain.contracts
    spot = c.spot * np.exp((carry - c.dividend) * c.maturity)
    return replace(chain, contracts=c.changed(spot=spot, dividend=carry, exercise=AMERICAN))


def premium(engine: Engine, contracts: Contracts) -> Array:
    american, european = (engine.evaluate(c, False) for c in (contracts, contracts.vanilla()))
    return np.asarray(american.data[jet.VALUE] - european.data[jet.VALUE])


def premiums(quotes: Quotes, engine: Engine, values: Array, carry: float) -> Array:
    """The premium of each raw quote; NaN, which parity ignores, where the engine has none."""
    q, result = quotes, np.full(len(quotes.strike), np.nan)
    rows = np.flatnonzero(usable(q)[0] & np.isfinite(q.type + q.spot))
    fields = {name: getattr(q, name)[rows] for name in ("spot", "strike", "maturity", "rate")}
    fields.update(dict.fromkeys(HESTON_NAMES, 0.0), dividend=carry, type="put", exercise="american")
    contracts = with_parameters(Contracts.broadcast(fields)[0].changed(type=q.type[rows]), values)
    covered = ~engine.refusals(contracts).mask
    if covered.any():
        result[rows[covered]] = premium(engine, contracts.take(covered))
    return result


def _coarse(value: float) -> float:
    """Rounded to a step of 10%, so that similar chains share a cached model."""
    return float(f"{math.exp(round(10 * math.log(max(value, 1e-4))) / 10):.3g}")


def local_model(chain: Chain, values: Array, carry: float, say: Callable[[str], None]) -> Model:
    """An American model around the parameters `values`, from the cache or newly built."""
    c, centre = chain.contracts, dict(zip(HESTON_NAMES, values.tolist(), strict=True))
    ranges = {
        name: [_coarse(centre[name]) / f, _coarse(centre[name]) * f] for name, f in _FACTORS.items()
    }
    rho = round(centre["rho"] * 20) / 20
    ranges["rho"] = [max(rho - _RHO_REACH, -0.99), min(rho + _RHO_REACH, 0.99)]
    reach = math.ceil(10.2 * np.abs(np.log(c.spot / c.strike)).max()) / 10
    maturity = [_coarse(c.maturity.min()) / 1.1, _coarse(c.maturity.max()) * 1.1]
    settings = {
        "coverage": {"v0": ranges.pop("v0"), "maturity": maturity, "moneyness": max(reach, 0.2)},
        "parameters": {
            **ranges,
            "rate": [float(c.rate.min()), float(c.rate.max())],
            "dividend": carry,
        },
        "american": {"snapshots": _SNAPSHOTS},
        "stability": {"method": "sampled", "samples": 1},
    }
    config = parse_config(settings, "the local American model")
    path = cache_directory("models") / f"american-{config.fingerprint()}.hrb"
    try:
        return load_model(path)
    except ModelFileError:
        from heston_rb.building.build import build

        say(f"building a local American model in {path}; later fits reuse it")
        build(config, path, say)
        return load_model(path)
