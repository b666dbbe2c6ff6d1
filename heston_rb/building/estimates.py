"""Error tables: how far a patch is from the true price, measured on fresh parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.building.regions import Region
from heston_rb.engines.equation import affine
from heston_rb.engines.equation.nodal import Grid
from heston_rb.engines.fourier.engine import unit_put
from heston_rb.engines.protocol import Request
from heston_rb.engines.rb.patch import Patch
from heston_rb.engines.rb.query import Query
from heston_rb.engines.rb.readout import ErrorTable, Readout, middle
from heston_rb.engines.rules.parity import Forwards
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.parameters import HESTON, Heston

# Along t, x and v. More bins follow the error more closely, but each holds fewer samples.
_BINS = (4, 12, 3)
# A bin with fewer samples takes the figure of all samples.
_LEAST_SAMPLES = 30
_FLOOR = 1e-8
# A European's estimate is this multiple of this quantile of the sampled errors.
_SAFETY, _QUANTILE = 1.4, 0.99


def flat_table(readout: Readout, value: float) -> ErrorTable:
    bins = [np.zeros(len(nodes), dtype=np.intp) for nodes in (readout.t, readout.x, readout.v)]
    return ErrorTable(np.full((1, 1, 1), value), *bins)


def tabulate(
    grid: Grid, t: Array, x: Array, v: Array, errors: Array, summary: Callable[[Array], float]
) -> ErrorTable:
    """Summarise the errors at these points over bins that hold about equally many of them."""
    bins: list[Indices] = []
    labels = []
    for axis, at, count in zip((grid.t, grid.x, grid.v), (t, x, v), _BINS, strict=True):
        nodes = middle(axis.locate(at)[0])
        edges = np.unique(np.quantile(nodes, np.arange(1, count) / count, method="higher"))
        bins.append(edges.searchsorted(np.arange(len(axis.nodes)), side="right"))
        labels.append(bins[-1][nodes])
    values = np.full([part.max() + 1 for part in bins], summary(errors))
    cells = np.ravel_multi_index(labels, values.shape)
    for cell in np.flatnonzero(np.bincount(cells) >= _LEAST_SAMPLES):
        values.flat[cell] = summary(errors[cells == cell])
    return ErrorTable(values + _FLOOR, *bins)


def spread_points(
    region: Region, point: Array, random: np.random.Generator, shape: tuple[int, int, int]
) -> tuple[Array, Array, Array]:
    """Random variances, maturities for each, and log-spots for each of those, flattened."""
    variances, maturities = region.windows(point)

    def between(ends: tuple[float, float], size: tuple[int, ...]) -> Array:
        unit = np.clip(random.uniform(-0.1, 1.1, size), 0, 1)
        return np.asarray(ends[0] * (ends[1] / ends[0]) ** unit)

    v, t = between(variances, (shape[0], 1, 1)), between(maturities, (*shape[:2], 1))
    low, high = region.scope.read
    near = np.clip(random.standard_normal(shape) * np.sqrt(v * t), low, high)
    x = np.where(random.random(shape) < 0.4, near, random.uniform(low, high, shape))
    return np.broadcast_to(v, shape).ravel(), np.broadcast_to(t, shape).ravel(), x.ravel()


def query_at(operator: Array, v: Array, t: Array, x: Array, digital: bool = False) -> Query:
    """The query for these points of one operator."""
    v0, place = np.unique(v, return_inverse=True)
    operators, betas = np.tile(operator, (len(v0), 1)), np.ones(len(v0))
    return Query(operators, v0, betas, place, t, x, np.full(len(x), digital))


def with_fourier_errors(patch: Patch, region: Region, sets: int = 160) -> Patch:
    """Calibrate a European patch's estimates against Fourier, which sees every kind of error."""
    random = np.random.default_rng(3)
    points = region.sample(sets, seed=2)
    operators = region.operators(points)
    tables = []
    for digital, shape in ((False, (4, 4, 16)), (True, (3, 3, 12))):
        samples = []
        for point, operator in zip(points, operators, strict=True):
            v, t, x = spread_points(region, point, random, shape)
            query = query_at(operator, v, t, x, digital)
            reduced, mu = patch.evaluate(query).values, affine.named(query.operators)
            table = np.transpose(Heston(query.v0, mu.kappa, mu.theta, mu.sigma, mu.rho)).copy()
            forwards = Forwards(t, x, query.digital)
            exact = unit_put(Dynamics(table, query.place, (HESTON,)), forwards, Request()).value
            # The placeholder table is 1, so the estimate is the growth with the residual.
            error = np.abs(reduced.value - exact) / reduced.estimate
            samples.append([t, x, v, error])
        t, x, v, error = np.concatenate(samples, axis=1)
        tables.append(tabulate(patch.readout.grid, t, x, v, error, _high_quantile))
    return replace(patch, errors=tuple(tables))


def _high_quantile(errors: Array) -> float:
    return _SAFETY * float(np.quantile(errors, _QUANTILE))
