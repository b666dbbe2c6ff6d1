"""The European part of a model: local patches, perhaps in time-scaled variables."""

from collections.abc import Iterator

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask, distinct_columns, members
from heston_rb.engines import affine
from heston_rb.engines.rb.curvature import steady_curvature
from heston_rb.engines.rb.model_file import Archive
from heston_rb.engines.rb.patch import Patch, Query
from heston_rb.finance import valuation as jet
from heston_rb.finance.valuation import Jet
from heston_rb.method.online.stability import StabilityConstant
from heston_rb.method.spaces.box import nearest_box

_BATCH = 32


def batches(place: Indices, owners: Indices) -> Iterator[tuple[Indices, Indices | slice, Indices]]:
    """Group parameter sets by owner, a cache-sized batch at a time.

    `place` gives each row's set. Yields the sets, their rows, and each row's place among them.
    """
    if len(owners) == 1:
        yield np.zeros(1, dtype=np.intp), slice(None), place
        return
    rows_of = members(place)
    for owned in members(owners):
        for start in range(0, len(owned), _BATCH):
            sets = owned[start : start + _BATCH]
            rows = [rows_of[index] for index in sets]
            yield sets, np.concatenate(rows), np.repeat(np.arange(len(sets)), list(map(len, rows)))


class EuropeanPatches:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._ends = np.array(archive.header["european_boxes"])
        self._scaled: bool = archive.header["config"]["reduction"]["time_scaling"]

    def locate(self, sets: Array) -> tuple[Indices, Array, Array, Array]:
        """For columns of Heston parameters: the patch, the point in its box, the operator and c."""
        scale = affine.time_scale(sets[1], sets[3]) if self._scaled else np.ones(sets.shape[1])
        operators = np.zeros((len(scale), len(affine.NAMES)))
        operators[:, :3] = (sets[1:4] / scale).T
        operators[:, 3] = sets[4]
        points = operators[:, int(self._scaled) : 4]
        return nearest_box(self._ends, points), points, operators, scale

    def unit_put(
        self, heston: Array, maturity: Array, x: Array, digital: Mask, greeks: bool, *, gamma: bool
    ) -> Jet:
        sets, place = distinct_columns(heston)
        owners, points, operators, scale = self.locate(sets)
        t = maturity * scale.take(place)
        result = Jet.zeros(len(x), greeks)
        for chosen, rows, among in batches(place, owners):
            name = f"european/{owners[chosen[0]]}"
            patch: Patch = self._archive[name]
            stability: StabilityConstant = self._archive[f"{name}/stability"]
            v0 = sets[0, chosen] / scale[chosen]
            query = Query(operators[chosen], v0, among, t[rows], x[rows], greeks, digital[rows])
            part, _ = patch.evaluate(query, stability.at(points[chosen]), affine.FORWARD_TERMS)
            if greeks and gamma:
                steady_curvature(patch, query, part.data)
            if stability.kind != "rigorous":
                part.data[jet.BOUND] = np.nan
            result.put(rows, part)
        if greeks and self._scaled:
            _unscale(result.data, heston, t, scale.take(place))
        return result


def _unscale(data: Array, heston: Array, t: Array, c: Array) -> None:
    """The chain rule for (v0, kappa, theta, sigma) / c and c T, with c = sigma + kappa / 5."""
    data[jet.V0 : jet.SIGMA + 1] /= c
    by_c = (data[jet.MATURITY] * t - (data[jet.V0 : jet.SIGMA + 1] * heston[:4]).sum(axis=0)) / c
    data[jet.KAPPA] += affine.KAPPA_SHARE * by_c
    data[jet.SIGMA] += by_c
    data[jet.MATURITY] *= c
