"""The proof that an operator is coercive on a box, by a few spatial eigenproblems.

Each term's range is found once. Then the least eigenvalue at one anchor bounds it at other
parameters, by `TermRanges.least_near`. Rayleigh quotients bound it from above, and a point at which
the two are far apart becomes an anchor too. This is the successive constraint method, with one
constraint at a time.
"""

import math
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError
from heston_rb.base.threads import one_thread
from heston_rb.method.offline.coefficients import Tracer
from heston_rb.method.offline.stability import control_points, proved_for, require_box
from heston_rb.method.online.coercivity import CoerciveConstant, Spectrum, TermRanges
from heston_rb.method.online.stability import Cell, StabilityConstant
from heston_rb.method.spaces.box import Box, training_points
from heston_rb.method.truth.checks import is_positive_definite
from heston_rb.method.truth.discretisation import Truth
from heston_rb.method.truth.eigen import largest_eigenvalue, largest_in_energy
from heston_rb.method.truth.linear import Matrix

# A point becomes an anchor unless its lower bound is this share of its upper one. The bounds on the
# error lose that share at most. Samples are many, and anchors slow each bound down.
_SHARP_AT_CONTROL_POINTS, _SHARP_AT_SAMPLES = 0.9, 0.5
_TOLERANCE, _BASIS = 1e-2, 24
# A term that is semidefinite is proved to be so up to this share of its norm.
_NEARLY_ZERO = 1e-8
# A symmetric or skew part below this share of its term's entries is the rounding of assembly.
_ROUNDING = 1e-14
# Corners are tried if there are no more than so many.
_MOST_CORNERS = 1024
# A formula is compared with its function at so many points.
_PROBES = 8


def coercive_stability(truth: Truth, box: Box) -> StabilityConstant | None:
    """A lower bound of the inf-sup constant on a box, if the operator is coercive in V there.

    It takes a few spatial eigenproblems, however wide the box is, and gives `energy_bound` too.
    If the result's `least` is positive, it holds on the whole box. That needs polynomial
    coefficients, and an operator that is coercive at their Bernstein control points. Otherwise,
    as for interpolated fields, it is proved at each mu that is asked for, which may fail between
    the samples that it was tried on.

    Args:
        truth: The assembled problem.
        box: The parameters to cover.

    Returns:
        The bound as a function of mu, or None if the operator is not coercive.

    Raises:
        InputError: If there are `mass_terms`, a step is less than half implicit, or the mass or the
            energy is no inner product.

    Example:
        >>> stability = method.coercive_stability(truth, box)
        >>> bool(0.8 < stability(mu) / method.inf_sup(truth, mu) <= 1)
        True
    """
    require_box(box)
    if truth.problem.mass_terms or truth.time.implicitness.min() < 0.5:
        raise InputError(
            "coercive_stability needs an implicitness of at least 1/2, and no mass_terms: call "
            "rigorous_stability"
        )
    identity, problem = proved_for(truth, box), truth.problem
    truth.require_norms()
    centre = problem.thetas(box.point(box.centre))
    with one_thread(), ExitStack() as stack:
        prover = _Prover(truth, stack)
        if not (truth.terms and prover.covers(centre[None], _SHARP_AT_CONTROL_POINTS)):
            return None
        control = _control_points(truth, box)
        is_whole = control is not None and prover.covers(control, _SHARP_AT_CONTROL_POINTS)
        if not (is_whole or prover.covers(_samples(truth, box), _SHARP_AT_SAMPLES)):
            return None
        constant = prover.constant(box)
    probes = [box.point(point) for point in box.sample(_PROBES, seed=0, on_faces=0.2)]
    coefficients = Tracer(probes).coefficients(replace(problem, sources=()))
    constant = replace(constant, proved_for=identity, coefficients=coefficients)
    return _with_floor(constant, control) if control is not None and is_whole else constant


def _control_points(truth: Truth, box: Box) -> Array | None:
    """The Bernstein coefficients of the thetas, or None if those are no polynomials."""
    try:
        return control_points(truth.problem, box)
    except InputError:
        return None


def _samples(truth: Truth, box: Box) -> Array:
    corners = box.corners() if 2 ** len(box.names) <= _MOST_CORNERS else ()
    points = (*map(box.point, corners), *training_points(box))
    return np.array([truth.problem.thetas(mu) for mu in points])


def _with_floor(constant: CoerciveConstant, control: Array) -> CoerciveConstant:
    """The least eigenvalue is concave in the thetas, and the other two bounds are convex."""
    alpha, gamma, nu = constant.spectrum(control.reshape(-1, control.shape[-1]))
    worst = Spectrum(*np.array([alpha.min(), gamma.max(), nu.max()]))
    # One anchor's bound is concave itself, and so is above any floor.
    has_floor = len(constant.anchors) > 1
    floor = Cell(constant.box, alpha.reshape(control.shape[:-1])) if has_floor else None
    least = (1 - _NEARLY_ZERO) * float(constant.inf_sup_from(worst))
    return replace(constant, floor=floor, least_value=least)


class _Prover:
    """Holds the terms' symmetric parts and ranges, and the anchors so far."""

    def __init__(self, truth: Truth, stack: ExitStack) -> None:
        self._truth, self._stack = truth, stack
        self._profiles = np.unique(truth.term_profiles, axis=0)
        self._vectors: list[Array] = []
        self._anchors: list[tuple[Array, float]] = []
        self._symmetric: list[Matrix] = []
        ranges = np.reshape([self._split(term) for term in truth.terms], (-1, 3))
        self._ranges = TermRanges(low=ranges[:, 0], high=ranges[:, 1], skew=ranges[:, 2])

    def _combined(self, factors: Array | list[float], matrices: list[Matrix]) -> Matrix:
        return self._truth.mass.blank().assign(factors, matrices)

    def _split(self, term: Matrix) -> tuple[float, float, float]:
        """Keeps the term's symmetric part. Returns that part's range, and the skew part's norm."""
        with closing(term.transposed()) as flipped:
            symmetric = self._stack.enter_context(
                closing(self._combined([0.5, 0.5], [term, flipped]))
            )
            with closing(self._combined([0.5, -0.5], [term, flipped])) as skew:
                of_skew = 0.0 if self._is_rounding(skew, term) else self._norm(skew)
        self._symmetric.append(symmetric)
        if self._is_rounding(symmetric, term):
            return 0.0, 0.0, of_skew
        size = self._norm(symmetric)
        if self._exceeds(symmetric, -_NEARLY_ZERO * size):
            return -_NEARLY_ZERO * size, size, of_skew
        if self._exceeds(symmetric, -_NEARLY_ZERO * size, sign=-1.0):
            return -size, _NEARLY_ZERO * size, of_skew
        return -size, size, of_skew

    def _is_rounding(self, part: Matrix, term: Matrix) -> bool:
        is_beyond = part.row_sizes() > _ROUNDING * term.row_sizes()
        return not self._truth.total(int(is_beyond[~self._truth.fixed].sum()))

    def _norm(self, matrix: Matrix) -> float:
        """A bound on matrix(u, z) / (|u|_V |z|_V)."""
        truth = self._truth

        def squared(u: Array) -> Array:
            return matrix.apply_transposed(truth.riesz(matrix.apply(u)))

        top = largest_in_energy(truth, squared, _TOLERANCE, _BASIS)
        self._vectors.append(top.vector)
        return math.sqrt(top.value + top.radius)

    def _exceeds(self, symmetric: Matrix, level: float, sign: float = 1.0) -> bool:
        """Whether sign * symmetric(u, u) > level |u|_V^2 for all u, by Cholesky."""
        with closing(self._combined([sign, -level], [symmetric, self._truth.energy])) as gap:
            return is_positive_definite(gap, self._truth.fixed)

    def _least_eigenvalue(self, factors: Array, upper: float) -> float | None:
        """A proved lower bound for this combination of the terms, or None unless it is positive.

        It is known to be at most `upper`, which is often close enough to spare the eigenproblem.
        """
        truth, free = self._truth, self._truth.free
        with (
            closing(self._combined(factors, self._symmetric)) as symmetric,
            closing(truth.solver("riesz_")) as inverse,
        ):
            if upper < np.inf and self._exceeds(symmetric, (1 - _TOLERANCE) * upper):
                return (1 - _TOLERANCE) * upper
            if not self._exceeds(symmetric, 0.0):
                return None
            inverse.factorise([1.0], [symmetric], truth.fixed)
            top = largest_eigenvalue(
                truth,
                lambda u: inverse.solve(truth.energy.apply(u * free) * free),
                lambda u: symmetric.apply(u * free) * free,
                np.where(truth.fixed, 1.0, symmetric.diagonal()) ** -0.5,
                _TOLERANCE,
                _BASIS,
            )
            self._vectors.append(top.vector)
            alpha = (1 - _NEARLY_ZERO) / (top.value + top.radius)
            while not self._exceeds(symmetric, alpha):
                alpha *= 1 - 3 * _TOLERANCE
        return alpha

    def _rayleigh_quotients(self, vector: Array) -> Array:
        """S_q(u, u) / |u|_V^2 for each term."""
        truth = self._truth
        images = np.array([matrix.apply(vector) for matrix in (truth.energy, *self._symmetric)])
        energy, *terms = truth.inner(images, vector)
        return np.asarray(np.array(terms) / energy)

    def covers(self, thetas: Array, sharpness: float) -> bool:
        """Adds anchors until the bound is sharp at all `thetas`. False if one is not coercive."""
        groups = self._truth.problem.groups
        factors = (thetas[..., None, groups] * self._profiles).reshape(-1, len(groups))
        lower, upper = np.full(len(factors), -np.inf), np.full(len(factors), np.inf)
        is_open, anchors, vectors = np.ones(len(factors), dtype=bool), 0, 0
        while True:
            for anchor, alpha in self._anchors[anchors:]:
                lower = np.maximum(lower, self._ranges.least_near(anchor, alpha, factors))
            for vector in self._vectors[vectors:]:
                upper = np.minimum(upper, factors @ self._rayleigh_quotients(vector))
            anchors, vectors = len(self._anchors), len(self._vectors)
            if upper.min() <= 0:
                return False
            shares = np.where(is_open, lower / np.minimum(upper, 1e300), np.inf)
            worst = int(shares.argmin())
            worst, share, most = self._truth.comm.bcast((worst, shares[worst], upper[worst]))
            if share >= sharpness:
                return True
            if (least := self._least_eigenvalue(factors[worst], float(most))) is None:
                return False
            self._anchors.append((factors[worst], least))
            is_open[worst] = False

    def constant(self, box: Box) -> CoerciveConstant:
        anchors, alphas = map(np.array, zip(*self._anchors, strict=True))
        weights = self._truth.time.weights
        with closing(self._combined(anchors[0], self._symmetric)) as first:
            top = largest_in_energy(self._truth, first.apply, _TOLERANCE, _BASIS)
        return CoerciveConstant(
            box=box,
            cells=(),
            sampled=(),
            groups=np.array(self._truth.problem.groups),
            profiles=self._profiles,
            ranges=self._ranges,
            anchors=anchors,
            alphas=alphas,
            gamma=top.value + top.radius,
            first_weight=float(weights[0]),
            weight_growth=float((weights / np.minimum.accumulate(weights)).max()),
            least_value=0.0,
        )
