"""The European part of a model: local patches, perhaps in time-scaled variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heston_rb.base.archive import Archive
from heston_rb.base.arrays import Array, Indices, in_pieces, members
from heston_rb.base.threads import thread_map
from heston_rb.engines import affine
from heston_rb.engines.european import Forwards
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.rb.certificate import Certificate
from heston_rb.engines.rb.curvature import steady_curvature
from heston_rb.engines.rb.patch import Patch
from heston_rb.engines.rb.query import Query
from heston_rb.finance.parameters import Heston, ParameterSets
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.box import nearest_box

# Enough sets to pay for a call and a thread, and few enough for numpy's tables to stay in cache.
_SETS_AT_ONCE = 48


class Piece(NamedTuple):
    """Some parameter sets of one patch, their rows, and each row's place among those sets."""

    sets: Indices
    rows: Indices
    place: Indices


def pieces(index: Indices, patches: Indices) -> Iterator[Piece]:
    """Group the sets by their `patches`. `index` gives each row's set."""
    set_order = np.argsort(patches, kind="stable")
    rank_of_row = np.argsort(set_order).take(index)
    row_order = np.argsort(rank_of_row, kind="stable")
    ranks = rank_of_row.take(row_order)
    first = 0
    for owned in members(patches):
        for sets in in_pieces(owned, _SETS_AT_ONCE):
            start, end = ranks.searchsorted([first, first + len(sets)])
            yield Piece(sets, row_order[start:end], ranks[start:end] - first)
            first += len(sets)


class Located(NamedTuple):
    """For each parameter set: its patch, its point in the patch's box, its operator and its c."""

    patches: Indices
    points: Array
    operators: Array
    time_scale: Array


class EuropeanPatches:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._ends = np.array(archive.header["european_boxes"])
        self._scaled: bool = archive.header["config"]["reduction"]["time_scaling"]

    def locate(self, heston: Heston[Array]) -> Located:
        scale = np.ones(len(heston.v0))
        if self._scaled:
            scale = affine.time_scale(heston.kappa, heston.sigma)
        operators = np.zeros((len(scale), len(affine.NAMES)))
        mu = affine.named(operators)
        mu.kappa[:], mu.theta[:] = heston.kappa / scale, heston.theta / scale
        mu.sigma[:], mu.rho[:] = heston.sigma / scale, heston.rho
        # The boxes have no rates, and time scaling leaves no kappa either.
        points = operators[:, int(self._scaled) : affine.NAMES.index("rate")]
        return Located(nearest_box(self._ends, points), points, operators, scale)

    def unit_put(
        self, parameters: ParameterSets, forwards: Forwards, request: Request
    ) -> Valuation:
        heston = parameters.by_set
        located = self.locate(heston)
        v0, scale = heston.v0 / located.time_scale, located.time_scale.take(parameters.index)
        scaled = Forwards(forwards.maturity * scale, forwards.x, forwards.digital)

        def price(piece: Piece) -> Valuation:
            chosen = Located(*(column[piece.sets] for column in located))
            return self._on_patch(
                chosen, v0[piece.sets], piece.place, scaled.take(piece.rows), request
            )

        if len(v0) == 1:
            result = self._on_patch(located, v0, parameters.index, scaled, request)
        else:
            result = Valuation.zeros(len(scale), request.with_derivatives)
            work = list(pieces(parameters.index, located.patches))
            for piece, part in zip(work, thread_map(price, work), strict=True):
                result.put(piece.rows, part)
        if request.with_derivatives and self._scaled:
            _unscale(result, parameters.by_row, scaled.maturity, scale)
        return result

    def _on_patch(
        self, located: Located, v0: Array, place: Indices, forwards: Forwards, request: Request
    ) -> Valuation:
        name = f"european/{located.patches[0]}"
        patch: Patch = self._archive[name]
        certificate = Certificate(self._archive, name)
        betas = certificate.stability.at(located.points)
        query = Query(located.operators, v0, betas, place, *forwards, request.with_derivatives)
        values = certificate.evaluate(patch, query, located.points).values
        if request.derivatives == Derivatives.ALL:
            steady_curvature(patch, query, values)
        return values


def _unscale(values: Valuation, heston: Heston[Array], scaled_maturity: Array, c: Array) -> None:
    """The chain rule for (v0, kappa, theta, sigma) / c and c T, with c = sigma + kappa / 5."""
    by_c = values.d_maturity * scaled_maturity
    for name in ("v0", "kappa", "theta", "sigma"):
        slope = getattr(values, f"d_{name}")
        slope /= c
        by_c -= slope * getattr(heston, name)
    by_c /= c
    values.d_kappa += affine.KAPPA_SHARE * by_c
    values.d_sigma += by_c
    values.d_maturity *= c
