"""Error tables: how far a patch is from the true price, measured on fresh parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.building.regions import Region
from heston_rb.engines import affine, fourier
from heston_rb.engines.rb.patch import Patch, Query
from heston_rb.engines.rb.readout import ErrorTable, Readout, middle
from heston_rb.engines.surface import Grid
from heston_rb.finance import valuation as jet

_BINS = (4, 12, 3)
_FLOOR = 1e-8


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
    for cell in np.flatnonzero(np.bincount(cells) >= 30):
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
    low, high = region.demand.read
    near = np.clip(random.standard_normal(shape) * np.sqrt(v * t), low, high)
    x = np.where(random.random(shape) < 0.4, near, random.uniform(low, high, shape))
    return np.broadcast_to(v, shape).ravel(), np.broadcast_to(t, shape).ravel(), x.ravel()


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
            place = np.repeat(np.arange(shape[0]), len(v) // shape[0])
            marks = np.full(len(v), digital)
            rows = np.tile(operator, (shape[0], 1))
            query = Query(rows, v[:: len(v) // shape[0]], place, t, x, digital=marks)
            reduced, _ = patch.evaluate(query, np.ones(shape[0]), affine.FORWARD_TERMS)
            heston = np.vstack([v, rows[place, :4].T])
            exact = fourier.unit_put(heston, t, x, marks, False).data[jet.VALUE]
            # The placeholder table is 1, so the estimate is the growth with the residual.
            error = np.abs(reduced.data[jet.VALUE] - exact) / reduced.data[jet.ESTIMATE]
            samples.append([t, x, v, error])
        t, x, v, error = np.concatenate(samples, axis=1)
        tables.append(tabulate(patch.readout.grid, t, x, v, error, _high_quantile))
    return replace(patch, errors=tuple(tables))


def _high_quantile(errors: Array) -> float:
    return 1.4 * float(np.quantile(errors, 0.99))
