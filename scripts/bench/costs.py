"""What rb and Fourier cost for each parameter set, expiry and row, and what `auto` makes of it.

The engines' policies hold these figures, rounded.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from common import Table, random_sets, taking_turns
from peers import MARKET
from scipy.optimize import nnls

import heston_rb as hr
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Derivatives, Engine, Request
from heston_rb.finance.contracts import Batch
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.pricing.book import order_of
from heston_rb.pricing.model import engine_of

SETS, TURNS = 400, 5


def _book(strikes: int, expiries: int) -> hr.Book:
    maturities = np.geomspace(2.0, 0.1, expiries) if expiries > 1 else np.ones(1)
    levels = np.linspace(85, 115, strikes) if strikes > 1 else np.full(1, 100.0)
    strike, maturity = (axis.ravel() for axis in np.meshgrid(levels, maturities))
    return hr.Book(type="put", strike=strike, maturity=maturity, **MARKET)


def _many(count: int, seed: int) -> hr.HestonParameters:
    sets = random_sets(count, seed=seed)
    return hr.HestonParameters(
        **{name: np.array([[getattr(p, name)] for p in sets]) for name in HESTON_NAMES}
    )


def _evaluate(engine: Engine, derivatives: Derivatives, batch: Batch) -> None:
    """As under `auto`."""
    tolerance = min(engine.policy.aim, Request().tolerance)
    engine.evaluate(batch, Request(derivatives, tolerance))


def _costs() -> Table:
    """Least squares on the relative error, over surfaces of several shapes."""
    table = Table("costs", ["Engine", "Greeks", "µs per set", "Per expiry", "Per row"])
    shapes = list(product((1, 6, 40), (1, 4, 12)))
    counts = np.array([(1, expiries, strikes * expiries) for strikes, expiries in shapes])
    engines = (engine_of(hr.load_model()), FourierEngine())
    for derivatives in (Derivatives.NONE, Derivatives.ALL):
        runs = {e.name: partial(_evaluate, e, derivatives) for e in engines}
        timings = [
            taking_turns(
                runs, [order_of(_book(*shape), _many(SETS, k)).batch for k in range(TURNS)]
            )
            for shape in shapes
        ]
        for name in runs:
            times = np.array([1e6 * timing[name].seconds / SETS for timing in timings])
            costs, _ = nnls(counts / times[:, None], np.ones(len(times)))
            table.add(f"`{name}`", "yes" if derivatives else "no", *costs.tolist())
    return table


def _choices() -> Table:
    header = ["Sets", "Options", "`auto` starts with", "`auto`, ms", "`rb`, ms", "`fourier`, ms"]
    table = Table("by-cost", header)
    for sets, shape in ((2000, (1, 1)), (2000, (5, 2)), (2000, (13, 8)), (100, (100, 20))):
        book = _book(*shape)
        runs: dict[str, Any] = {e: partial(book.price, engine=e) for e in ("auto", "rb", "fourier")}
        found = taking_turns(runs, [_many(sets, seed) for seed in range(TURNS)])
        first = "rb" if (found["auto"].results[0].engine == "rb").any() else "fourier"
        table.add(sets, len(book), f"`{first}`", *(timing.ms for timing in found.values()))
    return table


def tables() -> Iterator[Table]:
    hr.set_threads(1)
    yield _costs()
    yield _choices()
    hr.set_threads(None)
