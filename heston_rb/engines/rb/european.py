"""The European part of a model: local patches, perhaps in time-scaled variables."""

import math
from bisect import bisect
from collections.abc import Iterator
from operator import lt
from typing import NamedTuple

import numpy as np

from heston_rb.base.archive import Archive
from heston_rb.base.arrays import Array, Indices, in_pieces, members
from heston_rb.base.ranks import shared_map
from heston_rb.engines.equation import affine
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.rb.certificate import Certificate
from heston_rb.engines.rb.greek_estimates import finest_scale
from heston_rb.engines.rb.patch import Patch
from heston_rb.engines.rb.query import Query
from heston_rb.engines.rules.parity import Forwards
from heston_rb.finance.dynamics import Dynamics
from heston_rb.finance.parameters import HESTON_NAMES, Heston
from heston_rb.finance.valuation import Valuation
from heston_rb.method.spaces.box import nearest_box
from heston_rb.method.spaces.interpolation import lagrange_weights

# Enough sets to pay for a call and a thread, and few enough for numpy's tables to stay in cache.
_SETS_AT_ONCE = 48
_OFFSETS = np.arange(-3.0, 4.0)
# Rows: the first three derivatives at 0 of the polynomial through the offsets.
_WEIGHTS = lagrange_weights(_OFFSETS[None], np.zeros(1), 4)[1:, 0]
# The spacing as a share of the solution's scale: wider smooths the noise, but blurs the peak.
_SHARE = 0.2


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
        # The boxes have no rates, and time scaling leaves no kappa either.
        self._axes = slice(int(self._scaled), affine.NAMES.index("rate"))
        # The boxes between each two neighbouring ends on the last axis, which is rho.
        self._rho_ends: list[float] = np.unique(self._ends[..., -1]).tolist()
        boxes = list(enumerate(self._ends.tolist()))
        self._boxes_by_rho = [
            [(number, low, high) for number, (low, high) in boxes if low[-1] < rho <= high[-1]]
            for rho in (*self._rho_ends, math.inf)
        ]
        self._opened: dict[int, tuple[Patch, Certificate]] = {}

    def locate(self, heston: Heston[Array]) -> Located:
        scale = np.ones(len(heston.v0))
        if self._scaled:
            scale = affine.time_scale(heston.kappa, heston.sigma)
        operators = np.zeros((len(scale), len(affine.NAMES)))
        mu = affine.named(operators)
        mu.kappa[:], mu.theta[:] = heston.kappa / scale, heston.theta / scale
        mu.sigma[:], mu.rho[:] = heston.sigma / scale, heston.rho
        points = operators[:, self._axes]
        return Located(nearest_box(self._ends, points), points, operators, scale)

    def unit_put(self, dynamics: Dynamics, forwards: Forwards, request: Request) -> Valuation:
        if len(dynamics.table) == 1:
            return self._one_set(dynamics, forwards, request)
        heston = dynamics.by_set
        located = self.locate(heston)
        v0, scale = heston.v0 / located.time_scale, located.time_scale.take(dynamics.index)
        scaled = Forwards(forwards.maturity * scale, forwards.x, forwards.digital)

        def price(piece: Piece) -> Valuation:
            number, sets = int(located.patches[piece.sets[0]]), piece.sets
            where = (located.points[sets], located.operators[sets], v0[sets], piece.place)
            return self._on_patch(number, *where, scaled.take(piece.rows), request)

        result = Valuation.zeros(len(scale), request.with_derivatives, HESTON_NAMES)
        work = list(pieces(dynamics.index, located.patches))
        for piece, part in zip(work, shared_map(price, work), strict=True):
            result.put(piece.rows, part)
        if request.with_derivatives and self._scaled:
            _unscale(result, dynamics.by_row, scaled.maturity, scale)
        return result

    def _one_set(self, dynamics: Dynamics, forwards: Forwards, request: Request) -> Valuation:
        """The unit put for one parameter set, in plain floats, which cost less than numpy."""
        ((v0, kappa, theta, sigma, rho),) = dynamics.table.tolist()
        scale = sigma + affine.KAPPA_SHARE * kappa if self._scaled else 1.0
        operator = [kappa / scale, theta / scale, sigma / scale, rho, 0.0, 0.0]
        number, operators = self._box_of(operator[self._axes]), np.array([operator])
        scaled = Forwards(forwards.maturity * scale, forwards.x, forwards.digital)
        where = (operators[:, self._axes], operators, np.array([v0 / scale]), dynamics.index)
        result = self._on_patch(number, *where, scaled, request)
        if result.with_derivatives and self._scaled:
            _unscale(result, Heston(v0, kappa, theta, sigma, rho), scaled.maturity, scale)
        return result

    def _box_of(self, point: list[float]) -> int:
        for number, lower, upper in self._boxes_by_rho[bisect(self._rho_ends, point[-1])]:
            if all(map(lt, lower, point)) and all(map(lt, point, upper)):
                return number
        return int(nearest_box(self._ends, np.array([point]))[0])

    def _on_patch(
        self,
        number: int,
        points: Array,
        operators: Array,
        v0: Array,
        place: Indices,
        forwards: Forwards,
        request: Request,
    ) -> Valuation:
        if number not in self._opened:
            name = f"european/{number}"
            self._opened[number] = self._archive[name], Certificate(self._archive, name)
        patch, certificate = self._opened[number]
        betas = certificate.stability.at(points)
        query = Query(operators, v0, betas, place, *forwards, request.with_derivatives)
        values = certificate.evaluate(patch, query, points).values
        if request.derivatives == Derivatives.ALL:
            steady_curvature(patch, query, values)
        return values


def _unscale(
    values: Valuation,
    heston: Heston[Array] | Heston[float],
    scaled_maturity: Array,
    c: Array | float,
) -> None:
    """The chain rule for (v0, kappa, theta, sigma) / c and c T, with c = sigma + kappa / 5."""
    by_c = values.d_maturity * scaled_maturity
    for name in ("v0", "kappa", "theta", "sigma"):
        slope = values.by(name)
        slope /= c
        by_c -= slope * getattr(heston, name)
    by_c /= c
    values.by("kappa")[:] += affine.KAPPA_SHARE * by_c
    values.by("sigma")[:] += by_c
    values.d_maturity *= c


def _spacing(query: Query) -> Array:
    """The wide stencil's step: a share of the log-spot's deviation or its analytic strip."""
    mu, v0 = affine.named(query.operators[query.place]), query.v0[query.place]
    return _SHARE * finest_scale(Heston(v0, mu.kappa, mu.theta, mu.sigma, mu.rho), query.t)


def steady_curvature(patch: Patch, query: Query, values: Valuation) -> None:
    """Overwrites all that rests on u_xx or u_xxx, read at the solution's own scale.

    The cells at the strike are fine enough for the shortest maturity. Later on they would only
    magnify the reduction error, by 1 / cell^2 in gamma, so the same solution is read on a wider
    stencil.
    """
    nodes = patch.readout.x
    to_nearer_end = np.minimum(query.x - nodes[0], nodes[-1] - query.x)
    spacing = np.minimum(_spacing(query), to_nearer_end / _OFFSETS[-1])
    rows = np.flatnonzero(spacing > np.interp(query.x, nodes, np.gradient(nodes)))
    if not len(rows):
        return
    step = spacing[rows]
    copies = np.repeat(rows, len(_OFFSETS))
    stencil = query._replace(
        place=query.place[copies],
        t=query.t[copies],
        x=(query.x[rows, None] + step[:, None] * _OFFSETS).ravel(),
        digital=np.zeros(len(copies), dtype=bool),
        with_derivatives=False,
    )
    puts = patch.evaluate(stencil).values.value.reshape(len(rows), -1)
    first, second, third = _WEIGHTS @ puts.T / step ** [[1], [2], [3]]

    digital = query.digital[rows]
    slope = np.where(digital, first - second, values.d_x[rows])
    values.d_x_bound[rows] += np.abs(slope - values.d_x[rows])
    values.d_x[rows] = slope
    values.d_xx[rows] = np.where(digital, second - third, second)
